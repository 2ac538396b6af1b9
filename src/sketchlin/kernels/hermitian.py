"""Read the diagonal and chosen columns of a Hermitian matrix, stored or given by a kernel."""

import functools
from dataclasses import dataclass

import numpy as np

from sketchlin._linalg.checks import check_finite
from sketchlin._linalg.small import adjoint
from sketchlin._linalg.types import Array, DType
from sketchlin._operands.base import Operand, stack
from sketchlin._operands.blocks import Block, to_dense
from sketchlin._operands.containers.dense import DenseOperand
from sketchlin._operands.containers.sliced import SlicedOperand
from sketchlin._operands.masked import without_mask
from sketchlin.kernels.functions import Columns, Entries, Kernel
from sketchlin.kernels.kernel_matrix import KernelOperand

_DIAGONAL_TILE = 32


@dataclass(frozen=True)
class Hermitian:
    """A matrix as a function of pairs of points. Those of a stored matrix are its row numbers."""

    points: Operand
    entries: Entries
    dtype: DType

    @property
    def kernel(self) -> Kernel | None:
        return self.entries if isinstance(self.entries, Kernel) else None

    def crossing(self, indices: Array) -> Array:
        """The square submatrix at `indices`."""
        chosen = self.points.take_rows(indices)
        return self.entries.against(chosen)(chosen)


def as_hermitian(operand: Operand) -> Hermitian:
    if isinstance(operand, KernelOperand):
        return Hermitian(operand.points, operand.kernel, operand.dtype)
    numbers = DenseOperand(np.arange(operand.shape[0], dtype=np.float64)[:, None])
    entries = _ArrayEntries(operand) if isinstance(operand, DenseOperand) else _RowEntries(operand)
    return Hermitian(numbers, entries, operand.dtype)


class _ArrayEntries:
    """An array gives any entry directly."""

    def __init__(self, operand: DenseOperand) -> None:
        self.array = operand.array
        self.dtype = operand.dtype

    def against(self, points: Block) -> Columns:
        return functools.partial(self._read, _indices(points))

    def diagonal(self, block: Block) -> Array:
        return _finite(self.array.diagonal()[_indices(block)].astype(self.dtype))

    def _read(self, columns: Array, block: Block) -> Array:
        return _finite(self.array[np.ix_(_indices(block), columns)].astype(self.dtype, copy=False))


class _RowEntries:
    """Other containers are read by rows, so a column is taken as the conjugate of its row."""

    def __init__(self, operand: Operand) -> None:
        self.operand = operand
        self.whole_diagonal = _finite(_diagonal(operand))
        self.rows: dict[int, Block] = {}

    def against(self, points: Block) -> Columns:
        indices = _indices(points)
        if self.operand.in_memory:
            rows = self.operand.take_rows(indices)
        else:
            self._fetch(sorted(set(indices.tolist()) - self.rows.keys()))
            rows = stack([self.rows[index] for index in indices])
        check_finite(rows, "K")
        return lambda block: adjoint(to_dense(rows[:, _indices(block)]))

    def diagonal(self, block: Block) -> Array:
        entries: Array = self.whole_diagonal[_indices(block)]
        return entries

    def _fetch(self, indices: list[int]) -> None:
        if isinstance(self.operand, SlicedOperand):
            self.rows.update({index: self.operand.read(index, index + 1) for index in indices})
        elif indices:
            rows = self.operand.take_rows(np.array(indices))
            self.rows.update({index: rows[i : i + 1] for i, index in enumerate(indices)})


def _diagonal(operand: Operand) -> Array:
    # As for its adjoint, only `chunks` says that a sliced source can slice columns.
    if isinstance(operand, SlicedOperand) and hasattr(operand.source, "chunks"):
        spans = (slice(i, i + _DIAGONAL_TILE) for i in range(0, operand.shape[0], _DIAGONAL_TILE))
        tiles = (without_mask(operand.source[span, span], "K") for span in spans)
        return np.concatenate([np.diagonal(tile).astype(operand.dtype) for tile in tiles])
    diagonal = operand.map_rows(
        lambda block, start, out: np.copyto(out, block.diagonal(start)), None, operand.dtype
    )
    return np.asarray(diagonal)


def _indices(points: Array) -> Array:
    return points[:, 0].astype(np.intp)


def _finite(entries: Array) -> Array:
    check_finite(entries, "K")
    return entries
