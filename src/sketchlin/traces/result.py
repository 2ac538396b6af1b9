"""What `trace`, `logdet` and `diagonal` return."""

from dataclasses import dataclass

import numpy as np

from sketchlin._linalg.types import Array
from sketchlin._runtime.checks import warn_not_converged
from sketchlin._runtime.result import Result
from sketchlin.traces.forms import Estimate


@dataclass(frozen=True, eq=False, repr=False)
class TraceResult(Result):
    """tr M or tr f(M), from `trace`, `logdet` or a density. ``float(result)`` is its value.

    Attributes
    ----------
    value : float or complex
        Complex for the plain trace of a complex matrix, or a function with complex values.
    standard_error : float
        The typical distance of `value` from the trace; 0 if it was computed exactly.
    converged : bool
        Whether `value` is within `tol` of the trace, with 99% confidence.
    products : int
        How many vectors M was multiplied by. Reading all of M counts as n, its diagonal as none.
    """

    value: float | complex
    standard_error: float
    converged: bool
    products: int

    def __float__(self) -> float:
        if self.value.imag:
            raise TypeError(f"The trace {self.value} is not real; use complex(result).")
        return self.value.real

    def __complex__(self) -> complex:
        return complex(self.value)

    def _as_array(self) -> float | complex:
        return self.value


@dataclass(frozen=True, eq=False, repr=False)
class DiagonalResult(Result):
    """The diagonal of a matrix, as returned by `diagonal`. ``numpy.asarray(result)`` is its value.

    Attributes
    ----------
    value : ndarray of shape (n,)
    standard_error : float
        The typical norm of the error in `value`; 0 if it was computed exactly.
    converged : bool
        Whether that norm is within `tol` of the diagonal's own, with 99% confidence.
    products : int
        How many vectors M was multiplied by.
    """

    value: Array
    standard_error: float
    converged: bool
    products: int

    def _as_array(self) -> Array:
        return self.value


def trace_result(estimate: Estimate, quantity: str, allowed: str) -> TraceResult:
    check_estimate(estimate, quantity, allowed)
    value = np.asarray(estimate.value).item()
    return TraceResult(value, estimate.standard_error, estimate.converged, estimate.products)


def check_estimate(estimate: Estimate, quantity: str, allowed: str) -> None:
    """Refuse a value that has overflowed, and warn if it may be off by more than `allowed`."""
    if not np.isfinite(estimate.value).all():
        raise ValueError(f"The {quantity} overflows float64; scale M or the function down.")
    if estimate.warning:
        warn_not_converged(f"The {quantity} may be off by more than {allowed}: {estimate.warning}.")
