"""When a subspace has found the leading eigenvalues.

Its Ritz values are accepted if

1. it holds as many as are wanted,
2. the estimated error of each, and its residual, are within their slack, or that is only rounding,
3. no value from the other end of the spectrum could still overtake the last one, and
4. no value could have more copies than the block can show.

`review` applies these tests, and `is_confirmed` says when an acceptance is to be believed.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from sketchlin._krylov.ritz import SAFETY, RitzPairs, error_estimates, other_end
from sketchlin._linalg.types import Array, DType, epsilon, is_single
from sketchlin._runtime.progress import report_errors


class StoppingCriterion(Protocol):
    """Which leading eigenvalues are wanted, and how well. `norm` is ‖M‖₂, as far as it is known."""

    def count(self, values: Array, /) -> int:
        """How many are wanted, judging by those found so far."""

    def slack(self, values: Array, norm: float) -> Array:
        """How far above `values` the true eigenvalues may lie."""

    def residual_slack(self, values: Array, norm: float) -> Array:
        """How large their residuals may be; infinite if only the values matter."""

    def resolved(self, values: Array, norm: float, dtype: DType) -> int:
        """How many of one run's `values` stand clear of the rounding of `dtype`."""

    def noise(self, first: float, norm: float) -> float:
        """The rounding of a run in double precision whose own `first` value is this."""

    def floor(self, norm: float) -> float:
        """Values and residuals under this are only rounding."""


@dataclass(frozen=True)
class Verdict:
    #: How many values are wanted beyond those locked, and how many of them this run can resolve.
    wanted: int
    resolved: int
    #: How many of those fail tests 1 to 3.
    pending: int
    #: λₖ/λ₁, for the last wanted value.
    ratio: float
    #: Whether all are close to their slack; from there the errors fall fast.
    is_near: bool = False
    #: Whether the last one is accepted only as its residual is lost in single precision's rounding.
    is_blurred: bool = False
    #: Whether test 4 fails, and whether more steps could not change that.
    may_hide_copies: bool = False
    needs_wider_block: bool = False

    @property
    def is_accepted(self) -> bool:
        return not (self.pending or self.may_hide_copies)


# Errors fall faster than geometrically at the end, so this many times the slack is a step or two.
_NEAR = 20


def review(
    pairs: RitzPairs, locked: Array, criterion: StoppingCriterion, dtype: DType, steps: int
) -> Verdict:
    """Judge a run that works in `dtype`, outside the eigenvectors of the `locked` values."""
    wanted = criterion.count(np.concatenate([locked, pairs.values])) - len(locked)
    values, norm = pairs.values[:wanted], float(np.abs(locked).max(initial=pairs.norm))
    unseen, ratio, floor = (
        wanted - len(values),
        float(values[-1]) / (norm or 1),
        criterion.floor(norm),
    )
    if is_rounding(np.abs(values).max() + pairs.residuals[0], floor, steps):
        return Verdict(wanted, len(values), unseen, ratio)  # All that is left of M is zero.
    if not (count := criterion.resolved(values, norm, dtype)):
        return Verdict(wanted, 0, wanted, ratio)

    rival = other_end(pairs, count)
    slack = usable_slack(criterion.slack(values, norm), has_rival=rival is not None)
    allowed = slack[:count] if count == wanted else slack_before_locking(slack[:count])
    estimates = error_estimates(pairs, count)
    is_settled = is_rounding(pairs.residuals[:count], floor, steps)
    errors = np.where(is_settled, 0.0, estimates)
    if pairs.warm:  # An exact eigenvector from a warm start may yet be displaced.
        residuals = np.where(is_rounding(pairs.residuals, floor, steps), 0.0, pairs.residuals)
        errors = error_estimates(replace(pairs, residuals=residuals), count)
    report_errors(errors, allowed)
    # The iteration takes half of a residual's slack, and rounding the rest.
    is_rough = ~is_settled & (
        pairs.residuals[:count] > criterion.residual_slack(values, norm)[:count] / 2
    )
    pending = int(np.count_nonzero((errors > allowed) | is_rough))
    if count == len(values):  # Otherwise the values not yet seen are left to a later run.
        pending += unseen
    if may_overtake(rival, values[count - 1], allowed[-1], floor):
        pending += 1
    noise = criterion.noise(pairs.values[0], norm) + product_noise(pairs.values[0], dtype)
    is_near = not unseen and bool((errors <= _NEAR * allowed).all())
    # A cluster that the rank cuts through may hide a higher value in such a residual.
    is_blurred = is_single(dtype) and bool(estimates[-1] > allowed[-1])
    copies = hidden_copies(pairs, slack[:count], noise)
    return Verdict(wanted, count, pending, ratio, is_near, is_blurred, *copies)


