"""The boundary between the user's arrays, with their axes and labels, and plain matrices.

`laid_out` gives the matrix to work on and its `Layout`, which gives outputs their shape and labels.
"""

import math
import numbers
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sketchlin._linalg.types import Array, Matrix, Rows
from sketchlin._operands.columns import as_names, check_columns_match
from sketchlin._operands.containers.adapter import Adapter, Axis, Coordinate
from sketchlin._operands.dispatch import adapter_of, as_operand, is_stream, only_block
from sketchlin._operands.masked import as_array
from sketchlin._operands.operand import Operand
from sketchlin._operands.unfolding import Places, unfolded
from sketchlin._runtime.checks import check_choice


@dataclass(frozen=True, eq=False)
class Grid:
    """The axes that together count as the rows, or as the columns. They flatten in C order."""

    shape: tuple[int, ...]
    axes: tuple[Axis, ...]
    coordinates: tuple[Coordinate, ...] = ()

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def names(self) -> list[Hashable]:
        return [axis.name for axis in self.axes]

    @classmethod
    def unlabelled(cls, *shape: int) -> "Grid":
        return cls(shape, (Axis(),) * len(shape))

    def part(self, index: Any, name: str) -> tuple[Array | slice, "Grid"]:
        """The flat positions that an index for each axis picks, and their grid."""
        if index is None:
            return slice(None), self
        keys = index if isinstance(index, tuple) else (index,)
        keys += (slice(None),) * (len(self.shape) - len(keys))
        try:
            picks = [np.arange(n)[key] for n, key in zip(self.shape, keys, strict=True)]
            flat = np.ravel_multi_index(np.ix_(*map(np.atleast_1d, picks)), self.shape).ravel()
        except (IndexError, ValueError) as error:
            raise ValueError(
                f"{name}={index!r:.60} does not index axes of shape {self.shape}; pass a slice, "
                "positions or a mask for each axis."
            ) from error
        kept = [(axis, pick) for axis, pick in zip(self.axes, picks, strict=True) if pick.ndim]
        shape, axes = tuple(len(pick) for _, pick in kept), tuple(x.at(pick) for x, pick in kept)
        by_name = dict(zip(self.names, picks, strict=True))
        return flat, Grid(shape, axes, tuple(each.at(by_name) for each in self.coordinates))


