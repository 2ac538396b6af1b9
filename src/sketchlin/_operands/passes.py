"""Passes over the row blocks of a matrix, on which all other work is built."""

import functools
import operator
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import scipy.sparse

from sketchlin._linalg.checks import check_fits_in_memory
from sketchlin._linalg.threads import (
    parallel_fold,
    single_threaded_blas,
    split_evenly,
    thread_count,
)
from sketchlin._linalg.types import Array, DType, Rows, double_dtype
from sketchlin._operands.blocks import Block
from sketchlin._operands.containers.disk.calling_thread import served_fold
from sketchlin._operands.progress import report_pass

State = TypeVar("State")

# A block stays in cache between the two halves of a fused product.
BLOCK_ENTRIES = 2**19


@dataclass
class Tally:
    """Passes over the data, shared by an operand and all that derive from it."""

    passes: int = 0


class RowBlocks:
    """A matrix seen as a sequence of row blocks.

    Functions given to `fold` and `map_rows` run concurrently, and for Dask in other processes:
    they must not write to their block or to shared state, and should capture nothing large.
    """

    #: Whether `read` itself goes to a source that only the calling thread may touch.
    reads_files = False

    def __init__(self, shape: tuple[int, int], dtype: DType, tally: Tally | None = None) -> None:
        self.shape = int(shape[0]), int(shape[1])
        #: The floating dtype of every block.
        self.dtype = dtype
        self.tally = tally or Tally()
        #: The user's column labels, if the container has any.
        self.column_names: tuple[str, ...] | None = None

    def read(self, start: int, stop: int) -> Block:
        """Rows `start` to `stop`; possibly a view of the user's data."""
        raise NotImplementedError

    @property
    def needs_calling_thread(self) -> bool:
        """Whether this matrix reads files, or any that it holds does, as a view holds its base."""
        held = (part for part in vars(self).values() if isinstance(part, RowBlocks))
        return self.reads_files or any(part.needs_calling_thread for part in held)

    def own_threads(self) -> AbstractContextManager[None]:
        """Wrap a series of passes in this, so that BLAS's threads stay out of the passes' way."""
        return single_threaded_blas()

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
        return split_evenly(n, self._block_count(-(-n // rows)))

    @staticmethod
    def _block_count(least: int) -> int:
        """Round up, so that every thread gets the same number of blocks."""
        if least <= 1:
            return 1
        threads = thread_count()
        return -(-least // threads) * threads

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

            run = served_fold if self.needs_calling_thread else parallel_fold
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
        shape = (self.shape[0],) if width is None else (self.shape[0], width)
        return self._fill(np.empty(shape, dtype), fill, rows)

    def check_output_fits(self, width: int, dtype: Any, remedy: str) -> None:
        """Refuse at once an output of `map_rows` that could not be held."""
        shape = self.shape[0], width
        check_fits_in_memory(f"An output of shape {shape}", shape, dtype, remedy)

    def overwrite_rows(self, fill: Callable[[Block, int, Array], object], width: int) -> Rows:
        """Like `map_rows`, but free to reuse this operand's memory. Never call it on user input."""
        return self.map_rows(fill, width, self.dtype)

    def _fill(
        self, output: Array, fill: Callable[[Block, int, Array], object], rows: int | None
    ) -> Array:
        def step(_: None, block: Block, start: int) -> None:
            fill(block, start, output[start : start + block.shape[0]])

        self.fold(lambda: None, step, lambda _, __: None, rows=rows)
        return output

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

    def sum_arrays(self, term: Callable[[Block], Array], *, rows: int | None = None) -> Array:
        """`sum_blocks` for one array that does not depend on the block's position."""
        total: Array = self.sum_blocks(lambda block, _: term(block), rows=rows)
        return total

    def sum_beside(self, Y: Rows, term: Callable[[Block, Array], Any]) -> Any:
        """`sum_blocks` of a term of each block and of the same rows of Y, as from `as_rows`."""
        return self.sum_blocks(lambda block, start: term(block, Y[start : start + block.shape[0]]))

    def take_rows(self, indices: Array) -> Block:
        """The rows at `indices`, in that order, as one in-memory block."""
        wanted, places = np.unique(indices, return_inverse=True)

        def pick(found: list[Block], block: Block, start: int) -> list[Block]:
            low, high = np.searchsorted(wanted, [start, start + block.shape[0]])
            found.append(block[wanted[low:high] - start])
            return found

        found: list[Block] = self.fold(list, pick, lambda earlier, later: earlier + later)
        return stack(found)[places]

    def take_columns(self, indices: Array) -> Block:
        """The columns at `indices`, in that order, as one in-memory block."""
        found: list[Block] = self.fold(
            list, lambda found, block, _: [*found, block[:, indices]], operator.add
        )
        columns = stack(found)
        return columns.sorted_indices() if scipy.sparse.issparse(columns) else columns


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
