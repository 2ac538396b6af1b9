"""A uniform sample S of a share q of the rows, and what it tells of G = AᴴA outside its basis V.

For a unit vector x outside V, ‖Ax‖² is a sum over the rows, and no row adds more than ρ, its
squared distance from V. So by Chernoff's bound, but for a chance of exp(−t),

    ‖Ax‖² ≤ c‖Sx‖²/q + γ,   where c = 1/(1 − 1/e) and γ is the sum of the ct/q largest ρ.

That holds for an x fixed before the draw. Ours depend on the sample, so the chance is an estimate.
A pass measures every ρ, so a direction that only a few rows carry shows in γ.
"""

import math
from dataclasses import dataclass

import numpy as np

from sketchlin._krylov.eigensolver import Eigenpairs, Search, leading_eigenpairs
from sketchlin._krylov.lanczos import BlockLanczos
from sketchlin._krylov.norm import LeadingValues
from sketchlin._krylov.product import HermitianProduct
from sketchlin._linalg import blocks
from sketchlin._linalg.block_moments import block_mean
from sketchlin._linalg.orthonormal import orthonormal_rows
from sketchlin._linalg.thin import THIN
from sketchlin._linalg.types import Array, DType, double_dtype, epsilon, real_dtype
from sketchlin._operands import Block, Operand, as_operand, forms
from sketchlin._operands.row_source import fill_rows, rows_among, stack
from sketchlin._operands.scaled import is_in_range
from sketchlin._operands.standardization import Standardization
from sketchlin._operands.weights import cut
from sketchlin._plan.accuracy import GRAM_NOISE, MARGIN

# Chernoff's c, and a t that makes the chance about 1e-4.
CHERNOFF_C, CHERNOFF_T = 1 / (1 - 1 / math.e), 9
# The sample's own values need be no better than its noise. The first ones come out far better.
_RTOL = 0.05


@dataclass(frozen=True)
class Centring:
    """Gives rows less `origin` and over `spread`, in this thread's buffer of the caster's dtype."""

    origin: Array | None
    spread: Array | None
    cast: blocks.Caster
    #: Whether the true mean is to be removed after a pass. If it is about zero, `origin` is None.
    is_centred: bool = False
    #: Those of the rows. They are left to the caller, who can apply them to a thin product.
    weights: Array | None = None

    @property
    def offset(self) -> Array | float:
        return 0.0 if self.origin is None else self.origin

    def __call__(self, block: Block) -> Array:
        return self.divided(self.shifted(blocks.to_dense(block)))

    def shifted(self, rows: Array) -> Array:
        if self.origin is None:
            return rows
        return blocks.subtract(rows, self.origin, self.cast.scratch(rows))

    def divided(self, rows: Array) -> Array:
        if self.spread is not None:
            rows = np.divide(rows, self.spread, out=self.cast.scratch(rows), casting="same_kind")
        return np.asarray(self.cast(rows))


@dataclass(frozen=True)
class Sample:
    S: Operand
    q: float
    centring: Centring
    Vh: Array
    #: Its estimates of the eigenvalues of G along V, and of the next one.
    values: Array

    @property
    def outlier_count(self) -> int:
        """The number of terms in γ."""
        return math.ceil(CHERNOFF_C * CHERNOFF_T / self.q)

    @property
    def outside_norm(self) -> float:
        """The most that c‖Sx‖²/q can be."""
        return CHERNOFF_C * (1 + _RTOL) * float(self.values[-1])

    def outside_form(self, Xh: Array) -> Array:
        """c (SX)ᴴ(SX)/q."""
        gram = forms.sum_images(self.S, Xh.astype(self.S.dtype), blocks.gram)
        form: Array = CHERNOFF_C / self.q * gram.astype(double_dtype(gram.dtype))
        return form


def draw(
    matrix: Standardization, size: int, width: int, dtype: DType, generator: np.random.Generator
) -> Sample | None:
    """`size` rows and up to `width` vectors; None if the rows are not finite or out of range."""
    n = matrix.source.shape[0]
    indices = np.sort(generator.choice(n, size, replace=False))
    rows, weights = _rows_at(matrix, indices, dtype), cut(matrix.weights.rows, indices)
    # Spreads must be known before a product. A mean can be corrected after it.
    spread = None if matrix.spread is None else matrix.spread.astype(real_dtype(rows.dtype))
    origin = _origin(rows, weights) if matrix.center else None
    centring = Centring(origin, spread, blocks.Caster(dtype), matrix.center, matrix.weights.rows)
    centred = rows if rows.dtype == dtype else np.empty_like(rows, dtype)
    fill_rows(as_operand(rows), lambda block, _, out: np.copyto(out, centring(block)), centred)
    S, q = as_operand(weigh(centred, weights)), size / n
    if not is_in_range((total := forms.squared_norm(S)) / q, dtype):
        return None
    noise = GRAM_NOISE * epsilon(dtype) * total
    pairs = _leading_pairs(S, width + 1, noise, generator)
    if pairs is None:
        return None
    # Vectors that the sample's rounding has chosen would be no better than any others.
    width = min(width, int(np.count_nonzero(pairs.values > MARGIN * noise)))
    values = pairs.values[: width + 1] + 2 * noise
    return Sample(S, q, centring, orthonormal_rows(pairs.Vh[:width]), values / q)


def weigh(rows: Array, weights: Array | None) -> Array:
    """Multiply each row by the root of its weight, in place."""
    if weights is not None:
        rows *= np.sqrt(weights).astype(real_dtype(rows.dtype))[:, None]
    return rows


# A sample's mean that is within this many standard errors of zero, in every column, may be zero.
_STANDARD_ERRORS = 6


def _origin(rows: Array, weights: Array | None) -> Array | None:
    """What to take from the rows before they are multiplied: their mean, unless that is noise."""
    mean, head = block_mean(rows, weights), weigh(rows[:256].copy(), cut(weights, slice(256)))
    noise = np.sqrt(blocks.row_squares(head.T) / len(head) / len(rows))
    return (
        None
        if (np.abs(mean) <= _STANDARD_ERRORS * noise).all() and np.isfinite(noise).all()
        else mean.astype(rows.dtype)
    )


def _rows_at(matrix: Standardization, indices: Array, dtype: DType) -> Array:
    """A new array. Only an array gives them without a pass."""
    source = matrix.source
    if source.as_array() is not None:
        return np.asarray(source.take_rows(indices))
    # They may have to travel, so they are rounded first, unless centring needs their digits.
    precision = source.dtype if matrix.center or matrix.scale else dtype

    def part(block: Block, start: int) -> Block:
        with np.errstate(all="ignore"):
            return blocks.cast(rows_among(indices, block, start), precision)

    return blocks.to_dense(stack(source.collect(part)))


def _leading_pairs(
    S: Operand, count: int, noise: float, generator: np.random.Generator
) -> Eigenpairs | None:
    product = HermitianProduct(S.gram_times, S.shape[1], S.dtype)
    search = Search(BlockLanczos, THIN, generator, cheap_size=200, budget=4 + count // 4)
    pairs = leading_eigenpairs(product, LeadingValues(count, _RTOL, noise), search)
    return pairs if isinstance(pairs, Eigenpairs) and pairs.converged else None
