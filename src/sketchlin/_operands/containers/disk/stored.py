"""What all matrices in files share, and the view of one across its stored axis."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sketchlin._linalg.threads import ProcessLocks
from sketchlin._linalg.types import Array, DType
from sketchlin._operands.base import Operand, Tally
from sketchlin._operands.blocks import Block
from sketchlin._operands.containers.disk.calling_thread import on_calling_thread
from sketchlin._operands.passes import stack


class StoredOperand(Operand):
    """A subclass touches its source only in its constructor and through `fetch`."""

    in_memory = False
    reads_files = True

    def __init__(self, shape: tuple[int, int], dtype: DType, tally: Tally | None = None) -> None:
        super().__init__(shape, dtype, tally)
        # File handles are rarely thread-safe, and a user's threads may share a `KernelMatrix`.
        self._locks = ProcessLocks()

    def fetch(self, source: Any, key: Any) -> Any:
        def task() -> Any:
            with self._locks.own():
                return source[key]

        return on_calling_thread(task)

    def take_rows(self, indices: Array) -> Block:
        """Reads only the stretch of each block that holds wanted rows."""
        wanted, places = np.unique(indices, return_inverse=True)
        starts = [start for start, _ in self.row_ranges()]
        groups = [at for at in np.split(wanted, np.searchsorted(wanted, starts[1:])) if len(at)]
        parts = [self._read_once(int(at[0]), int(at[-1]) + 1)[at - at[0]] for at in groups]
        return stack(parts or [self._read_once(0, 0)])[places]

    def _single_rows(self, indices: list[int]) -> list[Block]:
        return [self._read_once(index, index + 1) for index in indices]

    def _read_once(self, start: int, stop: int) -> Block:
        """`read`, when the next rows will not be asked for."""
        return self.read(start, stop)


class TurnedOperand(StoredOperand):
    """The adjoint of `base`, a file in which each of these rows is spread from end to end.

    Any block would take a reading of all of it. So when rows are first needed, `turn` rewrites
    it by rows into a temporary file, which lasts as long as this operand.
    """

    def __init__(self, base: Operand, turn: Callable[[Any], Operand]) -> None:
        super().__init__(base.shape[::-1], base.dtype, base.tally)
        self.base, self.turn = base, turn
        self.is_sparse = base.is_sparse
        self._copy: Operand | None = None

    @property
    def stored_entries(self) -> int:
        return self.base.stored_entries

    def row_ranges(self, rows: int | None = None) -> list[tuple[int, int]]:
        return self._by_rows().row_ranges(rows)

    def read(self, start: int, stop: int) -> Block:
        return self._by_rows().read(start, stop)

    def adjoint(self) -> Operand:
        return self.base

    def _by_rows(self) -> Operand:
        return self._copy or on_calling_thread(self._make_copy)

    def _make_copy(self) -> Operand:
        with self._locks.own():
            self._copy = self._copy or self.turn(self.base)
        return self._copy
