"""PyTorch tensors, as NumPy's or SciPy's arrays. No gradient flows through a call."""

import sys
from typing import Any

import numpy as np
import scipy.sparse

from sketchlin._linalg.types import Array


def bare_tensor(tensor: Any) -> Any:
    """A tensor of one or two axes: its own memory if NumPy can view it, else converted rows."""
    tensor = tensor.detach()
    if tensor.layout != sys.modules["torch"].strided:
        return _as_scipy(tensor) if tensor.ndim == 2 else _as_numpy(tensor.to_dense())
    is_viewable = tensor.is_cpu and not _is_narrow(tensor)
    return _as_numpy(tensor) if is_viewable or tensor.ndim < 2 else _ConvertedRows(tensor)


def _as_scipy(tensor: Any) -> Any:
    if tensor.layout == sys.modules["torch"].sparse_csr:
        parts = tensor.values(), tensor.col_indices(), tensor.crow_indices()
        return scipy.sparse.csr_array(tuple(map(_as_numpy, parts)), shape=tensor.shape)
    # Not coalesced, since that would add duplicates in the input's dtype.
    entries = tensor.to_sparse_coo()
    values, places = _as_numpy(entries._values()), _as_numpy(entries._indices())
    if values.ndim == 2:  # Whole rows are stored, as in the gradient of an embedding.
        width = tensor.shape[1]
        places = np.array([np.repeat(places[0], width), np.tile(np.arange(width), len(values))])
    return scipy.sparse.coo_array((values.ravel(), tuple(places)), shape=tensor.shape)


def _is_narrow(tensor: Any) -> bool:
    """NumPy has no bfloat16, and no floats of one byte."""
    return bool(tensor.is_floating_point() and tensor.element_size() < 4)


def _as_numpy(tensor: Any) -> Array:
    array: Array = (tensor.float() if _is_narrow(tensor) else tensor).numpy(force=True)
    return array


class _ConvertedRows:
    def __init__(self, tensor: Any) -> None:
        self.tensor, self.shape = tensor, tuple(tensor.shape)

    def __getitem__(self, rows: slice) -> Array:
        return _as_numpy(self.tensor[rows])
