"""A masked entry is a missing value: refused, or read as NaN where those are allowed."""

from typing import Any

import numpy as np

from sketchlin._linalg.types import floating_dtype
from sketchlin._runtime.checks import MissingValueError


def as_array(data: Any, name: str = "A") -> Any:
    """`np.asanyarray`, which would drop the masks of a list of rows."""
    rows = data if isinstance(data, list | tuple) else ()
    try:
        has_masks = any(isinstance(row, np.ma.MaskedArray) for row in rows)
        return np.ma.stack(rows) if has_masks else np.asanyarray(data)
    except ValueError as error:
        raise ValueError(
            f"{name} has rows of unequal length; pass a rectangular matrix."
        ) from error
    except RuntimeError:  # Tensors that need gradients refuse to be converted.
        return np.asanyarray(_detached(data))


def _detached(data: Any) -> Any:
    if isinstance(data, list | tuple):
        return [_detached(item) for item in data]
    return data.detach() if hasattr(data, "detach") else data


def without_mask(array: Any, name: str, allow_missing: bool = False) -> Any:
    if not isinstance(array, np.ma.MaskedArray):
        return array
    if not np.any(array.mask):
        return array.data
    if not allow_missing:
        raise MissingValueError(
            f"{name} has masked entries, which are missing values; fill them first, "
            f"as with {name}[:].filled(0)."
        )
    return np.where(
        array.mask, np.nan, array.data.astype(floating_dtype(array.dtype, name), copy=False)
    )
