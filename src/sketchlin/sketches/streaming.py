"""What all streaming sketches share: `fit`, `update` and `merge`, each all or nothing."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self, TypeAlias

from sketchlin._linalg.streams import RandomStream
from sketchlin._linalg.types import Matrix, Seed
from sketchlin._operands import Operand, as_operand, is_stream
from sketchlin._operands.columns import Names, check_columns_match, known_names
from sketchlin._runtime.checks import check_integer
from sketchlin._runtime.exclusive import exclusive, lock_of
from sketchlin._runtime.interrupts import uninterrupted
from sketchlin._runtime.progress import read_stream, show_progress
from sketchlin.sketches.base import SizedSketch
from sketchlin.sketches.coverage import Coverage

#: The last step of a change, which cannot fail. It returns the sketch's new state.
Commit: TypeAlias = Callable[[], Any]

LAST_POSITION = 2**62


class StreamingBase(SizedSketch):
    """A subclass does whatever can fail in `_prepare`, which must leave the sketch as it is."""

    @exclusive
    def fit(self, A: Matrix, *, progress: bool = False) -> Self:
        """Forget everything, then summarise `A` in one pass.

        Parameters
        ----------
        A : matrix of shape (n, d), or an iterable of blocks of rows
            Dense, sparse, on disk or in Dask. If a matrix is refused or interrupted, the sketch
            stays as it was. If a stream is, the sketch holds the blocks before that point:
            `n_rows` counts them, and `update` carries on from there.
        progress : bool
            Show a progress bar. Needs the ``sketchlin[progress]`` extra.
        """
        fresh = object.__new__(type(self))
        vars(fresh).update(vars(self))
        fresh._forget()
        try:
            with show_progress(progress, type(self).__name__):
                if is_stream(A):
                    read_stream(A, fresh, "A")
                else:
                    fresh._add(as_operand(A), None, "A")
        finally:
            if fresh.n_rows:
                vars(self).update(vars(fresh))
        return self

    @exclusive
    def update(self, rows: Matrix, *, start: int | None = None) -> Self:
        """Add rows. If they are refused, the sketch stays as it was.

        Parameters
        ----------
        rows : matrix of shape (m, d), or one row of shape (d,)
            Dense or sparse. Batches of hundreds of rows or more are the fastest. Named columns
            must have the names of the earlier rows, in the same order.
        start : int, optional
            The index of the first of these rows in the whole matrix; by default they follow the
            last row so far. Give it when shards that share a seed are sketched apart.
        """
        if start is not None:
            start = check_integer("start", start, least=0, most=LAST_POSITION)
        operand = as_operand(rows, "rows", batch=True)
        self._check_columns(operand.shape[1], operand.column_names, "rows")
        if operand.shape[0]:
            self._add(operand, start, "rows")
        return self

    def merge(self, other: Self) -> Self:
        """Absorb a sketch of other rows, which stays unchanged.

        Parameters
        ----------
        other : sketch
            Of the same class, size, options and columns. Random sketches must also be independent:
            either their seeds differ, or `update` was given a `start` that keeps their rows apart.
        """
        if type(other) is not type(self):
            name = type(self).__name__
            raise TypeError(
                f"other is a {type(other).__name__}, which cannot merge into a {name}; "
                f"sketch every shard with {name}."
            )
        for option, value in self._options().items():
            if (theirs := other._options()[option]) != value:
                raise ValueError(
                    f"other has {option}={theirs!r}, but this sketch has {option}={value!r}; "
                    "give every shard the same size and options."
                )
        first, second = sorted([self, other], key=id)  # In one order, so no two merges deadlock.
        with lock_of(first), lock_of(second):
            if other._state is not None:
                self._check_columns(other._state.shape[1], other._column_names, "other")
                self._merge(other)
        return self

    @abstractmethod
    def _prepare(self, operand: Operand, start: int, name: str) -> Commit:
        """Read and check the rows, the first of which has position `start`."""

    @abstractmethod
    def _merged(self, state: Any) -> Any:
        """This sketch's state joined with another's, which it must neither change nor alias."""

    def _add(self, operand: Operand, start: int | None, name: str) -> None:
        commit = self._prepare(operand, start or 0, name)
        self._commit(commit, operand.shape[0], operand.column_names)

    def _merge(self, other: Self) -> None:
        if other is self:
            raise ValueError("other is this very sketch; pass a sketch of other rows.")
        state = self._merged(other._state)
        self._commit(lambda: state, other.n_rows, other._column_names)

    def _commit(self, commit: Commit, n_rows: int, names: Names, **attributes: object) -> None:
        attributes["_column_names"] = known_names(self._column_names, names)
        with uninterrupted():
            vars(self).update(_state=commit(), _n_rows=self._n_rows + n_rows, **attributes)

    def _check_columns(self, width: int, names: Names, name: str) -> None:
        if self._state is not None:
            check_columns_match(width, names, self._state.shape[1], self._column_names, name)


class RandomStreamingBase(StreamingBase):
    """Ties each row's random numbers to its position, and never lets two rows share them."""

    def __init__(self, size: int, rng: Seed) -> None:
        super().__init__(size)
        self._stream = RandomStream.from_rng(rng)

    def _forget(self) -> None:
        super()._forget()
        self._coverage = Coverage()

    def _add(self, operand: Operand, start: int | None, name: str) -> None:
        key, count = self._stream.key, operand.shape[0]
        start = self._coverage.end(key) if start is None else start
        added = Coverage(((key, start, start + count),))
        if shared := self._coverage.overlap(added):
            raise ValueError(
                f"start={start} overlaps rows {shared[0]} to {shared[1]}, which this sketch "
                "already holds; using their random numbers twice would bias it. Pass each row's "
                "own index, or leave start out."
            )
        commit = self._prepare(operand, start, name)
        self._commit(commit, count, operand.column_names, _coverage=self._coverage.union(added))

    def _merge(self, other: Self) -> None:
        if shared := self._coverage.overlap(other._coverage):
            raise ValueError(
                f"other used the same seed on overlapping rows ({shared[0]} to {shared[1]}), so "
                "the two share random numbers and their sum would be biased. Give each shard its "
                "own rng, or its place in the whole with update(rows, start=...)."
            )
        state = self._merged(other._state)
        coverage = self._coverage.union(other._coverage)
        self._commit(lambda: state, other.n_rows, other._column_names, _coverage=coverage)
