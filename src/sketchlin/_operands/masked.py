"""Masked arrays are welcome as long as nothing is masked."""

from typing import Any

import numpy as np


def as_array(data: Any) -> Any:
    """`np.asanyarray`, which would drop the masks of a list of rows."""
    if isinstance(data, list | tuple) and any(isinstance(row, np.ma.MaskedArray) for row in data):
        return np.ma.stack(data)
    return np.asanyarray(data)


def without_mask(array: Any, name: str) -> Any:
    if not isinstance(array, np.ma.MaskedArray):
        return array
    if np.any(array.mask):
        raise ValueError(
            f"{name} has masked entries, which are missing values; fill them first, "
            f"as with {name}[:].filled(0)."
        )
    return array.data