@dataclass(frozen=True, eq=False)
class Layout:
    """How an array unfolds into a matrix."""

    rows: Grid
    columns: Grid
    #: The place in the array of each axis of `rows`, then of `columns`.
    order: Places
    #: An empty container of the kind that outputs take. With None they are NumPy's, or Dask's.
    like: Adapter | None

    @property
    def has_labels(self) -> bool:
        return self.like is not None and self.like.module != "torch"

    def transposed(self) -> "Layout":
        """The two groups take each other's mirrored places, as in the transpose of an array."""
        mirrored, count = [len(self.order) - 1 - place for place in self.order], len(self.rows.axes)
        order = *sorted(mirrored[count:]), *sorted(mirrored[:count])
        return Layout(self.columns, self.rows, order, self.like)

    def with_rows_first(self) -> "Layout":
        return replace(self, order=tuple(range(len(self.order))))

    def with_columns_first(self) -> "Layout":
        count, places = len(self.columns.axes), tuple(range(len(self.order)))
        return replace(self, order=places[count:] + places[:count])

    def components(self, rank: int) -> Grid:
        """The axis that counts a result's components, under a name that nothing else has."""
        whole, name = _joined(self.rows, self.columns), "component"
        taken = whole.names + [coordinate.name for coordinate in whole.coordinates]
        while name in taken:
            name += "_"
        return Grid((rank,), (Axis(range(rank), name),))

    def scores(self, rank: int) -> "Layout":
        """That of the rows' scores."""
        order = tuple(range(len(self.rows.axes) + 1))
        return Layout(self.rows, self.components(rank), order, self.like)

    def wrap(self, values: Rows, *grids: Grid) -> Any:
        """`values`, which has an axis for each grid, in their shapes and with their labels."""
        grid = _joined(*grids)
        return self._labelled(values.reshape(grid.shape), grid)

    def unwrap(self, output: Any, *grids: Grid) -> Rows:
        """The inverse of `wrap`."""
        values = self.like.unwrap(output, *_joined(*grids).axes) if self.like else output
        return values.reshape(tuple(grid.size for grid in grids))

    def fold(self, matrix: Rows) -> Any:
        """A matrix of these rows and columns, with the axes in the array's own order."""
        grid, back = _joined(self.rows, self.columns), tuple(np.argsort(self.order).tolist())
        array = matrix.reshape(grid.shape).transpose(back)
        return self._labelled(array, replace(grid, axes=tuple(grid.axes[i] for i in back)))

    def _labelled(self, array: Rows, grid: Grid) -> Any:
        if not array.ndim:
            return array[()]
        if self.like is None:
            return array
        return self.like.annotate(self.like.wrap(array, *grid.axes), grid.coordinates)

    def with_grids(self, rows: Grid, columns: Grid) -> "Layout":
        """For other rows or columns. If they have other numbers of axes, the rows come first."""
        counts = len(rows.shape), len(columns.shape)
        is_alike = counts == (len(self.rows.shape), len(self.columns.shape))
        return Layout(rows, columns, self.order if is_alike else (*range(sum(counts)),), self.like)

    def conform(
        self, data: Matrix, name: str, *, allow_missing: bool = False
    ) -> tuple[Operand, "Layout"]:
        """Later data with these columns, as a matrix; and its own layout."""
        data = _as_one_array(only_block(data), name)
        axes = adapter_of(data).axes()
        columns = self._places_of_columns([axis.name for axis in axes], name)
        operand, given = _unfold(data, _others(columns, len(axes)), columns, name, allow_missing)
        check_same_grid(given.columns, self.columns, name)
        operand.column_names = None  # They are checked.
        if given.rows.names == [None] * len(self.rows.axes):  # They take the earlier rows' names.
            named = (
                Axis(x.labels, name)
                for x, name in zip(given.rows.axes, self.rows.names, strict=True)
            )
            given = replace(given, rows=Grid(given.rows.shape, tuple(named)))
        return operand, given if self.like else replace(given, like=None)

    def _places_of_columns(self, given: list[Hashable], name: str) -> Places:
        """By name if the names are shared; else where they were, or at the same end."""
        names, count = self.columns.names, len(self.columns.axes)
        shared = [each for each in names if each is not None and each in given]
        if len(shared) == count:
            return tuple(map(given.index, names))
        places = self.order[-count:]
        if not shared and len(given) == len(self.order):
            return places
        if not shared and len(given) >= count:
            first = 0 if max(places) < count else len(given) - count
            return tuple(first + sorted(places).index(place) for place in places)
        found = f"the dimensions {tuple(given)}" if shared else f"{len(given)} axes"
        wanted = f"the dimensions {tuple(names)}" if shared else f"shape {self.columns.shape}"
        raise ValueError(f"{name} has {found}, but the columns have {wanted}; pass all of those.")


def laid_out(
    data: Matrix, name: str, samples: Any, output: Any, *, allow_missing: bool = False
) -> tuple[Any, Layout | None]:
    """The operand, or a stream as it is; and its layout, unless outputs are plain matrices."""
    wraps = check_choice("output", output, ("numpy", "input")) == "input"
    if samples is None and is_stream(data):
        return data, None
    if samples is None and not (wraps and adapter_of(data).emptied()):
        return as_operand(data, name, allow_missing=allow_missing), None
    operand, layout = unfold(data, name, samples, allow_missing=allow_missing)
    return operand, layout if wraps else replace(layout, like=None)


