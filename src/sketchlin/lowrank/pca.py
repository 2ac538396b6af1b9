"""`pca`, and the same by the power method as a sketch."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from sketchlin._linalg.seeds import check_rng
from sketchlin._linalg.types import Array, DType, Matrix, Seed, real_dtype
from sketchlin._operands import Operand, as_operand, is_stream
from sketchlin._operands.alignment import aligned_weights
from sketchlin._operands.containers.adapter import count_axes
from sketchlin._operands.layout import Layout, laid_out, layout_of
from sketchlin._operands.views.filled import find_pattern
from sketchlin._operands.weights import UNWEIGHTED, Weights, normalized
from sketchlin._plan.options import check_options, check_rank_or_auto, check_rank_rule
from sketchlin._runtime.checks import check_flag
from sketchlin._runtime.progress import show_progress
from sketchlin.lowrank.fitted import DecompositionSketch
from sketchlin.lowrank.missing.driver import decompose_incomplete
from sketchlin.lowrank.missing.option import fits_missing, offering_fit, warn_of_unstored
from sketchlin.lowrank.missing.unstored.driver import decompose_unstored
from sketchlin.lowrank.pca_result import PCAResult
from sketchlin.lowrank.start import with_start
from sketchlin.lowrank.streams.pca import pca_of_stream
from sketchlin.lowrank.triplets.decomposition import Decomposition, decompose
from sketchlin.sketches.projections.project import Projection


def pca(
    X: Matrix,
    rank: int | str | None = None,
    *,
    variance: float | None = None,
    samples: int | str | Sequence[int | str] | None = None,
    output: str = "numpy",
    center: bool = True,
    scale: bool = False,
    whiten: bool = False,
    row_weights: Matrix | None = None,
    column_weights: Matrix | None = None,
    missing: str = "raise",
    tol: float | None = 1e-3,
    residual_tol: float | None = None,
    method: str = "auto",
    power_iterations: int | None = None,
    oversample: int | None = None,
    sketch: str | Projection = "gaussian",
    start: Any = None,
    rng: Seed = None,
    progress: bool = False,
) -> PCAResult:
    """Principal components, to a stated accuracy. Sparse data is centred without densifying.

    Parameters
    ----------
    X : matrix of shape (n, d), or an iterable of row blocks
        Rows are samples. Any container that `svd` takes will do. An iterable, such as
        ``pandas.read_csv(..., chunksize=...)``, is read once: to rounding, up to 4,096 columns,
        and beyond that by an incremental SVD that keeps ``max(64, 4 * rank)`` directions, or
        ``rank + oversample``. The result's `error_bound` tells how good it is.
    rank : int or "auto", optional
        How many components to find, from 1 to min(n, d). With "auto", those that stand above
        the noise, which may be none; the noise may differ by row and by column.
    variance : float, optional
        Find the fewest components that explain this share of the variance. A `rank` beside it is
        the most allowed; if that is too low, it warns, and the result has ``converged=False``.
    samples : int, str, or a sequence of them, optional
        The axes of an array that count as rows, by number or by name, such as "time" of
        (time, lat, lon). The others together are the columns, and components have their shape.
    output : {"numpy", "input"}, default "numpy"
        With "input", pandas, Polars, xarray and PyTorch get components, scores and reconstructions
        in their own containers, with their labels, or on their device.
    center : bool, default True
        Subtract each column's mean.
    scale : bool, default False
        Divide each column by its standard deviation (ddof = 1), or by its root mean square if it
        is not centred. Use it when columns have different units.
    whiten : bool, default False
        Make `transform` return scores of unit variance.
    row_weights : array of shape (n,), optional
        The mean is then ``numpy.average(X, 0, w)``, and the covariance is that of
        ``numpy.cov(X.T, aweights=w)``. A row of weight zero has no part in the fit.
    column_weights : array of shape (d,), optional
        Each multiplies the squares of its centred and scaled column, as a grid cell's area should.
        `transform` applies them, and `inverse_transform` undoes them. Weights of either kind may
        be a Series or a DataArray, which is aligned with `X` by its labels and broadcast by name.
    missing : {"raise", "fit", "unstored"}, default "raise"
        With "fit", NaN, nulls and masked entries are missing. A Bayesian model of the same rank is
        fitted to the known entries, in a pass a round, and the result is the PCA of the table that
        it completes. `transform` then takes incomplete rows, and `fill` completes them.
        With "unstored", the same holds for all that a sparse matrix does not store, as in a table
        of ratings. The model then has an offset for each row too, and nothing is made dense.
    start : result or array of shape (k, d), optional
        An earlier result for a similar matrix, or its `components`. An iteration then takes
        fewer passes. The promise of `tol` holds whatever the start.
    tol, residual_tol, method, power_iterations, oversample, sketch, rng, progress
        As in `svd`. `tol` applies to the singular values; their squares have twice the error.

    Returns
    -------
    PCAResult

    Examples
    --------
    >>> import numpy as np, sketchlin as sl
    >>> X = 100 + np.outer([-1.0, 0.0, 1.0], [3.0, 4.0])
    >>> result = sl.pca(X, 1)
    >>> result.components, result.explained_variance
    (array([[0.6, 0.8]]), array([25.]))
    >>> result.transform([[106.0, 108.0]])
    array([[10.]])
    """
    rule = check_rank_or_auto(rank, "variance", variance)
    options = check_options(tol, method, power_iterations, oversample, sketch, residual_tol)
    center, scale, whiten = _check_flags(center, scale, whiten)
    rng, allow_missing = check_rng(rng), fits_missing(missing)
    is_weighted = row_weights is not None or column_weights is not None
    if samples is None and count_axes(X) > 2:
        raise ValueError(
            f"X has shape {tuple(X.shape)}, but a matrix has two axes; say which axes count as "
            "rows, as with samples=0 or samples='time'."
        )
    if (allow_missing or is_weighted) and samples is None and is_stream(X):
        need = (
            f'missing="{missing}" reads it many times' if allow_missing else "weights need it whole"
        )
        raise TypeError(
            f"X is a stream of blocks, but {need}; pass one matrix, on disk if need be."
        )
    # An operand comes from within the library, through a call that may lack the option.
    is_offered = not (allow_missing or is_stream(X) or isinstance(X, Operand))
    with show_progress(progress, "pca", options.tol), offering_fit(is_offered):
        operand, layout = laid_out(X, "X", samples, output, allow_missing=allow_missing)
        options = with_start(options, start, operand, layout)
        if is_stream(operand):
            return pca_of_stream(X, rule, options, center=center, scale=scale, whiten=whiten)
        weights = UNWEIGHTED
        if is_weighted:
            weights = _weights(
                layout or layout_of(X, operand), row_weights, column_weights, operand.dtype
            )
        if missing == "unstored":
            found, ratings, n_rows = decompose_unstored(
                operand, rule, options, rng, center=center, scale=scale, weights=weights
            )
            result = _result(operand, found, n_rows, whiten, weights)
            return replace(result, _ratings_model=ratings)._laid_out(layout)
        model, n_rows = None, weights.row_count(operand.shape[0])
        if allow_missing and (pattern := find_pattern(operand, "X", weights.rows)):
            found, model = decompose_incomplete(
                operand, pattern, rule, options, rng, center=center, scale=scale, weights=weights
            )
            n_rows = int(pattern.rows.sum())
        else:
            found = decompose(
                operand,
                "X",
                rule,
                options,
                rng,
                center=center,
                scale=scale,
                weights=weights,
                with_left=False,
            )
        result = _result(operand, found, n_rows, whiten, weights)
    if allow_missing:
        warn_of_unstored(operand)
        result = replace(result, _gap_model=model or result._implied_model())
    return result._laid_out(layout)


def _weights(layout: Layout, rows: Matrix | None, columns: Matrix | None, dtype: DType) -> Weights:
    tiny = float(np.finfo(dtype).tiny)
    if (w := aligned_weights(rows, "row_weights", layout.rows)) is not None:
        w[w < tiny * w.max()] = 0  # Such a row's squares would underflow.
    c = aligned_weights(columns, "column_weights", layout.columns)
    if c is not None and not tiny < c.max() ** 0.5 < 1 / tiny:
        raise ValueError(
            f"The largest of column_weights is {c.max():g}, whose root is out of range for "
            f"{dtype}; divide them by a common factor."
        )
    return Weights(normalized(w), c)


def _result(
    operand: Operand, found: Decomposition, n_rows: int, whiten: bool, weights: Weights
) -> PCAResult:
    real, mean, spread = real_dtype(operand.dtype), found.mean, found.spread
    return PCAResult(
        components=found.Vh,
        singular_values=found.s,
        explained_variance_ratio=found.shares.astype(real),
        mean=(np.zeros(operand.shape[1]) if mean is None else mean).astype(operand.dtype),
        scale=None if spread is None else spread.astype(real),
        whiten=whiten,
        n_rows=n_rows,
        column_names=operand.column_names,
        _column_eps=operand.column_eps,
        error=found.error,
        error_bound=None,
        converged=found.converged,
        method=found.method,
        passes=operand.tally.passes,
        column_weights=weights.columns,
        noise_threshold=found.noise_threshold,
    )


def _check_flags(center: bool, scale: bool, whiten: bool) -> tuple[bool, bool, bool]:
    return check_flag("center", center), check_flag("scale", scale), check_flag("whiten", whiten)


class PowerPCA(DecompositionSketch[PCAResult]):
    """PCA by the power method, as a `Sketch` of the centred data: B = diag(s) Vh.

    The arguments are those of `pca`. After `fit`, `result` is the `PCAResult`, and `error`
    compares B with the centred data.

    Examples
    --------
    >>> import numpy as np, sketchlin as sl
    >>> X = 100 + np.outer([-1.0, 0.0, 1.0], [3.0, 4.0])
    >>> sl.PowerPCA(1, rng=0).fit(X).result.components
    array([[0.6, 0.8]])
    """

    def __init__(
        self,
        rank: int | None = None,
        *,
        variance: float | None = None,
        center: bool = True,
        scale: bool = False,
        whiten: bool = False,
        tol: float | None = 1e-3,
        power_iterations: int | None = None,
        oversample: int | None = None,
        sketch: str | Projection = "gaussian",
        rng: Seed = None,
    ) -> None:
        check_rank_rule(rank, "variance", variance)
        check_options(tol, "power", power_iterations, oversample, sketch)
        self._center, self._scale, self._whiten = _check_flags(center, scale, whiten)
        self._rank, self._variance, self._tol = rank, variance, tol
        self._power_iterations, self._oversample = power_iterations, oversample
        self._sketch, self._rng = sketch, check_rng(rng)

    @property
    def n_rows(self) -> int:
        """The number of rows summarised."""
        return 0 if self._result is None else self._result.n_rows

    @property
    def matrix(self) -> Array:
        """B = diag(s) Vh of the centred data."""
        if self._result is None:
            return np.empty((0, 0))
        B: Array = self._result.singular_values[:, None] * self._result.components
        return B

    def fit(self, A: Matrix, *, progress: bool = False) -> Self:
        """Forget everything, then find the principal components of `A`."""
        self._result = pca(
            A if is_stream(A) else as_operand(A, "X"),
            self._rank,
            variance=self._variance,
            center=self._center,
            scale=self._scale,
            whiten=self._whiten,
            tol=self._tol,
            method="power",
            power_iterations=self._power_iterations,
            oversample=self._oversample,
            sketch=self._sketch,
            rng=self._rng,
            progress=progress,
        )
        return self

    def _operand(self, A: Matrix) -> Operand:
        result = self.result
        return result._standardized(result._checked(as_operand(A), "A", allow_missing=False))

    def _summary(self) -> dict[str, object]:
        rank = self._rank if self._result is None else self._result.rank
        return {"rank": rank, "tol": self._tol, "n_rows": self.n_rows}
