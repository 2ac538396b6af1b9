"""The fit is never worse than NumPy's beyond rounding, and a last look says when it is lost."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import sketchlin as sl
from sketchlin.equations.least_squares import attempts
from tests.equations.least_squares.problems import distance, with_dummies
from tests.equations.least_squares.user_data import draw, is_as_good_as_numpy, misfit


@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array, aslinearoperator])
def test_moving_averages(container, rng):
    s, b = pd.Series(5 + rng.standard_normal(1000)), 5 + rng.standard_normal(1000)
    A = np.column_stack([np.ones(1000), *(s.ewm(com=c).mean() for c in range(100))])
    x = sl.lstsq(container(A), b, rng=0).x
    assert misfit(A, b, 0, x) <= misfit(A, b, 0, np.linalg.lstsq(A, b)[0])


def test_a_wide_polynomial_is_interpolated():
    g = np.random.default_rng(0)
    A, b = np.vander(g.uniform(0, 1000, 8), 10), g.standard_normal(8)
    assert misfit(A, b, 0, sl.lstsq(A, b).x) < 1e-6


def test_a_wide_polynomial_in_single_precision_with_a_ridge():
    g = np.random.default_rng(0)
    A = np.vander(g.uniform(0, 100, 8), 9, increasing=True).astype("f4")
    assert sl.lstsq(A, g.standard_normal(8).astype("f4"), ridge=1).residual < 0.1


@pytest.mark.parametrize("size", [1e8, 1.7e12])
def test_timestamps_in_a_wide_table(size):
    g = np.random.default_rng(0)
    A = g.standard_normal((200, 600)).astype("f4")
    A[:, 0] = size * (1 + 1e-3 * g.random(200))
    result = sl.lstsq(A, A[:, 1], ridge=1)
    assert (result.rank, result.residual) == (200, pytest.approx(0.027, abs=1e-4))


@pytest.mark.parametrize("size", [1e11, 1e13])
def test_a_huge_row_in_single_precision(route, size, rng):
    A, x = rng.standard_normal((1000, 5)).astype("f4"), np.arange(1, 6, dtype="f4")
    A[3] *= size
    np.testing.assert_allclose(sl.lstsq(A, A @ x, rng=0).x, x, rtol=1e-5)


@pytest.mark.parametrize("dtype", ["f4", "f2"])
def test_each_column_has_its_own_rounding(route, dtype, rng):
    (x, y), t = rng.standard_normal((2, 1000)).astype(dtype), rng.standard_normal(1000)
    table = pd.DataFrame({"x": x, "y": y, "total": x + y, "flag": t > 0})
    result = sl.lstsq(table, b := x + rng.standard_normal(1000), rng=0)
    assert result.rank == 3
    assert distance(result.x, np.linalg.lstsq(table.to_numpy(float), b, rcond=1e-2)[0]) < 1e-3
    # Double-precision columns beside them keep a difference that theirs would lose.
    assert sl.lstsq(table.assign(u=t, v=t + 1e-8 * t**2), b, rng=0).rank == 5


def test_rows_are_matched_by_position_with_a_warning(rng):
    table = pd.DataFrame(rng.standard_normal((30, 2)))
    b = (table @ [1, 2]).sample(frac=1, random_state=0)
    for right in b, b.to_frame():
        with pytest.warns(UserWarning, match="index of b") as caught:
            x = sl.lstsq(table, right).x
        assert caught[0].filename == __file__
        assert distance(x.ravel(), np.linalg.lstsq(table, b)[0]) < 1e-12
    for right in b.loc[table.index], b.set_axis(range(100, 130)), b.to_numpy():
        assert sl.lstsq(table, right).converged


def test_tiny_copies_beside_dummies_get_the_least_norm(route, rng):
    plain, b = with_dummies(rng, 400), rng.standard_normal(400)
    x = np.linalg.lstsq(plain, b, rcond=1e-10)[0]
    A = np.column_stack([plain[:, :-1], np.outer(plain[:, -1], [1e-12, 1e-12])])
    found = sl.lstsq(A, b, rng=0).x
    assert distance(found[:-2], x[:-1]) < 1e-10
    np.testing.assert_allclose(found[-2:], x[-1] * 5e11)


def test_data_as_users_have_it():
    """Only single precision beside a huge row or column can be too coarse to hold a fit."""
    for seed in range(120):
        A, b, ridge = draw(np.random.default_rng(seed), sides=(3, 8, 20, 60))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore" if A.dtype.char in "fF" else "error")
            result = sl.lstsq(scipy.sparse.csr_array(A) if seed % 2 else A, b, ridge=ridge, rng=0)
        assert is_as_good_as_numpy(A, b, ridge, result.x), seed


@pytest.mark.parametrize("shape", [(60, 5), (5, 60)])
def test_the_last_look_does_not_trust_the_solver(shape, rng, monkeypatch):
    def boast(equations, *_):
        equations.x = equations.x + 1e-3
        equations.measure()
        return True

    monkeypatch.setattr(attempts, "refine", boast)
    with pytest.warns(sl.ConvergenceWarning) as caught:
        result = sl.lstsq(aslinearoperator(rng.standard_normal(shape)), np.ones(shape[0]))
    assert (result.converged, len(caught)) == (False, 1)


def test_a_fit_that_single_precision_cannot_hold_is_reported(rng):
    A, b = rng.standard_normal((100, 5)).astype("f4"), rng.standard_normal(100).astype("f4")
    A[0] *= 1e12
    with pytest.warns(sl.ConvergenceWarning, match="double precision"):
        assert not sl.lstsq(A, b).converged
    assert sl.lstsq(A, b.astype("f8")).residual < np.linalg.norm(b)
