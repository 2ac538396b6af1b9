"""What all the attempts at one decomposition share."""

import functools
from dataclasses import dataclass

import numpy as np

from sketchlin._linalg.seeds import as_generator
from sketchlin._linalg.types import Array, Seed, epsilon
from sketchlin._solvers import costs
from sketchlin._solvers.accuracy import TIGHTEST_TOL, Goal, Tolerance
from sketchlin._solvers.costs import Problem
from sketchlin._solvers.eigen.lanczos import BlockLanczos
from sketchlin._solvers.eigen.power import SubspaceIteration
from sketchlin._solvers.eigen.solver import Search
from sketchlin._solvers.options import Options
from sketchlin._solvers.plan import Attempt
from sketchlin._solvers.subject import Subject


@dataclass
class Job:
    """One decomposition of `subject`, whose columns are the side that the solvers work on."""

    subject: Subject
    options: Options
    rng: Seed
    with_left: bool

    def __post_init__(self) -> None:
        dtype, tol = self.subject.dtype, self.options.tol or 0.0
        # Columns in small units hold values far under the rounding of the large ones.
        eps = epsilon(self.subject.finest)
        self.tolerance = Tolerance(max(tol, TIGHTEST_TOL, epsilon(dtype)), eps)

    @functools.cached_property
    def generator(self) -> np.random.Generator:
        """Made only if it is needed, as seeding takes as long as a tiny SVD."""
        return as_generator(self.rng)

    def problem(self, goal: Goal) -> Problem:
        source = self.subject.matrix.source
        return Problem.of(source, goal, self.tolerance.relative, self.with_left)

    def rank(self, goal: Goal, values: Array) -> int:
        return goal.rank_for(values, self.subject.total, min(self.subject.shape))

    def search(self, attempt: Attempt, problem: Problem) -> Search:
        method = SubspaceIteration if attempt.method == "power" else BlockLanczos
        cheap_size = costs.cheap_size(problem, attempt.block, attempt.dtype)
        sketch = self.options.start_block(problem.shape[1], attempt.dtype, self.generator)
        return Search(method, attempt.block, self.generator, cheap_size, attempt.budget, sketch)
