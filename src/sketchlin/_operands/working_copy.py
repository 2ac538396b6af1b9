"""A copy that the first pass of an iteration leaves for the later ones, in a faster form.

It is in the iteration's precision. A sparse block is also kept as it comes out of its view, already
scaled, and with its fullest columns dense. What needs no change shares the input's memory.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from sketchlin._linalg import blocks
from sketchlin._linalg.blocks import Block, ShiftedSparse, SplitSparse
from sketchlin._linalg.fused import LANES, FusedCSR
from sketchlin._linalg.thin import aligned_empty
from sketchlin._linalg.types import Array, DType, Rows
from sketchlin._operands.operand import Operand
from sketchlin._operands.row_source import fill_rows
from sketchlin._runtime.memory import available_memory, can_spare

#: The documented cap on the copy's size.
MOST_BYTES = 2 * 2**30


def is_worth_copying(A: Operand, dtype: DType) -> bool:
    is_faster = dtype.itemsize < A.dtype.itemsize or (A.is_sparse and dtype == A.dtype)
    size = A.stored_entries * dtype.itemsize
    return is_faster and A.residence == "memory" and size <= MOST_BYTES and can_spare(size)


class WorkingCopy(Operand):
    """Call `store` on each block of one pass over `source`; after that it is an operand."""

    def __init__(self, source: Operand, dtype: DType) -> None:
        super().__init__(source.shape, dtype, source.tally)
        self.is_sparse = source.is_sparse
        is_large_sparse = self.is_sparse and source.stored_entries >= _LEAST_ENTRIES
        room = min(MOST_BYTES, available_memory() / 2) if is_large_sparse else 0
        self._bytes_per_entry = room / max(source.stored_entries, 1)
        self._blocks: dict[int, Block] = {}
        self._unsplit: set[int] = set()
        # One allocation gets huge pages, which halves the cost of first touching it.
        self._buffer = np.empty(0 if self.is_sparse else source.stored_entries, dtype)

    def store(self, block: Block, start: int) -> Block:
        if self.is_sparse:
            copy = blocks.cast(block, self.dtype)
            self._unsplit.add(start)
        else:
            copy = blocks.shaped_like(block, self._buffer[start * self.shape[1] :])
            copy[...] = block
        self._blocks[start] = copy
        return copy

    def row_ranges(self, rows: int | None = None) -> list[tuple[int, int]]:
        return [(start, start + self._blocks[start].shape[0]) for start in sorted(self._blocks)]

    def read(self, start: int, stop: int) -> Block:
        if start in self._unsplit:  # Only now, as a job may never come back to its copy.
            self._blocks[start] = split(self._blocks[start], self._bytes_per_entry)
            self._unsplit.discard(start)
        return self._blocks[start]

    def map_rows(
        self,
        fill: Callable[[Block, int, Array], object],
        width: int | None,
        dtype: Any,
        *,
        rows: int | None = None,
    ) -> Rows:
        """A block that a filter will multiply again is aligned, which spares the kernels a copy."""
        if not (self.is_sparse and width == LANES):
            return super().map_rows(fill, width, dtype, rows=rows)
        return fill_rows(self, fill, aligned_empty((self.shape[0], width), np.dtype(dtype)), rows)


# BLAS does this many dense entries, zero or not, while SciPy does one stored entry.
_BLAS_SPEED = 6
# Splitting costs about one product, so it must save this share of each to repay that soon. The
# dense part then has under five entries for each that the block stores.
_LEAST_SAVING = 0.2
# With fewer entries, in a block or in its average row, the second product's set-up takes the gain.
_LEAST_ENTRIES, _LEAST_ROW_ENTRIES = 2**16, 32


def split(block: Block, bytes_per_entry: float) -> Block:
    """`block` with its fullest columns dense, if that is faster and fits in that much memory."""
    if isinstance(block, ShiftedSparse):
        return replace(block, sparse=split(block.sparse, bytes_per_entry))
    (n, d), entries = block.shape, block.nnz
    # The compiled kernels are about as fast as BLAS on all but the very fullest columns.
    if isinstance(block, FusedCSR) or entries < max(_LEAST_ENTRIES, _LEAST_ROW_ENTRIES * n):
        return block
    counts = np.bincount(block.indices, minlength=d)
    columns = np.flatnonzero(_BLAS_SPEED * counts > n)
    dense_entries, moved_entries = n * len(columns), int(counts[columns].sum())
    saving = (moved_entries - dense_entries / _BLAS_SPEED) / entries
    size = dense_entries * block.data.itemsize
    size += (entries - moved_entries) * (block.data.itemsize + block.indices.itemsize)
    if saving < _LEAST_SAVING or size > bytes_per_entry * entries:
        return block

    # One sweep writes all the entries: those that stay sparse go to a last, spare column.
    places = np.full(d, len(columns), block.indices.dtype)
    places[columns] = np.arange(len(columns))
    moved = places.take(block.indices)
    kind, shape = scipy.sparse.csr_array, (n, len(columns) + 1)
    dense = blocks.compressed(kind, shape, block.data, moved, block.indptr).toarray()[:, :-1]
    kept = np.flatnonzero(moved == len(columns))
    indptr = np.searchsorted(kept, block.indptr).astype(block.indptr.dtype)
    rest = blocks.compressed(kind, (n, d), block.data.take(kept), block.indices.take(kept), indptr)
    return SplitSparse(columns, dense, rest)
