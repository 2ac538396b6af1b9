"""`pca` with the arguments and the effects of `scanpy.pp.pca`. scanpy itself is not imported."""

import sys
from typing import Any

import numpy as np
import scipy.sparse

from sketchlin._linalg.small import largest_entry_signs
from sketchlin._linalg.types import Array, Matrix, Seed
from sketchlin._operands import Operand, as_operand
from sketchlin._operands.containers.anndata import AnnData
from sketchlin._operands.views.selection import Selection
from sketchlin._runtime.checks import check_choice, check_flag, check_integer
from sketchlin.lowrank.pca import pca as _pca
from sketchlin.lowrank.uncentred import score_variances

__all__ = ["pca"]

# The last components of cells lie close together. At the usual 1e-3 they would differ visibly from
# scanpy's, and this costs a tenth more.
_TOL = 1e-4
_SOLVERS = ("arpack", "auto", "covariance_eigh", "full", "lobpcg", "randomized", "tsqr")


def pca(
    data: Any,
    n_comps: int | None = None,
    *,
    layer: str | None = None,
    obsm: str | None = None,
    zero_center: bool | None = True,
    svd_solver: str | None = None,
    chunked: bool = False,
    chunk_size: int | None = None,
    random_state: Seed = 0,
    rng: Seed = None,
    return_info: bool = False,
    mask_var: Any = ...,
    use_highly_variable: bool | None = None,
    dtype: Any = "float32",
    key_added: str | None = None,
    copy: bool = False,
    progress: bool = False,
) -> Any:
    """Principal components of cells, with scanpy's signs, and singular values within 1e-4.

    Parameters
    ----------
    data : AnnData, in memory or backed by a file; or any matrix of cells by genes
    n_comps : int, optional
        By default ``scanpy.settings.N_PCS``, which is 50, or one less than the shorter side.
    layer, obsm : str, optional
        Decompose this entry of ``layers``, or of ``obsm``, in place of ``X``.
    zero_center : bool, default True
        Subtract each gene's mean. Sparse data stays sparse.
    svd_solver, chunked, chunk_size : optional
        The solver is the library's choice, and a file is always read by blocks. As in scanpy,
        `chunked` implies `zero_center`.
    random_state, rng : None, int, RandomState or Generator
        Two names of the seed. It is 0 unless one is given.
    return_info : bool, default False
        For a matrix, return the scores, the components, the variance ratios and the variances.
    mask_var : str, boolean array or None
        The genes to use, or their column of ``var``. By default "highly_variable", if it exists.
    use_highly_variable : bool, optional
        The older spelling of ``mask_var="highly_variable"`` and ``mask_var=None``.
    dtype : dtype, default "float32"
        That of the scores.
    key_added : str, optional
        One key in place of ``obsm["X_pca"]``, ``varm["PCs"]`` and ``uns["pca"]``.
    copy : bool, default False
        Annotate a copy of the AnnData, and return it.
    progress : bool, default False
        Show a progress bar.

    Returns
    -------
    None, AnnData, or for a matrix its scores

    Examples
    --------
    >>> import anndata, numpy as np, sketchlin.scanpy
    >>> cells = anndata.AnnData(np.outer([1.0, 2.0, 3.0], [3.0, 4.0]))
    >>> sketchlin.scanpy.pca(cells)
    >>> cells.obsm["X_pca"].round(3).tolist(), cells.uns["pca"]["variance"]
    ([[-5.0], [0.0], [5.0]], array([25.]))
    """
    if svd_solver is not None:
        check_choice("svd_solver", svd_solver, _SOLVERS)
    center = check_flag("chunked", chunked) or check_flag("zero_center", zero_center or False)
    dtype, var = np.dtype(dtype), data.var if AnnData.recognises(data) else None
    mask_var = _mask_argument(mask_var, use_highly_variable, None if obsm else var)
    if var is not None and check_flag("copy", copy):
        data = data.copy()
    X, mask = _genes(_matrix(data, layer, obsm), mask_var, var)

    rank = _count(n_comps, min(X.shape))
    seed = random_state if rng is None else rng
    result = _pca(X, rank, center=center, tol=_TOL, rng=seed, progress=progress)
    components = result.components
    components *= largest_entry_signs(components)[:, None]
    scores = result.transform(X)
    variance, ratio = result.explained_variance, result.explained_variance_ratio
    if not center:  # scanpy then reports what scikit-learn's `TruncatedSVD` does.
        variance, ratio = score_variances(np.asarray(scores), X)
    scores = scores.astype(dtype, copy=False)
    if var is None:
        return (scores, components, ratio, variance) if return_info else scores

    is_variable = isinstance(mask_var, str) and mask_var == "highly_variable"
    params: dict[str, Any] = {"zero_center": zero_center, "use_highly_variable": is_variable}
    params["mask_var"] = mask_var if isinstance(mask_var, str) else mask
    params |= {name: key for name, key in (("layer", layer), ("obsm", obsm)) if key is not None}
    report: dict[str, Any] = {"params": params, "variance": variance, "variance_ratio": ratio}
    data.obsm[key_added or "X_pca"] = scores
    if obsm is None:
        data.varm[key_added or "PCs"] = _loadings(components, mask)
    else:  # These columns are not genes.
        report["components"] = components.T
    data.uns[key_added or "pca"] = report
    return data if copy else None


