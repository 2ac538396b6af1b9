"""PyTorch tensors, as NumPy's or SciPy's arrays. No gradient flows through a call."""

import sys
from typing import Any

import numpy as np
import scipy.sparse

from sketchlin._linalg.types import Array, Rows
from sketchlin._operands.containers.adapter import Adapter, Axis, Request, check_at_most_two_axes


class TorchTensor(Adapter):
    module, classes = "torch", ("Tensor",)

    def read(self, request: Request) -> Any:
        """The tensor's own memory if NumPy can view it, else rows that are converted as read."""
        check_at_most_two_axes(self.data, request.name)
        return self.entries()

    def entries(self) -> Any:
        tensor = self.data.detach()
        if tensor.layout != self.library.strided:
            return _as_scipy(tensor) if tensor.ndim == 2 else _as_numpy(tensor.to_dense())
        is_viewable = tensor.is_cpu and not _is_narrow(tensor)
        return _as_numpy(tensor) if is_viewable or tensor.ndim < 2 else _ConvertedRows(tensor)

    def epsilons(self) -> list[float]:
        return [self.library.finfo(self.data.dtype).eps] if _is_narrow(self.data) else []

    def emptied(self) -> Adapter:
        return TorchTensor(self.library.empty(0, device=self.data.device))

    def unwrap(self, output: Any, *axes: Axis) -> Rows:
        return _as_numpy(self.library.as_tensor(output))

    def wrap(self, values: Rows, *axes: Axis) -> Any:
        """On the tensor's device, in the dtype of `values`."""
        # PyTorch takes neither negative strides nor read-only memory.
        array = np.require(values, requirements=["C_CONTIGUOUS", "WRITEABLE"])
        return self.library.as_tensor(array, device=self.data.device)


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

    def __getitem__(self, key: Any) -> Array:
        return _as_numpy(self.tensor[key])
