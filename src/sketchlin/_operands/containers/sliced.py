"""Anything with a shape and slicing, such as an HDF5 data set or a Zarr array."""

import copy
import threading
from typing import Any

import numpy as np

from sketchlin._linalg.blocks import blas_ready
from sketchlin._linalg.small import adjoint
from sketchlin._linalg.types import Array, floating_dtype
from sketchlin._operands.containers.adapter import Adapter, Request, count_axes
from sketchlin._operands.containers.disk.scratch import ScratchArray
from sketchlin._operands.containers.disk.stored import StoredOperand, TransposedOperand
from sketchlin._operands.masked import without_mask
from sketchlin._operands.operand import Operand
from sketchlin._operands.row_source import BLOCK_ENTRIES
from sketchlin._operands.witness import Witness, check_block_shape

# A read costs far more to start than a slice of an array does.
_READ_ENTRIES = 4 * BLOCK_ENTRIES
# The most that a stripe may take. A source with larger ones is first rewritten by rows.
_MOST_READ_BYTES = 2**27
# The diagonal is read in squares of this side: few reads, and little that is not wanted.
_DIAGONAL_TILE = 32


class Sliceable(Adapter):
    @classmethod
    def recognises(cls, data: Any) -> bool:
        slices = hasattr(data, "__getitem__") and not isinstance(data, memoryview)
        return slices and count_axes(data) == 2

    def read(self, request: Request) -> Operand:
        return sliced_operand(self.data, request.name, request.allow_missing)


def sliced_operand(source: Any, name: str, allow_missing: bool = False) -> Operand:
    operand = SlicedOperand(source, name, allow_missing)
    flipped = None if operand.affords_stripes() else operand.adjoint()
    return operand if flipped is None else TransposedOperand(flipped, _transposed)


class SlicedOperand(StoredOperand):
    """A stripe is all the storage chunks that share some rows."""

    def __init__(self, source: Any, name: str = "A", allow_missing: bool = False) -> None:
        dtype = source.dtype if isinstance(getattr(source, "dtype", None), np.dtype) else None
        stored = dtype or np.asarray(source[0:1]).dtype
        super().__init__(source.shape, floating_dtype(stored, name))
        self.source, self.name, self.allow_missing = source, name, allow_missing
        self.flipped = False
        chunks = chunk_shape(source)
        # Without a `chunks` attribute, nothing says that the source can slice columns at all.
        self._slices_columns = chunks is not NotImplemented
        lengths = chunks[:2] if isinstance(chunks, tuple) else (1, 1)
        self._chunks = [
            max(1, min(length, side)) if isinstance(length, int) else 1
            for length, side in zip(lengths, self.shape, strict=True)
        ]
        self._this_thread = threading.local()
        #: Of the rows, and of the adjoint's.
        self._witnesses = [Witness(side, self.stored_entries, name) for side in self.shape]

    def read(self, start: int, stop: int) -> Array:
        """Part of a stripe comes from the whole one, which is kept for the next part."""
        height = self._chunks[0]
        first = start - start % height
        end = min(first + height, self.shape[0])
        if not (stop <= end and 0 < stop - start < end - first and self.affords_stripes()):
            return self._read_once(start, stop)
        kept: dict[int, Array] = vars(self._this_thread).setdefault("stripes", {})
        if first not in kept:
            kept.clear()
            kept[first] = self._read_once(first, end)
        rows = kept[first][start - first : stop - first]
        if stop == end:
            kept.clear()
        return rows

    def _read_once(self, start: int, stop: int) -> Array:
        span = slice(start, stop)
        rows = self._values((slice(None), span) if self.flipped else span)
        promised = stop - start, self.shape[1]
        check_block_shape(rows.shape, promised[::-1] if self.flipped else promised, self.name)
        block = blas_ready(adjoint(rows) if self.flipped else rows, self.dtype)
        self._witnesses[self.flipped].check(block, start, self.tally.tol)
        return block

    def _values(self, key: Any) -> Array:
        return np.asarray(without_mask(self.fetch(self.source, key), self.name, self.allow_missing))

    def row_ranges(self, rows: int | None = None) -> list[tuple[int, int]]:
        n, d = self.shape
        step, height = rows or max(16, _READ_ENTRIES // d), self._chunks[0]
        # Whole stripes, or parts of one, so that no chunk is read and decompressed twice.
        if height <= step or (rows is None and self.affords_stripes()):
            step = height = max(1, step // height) * height
        return [
            (start, min(start + step, first + height, n))
            for first in range(0, n, height)
            for start in range(first, min(first + height, n), step)
        ]

    def adjoint(self) -> Operand | None:
        other = copy.copy(self)
        other.shape, other._chunks = self.shape[::-1], self._chunks[::-1]
        other.flipped, other._this_thread = not self.flipped, threading.local()
        return other if self._slices_columns and other.affords_stripes() else None

    def diagonal(self) -> Array:
        if not self._slices_columns:
            return super().diagonal()
        spans = (slice(i, i + _DIAGONAL_TILE) for i in range(0, self.shape[0], _DIAGONAL_TILE))
        tiles = (self._values((span, span)) for span in spans)
        diagonal = np.concatenate([np.diagonal(tile).astype(self.dtype) for tile in tiles])
        check_block_shape(diagonal.shape * 2, self.shape, self.name)
        return diagonal

    @property
    def chunk_rows(self) -> int:
        return self._chunks[0]

    def affords_stripes(self) -> bool:
        return self._chunks[0] * self.shape[1] * self.dtype.itemsize <= _MOST_READ_BYTES


def chunk_shape(source: Any) -> Any:
    try:
        return getattr(source, "chunks", NotImplemented)
    except NotImplementedError:  # Zarr's rectilinear chunks have many shapes.
        return tuple(max(lengths, default=1) for lengths in source.read_chunk_sizes)


def _transposed(base: SlicedOperand) -> Operand:
    return SlicedOperand(_Panels(base), base.name)


class _Panels:
    """The adjoint of `base` in a temporary file: a few columns at a time, each panel by rows."""

    def __init__(self, base: SlicedOperand) -> None:
        self.shape, self.dtype = base.shape[::-1], base.dtype
        self.spans = base.row_ranges(max(base._chunks[0], _READ_ENTRIES // base.shape[1]))
        self.file = ScratchArray(self.dtype)
        for span in self.spans:
            self.file.append(adjoint(base.read(*span)).ravel())

    def __getitem__(self, span: slice) -> Array:
        start, stop, _ = span.indices(self.shape[0])
        rows = np.empty((stop - start, self.shape[1]), self.dtype)
        for low, high in self.spans:
            offset, width = low * self.shape[0], high - low
            panel = self.file[offset + start * width : offset + stop * width]
            rows[:, low:high] = panel.reshape(-1, width)
        return rows
