"""The plan, and what happens when an attempt falls short."""

import numpy as np
import pytest

import sketchlin as sl
from sketchlin._plan.problem import Problem
from sketchlin.equations.least_squares import driver, refinement
from sketchlin.equations.least_squares.plan import Attempt, plan
from tests.equations.least_squares.problems import backward_error, conditioned, distance


@pytest.mark.parametrize(
    ("shape", "facts", "methods"),
    [
        ((500, 20), {}, ["exact", "gram"]),
        ((10**6, 50), {}, ["gram"]),
        ((3000, 2000), {}, ["gram"]),
        ((100_000, 2000), {}, ["single", "sketch", "sketch", "gram"]),
        ((100_000, 2000), {"nonzeros": 10**6}, ["iterative", "gram"]),
        ((100_000, 2000), {"residence": "operator"}, ["iterative", "gram"]),
        ((100_000, 10), {"residence": "operator"}, ["gram"]),
        ((500_000, 50), {"nonzeros": 10**6}, ["gram"]),
        ((10**7, 10**6), {"nonzeros": 10**7}, ["iterative"]),
        ((100_000, 2000), {"residence": "storage"}, ["single", "gram"]),
    ],
)
def test_the_plan(shape, facts, methods):
    problem = Problem(shape, np.dtype("f8"), shape[1], 1e-16, **facts)
    assert ["single" if each.is_single else each.method for each in plan(problem, 1)] == methods


def solve_by(attempts, A, b, seed, monkeypatch):
    """The result, and how many of the attempts it took."""
    made, make = [], driver.make
    monkeypatch.setattr(driver, "plan", lambda *_: attempts)
    monkeypatch.setattr(driver, "make", lambda *given: made.append(given) or make(*given))
    return sl.lstsq(A, b, rng=seed), len(made)


def test_a_sketch_that_loses_a_direction_is_drawn_again(rng, seed, monkeypatch):
    """60 lone rows in 64 places collide with probability 1 - 1e-20."""
    A, b = np.eye(4000, 60), rng.standard_normal(4000)
    attempts = [Attempt("sketch", 64, 1), Attempt("sketch", 960, 8)]
    result, count = solve_by(attempts, A, b, seed, monkeypatch)
    assert (count, result.method, result.rank) == (2, "sketch", 60)
    assert distance(result.x, b[:60]) < 1e-14


def test_a_sketch_that_distorts_is_drawn_again(rng, seed, monkeypatch):
    """Rows that collide leave only the tiny rest of their columns to be seen."""
    A = np.eye(2000, 200) + rng.standard_normal((2000, 200)) * np.geomspace(1e-10, 1e-4, 200)
    b = rng.standard_normal(2000)
    attempts = [Attempt("sketch", 400, 1), Attempt("sketch", 1600, 8)]
    result, count = solve_by(attempts, A, b, seed, monkeypatch)
    assert (count, result.converged) == (2, True)
    assert backward_error(A, b, result.x) < 1e-15


@pytest.mark.parametrize(
    ("condition", "unit", "needed"), [(10, 1, 1), (1e6, 1, 2), (10, 1e25, 2), (10, 1e-60, 2)]
)
def test_single_precision_is_used_only_where_it_suffices(condition, unit, needed, monkeypatch):
    A, b = conditioned(np.random.default_rng(0), 400, 20, condition, 1)
    units = np.r_[unit, np.ones(19)]
    attempts = [Attempt("gram", is_single=True), Attempt("gram")]
    result, count = solve_by(attempts, A * units, b, 0, monkeypatch)
    assert (count, result.rank) == (needed, 20)
    assert backward_error(A, b, result.x * units) < 1e-15


def test_a_miss_is_never_silent(rng, monkeypatch):
    monkeypatch.setattr(refinement, "_MOST_ROUNDS", 1)
    monkeypatch.setattr(driver, "plan", lambda *_: [Attempt("gram")])
    with pytest.warns(sl.ConvergenceWarning, match="short of its accuracy"):
        assert not sl.lstsq(*conditioned(rng, 300, 20, 1e12, 0)).converged


@pytest.mark.parametrize("shape", [(200, 200), (300, 150), (150, 300)])
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_nearly_square_matrix_of_low_rank_goes_to_lapack_if_its_units_are_alike(
    shape, dtype, rng, seed
):
    left = rng.standard_normal((shape[0], 20)) * (1 + 2j if dtype is complex else 1)
    right, b = rng.standard_normal((20, shape[1])), rng.standard_normal(shape[0])
    for weights, method in (1, "exact"), (np.geomspace(1, 1000, shape[0])[:, None], "gram"):
        result = sl.lstsq((weights * left) @ right, b, rng=seed)
        assert (result.method, result.rank) == (method, 20)
        shortest = np.linalg.pinv(right) @ np.linalg.pinv(weights * left) @ b
        assert distance(result.x, shortest) < 1e-11
