"""`trace` and its result."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchlin._linalg.seeds import check_rng
from sketchlin._linalg.types import Matrix, Seed
from sketchlin._operands import as_operand
from sketchlin._operands.by_products import as_hermitian
from sketchlin._operands.operand import with_fused_products
from sketchlin._plan.accuracy import RankRule
from sketchlin._plan.loop import first_accepted
from sketchlin._plan.problem import Problem
from sketchlin._runtime.checks import check_real, warn_not_converged
from sketchlin._runtime.memory import has_room_for
from sketchlin._runtime.progress import show_progress
from sketchlin._runtime.result import Result
from sketchlin.traces.attempts import TraceProblem, make
from sketchlin.traces.plan import plan_function, plan_plain


@dataclass(frozen=True, eq=False, repr=False)
class TraceResult(Result):
    """tr M or tr f(M), as returned by `trace`. ``float(result)`` is its value.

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

    def _summary(self) -> dict[str, object]:
        return dict(vars(self))


# For tr f(M): a batch or two of probes, with a dozen or two Lanczos steps each.
_USUAL_PRODUCTS = 400


def trace(
    M: Matrix,
    *,
    function: Callable[[Any], Any] | None = None,
    tol: float = 1e-2,
    rng: Seed = None,
    progress: bool = False,
) -> TraceResult:
    """The trace of a square matrix, or of a function of a Hermitian one, such as its logarithm.

    Parameters
    ----------
    M : matrix of shape (n, n)
        Any container that `svd` takes; a `LinearOperator` needs no adjoint. The plain trace of
        stored entries is exact.
    function : callable, optional
        f, for tr f(M) = Σ f(λᵢ). It maps eigenvalues, as an array or one by one, to numbers:
        ``np.log`` gives the log-determinant, and ``np.reciprocal`` the trace of the inverse.
        M must then be symmetric or Hermitian, and f finite over the range of its eigenvalues.
        Those within rounding of zero count as zero. A jump or a kink in f takes many more products.
    tol : float, default 1e-2
        The relative error allowed, with 99% confidence. A tenth of it takes up to a hundred times
        the products. Where the exact answer costs less, that is computed. A large matrix whose
        trace is too near zero gives ``converged=False`` and a `ConvergenceWarning`.
    rng, progress
        As in `svd`.

    Returns
    -------
    TraceResult

    Examples
    --------
    >>> import numpy as np, scipy.sparse, sketchlin as sl
    >>> n = 100_000
    >>> M = scipy.sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    >>> sl.trace(M)
    TraceResult(value=3e+05, standard_error=0, converged=True, products=0)
    >>> log_determinant = sl.trace(M, function=np.log, rng=0)
    >>> round(log_determinant.value / n, 2), log_determinant.converged
    (0.96, True)
    """
    if function is not None and not callable(function):
        raise TypeError(f"function={function!r} is not callable; pass one such as np.log, or None.")
    tol, rng = check_real("tol", tol, high=1.0), check_rng(rng)
    operand = as_operand(M, "M")
    if operand.shape[0] != operand.shape[1]:
        raise ValueError(f"M has shape {operand.shape}, which has no trace; pass a square matrix.")

    outline = Problem.of(operand, RankRule(1), tol, with_left=False)
    if function is None:
        attempts = plan_plain(outline)
    else:
        outline = outline.expecting(_USUAL_PRODUCTS)
        operand, attempts = as_hermitian(operand), plan_function(outline, has_room_for)
        operand = with_fused_products(operand) if outline.is_fused else operand
    with show_progress(progress, "trace", tol), np.errstate(over="ignore", invalid="ignore"):
        estimate = first_accepted(attempts, make, TraceProblem(operand, function, tol, rng))
    if not np.isfinite(estimate.value):
        raise ValueError("The trace overflows float64; scale M or the function down.")
    if estimate.warning:
        warn_not_converged(f"The trace may be off by more than tol={tol:g}: {estimate.warning}.")
    value = np.asarray(estimate.value).item()
    return TraceResult(value, estimate.standard_error, estimate.converged, estimate.products)
