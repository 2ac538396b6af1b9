"""Find the adapter of a user's container, and refuse what is not a matrix."""

import functools
from collections.abc import Iterable
from numbers import Number
from typing import Any

import numpy as np

from sketchlin._linalg.blocks import to_dense
from sketchlin._linalg.rounding import column_epsilons
from sketchlin._linalg.types import Matrix
from sketchlin._operands.columns import as_names, check_columns_match
from sketchlin._operands.containers.adapter import (
    Adapter,
    Axis,
    Request,
    has_fields,
    is_instance,
    not_a_matrix,
    with_two_axes,
)
from sketchlin._operands.containers.anndata import AnnData, SparseDataset
from sketchlin._operands.containers.arrow import ArrowArray, ArrowTable
from sketchlin._operands.containers.dask.adapters import DaskArray, DaskFrame, DaskSeries
from sketchlin._operands.containers.dense import DenseOperand
from sketchlin._operands.containers.hdf5 import HDF5Table
from sketchlin._operands.containers.holders import holder_remedy
from sketchlin._operands.containers.netcdf import NetCDFVariable
from sketchlin._operands.containers.numpy import NumPyArray
from sketchlin._operands.containers.operator import Operator
from sketchlin._operands.containers.pandas import PandasFrame, PandasSeries
from sketchlin._operands.containers.polars import PolarsFrame, PolarsQuery, PolarsSeries
from sketchlin._operands.containers.pydata import PydataSparse
from sketchlin._operands.containers.sliced import Sliceable
from sketchlin._operands.containers.sparse import SciPySparse
from sketchlin._operands.containers.torch import TorchTensor
from sketchlin._operands.containers.xarray import XarrayArray
from sketchlin._operands.operand import Operand
from sketchlin._operands.views.complete import refusing_missing

__all__ = ["adapter_of", "as_columns", "as_operand", "is_instance", "is_one_row", "is_stream"]

#: The first that recognises a container takes it. The last two go by what an object can do.
ADAPTERS: list[type[Adapter]] = [
    NumPyArray,
    SciPySparse,
    PandasFrame,
    PandasSeries,
    PolarsFrame,
    PolarsQuery,
    PolarsSeries,
    ArrowTable,
    ArrowArray,
    XarrayArray,
    AnnData,
    SparseDataset,
    DaskArray,
    DaskFrame,
    DaskSeries,
    TorchTensor,
    PydataSparse,
    NetCDFVariable,
    HDF5Table,
    Operator,
    Sliceable,
]


def adapter_of(data: Any) -> Adapter:
    if isinstance(data, list | tuple):
        return _List(data)
    for kind in ADAPTERS:
        if kind.recognises(data):
            return kind(data)
    return Adapter(data)


def as_operand(
    data: Matrix, name: str = "A", *, batch: bool = False, allow_missing: bool = False
) -> Operand:
    """Wrap a matrix without copying it.

    Where columns have labels, a missing value is refused by its column's: here if the data is in
    memory, else when it is read. Other entries are not checked for NaN.
    A `batch` may also be one row given as a vector, or have no rows.
    With `allow_missing`, none is refused: nulls and masked entries read as NaN.
    """
    if isinstance(data, Operand):
        return data
    data = only_block(data) if batch else data
    if is_stream(data):
        remedy = (
            "Pass its blocks one at a time; of a pair of samples and labels, pass the samples."
            if batch
            else "Pass an array, on disk if need be; or, for one pass, use svd, pca, or the fit of "
            "FrequentDirections, RowSampler or a projection."
        )
        raise TypeError(
            f"{name} is a stream of blocks ({type(data).__name__}), but this needs a whole matrix, "
            f"which it may read in several passes. {remedy}"
        )
    operand = _read(data, Request(name, batch, allow_missing))
    n, d = operand.shape
    if d == 0 or (n == 0 and not batch):
        raise ValueError(f"{name} is empty, with shape {(n, d)}; pass at least one row and column.")
    return operand


