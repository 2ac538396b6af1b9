"""A truncated SVD that can be unpacked, multiplied and solved with."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import scipy.sparse

from sketchlin._linalg.rounding import rounding_floor
from sketchlin._linalg.small import adjoint
from sketchlin._linalg.types import Array, Matrix, Rows, double_dtype, epsilon, floating_dtype
from sketchlin._operands import as_operand, forms
from sketchlin._operands.columns import Names, check_same_columns
from sketchlin._operands.dispatch import as_columns, is_instance, is_one_row
from sketchlin._operands.layout import Grid, Layout
from sketchlin._plan.accuracy import PROMISED_FLOOR
from sketchlin._runtime.checks import check_finite, check_fits_in_memory, check_integer
from sketchlin._runtime.progress import show_progress
from sketchlin._runtime.result import deferring
from sketchlin.lowrank.laid_out import LaidOut
from sketchlin.lowrank.residuals import left_residuals, of_shape, right_residuals


@deferring("error")
@dataclass(frozen=True, eq=False, repr=False)
class SVDResult(LaidOut):
    """A ≈ U diag(s) Vh, as returned by `svd`. It unpacks as ``U, s, Vh``.

    ``result @ x`` and ``y @ result`` multiply in factored form, in O((n + d) k) a vector.
    With `samples` or ``output="input"``, arrays take the input's axes and container.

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
        ‖A − U diag(s) Vh‖_F / ‖A‖_F. For an operator it costs 65 products, so it is estimated
        only when it is first read or saved. Until then, the result keeps the operator.
    converged : bool
        Whether every singular value was found to be within `tol`.
    method : str
        The method that gave the result: "krylov", "power" or "exact"; for a stream,
        "frequent_directions".
    passes : int
        How often the data was read.
    noise_threshold : float or None
        With ``rank="auto"``, the level of the noise, in the units of the singular values.
    """

    U: Rows
    s: Array
    Vh: Array
    error: float
    converged: bool
    method: str
    passes: int
    _column_names: Names = None
    _layout: Layout | None = None
    noise_threshold: float | None = None
    _column_eps: Array | None = None

    _AXES: ClassVar = {"s": "k", "U": "nk", "Vh": "kd"}
    # Makes NumPy hand `y @ result` over to `__rmatmul__`.
    __array_ufunc__ = None

    @property
    def rank(self) -> int:
        """The number of singular triplets, k."""
        return len(self.s)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of A as a matrix."""
        if self._layout:
            return self._layout.rows.size, self._layout.columns.size
        return self.U.shape[0], self.Vh.shape[1]

    @property
    def T(self) -> "SVDResult":
        """The SVD of Aᵀ: `U` and `Vh` change places, and keep their signs."""
        plain = self._plain()
        shape, dtype = plain.U.shape, plain.Vh.dtype
        check_fits_in_memory("The transpose's Vh", shape, dtype, "use result.U.T, which is lazy")
        if (eps := self._column_eps) is not None:  # Each row draws on all the columns.
            eps = np.full(shape[0], eps.max())
        U, Vh, error = plain.Vh.T, np.asarray(plain.U).T, self._from_error(float)
        flipped = replace(plain, U=U, Vh=Vh, error=error, _column_names=None, _column_eps=eps)
        return flipped._laid_out(self._layout and self._layout.transposed())

    def truncate(self, rank: int) -> "SVDResult":
        """The leading `rank` triplets, with their own `error`."""
        rank, plain = check_integer("rank", rank, least=0, most=self.rank), self._plain()
        U, s, Vh = plain.U[:, :rank].copy(), plain.s[:rank].copy(), plain.Vh[:rank].copy()
        error = self._from_error(lambda whole: float(truncated_error(plain.s, whole, rank)))
        return replace(plain, U=U, s=s, Vh=Vh, error=error)._laid_out(self._layout)

    def _from_error(self, derive: Callable[[float], float]) -> Any:
        """Another result's `error`, which is deferred if this one is."""
        return (lambda: derive(self.error)) if callable(vars(self)["error"]) else derive(self.error)

    def transform(self, X: Matrix, *, progress: bool = False) -> Rows:
        """The scores XV, of shape (m, k), or (k,) for one row. Those of A are U diag(s)."""
        if layout := self._layout:
            rows, given = layout.conform(X, "X")
            scores = self._plain().transform(rows, progress=progress)
            return given.wrap(scores, given.rows, layout.components(self.rank))
        rows = as_operand(X, "X", batch=True)
        check_same_columns(rows, self.shape[1], self._column_names, "X")
        with show_progress(progress, "transform"):
            scores = rows.times(self.Vh, name="X")
        return scores[0] if is_one_row(X) else scores

    def residuals(self, A: Matrix) -> Array:
        """For each triplet, the larger of ‖Av − su‖ and ‖Aᴴu − sv‖. A has a value that near s."""
        operand = self._layout.conform(A, "A")[0] if self._layout else as_operand(A)
        U, s, Vh = self._plain()
        parts = of_shape(operand, self.shape, "A"), U, s, Vh
        return np.maximum(left_residuals(*parts), right_residuals(*parts))

    def __iter__(self) -> Iterator[Any]:
        return iter((self.U, self.s, self.Vh))

    def __matmul__(self, x: Matrix) -> Rows:
        if layout := self._layout:
            return _mapped(self._plain().__matmul__, x, "x", layout)
        x = _vectors("x", x, self.shape[1], axis=0)
        return self.U @ ((self.Vh @ x).T * self.s).T

    def __rmatmul__(self, y: Matrix) -> Rows:
        if layout := self._layout:
            rows, given = layout.transposed().with_rows_first().conform(y, "y")
            return layout.wrap(
                self._plain().__rmatmul__(forms.loaded(rows)), given.rows, layout.columns
            )
        y = _vectors("y", y, self.shape[0], axis=-1)
        return ((y @ self.U) * self.s) @ self.Vh

    def solve(self, b: Matrix) -> Rows:
        """Apply the pseudo-inverse: the shortest x that minimises ‖U diag(s) Vh x − b‖.

        A singular value counts as zero if the rounding of the columns it draws on could cause it.

        Parameters
        ----------
        b : array of shape (n,) or (n, m)

        Returns
        -------
        ndarray of shape (d,) or (d, m)
        """
        if layout := self._layout:
            return _mapped(self._plain().solve, b, "b", layout.transposed())
        b = _vectors("b", b, self.shape[0], axis=0)
        weights = np.asarray(b.T.conj() @ self.U).conj()
        is_signal = above_rounding(self.s, self.Vh, column_eps=self._column_eps)
        weights = np.divide(weights, self.s, out=np.zeros_like(weights), where=is_signal)
        x: Array = adjoint(self.Vh) @ weights.T
        return x

    def to_array(self, *, rows: Any = None, columns: Any = None) -> Rows:
        """The approximation as a dense n×d array; a lazy one if `U` is a Dask array.

        `rows` and `columns` pick a part, and only that is computed. Each is a position, a slice,
        a list of positions or a mask; or, where `samples` gives several axes, a tuple of those.
        """
        (U, s, Vh), (n, d) = self._plain(), self.shape
        layout = self._layout or Layout(Grid.unlabelled(n), Grid.unlabelled(d), (0, 1), None)
        down, row_grid = layout.rows.part(rows, "rows")
        across, column_grid = layout.columns.part(columns, "columns")
        if isinstance(U, np.ndarray):
            shape = row_grid.size, column_grid.size
            remedy = "pick rows or columns, or multiply in factored form with `result @ x`"
            check_fits_in_memory("The dense approximation", shape, Vh.dtype, remedy)
        return layout.with_grids(row_grid, column_grid).fold(U[down] @ (s[:, None] * Vh[:, across]))

    def _right_vectors(self) -> Array:
        return self._plain().Vh

    def _summary(self) -> dict[str, object]:
        shown = ("shape", "rank", "s", "error", "converged", "method", "passes")
        return self._plain()._shown(*shown)


