"""The two forms of the problem. Each is TᴴT z = c, and measures afresh how far it is from that."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sketchlin._linalg.small import adjoint
from sketchlin._linalg.types import Array
from sketchlin.lstsq.ridged import Ridged


@dataclass(frozen=True)
class Defect:
    """c − TᴴT z, and for each of its columns the sizes that its rounding follows."""

    defect: Array
    #: The norm of the vector that Tᴴ multiplied to get it.
    long_norm: Array
    #: The vector that T multiplied to get that one.
    short: Array
    #: The error of the fit that ``tol=1`` would allow.
    leeway: Array


class Equations(Protocol):
    T: Ridged
    x: Array
    #: ‖Ax − b‖, as last measured.
    residual: Array

    def measure(self) -> Defect: ...

    def advance(self, step: Array) -> None: ...


class Tall:
    """(AᴴA + ridge I) x = Aᴴb."""

    def __init__(self, T: Ridged, B: Array) -> None:
        self.T, self.B = T, T.operand.as_rows(B)
        self.x = np.zeros((T.operand.shape[1], B.shape[1]), T.dtype)
        self.residual = self.b_norm = np.linalg.norm(B, axis=0)

    def measure(self) -> Defect:
        if self.x.any():
            product, squares = self.T.operand.residual_times(self.B, adjoint(self.x))
        else:
            product, squares = self.T.operand.left_times(self.B), self.b_norm**2
        self.residual = np.sqrt(squares)
        misfit = np.hypot(self.residual, np.linalg.norm(self.T.ridge**0.5 * self.x, axis=0))
        fit = np.sqrt(np.maximum(self.b_norm**2 - misfit**2, 0))
        return Defect(
            adjoint(product) - self.T.ridge * self.x, misfit, self.x, np.fmin(fit, misfit)
        )

    def advance(self, step: Array) -> None:
        self.x = self.x + step


class Wide:
    """x = Aᴴy, where (AAᴴ + ridge I) y = b. x is summed step by step, as Aᴴy would cancel."""

    def __init__(self, T: Ridged, B: Array) -> None:
        self.T, self.B = T, B
        self.x = np.zeros((T.operand.shape[0], B.shape[1]), T.dtype)
        self.y = np.zeros_like(B)
        self.residual = np.linalg.norm(B, axis=0)

    def measure(self) -> Defect:
        R = self.B
        if self.x.any():
            R = R - adjoint(self.T.operand.left_times(self.T.operand.as_rows(self.x)))
        self.residual = np.linalg.norm(R, axis=0)
        size = np.hypot(*(np.linalg.norm(z, axis=0) for z in (self.x, self.T.ridge**0.5 * self.y)))
        return Defect(R - self.T.ridge * self.y, size, np.zeros_like(R), np.zeros_like(size))

    def advance(self, step: Array) -> None:
        self.x += np.asarray(self.T.operand.times(adjoint(step)))
        self.y += step
