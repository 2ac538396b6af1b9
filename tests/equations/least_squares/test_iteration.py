"""The plain iteration: the exact answer, or it gives way."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import sketchlin as sl
from sketchlin.equations.least_squares import driver
from sketchlin.equations.least_squares.plan import Attempt
from tests.equations.least_squares.problems import (
    backward_error,
    conditioned,
    distance,
    normal,
    with_dummies,
)
from tests.memory import peak_bytes

CONTAINERS = [scipy.sparse.csr_array, aslinearoperator]


@pytest.fixture(scope="module", autouse=True)
def iteration_first():
    """The plan would factor problems as small as these."""
    plan = driver.plan
    first = [Attempt("iterative", steps=400), Attempt("gram")]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(driver, "plan", lambda A, *rest: first if A.rank < 500 else plan(A, *rest))
        yield


@settings(max_examples=25)
@given(
    seed=st.integers(0, 2**32),
    container=st.sampled_from(CONTAINERS),
    dtype=st.sampled_from(["f8", "c16"]),
    is_wide=st.booleans(),
    copies=st.integers(0, 3),
    ridge=st.sampled_from([0, 1e-14, 1, 1e6]),
    scale=st.sampled_from([1, 1e-120, 1e120]),
)
def test_the_exact_answer(seed, container, dtype, is_wide, copies, ridge, scale):
    rng = np.random.default_rng(seed)
    A = normal(rng, (120, 20), dtype) * rng.uniform(1, 4, 20)
    A = np.hstack([A, 3 * A[:, :copies], np.zeros((120, 1))])
    A = A.T if is_wide else A
    b = normal(rng, (len(A), 2), dtype)
    U, s, Vh = np.linalg.svd(A, full_matrices=False)
    exact = Vh[:20].conj().T * (s[:20] / (s[:20] ** 2 + ridge)) @ U[:, :20].conj().T @ b
    fit = sl.lstsq(container(A * scale), b, ridge=ridge * scale**2, rng=seed)
    assert (fit.method, fit.converged) == ("iterative", True)
    assert distance(fit.x * scale, exact) < 1e-11
    assert fit.rank == (20 if ridge == 0 or (copies and ridge < 1e-8) else min(A.shape))


@pytest.mark.parametrize("residual", [0, 1e-6, 1])
@pytest.mark.parametrize("condition", [10, 1e3])
def test_it_is_backward_stable_in_any_units(rng, condition, residual):
    A, b = conditioned(rng, 200, 20, condition, residual)
    units = 2.0 ** rng.integers(-40, 40, 20)
    fit = sl.lstsq(scipy.sparse.csr_array(A * units), b, rng=rng)
    assert fit.method == "iterative"
    assert backward_error(A, b, fit.x * units) < 1e-15


@pytest.mark.parametrize("container", CONTAINERS)
def test_a_large_independent_column_leaves_no_part_in_the_null_space(rng, container):
    dummies, z = with_dummies(rng, 300, others=0), rng.standard_normal(300)
    A, weights = np.c_[dummies, 1e6 * z], np.where(np.arange(300) < 3, 1e6, 1)
    x = np.r_[dummies.T @ rng.standard_normal(300) / 10, 1]
    fit = sl.lstsq(container(A), A @ x, row_weights=weights, rng=rng)
    assert (fit.method, fit.converged) == ("iterative", True)
    assert distance(fit.x, x) < 1e-7  # The rounding of b allows about 1e-9.


@pytest.mark.parametrize("container", CONTAINERS)
def test_the_least_norm_leaves_independent_columns_their_own_units(rng, container):
    A, b = with_dummies(rng, 300), rng.standard_normal(300)
    units = np.r_[np.ones(12), 1e9, 1e-9, 1]
    fit = sl.lstsq(container(A * units), b, rng=rng)
    assert (fit.method, fit.rank) == ("iterative", 13)
    assert distance(fit.x * units, np.linalg.lstsq(A, b)[0]) < 1e-12


def test_many_dependencies_are_counted_or_without_room_estimated(rng, monkeypatch):
    """The estimate is χ² with 200 degrees of freedom, whose deviation is 20."""
    half, b = scipy.sparse.eye_array(600, 200), rng.standard_normal(600)
    fit = sl.lstsq(A := scipy.sparse.hstack([half, 2 * half]), b, rng=rng)
    assert (fit.method, fit.rank) == ("iterative", 200)
    monkeypatch.setattr(driver, "has_room_for", lambda _: False)
    assert 200 - 5 * 20 < sl.lstsq(A, b, rng=rng).rank < 200 + 5 * 20
    assert distance(fit.x, np.r_[b[:200], 2 * b[:200]] / 5) < 1e-14


@pytest.mark.parametrize(("least", "tol"), [(1e-3, 0.1), (1e-7, None), (1e-11, None)])
def test_one_small_singular_value_is_not_overlooked(rng, least, tol):
    """Its gradient is tiny, though it holds most of the fit."""
    U, V = (np.linalg.qr(normal(rng, shape))[0] for shape in ((200, 21), (20, 20)))
    A = U[:, :20] * np.r_[least, rng.uniform(0.5, 1, 19)] @ V
    b = U @ np.r_[10, np.ones(20)]
    fit = sl.lstsq(scipy.sparse.csr_array(A), b, tol=tol, rng=rng)
    assert (fit.method, fit.rank) == ("iterative" if tol else "gram", 20)
    assert np.linalg.norm(A @ fit.x - b + U[:, 20]) < (tol or 1e-3)


def test_single_precision_rounding_is_no_direction(rng):
    A, b = normal(rng, (200, 3)).astype("f4"), normal(rng, 200).astype("f4")
    assert sl.lstsq(scipy.sparse.csr_array(A), b, rng=rng).method == "iterative"
    fit = sl.lstsq(scipy.sparse.csr_array(np.c_[A, A[:, 0] + A[:, 1]]), b, rng=rng)
    assert (fit.rank, fit.x.dtype) == (3, "f4")
    assert abs(fit.x).max() < 1


def test_a_stall_with_no_room_for_a_factor_warns(rng, monkeypatch):
    monkeypatch.setattr("sketchlin.equations.least_squares.plan.has_room_for", lambda _: False)
    A = scipy.sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(500, 502)).T
    with pytest.warns(sl.ConvergenceWarning, match="stalled"):
        assert not sl.lstsq(A, np.ones(502) + normal(rng, 502), rng=rng).converged


def test_a_run_that_falls_behind_gives_way_early(rng, monkeypatch):
    attempts = [Attempt("iterative", steps=160), Attempt("gram")]
    monkeypatch.setattr(driver, "plan", lambda *_: attempts)
    A = normal(rng, (600, 300)) * np.geomspace(1, 1e-12, 300) @ normal(rng, (300, 300))
    fit = sl.lstsq(scipy.sparse.csr_array(A), normal(rng, 600), rng=rng)
    assert (fit.method, fit.converged) == ("gram", True)
    assert fit.passes < 160


def test_memory_is_linear(rng):
    d = 20_000
    A = scipy.sparse.eye_array(d, format="csr") + scipy.sparse.eye_array(d, k=7) / 4
    x, fits = rng.standard_normal(d), []
    assert peak_bytes(lambda: fits.append(sl.lstsq(A, A @ x, rng=rng))) < 50 * 8 * d
    assert (fits[0].rank, fits[0].method) == (d, "iterative")
    assert distance(fits[0].x, x) < 1e-13


def test_zeros_and_nan():
    A = scipy.sparse.csr_array((5, 3))
    fit = sl.lstsq(A, np.ones(5))
    assert (fit.rank, fit.converged, fit.x.any()) == (0, True, False)
    assert not sl.lstsq(scipy.sparse.eye_array(5, 3), np.zeros(5)).x.any()
    with pytest.raises(ValueError, match="NaN"):
        sl.lstsq(scipy.sparse.eye_array(5, 3) * np.nan, np.ones(5))
