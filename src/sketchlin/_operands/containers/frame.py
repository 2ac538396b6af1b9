"""pandas DataFrames. pandas is never imported here: whoever has a frame has imported it."""

from typing import Any

import numpy as np

from sketchlin._linalg.types import Array, DType, floating_dtype
from sketchlin._operands.base import Operand, Tally
from sketchlin._operands.containers.dense import DenseOperand
from sketchlin._operands.containers.sparse import SparseOperand


def frame_operand(frame: Any, name: str) -> Operand:
    columns = [_column_values(label, column, name) for label, column in frame.items()]
    dtypes = set(frame.dtypes)
    operand: Operand
    if columns and all(getattr(dtype, "fill_value", None) == 0 for dtype in dtypes):
        operand = SparseOperand(frame.sparse.to_coo(), name)
    elif not columns or (len(dtypes) == 1 and _is_one_array(columns)):
        operand = DenseOperand(frame.to_numpy(None if columns else np.float64), name)
    else:
        common = np.result_type(*{floating_dtype(_numpy_dtype(dtype)) for dtype in dtypes})
        operand = _ColumnsOperand(columns, common)
    operand.column_names = tuple(str(label) for label in frame.columns)
    return operand


class _ColumnsOperand(Operand):
    """Columns that live in separate arrays, gathered one block at a time."""

    def __init__(self, columns: list[Any], dtype: DType, tally: Tally | None = None) -> None:
        super().__init__((len(columns[0]), len(columns)), dtype, tally)
        self.columns = columns

    def read(self, start: int, stop: int) -> Array:
        block = np.empty((stop - start, self.shape[1]), self.dtype, order="F")
        for index, column in enumerate(self.columns):
            block[:, index] = column[start:stop]
        return block


def _column_values(label: Any, column: Any, name: str) -> Any:
    dtype = _numpy_dtype(column.dtype)
    if dtype is None or dtype.kind not in "biufc":
        raise TypeError(
            f"Column {label!r} of {name} has dtype {column.dtype}, which is not numeric; "
            "drop it or encode it as numbers."
        )
    if column.hasnans:
        raise ValueError(
            f"Column {label!r} of {name} has a missing value (NaN or NA); drop or fill it first."
        )
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def _numpy_dtype(dtype: Any) -> Any:
    """The NumPy dtype behind a plain, nullable or sparse pandas dtype, if there is one."""
    for candidate in (dtype, getattr(dtype, "numpy_dtype", None)):
        if isinstance(candidate, np.dtype):
            return candidate
    return dtype.subtype if hasattr(dtype, "fill_value") else None


def _is_one_array(columns: list[Any]) -> bool:
    """Whether all columns view the same array, so that `to_numpy` need not copy."""
    owner = getattr(columns[0], "base", None)
    return owner is not None and all(getattr(column, "base", None) is owner for column in columns)
