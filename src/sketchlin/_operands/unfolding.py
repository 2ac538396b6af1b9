"""An array of any number of axes as a matrix, with some axes down its rows and the rest across.

This is a tensor's unfolding (Kolda and Bader, 2009), with each group of axes in C order.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from sketchlin._linalg.blocks import Block
from sketchlin._linalg.rounding import column_epsilons
from sketchlin._operands import forms
from sketchlin._operands.containers.sliced import chunk_shape
from sketchlin._operands.dispatch import adapter_of, as_operand
from sketchlin._operands.operand import Operand
from sketchlin._runtime.checks import check_fits_in_memory

Places = tuple[int, ...]


def unfolded(data: Any, rows: Places, columns: Places, name: str, allow_missing: bool) -> Operand:
    """`rows` and `columns` are the places of their axes in `data`."""
    if len(columns) == 1 and rows + columns in ((0,), (0, 1)):
        return as_operand(data, name, batch=True, allow_missing=allow_missing)
    if (rows, columns) == ((1,), (0,)):
        operand = _transposed(as_operand(data, name, allow_missing=allow_missing), name)
    else:
        matrix = _as_matrix(adapter_of(data).entries(), rows, columns, name)
        operand = as_operand(matrix, name, batch=True, allow_missing=allow_missing)
    # Entries may have been widened on the way, and each column may now draw on any stored one.
    if (eps := column_epsilons(adapter_of(data).epsilons(), operand.dtype)) is not None:
        operand.column_eps = np.full(operand.shape[1], eps.max())
    return operand


def _as_matrix(array: Any, rows: Places, columns: Places, name: str) -> Any:
    shape = _size(array, rows), _size(array, columns)
    if np.isnan(shape).any():
        raise ValueError(f"{name} has axes of unknown length; call {name}.compute_chunk_sizes().")
    if hasattr(array, "reshape") and all(_merges(array, axes) for axes in (rows, columns)):
        return array.transpose(rows + columns).reshape(shape)
    return _Unfolded(array, rows, columns)


def _transposed(A: Operand, name: str) -> Operand:
    """A table of separate columns cannot be read across, so it alone is copied."""
    if (Ah := A.adjoint()) is None:
        check_fits_in_memory(f"The transpose of {name}", A.shape, A.dtype, "transpose it first")
        return as_operand(forms.loaded(A).T, name)
    return Ah.mapped(_Conjugate()) if A.dtype.kind == "c" else Ah


def _size(array: Any, axes: Places) -> int:
    return math.prod(array.shape[axis] for axis in axes)


def _merges(array: Any, axes: Places) -> bool:
    """Whether `reshape` joins these axes without a copy. A lazy or sparse array has no strides."""
    if not isinstance(array, np.ndarray):
        return True
    steps = [(array.strides[axis], array.shape[axis]) for axis in axes if array.shape[axis] > 1]
    return all(outer == inner * n for (outer, _), (inner, n) in itertools.pairwise(steps))


class _Conjugate:
    def __call__(self, block: Block, start: int) -> Block:
        return block.conj()

    def adjoint(self) -> "_Conjugate":
        return self


class _Unfolded:
    """Slices of the matrix, put together from slices of the array."""

    def __init__(self, array: Any, rows: Places, columns: Places) -> None:
        self.array, self.groups, self.order = array, (rows, columns), rows + columns
        self.shape = _size(array, rows), _size(array, columns)
        self.dtype = getattr(array, "dtype", None)
        self.chunks = self._stripe(rows), self._stripe(columns)

    def _stripe(self, axes: Places) -> int:
        """How many consecutive rows, or columns, share the array's stored chunks."""
        chunks = chunk_shape(self.array)
        for place, axis in enumerate(axes if isinstance(chunks, tuple) else ()):
            if isinstance(chunk := chunks[axis], int) and chunk > 1:
                return chunk * _size(self.array, axes[place + 1 :])
        return 1

    def __getitem__(self, key: Any) -> Any:
        spans = key if isinstance(key, tuple) else (key, slice(None))
        down, across = (
            list(_boxes([self.array.shape[axis] for axis in axes], *span.indices(size)[:2]))
            for axes, span, size in zip(self.groups, spans, self.shape, strict=True)
        )
        stripes = [[self._read(rows + columns) for columns in across] for rows in down]
        return _joined([_joined(stripe, axis=1) for stripe in stripes], axis=0)

    def _read(self, box: tuple[slice, ...]) -> Any:
        key = tuple(box[place] for place in np.argsort(self.order))
        part, split = np.asanyarray(self.array[key]).transpose(self.order), len(self.groups[0])
        return part.reshape(math.prod(part.shape[:split]), math.prod(part.shape[split:]))


def _boxes(shape: Sequence[int], start: int, stop: int) -> Iterator[tuple[slice, ...]]:
    """The few boxes that hold an array's entries from `start` to `stop`, in C order."""
    if len(shape) <= 1 or start >= stop:
        yield (slice(start, stop),) * len(shape)
        return
    inner = math.prod(shape[1:])
    while start < stop:
        index, offset = divmod(start, inner)
        count = 1 if offset else max(1, (stop - start) // inner)
        for box in _boxes(shape[1:], offset, min(inner, offset + stop - start)):
            yield slice(index, index + count), *box
        start = (index + count) * inner


def _joined(parts: list[Any], axis: int) -> Any:
    if len(parts) == 1:
        return parts[0]
    return (np.ma if any(map(np.ma.isMaskedArray, parts)) else np).concatenate(parts, axis)
