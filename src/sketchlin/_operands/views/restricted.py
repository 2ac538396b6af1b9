"""A matrix without some of its rows and columns, which are dropped from each block as it is read.

Each pass is one of the whole matrix, so it runs wherever the passes of that matrix run.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sketchlin._linalg.blocks import Block, to_dense
from sketchlin._linalg.types import Array, Rows
from sketchlin._operands.operand import BlockMap, Operand
from sketchlin._operands.row_source import State


def restricted(A: Operand, rows: Array, columns: Array) -> Operand:
    """The rows and columns of a dense matrix that these two masks keep."""
    if rows.all() and columns.all():
        return A
    return _Restricted(A, _Reader(np.flatnonzero(rows), np.flatnonzero(columns)))


@dataclass(frozen=True)
class _Reader:
    """Turns a block of the whole matrix into one of the view. The indices ascend."""

    rows: Array
    columns: Array
    changes: tuple[BlockMap, ...] = ()

    def visit(
        self, step: Callable[[State, Block, int], State], state: State, block: Block, start: int
    ) -> State:
        low, high = np.searchsorted(self.rows, [start, start + block.shape[0]]).tolist()
        return step(state, self.part(block, start, low, high), low) if low < high else state

    def part(self, block: Block, start: int, low: int, high: int) -> Block:
        """Rows `low` to `high` of the view, from a block that holds them."""
        block = _pick(to_dense(block), self.rows[low:high] - start, self.columns)
        for change in self.changes:
            block = change(block, low)
        return block


def _pick(block: Array, rows: Array, columns: Array) -> Array:
    if block.strides[0] < block.strides[1]:  # Gather along the stored axis.
        return _pick(block.T, columns, rows).T
    if len(rows) < block.shape[0]:
        block = block[rows]
    # "clip" skips the test of each index, which takes as long as the copy.
    return block.take(columns, axis=1, mode="clip") if len(columns) < block.shape[1] else block


class _Restricted(Operand):
    def __init__(self, base: Operand, reader: _Reader) -> None:
        super().__init__((len(reader.rows), len(reader.columns)), base.dtype, base.tally)
        self.base, self.reader = base, reader
        self.residence, self.reads_files = base.residence, base.reads_files

    def read(self, start: int, stop: int) -> Block:
        first, last = self.reader.rows[[start, stop - 1]].tolist()
        return self.reader.part(self.base.read(first, last + 1), first, start, stop)

    def fold(
        self,
        init: Callable[[], State],
        step: Callable[[State, Block, int], State],
        merge: Callable[[State, State], State],
        *,
        rows: int | None = None,
    ) -> State:
        return self.base.fold(init, functools.partial(self.reader.visit, step), merge, rows=rows)

    def map_rows(
        self,
        fill: Callable[[Block, int, Array], object],
        width: int | None,
        dtype: Any,
        *,
        rows: int | None = None,
    ) -> Rows:
        """Always in memory. The parts are collected, as a pass may run in other processes."""

        def part(block: Block, start: int) -> Array:
            out = np.empty(len(block) if width is None else (len(block), width), dtype)
            fill(block, start, out)
            return out

        self.check_output_fits(2 * (width or 1), dtype, "ask for fewer columns")
        return np.concatenate(self.collect(part))

    def mapped(self, change: BlockMap) -> Operand:
        return _Restricted(self.base, replace(self.reader, changes=(*self.reader.changes, change)))

    def adjoint(self) -> Operand | None:
        flipped, reader = self.base.adjoint(), self.reader
        changes = tuple(change.adjoint() for change in reader.changes)
        return flipped and _Restricted(flipped, _Reader(reader.columns, reader.rows, changes))
