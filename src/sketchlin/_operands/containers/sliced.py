"""Anything with a shape and slicing, such as an HDF5 data set or a Zarr array."""

import threading
from typing import Any

import numpy as np

from sketchlin._linalg.types import Array, floating_dtype
from sketchlin._operands.base import Operand, Tally
from sketchlin._operands.containers.dense import blas_ready
from sketchlin._operands.masked import without_mask
from sketchlin._operands.passes import BLOCK_ENTRIES

# A read costs far more to start than a slice of an array does.
_READ_ENTRIES = 4 * BLOCK_ENTRIES
_MOST_READ_BYTES = 2**27
_DIAGONAL_TILE = 32


class SlicedOperand(Operand):
    in_memory = False

    def __init__(
        self, source: Any, name: str = "A", tally: Tally | None = None, *, flipped: bool = False
    ) -> None:
        dtype = source.dtype if isinstance(getattr(source, "dtype", None), np.dtype) else None
        stored = dtype or np.asarray(source[0:1]).dtype
        shape = tuple(source.shape)
        super().__init__(shape[::-1] if flipped else shape, floating_dtype(stored, name), tally)
        self.source = source
        self.name = name
        self.flipped = flipped
        # File handles are rarely thread-safe. One thread reads while the others multiply.
        self._lock = threading.Lock()

    def read(self, start: int, stop: int) -> Array:
        with self._lock:
            piece = self.source[:, start:stop] if self.flipped else self.source[start:stop]
        rows = np.asarray(without_mask(piece, self.name))
        return blas_ready(rows.conj().T if self.flipped else rows, self.dtype)

    def take_rows(self, indices: Array) -> Array:
        """Reads only the stretch of each block that holds wanted rows."""
        wanted, places = np.unique(indices, return_inverse=True)
        starts = [start for start, _ in self.row_ranges()]
        groups = np.split(wanted, np.searchsorted(wanted, starts[1:]))
        parts = [self.read(int(at[0]), int(at[-1]) + 1)[at - at[0]] for at in groups if len(at)]
        rows: Array = np.concatenate([np.empty((0, self.shape[1]), self.dtype), *parts])[places]
        return rows

    def row_ranges(self, rows: int | None = None) -> list[tuple[int, int]]:
        n, d = self.shape
        step = rows or max(16, _READ_ENTRIES // d)
        # Whole storage chunks, so that none is read and decompressed twice.
        chunk = self._chunk_rows() or 1
        if chunk <= step or (rows is None and self._affords(chunk)):
            step = max(1, step // chunk) * chunk
        return [(start, min(start + step, n)) for start in range(0, n, step)]

    def adjoint(self) -> Operand | None:
        flipped = SlicedOperand(self.source, self.name, self.tally, flipped=not self.flipped)
        # Without a `chunks` attribute, nothing says that the source can slice columns at all.
        if not hasattr(self.source, "chunks") or not flipped._affords(flipped._chunk_rows() or 1):
            return None
        return flipped

    def diagonal(self) -> Array | None:
        if not hasattr(self.source, "chunks"):
            return super().diagonal()
        spans = (slice(i, i + _DIAGONAL_TILE) for i in range(0, self.shape[0], _DIAGONAL_TILE))
        tiles = (without_mask(self.source[span, span], self.name) for span in spans)
        return np.concatenate([np.diagonal(tile).astype(self.dtype) for tile in tiles])

    def _single_rows(self, indices: list[int]) -> list[Array]:
        return [self.read(index, index + 1) for index in indices]

    def _chunk_rows(self) -> int | None:
        chunks = getattr(self.source, "chunks", None)
        length = chunks[int(self.flipped)] if isinstance(chunks, tuple) else None
        return length if isinstance(length, int) else None

    def _affords(self, rows: int) -> bool:
        return rows * self.shape[1] * self.dtype.itemsize <= _MOST_READ_BYTES
