"""Masked arrays are welcome as long as nothing is masked."""

from typing import Any

import numpy as np


def without_mask(array: Any, name: str) -> Any:
    if not isinstance(array, np.ma.MaskedArray):
        return array
    if np.any(array.mask):
        raise ValueError(
            f"{name} has masked entries, which are missing values; fill them first, "
            f"as with {name}[:].filled(0)."
        )
    return array.data
