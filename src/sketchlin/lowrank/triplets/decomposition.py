"""The body of `svd` and `pca`: check the request, solve, and report in the input's terms."""

import math
from dataclasses import dataclass, replace

from sketchlin._linalg.small import conjugate, sign_factors
from sketchlin._linalg.types import Array, Rows, Seed
from sketchlin._operands import Operand, as_operand, forms
from sketchlin._operands.standardization import Standardization
from sketchlin._operands.weights import UNWEIGHTED, Weights
from sketchlin._plan.accuracy import RankRule
from sketchlin._plan.options import Options, check_rank_fits, meets_tol
from sketchlin._plan.request import Request
from sketchlin._plan.routes import is_better_loaded, is_direct
from sketchlin._runtime.checks import check_fits_in_memory, held_warnings
from sketchlin.lowrank.triplets.factors import Factors
from sketchlin.lowrank.triplets.light_columns import with_light_columns
from sketchlin.lowrank.triplets.noise import above_noise
from sketchlin.lowrank.triplets.rank_search import meets_target, most_rank
from sketchlin.lowrank.triplets.sides import directly, on_short_side
from sketchlin.lowrank.triplets.small_values import near_the_floor
from sketchlin.lowrank.triplets.target_rank import naming_the_target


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
        factors = with_light_columns(directly(matrix, rule, with_left), matrix)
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
        found = _in_input_terms(on_short_side(matrix, rule, request), matrix, options)
    if not meets_target(rule, found.error, len(found.s), A, options):
        return replace(found, converged=False)
    return found


def as_a_step(A: Operand, rank: int, options: Options, rng: Seed) -> Decomposition:
    """For one step of another method. The user never sees this matrix, so it gives no warning."""
    with held_warnings():
        return decompose(A, "X", RankRule(rank), options, rng, with_left=False)


def _above_noise(matrix: Standardization, request: Request) -> Decomposition:
    A, options = matrix.source, request.options
    if A.residence == "operator":
        raise TypeError(
            f"rank='auto' measures the noise in the entries, and {matrix.name} is an operator; "
            "pass a rank."
        )
    factors, rank, threshold = above_noise(
        lambda count: on_short_side(matrix, RankRule(count), replace(request, with_left=True)),
        matrix,
        most_rank(options, A.shape),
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
