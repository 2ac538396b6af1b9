"""The attempts at a truncated SVD, which `_plan/routes.py` puts in order."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial

import numpy as np

from sketchlin._krylov.chebyshev import Chebyshev, magnitude_filter
from sketchlin._krylov.eigensolver import Eigenpairs, PartialSpectrum, Search, leading_eigenpairs
from sketchlin._krylov.product import HermitianProduct
from sketchlin._krylov.stopping import ITERATION_SHARE
from sketchlin._krylov.subspace import Start, Subspace
from sketchlin._linalg.orthonormal import orthonormal_rows
from sketchlin._linalg.small import thin_svd
from sketchlin._linalg.types import Array, double_dtype, is_single
from sketchlin._operands import Operand, as_operand
from sketchlin._operands.operand import with_fused_products
from sketchlin._operands.row_source import own_threads
from sketchlin._operands.scaled import dense_form, first_product, r_form
from sketchlin._operands.standardization import Standardization
from sketchlin._operands.views.affine import Affine
from sketchlin._plan.accuracy import RankRule, SquaredValues, Tolerance, least_resolved_share
from sketchlin._plan.loop import Shortfall, first_accepted
from sketchlin._plan.options import Options
from sketchlin._plan.problem import Problem
from sketchlin._plan.request import Request
from sketchlin._plan.routes import Attempt, check_fits, plan
from sketchlin._runtime.threads import blas_threads_only
from sketchlin.lowrank.eigenpairs.criterion import FilteredValues
from sketchlin.lowrank.residuals import gram_residuals
from sketchlin.lowrank.tail import rank_counter
from sketchlin.lowrank.triplets.factors import Factors
from sketchlin.lowrank.triplets.finish import finish
from sketchlin.lowrank.triplets.gram import by_gram
from sketchlin.lowrank.triplets.sampled.attempt import by_sample
from sketchlin.lowrank.triplets.target_rank import check_target_fits, may_not_fit

Outcome = Factors | Shortfall[PartialSpectrum]


def solve(matrix: Standardization, rule: RankRule, request: Request) -> Factors:
    """Plan, and make the attempts. The solvers work on the side of the matrix's columns."""
    source = matrix.source
    problem = request.problem(source, rule)
    source.tally.tol = request.tolerance.relative

    def make(attempt: Attempt, learnt: PartialSpectrum) -> Outcome:
        check_fits(problem, attempt)
        with _threads(source, problem, attempt):
            outcome = _ATTEMPTS[attempt.method](matrix, rule, request, attempt, learnt)
        if isinstance(outcome, Shortfall):
            return outcome
        if attempt.method not in ("svd", "qr") and not _meets_residual_tol(
            outcome, matrix, request
        ):
            return replace(outcome, converged=False)
        if is_single(attempt.dtype):
            return outcome
        return replace(outcome, in_double=not is_single(source.finest_dtype))

    return first_accepted(plan(problem, request.options), make, PartialSpectrum())


def _meets_residual_tol(factors: Factors, matrix: Standardization, request: Request) -> bool:
    if request.options.residual_tol is None:
        return True
    residuals = gram_residuals(
        Affine(scale=factors.scale).of(matrix.operand), factors.s, factors.Vh
    )
    return bool(residuals.max() <= request.tolerance.residual * factors.s[0])


# Dense work of a higher order gains from BLAS's threads, though they spin through the next pass.
_THREADED_ORDER = 256
# Under this many seconds a pass is one block, and holding the threads would be a tenth of the call.
_BRIEF = 1e-3
# A pass over this many entries would be over before the threads of BLAS stopped spinning.
_MIDDLING_ENTRIES = 2**23


def _threads(A: Operand, problem: Problem, attempt: Attempt) -> AbstractContextManager[None]:
    """Whose threads do the work: those of the passes, those of BLAS, or each in turn."""
    is_dense_work = not attempt.block or attempt.is_filtered
    if attempt.method == "svd" or (is_dense_work and 0 < attempt.cost < _BRIEF):
        return nullcontext()
    if not is_dense_work or problem.shape[1] <= _THREADED_ORDER:
        return own_threads(A)
    is_middling = problem.residence == "memory" and math.prod(problem.shape) <= _MIDDLING_ENTRIES
    if is_middling and problem.nonzeros is None and attempt.is_filtered:
        return blas_threads_only()
    return nullcontext()


def by_lapack(operand: Operand, name: str, rule: RankRule) -> Factors:
    """LAPACK on the whole matrix. NumPy calls it in double precision, whatever the input's."""
    array, A = dense_form(operand, name)
    U, s, Vh = thin_svd(array)
    U, s = A.operand.as_rows(U), s.astype(np.float64, copy=False)
    whole = Factors(U, s, Vh, 0.0, 0.0, A.scale, in_double=not is_single(operand.finest_dtype))
    enough = None if rule.tail_share is None else whole.least_rank(rule.tail_share)
    return whole.truncated(max(rule.rank, enough or 0))


def _by_svd(matrix: Standardization, rule: RankRule, request: Request, *_: object) -> Factors:
    return by_lapack(matrix.operand, matrix.name, rule)


