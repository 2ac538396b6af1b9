"""The second interface: a matrix that gives blocks of rows, and passes over them."""

import functools
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np
import scipy.sparse

from sketchlin._linalg.blocks import Block
from sketchlin._linalg.types import Array, DType, Rows, double_dtype
from sketchlin._runtime.calling_thread import served_fold
from sketchlin._runtime.checks import check_fits_in_memory
from sketchlin._runtime.progress import report_pass
from sketchlin._runtime.threads import (
    parallel_fold,
    serial,
    single_threaded_blas,
    split_evenly,
    thread_count,
)

State = TypeVar("State")

# A block stays in cache between the two halves of a fused product.
BLOCK_ENTRIES = 2**19

#: Where a matrix lives, and so what a pass costs besides arithmetic. "workers" is a persisted Dask
#: array, "storage" is read or computed anew on each pass, and an "operator" has only products.
Residence: TypeAlias = Literal["memory", "workers", "storage", "operator"]


@dataclass
class Tally:
    """A call's account of its data, shared by an operand and all that derive from it."""

    passes: int = 0
    #: The vectors that an operator was given only to see whether its products repeat.
    probes: int = 0
    #: The call's accuracy, under which a source's noise is no fault. A sketch's is far coarser.
    tol: float = 1e-2


class RowSource(ABC):
    """A matrix seen as a sequence of row blocks.

    Functions given to `fold` and `map_rows` run concurrently, and for Dask in other processes:
    they must not write to their block or to shared state, and should capture nothing large.
    """

    #: Whether blocks are CSR. A Dask array only declares this, so its blocks may be otherwise.
    is_sparse = False
    residence: Residence = "memory"
    #: Whether `read` reaches a source that only the calling thread may touch.
    reads_files = False

    def __init__(self, shape: tuple[int, int], dtype: DType, tally: Tally | None = None) -> None:
        self.shape = int(shape[0]), int(shape[1])
        #: The floating dtype of every block.
        self.dtype = dtype
        self.tally = tally or Tally()
        #: The user's column labels, if the container has any.
        self.column_labels: Any = None
        #: Each column's relative rounding, if the user stored any more coarsely than `dtype`.
        self.column_eps: Array | None = None

    @functools.cached_property
    def column_names(self) -> tuple[str, ...] | None:
        """The labels as text, which is slow to make for many, and not always needed."""
        return None if self.column_labels is None else tuple(map(str, self.column_labels))

    @abstractmethod
    def read(self, start: int, stop: int) -> Block:
        """Rows `start` to `stop`; possibly a view of the user's data."""

    def as_array(self) -> Array | None:
        """The NumPy array that this matrix is, if it is one; in the dtype that it is stored in."""
        return None

    @property
    def stored_entries(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def row_entries(self) -> int:
        """About how many numbers it takes to hold one row."""
        return max(1, self.stored_entries // max(self.shape[0], 1))

    def row_ranges(self, rows: int | None = None) -> list[tuple[int, int]]:
        """Cut the rows into blocks of at most `rows` rows; by default, of a cache-friendly size."""
        n, d = self.shape
        # A thin factor is packed anew for each block, so wide blocks get more entries.
        rows = rows or max(16, BLOCK_ENTRIES // d, min(512, 4 * BLOCK_ENTRIES // d))
        return split_evenly(n, whole_rounds(-(-n // rows)))

    def blocks(self, *, rows: int | None = None) -> Iterator[tuple[Block, int]]:
        """One pass, in order and in this thread: each block with the index of its first row."""
        self.tally.passes += 1
        for start, stop in self.row_ranges(rows):
            yield self.read(start, stop), start

    def fold(
        self,
        init: Callable[[], State],
        step: Callable[[State, Block, int], State],
        merge: Callable[[State, State], State],
        *,
        rows: int | None = None,
    ) -> State:
        """One parallel pass that reduces the blocks to a small state.

        Each worker starts from ``init()`` and calls ``step(state, block, start)`` on consecutive
        blocks. ``merge(earlier, later)`` then joins neighbouring states. Both may change their
        first argument, and must return the new state.
        """
        self.tally.passes += 1
        with report_pass(self.shape[0]) as advance:

            def visit(state: State, span: tuple[int, int]) -> State:
                state = step(state, self.read(*span), span[0])
                advance(span[1] - span[0])
                return state

            run = served_fold if self.reads_files else parallel_fold
            # An operator's functions need not be thread-safe.
            with serial() if self.residence == "operator" else nullcontext():
                return functools.reduce(merge, run(self.row_ranges(rows), init, visit))

    def map_rows(
        self,
        fill: Callable[[Block, int, Array], object],
        width: int | None,
        dtype: Any,
        *,
        rows: int | None = None,
    ) -> Rows:
        """One parallel pass that builds an n×`width` output, or a vector if `width` is None.

        ``fill(block, start, out)`` writes a block's rows into `out`. For Dask the output is lazy.
        """
        self.check_output_fits(width or 1, dtype, "ask for fewer columns")
        output = np.empty((self.shape[0],) if width is None else (self.shape[0], width), dtype)
        return fill_rows(self, fill, output, rows)

    def check_output_fits(self, width: int, dtype: Any, remedy: str) -> None:
        """Refuse at once an output of `map_rows` that could not be held."""
        shape = self.shape[0], width
        check_fits_in_memory(f"An output of shape {shape}", shape, dtype, remedy)

    def keep(self, output: Rows) -> Rows:
        """Evaluate a lazy output of `map_rows` where it lives, because it will be read again."""
        return output

    def as_rows(self, array: Array) -> Rows:
        """Put an in-memory array of n rows in the container that `map_rows` returns."""
        return array

    def sum_blocks(self, term: Callable[[Block, int], Any], *, rows: int | None = None) -> Any:
        """One pass that adds up ``term(block, start)``: a new array, a number, or a tuple of them.

        Single-precision arrays are added in double precision.
        """
        return self.fold(
            lambda: None,
            lambda total, block, start: add_terms(total, term(block, start)),
            add_terms,
            rows=rows,
        )

    def sum_beside(self, Y: Rows, term: Callable[[Block, Array], Any]) -> Any:
        """`sum_blocks` of a term of each block and of the same rows of Y, as from `as_rows`."""
        return self.sum_blocks(lambda block, start: term(block, Y[start : start + block.shape[0]]))

    def collect(self, part: Callable[[Block, int], State]) -> list[State]:
        """One pass that brings ``part(block, start)`` of every block into memory, in order."""
        return self.fold(list, functools.partial(append_part, part), operator.add)

    def take_rows(self, indices: Array) -> Block:
        """The rows at `indices`, in that order, as one in-memory block."""
        wanted, places = np.unique(indices, return_inverse=True)

        rows = stack(self.collect(functools.partial(rows_among, wanted)))
        return rows if np.array_equal(wanted, indices) else rows[places]

    def diagonal(self) -> Array:
        """The diagonal of a square matrix."""
        diagonal = self.map_rows(
            lambda block, start, out: np.copyto(out, block.diagonal(start)), None, self.dtype
        )
        return np.asarray(diagonal)


def own_threads(A: RowSource) -> AbstractContextManager[None]:
    """Wrap a series of passes in this, so that BLAS's threads stay out of the passes' way.

    They are left to an operator, whose products can have no others.
    """
    return nullcontext() if A.residence == "operator" else single_threaded_blas()


def whole_rounds(count: int) -> int:
    """Round a number of blocks up, so that every thread gets as many."""
    if count <= 1:
        return 1
    threads = thread_count()
    return -(-count // threads) * threads


def fill_rows(
    A: RowSource,
    fill: Callable[[Block, int, Array], object],
    output: Array,
    rows: int | None = None,
) -> Array:
    """`RowSource.map_rows` into an array that exists."""

    def step(_: None, block: Block, start: int) -> None:
        fill(block, start, output[start : start + block.shape[0]])

    A.fold(lambda: None, step, lambda _, __: None, rows=rows)
    return output


def rows_among(wanted: Array, block: Block, start: int) -> Block:
    """The block's share of the rows at the sorted indices `wanted`."""
    low, high = np.searchsorted(wanted, [start, start + block.shape[0]])
    return block[wanted[low:high] - start]


def append_part(
    part: Callable[[Block, int], State], parts: list[State], block: Block, start: int
) -> list[State]:
    parts.append(part(block, start))
    return parts


def stack(parts: list[Block]) -> Block:
    """Join row blocks; the result is sparse if any of them is."""
    if any(scipy.sparse.issparse(part) for part in parts):
        return scipy.sparse.vstack([scipy.sparse.csr_array(part) for part in parts], format="csr")
    return np.concatenate(parts)


def add_terms(total: Any, term: Any) -> Any:
    if total is None or term is None:
        return term if total is None else total
    if isinstance(term, tuple):
        return tuple(add_terms(*pair) for pair in zip(total, term, strict=True))
    if isinstance(total, np.ndarray) and total.dtype.kind in "fc":
        total = total.astype(double_dtype(total.dtype), copy=False)
    total += term
    return total