def unfold(
    data: Matrix, name: str, samples: Any, *, allow_missing: bool = False
) -> tuple[Operand, Layout]:
    """The matrix that has the axes `samples` as rows. With None, `data` must be that matrix."""
    data = _as_one_array(data, name)
    if is_stream(data) and samples is not None:
        raise TypeError(
            f"{name} is a stream of blocks, but samples={samples!r} needs one array; pass one, on "
            "disk if need be, or reshape each block to (samples, features)."
        )
    names = [axis.name for axis in adapter_of(data).axes()]
    if samples is None or len(names) < 2:
        operand = as_operand(data, name, allow_missing=allow_missing)
        return operand, layout_of(data, operand)
    rows = _places_of_samples(samples, names, name)
    operand, layout = _unfold(data, rows, _others(rows, len(names)), name, allow_missing)
    if not all(operand.shape):
        raise ValueError(f"{name} is empty, with {operand.shape[0]} samples; pass at least one.")
    if len(layout.columns.axes) == 1:
        operand.column_labels = layout.columns.axes[0].labels
    return operand, layout


def _unfold(
    data: Matrix, rows: Places, columns: Places, name: str, allow_missing: bool
) -> tuple[Operand, Layout]:
    operand = unfolded(data, rows, columns, name, allow_missing)
    return operand, layout_of(data, operand, rows, columns)


def layout_of(
    data: Matrix, operand: Operand, rows: Places = (0,), columns: Places = (1,)
) -> Layout:
    """Of `data`, which unfolds into `operand`."""
    adapter = adapter_of(data)
    axes, coordinates = adapter.axes(), adapter.coordinates()

    def grid(places: Places, size: int, takes_scalars: bool) -> Grid:
        # A lazy table knows its length only once it is read.
        shape = (size,) if len(places) == 1 else tuple(data.shape[place] for place in places)
        own = tuple(axes[place] for place in places)
        names = {axis.name for axis in own}
        within = (x for x in coordinates if set(x.dims) <= names and (x.dims or takes_scalars))
        return Grid(shape, own, tuple(within))

    n, d = operand.shape
    return Layout(grid(rows, n, False), grid(columns, d, True), rows + columns, adapter.emptied())


def _places_of_samples(samples: Any, names: list[Hashable], name: str) -> Places:
    count, places = len(names), []
    for axis in samples if isinstance(samples, list | tuple | range) else [samples]:
        if isinstance(axis, numbers.Integral) and not isinstance(axis, bool):
            places.append(int(axis) % count if -count <= int(axis) < count else -1)
        else:
            places.append(names.index(axis) if isinstance(axis, str) and axis in names else -1)
    if -1 in places or not 0 < len(set(places)) == len(places) < count:
        known = "" if None in names else f", or their names {tuple(names)}"
        raise ValueError(
            f"samples={samples!r} does not fit the {count} axes of {name}; pass some of the "
            f"numbers 0 to {count - 1}{known}, each once, and leave an axis for the columns."
        )
    return tuple(sorted(places))


def check_same_grid(given: Grid, known: Grid, name: str) -> None:
    if len(known.shape) > 1 and given.shape != known.shape:
        raise ValueError(
            f"{name} has columns of shape {given.shape}, but the earlier data had {known.shape}; "
            "pass the same columns."
        )
    for new, old, m, n in zip(given.axes, known.axes, given.shape, known.shape, strict=True):
        if m == n and _agree(new.labels, old.labels):
            continue
        names = [None if axis.labels is None else as_names(axis.labels) for axis in (new, old)]
        along = name if old.name is None else f"{name}, along {old.name!r},"
        check_columns_match(m, names[0], n, names[1], along)


def _agree(new: Any, old: Any) -> bool:
    """Whether labels clearly agree. Comparing many of them as text takes far longer."""
    if new is None or old is None:
        return True
    if type(new) is not type(old) or not hasattr(new, "dtype") or new.dtype != old.dtype:
        return False
    return bool(new.equals(old) if hasattr(new, "equals") else np.array_equal(new, old))


def _joined(*grids: Grid) -> Grid:
    return Grid(
        tuple(length for grid in grids for length in grid.shape),
        tuple(axis for grid in grids for axis in grid.axes),
        tuple(coordinate for grid in grids for coordinate in grid.coordinates),
    )


def _others(places: Places, count: int) -> Places:
    return tuple(place for place in range(count) if place not in places)


def _as_one_array(data: Any, name: str) -> Any:
    """A list of matrices is an array of more axes here, and not a stream."""
    return as_array(data, name) if isinstance(data, list | tuple) and is_stream(data) else data