def _mapped(apply: Callable[[Any], Rows], x: Matrix, name: str, layout: Layout) -> Rows:
    """A map from the columns to the rows, of vectors whose own axes come last."""
    vectors, given = layout.with_columns_first().conform(x, name)
    return layout.wrap(apply(forms.loaded(vectors).T), layout.rows, given.rows)


def truncated_error(s: Array, error: Array | float, rank: int) -> Array:
    """The error once only `rank` of the values along the last axis of `s` are kept."""
    largest = s.max(axis=-1, initial=0, keepdims=True)
    squares = np.square(s / np.where(largest, largest, 1), dtype=np.float64)
    share = squares[..., rank:].sum(axis=-1) / np.maximum(squares.sum(axis=-1), 1)
    larger: Array = np.sqrt(error**2 + (1 - error**2) * share)
    return larger


def above_rounding(
    s: Array, Vh: Array, offsets: Array | float = 0.0, column_eps: Array | None = None
) -> Array:
    """Which values are safe to divide by: neither the data's rounding nor the solver's."""
    of_solver = PROMISED_FLOOR * epsilon(double_dtype(s.dtype)) * float(s.max(initial=0))
    above: Array = s > np.maximum(rounding_floor(s, Vh, s.dtype, offsets, column_eps), of_solver)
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
