"""Which method a matrix gets, and why. Nothing here reads the matrix, a clock or a seed."""

import math
from dataclasses import dataclass, replace
from typing import Literal

from sketchlin._krylov.eigensolver import LEAST_BLOCK
from sketchlin._krylov.lanczos import basis_limit
from sketchlin._linalg.types import DType, double_dtype, is_single, single_dtype
from sketchlin._operands.row_source import Residence
from sketchlin._plan import costs
from sketchlin._plan.accuracy import TIGHTEST_TOL, least_gram_share
from sketchlin._plan.options import Options
from sketchlin._plan.problem import Problem
from sketchlin._runtime.checks import check_fits_in_memory

# The saving, in seconds, for which a small problem gives up LAPACK's double-precision vectors.
_WORTH_COARSER_VECTORS = 3e-3


@dataclass(frozen=True)
class Attempt:
    """One way to the answer.

    "svd" is LAPACK on the whole matrix, and "qr" on a streamed triangular factor. They never fail,
    nor does "eigh", which is LAPACK on a whole Hermitian matrix.
    "gram" forms AᴴA in one pass, and fails if the last wanted value drowns in its rounding.
    "sample" corrects the basis of a row sample, and fails if that has no clear gap under the rank.
    "krylov" and "power" iterate. They fail over budget, or if single precision proves too coarse.
    "shift-invert" iterates on the inverse of a shifted Hermitian matrix, which it factors.
    """

    method: Literal["svd", "qr", "eigh", "gram", "sample", "krylov", "power", "shift-invert"]
    dtype: DType
    cost: float = 0.0
    #: The width of an iteration. "gram" and "qr" have one if they iterate in place of LAPACK.
    block: int = 0
    #: What the next route costs: in steps for an iteration, and in seconds for a sample.
    budget: float = math.inf
    #: A tighter tolerance than the problem's.
    tol: float = math.inf
    #: Whether to iterate on a Chebyshev polynomial. "gram" then uses filtered subspace iteration;
    #: an iteration filters its matrix if the spectrum calls for that.
    is_filtered: bool = False


def plan(problem: Problem, options: Options) -> list[Attempt]:
    """The attempts to make, cheapest first. The last one always gives an answer."""
    n, d = problem.shape
    double = double_dtype(problem.dtype)
    if options.method in ("krylov", "power") or options.steers_iteration:
        return [_iteration(problem, options, dtype) for dtype in _precisions(problem)]
    if _is_tiny(problem.shape) and problem.residence == "memory":
        return [Attempt("svd", double)]
    stable = _stable(problem)
    if options.method == "exact":
        exact = replace(stable, block=0)
        return [Attempt("gram", double, tol=TIGHTEST_TOL), exact] if n > 4 * d else [exact]
    if _is_read_at_most_twice(problem):
        return _after_sample([_gram(problem, double), stable], problem)
    if (cost := costs.gram(problem, double) + costs.eigh(problem, double)) < 1e-3:
        return [Attempt("gram", double, cost), stable]  # Nothing else is worth weighing.

    attempts = [stable]
    for dtype in _precisions(problem):
        attempts += [_gram(problem, dtype), _iteration(problem, options, dtype)]
    attempts.sort(key=lambda each: each.cost)
    attempts = attempts[: attempts.index(stable) + 1]
    attempts = _with_budgets([each for each in attempts if each.cost < math.inf], problem)
    attempts = _with_filter(attempts, problem)
    # A sample serves to find a first basis, which a warm start already is.
    return attempts if options.start is not None else _after_sample(attempts, problem)


# With fewer entries for each column, as in a graph, a product costs less than orthogonalizing it.
_CHEAP_COLUMN = 32


def _with_filter(attempts: list[Attempt], problem: Problem) -> list[Attempt]:
    """Let a first iteration filter cheap products. A filter rounds more, so it is never last."""
    (n, d), first = problem.shape, attempts[0]
    is_cheap = problem.nonzeros is not None and problem.nonzeros + n <= _CHEAP_COLUMN * d
    if first.method != "krylov" or not (
        is_cheap and problem.residence == "memory" and problem.is_rank_known
    ):
        return attempts
    return [replace(first, is_filtered=True), *attempts[is_single(first.dtype) :]]


# Values that need more steps than this, beyond those that find them, are crowded.
_PLAIN_STEPS = 12


