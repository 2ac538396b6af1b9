"""pandas and Dask DataFrames. Whoever has one has imported its library."""

from typing import Any

import numpy as np

from sketchlin._operands.base import Operand
from sketchlin._operands.containers.dense import DenseOperand
from sketchlin._operands.containers.frame import Column, array_column, columns_operand, common_dtype
from sketchlin._operands.containers.sparse import SparseOperand
from sketchlin._operands.containers.tables.arrow import arrow_column


def pandas_operand(frame: Any, name: str) -> Operand:
    columns = _columns(frame)
    common_dtype(columns, name)
    dtypes = set(frame.dtypes)
    if columns and all(getattr(dtype, "fill_value", None) == 0 for dtype in dtypes):
        return SparseOperand(frame.sparse.to_coo(), name)
    if len(dtypes) == 1 and _is_one_array(columns):
        return DenseOperand(frame.to_numpy(), name)
    return columns_operand(columns, name)


def dask_frame_array(frame: Any, name: str) -> Any:
    """The lazy array of a Dask DataFrame's values."""
    # Dask's sample of the columns has no rows, so nothing shows that objects are numbers.
    columns = [
        column._replace(dtype=None) if column.kind == np.dtype(object) else column
        for column in _columns(frame._meta)
    ]
    return frame.astype(common_dtype(columns, name)).to_dask_array(lengths=True)


def _columns(frame: Any) -> list[Column]:
    return [_column(label, series) for label, series in frame.items()]


def _column(label: Any, series: Any) -> Column:
    kind = series.dtype
    if isinstance(kind, np.dtype):
        return array_column(label, series.to_numpy())
    if hasattr(kind, "pyarrow_dtype"):
        return arrow_column(label, series.array.__arrow_array__())
    is_sparse = hasattr(kind, "fill_value")
    dtype = kind.subtype if is_sparse else getattr(kind, "numpy_dtype", None)
    if kind == "boolean" and series.hasnans:  # NumPy would read its NA as an object.
        series = series.astype("Float64")
    return Column(label, kind, dtype, series.array)


def _is_one_array(columns: list[Column]) -> bool:
    """Whether all columns view the same array, so that `to_numpy` need not copy."""
    owners = [getattr(column.values, "base", None) for column in columns]
    return owners[0] is not None and all(owner is owners[0] for owner in owners)
