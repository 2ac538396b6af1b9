"""The body of `svd`, `pca` and `eigh`: orientation, scaling, the rank, and the verdict."""

import math
from dataclasses import dataclass, replace

import numpy as np

from sketchlin._linalg.checks import check_fits_in_memory, warn_not_converged
from sketchlin._linalg.small import adjoint, conjugate, sign_factors
from sketchlin._linalg.types import Array, Rows, epsilon, real_dtype
from sketchlin._operands import Operand
from sketchlin._operands.views.rescaled import normalized
from sketchlin._solvers.accuracy import FLOOR, TIGHTEST_TOL, Tolerance
from sketchlin._solvers.factors import Factors, is_resolved
from sketchlin._solvers.goal import Goal
from sketchlin._solvers.gram import OutOfRange
from sketchlin._solvers.iteration import LEAST_BLOCK
from sketchlin._solvers.options import Options, check_rank_fits
from sketchlin._solvers.routes import Routes
from sketchlin._solvers.textbook import textbook_svd

# Values under this many times eps·σ₁ are rounding errors, and are reported as zeros.
_ZERO = 4


@dataclass(frozen=True)
class Decomposition:
    """A finished truncated SVD, in the input's precision and under the sign rule."""

    U: Rows | None
    s: Array
    Vh: Array
    #: Each value's square as a share of ‖A‖_F².
    shares: Array
    error: float
    converged: bool
    method: str


def decompose(
    operand: Operand,
    goal: Goal,
    options: Options,
    generator: np.random.Generator,
    *,
    name: str,
    with_left: bool = True,
) -> Decomposition:
    n, d = operand.shape
    check_rank_fits(goal, operand.shape, options)
    shape = (d + n * operand.in_memory, goal.rank)
    check_fits_in_memory("The factors", shape, operand.dtype, "ask for a smaller rank")
    exponent: int | None = 0
    try:
        factors = _oriented(operand, goal, options, generator, with_left)
    except OutOfRange:
        # The rare case pays for the checks: NaN is refused here, and extreme entries are rescaled.
        scaled, exponent = normalized(operand, name)
        try:
            factors = (
                _zeros(operand, goal.rank)
                if exponent is None
                else _oriented(scaled, goal, options, generator, with_left)
            )
        except OutOfRange:
            raise ValueError(f"Products with {name} gave NaN or infinity; check them.") from None
    found = _finished(factors, exponent or 0, operand, options, name)
    if goal.tail_share and goal.tail_share < found.error**2 <= _rounding_share(operand):
        warn_not_converged(
            f"The error stops at {found.error:.1e}, above the {math.sqrt(goal.tail_share):.1e} "
            f"asked for: the rest is rounding in {operand.dtype}. Ask for a larger error."
        )
        return replace(found, converged=False)
    return found


def _rounding_share(operand: Operand) -> float:
    """The share of ‖A‖_F² below which a higher rank would only fit rounding errors."""
    return (FLOOR * epsilon(operand.dtype)) ** 2


def _oriented(
    operand: Operand, goal: Goal, options: Options, generator: np.random.Generator, with_left: bool
) -> Factors:
    """Work on the short side, except where the user's sketch is meant for the columns."""
    n, d = operand.shape
    is_free = options.is_gaussian and options.power_iterations is None
    flipped = operand.adjoint() if n < d and is_free else None
    if flipped is None:
        return _to_goal(operand, goal, options, generator, with_left)
    factors = _to_goal(flipped, goal, options, generator, True)
    U = operand.as_rows(adjoint(factors.Vh))
    return replace(factors, U=U, Vh=adjoint(np.asarray(factors.U)))


