"""The first pass of an iteration, which leaves a single-precision copy for the later ones."""

import numpy as np

from sketchlin._linalg.small import adjoint
from sketchlin._linalg.types import Array, DType
from sketchlin._operands import blocks
from sketchlin._operands.base import Operand
from sketchlin._operands.blocks import Block

#: The documented cap on the copy's size.
MOST_BYTES = 2 * 2**30


def first_product(
    operand: Operand, Vh: Array, squared: bool, measure: bool
) -> tuple[Array, float | None, Operand]:
    """``Vh @ AᴴA``, or ``Vh @ A`` for a Hermitian A, in the precision of `Vh`; and more.

    Almost free with it come ‖A‖_F², if it is asked for and the entries can be read, and the operand
    that later products in this precision should use. Nothing is checked for NaN or overflow.
    """
    with np.errstate(all="ignore"):
        if not operand.has_entries:
            return operand.gram_times(Vh) if squared else adjoint(operand.times(Vh)), None, operand
        size = operand.stored_entries * Vh.itemsize
        pays = Vh.itemsize < operand.dtype.itemsize and operand.in_memory and size <= MOST_BYTES
        copy = _WorkingCopy(operand, Vh.dtype) if pays else None
        factor, cast = operand.as_factor(Vh, Vh.dtype), blocks.Caster(Vh.dtype)

        def term(block: Block, start: int) -> tuple[Array, float | None]:
            with np.errstate(all="ignore"):  # Dask's workers have their own settings.
                squared_norm = blocks.squared_norm(block) if measure else None
                block = copy.store(block, start) if copy else cast(block)
                if squared:
                    return blocks.gram_times(block, factor), squared_norm
                rows = adjoint(factor[:, start : start + block.shape[0]])
                return blocks.left_times(block, rows), squared_norm

        product, total = operand.sum_blocks(term)
    return product, total, copy or operand


class _WorkingCopy(Operand):
    """Call `store` on each block of one pass over `source`; after that it is an operand."""

    def __init__(self, source: Operand, dtype: DType) -> None:
        super().__init__(source.shape, dtype, source.tally)
        self.is_sparse = source.is_sparse
        self._blocks: dict[int, Block] = {}
        # One allocation gets huge pages, which halves the cost of first touching it.
        self._buffer = np.empty(0 if self.is_sparse else source.stored_entries, dtype)

    def store(self, block: Block, start: int) -> Block:
        if self.is_sparse:
            copy = blocks.cast(block, self.dtype)
        else:
            copy = blocks.shaped_like(block, self._buffer[start * self.shape[1] :])
            copy[...] = block
        self._blocks[start] = copy
        return copy

    def row_ranges(self, rows: int | None = None) -> list[tuple[int, int]]:
        return [(start, start + self._blocks[start].shape[0]) for start in sorted(self._blocks)]

    def read(self, start: int, stop: int) -> Block:
        return self._blocks[start]
