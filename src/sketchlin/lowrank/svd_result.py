"""A truncated SVD that can be unpacked, multiplied and solved with."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from sketchlin._linalg.rounding import rounding_floor
from sketchlin._linalg.small import adjoint
from sketchlin._linalg.types import Array, Matrix, Rows, double_dtype, epsilon, floating_dtype
from sketchlin._operands import forms
from sketchlin._operands.dispatch import as_columns, is_instance, is_one_row
from sketchlin._plan.accuracy import PROMISED_FLOOR
from sketchlin._runtime.checks import check_finite, check_fits_in_memory
from sketchlin._runtime.result import Result


@dataclass(frozen=True, eq=False, repr=False)
class SVDResult(Result):
    """A ≈ U diag(s) Vh, as returned by `svd`. It unpacks as ``U, s, Vh``.

    ``result @ x`` and ``y @ result`` multiply in factored form, in O((n + d) k) a vector.

    Attributes
    ----------
    U : array of shape (n, k)
        Orthonormal columns; a Dask array if A was one.
    s : ndarray of shape (k,)
        Singular values, in descending order.
    Vh : ndarray of shape (k, d)
        Orthonormal rows. In each, the first entry within 1% of the largest magnitude is real and
        positive.
    error : float
        ‖A − U diag(s) Vh‖_F / ‖A‖_F.
    converged : bool
        Whether every singular value was found to be within `tol`.
    method : str
        The method that gave the result: "krylov", "power" or "exact"; for a stream,
        "frequent_directions".
    passes : int
        How often the data was read.
    """

    U: Rows
    s: Array
    Vh: Array
    error: float
    converged: bool
    method: str
    passes: int

    # Makes NumPy hand `y @ result` over to `__rmatmul__`.
    __array_ufunc__ = None

    @property
    def rank(self) -> int:
        """The number of singular triplets, k."""
        return len(self.s)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of A."""
        return self.U.shape[0], self.Vh.shape[1]

    def __iter__(self) -> Iterator[Any]:
        return iter((self.U, self.s, self.Vh))

    def __matmul__(self, x: Matrix) -> Rows:
        x = _vectors("x", x, self.shape[1], axis=0)
        return self.U @ ((self.Vh @ x).T * self.s).T

    def __rmatmul__(self, y: Matrix) -> Rows:
        y = _vectors("y", y, self.shape[0], axis=-1)
        return ((y @ self.U) * self.s) @ self.Vh

    def solve(self, b: Matrix) -> Array:
        """Apply the pseudo-inverse: the shortest x that minimises ‖U diag(s) Vh x − b‖.

        A singular value counts as zero if the rounding of the columns it draws on could cause it.

        Parameters
        ----------
        b : array of shape (n,) or (n, m)

        Returns
        -------
        ndarray of shape (d,) or (d, m)
        """
        b = _vectors("b", b, self.shape[0], axis=0)
        weights = np.asarray(b.T.conj() @ self.U).conj()
        is_signal = above_rounding(self.s, self.Vh)
        weights = np.divide(weights, self.s, out=np.zeros_like(weights), where=is_signal)
        x: Array = adjoint(self.Vh) @ weights.T
        return x

    def to_array(self) -> Rows:
        """The approximation as a dense n×d array; a lazy one if `U` is a Dask array."""
        if isinstance(self.U, np.ndarray):
            remedy = "multiply in factored form with `result @ x`"
            check_fits_in_memory("The dense approximation", self.shape, self.Vh.dtype, remedy)
        return self.U @ (self.s[:, None] * self.Vh)

    def _summary(self) -> dict[str, object]:
        shown = ("shape", "rank", "s", "error", "converged", "method", "passes")
        return {name: getattr(self, name) for name in shown}


def above_rounding(s: Array, Vh: Array, offsets: Array | float = 0.0) -> Array:
    """Which values are safe to divide by: neither the data's rounding nor the solver's."""
    of_solver = PROMISED_FLOOR * epsilon(double_dtype(s.dtype)) * float(s[0])
    above: Array = s > np.maximum(rounding_floor(s, Vh, s.dtype, offsets), of_solver)
    return above


def _vectors(name: str, given: Any, length: int, axis: int) -> Any:
    is_lazy = scipy.sparse.issparse(given) or is_instance(given, "dask.array", "Array")
    vectors = given
    if not is_lazy and type(given) is not np.ndarray:
        vectors = forms.dense(as_columns(given, name))
        vectors = vectors[:, 0] if is_one_row(given) else vectors
    if (dtype := floating_dtype(vectors.dtype, name)) != vectors.dtype:
        vectors = vectors.astype(dtype)
    if vectors.ndim not in (1, 2) or vectors.shape[axis] != length:
        matrix = f"({length}, m)" if axis == 0 else f"(m, {length})"
        raise ValueError(f"{name} has shape {vectors.shape}; pass shape ({length},) or {matrix}.")
    if is_instance(vectors, "dask.array", "Array"):
        return vectors.map_blocks(_finite, name, meta=vectors._meta)
    return _finite(vectors, name)


def _finite(block: Any, name: str) -> Any:
    check_finite(block.tocoo() if scipy.sparse.issparse(block) else block, name)
    return block
