"""What the caller of `svd`, `pca` or `eigh` asked for, which all the attempts share."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from sketchlin._krylov.eigensolver import LEAST_BLOCK, Search
from sketchlin._krylov.filtered import FilteredIteration
from sketchlin._krylov.lanczos import BlockLanczos
from sketchlin._krylov.subspace import Subspace, SubspaceIteration
from sketchlin._linalg.seeds import as_generator
from sketchlin._linalg.types import Seed, epsilon
from sketchlin._operands import Operand
from sketchlin._plan import costs
from sketchlin._plan.accuracy import PROMISED_FLOOR, TIGHTEST_TOL, RankRule, Tolerance
from sketchlin._plan.options import Options
from sketchlin._plan.problem import Problem
from sketchlin._plan.routes import Attempt


@dataclass(frozen=True)
class Request:
    options: Options
    tolerance: Tolerance
    rng: Seed
    #: Whether the left vectors are wanted too.
    with_left: bool

    @classmethod
    def of(cls, A: Operand, options: Options, rng: Seed, with_left: bool = True) -> "Request":
        relative = max(options.tol or 0.0, TIGHTEST_TOL, epsilon(A.dtype))
        # Columns in small units hold values far under the rounding of the large ones.
        eps = epsilon(A.finest_dtype)
        residual = max(options.residual_tol or math.inf, PROMISED_FLOOR * eps)
        return cls(options, Tolerance(relative, eps, residual), rng, with_left)

    @functools.cached_property
    def generator(self) -> np.random.Generator:
        """Made only if it is needed, as seeding takes as long as a tiny SVD."""
        return as_generator(self.rng)

    def problem(self, A: Operand, rule: RankRule) -> Problem:
        # A value's error goes with the square of its residual.
        tol = min(self.tolerance.relative, self.tolerance.residual**2)
        problem = Problem.of(A, rule, tol, self.with_left)
        # Lanczos takes a few steps and about four vectors a value, each times A and then Aᴴ.
        return problem.expecting(2 * (4 * problem.rank + 32))

    def search(self, attempt: Attempt, problem: Problem) -> Search:
        """How the eigensolver is to make this attempt."""
        method: type[Subspace] = SubspaceIteration if attempt.method == "power" else BlockLanczos
        if attempt.method == "gram" and attempt.is_filtered:
            method = FilteredIteration
        cheap_size = costs.cheap_size(problem, attempt.block, attempt.dtype)
        guess = self.options.start_block(
            attempt.block, problem.shape[1], attempt.dtype, self.generator
        )
        warm = self.options.start if attempt.method in ("krylov", "power") else None
        if warm is not None:  # Vectors far beyond the rank would cost more than they save.
            warm = warm[: 2 * problem.rank + LEAST_BLOCK]
        settings = attempt.block, self.generator, cheap_size, attempt.budget
        return Search(method, *settings, guess, warm)