def _to_goal(
    operand: Operand, goal: Goal, options: Options, generator: np.random.Generator, with_left: bool
) -> Factors:
    """Solve; for a target error, grow the rank until the measured error meets it, then trim."""
    if goal.tail_share is None:
        return _solve(operand, goal, options, generator, with_left)
    most = min(operand.shape)
    can_track = operand.has_entries and options.power_iterations is None
    can_track &= is_resolved(goal.tail_share, operand.dtype)
    attempt = goal if can_track else Goal(min(most, 2 * LEAST_BLOCK))
    if not isinstance(options.sketch, str):
        most = min(most, options.sketch.size) if options.power_iterations is not None else most
        attempt = replace(attempt, rank=min(attempt.rank, most))
    while True:
        factors = _solve(operand, attempt, options, generator, with_left)
        rank = len(factors.s)
        allowed = max(goal.tail_share, _rounding_share(operand)) * factors.total
        if factors.tail_ceiling <= allowed:
            enough = factors.tails() + factors.tail_ceiling <= allowed
            return factors.truncated(max(1, int(enough.argmax())))
        if rank == most:
            return factors if rank == min(operand.shape) else replace(factors, converged=False)
        attempt = Goal(min(most, rank + max(4, rank // 16) if can_track else 2 * rank))
        can_track = False


def _solve(
    operand: Operand, goal: Goal, options: Options, generator: np.random.Generator, with_left: bool
) -> Factors:
    if options.power_iterations is None:
        return Routes(operand, goal, options, generator, with_left).decompose()
    factors = textbook_svd(operand, goal.rank, options, generator)
    is_trusted = options.is_gaussian and options.block_for(goal.rank) >= LEAST_BLOCK
    if is_trusted or not factors.converged or options.tol is None:
        return factors
    # Small residuals cannot show a direction that a narrow or structured sketch missed entirely.
    second = _oriented(operand, goal, Options(options.tol / 4, "auto"), generator, False)
    tolerance = Tolerance(0.75 * options.tol, epsilon(operand.dtype))
    slack = tolerance.slack(factors.s**2, second.s[0] ** 2)
    agrees = bool((second.s**2 - factors.s**2 <= slack).all())
    return replace(factors, converged=second.converged and agrees)


def _zeros(operand: Operand, rank: int) -> Factors:
    def identity_rows(_: object, start: int, out: Array) -> None:
        out[...] = np.eye(len(out), rank, start)

    n, d = operand.shape
    U = (
        operand.map_rows(identity_rows, rank, operand.dtype)
        if operand.has_entries
        else np.eye(n, rank)
    )
    return Factors(U, np.zeros(rank), np.eye(rank, d), 0.0, 0.0, "exact")


def _finished(
    factors: Factors, exponent: int, operand: Operand, options: Options, name: str
) -> Decomposition:
    dtype = operand.dtype
    values = np.where(factors.s > _ZERO * epsilon(dtype) * factors.s[0], factors.s, 0.0)
    with np.errstate(over="ignore"):
        s = np.ldexp(values, -exponent).astype(real_dtype(dtype))
    if not np.isfinite(s[0]):
        raise ValueError(
            f"The largest singular value of {name} overflows {s.dtype}; scale it down."
        )
    Vh = factors.Vh.astype(dtype, copy=False)
    signs = sign_factors(Vh)
    Vh *= signs[:, None]
    U = factors.U
    if U is not None:
        U = U if U.dtype == dtype else U.astype(dtype)
        U *= conjugate(signs)

    total = factors.total or 1.0
    converged = _verdict(factors, options, operand)
    error = math.sqrt(max(factors.tail, 0.0) / total)
    return Decomposition(U, s, Vh, values**2 / total, error, converged, factors.method)


def _verdict(factors: Factors, options: Options, operand: Operand) -> bool:
    tol = options.tol
    if tol is None:
        return False
    tightest = max(epsilon(operand.dtype), 0.0 if factors.method == "exact" else TIGHTEST_TOL)
    if tol < tightest:
        remedy = f"{operand.dtype} allows no tol below {tightest:.1e} here"
    elif factors.converged:
        return True
    elif options.power_iterations is not None:
        remedy = (
            f"raise power_iterations={options.power_iterations}, leave it out to iterate until "
            "tol is met, or pass tol=None to skip this check"
        )
    elif factors.method == "power":
        remedy = "the spectrum is too flat for the power method, so use method='auto'"
    else:
        remedy = "use a larger tol or method='exact', and check that an operator's adjoint is right"
    warn_not_converged(f"The singular values may be off by more than tol={tol:g}: {remedy}.")
    return False
