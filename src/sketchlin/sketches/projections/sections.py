"""A random matrix S, and the runs of its columns that are generated for one product."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import scipy.sparse

from sketchlin._linalg.streams import RandomStream
from sketchlin._linalg.types import Array, DType
from sketchlin._operands import Block

#: Entries of S generated at a time, and entries of a temporary product.
SECTION_ENTRIES = 2**21


class Section(Protocol):
    """Consecutive columns of S. Several threads may use one at once."""

    def multiply(self, block: Block, out: Array, *, add: bool) -> None:
        """Write ``S @ block`` to `out`, or add it. The block is dense, CSR or CSC."""

    def transpose_times(self, Y: Array) -> Array:
        """``Sᵀ @ Y``."""


@dataclass(frozen=True)
class RandomMatrix(ABC):
    """A real S with `size` rows and E[SᵀS] = I. Column j depends only on the stream and on j."""

    size: int
    stream: RandomStream

    @abstractmethod
    def section(self, start: int, stop: int, dtype: DType, *, sparse_data: bool) -> Section:
        """Columns `start` to `stop`, in the form that multiplies such data fastest."""

    def column_entries(self, *, sparse_data: bool) -> int:
        """About how many numbers a section holds for each column."""
        return self.size

    @property
    def has_empty_columns(self) -> bool:
        """If so, a NaN in the data need not reach the product."""
        return False

    def spans(self, start: int, stop: int, *, sparse_data: bool) -> Iterator[tuple[int, int]]:
        """Cut the columns into runs small enough to generate."""
        step = max(1, SECTION_ENTRIES // self.column_entries(sparse_data=sparse_data))
        return ((low, min(low + step, stop)) for low in range(start, stop, step))


class DenseSection:
    def __init__(self, transposed: Array) -> None:
        self.transposed = transposed

    def multiply(self, block: Block, out: Array, *, add: bool) -> None:
        if not isinstance(block, np.ndarray):
            self._multiply_sparse(block, out, add)
            return
        # NumPy hands BLAS only a row-major output.
        by_rows = out.strides[0] >= out.strides[1]
        left, right = (self.transposed.T, block) if by_rows else (block.T, self.transposed)
        target = out if by_rows else out.T
        if add:
            target += left @ right
        else:
            np.matmul(left, right, out=target)

    def transpose_times(self, Y: Array) -> Array:
        product: Array = self.transposed @ Y
        return product

    def _multiply_sparse(self, block: Any, out: Array, add: bool) -> None:
        if add and block.format == "csr" and 4 * block.nnz < block.shape[1]:
            touched, compact = without_empty_columns(block)
            out[:, touched] += (compact.T @ self.transposed).T
            return
        step = max(1, SECTION_ENTRIES // len(out))
        whole = block.format == "csr" or block.shape[1] <= step
        for low in [0] if whole else range(0, block.shape[1], step):
            span = slice(None) if whole else slice(low, low + step)
            part = block if whole else block[:, span]
            store(out[:, span], (part.T @ self.transposed).T, add=add)


def store(out: Array, values: Array, *, add: bool) -> None:
    if add:
        out += values
    else:
        out[...] = values


def without_empty_columns(csr: Any) -> tuple[Array, Any]:
    """The indices of the columns that have entries, and those columns."""
    touched, indices = np.unique(csr.indices, return_inverse=True)
    parts = csr.data, indices, csr.indptr
    return touched, scipy.sparse.csr_array(parts, shape=(csr.shape[0], len(touched)))
