"""Count missing values, which containers give as NaN, and fill them in as blocks are read."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchlin._linalg.blocks import Block, ShiftedSparse, to_dense
from sketchlin._linalg.rounding import entry_eps
from sketchlin._linalg.small import adjoint
from sketchlin._linalg.types import Array, double_dtype
from sketchlin._operands.moments import column_moments, merge_means, spreads
from sketchlin._operands.operand import Operand
from sketchlin._operands.views.affine import standardized


def find_missing(block: Block, name: str) -> Array | None:
    """Where a block has NaN, or None if nowhere. Refuses infinity."""
    stored = block.sparse if isinstance(block, ShiftedSparse) else block
    entries = stored if isinstance(stored, np.ndarray) else stored.data
    if np.isfinite(entries).all():
        return None
    if np.isinf(entries).any():
        raise ValueError(f"{name} contains infinity; make those entries NaN if they are missing.")
    if entries is not block:
        raise ValueError(
            f"{name} is sparse and contains NaN, but the entries that it does not store are zeros, "
            "not gaps; pass a dense array with NaN in every gap."
        )
    missing: Array = np.isnan(entries)
    return missing


def zero_missing(block: Array) -> Array:
    """Clear the NaN of a C-ordered block in place, and return where it has none."""
    is_known: Array = block == block
    # Multiplying the bits is several times faster than branching on scattered NaN.
    parts = 2 if np.iscomplexobj(block) else 1
    bits = block.view(f"u{block.real.itemsize}").reshape(*block.shape, parts)
    bits *= is_known[..., None]
    return is_known


@dataclass(frozen=True)
class Pattern:
    """Which rows and columns have a known entry, and how many entries are known."""

    rows: Array
    columns: Array
    known: int

    @property
    def is_rectangle(self) -> bool:
        """Whether all that is missing lies in empty rows and columns."""
        return self.known == int(self.rows.sum()) * int(self.columns.sum())


def find_pattern(operand: Operand, name: str, row_weights: Array | None = None) -> Pattern | None:
    """One cheap pass; None if nothing is missing. A row without weight counts as empty."""
    n, d = operand.shape
    if operand.residence == "operator":
        return None
    if operand.is_sparse:
        operand.sum_blocks(lambda block, _: find_missing(block, name))
        return None

    def term(block: Block, start: int) -> tuple[list[Any], Any, int]:
        is_missing = np.isnan(to_dense(block))
        if row_weights is not None:
            is_missing[row_weights[start : start + len(is_missing)] == 0] = True
        count = int(np.count_nonzero(is_missing))
        return [~is_missing.all(axis=1)], ~is_missing.all(axis=0), count

    # Lists add by joining, and masks by "or".
    rows, columns, missing = operand.sum_blocks(term)
    if missing == n * d:
        raise ValueError(f"Every entry of {name} is missing; pass some that are known.")
    return Pattern(np.concatenate(rows), columns, n * d - missing) if missing else None


@dataclass(frozen=True)
class Census:
    """Counts and means of the known entries."""

    #: How many entries of each column are known.
    counts: Array
    #: Their mean, in double precision: exact for a constant column, and zero for an empty one.
    mean: Array
    #: How many rows have a known entry.
    rows: int

    def merged(self, later: "Census") -> "Census":
        counts = self.counts + later.counts
        with np.errstate(all="ignore"):  # Empty columns give 0/0, and the unused row may overflow.
            mean, _ = merge_means(self.counts, self.mean, later.counts, later.mean)
        return Census(counts, np.where(counts > 0, mean, 0), self.rows + later.rows)


def take_census(operand: Operand, name: str) -> Census:
    """One pass over a dense matrix, which refuses infinity."""
    d = operand.shape[1]
    return operand.fold(
        lambda: Census(np.zeros(d, int), np.zeros(d), 0),
        lambda earlier, block, _: earlier.merged(_block_census(block, name)),
        Census.merged,
    )


def _block_census(block: Block, name: str) -> Census:
    """Each column is summed about its first known entry, so a constant one is exact."""
    missing, block = find_missing(block, name), to_dense(block)
    known = np.ones(block.shape, bool) if missing is None else ~missing
    counts = np.count_nonzero(known, axis=0)
    first = block[known.argmax(axis=0), np.arange(block.shape[1])]
    origin = np.where(counts > 0, first, 0).astype(double_dtype(block.dtype))
    shares = np.where(known, block, origin)
    shares -= origin
    shares /= np.maximum(counts, 1)  # Before the sum, which could overflow.
    return Census(counts, origin + shares.sum(axis=0), int(known.any(axis=1).sum()))


def known_spreads(operand: Operand, census: Census, *, center: bool) -> Array:
    """`spreads` of the known entries of each column; one pass."""
    n, mean = operand.shape[0], census.mean
    norms = column_moments(filled(standardized(operand, mean, None)), "X", with_norms=True).norms
    assert norms is not None
    if not center:
        norms, mean = np.hypot(norms, np.sqrt(census.counts) * np.abs(mean)), np.zeros_like(mean)
    # `spreads` divides by √(n − 1), where each column has its own count.
    correction = math.sqrt(max(n - 1, 1)) / np.sqrt(np.maximum(census.counts - 1, 1))
    return spreads(norms * correction, mean, n, entry_eps(operand.dtype, operand.column_eps))


def filled(operand: Operand, left: Array | None = None, right: Array | None = None) -> Operand:
    """Missing values take their entries of ``left @ right``, or else zeros."""
    return operand.mapped(_Fill(None if left is None or right is None else (left, right)))


@dataclass(frozen=True)
class _Fill:
    factors: tuple[Array, Array] | None

    def adjoint(self) -> "_Fill":
        return _Fill(self.factors and (adjoint(self.factors[1]), adjoint(self.factors[0])))

    def __call__(self, block: Array, start: int) -> Array:
        is_known = zero_missing(zeroed := np.array(block, order="C"))
        if self.factors is None:
            return zeroed
        left, right = self.factors
        zeroed += (left[start : start + len(block)] @ right) * ~is_known
        return zeroed
