"""Lanczos on (K − σB)⁻¹B in B's inner product (Ericsson and Ruhe, 1980).

Its values are θ = 1/(λ − σ), so those next to the shift σ lead. For the lowest values, the signs
of a factor's pivots show that none lies under σ but those already found (Sylvester's law).
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sketchlin._krylov.eigensolver import Eigenpairs, Search, leading_eigenpairs
from sketchlin._krylov.lanczos import BlockLanczos
from sketchlin._krylov.product import deflated
from sketchlin._krylov.stopping import product_noise
from sketchlin._linalg.factorization import Solve, cholesky, pivoted_solver, unpivoted_ldl
from sketchlin._linalg.orthonormal import orthonormalize
from sketchlin._linalg.types import Array, DType, epsilon
from sketchlin._plan.accuracy import FLOOR
from sketchlin.lowrank.modes.pencil import Modes, Pencil, congruent

# The iteration's share of the tolerance; the last look gets the rest.
_SOLVER_SHARE = 0.5
# A solve errs in proportion to the largest θ, so one run resolves only this share of it.
_RANGE = 1e-4
# The estimates of error hold only once they are under this share of θ.
_COARSEST = 0.1


@dataclass(frozen=True)
class InvertedValues:
    """The `StoppingCriterion` for θ, so that λ = σ + 1/θ meets `tol`."""

    rank: int
    tol: float
    #: The rounding of λ, and the most that ‖Kv − λBv‖ may be.
    atol: float
    residual: float
    shift: float = 0.0
    #: The most that λ − σ may be off by, as a share of itself.
    distance_tol: float = math.inf

    def count(self, values: Array) -> int:
        return self.rank

    def slack(self, values: Array, norm: float) -> Array:
        """θ²·δλ, where θ²|λ| = |θ||σθ + 1| is taken for the worse sign of θ."""
        theta = np.abs(values)
        share = np.minimum(self.tol * np.abs(abs(self.shift) * theta - 1), self.distance_tol)
        slack: Array = _SOLVER_SHARE * np.minimum(share + self.atol * theta, _COARSEST) * theta
        return slack

    def residual_slack(self, values: Array, norm: float) -> Array:
        """One more solve turns a residual r into r/θ² for K."""
        return np.asarray(self.residual * np.maximum(values**2, np.finfo(float).tiny))

    def resolved(self, values: Array, norm: float, dtype: DType) -> int:
        least = max(_RANGE * values[0], product_noise(values[0], dtype) / self.tol)
        return max(int(np.count_nonzero(values >= least)), 1)

    def noise(self, first: float, norm: float) -> float:
        return self.atol * first**2

    def floor(self, norm: float) -> float:
        return 0.0


class _ShortLanczos(BlockLanczos):
    """For a shift that can move: a closer one does more than further steps."""

    most_steps = 20


def _next_to_shift(
    pencil: Pencil, solve: Solve, criterion: InvertedValues, search: Search, known: Array
) -> Modes:
    """The modes outside the `known` rows, nearest to the shift first."""
    inverse = pencil.product(lambda V: solve(pencil.weighted(V)), tie=0.0)
    outside = replace(inverse, apply=lambda Vh: deflated(inverse.apply(Vh), inverse, known, 1.0))
    found = leading_eigenpairs(outside, criterion, search)
    assert isinstance(found, Eigenpairs)  # It has no budget, and double precision.
    # One more solve removes what the vectors hold of huge values, which K would magnify.
    Vh = orthonormalize(outside.apply(found.Vh), search.generator, inner=pencil.inner)[0]
    modes = pencil.look_at(Vh, found.converged).nearest_to(criterion.shift)
    distances = np.sort(1 / np.abs(found.values))
    claimed = criterion.shift + np.copysign(distances, modes.values - criterion.shift)
    return modes.judged(claimed, distances, criterion.tol, criterion.residual)


def nearest(
    pencil: Pencil,
    sigma: float,
    criterion: InvertedValues,
    search: Search,
    solver: Callable[[Any], Solve] | None = None,
    side: int = -1,
) -> Modes:
    """The modes nearest to `sigma`, from a shift on that `side`. A `solver` replaces a factor."""
    offset, rank = pencil.clearance(sigma), criterion.rank  # As `sigma` may be an eigenvalue.
    if solver:  # Iterations need far more room than a factor does.
        offset = max(offset, pencil.eps**0.5 * (pencil.typical_row + abs(sigma)) / 16)
    shift, none = sigma + side * offset, np.empty((0, pencil.size), pencil.dtype)
    criterion = replace(criterion, shift=shift, distance_tol=criterion.tol)
    if solver is None and (factor := cholesky(pencil.shifted(shift))):
        run = functools.partial(_above, pencil, factor.solve, search=search)
    else:
        solve = solver(pencil.shifted(shift)) if solver else _pivoted(pencil, shift)
        run = functools.partial(_next_to_shift, pencil, solve, search=search, known=none)
    while True:
        found = run(criterion)
        modes = found.nearest_to(sigma)[:rank]
        # The offset must not have put another value ahead of the last one.
        last, reach = abs(modes.values[-1] - sigma), np.abs(found.values - shift).max() - offset
        allowed = criterion.tol * min(last, abs(modes.values[-1])) + FLOOR * modes.rounding[-1]
        if last <= reach + allowed or criterion.rank == pencil.size or not found.converged:
            return modes
        # Further copies of the last value hide what lies on the other side, and may be thousands.
        if side < 0 and criterion.rank > rank and last - reach > 2 * offset - allowed:
            return nearest(pencil, sigma, replace(criterion, rank=rank), search, solver, side=1)
        criterion = replace(criterion, rank=min(criterion.rank * 5 // 4 + 2, pencil.size))


def _pivoted(pencil: Pencil, shift: float) -> Solve:
    """The rows are balanced first, or a penalty row could be the pivot of another column."""
    d = 1 / np.sqrt(pencil.row_sums + abs(shift))
    offset = pencil.clearance(shift)
    # The rounding of heavy rows may absorb an offset that suits the light ones.
    while (solve := pivoted_solver(congruent(pencil.shifted(shift), d))) is None:
        shift, offset = shift - offset, 16 * offset
    return lambda b: d[:, None] * solve(d[:, None] * b)


def lowest(pencil: Pencil, criterion: InvertedValues, search: Search) -> Modes:
    """It starts just under zero or at Gershgorin's bound; else within a factor of four."""
    near, bound = pencil.clearance(), pencil.bounds[0]
    if factor := cholesky(pencil.shifted(shift := max(-near, bound))):
        return _above(pencil, factor.solve, replace(criterion, shift=shift), search)
    far = min(-bound, 2 * pencil.row_sums.max() / epsilon(pencil.dtype))
    while far > 4 * near:
        middle = math.sqrt(near * far)
        if trial := cholesky(pencil.shifted(-middle)):
            far, factor = middle, trial
        else:
            near = middle
    if (factor := factor or cholesky(pencil.shifted(-far))) is None:
        raise ValueError("B is singular to rounding; remove its dependent rows and columns.")
    return _above(pencil, factor.solve, replace(criterion, shift=-far), search)


