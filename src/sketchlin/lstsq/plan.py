"""Which attempts to make, cheapest first."""

import math
from dataclasses import dataclass
from typing import Literal

from sketchlin._solvers import costs
from sketchlin._solvers.costs import Problem

# Up to this many multiplications, LAPACK is done before an iteration has set out.
_SMALL_WORK = 2**22
# Digits that the iteration has to gain on a typical problem.
_DIGITS = 11
_ROWS_PER_COLUMN = (4, 6, 8, 12, 16, 24, 32)
_MOST_SKETCH_ENTRIES = 2**25


@dataclass(frozen=True)
class Attempt:
    method: Literal["exact", "gram", "sketch"]
    #: The sketch's rows, and the entries in each column of its random matrix.
    size: int = 0
    nonzeros: int = 0


def plan(problem: Problem, right_sides: int) -> list[Attempt]:
    """For a tall `problem` whose rank is its width. The Gram matrix, which cannot fail, is last."""
    (n, d), gram = problem.shape, Attempt("gram")
    if n * d * (d + right_sides) <= _SMALL_WORK and problem.source != "operator":
        return [Attempt("exact"), gram]
    most = min(n // 4, max(_MOST_SKETCH_ENTRIES // d, _ROWS_PER_COLUMN[0] * d))
    sizes = [ratio * d for ratio in _ROWS_PER_COLUMN if ratio * d <= most]
    if not sizes or problem.source == "operator":  # Its sketch would take a product for each row.
        return [gram]
    cost, size = min((_sketch_cost(problem, size, right_sides), size) for size in sizes)
    if cost >= _factor_cost(problem):
        return [gram]
    return [Attempt("sketch", size, 4), Attempt("sketch", 2 * size, 8), gram]


def steps_for(digits: float, width: int, size: int) -> float:
    """Each step with a sketch's preconditioner shrinks the error by about √(width / size)."""
    return 2 * digits / math.log10(size / width)


def _factor_cost(problem: Problem) -> float:
    """A Gram matrix, and half as much again in case some directions are too small for it."""
    return 1.5 * costs.gram(problem, problem.dtype)


def _sketch_cost(problem: Problem, size: int, right_sides: int) -> float:
    d = problem.shape[1]
    steps = steps_for(min(_DIGITS, -math.log10(problem.tol)), d, size)
    # A single vector is not packed, and drawing the sketch costs about as much as six such steps.
    single = costs.step(problem, 1, problem.dtype) / (1 if problem.has_dear_passes else 2)
    step = single if right_sides == 1 else costs.step(problem, right_sides, problem.dtype)
    drawing = 6 * single
    return drawing + _factor_cost(Problem((size, d), problem.dtype, d, problem.tol)) + steps * step
