"""Which attempts to make, cheapest first."""

import math
from dataclasses import dataclass, replace
from typing import Literal

from sketchlin._linalg.thin import THIN
from sketchlin._plan import costs
from sketchlin._plan.problem import Problem
from sketchlin._runtime.memory import has_room_for


@dataclass(frozen=True)
class Attempt:
    method: Literal["exact", "iterative", "gram", "sketch"]
    #: The sketch's rows, and the entries in each column of its random matrix.
    size: int = 0
    nonzeros: int = 0
    #: Whether the Gram matrix comes from products in single precision.
    is_single: bool = False
    #: The most steps in one of the iteration's runs, and whether no factor would fit in memory.
    steps: int = 0
    is_last: bool = False


# Up to this many multiplications, LAPACK is done before an iteration has set out.
_SMALL_WORK = 2**22
# The sketch sizes to compare. A larger one takes fewer steps, and longer to factor.
_ROWS_PER_COLUMN = (4, 6, 8, 12, 16, 24, 32)
# Each thread holds a sketch of its own.
_MOST_SKETCH_ENTRIES = 2**25


# A factor takes this many matrices of the short side's order.
FACTOR_COPIES = 6
# A run that must end sooner needs a condition number under 1.6, so it is mostly wasted.
_LEAST_STEPS = 12


def plan(problem: Problem, right_sides: int, ridges: int = 1) -> list[Attempt]:
    """For a tall `problem` whose rank is its width. The Gram matrix cannot fail, if it fits."""
    d, right_sides = problem.shape[1], right_sides * ridges
    # Only the Gram matrix's factor is accurate enough to be shifted from ridge to ridge.
    factoring = _factoring(problem, right_sides) if ridges == 1 else [Attempt("gram")]
    if problem.nonzeros is None and problem.residence != "operator":
        return factoring
    if not has_room_for(FACTOR_COPIES * d * d * problem.dtype.itemsize):
        # Without rounding, d steps would do.
        return [Attempt("iterative", steps=4 * d, is_last=True)]
    steps = _affordable_steps(problem, right_sides)
    if factoring[0].method == "sketch":  # That takes dozens of steps itself.
        steps = max(steps, _LEAST_STEPS)
    return [Attempt("iterative", steps=steps), *factoring] if steps >= _LEAST_STEPS else factoring


def _affordable_steps(problem: Problem, right_sides: int) -> int:
    """A run may cost half as much as the Gram matrix and its factor, since it takes about three."""
    if problem.residence == "operator":  # Its products are taken to be cheap.
        problem = replace(problem, nonzeros=problem.shape[0])
    step = costs.step(replace(problem, rank=0), right_sides, problem.dtype) / 2
    # Pivoted Cholesky and the inverse take about a fifth as long as an eigensolver.
    factor = costs.gram(problem, problem.dtype) + costs.eigh(problem, problem.dtype) / 5
    return int(factor / step / 2)


def _factoring(problem: Problem, right_sides: int) -> list[Attempt]:
    (n, d), gram = problem.shape, Attempt("gram")
    if n * d * (d + right_sides) <= _SMALL_WORK and problem.residence != "operator":
        return [Attempt("exact"), gram]
    if problem.residence == "operator":  # Its sketch would take a product for each row.
        return [gram]
    attempts, cost = [gram], _factor_cost(problem)
    most = min(n // 4, max(_MOST_SKETCH_ENTRIES // d, _ROWS_PER_COLUMN[0] * d))
    sizes = [ratio * d for ratio in _ROWS_PER_COLUMN if ratio * d <= most]
    sketches = [(_sketch_cost(problem, size, right_sides), size) for size in sizes]
    if sketches and min(sketches)[0] < cost:
        cost, size = min(sketches)
        attempts = [Attempt("sketch", size, 4), Attempt("sketch", 2 * size, 8), gram]
    # Single precision halves a dense Gram matrix, and adds two passes.
    single = costs.gram(problem, problem.dtype) / 2 + 2 * _pass_cost(problem, right_sides)
    if (
        sizes
        and problem.nonzeros is None
        and single < min(cost, costs.gram(problem, problem.dtype))
    ):
        attempts.insert(0, Attempt("gram", is_single=True))
    return attempts


def steps_for(digits: float, width: int, size: int) -> float:
    """Each step with a sketch's preconditioner shrinks the error by about √(width / size)."""
    return 2 * digits / math.log10(size / width)


def _factor_cost(problem: Problem) -> float:
    """A Gram matrix, and as much again in case it leaves many directions unresolved."""
    return 2 * costs.gram(problem, problem.dtype)


# Digits that the iteration has to gain on a typical problem.
_DIGITS = 11
# Drawing and applying the sketch takes about as long as this many products with one vector.
_DRAWING_PASSES = 8


def _sketch_cost(problem: Problem, size: int, right_sides: int) -> float:
    d = problem.shape[1]
    steps = steps_for(min(_DIGITS, -math.log10(problem.tol)), d, size)
    factor = _factor_cost(Problem((size, d), problem.dtype, d, problem.tol))
    drawing = _DRAWING_PASSES * _pass_cost(problem, 1)
    return drawing + factor + steps * _pass_cost(problem, right_sides)


def _pass_cost(problem: Problem, right_sides: int) -> float:
    """The model counts the packing of each block, which products this thin avoid."""
    cost = costs.step(problem, right_sides, problem.dtype)
    return cost if problem.has_expensive_passes or right_sides > THIN else cost / 2