def _mask_argument(mask_var: Any, use_highly_variable: bool | None, var: Any) -> Any:
    if use_highly_variable is not None and mask_var is not ...:
        raise ValueError("mask_var and use_highly_variable are incompatible; pass only mask_var.")
    if mask_var is not ...:
        return mask_var
    if use_highly_variable is None:
        use_highly_variable = var is not None and "highly_variable" in var
    return "highly_variable" if use_highly_variable else None


def _matrix(data: Any, layer: str | None, obsm: str | None) -> Matrix:
    if layer is not None and obsm is not None:
        raise ValueError(f"layer={layer!r} and obsm={obsm!r} are incompatible; pass only one.")
    name, place, key = ("layer", "layers", layer) if obsm is None else ("obsm", "obsm", obsm)
    if key is not None:
        entries = getattr(data, place, {})
        if key not in entries:
            raise KeyError(f"{name}={key!r} is not in data.{place}; pass one of {list(entries)}.")
        return entries[key]
    # The `X` of a backed view would be loaded whole.
    return data.X if AnnData.recognises(data) and not data.isbacked else data


def _genes(X: Matrix, mask_var: Any, var: Any) -> tuple[Operand, Array | None]:
    """The chosen columns, and their mask. Those of a file are picked as it is read."""
    if mask_var is None:
        return as_operand(X, "data"), None
    if isinstance(mask_var, str) and (var is None or mask_var not in var):
        raise ValueError(
            f"mask_var={mask_var!r} is not a column of data.var; add it, or pass a boolean array."
        )
    mask = np.array(var[mask_var] if isinstance(mask_var, str) else mask_var)
    if mask.dtype != bool or mask.shape != np.shape(X)[1:] or not mask.any():
        raise ValueError(
            f"mask_var has dtype {mask.dtype} and shape {mask.shape}; pass a boolean for each "
            f"column of the data, which has shape {np.shape(X)}, and make some of them true."
        )
    X = X.tocsr() if scipy.sparse.issparse(X) and X.format != "csc" else X
    if hasattr(X, "reshape"):  # An array of NumPy, SciPy or Dask.
        return as_operand(X[:, mask], "data"), mask
    return Selection(as_operand(X, "data", allow_missing=True), slice(None), mask), mask


# scanpy's own default, for when it has not been imported.
_N_PCS = 50


def _count(n_comps: int | None, most: int) -> int:
    if n_comps is not None:
        return check_integer("n_comps", n_comps, most=most)
    settings = getattr(sys.modules.get("scanpy"), "settings", None)
    return max(1, min(getattr(settings, "N_PCS", _N_PCS), most - 1))


def _loadings(components: Array, mask: Array | None) -> Array:
    if mask is None:
        return components.T
    loadings = np.zeros((len(mask), len(components)))
    loadings[mask] = components.T
    return loadings