def is_confirmed(*, was_accepted_before: bool, steps: int, is_nearly_invariant: bool) -> bool:
    """Whether to believe an acceptance.

    The start itself, and a basis that nearly fills an invariant subspace, hold some eigenvectors
    by chance while they lack higher ones. There the values must be accepted twice.
    """
    return was_accepted_before or (steps > 1 and not is_nearly_invariant)


# A random start shows a value at only 1/√n of its size. If all else is rounding, one step brings it
# out and the next measures it; the rest is a margin.
_STEPS_TO_TRUST_ROUNDING = 4


def is_rounding(sizes: Array, floor: float, steps: int) -> Array:
    """Which sizes are so small that further steps could learn nothing from them."""
    return np.logical_and(sizes <= floor, steps >= _STEPS_TO_TRUST_ROUNDING)


#: The iteration's share of the slack; rounding gets the rest.
ITERATION_SHARE = 0.8
# A tie is a tenth of the tolerance wide, and the errors must be smaller still to show one.
_RIVAL_SHARE = 1 / 16


def usable_slack(slack: Array, *, has_rival: bool) -> Array:
    return ITERATION_SHARE * slack * (_RIVAL_SHARE if has_rival else 1)


def slack_before_locking(slack: Array) -> Array:
    """What a locked vector lacks comes back as an error of the later values. A quarter of the
    slack is a margin for that, set by calibration."""
    return slack / 4


def may_overtake(rival: float | None, last: float, allowed: float, floor: float) -> bool:
    """Whether the `rival` could pass the `last` value by more than is allowed, or than rounding.

    Rounding alone can add a floor to each of the two values, and two to the rival's estimate.
    """
    return rival is not None and rival > last + max(allowed, 4 * floor)


# Copies of a value that are computed by products of n terms differ by up to this many times eps.
_PRODUCT_NOISE = 64


def product_noise(first: float, dtype: DType) -> float:
    """The rounding of a run's products in `dtype`, at the size of its own `first` value."""
    return _PRODUCT_NOISE * epsilon(dtype) * abs(first)


# Residuals under this share of the slack are not worth shrinking by further steps.
_SETTLED = 0.01
# Values within their slack of each other act as copies, so they count as apart only if their
# residuals are this many times smaller than their spread.
_NEAR_COPIES = 10.0


def hidden_copies(pairs: RitzPairs, slack: Array, noise: float) -> tuple[bool, bool]:
    """Whether a value may have more copies than the block shows, and whether that is settled.

    The Krylov space of b vectors meets an eigenspace in at most b dimensions. So a run of nearly
    b Ritz values that their residuals and the `noise` cannot tell apart may stand for more. That
    matters only if the run lies above the last wanted value, which a further copy would displace.
    It is settled once those residuals are small: then only a wider block can tell.
    """
    count, length = len(slack), pairs.block - _unseen_copies(pairs.block)
    if count <= length:
        return False, False
    theta, first, noise = pairs.values, np.arange(count - length), min(noise, slack[-1])
    runs = np.lib.stride_tricks.sliding_window_view(pairs.residuals[: count - 1], length)
    residuals = np.linalg.norm(runs, axis=1)
    resolution = np.clip(slack[first], SAFETY * residuals, _NEAR_COPIES * residuals) + noise
    is_one_value = theta[first] - theta[first + length - 1] <= resolution
    is_suspect = is_one_value & (theta[first] - theta[count - 1] > slack[-1] / 2)
    is_settled = residuals <= slack[first] * _SETTLED
    return bool(is_suspect.any()), bool((is_suspect & is_settled).any())


def _unseen_copies(block: int) -> int:
    """How far short of the block a run is suspect. Once m copies show, the chance that b random
    vectors give one more a weight under ε is about εᵇ⁻ᵐ, so b − m is at least three."""
    return min(max(block // 8, 3), block // 2)
