"""NumPy's own tables: structured arrays, and arrays of objects."""

from sketchlin._linalg.types import Array
from sketchlin._operands.base import Operand
from sketchlin._operands.containers.frame import array_column, columns_operand


def records_operand(records: Array, name: str) -> Operand:
    if records.ndim > 1:
        raise ValueError(
            f"{name} is a structured array of shape {records.shape}, but its fields are the "
            "columns; reshape it to one record for each row."
        )
    rows, fields = records.reshape(-1), records.dtype.names or ()
    return columns_operand([array_column(field, rows[field]) for field in fields], name)


def objects_operand(array: Array, name: str) -> Operand:
    return columns_operand([array_column(*pair) for pair in enumerate(array.T)], name)