def _by_qr(
    matrix: Standardization, rule: RankRule, request: Request, attempt: Attempt, _: object
) -> Factors:
    """The R of a streamed QR has A's values and right vectors, and is a small matrix in memory."""
    R, A = r_form(matrix.operand, matrix.name)
    small = Standardization(as_operand(R), matrix.name)
    options = Options(
        request.tolerance.relative, "krylov", residual_tol=request.options.residual_tol
    )
    on_small = Request.of(small.source, options, request.generator, with_left=False)
    factors = solve(small, rule, on_small) if attempt.block and rule.tail_share is None else None
    if factors is None or not factors.converged:
        factors = _by_svd(small, rule, on_small)
    factors = replace(factors.unscaled(), U=None, scale=A.scale)
    if not request.with_left:
        return factors
    pairs = Eigenpairs(factors.s**2, factors.Vh)
    return replace(finish(A, pairs, attempt.dtype, rule, request), method=factors.method)


def _by_iteration(
    matrix: Standardization,
    rule: RankRule,
    request: Request,
    attempt: Attempt,
    learnt: PartialSpectrum,
) -> Outcome:
    """The eigensolver on products with AᴴA, then one pass that checks its values on A itself."""
    if learnt.steps > attempt.budget:
        return Shortfall(learnt)
    dtype, tolerance = attempt.dtype, request.tolerance
    problem = request.problem(matrix.source, rule)
    search = request.search(attempt, problem)
    if learnt.known is not None and len(learnt.known):
        Vh, is_known = learnt.known.astype(dtype), True
    else:
        Vh, is_known = search.start_rows(matrix.source.shape[1], dtype), False
    operand = with_fused_products(matrix.operand) if problem.is_fused else matrix.operand
    image, A = first_product(operand, matrix.name, Vh, of_gram=True, total=matrix.total)
    criterion = SquaredValues(rank_counter(rule, A, least_resolved_share(A.total_dtype)), tolerance)
    if rule.tail_share is not None and A.total:
        wanted = (1 - rule.tail_share) * A.total
        search = replace(search, on_too_few=partial(_check_room, A.operand, wanted, request))
    product, start = A.gram_product(dtype), Start(Vh, image, is_known)
    p = magnitude_filter(product, rule.rank, search.generator) if attempt.is_filtered else None
    if p is None or p.degree == 1 or p.is_even:
        pairs = leading_eigenpairs(product, criterion, search, start)
    else:
        pairs = _filtered_eigenpairs(product, p, rule.rank, tolerance, search, start)
    if isinstance(pairs, PartialSpectrum):
        return Shortfall(pairs)

    factors = finish(A, pairs, dtype, rule, request)
    values = factors.s**2
    agrees = np.abs(values - pairs.values) <= _check_margin(tolerance).slack(values, values[0])
    if is_single(dtype) and pairs.converged and not agrees.all():
        is_sure = agrees & (values > tolerance.sure_value(values[0], dtype))
        known = factors.Vh[: is_sure.argmin()]
        return Shortfall(PartialSpectrum(known, values[-1] / (values[0] or 1)))
    return replace(
        factors, method=attempt.method, converged=factors.converged and bool(agrees.all())
    )


def _filtered_eigenpairs(
    G: HermitianProduct, p: Chebyshev, rank: int, tolerance: Tolerance, search: Search, start: Start
) -> Eigenpairs | PartialSpectrum:
    """Those of AᴴA, by way of p(AᴴA). Its values are all over λ₁/3, so none needs locking.

    A share tol of σ is 2·tol of λ, and a residual of AᴴA is σ times the triplet's.
    """
    double = double_dtype(G.dtype)
    tol, residual_tol = 2 * tolerance.relative, tolerance.residual / 2
    criterion = FilteredValues(rank, p, tol, double, G.dtype, residual_tol)
    search = replace(search, budget=search.budget / p.degree)
    start = Start(start.Vh, p.times(G, start.Vh, start.image))
    found = leading_eigenpairs(p.of(G), criterion, search, start)
    if isinstance(found, PartialSpectrum):
        return PartialSpectrum(steps=found.steps * p.degree)
    return Eigenpairs(p.inverse(found.values), orthonormal_rows(found.Vh), found.converged)


def _check_room(
    A: Operand, wanted: float, request: Request, space: Subspace, values: Array
) -> None:
    """Refuse if the better half of `values` shows that a rank that sums to `wanted` cannot fit."""
    count = max(len(values) // 2, len(space.locked) + 1)
    excess = wanted - float(values[:count].sum())
    if may_not_fit(A, excess, values[count - 1]):
        Vh = np.concatenate([space.locked, space.ritz_vectors(count - len(space.locked))])
        check_target_fits(A, Vh, excess, request.with_left)


def _check_margin(tolerance: Tolerance) -> Tolerance:
    """How far the last pass may move a value: the share of tol that the iteration leaves, and the
    rounding of both. More shows that rounding, or an operator that is not linear, has misled it."""
    return Tolerance((1 - ITERATION_SHARE) * tolerance.relative, 2 * tolerance.eps)


_ATTEMPTS: dict[str, Callable[..., Outcome]] = {
    "svd": _by_svd,
    "qr": _by_qr,
    "gram": by_gram,
    "sample": by_sample,
    "krylov": _by_iteration,
    "power": _by_iteration,
}
