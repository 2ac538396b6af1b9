"""Run the plan: make its attempts in turn, until one is accepted."""

import functools
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np

from sketchlin._linalg.checks import check_fits_in_memory
from sketchlin._linalg.orthonormal import combine
from sketchlin._linalg.seeds import as_generator
from sketchlin._linalg.small import adjoint, partial_eigh, thin_svd
from sketchlin._linalg.types import Array, Seed, epsilon, is_single
from sketchlin._solvers import costs
from sketchlin._solvers.accuracy import (
    GRAM_NOISE,
    MARGIN,
    TIGHTEST_TOL,
    Goal,
    SquaredValues,
    Tolerance,
)
from sketchlin._solvers.costs import Problem
from sketchlin._solvers.eigen.lanczos import BlockLanczos, basis_limit
from sketchlin._solvers.eigen.power import SubspaceIteration
from sketchlin._solvers.eigen.product import HermitianProduct
from sketchlin._solvers.eigen.solver import Eigenpairs, Search, Shortfall, leading_eigenpairs
from sketchlin._solvers.finish import Factors, finish, finish_without_a_pass
from sketchlin._solvers.options import Options
from sketchlin._solvers.plan import Attempt, plan
from sketchlin._solvers.subject import Subject

# The plan's rank, where that is to follow from an error.
_RANK_GUESS = 20


@dataclass
class Job:
    """One decomposition of `subject`, whose columns are the side that the solvers work on."""

    subject: Subject
    options: Options
    rng: Seed
    with_left: bool

    def __post_init__(self) -> None:
        dtype, tol = self.subject.dtype, self.options.tol or 0.0
        #: The best precision of products. An operator computes in its own.
        self.arithmetic = self.subject.matrix.source.finest_dtype
        # Columns in small units hold values far under the rounding of the large ones.
        self.tolerance = Tolerance(max(tol, TIGHTEST_TOL, epsilon(dtype)), epsilon(self.arithmetic))

    @functools.cached_property
    def generator(self) -> np.random.Generator:
        """Made only if it is needed, as seeding takes as long as a tiny SVD."""
        return as_generator(self.rng)

    def problem(self, goal: Goal) -> Problem:
        rank = goal.rank if goal.tail_share is None else min(_RANK_GUESS, *self.subject.shape)
        source = self.subject.matrix.source
        return Problem.of(source, rank, self.tolerance.relative, self.with_left)

    def rank(self, goal: Goal, values: Array) -> int:
        return goal.rank_for(values, self.subject.total, min(self.subject.shape))


def solve(job: Job, goal: Goal) -> Factors:
    problem, learnt = job.problem(goal), Shortfall()
    attempts = plan(problem, job.options)
    for attempt in attempts:
        check_fits(problem, attempt)
        outcome = _make(attempt, job, goal, learnt)
        if isinstance(outcome, Shortfall):
            learnt = outcome
        elif outcome.converged or attempt is attempts[-1]:
            outcome.in_double = not (is_single(attempt.dtype) or is_single(job.arithmetic))
            return outcome
    raise AssertionError("The last attempt of a plan cannot fall short.")


def _make(attempt: Attempt, job: Job, goal: Goal, learnt: Shortfall) -> Factors | Shortfall:
    if attempt.method == "svd":
        return _by_svd(job, goal)
    # Only large factorizations gain from BLAS's threads, which then spin through the next pass.
    wants_blas = not attempt.block and job.subject.shape[1] > 256
    with nullcontext() if wants_blas else job.subject.matrix.source.own_threads():
        if attempt.method == "qr":
            return _by_qr(attempt, job, goal)
        return (_by_gram if attempt.method == "gram" else _by_iteration)(attempt, job, goal, learnt)


def _by_svd(job: Job, goal: Goal) -> Factors:
    U, s, Vh = thin_svd(job.subject.whole())
    whole = Factors(job.subject.operand.as_rows(U), s.astype(np.float64), Vh, 0.0, 0.0, "exact")
    return whole.truncated(job.rank(goal, whole.s**2))


def _by_qr(attempt: Attempt, job: Job, goal: Goal) -> Factors:
    _, s, Vh = thin_svd(job.subject.triangle())
    factors = Factors(None, s, Vh, 0.0, 0.0, "exact").truncated(job.rank(goal, s**2))
    if not job.with_left:
        return factors
    pairs = Eigenpairs(factors.s**2, factors.Vh)
    return finish(job.subject, pairs, attempt.dtype, job.generator, tail=(factors.tail,) * 2)


