"""Dask arrays. Work runs where the chunks are, and only small states travel."""

import copy
import functools
import itertools
import operator
import uuid
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import dask.array
import numpy as np
import scipy.sparse
from dask.task_spec import DataNode, List, Task, TaskRef

from sketchlin._linalg import blocks
from sketchlin._linalg.blocks import Block
from sketchlin._linalg.types import Array, DType, Rows, floating_dtype
from sketchlin._operands.containers.dask.run import as_graph, compute
from sketchlin._operands.containers.dask.shuffles import with_ordered_shuffles
from sketchlin._operands.containers.dense import DenseOperand
from sketchlin._operands.containers.pydata import PydataSparse, as_scipy
from sketchlin._operands.containers.sparse import SparseOperand
from sketchlin._operands.masked import without_mask
from sketchlin._operands.operand import BlockMap, Operand
from sketchlin._operands.row_source import BLOCK_ENTRIES, add_terms, append_part, stack
from sketchlin._operands.witness import Witness, check_block_shape
from sketchlin._runtime.threads import serial

State = TypeVar("State")
#: A state, and each stripe's first row and fingerprints: a worker has only a copy of the witness.
_Outcome = tuple[Any, list[tuple[int, Array]]]

# The states that one task merges: few enough to hold at once, and enough for a shallow tree.
_TREE_FAN_IN = 8
# A task holds a stripe: all the chunks that share some rows.
_MOST_STRIPE_BYTES = 2**28
# Fingerprints travel with every pass, so they are few.
_WATCHED_ROWS = 2**10


@dataclass(frozen=True)
class _Reader:
    """Turns a stripe's chunks into blocks, on the worker that holds them."""

    name: str
    dtype: DType
    allow_missing: bool = False
    flipped: bool = False
    changes: tuple[BlockMap, ...] = ()

    def stripe(self, chunks: list[Any]) -> Operand:
        chunks = [_plain(chunk, self.name, self.allow_missing) for chunk in chunks]
        if self.flipped:
            chunks = [chunk.T.conj() if self.dtype.kind == "c" else chunk.T for chunk in chunks]
        if not any(scipy.sparse.issparse(chunk) for chunk in chunks):
            return DenseOperand(np.hstack(chunks) if len(chunks) > 1 else chunks[0], self.name)
        if len(chunks) > 1:
            chunks = [scipy.sparse.hstack([scipy.sparse.coo_array(chunk) for chunk in chunks])]
        return SparseOperand(chunks[0], self.name)


@dataclass(frozen=True)
class _Job:
    """One graph node for what all tasks share, so that a worker receives it once."""

    reader: _Reader
    rows: int | None
    functions: tuple[Callable[..., Any], ...]
    #: The shape of each stripe, by its first row.
    shapes: dict[int, tuple[int, int]]
    #: None if the chunks are persisted, and so cannot change.
    witness: Witness | None
    tol: float

    def blocks(self, chunks: list[Any], first: int) -> Iterator[tuple[Block, int]]:
        stripe = self.reader.stripe(chunks)
        check_block_shape(stripe.shape, self.shapes[first], self.reader.name)
        for block, offset in stripe.blocks(rows=self.rows):
            block = blocks.cast(block, self.reader.dtype)
            if self.witness:
                self.witness.check(block, first + offset, self.tol)
            for change in self.reader.changes:
                block = change(block, first + offset)
            yield block, first + offset


