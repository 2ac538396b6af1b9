"""Each test of the stopping rule, alone."""

import numpy as np
import pytest

from sketchlin._krylov import stopping
from sketchlin._krylov.norm import LeadingValues
from sketchlin._plan.accuracy import SquaredValues, Tolerance
from tests._krylov.test_ritz import pairs_of

F4, F8 = np.dtype("f4"), np.dtype("f8")


def review(pairs, rank, *, rtol=1e-3, atol=0.0, dtype=F8, steps=5):
    return stopping.review(pairs, np.zeros(0), LeadingValues(rank, rtol, atol), dtype, steps)


def test_accurate_values_pass_and_the_others_are_counted():
    pairs = pairs_of([8.0, 4.0, 2.0, 1.0], [1e-6, 1e-6, 0.5, 0.5])
    assert review(pairs, 2).is_accepted
    verdict = review(pairs, 4)
    assert (verdict.pending, verdict.is_accepted, verdict.ratio) == (2, False, 1 / 8)


def test_values_that_the_subspace_lacks_are_pending():
    verdict = review(pairs_of([2.0, 1.0], 0.0), 5)
    assert verdict.pending == 3 and not verdict.is_near


def test_near_means_within_a_small_multiple_of_the_slack():
    assert review(pairs_of([1.0], 5e-3), 1).is_near
    assert not review(pairs_of([1.0], 5e-2), 1).is_near


def test_a_residual_at_the_floor_counts_only_after_a_few_steps():
    pairs = pairs_of([1.0], 1e-9, multiplicities=1e4)
    assert not review(pairs, 1, rtol=0, atol=2e-9, steps=3).is_accepted
    assert review(pairs, 1, rtol=0, atol=2e-9, steps=4).is_accepted


def test_such_a_pass_is_blurred_in_single_precision():
    pairs = pairs_of([1.0], 1e-9, multiplicities=1e4)
    assert review(pairs, 1, rtol=0, atol=2e-9, dtype=F4).is_blurred
    assert not review(pairs, 1, rtol=0, atol=2e-9, dtype=F8).is_blurred


def test_a_remainder_that_is_all_rounding_passes_as_zeros():
    pairs = pairs_of([1e-12, 1e-13], 1e-12)
    assert review(pairs, 2, rtol=0, atol=1e-11).is_accepted


def test_the_other_end_must_be_unable_to_overtake():
    for residual, passes in ((0.1, True), (0.6, False)):
        assert review(pairs_of([3.0, -2.0], [0, residual], tie=0.0), 1).is_accepted == passes


def test_a_rival_tightens_the_slack():
    alone, contested = (pairs_of([3.0, x], [1e-2, 0], tie=0.0) for x in (2.8, -2.8))
    assert review(alone, 1).is_accepted and not review(contested, 1).is_accepted


def test_a_run_that_resolves_only_the_first_values_holds_them_to_less_slack():
    def verdict(rank):
        criterion = SquaredValues(lambda _: rank, Tolerance(1e-3, 2.0**-52))
        return stopping.review(pairs_of([1.0, 1e-20], [2e-2, 0]), np.zeros(0), criterion, F8, 5)

    assert verdict(1).is_accepted
    assert (verdict(2).wanted, verdict(2).resolved, verdict(2).is_accepted) == (2, 1, False)


@pytest.mark.parametrize(
    ("copies", "residual", "last", "expected"),
    [
        (4, 1e-9, 1.0, (False, False)),  # The block had room to show more.
        (7, 1e-3, 1.0, (True, False)),  # More steps may yet part them.
        (5, 1e-9, 1.0, (True, True)),
        (7, 1e-9, 2.0, (False, False)),  # Another copy would change no value.
    ],
)
def test_a_value_that_nearly_fills_the_block_may_hide_copies(copies, residual, last, expected):
    values = np.r_[np.full(copies, 2.0), np.linspace((2 + last) / 2, last, 10 - copies)]
    assert stopping.hidden_copies(pairs_of(values, residual), np.full(10, 1e-3), 0.0) == expected


@pytest.mark.parametrize(
    ("before", "steps", "invariant", "expected"),
    [
        (False, 1, False, False),
        (False, 2, False, True),
        (False, 9, True, False),
        (True, 9, True, True),
    ],
)
def test_a_pass_that_may_be_chance_must_be_repeated(before, steps, invariant, expected):
    found = stopping.is_confirmed(
        was_accepted_before=before, steps=steps, is_nearly_invariant=invariant
    )
    assert found == expected
