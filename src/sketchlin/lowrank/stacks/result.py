"""The SVDs of a stack, whose methods act on each matrix."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from sketchlin._linalg.small import conjugate
from sketchlin._linalg.types import Array, Matrix, Rows
from sketchlin._operands import forms
from sketchlin._operands.dispatch import adapter_of
from sketchlin._operands.layout import Grid, Layout, check_same_grid
from sketchlin._runtime.checks import check_finite, check_fits_in_memory, check_integer
from sketchlin.lowrank.svd_result import SVDResult, above_rounding, truncated_error


@dataclass(frozen=True, eq=False, repr=False)
class StackedSVDResult(SVDResult):
    """`U`, `s`, `Vh` and `error` have the stack's axes first; `converged` speaks for all.

    An argument is one vector or matrix for all, or a stack with a matrix for each.
    """

    error: Any
    _layout: Layout = None  # type: ignore[assignment]
    _stack: Grid = field(kw_only=True)

    _AXES: ClassVar = {"s": "mk", "U": "mnk", "Vh": "mkd", "error": "m"}

    @property
    def rank(self) -> int:
        return int(self.s.shape[-1])

    @property
    def shape(self) -> Any:
        return *self._stack.shape, *super().shape

    @property
    def T(self) -> Self:
        plain, eps = self._plain(), self._column_eps
        eps = None if eps is None else np.full(self.shape[-2], eps.max())
        flipped = replace(plain, U=plain.Vh.mT, Vh=plain.U.mT, _column_eps=eps)
        return flipped._laid_out(self._layout.transposed())

    def truncate(self, rank: int) -> Self:
        k, plain = check_integer("rank", rank, least=0, most=self.rank), self._plain()
        U, s, Vh = plain.U[..., :k].copy(), plain.s[:, :k].copy(), plain.Vh[:, :k].copy()
        error = truncated_error(plain.s, plain.error, k).astype(s.dtype)
        return replace(plain, U=U, s=s, Vh=Vh, error=error)._laid_out(self._layout)

    def transform(self, X: Matrix, *, progress: bool = False) -> Rows:
        (X, own), layout = self._rows(X, "X", self._layout.columns, -1), self._layout
        scores = X @ conjugate(self._plain().Vh).mT
        return layout.wrap(scores, self._stack, own, layout.components(self.rank))

    def residuals(self, A: Matrix) -> Array:
        (U, s, Vh), (A, _) = self._plain(), self._rows(A, "A", self._layout.columns, -1)
        left = (A @ conjugate(Vh).mT).mT - s[..., None] * U.mT
        right = conjugate(U).mT @ A - s[..., None] * Vh
        norms = np.maximum(*(np.hypot.reduce(np.abs(each), axis=-1) for each in (left, right)))
        return np.reshape(norms, (*self._stack.shape, self.rank))

    def __matmul__(self, x: Matrix) -> Rows:
        (U, s, Vh), (x, own) = self._plain(), self._rows(x, "x", self._layout.columns, -2)
        product = U @ (s[..., None] * (Vh @ x.mT))
        return self._layout.wrap(product, self._stack, self._layout.rows, own)

    def __rmatmul__(self, y: Matrix) -> Rows:
        (U, s, Vh), (y, own) = self._plain(), self._rows(y, "y", self._layout.rows, -1)
        return self._layout.wrap((y @ U * s[:, None]) @ Vh, self._stack, own, self._layout.columns)

    def solve(self, b: Matrix) -> Rows:
        (U, s, Vh), (b, own) = self._plain(), self._rows(b, "b", self._layout.rows, -2)
        is_signal = [
            above_rounding(*x, column_eps=self._column_eps) for x in zip(s, Vh, strict=True)
        ]
        divisors = np.where(np.reshape(is_signal, s.shape), s, np.inf)
        x = conjugate(Vh).mT @ (conjugate(U).mT @ b.mT / divisors[..., None])
        return self._layout.wrap(x, self._stack, self._layout.columns, own)

    def to_array(self, *, rows: Any = None, columns: Any = None) -> Rows:
        (U, s, Vh), layout = self._plain(), self._layout
        down, row_grid = layout.rows.part(rows, "rows")
        across, column_grid = layout.columns.part(columns, "columns")
        shape = len(s), row_grid.size, column_grid.size
        check_fits_in_memory("The dense approximation", shape, Vh.dtype, "pick rows or columns")
        product = U[:, down] @ (s[..., None] * Vh[..., across])
        return layout.wrap(product, self._stack, row_grid, column_grid)

    def _rows(self, given: Matrix, name: str, along: Grid, axis: int) -> tuple[Array, Grid]:
        """The vectors that lie along `axis`, as rows; and the grid that counts them."""
        count = max(1, adapter_of(given).ndim())
        order = (*range(count - 1), max(0, count + axis))
        expected = Layout(Grid.unlabelled(*order[:-1]), along, order, self._layout.like)
        operand, layout = expected.conform(given, name)
        stack, own = split(layout.rows)
        is_named = None not in stack.names + self._stack.names
        if is_named and set(own.names) & set(self._stack.names):  # A vector for each matrix.
            stack, own = layout.rows, Grid((), ())
        if stack.shape not in ((), self._stack.shape) or (
            stack.shape and is_named and stack.names != self._stack.names
        ):
            raise ValueError(
                f"{name} is a stack of shape {stack.shape}; pass one vector, one matrix, or a "
                f"stack with the result's own axes first, of shape {self._stack.shape}."
            )
        if stack.shape:
            check_same_grid(stack, self._stack, name)
        check_finite(rows := forms.dense(operand), name)
        return rows.reshape(stack.size, own.size, along.size), own

    def _arrays(self, layout: Layout) -> Iterator[tuple[str, Any, list[Grid]]]:
        k = layout.components(self.rank)
        grids = {"m": self._stack, "n": layout.rows, "d": layout.columns, "k": k}
        for name, axes in self._AXES.items():
            yield name, getattr(self, name), [grids[axis] for axis in axes]

    def _summary(self) -> dict[str, object]:
        shown = ("shape", "rank", "error", "converged", "method", "passes")
        return {name: getattr(self, name) for name in shown} | {"error": self._plain().error}


def split(grid: Grid) -> tuple[Grid, Grid]:
    """A grid's leading axes, and its last one."""

    def part(axes: slice) -> Grid:
        within = (x for x in grid.coordinates if set(x.dims) <= set(grid.names[axes]))
        return Grid(grid.shape[axes], grid.axes[axes], tuple(within))

    return part(slice(-1)), part(slice(-1, None))