class DaskOperand(Operand):
    def __init__(self, array: Any, name: str = "A", allow_missing: bool = False) -> None:
        dtype = floating_dtype(array.dtype, name)
        array = with_ordered_shuffles(array)
        if np.isnan(array.shape).any():
            array = _with_known_chunks(array)
        super().__init__(array.shape, dtype)
        self.is_sparse = not isinstance(array._meta, np.ndarray)
        self.reader = _Reader(name, dtype, allow_missing)
        if array.numblocks[1] > 1 and not self._affords_stripes(array.chunks[0], self.shape[1]):
            most = max(1, _MOST_STRIPE_BYTES // (2 * self.shape[1] * dtype.itemsize))
            array = array.rechunk({0: _split_chunks(array.chunks[0], most)})
        self.array = array
        graph = array.__dask_graph__()
        is_persisted = len(graph.layers) == 1 and not dask.istask(graph[array.name, 0, 0])
        self.residence = "workers" if is_persisted else "storage"
        #: Of the rows, and of the adjoint's.
        self._witnesses = [
            Witness(side, self.stored_entries, name, _WATCHED_ROWS) for side in self.shape
        ]

    @property
    def stored_entries(self) -> int:
        """For sparse chunks a guess, as counting would take a pass."""
        n, d = self.shape
        return n * (min(d, 32 + d // 100) if self.is_sparse else d)

    def adjoint(self) -> Operand | None:
        flipped = not self.reader.flipped
        if not self._affords_stripes(self.array.chunks[flipped], self.shape[0]):
            return None
        changes = tuple(change.adjoint() for change in self.reader.changes)
        other = copy.copy(self)
        other.shape = self.shape[1], self.shape[0]
        other.reader = replace(self.reader, flipped=flipped, changes=changes)
        return other

    def mapped(self, change: BlockMap) -> Operand:
        other = copy.copy(self)
        other.reader = replace(self.reader, changes=(*self.reader.changes, change))
        return other

    def row_ranges(self, rows: int | None = None) -> list[tuple[int, int]]:
        return [(start, stop) for start, stop, _ in self._stripes()]

    def read(self, start: int, stop: int) -> Block:
        def pick(found: list[Block], block: Block, first: int) -> list[Block]:
            return [*found, block[max(start - first, 0) : max(stop - first, 0)]]

        leaves = [
            (end - first, _fold_stripe, first, chunks)
            for first, end, chunks in self._stripes()
            if first < stop and end > start
        ]
        job = self._job(None, list, pick, operator.add)
        return stack(self._reduce(job, leaves, [self.array]))

    def fold(
        self,
        init: Callable[[], State],
        step: Callable[[State, Block, int], State],
        merge: Callable[[State, State], State],
        *,
        rows: int | None = None,
    ) -> State:
        self.tally.passes += 1
        job = self._job(rows or self._block_rows(), init, step, merge)
        leaves = [
            (stop - start, _fold_stripe, start, chunks) for start, stop, chunks in self._stripes()
        ]
        state: State = self._reduce(job, leaves, [self.array]) if leaves else init()
        return state

    def collect(self, part: Callable[[Block, int], State]) -> list[State]:
        """Nothing shrinks by being merged, so each stripe's parts come straight here."""
        self.tally.passes += 1
        step = functools.partial(append_part, part)
        job = self._job(self._block_rows(), list, step, operator.add)
        leaves = [
            (stop - start, _fold_stripe, start, chunks) for start, stop, chunks in self._stripes()
        ]
        parts: list[State] = self._reduce(job, leaves, [self.array], roots=len(leaves))
        return parts

    def sum_beside(self, Y: Rows, term: Callable[[Block, Array], Any]) -> Any:
        self.tally.passes += 1
        Y = dask.array.asarray(Y).rechunk((self._heights(), -1))
        leaves = [
            (stop - start, _sum_stripe_beside, start, chunks, TaskRef((Y.name, index, 0)))
            for index, (start, stop, chunks) in enumerate(self._stripes())
        ]
        return self._reduce(self._job(None, term, add_terms), leaves, [self.array, Y])

    def map_rows(
        self,
        fill: Callable[[Block, int, Array], object],
        width: int | None,
        dtype: Any,
        *,
        rows: int | None = None,
    ) -> Rows:
        self.tally.passes += 1
        name = f"sketchlin-rows-{uuid.uuid4().hex}"
        tail = () if width is None else (width,)
        job = DataNode(f"job-{name}", self._job(rows or self._block_rows(), fill))
        tasks = [job]
        for index, (start, stop, chunks) in enumerate(self._stripes()):
            task = functools.partial(_fill_stripe, (stop - start, *tail), np.dtype(dtype))
            key = (name, index, *(0 for _ in tail))
            tasks.append(Task(key, task, TaskRef(job.key), start, chunks))
        return dask.array.Array(
            as_graph(name, tasks, [self.array]),
            name,
            (self._heights(), *((length,) for length in tail)),
            meta=np.empty((0,) * (1 + len(tail)), dtype),
        )

    def check_output_fits(self, width: int, dtype: Any, remedy: str) -> None:
        """An output is lazy, and spread over the workers."""

    def keep(self, output: Rows) -> Rows:
        return output.persist()

    def as_rows(self, array: Array) -> Rows:
        return dask.array.from_array(array, chunks=(self._heights(), *array.shape[1:]))

    def _job(self, rows: int | None, *functions: Callable[..., Any]) -> _Job:
        shapes = {start: (stop - start, self.shape[1]) for start, stop in self.row_ranges()}
        witness = self._witnesses[self.reader.flipped] if self.residence == "storage" else None
        return _Job(self.reader, rows, functions, shapes, witness, self.tally.tol)

    def _block_rows(self) -> int | None:
        """Workers give freed memory straight back, so each block's arrays cost page faults."""
        return None if self.is_sparse else max(16, 8 * BLOCK_ENTRIES // self.shape[1])

    def _affords_stripes(self, heights: tuple[int, ...], width: int) -> bool:
        return self.is_sparse or max(heights) * width * self.dtype.itemsize <= _MOST_STRIPE_BYTES

    def _heights(self) -> tuple[int, ...]:
        return tuple(stop - start for start, stop, _ in self._stripes())

    def _stripes(self) -> list[tuple[int, int, Any]]:
        """The first row, end and references to the chunks of each stripe that has rows."""
        flipped, name = self.reader.flipped, self.array.name
        heights, widths = self.array.chunks[::-1] if flipped else self.array.chunks
        across = [j for j, width in enumerate(widths) if width]
        edges = itertools.pairwise(itertools.accumulate(map(int, heights), initial=0))
        return [
            (start, stop, _references((name, j, i) if flipped else (name, i, j) for j in across))
            for i, (start, stop) in enumerate(edges)
            if stop > start
        ]

    def _reduce(self, job: _Job, leaves: list[Any], sources: list[Any], roots: int = 1) -> Any:
        """Run the leaves, and merge their results by a tree with the job's last function.

        A leaf is the number of rows that it covers, a function, and its arguments after the job.
        The last `roots` results are merged in this process.
        """
        name = f"sketchlin-fold-{uuid.uuid4().hex}"
        shared = DataNode(f"job-{name}", job)
        level = [
            Task((name, 0, index), _run_leaf, function, TaskRef(shared.key), *arguments)
            for index, (_, function, *arguments) in enumerate(leaves)
        ]
        heights = {task.key: leaf[0] for task, leaf in zip(level, leaves, strict=True)}
        tasks, depth = [shared, *level], 0
        while len(level) > roots:
            keys, depth = [task.key for task in level], depth + 1
            groups = [keys[i : i + _TREE_FAN_IN] for i in range(0, len(keys), _TREE_FAN_IN)]
            level = [
                Task((name, depth, index), _merge_group, TaskRef(shared.key), _references(group))
                for index, group in enumerate(groups)
            ]
            tasks += level
        results = compute(name, tasks, sources, [task.key for task in level], heights)
        if job.witness:
            for start, prints in itertools.chain.from_iterable(seen for _, seen in results):
                job.witness.note(start, prints)
        return functools.reduce(job.functions[-1], (state for state, _ in results))


def _references(keys: Iterable[Any]) -> Any:
    return List(*(TaskRef(key) for key in keys))


def _run_leaf(function: Callable[..., Any], job: _Job, start: int, *arguments: Any) -> _Outcome:
    state = function(job, start, *arguments)
    return state, [(start, job.witness.part(start, job.shapes[start][0]))] if job.witness else []


def _fold_stripe(job: _Job, start: int, chunks: list[Any]) -> Any:
    init, step, _ = job.functions
    with serial():
        state = init()
        for block, first in job.blocks(chunks, start):
            state = step(state, block, first)
    return state


def _sum_stripe_beside(job: _Job, start: int, chunks: list[Any], Y: Array) -> Any:
    with serial():
        terms = (
            job.functions[0](block, Y[first - start : first - start + block.shape[0]])
            for block, first in job.blocks(chunks, start)
        )
        return functools.reduce(add_terms, terms)


def _fill_stripe(
    shape: tuple[int, ...], dtype: DType, job: _Job, start: int, chunks: list[Any]
) -> Array:
    output = np.empty(shape, dtype)
    with serial():
        for block, first in job.blocks(chunks, start):
            job.functions[0](block, first, output[first - start : first - start + block.shape[0]])
    return output


def _merge_group(job: _Job, outcomes: list[_Outcome]) -> _Outcome:
    states, seen = zip(*outcomes, strict=True)
    # A merge may change its first argument, and Dask may rerun this task on the same inputs.
    with serial():
        state = functools.reduce(job.functions[-1], states[1:], copy.deepcopy(states[0]))
    return state, list(itertools.chain.from_iterable(seen))


def _plain(chunk: Any, name: str, allow_missing: bool) -> Any:
    """A chunk as a NumPy or SciPy array."""
    if scipy.sparse.issparse(chunk):
        return chunk
    if PydataSparse.recognises(chunk):
        return as_scipy(chunk, name)
    return np.asarray(without_mask(chunk, name, allow_missing))


def _with_known_chunks(array: Any) -> Any:
    # On a copy, because Dask fills the sizes in place.
    return copy.copy(array).compute_chunk_sizes()


def _split_chunks(heights: tuple[int, ...], most: int) -> tuple[int, ...]:
    return tuple(min(most, height - i) for height in heights for i in range(0, height, most))
