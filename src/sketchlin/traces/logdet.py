"""`logdet`: by Cholesky, or as log det P + tr log(P^-½ A P^-½) for a preconditioner P ≈ A."""

import math
from dataclasses import replace

import numpy as np

from sketchlin._linalg.factorization import factoring_cost
from sketchlin._linalg.seeds import as_generator, check_rng
from sketchlin._linalg.types import Matrix, Seed
from sketchlin._operands.by_products import as_hermitian
from sketchlin._operands.row_source import own_threads
from sketchlin._plan.loop import Shortfall, first_accepted
from sketchlin._runtime.checks import check_real
from sketchlin._runtime.memory import can_spare
from sketchlin._runtime.progress import show_progress
from sketchlin.kernels.kernel_matrix import at_hand
from sketchlin.traces.attempts import TraceProblem, make
from sketchlin.traces.cholesky import by_dense_cholesky, by_sparse_cholesky, sparse_unit_form
from sketchlin.traces.forms import Estimate
from sketchlin.traces.function import NotDefiniteError
from sketchlin.traces.plan import Attempt, for_lanczos, plan_logdet, square_problem
from sketchlin.traces.preconditioned import by_diagonal, by_nystrom
from sketchlin.traces.result import TraceResult, trace_result
from sketchlin.traces.samples import Tolerance


def logdet(
    K: Matrix,
    *,
    shift: float = 0.0,
    tol: float = 1e-2,
    atol: float = 0.0,
    rng: Seed = None,
    progress: bool = False,
) -> TraceResult:
    """log det(K + shift·I), for a sum that is Hermitian and positive definite.

    Parameters
    ----------
    K : matrix of shape (n, n)
        A `KernelMatrix`, or any container that `svd` takes.
    shift : float, default 0
        Such as a Gaussian process's noise variance. Pass it here, and do not add it to a kernel or
        an operator yourself: it lets the call precondition better.
    tol : float, default 1e-2
        The relative error allowed, with 99% confidence. Where Cholesky costs less, it is exact.
    atol : float, default 0
        The absolute error allowed. The larger of the two tolerances holds, so pass ``tol=0`` with
        it. In a likelihood, 1% can be hundreds of nats.
    rng, progress
        As in `svd`.

    Returns
    -------
    TraceResult

    Raises
    ------
    ValueError
        If the sum is indefinite, or singular to rounding.

    Examples
    --------
    >>> import numpy as np, sketchlin as sl
    >>> K = sl.KernelMatrix(np.linspace(0, 10, 500)[:, None], "matern", length_scale=1.0)
    >>> round(sl.logdet(K, shift=0.01, tol=0, atol=1.0).value)
    -2077
    """
    shift = check_real("shift", shift, low=-math.inf)
    atol = check_real("atol", atol, include_low=True)
    tol, rng = check_real("tol", tol, high=1.0, include_low=atol > 0), check_rng(rng)
    with show_progress(progress, "logdet", tol or atol):
        estimate = log_determinant(K, "K", shift, Tolerance(tol, atol), rng)
    return trace_result(estimate, "log-determinant", f"tol={tol:g} and atol={atol:g}")


# The bytes that scaling and symmetrizing a sparse matrix take, for each entry.
_SPARSE_BYTES = 32


def log_determinant(K: Matrix, name: str, shift: float, tol: Tolerance, rng: Seed) -> Estimate:
    operand, outline = square_problem(K, name, tol.relative)
    operand.tally.tol, n = tol.relative, operand.shape[0]
    operand, H = as_hermitian(at_hand(operand, tol.of_products(n) * shift)), None

    def attempt_it(attempt: Attempt, products: int) -> Estimate | Shortfall[int]:
        if attempt.method == "probing":
            return by_quadrature(attempt)
        if attempt.method == "sparse cholesky":
            estimate = by_sparse_cholesky(H, diagonal, operand.dtype, tol)
        else:
            estimate = by_dense_cholesky(operand, shift, name, tol)
        return replace(estimate, products=products + n)

    def by_quadrature(attempt: Attempt) -> Estimate | Shortfall[int]:
        generator = as_generator(rng)
        if H is None:
            B = by_nystrom(operand, shift, tol.of_products(n), generator)
        else:
            B = by_diagonal(H, diagonal)
        M = for_lanczos(B.operand, outline)[0] if B.operand.is_sparse else B.operand
        attempt = replace(attempt, scans_entries=M.residence != "operator")
        # With log det P shared among the eigenvalues, `tol` is relative to the whole answer.
        problem = TraceProblem(M, lambda x: np.log(x) + B.logdet / n, tol.relative, generator)
        with own_threads(operand):
            outcome = make(attempt, replace(problem, atol=tol.absolute, least=B.least))
        if isinstance(outcome, Shortfall):
            return Shortfall(outcome.learnt.products + B.products)
        return replace(outcome, products=outcome.products + B.products)

    try:
        with np.errstate(over="ignore", invalid="ignore"):
            is_held = operand.is_sparse and operand.residence == "memory"
            if is_held and can_spare(_SPARSE_BYTES * operand.stored_entries):
                H, diagonal = sparse_unit_form(operand, shift, name)
            attempts = plan_logdet(outline, None if H is None else factoring_cost(H), can_spare)
            return first_accepted(attempts, attempt_it, 0)
    except NotDefiniteError:
        raise ValueError(
            f"{name}{f' + {shift:g} I' if shift else ''} is not positive definite: it has a "
            "negative eigenvalue, or is singular to rounding. Give logdet a larger shift, or use "
            "numpy.linalg.slogdet for an indefinite matrix."
        ) from None
