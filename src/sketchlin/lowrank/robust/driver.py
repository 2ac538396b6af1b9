"""`robust_pca` and its result."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchlin._linalg.scaling import Scale
from sketchlin._linalg.seeds import as_generator
from sketchlin._linalg.small import conjugate, sign_factors, thin_svd
from sketchlin._linalg.types import Array, Matrix, Seed, epsilon, real_dtype
from sketchlin._operands import as_operand, forms
from sketchlin._operands.scaled import measured
from sketchlin._operands.tall import tall_qr
from sketchlin._operands.views.affine import Affine
from sketchlin._plan.accuracy import FLOOR
from sketchlin._runtime.checks import check_fits_in_memory, check_real, warn_not_converged
from sketchlin._runtime.progress import show_progress
from sketchlin._runtime.result import Result
from sketchlin.lowrank.robust.pursuit import MOST_ROUNDS, LowRank, polish, pursue, write_sparse
from sketchlin.lowrank.svd_result import SVDResult


@dataclass(frozen=True, eq=False, repr=False)
class RobustPCAResult(Result):
    """X ≈ L + S, as returned by `robust_pca`. It unpacks as ``low_rank, sparse``.

    Attributes
    ----------
    low_rank : SVDResult
        L in factored form; ``low_rank.to_array()`` forms it. Its `error` is ‖X − L‖_F / ‖X‖_F.
    sparse : ndarray of shape (n, d)
        X − L, with exact zeros where that is under `tol` times the root mean square of L.
    converged : bool
        Whether the iteration settled to `tol`.
    rounds : int
        How many truncated SVDs it took.
    """

    low_rank: SVDResult
    sparse: Array
    converged: bool
    rounds: int

    def __iter__(self) -> Iterator[Any]:
        return iter((self.low_rank, self.sparse))

    def _summary(self) -> dict[str, object]:
        share = np.count_nonzero(self.sparse) / self.sparse.size
        parts = {"shape": self.sparse.shape, "rank": self.low_rank.rank, "sparse_share": share}
        return parts | {"converged": self.converged, "rounds": self.rounds}


def robust_pca(
    X: Matrix,
    *,
    penalty: float | None = None,
    tol: float = 1e-4,
    rng: Seed = None,
    progress: bool = False,
) -> RobustPCAResult:
    """Split a matrix into a part of low rank and sparse errors of any size.

    It minimises ‖L‖_* + penalty·‖S‖₁ with L + S = X, and finds the rank itself. Nothing is centred.

    Parameters
    ----------
    X : matrix of shape (n, d)
        Any container that `svd` takes, but for a stream; it is read into memory. The work takes
        up to four arrays of its size, or more at a high rank. Single precision is kept.
    penalty : float, optional
        By default 1/√max(n, d). A larger one gives a sparser S and a higher rank.
    tol : float, default 1e-4
        The accuracy of L, relative to ‖L‖_F. Noise on every entry that is above this level goes
        into both parts, so for a low rank set it to about the noise's share of L.
    rng, progress
        As in `svd`.

    Returns
    -------
    RobustPCAResult
        Unpacks as ``low_rank, sparse``.

    Examples
    --------
    >>> import numpy as np, sketchlin as sl
    >>> X = np.outer(np.linspace(1, 2, 30), np.linspace(1, 2, 20))
    >>> X[3, 4] += 1000
    >>> low_rank, sparse = sl.robust_pca(X, rng=0)
    >>> low_rank.rank, round(sparse[3, 4])
    (1, 1000)
    """
    tol, generator = check_real("tol", tol, high=1.0), as_generator(rng)
    operand = as_operand(X, "X")
    shape, dtype = operand.shape, operand.dtype
    penalty = 1 / math.sqrt(max(shape)) if penalty is None else check_real("penalty", penalty)
    check_fits_in_memory("robust_pca", (4, *shape), dtype, "pass fewer rows or columns")
    least_tol = FLOOR * epsilon(dtype)
    with show_progress(progress, "robust_pca", tol):
        array = forms.dense(operand)
        scaled = measured(as_operand(array), "X")
        is_wide = shape[0] < shape[1]
        # Like X in memory order, so that all three are read in step.
        S = np.zeros_like(array)
        tall, S_tall = (array.T, S.T) if is_wide else (array, S)
        L = _split(tall, S_tall, penalty, max(tol, least_tol), generator)
        left_out = forms.squared_norm(Affine(scale=scaled.scale).of(as_operand(S)))
        U, s, Vh = _as_svd(L, scaled.scale, is_wide, generator)
    if tol < least_tol:
        warn_not_converged(f"{dtype} allows robust_pca no tol below {least_tol:.1e}.")
    elif not L.converged:
        warn_not_converged(
            f"The split did not settle to tol={tol:g} in {MOST_ROUNDS} rounds; use a larger tol."
        )
    converged = L.converged and tol >= least_tol
    error = math.sqrt(left_out / (scaled.total or 1))
    report = error, converged, "krylov", L.rounds, operand.column_names
    return RobustPCAResult(SVDResult(U, s, Vh, *report), S, converged, L.rounds)


def _split(
    X: Array, S: Array, penalty: float, tol: float, generator: np.random.Generator
) -> LowRank:
    """L, for a tall X. `S` is work space, and then holds the sparse part."""
    Z = np.zeros_like(X)
    L = pursue(X, S, Z, penalty, tol, generator)
    errors = write_sparse(X, S, L, tol)
    if refitted := polish(X, S, Z, L, tol, generator):
        if write_sparse(X, S, refitted, tol) < errors:
            return refitted
        write_sparse(X, S, L, tol)
    return L


def _as_svd(
    L: LowRank, scale: Scale, is_wide: bool, generator: np.random.Generator
) -> tuple[Array, Array, Array]:
    """U, s and Vh of L, or of its transpose."""
    U, s, Vh = L.W, np.zeros(0, real_dtype(L.W.dtype)), L.Vh
    if len(Vh):
        W = tall_qr(L.W, generator)
        left, s, right = thin_svd(W.R)
        U, Vh = np.asarray(W.q_times(left)), (right @ Vh).astype(Vh.dtype)
        s = scale.in_input_units(scale.apply(np.array(L.tau)) * s, Vh.dtype, "X")
    U, Vh = (Vh.T, U.T) if is_wide else (U, Vh)
    signs = sign_factors(Vh)
    U *= conjugate(signs)
    Vh *= signs[:, None]
    return U, s, Vh
