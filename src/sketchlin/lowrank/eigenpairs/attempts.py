"""The attempts at the eigenpairs at one end of a Hermitian matrix's spectrum, or at both."""

from dataclasses import replace

import numpy as np

from sketchlin._krylov.chebyshev import Chebyshev, leading_filter, magnitude_filter
from sketchlin._krylov.eigensolver import PartialSpectrum, leading_eigenpairs
from sketchlin._krylov.product import HermitianProduct
from sketchlin._krylov.subspace import Start
from sketchlin._linalg.small import adjoint, descending_eigh
from sketchlin._linalg.symmetry import Skew, check_random_product, hermitian_part
from sketchlin._linalg.types import Array, double_dtype, epsilon, is_single
from sketchlin._operands import Operand
from sketchlin._operands.operand import with_fused_products
from sketchlin._operands.row_source import own_threads
from sketchlin._operands.scaled import dense_form, first_product
from sketchlin._plan.accuracy import PROMISED_FLOOR, RankRule
from sketchlin._plan.loop import Shortfall, first_accepted
from sketchlin._plan.problem import Problem
from sketchlin._plan.request import Request
from sketchlin._plan.routes import Attempt, check_fits, hermitian_plan
from sketchlin.lowrank.eigenpairs.check import IF_ASYMMETRIC, checked
from sketchlin.lowrank.eigenpairs.criterion import TIE, FilteredValues
from sketchlin.lowrank.eigenpairs.end import End, after_last_look
from sketchlin.lowrank.modes.attempts import ModeProblem


def solve_end(wanted: ModeProblem, rank: int) -> End:
    M, which, request = wanted.M, wanted.which, wanted.request
    # A filter multiplies each of the basis's vectors about a dozen times.
    problem = request.problem(M, RankRule(rank)).expecting(12 * (4 * rank + 32))
    M.tally.tol = tol = request.tolerance.relative
    problem = wanted.described(problem)

    def make(attempt: Attempt, learnt: PartialSpectrum) -> End | Shortfall[PartialSpectrum]:
        check_fits(problem, attempt)
        if learnt.steps > attempt.budget:
            return Shortfall(learnt)
        if wanted.has_solves or attempt.method == "shift-invert":
            return wanted.make(attempt, problem)
        if attempt.method == "eigh":
            return by_lapack(M, rank, which, tol)
        with own_threads(M):
            return _by_iteration(M, problem, which, attempt, request)

    return first_accepted(hermitian_plan(problem, request.options, which), make, PartialSpectrum())


def by_lapack(M: Operand, rank: int, which: str, tol: float) -> End:
    array, scaled = dense_form(M, "M")
    array = array.astype(double_dtype(M.dtype), copy=False)
    values, vectors = descending_eigh(hermitian_part(array))
    norm = float(np.abs(values).max())
    tie = PROMISED_FLOOR / 2 * epsilon(M.dtype) * norm
    magnitudes = np.where(values > 0, values + tie, -values)  # Ties go to +λ.
    keys = {"largest": values, "smallest": -values, "magnitude": magnitudes}
    order = np.argsort(-keys[which], kind="stable")[:rank]
    skew = Skew.of(array, float(np.linalg.norm(array)), IF_ASYMMETRIC)
    skew.check(tol, norm, np.abs(values[order]).min())
    Vh = adjoint(vectors[:, order])
    end = End(scaled, values[order], Vh, np.zeros(rank), norm, array.dtype)
    return after_last_look(end, which, tol)


def _by_iteration(
    M: Operand, problem: Problem, which: str, attempt: Attempt, request: Request
) -> End | Shortfall[PartialSpectrum]:
    """The eigensolver on M, or on −M for the smallest values, or on a polynomial p of either."""
    dtype, tol, generator = attempt.dtype, request.tolerance.relative, request.generator
    rank, search = problem.rank, request.search(attempt, problem)
    M = with_fused_products(M) if problem.is_fused else M
    Vh = search.start_rows(M.shape[0], dtype)
    image, scaled = first_product(M, "M", Vh, of_gram=False)
    skew = check_random_product(Vh, image, IF_ASYMMETRIC, tol)
    sign = -1.0 if which == "smallest" else 1.0
    product = _towards(which, scaled.product(dtype), tol)

    p = Chebyshev()
    if attempt.is_filtered:
        p = (magnitude_filter if which == "magnitude" else leading_filter)(product, rank, generator)
    # A float32 matrix is resolved to its own rounding at first, and then to that of float64.
    precision = M.dtype if is_single(dtype) else M.finest_dtype
    criterion = FilteredValues(rank, p, tol, precision, dtype, request.tolerance.residual)
    search = replace(search, budget=search.budget / p.degree)
    start = Start(Vh, p.times(product, Vh, sign * image))
    found = leading_eigenpairs(p.of(product), criterion, search, start)
    if isinstance(found, PartialSpectrum):
        return Shortfall(PartialSpectrum(steps=found.steps * p.degree))

    precise = replace(scaled, working=scaled.operand).product(double_dtype(dtype))
    pairs = checked(_towards(which, precise, tol), found, criterion, generator)
    skew.check(tol, pairs.norm, np.abs(pairs.values).min())
    found_end = sign * pairs.values, pairs.Vh, pairs.residuals, pairs.norm, precision
    is_fine = bool(pairs.residuals.max() <= request.tolerance.residual * (pairs.norm or 1))
    end = End(scaled, *found_end, attempt.method, pairs.converged and is_fine)
    return after_last_look(end, which, tol)


def _towards(which: str, M: HermitianProduct, tol: float) -> HermitianProduct:
    """The product whose leading eigenvalues are the wanted ones."""
    if which == "magnitude":
        return replace(M, tie=TIE * tol)

    def negated(Vh: Array) -> Array:
        image = M.apply(Vh)
        return np.negative(image, out=image)

    return replace(M, apply=negated) if which == "smallest" else M
