"""Routes that do not iterate: the Gram matrix, a streamed QR, or LAPACK on the whole matrix."""

import contextlib

import numpy as np
import scipy.linalg

from sketchlin._linalg.checks import check_fits_in_memory
from sketchlin._linalg.small import adjoint, descending_eigh, thin_svd, triangle
from sketchlin._linalg.threads import single_threaded_blas
from sketchlin._linalg.types import Array, DType, epsilon
from sketchlin._operands import Block, Operand, blocks
from sketchlin._operands.base import BLOCK_ENTRIES
from sketchlin._solvers.goal import Goal
from sketchlin._solvers.gram import Gram, check_range
from sketchlin._solvers.iteration import Subspace

#: Forming and factoring AᴴA moves its eigenvalues by at most about this many times eps·σ₁².
GRAM_NOISE = 8


def check_exact_fits(operand: Operand, dtype: DType) -> None:
    shape = (4, min(operand.shape), operand.shape[1])
    check_fits_in_memory("The exact SVD", shape, dtype, "use method='auto' or a smaller rank")


def from_gram(gram: Gram, goal: Goal, tol: float) -> Subspace | None:
    """One pass and an eigenproblem; None if the smallest wanted value drowns in rounding."""
    matrix = gram.form()
    values, vectors = leading_eigenpairs(matrix, goal)
    rank = goal.rank_for(values, gram.trace, min(gram.operand.shape))
    if GRAM_NOISE * epsilon(gram.dtype) * values[0] > 2 * tol * values[rank - 1]:
        return None
    return Subspace(adjoint(vectors[:, :rank]), values[:rank].astype(np.float64) * gram.unit)


def may_resolve(operand: Operand, rank: int, tol: float) -> bool:
    """Foretell from a few rows whether a single-precision Gram matrix would be accurate enough."""
    n = operand.shape[0]
    places = 16 if operand.in_memory else 1
    starts = [n * place // places for place in range(places)]
    length = -(-min(n, 2 * rank + 64, 512) // places)
    with np.errstate(all="ignore"), single_threaded_blas():
        sample = np.concatenate([operand.read(i, min(i + length, n)) for i in starts])
        small = blocks.gram(min(sample, adjoint(sample), key=lambda each: each.shape[1]))
        if not np.isfinite(small).all():
            return False
        values = np.linalg.eigvalsh(small)[::-1]
    noise = GRAM_NOISE * epsilon(np.dtype(np.float32)) * values[0]
    return bool(noise < 2 * tol * values[min(rank, len(values) // 2)])


def leading_eigenpairs(matrix: Array, goal: Goal) -> tuple[Array, Array]:
    """At least as many eigenpairs as `goal` can need, largest first."""
    size, count = len(matrix), goal.rank
    is_partial = goal.tail_share is None and 6 * count < size
    # NumPy finds every pair, and always in double precision.
    if size > 32 and (is_partial or epsilon(matrix.dtype) > 1e-10):
        subset = (size - count, size - 1) if is_partial else None
        driver = "evx" if is_partial else "evd"
        # SciPy has its own BLAS, whose idle threads would spin through the next pass.
        with contextlib.suppress(np.linalg.LinAlgError), single_threaded_blas():
            values, vectors = scipy.linalg.eigh(
                matrix, subset_by_index=subset, driver=driver, check_finite=False
            )
            if len(values) >= count:
                return values[::-1], vectors[:, ::-1]
    return descending_eigh(matrix)


def from_triangular_factor(gram: Gram, goal: Goal) -> Subspace:
    """One pass of Householder QR gives R with RᴴR = AᴴA, without squaring anything."""
    operand, dtype = gram.operand, gram.dtype

    def merge(earlier: Array, later: Array) -> Array:
        with np.errstate(all="ignore"):
            return triangle(np.concatenate([earlier, later]))

    def step(R: Array, block: Block, _: int) -> Array:
        return merge(R, blocks.to_dense(blocks.cast(block, dtype)))

    d = operand.shape[1]
    rows = max(4 * d, BLOCK_ENTRIES // (8 * d))
    R = operand.fold(lambda: np.empty((0, d), dtype), step, merge, rows=rows)
    gram.total = _checked_total(R, operand.dtype)
    _, s, Vh = thin_svd(R)
    rank = goal.rank_for(s**2, gram.total, min(operand.shape))
    return Subspace(Vh[:rank], s[:rank] ** 2)


def whole_svd(operand: Operand) -> tuple[Array, Array, Array]:
    """LAPACK on a dense copy, for a matrix that is hardly larger than its own Gram matrix."""
    operand.tally.passes += 1
    with np.errstate(all="ignore"):
        matrix = blocks.to_dense(operand.read(0, operand.shape[0]))
    _checked_total(matrix, operand.dtype)
    return thin_svd(matrix)


def _checked_total(matrix: Array, dtype: DType) -> float:
    with np.errstate(all="ignore"):
        total = blocks.squared_norm(matrix)
    check_range(total, dtype)
    return total
