"""The incremental SVD: a row buffer that cuts off its small singular values, and shrinks none.

A cut replaces the rows M by WᴴM, where W holds their leading left singular vectors. So at all times
AᴴA = MᴴM + DᴴD, where D stacks what the cuts have discarded. Desai, Ghashami and Phillips compare
this with Frequent Directions. It has no guarantee beforehand, so we bound its error afterwards.
"""

import math
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np

from sketchlin._linalg import blocks
from sketchlin._linalg.blocks import Block, ShiftedSparse
from sketchlin._linalg.small import adjoint, thin_svd
from sketchlin._linalg.types import Array
from sketchlin._operands.tall import tall_qr
from sketchlin._plan.accuracy import RankRule
from sketchlin._runtime.checks import check_fits_in_memory
from sketchlin.lowrank.streams.discards import Discards, shortfalls
from sketchlin.lowrank.streams.leading import Leading, leading
from sketchlin.sketches.row_buffer import Reduced, Reduction, RowBuffer
from sketchlin.sketches.stack import (
    Stack,
    appended,
    dense_count,
    is_dense,
    sparse_load,
    step_stream,
)

Buffer: TypeAlias = RowBuffer["Truncation"]

# Where a cut must iterate, the tolerance for its last direction, which is only a spare one.
_CUT_TOL = 3e-2


@dataclass(frozen=True, eq=False)
class Truncation(Reduction):
    """Cuts only when a full buffer is given more, so that a batch is always weighed as a whole."""

    discards: Discards
    #: These two seed each cut.
    key: int = 0
    cuts: int = 0
    #: If not None, the W of each cut. Their product is the Q with QᴴA = `kept`.
    left_factors: tuple[Array, ...] | None = None

    def extend(self, buffer: Buffer, *added: Block) -> Buffer:
        """The blocks are not copied: they must be in double precision, and never be written to."""
        if _is_full(buffer):
            buffer = buffer.reduced()
        pending = appended(buffer.pending, *added)
        shape = 2, len(buffer.kept) + dense_count(pending), buffer.kept.shape[1]
        check_fits_in_memory("The summary", shape, added[0].dtype, "ask for fewer components")
        return replace(buffer, pending=pending)

    def reduce(self, buffer: Buffer) -> Reduced[Self]:
        M = Stack.of(buffer.kept, buffer.pending)
        found = leading(M, lambda _: buffer.size, buffer.size, _CUT_TOL, self.generator())
        delta = found.loss
        if delta is None:
            delta = min(M.loss_bound(found.B, step_stream(self.key, self.cuts, 0)), found.rest)
        discards = self.discards.plus(M, found.W, found.rest, step_stream(self.key, self.cuts, 1))
        factors = self.left_factors
        if factors is not None:
            factors = (*factors, _in_stream_order(buffer, found.W))
        after = replace(self, discards=discards, cuts=self.cuts + 1, left_factors=factors)
        return Reduced(found.B, math.sqrt(delta), after)

    def generator(self) -> np.random.Generator:
        return np.random.default_rng([self.key, self.cuts, int.from_bytes(b"cuts")])


def truncating_buffer(
    size: int | None, width: int, key: int = 0, *, keeps_left: bool = False
) -> Buffer:
    """An empty one. With `size` None it discards nothing; `keeps_left` allows `left_vectors`."""
    reduction = Truncation(Discards.none(width), key, left_factors=() if keeps_left else None)
    return RowBuffer.empty(min(size or width, width), 0.0, reduction, width, np.dtype(np.float64))


# Dense rows wait until they are this many, or have this many entries. More rows in a cut lose less.
_DENSE_ROWS, _DENSE_ENTRIES = 512, 2**22


