"""Find W such that AW has orthonormal columns; a row's leverage is then ‖aᵢW‖²."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from sketchlin._linalg.checks import check_fits_in_memory
from sketchlin._linalg.small import adjoint, descending_eigh, thin_svd, triangle
from sketchlin._linalg.types import Array, double_dtype, epsilon
from sketchlin._operands import Block, Operand, blocks
from sketchlin._operands.views.rescaled import rescaled, within_range
from sketchlin.sketches.projections import products
from sketchlin.sketches.projections.gaussian import GaussianProjection
from sketchlin.sketches.projections.linear import Projection

#: The scores of a block's rows, given the index of the first.
Scorer: TypeAlias = Callable[[Block, int], Array]

# A Gram matrix gives scores to about epsilon divided by its reciprocal condition number.
_LEAST_GRAM_RATIO = 1e-5
_POWER_STEPS = 3
# Row norms of a wider basis are estimated from this many random combinations of its columns.
_ESTIMATE_WIDTH = 256
_PRODUCT_ENTRIES = 2**19


def sketch_size(width: int, rank: int | None) -> int:
    """Rows enough for scores within about 10%."""
    return 2 * width + 512 if rank is None else 2 * rank + 10


def exact_scorer(operand: Operand, rank: int | None) -> Scorer:
    operand, exponent, _ = within_range(operand)
    flipped = operand.adjoint() if operand.shape[0] < operand.shape[1] else None
    tall = flipped or operand
    shape = min(tall.shape), tall.shape[1]
    remedy = "pass a rank, and for leverage_scores also sketch='sparse'"
    check_fits_in_memory("Exact leverage scores", (4, *shape), np.float64, remedy)
    values, Vh = _right_factors(tall)
    count = _usable(values, rank, operand)
    if flipped:  # These are the left singular vectors of the wide matrix.
        return _Listed(np.minimum(1.0, np.linalg.norm(Vh[:count], axis=0) ** 2))
    return _Whitened(Vh[:count] / values[:count, None], exponent)


def sketched_scorer(operand: Operand, rank: int | None, projection: Projection) -> Scorer:
    n, d = operand.shape
    size = projection.size
    if size >= n or (rank is None and d >= n):  # The sketch would be no smaller than A.
        return exact_scorer(operand, rank)
    if size < (least := d + 2 if rank is None else rank):
        raise ValueError(
            f"sketch has size={size}, too small to see {rank or d} directions; "
            f"pass one of size at least {least}, and preferably {sketch_size(d, rank)}."
        )
    operand, exponent, _ = within_range(operand)
    B = products.shorten_columns(projection._random_matrix(n), operand)
    B = B.astype(double_dtype(B.dtype), copy=False)
    if rank is not None:
        return _Whitened(_leading_basis(operand, B, rank), exponent)
    _, values, Vh = thin_svd(triangle(B))
    count = _usable(values, None, operand)
    # The inverse of a sketched Gram matrix is too large by size / (size − rank − 1) on average.
    Wh = Vh[:count] / values[:count, None] * np.sqrt(1 - (count + 1) / size)
    if count > 2 * _ESTIMATE_WIDTH:
        Wh = GaussianProjection(_ESTIMATE_WIDTH, rng=projection._stream.key).fit(Wh).matrix
    return _Whitened(Wh, exponent)


def _leading_basis(operand: Operand, B: Array, rank: int) -> Array:
    """Refine the sketch's row space by power steps, then solve exactly within it."""
    Vh = thin_svd(B)[2]
    for _ in range(_POWER_STEPS):
        Vh = thin_svd(operand.gram_times(Vh).astype(B.dtype, copy=False))[2]
    values, rotation = _right_factors(operand, Vh)
    count = _usable(values, rank, operand)
    Wh: Array = rotation[:count] @ Vh / values[:count, None]
    return Wh


def _right_factors(operand: Operand, Vh: Array | None = None) -> tuple[Array, Array]:
    """The singular values and right vectors of A, or of ``A @ V``, in double precision."""
    n, d = operand.shape
    if Vh is not None or n >= d:
        dtype = double_dtype(operand.dtype)
        gram = operand.gram(dtype) if Vh is None else operand.sum_images(Vh, blocks.gram)
        squares, V = descending_eigh(gram)
        if squares[-1] > _LEAST_GRAM_RATIO * squares[0]:
            return np.sqrt(squares), adjoint(V)
    return thin_svd(operand.triangle(Vh))[1:]


def _usable(values: Array, rank: int | None, operand: Operand) -> int:
    """How many singular values stand above the rounding of the data and of the factorization."""
    of_data = 4 * epsilon(operand.dtype) * np.linalg.norm(values)
    of_factorization = epsilon(values.dtype) * max(operand.shape) * values[0]
    return int(np.count_nonzero(values[:rank] > max(of_data, of_factorization)))


@dataclass(frozen=True, eq=False)
class _Whitened:
    Wh: Array
    exponent: int

    def __call__(self, block: Block, start: int) -> Array:
        scores = np.empty(block.shape[0])
        Wh = self.Wh if isinstance(block, np.ndarray) else np.asfortranarray(self.Wh)
        step = max(256, _PRODUCT_ENTRIES // max(len(Wh), 1))
        for low in range(0, len(scores), step):
            part = rescaled(blocks.cast(block[low : low + step], Wh.dtype), self.exponent)
            image = blocks.times(part, Wh)
            scores[low : low + step] = np.vecdot(image, image).real
        return np.minimum(scores, 1.0)


@dataclass(frozen=True, eq=False)
class _Listed:
    scores: Array

    def __call__(self, block: Block, start: int) -> Array:
        return self.scores[start : start + block.shape[0]]
