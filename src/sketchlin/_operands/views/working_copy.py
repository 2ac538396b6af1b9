"""A single-precision copy of an in-memory operand, filled during the first pass over it."""

import numpy as np

from sketchlin._linalg.types import single_dtype
from sketchlin._operands.base import Operand
from sketchlin._operands.blocks import Block, cast, copy_into

#: The documented cap on the copy's size.
MOST_BYTES = 2 * 2**30


def affords_copy(operand: Operand) -> bool:
    size = operand.stored_entries * single_dtype(operand.dtype).itemsize
    return operand.in_memory and operand.has_entries and size <= MOST_BYTES


class WorkingCopy(Operand):
    """Call `store` on each block of one pass over `source`; after that it is an operand."""

    def __init__(self, source: Operand) -> None:
        super().__init__(source.shape, single_dtype(source.dtype), source.tally)
        self.is_sparse = source.is_sparse
        self._blocks: dict[int, Block] = {}
        # One allocation gets huge pages, which halves the cost of first touching it.
        self._buffer = np.empty(0 if self.is_sparse else source.stored_entries, self.dtype)

    def store(self, block: Block, start: int) -> Block:
        if self.is_sparse:
            copy = cast(block, self.dtype)
        else:
            copy = copy_into(self._buffer[start * self.shape[1] :], block)
        self._blocks[start] = copy
        return copy

    def row_ranges(self, rows: int | None = None) -> list[tuple[int, int]]:
        return [(start, start + self._blocks[start].shape[0]) for start in sorted(self._blocks)]

    def read(self, start: int, stop: int) -> Block:
        return self._blocks[start]
