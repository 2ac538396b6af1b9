"""Which ways to find a trace, cheapest first: from the diagonal, by probing, or by LAPACK."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

from sketchlin._linalg.factorization import FactoringCost
from sketchlin._linalg.types import Matrix, double_dtype
from sketchlin._operands import Operand, as_operand
from sketchlin._operands.by_products import as_hermitian
from sketchlin._operands.operand import with_fused_products
from sketchlin._operands.row_source import BLOCK_ENTRIES
from sketchlin._plan import costs
from sketchlin._plan.accuracy import RankRule
from sketchlin._plan.problem import Problem
from sketchlin._runtime.checks import check_square

#: The probes in the first batch. Fewer say too little about their own spread.
LEAST_PROBES = 16
#: The Lanczos steps from each probe before its rules are first compared.
LEAST_STEPS = 6
#: The most entries in a batch of probes, or in the deflating basis.
MOST_ENTRIES = 2**24


@dataclass(frozen=True)
class Attempt:
    method: Literal["diagonal", "unit vectors", "lapack", "cholesky", "sparse cholesky", "probing"]
    #: Whether it may read all of M's entries besides: the diagonal to refuse NaN anywhere, and
    #: probing for tr M and tr M².
    scans_entries: bool = False
    #: For probing: the products it may take, the probes in a batch, and whether an exact attempt
    #: follows.
    budget: float = 0
    batch: int = 0
    has_fallback: bool = False


def square_problem(M: Matrix, name: str, tol: float) -> tuple[Operand, Problem]:
    operand = as_operand(M, name)
    check_square(name, operand.shape, "pass a square matrix")
    return operand, Problem.of(operand, RankRule(1), tol, with_left=False)


# For tr f(M): a batch or two of probes, with a dozen or two Lanczos steps each.
_USUAL_PRODUCTS = 400


def for_lanczos(
    M: Operand, problem: Problem, products: int = _USUAL_PRODUCTS
) -> tuple[Operand, Problem]:
    """The same as a Hermitian matrix, which is about to be multiplied by so many vectors."""
    M, problem = as_hermitian(M), problem.expecting(products)
    return with_fused_products(M) if problem.is_fused else M, problem


# Probing gives up after this many products, without a function and with one.
_MOST_PRODUCTS, _MOST_LANCZOS_PRODUCTS = 2**15, 2**17


def plan_plain(problem: Problem) -> list[Attempt]:
    """For tr M. An operator's diagonal takes n products, so that is the budget of probing."""
    if problem.residence != "operator":
        return [Attempt("diagonal", scans_entries=problem.residence == "memory")]
    if problem.shape[0] > _MOST_PRODUCTS:
        return [_probing(problem, _MOST_PRODUCTS, has_fallback=False)]
    return _probing_before(Attempt("unit vectors"), problem, problem.shape[0], cost=1)


# Without the eigenvectors, LAPACK takes about this share of its time.
_VALUES_ALONE = 1 / 3


def plan_function(problem: Problem, has_room_for: Callable[[int], bool]) -> list[Attempt]:
    """For tr f(M)."""
    n, dtype = problem.shape[0], double_dtype(problem.dtype)
    seconds = _VALUES_ALONE * costs.whole_eigh(problem, dtype)
    # LAPACK's route has 4 copies.
    if math.isinf(seconds) or not has_room_for(4 * n**2 * dtype.itemsize):
        return [_probing(problem, _MOST_LANCZOS_PRODUCTS, has_fallback=False)]
    return _probing_before(Attempt("lapack"), problem, _budget(problem, seconds), LEAST_STEPS)


def _budget(problem: Problem, seconds: float) -> float:
    """The products that take half of an exact route's `seconds`; their rules take as long again."""
    if problem.residence == "operator":  # What its products cost is not known.
        return problem.shape[0]
    # A step of the cost model is two products with each vector.
    return LEAST_PROBES * seconds / costs.step(problem, LEAST_PROBES, double_dtype(problem.dtype))


# An operator or a sparse matrix is made dense only up to this order.
_MOST_DENSIFIED = 4096
# The nominal seconds of a dense factor: times n³, and for its copies times n².
_CHOLESKY, _SCALING = 5e-12, 8e-9


def plan_logdet(
    problem: Problem, sparse: FactoringCost | None, has_room_for: Callable[[float], bool]
) -> list[Attempt]:
    """`sparse` is the cost of a sparse factor."""
    n, dtype = problem.shape[0], double_dtype(problem.dtype)
    is_dense = problem.nonzeros is None and problem.residence != "operator"
    exact: list[tuple[float, Attempt]] = []
    if (is_dense or n <= _MOST_DENSIFIED) and has_room_for(n**2 * dtype.itemsize):
        seconds = (_CHOLESKY * n + _SCALING) * n**2 * (dtype.itemsize / 8) ** 2
        exact.append((seconds, Attempt("cholesky")))
    if sparse and has_room_for(sparse.bytes):
        exact.append((sparse.seconds, Attempt("sparse cholesky")))
    if not exact:
        return [_probing(problem, _MOST_LANCZOS_PRODUCTS, has_fallback=False)]
    seconds, attempt = min(exact, key=lambda each: each[0])
    # A kernel that can be factored can be held.
    held = replace(problem, residence="memory") if is_dense else problem
    return _probing_before(attempt, problem, _budget(held, seconds), LEAST_STEPS)


def _probing_before(exact: Attempt, problem: Problem, budget: float, cost: int) -> list[Attempt]:
    """Probing is worth a try if it can afford over four batches, at `cost` products a probe."""
    if budget <= 4 * LEAST_PROBES * cost:
        return [exact]
    return [_probing(problem, budget, has_fallback=True), exact]


# A wider batch makes a product no cheaper for each probe.
_WIDEST_BATCH = 64


def _probing(problem: Problem, budget: float, *, has_fallback: bool) -> Attempt:
    # A batch should stay in the cache, unless passes are expensive.
    entries = MOST_ENTRIES if problem.has_expensive_passes else BLOCK_ENTRIES // 2
    batch = min(_WIDEST_BATCH, max(LEAST_PROBES, entries // problem.shape[0] // 8 * 8))
    return Attempt("probing", problem.residence != "operator", budget, batch, has_fallback)