def _by_gram(attempt: Attempt, job: Job, goal: Goal, learnt: Shortfall) -> Factors | Shortfall:
    subject, dtype = job.subject, attempt.dtype
    # An iteration on the Gram matrix and the rounding in it share the tolerance.
    tol = min(attempt.tol, job.tolerance.relative) / (2 if attempt.block else 1)
    noise = GRAM_NOISE * epsilon(dtype)
    depth = subject.foreseen_depth(job.problem(goal).rank) if is_single(dtype) else 1.0
    if noise > 2 * tol * min(depth, learnt.depth):
        return learnt

    pairs, method = _gram_eigenpairs(attempt, job, goal, tol)
    values = pairs.values
    if noise * values[0] > 2 * tol * values[-1]:
        sure = int((MARGIN * noise * values[0] < 2 * tol * values).sum())
        known = Eigenpairs(values[:sure], pairs.Vh[:sure])
        return replace(learnt, known=known, depth=max(values[-1], 0) / values[0] + noise)
    if not job.with_left:
        return finish_without_a_pass(subject, pairs, dtype, job.generator, method)
    return replace(_finish(pairs, attempt, job, goal), method=method)


def _gram_eigenpairs(attempt: Attempt, job: Job, goal: Goal, tol: float) -> tuple[Eigenpairs, str]:
    gram = job.subject.gram(attempt.dtype).astype(attempt.dtype, copy=False)
    if attempt.block:
        product = HermitianProduct(lambda Vh: combine(Vh, gram), len(gram), attempt.dtype)
        tolerance = replace(job.tolerance, relative=tol)
        target = SquaredValues(functools.partial(job.rank, goal), tolerance)
        search = new_search(attempt, job.problem(goal).on_its_gram(), job)
        pairs = leading_eigenpairs(product, target, search)
        if isinstance(pairs, Eigenpairs) and pairs.converged:
            return pairs, "krylov"
    values, vectors = partial_eigh(gram, goal.rank if goal.tail_share is None else None)
    rank = job.rank(goal, values)
    return Eigenpairs(values[:rank].astype(np.float64), adjoint(vectors[:, :rank])), "exact"


def _by_iteration(attempt: Attempt, job: Job, goal: Goal, learnt: Shortfall) -> Factors | Shortfall:
    if learnt.steps > attempt.budget:
        return learnt
    target = SquaredValues(functools.partial(job.rank, goal), job.tolerance)
    search = new_search(attempt, job.problem(goal), job)
    pairs = leading_eigenpairs(job.subject.product(attempt.dtype), target, search, learnt.known)
    if isinstance(pairs, Shortfall):
        return pairs
    factors = _finish(pairs, attempt, job, goal)
    # Rounding, or an operator that is not linear, may have misled the iteration.
    margin, found = Tolerance(job.tolerance.relative / 5, 2 * job.tolerance.eps), factors.s**2
    agrees = np.abs(found - pairs.values) <= margin.slack(found, found[0])
    if is_single(attempt.dtype) and pairs.converged and not agrees.all():
        is_sure = agrees & (found > MARGIN**2 * job.tolerance.least_value(found[0], attempt.dtype))
        sure = int(is_sure.argmin())
        return Shortfall(Eigenpairs(found[:sure], factors.Vh[:sure]), found[-1] / (found[0] or 1))
    return replace(factors, method=attempt.method, converged=pairs.converged and bool(agrees.all()))


def _finish(pairs: Eigenpairs, attempt: Attempt, job: Job, goal: Goal) -> Factors:
    # A rank that follows from an error needs that error in full precision.
    tolerance = job.tolerance if goal.tail_share is None else None
    return finish(job.subject, pairs, attempt.dtype, job.generator, tolerance, job.with_left)


def new_search(attempt: Attempt, problem: Problem, job: Job) -> Search:
    return Search(
        SubspaceIteration if attempt.method == "power" else BlockLanczos,
        attempt.block,
        job.generator,
        costs.cheap_size(problem, attempt.block, attempt.dtype),
        attempt.budget,
        job.options.start_block(problem.shape[1], attempt.dtype, job.generator),
    )


def check_fits(problem: Problem, attempt: Attempt) -> None:
    """Refuse an attempt whose working arrays could not be held, before it reads anything."""
    n, d = problem.shape
    if attempt.method in ("krylov", "power"):
        shape = min(basis_limit(problem.rank, attempt.block), d), d
        check_fits_in_memory("The basis", shape, attempt.dtype, "ask for a smaller rank")
    else:
        rows = {"qr": min(n, d), "gram": d}.get(attempt.method, n)
        remedy = "use method='krylov' or a smaller rank"
        check_fits_in_memory("The exact method", (4, rows, d), attempt.dtype, remedy)
