"""Many small positive definite systems at once.

They lie along the last axis, so that each step is one vector operation on all of them: LAPACK
spends longer starting on so small a system than solving it. A Hermitian matrix is packed as the
rows of its lower triangle.
"""

import numpy as np

from sketchlin._linalg.small import conjugate
from sketchlin._linalg.types import Array


def packed_length(size: int) -> int:
    return size * (size + 1) // 2


def packed_diagonal(size: int) -> Array:
    return np.cumsum(np.arange(1, size + 1)) - 1


def unpacked(packed: Array, size: int) -> Array:
    """One packed matrix, as a square one."""
    lower = np.zeros((size, size), packed.dtype)
    lower[np.tril_indices(size)] = packed
    return lower + conjugate(np.tril(lower, -1)).T


def outer_products(vectors: Array) -> Array:
    """``v vᴴ`` of each column, packed. Those of a stack of matrices are summed."""
    stack = vectors if vectors.ndim == 3 else vectors[None]
    _, size, count = stack.shape
    packed, conjugates = np.empty((packed_length(size), count), stack.dtype), conjugate(stack)
    for i in range(size):
        np.einsum("an,abn->bn", stack[:, i], conjugates[:, : i + 1], out=packed[_row(i)])
    return packed


def _row(i: int) -> slice:
    return slice(packed_length(i), packed_length(i + 1))


class Systems:
    """``M + diag(ridge)`` = LLᴴ for each packed semidefinite M, held as T = L⁻¹."""

    def __init__(self, packed: Array, ridge: Array) -> None:
        size, count = len(ridge), packed.shape[1]
        self.T = T = np.zeros((size, size, count), packed.dtype)
        for i in range(size):
            row, before = packed[_row(i)], T[:i, :i]
            factor = np.einsum("abn,bn->an", before, conjugate(row[:i]))
            left = row[i].real - np.einsum("an,an->n", factor, conjugate(factor)).real
            # Only rounding could take a pivot below its ridge.
            T[i, i] = (np.maximum(left, 0) + ridge[i]) ** -0.5
            T[i, :i] = np.einsum("an,abn->bn", conjugate(factor) * -T[i, i], before)

    def solve(self, sides: Array) -> Array:
        half = np.einsum("abn,bn->an", self.T, sides)
        return conjugate(np.einsum("abn,an->bn", self.T, conjugate(half)))

    def log_determinants(self) -> Array:
        logs: Array = -2 * np.log(np.diagonal(self.T).real).sum(axis=1)
        return logs

    def inverses(self) -> Array:
        """Packed."""
        T = self.T
        packed = np.empty((packed_length(len(T)), T.shape[2]), T.dtype)
        for i in range(len(T)):
            np.einsum("an,abn->bn", conjugate(T[i:, i]), T[i:, : i + 1], out=packed[_row(i)])
        return packed