def as_columns(data: Matrix, name: str) -> Operand:
    """`as_operand` for right-hand sides, where a vector is one column."""
    if is_one_row(data) and not has_fields(data):
        column = adapter_of(data).as_column()
        if column is None:
            column = to_dense(as_operand(data, name, batch=True).read(0, 1)).T
        data = column
    return as_operand(data, name)


def is_stream(data: Any) -> bool:
    """Whether `data` is an iterable of blocks rather than one matrix."""
    if type(data) is np.ndarray:
        return False
    if isinstance(data, list | tuple):
        return bool(data) and _is_block(data[0])
    if not isinstance(data, Iterable) or hasattr(data, "shape") or hasattr(data, "__array__"):
        return False
    return not isinstance(data, range) and holder_remedy(data) is None


def only_block(data: Any) -> Any:
    """PyTorch's `DataLoader` puts each batch in a list of its own."""
    return (
        data[0] if isinstance(data, list | tuple) and len(data) == 1 and is_stream(data) else data
    )


def is_one_row(data: Any) -> bool:
    """Whether a batch is a vector, so that what is computed from it should be one too."""
    return data.ndim == 1 if _is_plain_array(data) else adapter_of(data).ndim() == 1


def _read(data: Any, request: Request) -> Operand:
    if _is_plain_array(data):  # In a stream of single rows, the walk would cost more than a row.
        return DenseOperand(with_two_axes(data, request), request.name)
    if hasattr(data, "_as_operand"):  # The library's own lazy matrices.
        own: Operand = data._as_operand()
        return own
    if remedy := holder_remedy(data):
        raise not_a_matrix(data, request.name, remedy.format(name=request.name))
    adapter = adapter_of(data)
    contents = adapter.read(request)
    operand = contents if isinstance(contents, Operand) else _read(contents, request)
    own_eps = column_epsilons(adapter.epsilons(), operand.dtype)
    column_eps = operand.column_eps if own_eps is None else np.resize(own_eps, operand.shape[1])
    if (labels := adapter.columns().labels) is not None:
        if not request.allow_missing:
            operand = refusing_missing(operand, labels, request.name)
        operand.column_labels = labels
    operand.column_eps = column_eps
    return operand


def _is_plain_array(data: Any) -> bool:
    return type(data) is np.ndarray and data.dtype.kind in "biufc" and data.dtype.char != "e"


def _is_block(item: Any) -> bool:
    if isinstance(item, list | tuple):
        return bool(item) and isinstance(item[0], list | tuple | np.ndarray)
    return not isinstance(item, Number) and adapter_of(item).ndim() == 2


class _List(Adapter):
    """A list or tuple of numbers, or of rows. It is here because each row has an adapter too."""

    def ndim(self) -> int:
        return 1 + np.ndim(self.data[0]) if self.data else 1

    def read(self, request: Request) -> Any:
        array = super().read(request)
        for labels in self._orders[1:]:
            given, names = as_names(labels), as_names(self._orders[0])
            check_columns_match(len(given), given, len(names), names, f"A row of {request.name}")
        return array

    def columns(self) -> Axis:
        return Axis(self._orders[0]) if self._orders else Axis()

    @functools.cached_property
    def _orders(self) -> list[list[Any]]:
        """The first row's labels, then those of each row that has them in another order.

        Empty unless all rows have the same labels, as windows of one column, say, have not.
        """
        first = _labels_of_row(self.data[0]) if self.data else []
        if not first:
            return []
        others = [labels for labels in map(_labels_of_row, self.data) if labels != first]
        return [first, *others] if all(set(each) == set(first) for each in others) else []


def _labels_of_row(row: Any) -> list[Any]:
    labels = None if isinstance(row, Number) else adapter_of(row).columns().labels
    return [] if labels is None else list(labels)
