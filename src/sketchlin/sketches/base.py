"""What every sketch derives from its matrix B."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np

from sketchlin._krylov.norm import hermitian_norm
from sketchlin._linalg import blocks
from sketchlin._linalg.small import sign_factors, thin_svd
from sketchlin._linalg.types import Array, Matrix, double_dtype, epsilon
from sketchlin._operands import Operand, as_operand
from sketchlin._operands.columns import Names, check_same_columns
from sketchlin._operands.scaled import measured
from sketchlin._runtime.checks import check_integer
from sketchlin._runtime.display import Summarized
from sketchlin._runtime.exclusive import exclusive


class SketchBase(Summarized):
    """Gives `directions` and `error` to any class with a `matrix`."""

    _column_names: Names = None

    @property
    @abstractmethod
    def matrix(self) -> Array:
        """B: dense, with the columns of A."""

    def directions(self, rank: int) -> tuple[Array, Array]:
        """The leading singular values and right singular vectors of B, which estimate A's.

        Parameters
        ----------
        rank : int
            How many to return; at most the number of columns, and the size of the sketch.

        Returns
        -------
        s : ndarray of shape (rank,)
            In descending order. Where B has fewer than `rank` rows, the rest are zero.
        Vh : ndarray of shape (rank, d)
            Orthonormal rows. In each, the first entry within 1% of the largest magnitude is real
            and positive.
        """
        B = self._fitted_matrix()
        rank = check_integer("rank", rank, most=min(self._most_rows(B), B.shape[1]))
        _, s, Vh = thin_svd(np.pad(B, ((0, max(0, rank - len(B))), (0, 0))))
        return s[:rank], Vh[:rank] * sign_factors(Vh[:rank])[:, None]

    def error(self, A: Matrix) -> float:
        """Estimate ‖AᴴA − BᴴB‖₂ / ‖A‖_F², without forming AᴴA.

        Lanczos iteration finds it to about three digits, down to the rounding error of A's dtype.
        Each of its steps, typically five to fifteen, is a pass over `A`.

        Parameters
        ----------
        A : matrix of shape (n, d)
            The data that was sketched, in any container that can be read more than once.
        """
        B = self._fitted_matrix()
        operand = self._operand(A)
        check_same_columns(operand, B.shape[1], self._column_names, "A")
        scaled = measured(operand, "A")
        operand, total = scaled.operand, scaled.total
        if not total:
            return math.inf if B.any() else 0.0
        dtype = np.result_type(operand.dtype, B.dtype)
        B = scaled.scale.apply(B.astype(double_dtype(dtype))) / math.sqrt(total)

        def difference(Vh: Array) -> Array:
            gap: Array = _gram_times(operand, Vh) / total - blocks.gram_times(B, Vh)
            return gap

        return hermitian_norm(difference, B.shape[1], dtype, epsilon(operand.dtype))

    def _fitted_matrix(self) -> Array:
        B = self.matrix
        if not B.shape[1]:
            raise ValueError(f"This {type(self).__name__} has seen no rows; call fit first.")
        return B

    def _operand(self, A: Matrix) -> Operand:
        """The matrix that B stands in for, given the user's `A`."""
        return as_operand(A)

    def _most_rows(self, B: Array) -> int:
        """How many rows B may come to have."""
        return len(B)


class SizedSketch(SketchBase):
    """A sketch of a fixed size. Its data is `_state`: None, or of `shape` (any, columns)."""

    def __init__(self, size: int) -> None:
        self._size = check_integer("size", size)
        self._forget()

    @property
    def size(self) -> int:
        """The number of rows that the sketch keeps."""
        return self._size

    @property
    def n_rows(self) -> int:
        """The number of rows summarised so far."""
        return self._n_rows

    @property
    @exclusive
    def matrix(self) -> Array:
        """B, as a new dense array with the columns of A. Its shape is (0, 0) before any row."""
        return np.empty((0, 0)) if self._state is None else self._matrix()

    @abstractmethod
    def _options(self) -> dict[str, Any]:
        """The constructor's arguments, except `rng`."""

    @abstractmethod
    def _matrix(self) -> Array: ...

    def _forget(self) -> None:
        self._state: Any = None
        self._n_rows = 0
        self._column_names = None

    def _most_rows(self, B: Array) -> int:
        return max(self.size, len(B))

    def _summary(self) -> dict[str, object]:
        seen = {} if self._state is None else {"columns": self._state.shape[1]}
        return {**self._options(), "n_rows": self.n_rows, **seen}


def _gram_times(operand: Operand, Vh: Array) -> Array:
    """The fused product, also of a real operand with complex vectors."""
    if Vh.dtype.kind != "c" or operand.dtype.kind == "c":
        return operand.gram_times(Vh)
    real, imaginary = np.split(operand.gram_times(np.concatenate([Vh.real, Vh.imag])), 2)
    product: Array = real + 1j * imaginary
    return product
