"""The one eigensolver: the leading eigenpairs of a Hermitian product.

A run grows one subspace until `stopping.review` accepts its Ritz values. It resolves only values
within some factor of its first. Those are then locked, and a new run continues in the space that
they leave.
"""

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sketchlin._krylov.product import HermitianProduct, deflated, unit_of
from sketchlin._krylov.ritz import RitzPairs
from sketchlin._krylov.stopping import StoppingCriterion, Verdict, is_confirmed, review
from sketchlin._krylov.subspace import Start, Subspace
from sketchlin._linalg.orthonormal import InnerProduct, inner_products, orthonormalize
from sketchlin._linalg.seeds import uniform
from sketchlin._linalg.types import Array, DType, is_single

#: A narrower random block says too little about what it may have missed.
LEAST_BLOCK = 8


@dataclass(frozen=True)
class Eigenpairs:
    """Values in descending order, and nearly orthonormal rows."""

    values: Array
    Vh: Array
    converged: bool = True
    #: A lower bound on ‖M‖₂, if an iteration has found one.
    norm: float = 0.0


@dataclass(frozen=True)
class PartialSpectrum:
    """What was learnt before giving up."""

    #: The leading eigenvectors as rows, if some were found.
    known: Array | None = None
    #: About λₖ/λ₁, for the last wanted value.
    ratio: float = 1.0
    #: About how many steps an iteration needs.
    steps: float = 0.0


@dataclass(frozen=True)
class Search:
    """How to iterate."""

    method: type[Subspace]
    block: int
    generator: np.random.Generator
    #: The size of a basis whose eigenproblem costs as much as a step.
    cheap_size: float
    #: The steps after which another route would have been cheaper.
    budget: float = math.inf
    #: Rows to start from, such as the user's sketch.
    guess: Array | None = None
    #: An earlier answer's vectors. They go beside the random ones, which find what they lack.
    warm: Array | None = None
    #: Called with the subspace and its Ritz values while more are wanted than it has. It may raise.
    on_too_few: Callable[[Subspace, Array], None] | None = None

    def start_rows(
        self,
        size: int,
        dtype: DType,
        locked: Array | None = None,
        inner: InnerProduct = inner_products,
    ) -> Array:
        """Orthonormal rows. Noise is added to a guess: no residual shows a direction it lacks."""
        room = size if locked is None else size - len(locked)
        rows = uniform(self.generator, (min(self.block, room), size), dtype)
        if self.guess is not None:
            guess = self.guess[: len(rows)]
            rows[: len(guess)] += guess * (math.sqrt(guess.size) / np.linalg.norm(guess))
        if self.warm is not None and room == size > len(rows):
            warm = np.array(self.warm[: size - len(rows)], dtype, order="C")
            warm = orthonormalize(warm, self.generator, inner=inner)[0]
            rows = orthonormalize(rows, self.generator, against=warm, inner=inner)[0]
            return np.concatenate([warm, rows])
        return orthonormalize(rows, self.generator, against=locked, inner=inner)[0]


class _Stop(enum.Enum):
    ACCEPTED = enum.auto()
    OUT_OF_STEPS = enum.auto()
    OVER_BUDGET = enum.auto()
    #: Single precision resolves none of the values that are left.
    TOO_COARSE = enum.auto()
    #: The block may hide copies of a value.
    TOO_NARROW = enum.auto()
    #: The rank follows from the values, and has grown past the block.
    OUTGROWN = enum.auto()


@dataclass(frozen=True)
class _Run:
    stop: _Stop
    pairs: RitzPairs
    verdict: Verdict
    #: Its steps and its reviews, in steps.
    cost: float


def leading_eigenpairs(
    product: HermitianProduct,
    criterion: StoppingCriterion,
    search: Search,
    start: Start | None = None,
) -> Eigenpairs | PartialSpectrum:
    """It gives up only over budget or in single precision.

    A caller that takes the first product itself passes it as the `start`: that of
    `Search.start_rows`, or that of the vectors that an earlier attempt has found.
    """
    locked = Eigenpairs(np.zeros(0), np.empty((0, product.size), product.dtype))
    while True:
        if start is not None and start.is_converged:
            locked, start = _lock(start, locked, product, search.generator), None
            if len(locked.values) >= criterion.count(locked.values):  # They prove to be enough.
                return locked
        if start is None:
            rows = search.start_rows(product.size, product.dtype, locked.Vh, product.inner)
            start = Start(rows, product.apply(rows))
        start = replace(start, warm=max(len(start.Vh) - search.block, 0))
        space = search.method(product, locked.Vh, start, search.generator)
        run, start = _run(space, locked.values, criterion, search), None
        search = replace(search, budget=search.budget - run.cost)
        if run.stop is _Stop.OVER_BUDGET:
            steps = space.steps + _steps_left(run.verdict, space.block)
            return PartialSpectrum(locked.Vh, run.verdict.ratio, steps)
        if run.stop is _Stop.TOO_COARSE:
            return PartialSpectrum(locked.Vh, run.verdict.ratio)
        if run.stop in (_Stop.TOO_NARROW, _Stop.OUTGROWN):
            search = replace(search, block=_wider_block(search.block, run))
            continue
        found = _found(space, run)
        joined = _joined(locked, found)
        if len(joined.values) >= criterion.count(joined.values) or not found.converged:
            return joined
        if is_single(product.dtype):  # Its products would go on rounding at the size of the first.
            return PartialSpectrum(joined.Vh, run.verdict.ratio)
        start = Start(found.Vh, product.apply(found.Vh), is_converged=True)


