"""Read the diagonal and chosen columns of a Hermitian matrix, stored or given by a kernel."""

from dataclasses import dataclass

import numpy as np

from sketchlin._linalg.checks import check_finite
from sketchlin._linalg.types import Array, DType
from sketchlin._operands import Block, Operand, as_operand
from sketchlin.kernels.functions import Columns, Entries, Kernel
from sketchlin.kernels.kernel_matrix import KernelOperand


@dataclass(frozen=True)
class Hermitian:
    """A matrix as a function of pairs of points. Those of a stored matrix are its row numbers."""

    points: Operand
    entries: Entries
    #: The precision in which the entries were computed; they may be stored in a higher one.
    dtype: DType

    @property
    def kernel(self) -> Kernel | None:
        return self.entries if isinstance(self.entries, Kernel) else None

    def crossing(self, chosen: Block) -> Array:
        """The square submatrix of these points."""
        return self.entries.against(chosen)(chosen)


def as_hermitian(operand: Operand) -> Hermitian | None:
    """None if the entries cannot be read, as with a `LinearOperator`."""
    if isinstance(operand, KernelOperand):
        return Hermitian(operand.points, operand.kernel, operand.dtype)
    if (diagonal := operand.diagonal()) is None:
        return None
    check_finite(diagonal, "K")
    numbers = as_operand(np.arange(operand.shape[0], dtype=np.float64)[:, None])
    return Hermitian(numbers, _StoredEntries(operand, diagonal), operand.dtype)


class _StoredEntries:
    def __init__(self, operand: Operand, diagonal: Array) -> None:
        self.operand = operand
        self.whole_diagonal = diagonal
        self.rows_read: dict[int, Block] = {}

    def against(self, points: Block) -> Columns:
        columns = self.operand.hermitian_columns(_indices(points), self.rows_read)
        return lambda block: columns(_indices(block))

    def diagonal(self, block: Block) -> Array:
        entries: Array = self.whole_diagonal[_indices(block)]
        return entries


def _indices(points: Array) -> Array:
    return points[:, 0].astype(np.intp)
