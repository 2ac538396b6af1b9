"""The mean of each column and the scatter about it, in one pass and to rounding.

Each block is measured about its own mean, so no offset cancels anything. Blocks then merge by the
rule of Chan, Golub and LeVeque: the step between their means counts as one more row.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from sketchlin._linalg import blocks
from sketchlin._linalg.block_moments import block_mean, block_norms, total_weight
from sketchlin._linalg.blocks import Block
from sketchlin._linalg.rounding import ROUNDINGS
from sketchlin._linalg.types import Array, DType, double_dtype, real_dtype
from sketchlin._operands.block_sizes import gram_block_rows
from sketchlin._operands.operand import Operand
from sketchlin._operands.row_source import add_terms
from sketchlin._operands.views.affine import centred_block
from sketchlin._operands.weights import cut, roots
from sketchlin._runtime.checks import check_finite


def merge_means(
    m: float | Array, mean: Array, n: float | Array, later: Array
) -> tuple[Array, Array]:
    """The mean of m rows and n later ones, and the row √(mn / (m + n)) (μ₂ − μ₁).

    Their scatter is the sum of the two scatters and of that row's Gram matrix. Each column may
    have its own counts, of which one may be zero.
    """
    step, share = later - mean, n / (m + n)
    return mean + share * step, (m * share) ** 0.5 * step


# Correcting a product for a mean this many times its spread loses about one digit.
_LARGE_MEAN = 3


@dataclass
class Moments:
    """Of some rows, in double precision. A constant column's mean is exactly its value."""

    #: How many rows there are, or the sum of their weights.
    count: float
    mean: Array
    #: The 2-norm of each centred column.
    norms: Array | None = None
    #: The sum of the blocks' scatters, each about its own mean.
    within_blocks: Array | None = None
    #: The rows from `merge_means`, whose Gram matrix is the scatter between the blocks.
    steps: list[Array] = field(default_factory=list)
    #: The first few rows as they were read, so that a later look takes no pass over storage.
    head: Block | None = None

    def far_columns(self, scale: Array | None = None) -> Array | None:
        """Columns that must be centred before a product, as correcting it would cancel too much.

        Their means are much larger than their spreads, so a sparse matrix stores nearly all their
        entries. None if the norm of those means is small beside the spread of the whole matrix.
        """
        if self.norms is None:
            return None
        with np.errstate(all="ignore"):
            unit = 1 if scale is None else scale
            offsets, spread = np.abs(self.mean) / unit, self.norms / math.sqrt(self.count) / unit
            far: Array = offsets / _LARGE_MEAN > spread
            together, whole = (np.linalg.norm(x / spread.max()) for x in (offsets[far], spread))
        return None if together < _LARGE_MEAN * whole else far

    def scatter(self) -> Array:
        """The Gram matrix of the centred rows."""
        between = blocks.gram(np.array(self.steps)) if self.steps else None
        scatter: Array = add_terms(self.within_blocks, between)
        return scatter

    def merged(self, later: "Moments") -> "Moments":
        if not later.count:
            return self
        with np.errstate(all="ignore"):
            self.mean, step = merge_means(self.count, self.mean, later.count, later.mean)
            if self.norms is not None and later.norms is not None:
                self.norms = np.hypot(np.hypot(self.norms, later.norms), np.abs(step))
            else:
                self.norms = None
            if self.within_blocks is not None:
                self.within_blocks = add_terms(self.within_blocks, later.within_blocks)
                self.steps += [step, *later.steps]
        self.count += later.count
        return self


# Enough to show the size of a typical entry.
_HEAD_ENTRIES = 2**14


def column_moments(
    operand: Operand,
    name: str,
    *,
    with_norms: bool = False,
    scatter_in: DType | None = None,
    weights: Array | None = None,
) -> Moments:
    """One pass, which refuses NaN. A scatter that is asked for may overflow or underflow."""
    cast = None if scatter_in is None else blocks.Caster(scatter_in)
    with_norms |= operand.is_sparse

    def step(earlier: Moments | None, block: Block, start: int) -> Moments | None:
        w = cut(weights, slice(start, start + block.shape[0]))
        if w is not None and not w.all():  # The square of an entry without weight may overflow.
            check_finite(_rows_where(block, w == 0), name)
            block, w = _rows_where(block, w > 0), w[w > 0]
            if not len(w):
                return earlier
        with np.errstate(all="ignore"):
            mean = block_mean(block, w)
            if not np.isfinite(mean).all():
                check_finite(block, name)
            # Centring a sparse block needs the norms, to find its far columns.
            needs_norms = with_norms or not isinstance(block, np.ndarray)
            norms = block_norms(block, mean, w) if needs_norms else None
            moments = Moments(total_weight(block.shape[0], w), mean, norms)
            if not start and operand.residence == "storage":
                moments.head = block[: 1 + _HEAD_ENTRIES // operand.row_entries].copy()
            if cast is not None:
                moments.within_blocks = _scatter(block, moments, roots(w), cast)
        return merge(earlier, moments)

    def merge(earlier: Moments | None, later: Moments | None) -> Moments | None:
        return earlier.merged(later) if earlier and later else earlier or later

    rows = None if cast is None else gram_block_rows(operand)
    moments = operand.fold(lambda: None, step, merge, rows=rows)
    assert moments is not None
    if not np.isfinite(moments.mean).all():
        raise ValueError(f"Centring {name} overflows {operand.dtype}; scale it down.")
    return moments


def spreads(norms: Array, mean: Array, count: int, eps: Array | float) -> Array:
    """What to divide columns by: the standard deviation, with ddof = 1, or 1 if there is none.

    A column that varies by no more than its own rounding, `eps`, is constant too. It is left
    at the level of rounding.
    """
    deviations = norms / math.sqrt(max(count - 1, 1))
    varies = deviations > ROUNDINGS * eps * np.abs(mean)
    return np.where(varies, deviations, np.where(norms > 0, np.maximum(np.abs(mean), 1), 1))


def _rows_where(block: Block, mask: Array) -> Block:
    is_row_major = isinstance(block, np.ndarray) and block.flags.c_contiguous
    return block.compress(mask, axis=0) if is_row_major else block[mask]  # The first is faster.


def _scatter(block: Block, moments: Moments, factors: Array | None, cast: blocks.Caster) -> Array:
    if isinstance(block, np.ndarray):
        out = cast.scratch(block)
    elif blocks.is_worth_densifying(block.nnz, block.shape):
        block = blocks.cast(block, np.result_type(block.dtype, cast.dtype)).toarray()
        out = block if block.dtype == cast.dtype else cast.scratch(block)
    else:
        double = blocks.cast(block, double_dtype(block.dtype))
        return blocks.gram(centred_block(double, moments.mean, moments.far_columns(), factors))
    blocks.subtract(block, moments.mean, out)
    if factors is not None:
        out *= factors.astype(real_dtype(out.dtype))[:, None]
    return blocks.gram(out)
