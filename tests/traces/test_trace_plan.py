"""The choice between the diagonal, probing and an exact route."""

import numpy as np
import pytest
import scipy.sparse

import sketchlin as sl
from sketchlin._plan.problem import Problem
from sketchlin.traces.plan import plan_function, plan_plain
from tests.traces.operators import as_operator, with_spectrum


def square(n, **facts):
    return Problem((n, n), np.dtype("f8"), 1, 1e-2, **facts)


def methods_of(attempts):
    assert [each.has_fallback for each in attempts] == [True] * (len(attempts) - 1) + [False]
    return [each.method for each in attempts]


@pytest.mark.parametrize(
    ("n", "residence", "methods"),
    [
        (10**5, "memory", ["diagonal"]),
        (10**5, "storage", ["diagonal"]),
        (64, "operator", ["unit vectors"]),
        (2**15, "operator", ["probing", "unit vectors"]),
        (2**15 + 1, "operator", ["probing"]),
    ],
)
def test_the_plain_trace(n, residence, methods):
    attempts = plan_plain(square(n, residence=residence))
    assert methods_of(attempts) == methods
    assert attempts[0].scans_entries == (residence == "memory")


@pytest.mark.parametrize(
    ("problem", "memory", "methods"),
    [
        (square(100), 2**34, ["lapack"]),
        (square(500), 2**34, ["lapack"]),
        (square(10_000), 2**34, ["probing", "lapack"]),
        (square(10_000), 2**31, ["probing"]),
        (square(10_000, nonzeros=10**5), 2**34, ["probing"]),
        (square(1000, residence="operator"), 2**34, ["probing", "lapack"]),
    ],
)
def test_the_trace_of_a_function(problem, memory, methods):
    assert methods_of(plan_function(problem, lambda size: size < memory)) == methods


@pytest.mark.parametrize("unit", [1.0, 2.0**-700, 2.0**700])
@pytest.mark.parametrize("function", [None, lambda x: x])
def test_the_exact_route_takes_over_the_scale_and_the_count(unit, function):
    M = with_spectrum(np.linspace(-1, 1, 600)) + 1e-6 * scipy.sparse.eye_array(600)
    operator = as_operator(M * unit)
    result = sl.trace(operator, function=function, rng=0)
    assert result.converged and result.value / unit == pytest.approx(6e-4, rel=1e-6)
    # Scaling takes four products for the search, and the first 16 again.
    assert 600 < result.products == operator.products - (0 if unit == 1 else 20)