# The values of so many first steps are too low to tell the rank.
_BLIND_STEPS = 2


def _run(space: Subspace, locked: Array, criterion: StoppingCriterion, search: Search) -> _Run:
    """Step and review in turn, until there is a reason to stop."""
    wanted = first_wanted = max(criterion.count(locked) - len(locked), 1)
    next_review, reviews, was_accepted = 1, 0.0, False
    while True:
        while not space.is_complete and (space.steps < next_review or space.is_short_of(wanted)):
            space.step(wanted + _spare_room(space.steps))
        pairs = space.ritz_pairs()
        verdict = review(pairs, locked, criterion, space.product.dtype, space.steps)
        wanted, has_grown = verdict.wanted, verdict.wanted != first_wanted
        if search.on_too_few and wanted > len(pairs.values) and space.steps > _BLIND_STEPS:
            search.on_too_few(space, np.concatenate([locked, pairs.values]))
        reviews += (review_cost := space.review_cost(search.cheap_size))
        cost = space.steps + reviews
        if stop := _reason_to_stop(space, verdict, was_accepted, has_grown, search.budget - cost):
            return _Run(stop, pairs, verdict, cost)
        was_accepted |= verdict.is_accepted
        next_review = space.steps + _steps_to_review(verdict, space.block, review_cost, has_grown)


def _reason_to_stop(
    space: Subspace, verdict: Verdict, was_accepted: bool, has_grown: bool, budget: float
) -> _Stop | None:
    if not verdict.resolved and (space.steps > 1 or space.is_complete):
        return _Stop.TOO_COARSE
    if space.is_complete:
        return _Stop.ACCEPTED
    if verdict.is_accepted and is_confirmed(
        was_accepted_before=was_accepted,
        steps=space.steps,
        is_nearly_invariant=space.is_nearly_invariant,
    ):
        return _Stop.ACCEPTED
    if space.steps >= space.most_steps:
        return _Stop.OUT_OF_STEPS
    if has_grown and space.steps > _BLIND_STEPS and not space.has_room_for(verdict.wanted):
        return _Stop.OUTGROWN
    if verdict.needs_wider_block:
        return _Stop.TOO_NARROW
    # Near the end, it is worth half the steps again not to lose them all.
    overdraft = space.steps / 2 if verdict.is_near else 0
    return _Stop.OVER_BUDGET if _steps_left(verdict, space.block) > budget + overdraft else None


def _steps_left(verdict: Verdict, block: int) -> int:
    """About two values converge for every three new vectors."""
    return 3 * verdict.pending // (2 * block)


# A review that costs under this share of a step is made after every step.
_FREE_REVIEW = 0.01


def _steps_to_review(verdict: Verdict, block: int, review_cost: float, has_grown: bool) -> int:
    """No sooner than the values could be accepted, and so that reviews cost no more than steps."""
    if review_cost <= _FREE_REVIEW:
        return 1
    # A rank that follows from the values falls as they rise, so it may be reached a step sooner.
    soonest = _steps_left(verdict, block) + (0 if has_grown else 1)
    return max(soonest, int(review_cost), 1)


def _spare_room(steps: int) -> int:
    """A slow run has a cluster at the rank, which converges once restarts keep all of it."""
    return min(steps // 8, 64)


def _wider_block(block: int, run: _Run) -> int:
    """Seven eighths of `enough` hold all the wanted values, so it can hide none of them."""
    enough = run.verdict.wanted + run.verdict.wanted // 7 + LEAST_BLOCK
    return 2 * enough if run.stop is _Stop.OUTGROWN else min(4 * block, enough)


def _found(space: Subspace, run: _Run) -> Eigenpairs:
    was_accepted = run.stop is _Stop.ACCEPTED
    values = run.pairs.values[: run.verdict.resolved if was_accepted else run.verdict.wanted]
    converged = space.is_complete or (was_accepted and not run.verdict.is_blurred)
    return Eigenpairs(values, space.ritz_vectors(len(values)), converged, run.pairs.norm)


def _lock(
    found: Start, locked: Eigenpairs, product: HermitianProduct, generator: np.random.Generator
) -> Eigenpairs:
    """Join `found` to `locked`. One power step first takes the small values' directions out."""
    Vh, inner, unit = found.Vh, product.inner, unit_of(found.image)
    image = deflated(found.image, product, locked.Vh, unit)
    quotients = inner(image, Vh).diagonal().real / inner(Vh, Vh).diagonal().real
    Vh = orthonormalize(image, generator, against=locked.Vh, inner=inner)[0]
    values = unit * quotients.astype(np.float64)
    return _joined(locked, Eigenpairs(values, Vh, norm=float(np.abs(values).max())))


def _joined(first: Eigenpairs, later: Eigenpairs) -> Eigenpairs:
    values = np.sort(np.append(first.values, later.values))[::-1]
    Vh = np.concatenate([first.Vh, later.Vh]) if len(first.Vh) else later.Vh
    return Eigenpairs(values, Vh, later.converged, max(first.norm, later.norm))
