"""Many small SVDs at once, in NumPy's own loops, which need neither Python nor its lock.

Each route works in double precision on tall matrices B, and yields the answers that pass its check.
"""

from collections.abc import Iterator

import numpy as np

from sketchlin._linalg.small import conjugate, sign_factors
from sketchlin._linalg.types import Array, DType, double_dtype, epsilon
from sketchlin._plan.accuracy import MARGIN, PROMISED_FLOOR, ZERO, gram_noise, least_resolved_share
from sketchlin.lowrank.triplets.small_values import RAISED_FLOOR

#: The places of some matrices, and their U, s, Vh and ‖A − U diag(s) Vh‖_F² (or `error`).
Answers = tuple[Array, Array, Array, Array, Array]

# Up to this many entries, LAPACK's SVD takes less time than the Gram route's several steps.
_TINY = 100


def batched_svd(A: Array, k: int, tol: float) -> Iterator[Answers]:
    """The SVDs of those matrices of `A` that need no special care, with their relative errors."""
    is_wide = A.shape[1] < A.shape[2]
    B = A.astype(double_dtype(A.dtype), order="C", copy=False)
    total = _squared_norms(B)
    B = B.mT if is_wide else B
    # Within these limits the values fit the dtype, and so do their squares in double precision.
    limits = np.finfo(A.dtype)
    least, most = max(float(limits.tiny / limits.eps), 1e-100), min(float(limits.max) / 2, 1e100)
    is_open = (least**2 < total) & (total < most**2)
    is_open[total == 0] = ~A[total == 0].any(axis=(1, 2))
    for is_gram in (True, False) if B[0].size > _TINY else (False,):
        if not len(places := np.flatnonzero(is_open)):
            return
        rest = B if is_open.all() else B[places]
        passed, U, s, Vh, tail = _by_gram(rest, k, tol) if is_gram else _by_lapack(rest, k, A.dtype)
        places = places[passed]
        is_open[places] = False
        U, Vh = (Vh.mT, U.mT) if is_wide else (U, Vh)
        signs = sign_factors(Vh.reshape(-1, A.shape[2])).reshape(s.shape)
        error = np.sqrt(tail / np.where(total[places], total[places], 1))
        yield places, U * conjugate(signs)[:, None], s, Vh * signs[..., None], error


def _by_gram(B: Array, k: int, tol: float) -> Answers:
    """V from BᴴB, where its rounding is far within `tol`; then the SVD of B V by Cholesky QR."""
    G = conjugate(B).mT @ B
    values, V = np.linalg.eigh(G)
    noise = gram_noise(np.ones(1), 1.0, G.dtype) * values[:, -1]  # No Gⱼⱼ exceeds λ₁.
    passed = MARGIN * noise < min(tol, 1e-3) * values[:, -k]
    B, values, V = B if passed.all() else B[passed], values[passed], V[passed, :, : -k - 1 : -1]
    Y = B @ V
    R = np.linalg.cholesky(conjugate(Y).mT @ Y, upper=True)
    left, s, right = np.linalg.svd(R)
    tail, Vh = values[:, :-k].sum(axis=1), conjugate(V).mT
    is_lost = tail < MARGIN * least_resolved_share(G.dtype) * values.sum(axis=1)
    tail[is_lost] = _squared_norms(B[is_lost] - Y[is_lost] @ Vh[is_lost])
    return passed, Y @ np.linalg.solve(R, left), s, right @ Vh, tail


def _by_lapack(B: Array, k: int, dtype: DType) -> Answers:
    """All pass, unless a few huge rows or columns may have set a floor that hides a value."""
    U, s, Vh = np.linalg.svd(B, full_matrices=False)
    floor = PROMISED_FLOOR * epsilon(dtype) * s[:, 0]
    squares = np.square(np.abs(B[is_low := s[:, k - 1] < floor]))
    lines = squares.sum(axis=1), squares.sum(axis=2)
    least = [x.shape[1] * x.min(axis=1, where=x > 0, initial=np.inf) for x in lines]
    passed = ~is_low
    passed[is_low] = floor[is_low] < RAISED_FLOOR * np.sqrt(np.minimum(*least))
    s, tail = s[passed, :k], np.square(s[passed, k:]).sum(axis=1)
    s[s <= ZERO * epsilon(dtype) * s[:, :1]] = 0
    return passed, U[passed, :, :k], s, Vh[passed, :k], tail


def _squared_norms(B: Array) -> Array:
    entries = B.reshape(len(B), B.shape[1] * B.shape[2])
    with np.errstate(all="ignore"):
        norms: Array = np.vecdot(entries, entries).real
    return norms
