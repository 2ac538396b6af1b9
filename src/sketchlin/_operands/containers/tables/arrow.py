"""Arrow tables and record batches."""

import sys
from typing import Any

import numpy as np

from sketchlin._linalg.types import Array, DType, floating_dtype
from sketchlin._operands.base import Operand
from sketchlin._operands.containers.frame import Column, columns_operand


def arrow_operand(table: Any, name: str) -> Operand:
    pairs = zip(table.column_names, table.columns, strict=True)
    return columns_operand([arrow_column(*pair) for pair in pairs], name)


def arrow_column(label: Any, array: Any) -> Column:
    types, kind = sys.modules["pyarrow"].types, array.type
    if types.is_integer(kind) or types.is_floating(kind):
        dtype = np.dtype(kind.to_pandas_dtype())
        is_one_buffer = getattr(array, "num_chunks", 1) == 1 and not array.null_count
        values = np.asarray(array) if is_one_buffer else _Converted(array, floating_dtype(dtype))
        return Column(label, kind, dtype, values)
    if types.is_boolean(kind) or types.is_decimal(kind) or types.is_null(kind):
        return Column(label, kind, np.dtype(float), _Converted(array, np.dtype(float)))
    return Column(label, kind, None, array)


class _Converted:
    """A column that NumPy cannot view, converted a slice at a time."""

    def __init__(self, array: Any, dtype: DType) -> None:
        self.array, self.dtype = array, dtype

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, rows: slice) -> Array:
        return np.asarray(self.array[rows].cast(self.dtype.name, safe=False))
