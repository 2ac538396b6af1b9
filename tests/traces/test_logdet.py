"""`logdet` against `slogdet`, by every route."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import sketchlin as sl
from sketchlin._linalg.factorization import FactoringCost
from sketchlin._plan.problem import Problem
from sketchlin.kernels import kernel_matrix
from sketchlin.traces import logdet, plan
from tests.traces.operators import as_operator, assert_within, path_laplacian, with_spectrum

CONTAINERS = np.array, np.asfortranarray, scipy.sparse.coo_array, as_operator
POINTS = np.random.default_rng(0).random((600, 3))


def exact(K, shift=0.0):
    return np.linalg.slogdet(K + shift * np.eye(len(K)))[1]


@pytest.fixture
def no_factor(monkeypatch):
    """As for a matrix too large to factor."""
    monkeypatch.setattr(kernel_matrix, "_MOST_FORMED", 0)
    monkeypatch.setattr(
        logdet, "plan_logdet", lambda problem, *_: plan.plan_logdet(problem, None, lambda _: False)
    )


@given(
    st.sampled_from([1, 2, 7, 52]),
    st.sampled_from(["f4", "f8", "c8", "c16"]),
    st.sampled_from(CONTAINERS),
    st.sampled_from([0.0, -1.5, 10.0]),
)
def test_a_small_matrix_is_exact(n, dtype, container, shift):
    w = np.geomspace(2, 50, 4 * n)
    K = with_spectrum(w, dtype).toarray()
    K.flags.writeable = False
    result = sl.logdet(container(K), shift=shift)
    assert result.value == pytest.approx(
        np.log(w + shift).sum(), rel=50 * float(np.finfo(dtype).eps)
    )
    assert (result.standard_error, result.converged) == (0, True)


@pytest.mark.parametrize("container", [*CONTAINERS, da.from_array])
def test_rows_in_any_units(container, rng):
    K, units = np.cov(rng.standard_normal((9, 30))), np.geomspace(1e-150, 1e140, 9)
    found = sl.logdet(container(K * units * units[:, None]), tol=0, atol=1e-9)
    assert found.value == pytest.approx(exact(K) + 2 * np.log(units).sum(), abs=1e-9)


def test_a_stiff_mesh_is_factored_by_logdet_and_trace():
    line = 2 - 2 * np.cos(np.pi * np.arange(70) / 70)
    K = scipy.sparse.kronsum(path_laplacian(70), path_laplacian(70))
    value = np.log(line + line[:, None] + 1e-6).sum()
    shifted = K + 1e-6 * scipy.sparse.eye_array(4900)
    for result in sl.logdet(K, shift=1e-6), sl.trace(shifted, function=np.log):
        assert result.value == pytest.approx(value, abs=1e-6) and not result.standard_error


def test_a_kernel_of_single_points_is_evaluated_in_double():
    X = POINTS[:200].astype("f4")
    K = np.exp(-((X[:, None].astype(float) - X) ** 2).sum(axis=2))
    assert sl.logdet(sl.KernelMatrix(X, gamma=1), shift=1e-8).value == pytest.approx(exact(K, 1e-8))


@pytest.mark.parametrize(
    ("form", "shift"),
    [
        (lambda K, dense: K, 1e-2),
        (lambda K, dense: K, 0.0),
        (lambda K, dense: dense.astype("f4"), 1e-2),
        (lambda K, dense: as_operator(dense), 1e-2),
        (lambda K, dense: as_operator(dense.astype("f4")), 0.1),
    ],
)
def test_a_kernel_is_preconditioned(form, shift, no_factor, seed):
    K = sl.KernelMatrix(POINTS, "matern", nu=1.5 if shift else 0.5, length_scale=1.0)
    dense = K @ np.eye(600)
    result = sl.logdet(form(K, dense), shift=shift, tol=0.02, rng=seed)
    assert_within(result, exact(dense, shift), 0.02)
    assert result.standard_error and result.products < (1000 if shift else 5000)


def test_atol_holds_where_the_answer_is_near_zero(no_factor, seed):
    w = np.geomspace(0.5, 2, 400)
    for K in with_spectrum(w), as_operator(with_spectrum(w, "c16")):
        result = sl.logdet(K, tol=0, atol=5, rng=seed)
        assert result.converged and abs(result.value) <= 2 * 5
    with pytest.warns(sl.ConvergenceWarning, match="near zero"):
        assert not sl.logdet(with_spectrum(w[::5].repeat(2) / w[::5].prod() ** (1 / 80))).converged


@pytest.mark.parametrize("container", CONTAINERS[1:])
def test_a_shift_may_make_an_indefinite_matrix_definite(container, no_factor, seed):
    w = np.linspace(-1, 1, 200)
    K = container(with_spectrum(w).toarray())
    assert_within(sl.logdet(K, shift=3, rng=seed), np.log(w + 3).sum())
    with pytest.raises(ValueError, match=r"K \+ 0.9 I is not positive definite"):
        sl.logdet(K, shift=0.9, rng=seed)


def test_rounding_that_passes_atol_gives_a_warning():
    with pytest.warns(sl.ConvergenceWarning, match="rounding"):
        result = sl.logdet(with_spectrum(np.geomspace(1e-12, 1, 8)), tol=0, atol=1e-9)
    assert not result.converged and result.standard_error > 1e-9


@pytest.mark.parametrize("container", CONTAINERS[1:])
def test_bad_input_is_refused(container, rng):
    X = rng.standard_normal((20, 19))
    for K, message in [
        (X @ X.T, "singular"),
        ((X @ X.T).astype("f4"), "singular"),
        (np.zeros((3, 3)), "singular"),
        (np.array([[1, 3], [3, 1]]), "negative eigenvalue.*slogdet"),
        (np.array([[1e-200, 1e200], [1e200, 1e-200]]), "negative eigenvalue"),
        (np.triu(np.ones((200, 200))), "not symmetric"),
        (np.array([[1, np.nan], [0, 1]]), "NaN"),
        (X, "square"),
    ]:
        with pytest.raises(ValueError, match=message):
            sl.logdet(container(K))
    for options in {"tol": 0}, {"atol": -1}, {"shift": np.nan}:
        with pytest.raises(ValueError, match=next(iter(options))):
            sl.logdet(container(np.eye(2)), **options)


@pytest.mark.parametrize(
    ("n", "facts", "seconds", "methods"),
    [
        (3000, {}, None, ["cholesky"]),
        (20_000, {"residence": "storage"}, None, ["probing", "cholesky"]),
        (60_000, {"residence": "storage"}, None, ["probing"]),
        (5000, {"residence": "operator"}, None, ["probing"]),
        (10**5, {"nonzeros": 10**6}, 0.3, ["sparse cholesky"]),
        (10**5, {"nonzeros": 10**6}, 100, ["probing", "sparse cholesky"]),
    ],
)
def test_the_plan(n, facts, seconds, methods):
    problem = Problem((n, n), np.dtype("f8"), 1, 1e-2, **facts)
    attempts = plan.plan_logdet(problem, seconds and FactoringCost(seconds, 0, 0), (2**33).__gt__)
    assert [attempt.method for attempt in attempts] == methods


def test_subnormal_entries():
    K = np.array([[2.0, 1.0], [1.0, 2.0]])
    assert sl.logdet(1e-310 * K).value == pytest.approx(exact(K) + 2 * np.log(1e-310))


@pytest.mark.parametrize("unit", [1e-24, 1e20])
def test_a_kernel_beyond_the_range_of_single_precision(no_factor, unit, seed):
    X = POINTS[:200]
    found = sl.logdet(sl.KernelMatrix(unit * X, "linear"), shift=unit**2, tol=0, atol=1, rng=seed)
    assert abs(found.value - exact(X @ X.T, 1) - 400 * np.log(unit)) <= 1