def hermitian_plan(problem: Problem, options: Options, which: str) -> list[Attempt]:
    """The same for `eigh`, which iterates on the matrix itself."""
    double = double_dtype(problem.dtype)
    whole = Attempt("eigh", double, costs.whole_eigh(problem, double))
    factored = Attempt("shift-invert", double, costs.shift_invert(problem), _shift_block(problem))
    # LAPACK's rounding swallows the small values of a graded matrix, and a factor's does not.
    direct = [factored] if problem.factoring else []
    if options.method == "exact":
        return [whole]
    if options.method == "auto" and _is_tiny(problem.shape):
        return [whole, *direct]
    if options.method == "auto" and whole.cost < math.inf:
        gains_by_factor = problem.is_stiff or problem.nonzeros is not None
        direct.insert(int(gains_by_factor and factored.cost < whole.cost), whole)
    if problem.is_stiff and factored.cost <= costs.stiff_iteration(problem):
        return direct
    # The power method needs a filter to reach one end; Lanczos gains by it if products are cheap.
    has_cheap_products = problem.residence == "operator" or (
        problem.residence == "memory" and problem.nonzeros is not None
    )
    is_filtered = has_cheap_products or (options.method == "power" and which != "magnitude")
    attempts = [
        replace(_iteration(problem, options, dtype), is_filtered=is_filtered)
        for dtype in _precisions(problem)
    ]
    if is_filtered and options.residual_tol and options.method != "power":
        attempts.append(replace(attempts[-1], is_filtered=False))  # A filter rounds more.
    if problem.has_solves:
        attempts = [_iteration(problem, options, double)]
    if direct:
        attempts = _with_budgets([x for x in attempts if x.cost < direct[0].cost] + direct, problem)
    if (
        problem.residence == "operator"
        and (first := attempts[0]).method == "krylov"
        and first.is_filtered
    ):
        # Products may be expensive, and a filter wastes them on values that stand well apart.
        steps = _PLAIN_STEPS + 3 * problem.rank / first.block
        attempts.insert(0, replace(first, is_filtered=False, budget=min(steps, first.budget)))
    return attempts


