"""Choose the operand for a user's container, and refuse what is not a matrix."""

import sys
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from sketchlin._linalg.types import Matrix
from sketchlin._operands.base import Operand
from sketchlin._operands.containers.dense import DenseOperand
from sketchlin._operands.containers.frame import frame_operand
from sketchlin._operands.containers.operator import OperatorOperand
from sketchlin._operands.containers.sliced import SlicedOperand
from sketchlin._operands.containers.sparse import SparseOperand
from sketchlin._operands.masked import without_mask


def is_stream(data: Any) -> bool:
    """Whether `data` is an iterable of blocks rather than one matrix."""
    if isinstance(data, list | tuple):
        return bool(data) and _has_two_axes(data[0])
    not_streams = (str, bytes, Mapping, range)
    return isinstance(data, Iterable) and not (
        isinstance(data, not_streams) or hasattr(data, "shape") or hasattr(data, "__array__")
    )


def as_operand(data: Matrix, name: str = "A", *, batch: bool = False) -> Operand:
    """Wrap a matrix without copying it. Its entries are not checked for NaN here.

    A `batch` may also be one row given as a vector, or have no rows.
    """
    if isinstance(data, Operand):
        return data
    if is_stream(data):
        raise TypeError(
            f"{name} is a stream of blocks ({type(data).__name__}), but this needs a whole matrix, "
            "which it may read in several passes. Pass an array, on disk if need be; or, for one "
            "pass, use pca, or the fit method of FrequentDirections, RowSampler or a projection."
        )
    operand = _wrap(data, name, batch)
    n, d = operand.shape
    if d == 0 or (n == 0 and not batch):
        raise ValueError(f"{name} is empty, with shape {(n, d)}; pass at least one row and column.")
    return operand


def _wrap(data: Any, name: str, batch: bool) -> Operand:
    if hasattr(data, "_as_operand"):  # The library's own lazy matrices.
        own: Operand = data._as_operand()
        return own
    if isinstance(data, LinearOperator):
        return OperatorOperand(data, name)
    if is_instance(data, "pandas", "Series") and batch:
        data = data.to_frame().T.infer_objects()
    if is_instance(data, "pandas", "DataFrame"):
        return frame_operand(data, name)
    if is_instance(data, "dask.array", "Array"):
        from sketchlin._operands.containers.dask import DaskOperand

        return DaskOperand(_with_two_axes(data, name, batch), name)
    if scipy.sparse.issparse(data):
        return SparseOperand(_with_two_axes(data, name, batch), name)
    sliceable = hasattr(data, "__getitem__") and len(getattr(data, "shape", ())) == 2
    if sliceable and not isinstance(data, np.ndarray | memoryview):
        return SlicedOperand(data, name)
    try:
        array = np.asarray(without_mask(data, name))
    except ValueError as error:
        if isinstance(data, np.ndarray):
            raise
        raise ValueError(
            f"{name} has rows of unequal length; pass a rectangular matrix."
        ) from error
    if array.ndim == 0 and array.dtype.kind not in "biufc":
        raise TypeError(f"{name} is a {type(data).__name__}, not a matrix; pass a 2-D array.")
    return DenseOperand(_with_two_axes(array, name, batch), name)


def _with_two_axes(array: Any, name: str, batch: bool) -> Any:
    if array.ndim == 1 and batch:
        return array.reshape((1, array.shape[0]))
    if array.ndim != 2:
        raise ValueError(
            f"{name} has shape {array.shape}, but a matrix has two axes; "
            "reshape it to (samples, features)."
        )
    return array


def _has_two_axes(item: Any) -> bool:
    if isinstance(item, list | tuple):
        return bool(item) and isinstance(item[0], list | tuple | np.ndarray)
    return len(getattr(item, "shape", ())) == 2


def is_instance(data: Any, module: str, name: str) -> bool:
    """`isinstance` for an optional library, without importing it."""
    return isinstance(data, getattr(sys.modules.get(module), name, ()))
