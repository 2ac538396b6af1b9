"""The user's function, on eigenvalues that are known only to rounding."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchlin._linalg.rounding import ROUNDINGS
from sketchlin._linalg.scaling import Scale
from sketchlin._linalg.types import Array, epsilon
from sketchlin._operands.scaled import ScaledOperand
from sketchlin._plan.accuracy import PROMISED_FLOOR

#: The share of ‖M‖₂ by which arithmetic in double precision can move an eigenvalue.
RESOLUTION = PROMISED_FLOOR * epsilon(np.dtype(np.float64))


class NotDefiniteError(ValueError):
    """So that `logdet` can say it of the user's matrix, and not of the preconditioned one."""


@dataclass(frozen=True)
class Precision:
    """How well the eigenvalues of a scaled M can be known. It does not hold M."""

    scale: Scale
    #: The relative rounding of M's entries, and that of its products.
    entry_eps: float
    product_eps: float
    #: The root mean square of the rows' norms; None for an operator.
    row_norm: float | None
    #: That of the products, where their asymmetry shows more than rounding.
    noise: float
    #: Whether the rounding of the entries is known to hide no zero eigenvalue.
    is_definite: bool = False

    @classmethod
    def of(cls, scaled: ScaledOperand, noise: float) -> "Precision":
        M, total = scaled.operand, scaled.total
        row_norm = None if total is None else math.sqrt(total / M.shape[0])
        return cls(scaled.scale, epsilon(M.dtype), epsilon(M.finest_dtype), row_norm, noise)

    def zero(self, norm: float) -> float:
        """Eigenvalues up to this size count as zero. Rounded entries act through a row's norm."""
        reach = norm if self.row_norm is None else min(norm, ROUNDINGS * self.row_norm)
        return RESOLUTION * norm + (0 if self.is_definite else self.entry_eps * reach)


@dataclass(frozen=True)
class Function:
    """f on the spectrum of M. All nodes, and `norm`, about ‖M‖₂, are those of the scaled M."""

    f: Callable[[Any], Any]
    precision: Precision
    norm: float
    #: If positive, no eigenvalue is below it.
    least: float = 0.0

    @property
    def zero(self) -> float:
        return self.precision.zero(self.norm)

    def __call__(self, nodes: Array) -> Array:
        """Where f is not finite, neither is the result."""
        values = self._evaluated(self.precision.scale.undo(nodes))
        # A node that rounding may have pushed out of f's domain gets more room.
        margin = (PROMISED_FLOOR * self.precision.entry_eps + 2 * RESOLUTION) * self.norm
        is_zero = np.abs(nodes) <= np.where(np.isfinite(values), self.zero, margin)
        return np.where(is_zero, self._at_zero(), values) if is_zero.any() else values

    def is_finite_at(self, node: float) -> bool:
        return bool(np.isfinite(self(np.array([node])))[0])

    def checked(self, nodes: Array) -> Array:
        """The values at nodes that lie within the spectrum's range, where they must be finite."""
        if np.isfinite(values := self(nodes)).all():
            return values
        node = float(nodes[~np.isfinite(values)].min())
        name = getattr(self.f, "__name__", self.f)
        where = f"{self.precision.scale.undo(node):.3g}"
        if node > self.zero:
            raise ValueError(
                f"function={name} is not finite at {where}, which is within the range of M's "
                "eigenvalues; shift or scale M, or the function."
            )
        kind = (
            "it is singular to rounding" if node >= -self.zero else "it has a negative eigenvalue"
        )
        raise NotDefiniteError(
            f"M is not positive definite: {kind}, and function={name} is not finite at {where}. "
            "Add a multiple of the identity to M, or bring its rows and columns to like units."
        )

    @property
    def perturbation(self) -> float:
        """About how far the rounding or the noise of products moves an eigenvalue."""
        return self.precision.product_eps * self.norm + self.precision.noise

    def rounding(self, nodes: Array, values: Array) -> Array:
        """How far that moves the values; not at all where a node counts as zero."""
        changes = np.abs(self(nodes + np.copysign(self.perturbation, nodes)) - values)
        is_clear = np.abs(nodes) > self.zero
        return np.where(is_clear & np.isfinite(changes), changes, 0.0)

    def _at_zero(self) -> Any:
        """f(0), or else its limit from above, as x log x has one."""
        at, nearer, near = self._evaluated(np.array([0, 1e-300, 1e-200]))
        has_limit = np.isfinite(nearer) and abs(nearer - near) < 1e-100
        return nearer if has_limit and not np.isfinite(at) else at

    def _evaluated(self, points: Array) -> Array:
        with np.errstate(all="ignore"):
            try:
                values = np.asarray(self.f(points.flatten()))
            except (TypeError, ValueError):
                values = np.empty(())
            if values.shape != (points.size,):  # It takes one number at a time, as math.log does.
                values = np.array([self._at(point) for point in points.flat])
        if values.dtype.kind not in "biufc" or values.size != points.size:
            raise TypeError(
                f"function={self.f!r} does not give one number for each eigenvalue; "
                "pass one such as np.log."
            )
        return values.astype(complex if values.dtype.kind == "c" else float).reshape(points.shape)

    def _at(self, point: float) -> Any:
        try:
            return self.f(point)
        except (ValueError, ArithmeticError):  # How `math` says that there is no finite value.
            return math.nan


def check_function(function: object) -> None:
    if not callable(function):
        raise TypeError(f"function={function!r} is not callable; pass one such as np.log.")
