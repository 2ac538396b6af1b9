"""The values of a completed table at chosen places, from only the rows that have one."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sketchlin._linalg.types import Array
from sketchlin._operands import Block, Operand


def values_at(X: Operand, at: Any, values: Callable[[Block, Array, Array], Array]) -> Array:
    """One pass. ``values(block, rows, columns)`` gives those of some rows of `X`."""
    rows, columns = _checked_places(at, X.shape)
    order = np.argsort(rows, axis=None)
    i, j, dtype = rows.ravel()[order], columns.ravel()[order], X.dtype

    def part(block: Block, start: int) -> Array:
        low, high = np.searchsorted(i, [start, start + block.shape[0]])
        if low == high:
            return np.empty(0, dtype)
        wanted, places = np.unique(i[low:high] - start, return_inverse=True)
        return values(block[wanted], places, j[low:high])

    found = np.empty(rows.size, dtype)
    if rows.size:
        found[order] = np.concatenate(X.collect(part))
    return found.reshape(rows.shape)


def _checked_places(at: Any, shape: tuple[int, int]) -> list[Array]:
    if not isinstance(at, tuple) or len(at) != 2:
        raise TypeError("at is not a tuple of two arrays; pass at=(rows, columns).")
    places = [np.asarray(indices) for indices in at]
    for axis, indices, length in zip(("row", "column"), places, shape, strict=True):
        if indices.size and indices.dtype.kind not in "iu":
            raise TypeError(
                f"The {axis}s of at have dtype {indices.dtype}; pass integer positions."
            )
        if (outside := indices[(indices < 0) | (indices >= length)]).size:
            raise ValueError(
                f"at has the {axis} {outside[0]}, which is out of range for X of shape {shape}; "
                f"pass {axis}s from 0 to {length - 1}."
            )
    try:
        return list(np.broadcast_arrays(*(indices.astype(np.intp) for indices in places)))
    except ValueError:
        raise ValueError(
            f"at has rows of shape {places[0].shape} and columns of shape {places[1].shape}; "
            "pass a column for each row, or shapes that broadcast."
        ) from None
