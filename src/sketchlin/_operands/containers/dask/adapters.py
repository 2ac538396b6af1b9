"""Dask's arrays, frames and series."""

import sys
from typing import Any

import numpy as np

from sketchlin._operands.containers.adapter import Adapter, Axis, Request, with_two_axes
from sketchlin._operands.containers.dask.locked import SynchronousSource, would_deadlock
from sketchlin._operands.containers.frame import Column, common_dtype, epsilons_of
from sketchlin._operands.containers.pandas import pandas_column
from sketchlin._operands.containers.sliced import sliced_operand
from sketchlin._operands.operand import Operand


class _Dask(Adapter):
    def may_mismatch(self, other: Adapter) -> bool:
        from sketchlin._operands.containers.dask.shuffles import has_loose_order

        return not isinstance(other, _Dask) and has_loose_order(self._numbers())

    def _numbers(self) -> Any:
        """An array that tells the rows apart."""
        hashes = sys.modules["pandas"].util.hash_pandas_object
        return self.data.map_partitions(hashes, index=False, meta=(None, "u8")).values


class DaskArray(_Dask):
    module, classes = "dask.array", ("Array",)

    def read(self, request: Request) -> Operand:
        from sketchlin._operands.containers.dask.operand import DaskOperand

        _check_no_query_planning()
        array = with_two_axes(self.data, request)
        if would_deadlock(array):
            return sliced_operand(SynchronousSource(array), request.name, request.allow_missing)
        return DaskOperand(array, request.name, request.allow_missing)

    def as_column(self) -> Any:
        return self.data[:, None]

    def _numbers(self) -> Any:
        return self.data


class DaskFrame(_Dask):
    module, classes = "dask.dataframe", ("DataFrame",)

    def epsilons(self) -> list[float]:
        return epsilons_of(self._empty_columns())

    def _empty_columns(self) -> list[Column]:
        columns = []
        for label, kind in self.data.dtypes.items():
            column = pandas_column(label, sys.modules["pandas"].Series(dtype=kind))
            # Without their values, nothing shows that objects are numbers.
            columns.append(column._replace(dtype=None) if kind == np.dtype(object) else column)
        return columns

    def read(self, request: Request) -> Any:
        _check_no_query_planning()
        dtype = common_dtype(self._empty_columns(), request.name)
        # Tuning joins partitions by how many columns are read, which would reorder a merge's rows.
        with sys.modules["dask"].config.set({"optimization.tune.active": False}):
            return self.data.astype(dtype).to_dask_array(lengths=True)

    def columns(self) -> Axis:
        return Axis(self.data.columns)


class DaskSeries(_Dask):
    module, classes = "dask.dataframe", ("Series",)

    def as_column(self) -> Any:
        return self.data.to_frame()


def _check_no_query_planning() -> None:
    if sys.modules["dask"].config.get("array.query-planning", None):
        raise TypeError(
            "Dask's experimental array.query-planning is on, and its arrays cannot be read. Turn "
            "it off before dask.array is imported, or pass the result of compute()."
        )
