"""The attempts of `solve`. Each only corrects x, by iterative refinement of the true residual."""

import functools
from collections.abc import Callable

import numpy as np

from sketchlin._krylov.cg import conjugate_gradients
from sketchlin._linalg.factorization import cholesky
from sketchlin._linalg.orthonormal import column_dots, column_norms
from sketchlin._linalg.types import Array, DType, epsilon, is_single
from sketchlin._operands.row_source import own_threads
from sketchlin._runtime.progress import report_errors
from sketchlin.equations.systems.plan import Attempt, attainable, factoring_seconds, most_steps
from sketchlin.equations.systems.system import System, indefinite
from sketchlin.kernels.core_matrix import Violation
from sketchlin.kernels.preconditioner import nystrom_preconditioner


class Iterate:
    """The best x so far for each column of b, as it will be returned, and its true residual."""

    def __init__(self, A: System, b: Array, allowed: Array, precision: DType) -> None:
        self.A, self.b, self.allowed, self.precision = A, b, allowed, precision
        self.x, self.r, self.norms = np.zeros_like(b), b, column_norms(b)
        self.method = "none"
        #: Whether rounding, which no other route would mend, has stopped it.
        self.is_at_floor = False
        #: Whether CG has had all the steps that it was worth.
        self.is_out_of_steps = False

    @property
    def converged(self) -> bool:
        return bool((self.norms <= self.allowed).all())

    def look_at(self, x: Array) -> bool:
        """Keep the columns that are better. Tell whether a residual that was too large halved.

        This is the last look, whatever found x: one product with K itself, in double precision.
        """
        with np.errstate(over="ignore", invalid="ignore"):
            x = x.astype(self.precision, copy=False).astype(self.b.dtype, copy=False)
            x = np.where(np.isfinite(x), x, 0)
            r = self.b - self.A.times(x)
            norms, before = column_norms(r), self.norms
        is_better = norms < before
        self.x, self.r = np.where(is_better, x, self.x), np.where(is_better, r, self.r)
        self.norms = np.where(is_better, norms, before)
        return bool(((norms < before / 2) & (before > self.allowed)).any())


def make(generator: np.random.Generator, attempt: Attempt, iterate: Iterate) -> Iterate:
    A = iterate.A
    if iterate.converged or iterate.is_at_floor:
        return iterate
    if attempt.method == "cholesky":
        # A plan that starts with CG has not yet asked whether there is room for the factor.
        if iterate.method in ("none", "cholesky") or factoring_seconds(A, 1) < np.inf:
            _refine_by_factor(iterate, attempt)
    elif not iterate.is_out_of_steps:
        precondition, iterate.method = _preconditioner(A, attempt, generator)
        with own_threads(A.K):
            _refine_by_cg(iterate, attempt, precondition)
    return iterate


def _preconditioner(
    A: System, attempt: Attempt, generator: np.random.Generator
) -> tuple[Callable[[Array], Array], str]:
    if attempt.size:
        P = nystrom_preconditioner(A.K, A.shift, generator, attempt.size, attempt.landmarks)
        if not isinstance(P, Violation):  # The shift may yet make up for that.
            return P.inverse, "nystrom"
    return functools.partial(np.multiply, 1 / A.diagonal), "cg"


def _refine_by_factor(iterate: Iterate, attempt: Attempt) -> None:
    A, iterate.method = iterate.A, "cholesky"
    factor = cholesky(A.explicit(attempt.dtype, attempt.jitter))
    if factor is None:
        if attempt.jitter:
            raise indefinite("its Cholesky factorization meets a negative pivot")
    elif attempt.jitter:
        _refine_by_cg(iterate, attempt, factor.solve)
    else:
        while not iterate.converged:
            if not iterate.look_at(iterate.x + factor.solve(iterate.r.astype(attempt.dtype))):
                iterate.is_at_floor = not is_single(attempt.dtype)
                return


# Pricing a sparse factorization costs about so many products with a vector, so they come first.
_FREE_STEPS = 25
# The factor of a nearly equal matrix needs few steps, if any number will do.
_STEPS_WITH_FACTOR = 50
# How often a direction is tested for lying in A's null space.
_TEST_SPACING = 8


def _refine_by_cg(
    iterate: Iterate, attempt: Attempt, precondition: Callable[[Array], Array]
) -> None:
    A, steps, is_singular = iterate.A, 0, np.zeros(len(iterate.norms), bool)
    product = A.product(attempt.dtype, hold=attempt.hold)
    noise = max(A.noise, A.n * epsilon(attempt.dtype) * is_single(attempt.dtype))

    def times(p: Array) -> Array:
        nonlocal steps, is_singular
        Ap, steps = product(p), steps + 1
        curvature = column_dots(p, Ap)
        if steps % _TEST_SPACING == 0 or (curvature < 0).any():
            weight = column_dots(p, A.diagonal * p)
            if (curvature < -noise * weight).any():
                raise indefinite("CG found a direction p with pᴴ(K + shift·I)p < 0")
            is_singular |= np.abs(curvature) < epsilon(A.dtype) * weight
        return Ap

    def is_spent() -> bool:
        return steps * len(is_singular) >= _FREE_STEPS and steps >= allowance()

    def is_solved(target: Array, r: Array) -> Array:
        norms = column_norms(r)
        report_errors(norms, iterate.allowed)
        is_done: Array = (norms <= target) | is_singular | is_spent()
        return is_done

    @functools.cache
    def allowance() -> float:
        return _STEPS_WITH_FACTOR if attempt.jitter else most_steps(A, attempt, len(is_singular))

    while not iterate.converged and not is_spent():
        correction, _ = conjugate_gradients(
            times,
            np.where(iterate.norms > iterate.allowed, iterate.r, 0),
            is_solved=functools.partial(is_solved, _target(iterate, attempt)),
            max_steps=2**62,
            precondition=precondition,
        )
        if not iterate.look_at(iterate.x + correction):
            is_short = is_spent() or is_singular.any() or is_single(attempt.dtype)
            iterate.is_at_floor = not is_short
            break
    iterate.is_out_of_steps = attempt.successor is None and is_spent()


def _target(iterate: Iterate, attempt: Attempt) -> Array:
    """Where CG stops: under what is allowed, or at what its products can reach."""
    A, norms = iterate.A, iterate.norms
    least = np.maximum(
        attainable(A, attempt.dtype) * norms, epsilon(A.dtype) * column_norms(iterate.b)
    )
    target: Array = np.minimum(np.maximum(iterate.allowed / 2, least), norms / 8)
    return target
