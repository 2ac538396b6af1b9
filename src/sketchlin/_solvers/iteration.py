"""Run a solver until the leading eigenvectors of AᴴA meet the tolerance.

AᴴA squares the condition number, so one run resolves only values within some factor of its
largest. Those are locked, and a new run continues in the space that they leave.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sketchlin._linalg.orthonormal import orthonormalize
from sketchlin._linalg.seeds import gaussian
from sketchlin._linalg.types import Array, epsilon
from sketchlin._solvers.accuracy import FLOOR, RitzPairs, Tolerance
from sketchlin._solvers.goal import Goal
from sketchlin._solvers.gram import Gram
from sketchlin._solvers.krylov import BlockLanczos
from sketchlin._solvers.power import SubspaceIteration

Solver = BlockLanczos | SubspaceIteration

# The part of the slack that the iteration may use; rounding gets the rest.
_SHARE = 0.8
#: A narrower random block says too little about what it may have missed.
LEAST_BLOCK = 8


class NeedsDoublePrecision(ArithmeticError):
    """Single precision cannot resolve the smallest value that is wanted."""


class OverBudget(ArithmeticError):
    """Finishing this iteration would cost more than an exact route."""


@dataclass(frozen=True)
class Subspace:
    """Nearly orthonormal rows, and the eigenvalues of AᴴA that a solver claims for them."""

    Vh: Array
    values: Array
    converged: bool = True


@dataclass
class Iteration:
    gram: Gram
    goal: Goal
    tolerance: Tolerance
    solver: type[Solver]
    block: int
    generator: np.random.Generator
    #: The cost of one step in units of the cost of a Ritz check on a basis of one vector.
    step_cost: float
    #: The steps that cost as much as the exact route, if there is one to switch to.
    budget: float = np.inf
    #: Gives a block of the user's sketch, to start from.
    sketch: Callable[[int], Array] | None = None

    def run(self) -> Subspace:
        locked = np.empty((0, self.gram.size), self.gram.dtype)
        values = np.zeros(0)
        converged = True
        while len(values) < self._rank(values):
            solver, pairs, count, met = self._converge(locked, values)
            found = solver.ritz_vectors(count)
            values = np.concatenate([values, pairs.values[:count]])
            converged &= met
            del solver
            if len(values) < self._rank(values):
                # One power step takes the small values' directions out of the locked vectors.
                found = orthonormalize(self.gram.apply(found), self.generator, against=locked)[0]
            locked = np.concatenate([locked, found]) if len(locked) else found
        return Subspace(locked, np.sort(values)[::-1] * self.gram.unit, converged)

    def _rank(self, values: Array) -> int:
        return self.goal.rank_for(values, self.gram.trace, self.gram.size)

    def _start(self, locked: Array) -> Solver:
        shape = (min(self.block, self.gram.size - len(locked)), self.gram.size)
        start = gaussian(self.generator, shape, self.gram.dtype)
        if self.sketch is not None:
            # A structured sketch can miss a direction entirely, and no residual would show it.
            guide = self.sketch(len(start))[: len(start)]
            start[: len(guide)] += guide * np.sqrt(guide.size / np.linalg.norm(guide) ** 2)
        return self.solver(self.gram, start, locked, self.generator)

    def _converge(self, locked: Array, known: Array) -> tuple[Solver, RitzPairs, int, bool]:
        """Iterate until all the wanted values, or all that this run can resolve, are accurate."""
        solver = self._start(locked)
        wanted = max(self.goal.rank - len(known), 1)
        steps = next_check = 0
        has_waited = False
        while True:
            solver.step(wanted)
            steps += 1
            self.budget -= 1
            exhausted = solver.is_complete or steps >= solver.most_steps
            if not exhausted and (solver.size < wanted or steps < next_check):
                continue
            pairs = solver.ritz_pairs()
            wanted = self._rank(np.concatenate([known, pairs.values])) - len(known)
            largest = float(known[0] if len(known) else pairs.values[0])
            slack = _SHARE * self.tolerance.slack(pairs.values[:wanted], largest)
            noise = _rounding_noise(abs(pairs.values[0]), largest)
            count = max(1, int((slack > noise).sum()))
            is_last_run = count == wanted
            allowed = slack[:count] if is_last_run else slack[:count] / 4
            pending = int((pairs.error_bounds(count) > allowed).sum())
            if steps >= 4 and self._is_rounding_noise(pairs, largest):
                pending, count = 0, len(slack)
            self._check_precision(pairs.values[:wanted], solver.size, steps, pending)
            if solver.is_complete:
                return solver, pairs, count, True

            blur = noise + 64 * epsilon(self.gram.dtype) * pairs.values[0] * (not len(known))
            repeats, stuck = pairs.possible_repeats(count, slack, min(blur, slack[count - 1]))
            lacks_room = isinstance(solver, SubspaceIteration) and self._crowds(wanted, solver)
            if stuck or (lacks_room and steps >= 3):
                self.block = (
                    max(2 * self.block, wanted + LEAST_BLOCK)
                    if lacks_room
                    else (min(4 * self.block, wanted + wanted // 7 + LEAST_BLOCK))
                )
                solver, steps, next_check = self._start(locked), 0, 0
                continue
            if not (pending or repeats) and (is_last_run or count < solver.size):
                # A basis that nearly fills its space holds some eigenvectors by mere chance.
                is_closing = isinstance(solver, BlockLanczos) and solver.is_closing
                if has_waited or not (is_closing or steps == 1):
                    return solver, pairs, count, True
                has_waited = True
            if exhausted:
                return solver, pairs, len(slack), False

            # About one value converges for every two new vectors; earlier checks would be wasted.
            steps_left = (3 * (pending + wanted - len(slack)) // 2) // solver.block
            if steps_left > self.budget or self.budget < 0:
                raise OverBudget
            check_cost = solver.size**3 / self.step_cost
            is_costly = isinstance(solver, BlockLanczos) and check_cost > 0.01
            next_check = steps + (
                max(steps_left + (self.goal.tail_share is None), int(check_cost))
                if is_costly
                else 0
            )

    def _crowds(self, wanted: int, solver: Solver) -> bool:
        """Whether a rank chosen by error has outgrown the power method's block."""
        return self.goal.tail_share is not None and wanted + LEAST_BLOCK // 2 > solver.block

    def _is_rounding_noise(self, pairs: RitzPairs, largest: float) -> bool:
        floor = (FLOOR * self.tolerance.eps) ** 2 * largest
        return bool(pairs.values[0] + pairs.residuals[0] <= floor)

    def _check_precision(self, values: Array, size: int, steps: int, pending: int) -> None:
        eps = epsilon(self.gram.dtype)
        if eps < 1e-10:
            return
        least = (eps / self.tolerance.relative) ** 2 * values[0]
        # Ritz values only rise, so a low one is no verdict until it has had time to.
        has_had_time = not pending or (steps >= 3 and size >= 2 * len(values))
        if values[-1] < least and (has_had_time or steps >= 8 + 2 * len(values) / self.block):
            raise NeedsDoublePrecision


def _rounding_noise(top: float, largest: float) -> float:
    """The error, in double precision, of the values of a run that starts at `top`.

    The small eigenproblem errs in proportion to `top`, and each product with A to its norm.
    """
    return epsilon(np.dtype(np.float64)) * (64 * top + float(np.sqrt(top * largest)))