# A move divides the distance to the next value by a hundred or so.
_MOST_MOVES = 16


def _above(pencil: Pencil, solve: Solve, criterion: InvertedValues, search: Search) -> Modes:
    """The lowest modes, from a shift under all of them. It moves up while a run falls short."""
    search, rank = replace(search, method=_ShortLanczos), criterion.rank
    known = np.empty((0, pencil.size), pencil.dtype)
    for _ in range(_MOST_MOVES):
        modes = _next_to_shift(pencil, solve, criterion, search, known)
        if len(known):
            modes = pencil.look_at(np.concatenate([known, modes.Vh]), modes.converged)
        if modes.converged or not (moved := _moved(pencil, criterion, modes)):
            break
        shift, solve, count = moved
        criterion = replace(criterion, shift=shift, rank=rank - count)
        known, search = modes.Vh[:count], replace(search, warm=None)
    return modes


def _moved(
    pencil: Pencil, criterion: InvertedValues, modes: Modes
) -> tuple[float, Solve, int] | None:
    """A shift just under the first value in doubt, its solver, and how many values it passes."""
    # What a passed vector lacks comes back in the later ones, so it must suit the least of them.
    is_settled = modes.residuals <= min(modes.allowed(criterion.tol).min(), criterion.residual)
    settled = int(np.cumprod(is_settled[:-1]).sum())
    value, clearance = modes.values[settled], pencil.clearance(modes.values[settled])
    margin = max(modes.residuals[settled] / 2, (value - criterion.shift) * _RANGE, clearance)
    # The values of a stiff matrix crowd just above zero.
    trial = -clearance if value - margin < -clearance < value else value - margin
    while trial > criterion.shift:
        factor = (unpivoted_ldl if settled else cholesky)(pencil.shifted(trial))
        count = int(np.count_nonzero(modes.values[:settled] < trial))
        if factor and np.count_nonzero(factor.pivots < 0) == count:
            return trial, factor.solve, count
        trial = value - 8 * (value - trial)
    return None
