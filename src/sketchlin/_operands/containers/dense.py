"""NumPy arrays, in memory or mapped from a file."""

import functools
import mmap
from collections.abc import Callable
from typing import Any

import numpy as np

from sketchlin._linalg.checks import check_finite
from sketchlin._linalg.types import Array, DType, floating_dtype
from sketchlin._operands.base import Operand, Tally
from sketchlin._operands.masked import without_mask


class DenseOperand(Operand):
    def __init__(
        self, array: Array, name: str = "A", tally: Tally | None = None, *, conjugated: bool = False
    ) -> None:
        super().__init__((array.shape[0], array.shape[1]), floating_dtype(array.dtype, name), tally)
        self.array = array
        self.conjugated = conjugated
        self.in_memory = not _is_mapped(array)

    def read(self, start: int, stop: int) -> Array:
        return self._prepared(self.array[start:stop])

    def take_rows(self, indices: Array) -> Array:
        return self._prepared(self.array[indices])

    def adjoint(self) -> Operand:
        conjugated = self.dtype.kind == "c" and not self.conjugated
        return DenseOperand(self.array.T, tally=self.tally, conjugated=conjugated)

    def overwrite_rows(self, fill: Callable[[Array, int, Array], object], width: int) -> Array:
        if width != self.shape[1]:
            return np.asarray(super().overwrite_rows(fill, width))
        return self._fill(self.array, fill, None)

    def diagonal(self) -> Array:
        return np.array(self._prepared(self.array.diagonal()[None])[0])

    def hermitian_columns(self, indices: Array, read: dict[int, Array]) -> Callable[[Array], Array]:
        return functools.partial(self._entries, indices)

    def _entries(self, columns: Array, rows: Array) -> Array:
        entries = self._prepared(self.array[np.ix_(rows, columns)])
        check_finite(entries, "K")
        return entries

    def _reads_views(self) -> bool:
        return np.may_share_memory(self._prepared(self.array[:2]), self.array)

    def _prepared(self, rows: Array) -> Array:
        return blas_ready(rows.conj() if self.conjugated else rows, self.dtype)


class MaskedOperand(Operand):
    """Gives NaN for what is masked, a block at a time."""

    def __init__(self, array: Any, name: str) -> None:
        super().__init__(array.shape, floating_dtype(array.dtype, name))
        self.array, self.name = array, name
        self.in_memory = not _is_mapped(array)

    def read(self, start: int, stop: int) -> Array:
        rows = without_mask(self.array[start:stop], self.name, gaps=True)
        return blas_ready(np.asarray(rows), self.dtype)


def blas_ready(rows: Array, dtype: DType) -> Array:
    """`rows` as `dtype`: a view if BLAS can read it in place, else a copy."""
    short, long = sorted(rows.strides)
    inner = rows.shape[rows.strides.index(short)]
    readable = short == dtype.itemsize and long % short == 0 and long >= short * inner
    if rows.dtype == dtype and rows.flags.aligned and readable:
        return rows
    return rows.astype(dtype)


def _is_mapped(array: Any) -> bool:
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)
