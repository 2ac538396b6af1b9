"""`trace` and `diagonal`."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from sketchlin._linalg.seeds import check_rng
from sketchlin._linalg.types import Matrix, Seed
from sketchlin._plan.loop import first_accepted
from sketchlin._runtime.checks import check_real
from sketchlin._runtime.memory import has_room_for
from sketchlin._runtime.progress import show_progress
from sketchlin.traces.attempts import TraceProblem, make
from sketchlin.traces.function import check_function
from sketchlin.traces.logdet import log_determinant
from sketchlin.traces.plan import for_lanczos, plan_function, plan_plain, square_problem
from sketchlin.traces.result import DiagonalResult, TraceResult, check_estimate, trace_result
from sketchlin.traces.samples import Tolerance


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
        ``np.log`` gives `logdet`, and ``np.reciprocal`` the trace of the inverse.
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
    if function is not None:
        check_function(function)
    tol, rng = check_real("tol", tol, high=1.0), check_rng(rng)
    if function is np.log or function is math.log:
        with show_progress(progress, "trace", tol):
            estimate = log_determinant(M, "M", 0.0, Tolerance(tol), rng)
        return trace_result(estimate, "trace", f"tol={tol:g}")
    operand, outline = square_problem(M, "M", tol)
    if function is None:
        attempts = plan_plain(outline)
    else:
        operand, outline = for_lanczos(operand, outline)
        attempts = plan_function(outline, has_room_for)
    with show_progress(progress, "trace", tol), np.errstate(over="ignore", invalid="ignore"):
        estimate = first_accepted(attempts, make, TraceProblem(operand, function, tol, rng))
    return trace_result(estimate, "trace", f"tol={tol:g}")


def diagonal(
    M: Matrix, *, tol: float = 0.1, rng: Seed = None, progress: bool = False
) -> DiagonalResult:
    """The diagonal of a square matrix or operator.

    Parameters
    ----------
    M : matrix of shape (n, n)
        Any container that `svd` takes; a `LinearOperator` needs no adjoint. The diagonal of stored
        entries is just read.
    tol : float, default 0.1
        The norm of the error allowed, over that of the diagonal, with 99% confidence. A small entry
        may be off by more than its own size. A tenth of `tol` takes up to a hundred times the
        products. Where the exact answer costs less, that is computed.
    rng, progress
        As in `svd`.

    Returns
    -------
    DiagonalResult

    Examples
    --------
    >>> import numpy as np, scipy.sparse, scipy.sparse.linalg, sketchlin as sl
    >>> n = 10_000
    >>> M = scipy.sparse.diags_array([-1.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    >>> d = sl.diagonal(scipy.sparse.linalg.aslinearoperator(M), rng=0)
    >>> bool(np.linalg.norm(d.value - 4) < 0.1 * 4 * n**0.5), d.products < 100
    (True, True)
    """
    tol, rng = check_real("tol", tol, high=1.0), check_rng(rng)
    if scipy.sparse.issparse(M) and M.shape == (M.shape[0],) * 2:
        # Each format reads its own diagonal far faster than it turns into rows.
        n = M.shape[0]
        M = scipy.sparse.csr_array((M.diagonal(), np.arange(n), np.arange(n + 1)), shape=(n, n))
    operand, outline = square_problem(M, "M", tol)
    problem = TraceProblem(operand, None, tol, rng, is_entrywise=True)
    with show_progress(progress, "diagonal", tol), np.errstate(over="ignore", invalid="ignore"):
        estimate = first_accepted(plan_plain(outline), make, problem)
    check_estimate(estimate, "diagonal", f"tol={tol:g}")
    value = estimate.value.astype(operand.dtype)
    return DiagonalResult(value, estimate.standard_error, estimate.converged, estimate.products)
