"""The body of `svd` and `pca`: choose a side, find the rank, and report in the input's terms."""

import math
from dataclasses import dataclass, replace

import numpy as np

from sketchlin._krylov.eigensolver import LEAST_BLOCK
from sketchlin._linalg.small import adjoint, conjugate, sign_factors
from sketchlin._linalg.types import Array, Rows, Seed
from sketchlin._operands import Operand, as_operand, forms
from sketchlin._operands.standardization import Standardization
from sketchlin._operands.views.affine import Affine
from sketchlin._operands.weights import UNWEIGHTED, Weights
from sketchlin._plan.accuracy import RankRule, rounding_share
from sketchlin._plan.options import Options, check_rank_fits, meets_tol, warn_capped
from sketchlin._plan.request import Request
from sketchlin._plan.routes import (
    check_fits,
    is_better_loaded,
    is_better_transposed,
    is_direct,
    plan,
)
from sketchlin._runtime.checks import check_fits_in_memory, warn_not_converged
from sketchlin.lowrank.tail import is_resolved
from sketchlin.lowrank.triplets.attempts import by_lapack, solve
from sketchlin.lowrank.triplets.factors import Factors
from sketchlin.lowrank.triplets.light_columns import with_light_columns
from sketchlin.lowrank.triplets.noise import above_noise
from sketchlin.lowrank.triplets.small_values import near_the_floor
from sketchlin.lowrank.triplets.target_rank import check_target_fits, may_not_fit, naming_the_target
from sketchlin.lowrank.triplets.textbook import textbook_svd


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
    #: What was subtracted from each column first, and what `scale` divided it by, if anything.
    mean: Array | None
    spread: Array | None
    #: If the rank was chosen by the noise, the level that the values had to pass.
    noise_threshold: float | None = None


def decompose(
    A: Operand,
    name: str,
    rule: RankRule,
    options: Options,
    rng: Seed,
    *,
    center: bool = False,
    scale: bool = False,
    weights: Weights = UNWEIGHTED,
    with_left: bool = True,
) -> Decomposition:
    check_rank_fits(rule, A.shape, options)
    if _is_direct(A, rule, options):
        matrix = Standardization(A, name, center=center, scale=scale, weights=weights)
        factors = with_light_columns(_directly(matrix, rule, with_left), matrix)
        return _in_input_terms(factors, matrix, options)
    remedy = "ask for a smaller rank"
    check_fits_in_memory("The factors", (A.shape[1], rule.rank), A.dtype, remedy)
    if with_left:
        A.check_output_fits(rule.rank, A.dtype, remedy)
    request = Request.of(A, options, rng, with_left)
    if is_better_loaded(request.problem(A, rule), options):
        check_fits_in_memory(name, A.shape, A.dtype, "use method='krylov'")
        A = as_operand(forms.loaded(A), name)
    matrix = Standardization(A, name, center=center, scale=scale, weights=weights)
    if rule.is_auto:
        return _above_noise(matrix, request)
    with naming_the_target(rule):
        found = _in_input_terms(_on_short_side(matrix, rule, request), matrix, options)
    if len(found.s) == rule.cap and found.error**2 > (rule.tail_share or rounding_share(A.dtype)):
        warn_capped(len(found.s), found.error**2)
        return replace(found, converged=False)
    if rule.tail_share and not _meets_error(found, rule.tail_share, A, options):
        return replace(found, converged=False)
    return found


def _above_noise(matrix: Standardization, request: Request) -> Decomposition:
    A, options = matrix.source, request.options
    if A.residence == "operator":
        raise TypeError(
            f"rank='auto' measures the noise in the entries, and {matrix.name} is an operator; "
            "pass a rank."
        )
    factors, rank, threshold = above_noise(
        lambda count: _on_short_side(matrix, RankRule(count), replace(request, with_left=True)),
        matrix,
        _most_rank(options, A.shape),
    )
    factors = factors if request.with_left else replace(factors, U=None)
    found = _in_input_terms(factors.truncated(max(rank, 1)), matrix, options)
    found = replace(found, noise_threshold=float(factors.scale.undo(threshold)))
    if rank:
        return found
    U, error = None if found.U is None else found.U[:, :0], float(factors.total > 0)
    return replace(found, U=U, s=found.s[:0], Vh=found.Vh[:0], shares=found.shares[:0], error=error)


def _is_direct(A: Operand, rule: RankRule, options: Options) -> bool:
    """Whether to go straight to LAPACK. For a tiny matrix, planning would take as long again."""
    n, d = A.shape
    if not rule.is_fixed or not is_direct((max(n, d), min(n, d)), A.residence, options):
        return False
    return n >= d or A.adjoint() is not None


def _directly(matrix: Standardization, rule: RankRule, with_left: bool) -> Factors:
    """What `_on_short_side` comes to when the plan is LAPACK alone."""
    A = matrix.operand
    if A.shape[0] >= A.shape[1]:
        return by_lapack(A, matrix.name, rule)
    Ah = A.adjoint()
    assert Ah is not None
    return _from_adjoint(by_lapack(Ah, matrix.name, rule), A, with_left)