def _is_full(buffer: Buffer) -> bool:
    pending = buffer.pending
    room = max(2 * buffer.size, min(_DENSE_ROWS, _DENSE_ENTRIES // buffer.kept.shape[1]))
    # A block with a shift of its own cannot be joined to another.
    is_shifted = any(isinstance(block, ShiftedSparse) for block in pending)
    return dense_count(pending) >= room or is_shifted or sparse_load(pending, buffer.size) >= 1


# The range of the tolerance of an answer, which need not be far finer than what the cuts have lost.
_ANSWER_TOLS = 1e-7, 1e-4


def leading_part(
    buffer: Buffer, rule: RankRule, total: float, spread: Array | None = None
) -> Leading:
    """The leading part of A, its columns over `spread`. `total` is ‖A‖_F² in those units."""
    M, D, delta = Stack.of(buffer.kept, buffer.pending), buffer.reduction.discards, buffer.loss**2
    if spread is not None:
        M = Stack(tuple(_divided(part, spread) for part in M.parts))
        D = Discards(D.probed / spread, max(total - M.squared_norm, 0.0) if D.squares else 0.0)
        delta /= float(spread.min()) ** 2

    def with_spares(rank: int) -> int:
        """A wider gap below the wanted values tightens their bounds."""
        return max(rank, (rank + buffer.size) // 2) if delta else rank

    def count(values: Array) -> int:
        if len(values) < min(M.shape):
            return with_spares(rule.rank_for(values, total, min(M.shape)))
        return with_spares(_rank_for(rule, values, D.squares, total))

    most = with_spares(rule.rank) if rule.tail_share is None else buffer.size
    tol = float(np.clip(delta / (total or 1.0), *_ANSWER_TOLS))
    found = leading(M, count, most, tol, buffer.reduction.generator())
    if not delta:
        return replace(found, rest=found.rest + D.squares, loss=None)

    factors = tall_qr(adjoint(found.B).copy(), buffer.reduction.generator())
    right, s, rotation = thin_svd(factors.R)
    V, W = np.asarray(factors.q_times(right)), found.W @ adjoint(rotation)
    # M − WB counts as discarded too.
    along = D.along(V) + np.linalg.norm(M.times(V) - W * s, axis=0) ** 2
    values, rest = s**2, found.rest + D.squares
    rank = _rank_for(rule, values, rest, total)
    weyl_bounds = np.resize(found.errors, len(s))[:rank] + delta
    errors = shortfalls(values, along, delta + _remainder_bound(found, values), weyl_bounds)
    rest += float(values[rank:].sum())
    return Leading(W[:, :rank], rotation[:rank] @ found.B, rest, errors, None)


def _remainder_bound(found: Leading, values: Array) -> float:
    """At least ‖M − WB‖₂²: the next squared value of M, and what the earlier ones have missed."""
    errors = np.resize(found.errors, len(values))
    bound = values[-1] + errors[-1] + errors.sum() if found.loss is None else found.loss
    return float(min(bound, found.rest))


def left_vectors(buffer: Buffer, W: Array, out: Array) -> None:
    """Carry columns that mix the rows of M back through every cut, to mix the rows of A."""
    factors = buffer.reduction.left_factors
    assert factors is not None
    weights, stop = _in_stream_order(buffer, W), len(out)
    for factor in reversed(factors):
        kept = factor.shape[1]
        start = stop - (len(weights) - kept)
        out[start:stop] = weights[kept:]
        weights, stop = factor @ weights[:kept], start
    out[:stop] = weights


def _in_stream_order(buffer: Buffer, W: Array) -> Array:
    """A stack puts its sparse rows last; put their weights back where the rows came."""
    held = buffer.kept, *buffer.pending
    is_sparse = np.repeat([not is_dense(x) for x in held], [x.shape[0] for x in held])
    ordered = np.empty_like(W)
    ordered[np.argsort(is_sparse, kind="stable")] = W
    return ordered


def _rank_for(rule: RankRule, values: Array, rest: float, total: float) -> int:
    """`RankRule.rank_for`, given all that `values` leave. A tail is summed from its end."""
    if rule.tail_share is None:
        return rule.rank
    tails = rest + np.cumsum(np.maximum(values[::-1], 0))
    return rule.capped(max(rule.rank, int(np.count_nonzero(tails > rule.tail_share * total))))


def _divided(block: Block, spread: Array) -> Block:
    if isinstance(block, ShiftedSparse):
        return ShiftedSparse(_divided(block.sparse, spread), block.left, block.right / spread)
    if is_dense(block):
        return block / spread
    return blocks.with_data(block, block.data / spread[block.indices])
