"""An adapter recognises a container, reads it, gives its labels and wraps an output like it."""

import sys
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from sketchlin._linalg.rounding import stored_epsilon
from sketchlin._linalg.types import Array, Rows
from sketchlin._operands.masked import as_array


class Request(NamedTuple):
    """What the caller of `as_operand` asked for."""

    #: The argument's name, for messages.
    name: str
    #: Whether a vector counts as one row.
    batch: bool
    #: Whether nulls and masked entries read as NaN, instead of being refused.
    allow_missing: bool


class Axis(NamedTuple):
    """What a container calls its rows, or its columns."""

    #: One for each, in the library's own type, such as a pandas `Index`. None if it has none.
    labels: Any = None
    #: The name of the dimension, where the library has those apart from labels.
    name: Hashable = None

    def at(self, positions: Array) -> "Axis":
        if isinstance(self.labels, list | tuple):
            return self._replace(labels=[self.labels[position] for position in positions])
        return self if self.labels is None else self._replace(labels=self.labels[positions])


class Coordinate(NamedTuple):
    """What xarray knows of some axes beside their labels, such as a curved grid's latitudes."""

    name: Hashable
    dims: tuple[Hashable, ...]
    #: None if they are the labels of an axis.
    values: Array | None
    #: Pairs such as ("units", "degrees_north").
    attributes: tuple[tuple[str, Any], ...]

    def at(self, picks: Mapping[Hashable, Array]) -> "Coordinate":
        """A pick is an array of positions, or one position, which drops its dimension."""
        values = self.values
        for place, dim in reversed(list(enumerate(self.dims))):
            values = None if values is None else np.asarray(values.take(picks[dim], place))
        return self._replace(dims=tuple(dim for dim in self.dims if picks[dim].ndim), values=values)


class Adapter:
    """As it stands, the adapter of whatever NumPy can convert. A subclass overrides what differs.

    No adapter imports its library: whoever holds one of its containers has done so already.
    """

    #: The library's module, and the names of the container's classes in it.
    module: ClassVar[str]
    classes: ClassVar[tuple[str, ...]]

    def __init__(self, data: Any) -> None:
        self.data = data

    @classmethod
    def recognises(cls, data: Any) -> bool:
        return is_instance(data, cls.module, *cls.classes)

    @property
    def library(self) -> Any:
        return sys.modules[self.module]

    def ndim(self) -> int:
        """1 for a vector and 2 for a matrix, however that is stored."""
        if not hasattr(self.data, "shape"):
            return 1 if isinstance(self.data, Sequence) else 0
        if has_fields(self.data) or self.holds_vectors():
            return count_axes(self.data) + 1
        return count_axes(self.data)

    def holds_vectors(self) -> bool:
        """Whether this is one column with a whole row in each entry, as embeddings often are."""
        return is_vector_of_objects(self.data) and is_nested(self.data[:1])

    def read(self, request: Request) -> Any:
        """The operand; or a simpler container of the same entries, for its own adapter to read."""
        check_at_most_two_axes(self.data, request.name)
        array = as_array(self.data, request.name)
        if array.ndim == 0 and array.dtype.kind not in "biufcV":
            raise not_a_matrix(self.data, request.name, "pass a 2-D array")
        return array

    def epsilons(self) -> list[float]:
        """The eps of each column as it is stored, or one for all; unless `read` passes that on."""
        dtype: Any = getattr(self.data, "dtype", None)
        dtypes = [dtype[field] for field in dtype.names] if has_fields(self.data) else [dtype]
        return [stored_epsilon(each) for each in dtypes]

    def entries(self) -> Any:
        """For any number of axes: an array, or what gives one for a slice of each axis."""
        is_sliced = hasattr(self.data, "shape") and hasattr(self.data, "__getitem__")
        return self.data if is_sliced else as_array(self.data)

    def as_column(self) -> Any:
        """A vector as a container of one column, or None if it should just be loaded."""
        return None

    def may_mismatch(self, other: "Adapter") -> bool:
        """Whether the rows have no fixed order, which those of `other` could be in."""
        return False

    def rows(self) -> Axis:
        return Axis()

    def columns(self) -> Axis:
        """A vector is one row, so its labels are those of columns."""
        return Axis()

    def axes(self) -> tuple[Axis, ...]:
        count = self.ndim()
        return (self.rows(), self.columns())[2 - count :] if 0 < count <= 2 else (Axis(),) * count

    def coordinates(self) -> tuple[Coordinate, ...]:
        return ()

    def emptied(self) -> "Adapter | None":
        """An adapter that wraps as this one does, and holds no data. None if it wraps nothing."""
        return None

    def wrap(self, values: Rows, *axes: Axis) -> Any:
        """An output of any shape in this kind of container, given an `Axis` for each of its axes.

        None of the container's entries or labels is used, so an empty one serves as well.
        """
        return values

    def annotate(self, output: Any, coordinates: tuple[Coordinate, ...]) -> Any:
        """Put `coordinates` on an output of `wrap`."""
        return output

    def unwrap(self, output: Any, *axes: Axis) -> Rows:
        """The values of an output of `wrap`, in place if possible."""
        return np.asarray(output)

    def with_values(self, values: Rows) -> Any:
        """The container with its missing values filled from `values`, which has every entry.

        A table keeps a complete column of integers, since a float cannot hold every integer.
        """
        return values


def is_instance(data: Any, module: str, *names: str) -> bool:
    """`isinstance` for an optional library, without importing it."""
    library = sys.modules.get(module)
    if library is not None:
        for name in names:
            if isinstance(data, getattr(library, name, ())):
                return True
    return False


def count_axes(data: Any) -> int:
    """Zero for what has no shape."""
    return len(getattr(data, "shape", None) or ())


def has_fields(data: Any) -> bool:
    dtype = getattr(data, "dtype", None)
    return isinstance(dtype, np.dtype) and bool(dtype.names)


def is_vector_of_objects(data: Any) -> bool:
    return getattr(getattr(data, "dtype", None), "kind", None) == "O" and count_axes(data) == 1


def is_nested(objects: Any) -> bool:
    return any(isinstance(entry, list | tuple | np.ndarray) for entry in np.asarray(objects))


def with_two_axes(array: Any, request: Request) -> Any:
    if array.ndim == 1 and request.batch:
        return array.reshape((1, array.shape[0]))
    if array.ndim != 2:
        raise _wrong_axes(array, request.name)
    return array


def check_at_most_two_axes(data: Any, name: str) -> None:
    """For a container that is about to be loaded or converted."""
    if count_axes(data) > 2:
        raise _wrong_axes(data, name)


def not_a_matrix(data: Any, name: str, remedy: str) -> TypeError:
    return TypeError(f"{name} is a {type(data).__name__}, not a matrix; {remedy}.")


def _wrong_axes(array: Any, name: str) -> ValueError:
    return ValueError(
        f"{name} has shape {tuple(array.shape)}, but a matrix has two axes; "
        "reshape it to (samples, features)."
    )