def _shift_block(problem: Problem) -> int:
    """A solve costs by the vector, so a block is only as wide as keeps the steps few."""
    return max(LEAST_BLOCK, problem.rank // 4)


def is_better_transposed(problem: Problem, options: Options) -> bool:
    """Whether to decompose Aᴴ, whose Gram matrix is the smaller. A user's sketch is for A's."""
    is_free = options.is_gaussian and options.power_iterations is None
    return problem.shape[0] < problem.shape[1] and is_free


def is_better_loaded(problem: Problem, options: Options) -> bool:
    """Whether to read the matrix into memory, as it is no larger than the Gram matrix would be."""
    is_planned = options.method in ("auto", "exact") and options.power_iterations is None
    return is_planned and _is_read_at_most_twice(problem) and problem.shape[0] <= problem.shape[1]


def is_direct(shape: tuple[int, int], residence: Residence, options: Options) -> bool:
    """Whether the plan is sure to be LAPACK alone, so that a caller need not make one."""
    return options.allows_lapack and residence == "memory" and _is_tiny(shape)


def _is_tiny(shape: tuple[int, int]) -> bool:
    """Then LAPACK on the whole matrix is done before an iteration has been set up."""
    n, d = shape
    return n * d * d <= 2**17


def _is_read_at_most_twice(problem: Problem) -> bool:
    """A promise of `pca`, whose Gram matrix comes with the means and needs no finishing pass."""
    return problem.has_expensive_passes and not problem.with_left and problem.shape[1] <= 4096


# A hundred times single precision's eps, which leaves room for values under the first.
_TIGHTEST_SINGLE_TOL = 1e-5


def _precisions(problem: Problem) -> list[DType]:
    """Single precision goes first, if `tol` allows it and the saving is worth coarser vectors."""
    single, double = single_dtype(problem.dtype), double_dtype(problem.dtype)
    # An operator's products cost the same whatever the precision of the basis.
    is_double_operator = problem.residence == "operator" and not is_single(problem.dtype)
    if problem.tol < _TIGHTEST_SINGLE_TOL or is_double_operator:
        return [double]
    slow, fast = (min(costs.lanczos(problem, x), _gram(problem, x).cost) for x in (double, single))
    return [single, double] if slow - fast > _WORTH_COARSER_VECTORS else [double]


def _iteration(problem: Problem, options: Options, dtype: DType) -> Attempt:
    is_power = options.method == "power"
    follows_rank = is_power or options.sets_width
    block = options.block_for(problem.rank) if follows_rank else costs.block(problem)
    cost = costs.lanczos(problem, dtype) + costs.finish(problem, dtype)
    return Attempt("power" if is_power else "krylov", dtype, cost, max(block, LEAST_BLOCK))


def _gram(problem: Problem, dtype: DType) -> Attempt:
    if (
        is_single(dtype)
        and problem.tail_share is not None
        and problem.tail_share < least_gram_share(dtype)
    ):
        return Attempt("gram", dtype, math.inf)
    small = problem.on_its_gram()
    cost = costs.gram(problem, dtype) + problem.with_left * costs.finish(problem, dtype)
    direct = costs.eigh(problem, dtype)
    lanczos = costs.lanczos(small, dtype) * costs.flatness(problem)
    # Filtering needs the rank. A flat spectrum slows it far less, so it is preferred near a tie.
    filtered = costs.filtered(problem, dtype) if problem.is_rank_known else math.inf
    if filtered < min(1.5 * lanczos, direct - _WORTH_COARSER_VECTORS):
        # A further step costs about a third of a whole run.
        block, steps = costs.filtered_block(problem), 2 + 3 * direct / filtered
        return Attempt("gram", dtype, cost + filtered, block, steps, is_filtered=True)
    # LAPACK's cost is certain, and its vectors are finer.
    if direct < 1.2 * lanczos + _WORTH_COARSER_VECTORS:
        return Attempt("gram", dtype, cost + direct)
    block = costs.block(small)
    return Attempt("gram", dtype, cost + lanczos, block, direct / costs.step(small, block, dtype))


# A sample that gives way has wasted time, so it must promise to save this share of it.
_SAMPLE_SAVING = 1 / 3


def _after_sample(attempts: list[Attempt], problem: Problem) -> list[Attempt]:
    """Try a sample first, if the matrix is dense and tall enough for that to be cheaper."""
    dtype, width = single_dtype(problem.dtype), costs.sample_width(problem)
    reads_all = problem.residence == "storage" and not problem.is_array
    if (
        problem.nonzeros is not None
        or problem.residence == "operator"
        or not problem.is_rank_known
        or dtype not in _precisions(problem)
        # Such rows, as of a transposed wide matrix, are slow to gather, and U needs them again.
        or (problem.has_scattered_rows and problem.with_left)
        or 4 * width > problem.shape[1]
        or (reads_all and _is_read_at_most_twice(problem))
        or not (sizes := costs.sample_sizes(problem, width))
    ):
        return attempts
    size = min(costs.typical_sample_size(problem), sizes[-1])
    budget = attempts[0].cost - problem.with_left * costs.finish(problem, dtype)
    cost = costs.sampling(problem, size, width, dtype) + costs.correcting(problem, width, dtype)
    if cost > (1 - _SAMPLE_SAVING) * budget:
        return attempts
    return [Attempt("sample", dtype, cost, width, budget), *attempts]


def _stable(problem: Problem) -> Attempt:
    """The whole matrix is made dense only if it is hardly larger than its own Gram matrix."""
    (n, d), double = problem.shape, double_dtype(problem.dtype)
    if problem.residence == "operator" or (problem.residence == "memory" and n <= 4 * d):
        return Attempt("svd", double, costs.svd(problem, double, is_streamed=False))
    cost = costs.svd(problem, double, is_streamed=True)
    cost += problem.with_left * costs.finish(problem, double)
    return Attempt("qr", double, cost, _gram(problem, double).block if n >= d > 256 else 0)


def _with_budgets(attempts: list[Attempt], problem: Problem) -> list[Attempt]:
    """An iteration gives way once the steps ahead cost more than the next direct route."""
    for place, attempt in enumerate(attempts):
        direct = [each.cost for each in attempts[place:] if each.method != "krylov"]
        if attempt.method == "krylov" and direct:
            steps = direct[0] / costs.step(problem, attempt.block, attempt.dtype)
            attempts[place] = replace(attempt, budget=steps)
    return attempts


def check_fits(problem: Problem, attempt: Attempt) -> None:
    """Refuse an attempt whose working arrays could not be held, before it reads anything."""
    n, d = problem.shape
    if attempt.method in ("sample", "krylov", "power", "shift-invert"):
        shape = min(basis_limit(problem.rank, attempt.block), d), d
        check_fits_in_memory("The basis", shape, attempt.dtype, "ask for a smaller rank")
    else:
        rows = {"qr": min(n, d), "gram": d}.get(attempt.method, n)
        remedy = "use method='krylov' or a smaller rank"
        check_fits_in_memory("The exact method", (4, rows, d), attempt.dtype, remedy)
