"""Polars frames, queries and series."""

import sys
from operator import methodcaller
from typing import Any

import numpy as np

from sketchlin._linalg.types import Rows
from sketchlin._operands.columns import as_names
from sketchlin._operands.containers.adapter import Adapter, Axis, Request
from sketchlin._operands.containers.disk.scratch import ScratchArray
from sketchlin._operands.containers.frame import Column, Converted, columns_operand, is_stored_index
from sketchlin._operands.containers.sliced import SlicedOperand
from sketchlin._operands.operand import Operand


class _Polars(Adapter):
    module = "polars"

    def emptied(self) -> Adapter:
        return PolarsFrame(None)

    def wrap(self, values: Rows, *axes: Axis) -> Any:
        """Polars labels only the columns of a frame, and only with text."""
        if values.ndim == 1:
            return self.library.Series(np.asarray(values))
        labels = axes[1].labels
        names = None if labels is None else as_names(labels)
        return self.library.from_numpy(np.asarray(values), names, orient="row")


class PolarsFrame(_Polars):
    classes = ("DataFrame",)

    def read(self, request: Request) -> Operand:
        return _frame_operand(self.data, request.name)

    def columns(self) -> Axis:
        return Axis([label for label in self.data.columns if not is_stored_index(label)])

    def with_values(self, values: Rows) -> Any:
        frame, filled = self.data, self.wrap(values, self.rows(), self.columns())
        integers = [label for label in filled.columns if frame[label].dtype.is_integer()]
        kept = [label for label in integers if not frame[label].null_count()]
        return frame.with_columns(filled.drop(kept).fill_nan(None))


class PolarsQuery(_Polars):
    classes = ("LazyFrame",)

    def ndim(self) -> int:
        return 2

    def read(self, request: Request) -> Operand:
        """Runs the query once, into a temporary file: a second run may order its rows otherwise."""
        query = self.data.drop(filter(is_stored_index, self.data.collect_schema().names()))
        empty = _frame_operand(query.clear().collect(), request.name)
        rows = ScratchArray(empty.dtype, empty.shape[1:])
        for batch in query.collect_batches() if empty.shape[1] else ():
            for block, _ in _frame_operand(batch, request.name).blocks():
                rows.append(block)
        operand = SlicedOperand(rows, request.name)
        operand.column_eps = empty.column_eps
        return operand

    def columns(self) -> Axis:
        return Axis([label for label in self.data.collect_schema() if not is_stored_index(label)])


class PolarsSeries(_Polars):
    classes = ("Series",)

    def holds_vectors(self) -> bool:
        return bool(self.data.dtype.is_nested())

    def read(self, request: Request) -> Any:
        is_struct = hasattr(self.data.dtype, "fields")
        return self.data.struct.unnest() if is_struct else super().read(request)


def _frame_operand(frame: Any, name: str) -> Operand:
    columns = [series for series in frame.get_columns() if not is_stored_index(series.name)]
    return columns_operand([_column(series) for series in columns], name)


def _column(series: Any) -> Column:
    polars, kind = sys.modules["polars"], series.dtype
    if not (kind.is_numeric() or kind in (polars.Boolean, polars.Null)):
        return Column(series.name, kind, None, series)
    is_single = kind.is_float() and kind != polars.Float64
    # NumPy has nothing like packed bits, decimals or integers of 128 bits.
    is_plain = kind.is_float() or (kind.is_integer() and "128" not in str(kind))
    is_one_buffer = is_plain and series.n_chunks() == 1 and not series.null_count()
    cast = methodcaller("cast", polars.Float32 if is_single else polars.Float64)
    values = series.to_numpy() if is_one_buffer else Converted(series, cast)
    dtype = np.dtype(str(kind).lower() if kind.is_float() else "f8")
    return Column(series.name, kind, dtype, values)
