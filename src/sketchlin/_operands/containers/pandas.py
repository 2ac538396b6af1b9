"""pandas frames and series."""

import sys
from numbers import Number
from typing import Any

import numpy as np
import scipy.sparse

from sketchlin._linalg.rounding import column_epsilons
from sketchlin._linalg.types import DType, Rows
from sketchlin._operands.containers.adapter import (
    Adapter,
    Axis,
    Request,
    is_nested,
    is_vector_of_objects,
)
from sketchlin._operands.containers.arrow import arrow_column
from sketchlin._operands.containers.dense import DenseOperand
from sketchlin._operands.containers.frame import (
    Column,
    array_column,
    columns_operand,
    common_dtype,
    epsilons_of,
)
from sketchlin._operands.containers.sparse import SparseOperand
from sketchlin._operands.operand import Operand


class _Pandas(Adapter):
    module = "pandas"

    def emptied(self) -> Adapter:
        return PandasFrame(None)

    def wrap(self, values: Rows, *axes: Axis) -> Any:
        kind = self.library.Series if values.ndim == 1 else self.library.DataFrame
        return kind(np.asarray(values), *(axis.labels for axis in axes), copy=False)


class PandasFrame(_Pandas):
    classes = ("DataFrame",)

    def read(self, request: Request) -> Operand:
        return _frame_operand(self.data, request.name)

    def rows(self) -> Axis:
        return Axis(self.data.index)

    def columns(self) -> Axis:
        return Axis(self.data.columns)

    def with_values(self, values: Rows) -> Any:
        filled = self.wrap(values, self.rows(), self.columns())
        for place, dtype in enumerate(self.data.dtypes):
            if dtype.kind in "iu" and not (column := self.data.iloc[:, place]).hasnans:
                filled.isetitem(place, column.array.copy())
        return filled


class PandasSeries(_Pandas):
    classes = ("Series",)

    def holds_vectors(self) -> bool:
        # A slice would go by label in an index of floats.
        return is_vector_of_objects(self.data) and is_nested(self.data.head(1))

    def read(self, request: Request) -> Any:
        if request.batch and not self.holds_vectors():
            if isinstance(kind := self.data.dtype, np.dtype) and kind.kind in "biufc":
                return self.data.to_numpy()[None]
            return _frame_operand(self.data.to_frame().T.infer_objects(), request.name)
        return super().read(request)

    def as_column(self) -> Any:
        return self.data.to_frame()

    def columns(self) -> Axis:
        return Axis() if self.holds_vectors() else Axis(self.data.index)

    def with_values(self, values: Rows) -> Any:
        entries = values if values.ndim == 1 else list(values)
        return self.library.Series(entries, self.data.index, name=self.data.name)


def _frame_operand(frame: Any, name: str) -> Operand:
    columns = [pandas_column(label, series) for label, series in frame.items()]
    dtype, kinds = common_dtype(columns, name), set(frame.dtypes)
    if columns and all(map(_is_filled_with_zero, kinds)):
        operand: Operand = SparseOperand(_as_csc([each.values for each in columns], dtype), name)
    elif len(kinds) == 1 and _is_one_array(columns):
        operand = DenseOperand(frame.to_numpy(), name)
    else:
        return columns_operand(columns, name)
    operand.column_eps = column_epsilons(epsilons_of(columns), dtype)
    return operand


def _is_filled_with_zero(kind: Any) -> bool:
    fill = getattr(kind, "fill_value", None)
    return isinstance(fill, Number | np.bool_) and bool(fill == 0)


def pandas_column(label: Any, series: Any) -> Column:
    kind = series.dtype
    if isinstance(kind, np.dtype):
        return array_column(label, series.to_numpy())
    if hasattr(kind, "pyarrow_dtype"):
        return arrow_column(label, series.array.__arrow_array__())
    is_sparse = hasattr(kind, "fill_value")
    dtype: Any = kind.subtype if is_sparse else getattr(kind, "numpy_dtype", None)
    if is_sparse and kind.fill_value is sys.modules["pandas"].NA and dtype.kind in "biufc":
        filled = np.result_type(dtype, np.nan)
        values, places = series.array.sp_values.astype(filled), series.array.sp_index
        return Column(label, kind, filled, type(series.array)(values, places, np.nan))
    if kind == "boolean" and series.hasnans:  # NumPy would read its NA as an object.
        series = series.astype("Float64")
    return Column(label, kind, dtype, series.array)


def _as_csc(columns: list[Any], dtype: DType) -> Any:
    """pandas' own `to_coo` warns where booleans stand beside numbers."""
    values = np.concatenate([column.sp_values for column in columns], dtype=dtype)
    rows = np.concatenate([column.sp_index.to_int_index().indices for column in columns])
    ends = np.cumsum([0, *(len(column.sp_values) for column in columns)])
    return scipy.sparse.csc_array((values, rows, ends), shape=(len(columns[0]), len(columns)))


def _is_one_array(columns: list[Column]) -> bool:
    """Whether the columns lie evenly spaced in one array, so that `to_numpy` need not copy."""
    owners = [getattr(column.values, "base", None) for column in columns]
    if owners[0] is None or any(owner is not owners[0] for owner in owners):
        return False
    return len(set(np.diff([column.values.ctypes.data for column in columns]))) <= 1