def _on_short_side(matrix: Standardization, rule: RankRule, request: Request) -> Factors:
    """Decompose Aᴴ instead, if its Gram matrix is the smaller and A can be read by columns."""
    problem = request.problem(matrix.source, rule)
    if not (is_better_transposed(problem, request.options) and matrix.source.adjoint()):
        return with_light_columns(_to_rule(matrix, rule, request), matrix)
    problem = replace(problem, shape=problem.shape[::-1], with_left=True)
    check_fits(problem, first := plan(problem, request.options)[0])  # Before a pass for the means.
    Ah = matrix.operand.adjoint()
    assert Ah is not None
    if request.options.start is not None:  # Aᴴ starts from the left vectors.
        is_used = first.method in ("krylov", "power")
        left = _left_start(matrix.operand, request.options) if is_used else None
        request = replace(request, options=replace(request.options, start=left))
    transposed = Standardization(Ah, matrix.name, total=matrix.total)
    factors = _to_rule(transposed, rule, replace(request, with_left=True))
    factors = _from_adjoint(factors, matrix.operand, request.with_left)
    return with_light_columns(factors, matrix, was_transposed=True)


def _left_start(A: Operand, options: Options) -> Array | None:
    """The rows Uᴴ, or else (A V)ᴴ, at a moderate size; None if they are not finite, or zero."""
    assert options.start is not None
    with np.errstate(all="ignore"):
        if (rows := options.left_start) is None:
            rows = adjoint(np.asarray(A.times(options.start.astype(A.dtype))))
        rows = rows / np.abs(rows).max()
    return rows if np.isfinite(rows).all() else None


def _from_adjoint(factors: Factors, A: Operand, with_left: bool) -> Factors:
    """The factors of A, given those of Aᴴ."""
    U = A.as_rows(adjoint(factors.Vh)) if with_left else None
    return replace(factors, U=U, Vh=adjoint(np.asarray(factors.U)))


def _to_rule(matrix: Standardization, rule: RankRule, request: Request) -> Factors:
    """Solve. For a target error, raise the least rank until the measured error meets it."""
    A, options = matrix.source, request.options
    method = solve if options.power_iterations is None else textbook_svd
    if rule.tail_share is None:
        return method(matrix, rule, request)
    share = max(rule.tail_share, rounding_share(A.dtype))
    most = rule.capped(_most_rank(options, A.shape))
    # An iteration finds the rank itself if ‖A‖_F² − Σσ² tells it what is left. It then misses
    # by little, if at all. Otherwise the rank doubles.
    finds_rank = method is solve and A.residence != "operator" and is_resolved(share, A.dtype)
    least = 1 if finds_rank else min(most, 2 * LEAST_BLOCK)
    while True:
        factors = method(matrix, RankRule(least, share, cap=rule.cap), request).truncated(most)
        if enough := factors.least_rank(share):
            return factors.truncated(enough)
        if (rank := len(factors.s)) == most:
            return factors
        excess = factors.tail - share * factors.total
        if rule.cap is None and may_not_fit(A, excess, factors.s[-1] ** 2):
            scaled = Affine(scale=factors.scale).of(matrix.operand)
            check_target_fits(scaled, factors.Vh, excess, request.with_left)
        has_missed_narrowly = least == 1  # Only a first solve that found its own rank starts at 1.
        least = min(most, rank + max(4, rank // 16) if has_missed_narrowly else 2 * rank)


def _most_rank(options: Options, shape: tuple[int, int]) -> int:
    """The textbook algorithm finds no more values than a user's projection has rows."""
    if options.power_iterations is None:
        return min(shape)
    return min(*shape, options.block_for(min(shape)))


def _in_input_terms(factors: Factors, matrix: Standardization, options: Options) -> Decomposition:
    dtype = matrix.source.dtype
    values, swallowed = near_the_floor(factors, matrix)
    s = factors.scale.in_input_units(values, dtype, matrix.name)
    Vh = factors.Vh.astype(dtype, copy=False)
    signs = sign_factors(Vh)
    Vh *= signs[:, None]
    U = factors.U
    if U is not None:
        U = U if U.dtype == dtype else U.astype(dtype)
        U *= conjugate(signs)

    total = factors.total or 1.0
    error = math.sqrt(max(factors.tail, 0.0) / total)
    converged = not swallowed and meets_tol(factors.converged, factors.method, options, dtype)
    report = error, converged, factors.method
    return Decomposition(U, s, Vh, values**2 / total, *report, matrix.mean, matrix.deviations)


def _meets_error(found: Decomposition, tail_share: float, A: Operand, options: Options) -> bool:
    """If the target error was out of reach, a warning names the remedy."""
    if found.error**2 <= tail_share:
        return True
    if found.error**2 <= rounding_share(A.dtype):
        remedy = f"the rest is rounding in {A.dtype}. Ask for a larger error"
    elif len(found.s) == _most_rank(options, A.shape) < min(A.shape):
        remedy = "the rank cannot exceed the size of the sketch. Pass a larger one"
    else:  # The rank search has met it, so only the last digit differs.
        return True
    warn_not_converged(
        f"The error stops at {found.error:.1e}, above the {math.sqrt(tail_share):.1e} "
        f"asked for: {remedy}."
    )
    return False
