"""Tables of any library: columns that each have a label and a dtype of their own."""

import decimal
import functools
import numbers
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from sketchlin._linalg.rounding import column_epsilons, stored_epsilon
from sketchlin._linalg.types import Array, DType, floating_dtype
from sketchlin._operands.operand import Operand


class Column(NamedTuple):
    label: Any
    #: The library's own dtype, for messages.
    kind: Any
    #: None if NumPy has no such dtype.
    dtype: DType | None
    #: Anything with a length, whose slices NumPy can read. A null reads as NaN.
    values: Any


class Converted:
    """The values of a column that NumPy cannot view, converted a slice at a time."""

    def __init__(self, values: Any, convert: Callable[[Any], Any]) -> None:
        self.values, self.convert = values, convert

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice) -> Array:
        return np.asarray(self.convert(self.values[rows]))


def is_stored_index(label: str) -> bool:
    """pandas writes its unnamed index to Arrow and Parquet as a column, though it is not data."""
    return re.fullmatch(r"__index_level_\d+__", label) is not None


def columns_operand(columns: list[Column], name: str) -> Operand:
    operand = _ColumnsOperand([column.values for column in columns], common_dtype(columns, name))
    operand.column_eps = column_epsilons(epsilons_of(columns), operand.dtype)
    return operand


def epsilons_of(columns: Iterable[Column]) -> list[float]:
    return [stored_epsilon(column.dtype) for column in columns]


def common_dtype(columns: Iterable[Column], name: str) -> DType:
    """The floating dtype that holds every column. Refuses a column that is not numbers."""
    dtypes = set()
    for label, kind, dtype, _ in columns:
        if dtype is None or dtype.kind not in "biufc":
            raise TypeError(
                f"Column {label!r} of {name} has dtype {kind}, which is not numeric; "
                "drop it, encode it as numbers or, if it holds vectors, pass it alone."
            )
        dtypes.add(dtype)
    return np.result_type(*map(floating_dtype, dtypes or [float]))


def array_column(label: Any, values: Array) -> Column:
    """A column held by NumPy. It may be masked, or hold numbers as objects."""
    if values.ndim != 1:
        return Column(label, np.dtype((values.dtype, values.shape[1:])), None, values)
    is_of_objects = values.dtype.kind == "O"
    dtype = _dtype_of_objects(values) if is_of_objects else values.dtype
    if is_of_objects or np.ma.is_masked(values):
        fill = functools.partial(_with_nan, dtype=dtype)
        return Column(label, values.dtype, dtype, Converted(values, fill))
    return Column(label, values.dtype, dtype, np.asarray(values))


class _ColumnsOperand(Operand):
    """Columns that live in separate arrays, gathered one block at a time."""

    def __init__(self, columns: list[Any], dtype: DType) -> None:
        super().__init__((len(columns[0]) if columns else 0, len(columns)), dtype)
        self.columns = columns

    def read(self, start: int, stop: int) -> Array:
        block = np.empty((stop - start, self.shape[1]), self.dtype, order="F")
        for index, column in enumerate(self.columns):
            block[:, index] = column[start:stop]
        return block


def _with_nan(values: Array, dtype: DType | None) -> Array:
    """NaN for what is masked or null."""
    missing = np.ma.getmaskarray(values)
    if values.dtype.kind == "O":
        missing = missing | np.array([_is_null(type(value)) for value in values], bool)
    return np.where(missing, np.nan, values).astype(floating_dtype(dtype))


def _dtype_of_objects(values: Array) -> DType | None:
    """Judged by type, since NumPy would also convert text that looks like a number."""
    types = {kind for kind in set(map(type, values)) if not _is_null(kind)}
    if any(issubclass(kind, np.timedelta64) for kind in types):  # NumPy calls it an integer.
        return None
    real = numbers.Real, decimal.Decimal, np.bool_
    if all(issubclass(kind, real) for kind in types):
        return np.dtype(float)
    is_complex = all(issubclass(kind, (*real, numbers.Complex)) for kind in types)
    return np.dtype(complex) if is_complex else None


def _is_null(kind: type) -> bool:
    return kind.__name__ in ("NoneType", "NAType", "MaskedConstant")
