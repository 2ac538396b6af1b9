"""Arrays in temporary files. A memory map would count as the process's own memory."""

import math
import os
import tempfile
import weakref

import numpy as np

from sketchlin._linalg.types import Array, DType


class ScratchArray:
    """Rows in a nameless file, which goes when this does. For one thread at a time."""

    def __init__(self, dtype: DType, row_shape: tuple[int, ...] = ()) -> None:
        self.dtype, self.shape = dtype, (0, *row_shape)
        self._row_bytes = dtype.itemsize * math.prod(row_shape)
        self._file = tempfile.TemporaryFile(prefix="sketchlin-")  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def write(self, start: int, rows: Array) -> None:
        try:
            self._file.seek(start * self._row_bytes)
            self._file.write(np.ascontiguousarray(rows, self.dtype).reshape(-1).view("u1").data)
            self._file.flush()
        except OSError as error:
            error.add_note(
                f"The input was being rewritten by rows in {tempfile.gettempdir()}; "
                "set TMPDIR to a folder with room for it."
            )
            raise
        self.shape = max(self.shape[0], start + len(rows)), *self.shape[1:]

    def append(self, rows: Array) -> None:
        self.write(self.shape[0], rows)

    def __getitem__(self, span: slice) -> Array:
        start, stop, _ = span.indices(self.shape[0])
        rows = np.empty((stop - start, *self.shape[1:]), self.dtype)
        unread, offset = rows.reshape(-1).view("u1").data, start * self._row_bytes
        while len(unread) and (count := self._read_into(unread, offset)):
            unread, offset = unread[count:], offset + count
        return rows

    def _read_into(self, buffer: memoryview, offset: int) -> int:
        if hasattr(os, "preadv"):  # Forked processes share the file's position, so it is not used.
            return os.preadv(self._file.fileno(), [buffer], offset)
        self._file.seek(offset)
        return self._file.readinto(buffer)
