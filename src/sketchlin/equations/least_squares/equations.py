"""The normal equations TᴴT z = c, of the first kind for a tall A and the second for a wide one."""

import numpy as np

from sketchlin._linalg import blocks
from sketchlin._linalg.blocks import Block
from sketchlin._linalg.orthonormal import column_dots, column_norms
from sketchlin._linalg.rounding import ROUNDINGS
from sketchlin._linalg.small import adjoint
from sketchlin._linalg.types import Array, Rows, epsilon
from sketchlin._operands.operand import Operand, as_factor
from sketchlin.equations.least_squares.problem import LeastSquaresProblem


class Tall:
    """(AᴴA + ridge I) x = Aᴴb."""

    def __init__(self, T: LeastSquaresProblem, norms: Array, x: Array | None = None) -> None:
        self.T, self.norms, self.B = T, norms, T.tall.as_rows(T.B)
        self.x = np.zeros((len(norms), T.B.shape[1]), T.dtype) if x is None else x
        self.b_norm = column_norms(T.B)

    def measure(self) -> Array:
        """c − TᴴT z. It also sets `residual`, which is ‖Ax − b‖."""
        if self.x.any():
            product, squares = _residual_times(self.T.tall, self.B, adjoint(self.x))
        else:
            product, squares = self.T.tall.left_times(self.B), self.b_norm**2
        self.residual, self._defect = np.sqrt(squares), adjoint(product) - self.T.ridges * self.x
        return self._defect

    def gradient(self) -> Array:
        """Aᴴ(b − Ax) − ridge x, as last measured."""
        return self._defect

    def sizes(self) -> tuple[Array, Array, Array]:
        """The norms of what T and Tᴴ multiplied, for unit columns; and what `tol` is a share of."""
        root, longest = self.T.ridges**0.5, np.hypot(self.norms.max(), self.T.extra**0.5)
        # The residual meets only A, which a strong ridge makes a small share of T.
        share = np.maximum(1 - ROUNDINGS * epsilon(self.T.dtype) - (root / longest) ** 2, 0)
        misfit = np.hypot(self.residual, penalty := column_norms(root * self.x))
        fit = np.sqrt(np.maximum(self.b_norm**2 - misfit**2, 0))
        long_norm = np.hypot(share**0.5 * self.residual, penalty)
        return column_norms(self.norms[:, None] * self.x), long_norm, np.fmin(fit, misfit)

    def advance(self, step: Array) -> None:
        self.x = self.x + step


class Wide:
    """x = Aᴴy, where (AAᴴ + ridge I) y = b. x is summed step by step, as Aᴴy would cancel."""

    def __init__(self, T: LeastSquaresProblem, norms: Array) -> None:
        self.T, self.norms = T, norms
        self.x, self.y = np.zeros((T.tall.shape[0], T.B.shape[1]), T.dtype), np.zeros_like(T.B)

    def measure(self) -> Array:
        tall, B = self.T.tall, self.T.B
        self._R = B - adjoint(tall.left_times(tall.as_rows(self.x))) if self.x.any() else B
        self.residual = column_norms(self._R)
        return np.asarray(self._R - self.T.ridges * self.y)

    def gradient(self) -> Array:
        return np.asarray(self.T.tall.times(adjoint(self._R)) - self.T.ridges * self.x)

    def sizes(self) -> tuple[Array, Array, Array]:
        size = np.hypot(column_norms(self.x), column_norms(self.T.ridges**0.5 * self.y))
        return np.zeros_like(size), size, np.zeros_like(size)

    def advance(self, step: Array) -> None:
        self.x = self.x + np.asarray(self.T.tall.times(adjoint(step)))
        self.y += step


def _residual_times(A: Operand, B: Rows, Xh: Array) -> tuple[Array, Array]:
    """``Rᴴ @ A`` and R's squared column norms, for ``R = B - A @ X``; one fused pass."""
    if A.residence == "operator":
        R = B - A.times(Xh)
        return A.left_times(R), column_dots(R, R)
    factor, cast = as_factor(A, Xh, Xh.dtype), blocks.Caster(Xh.dtype)

    def term(block: Block, B_rows: Array) -> tuple[Array, Array]:
        block = cast(block)
        R = B_rows - blocks.times(block, factor)
        return blocks.left_times(block, R), column_dots(R, R)

    sums: tuple[Array, Array] = A.sum_beside(B, term)
    return sums
