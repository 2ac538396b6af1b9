"""tr f(M) against the sum over the eigenvalues."""

import math

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

import sketchlin as sl
from sketchlin._krylov.quadrature import Tridiagonals
from sketchlin.traces import quadrature
from sketchlin.traces.function import RESOLUTION
from tests.traces.operators import as_operator, assert_within, path_laplacian, with_spectrum

N = 4200  # Too large for the exact route.
EVEN = np.linspace(0.01, 1, N)


def entropy(x):
    return -x * np.log(x)


@given(
    st.integers(1, 40),
    st.sampled_from(["f4", "f8", "c8", "c16"]),
    st.sampled_from([np.log, np.sqrt, np.reciprocal, math.log, lambda x: 1 if x > 0 else 0]),
    st.sampled_from([np.array, scipy.sparse.csc_array, as_operator]),
)
def test_a_small_matrix_is_exact(n, dtype, f, container):
    w = np.geomspace(2, 50, 4 * n)
    result = sl.trace(container(with_spectrum(w, dtype).toarray()), function=f)
    assert result.value == pytest.approx(sum(map(f, w)), rel=50 * float(np.finfo(dtype).eps))
    assert (result.standard_error, result.converged, result.products) == (0, True, 4 * n)


HARD = {
    "log": (np.geomspace(1e-3, 1, N), np.log2),
    "scalar log": (EVEN, math.log2),
    "inverse": (EVEN, np.reciprocal),
    "inverse with a hidden eigenvalue": (np.r_[1e-5, 0.1 + EVEN[1:]], np.reciprocal),
    "inverse with one in a gap": (np.r_[1e-5, -1 - EVEN[::3], 1 + EVEN[1401:]], np.reciprocal),
    "negative definite": (-EVEN, lambda x: np.log(-x)),
    "exp with outliers": (np.r_[30, 29, np.linspace(-5, 5, N - 2)], np.exp),
    "sqrt of low rank": (np.r_[1.0:9, np.zeros(N - 8)], np.sqrt),
    "entropy with zeros": (np.r_[np.zeros(N // 2), EVEN[::2]], entropy),
    "rank": (np.r_[np.geomspace(1e-2, 1, 12), np.zeros(N - 12)], lambda x: x > 1e-6),
    "nullity": (np.r_[np.zeros(N // 2), 1 + EVEN[::2]], lambda x: abs(x) < 1e-9),
    "signature": (np.r_[-1 - EVEN[::4], np.zeros(N // 4), 1 + EVEN[::2]], np.sign),
    "peak on a slope": (EVEN, lambda x: x + 3 * np.exp(-(((x - 0.505) / 0.02) ** 2))),
    "kink": (EVEN - 0.2, np.abs),
    "complex values": (EVEN, lambda x: np.exp(2j * x)),
    "two eigenvalues": (np.resize([1.0, 3.0], N), np.log),
    "tiny": (1e-200 * EVEN, np.log),
    "huge": (1e200 * EVEN, np.sqrt),
}


@pytest.mark.parametrize("container", [scipy.sparse.csr_array, as_operator])
@pytest.mark.parametrize("name", HARD)
def test_hard_functions_and_spectra(name, container, seed):
    w, f = HARD[name]
    exact = scipy.special.entr(w).sum() if f is entropy else sum(map(f, w))
    result = sl.trace(container(with_spectrum(w)), function=f, tol=0.03, rng=seed)
    assert_within(result, exact, 0.03)
    assert result.products < 8000


@pytest.mark.parametrize("container", [scipy.sparse.csr_array, as_operator])
@pytest.mark.parametrize("dtype", ["f4", "c8", "c16"])
@pytest.mark.parametrize("name", ["exp with outliers", "sqrt of low rank"])
def test_other_dtypes(name, dtype, container, seed):
    w, f = HARD[name]
    result = sl.trace(container(with_spectrum(w, dtype)), function=f, rng=seed)
    assert_within(result, f(w).sum())
    assert result.products < 2000  # Without deflation, it would take over 100,000.


def test_known_moments_leave_no_variance_in_a_quadratic(seed):
    result = sl.trace(with_spectrum(EVEN), function=lambda x: x * x - x, tol=1e-9, rng=seed)
    assert_within(result, (EVEN**2 - EVEN).sum(), 1e-9)
    assert result.products < 200


def test_a_window_between_the_first_nodes_is_found():
    def window(x):
        return np.abs(x - 0.5) < 0.05

    result = sl.trace(with_spectrum(EVEN), function=window, tol=0.4, rng=0)
    assert result.converged and result.value == pytest.approx(window(EVEN).sum(), rel=0.4)


@pytest.mark.parametrize("container", [scipy.sparse.csr_array, as_operator])
@pytest.mark.parametrize(("centre", "slope"), [(0.3, 0), (0.3, 1), (0.3**0.5, 0)])
@pytest.mark.parametrize("n", [600, N])
def test_a_narrow_window_is_counted_or_flagged(n, centre, slope, container, seed, monkeypatch):
    monkeypatch.setattr(quadrature, "_MOST_STEPS", 24)
    w = np.r_[np.full(500, centre), np.linspace(0.01, 1, n - 500)]
    M = container(with_spectrum(w))

    def f(x):
        return (np.abs(x - centre) < 1e-7) + slope * x

    if n < N:
        assert sl.trace(M, function=f, rng=seed).value == pytest.approx(f(w).sum(), rel=1e-2)
    else:
        with pytest.warns(sl.ConvergenceWarning, match="window"):
            assert not sl.trace(M, function=f, rng=seed).converged


@pytest.mark.parametrize(
    "f", [lambda x: x > 0, lambda x: x > 50, lambda x: abs(x) < 1e-9, lambda x: abs(x - 7) < 0.1]
)
def test_a_function_that_varies_only_outside_the_spectrum_is_no_cause_for_doubt(f, seed):
    result = sl.trace(with_spectrum(1 + EVEN), function=f, rng=seed)
    assert result.converged and result.value == pytest.approx(f(1 + EVEN).sum())


def test_a_wide_window_takes_few_long_rules(seed, monkeypatch):
    lengths, gauss = [], Tridiagonals.gauss
    monkeypatch.setattr(Tridiagonals, "gauss", lambda T: lengths.append(T.alpha.size) or gauss(T))
    result = sl.trace(with_spectrum(EVEN), function=lambda x: x > 0.6, tol=0.05, rng=seed)
    assert_within(result, (EVEN > 0.6).sum(), 0.05)
    assert np.square(lengths).sum() < 4 * max(lengths) ** 2  # A rule costs its length squared.


def test_the_identity_has_no_log_determinant():
    identity = scipy.sparse.eye_array(N + 3)
    for M in (identity, as_operator(identity)):
        result = sl.trace(M, function=np.log, rng=0)
        assert result.converged and abs(result.value) < N * RESOLUTION


@pytest.mark.parametrize("f", [np.log, np.log2, np.sqrt])
def test_a_covariance_of_unlike_units_in_single_precision(f, rng):
    M = np.cov(rng.standard_normal((4, 50)) * [[1e3], [1], [0.1], [0.03]]).astype("f4")
    exact = f(np.linalg.eigvalsh(M.astype("f8"))).sum()
    assert sl.trace(M, function=f, tol=1e-6).value == pytest.approx(exact, abs=1e-5)


def test_containers_that_are_not_in_memory(tmp_path, rng):
    X = rng.standard_normal((1200, 3))  # A smaller matrix goes to LAPACK.
    K = np.exp(-0.5 * ((X[:, None] - X) ** 2).sum(axis=2))
    np.save(tmp_path / "K.npy", K)
    expected = sl.trace(K, function=np.square, rng=0)
    assert expected.value == pytest.approx((K**2).sum()) and expected.products < 500
    mapped = np.load(tmp_path / "K.npy", mmap_mode="r")
    for M in (mapped, sl.KernelMatrix(X, gamma=0.5), da.from_array(K, chunks=(700, 500))):
        assert sl.trace(M, function=np.square, rng=0).value == pytest.approx(expected.value)


@pytest.mark.parametrize("f", [np.log, math.log2])
@pytest.mark.parametrize("n", [40, N])
@pytest.mark.parametrize(
    ("lowest", "dtype", "cause"),
    [
        (-1.0, "f8", "negative eigenvalue"),
        (-1e-10, "f8", "negative eigenvalue"),
        (0.0, "f8", "singular"),
        (0.0, "f4", "singular"),
    ],
)
def test_the_logarithm_needs_a_positive_definite_matrix(lowest, dtype, cause, n, f, seed):
    M = with_spectrum(np.r_[lowest, np.linspace(0.2, 1, n - 1)], dtype)
    with pytest.raises(ValueError, match=f"not positive definite.*{cause}"):
        sl.trace(M, function=f, rng=seed)


@pytest.mark.parametrize("f", [np.log, np.log2])
def test_a_laplacian_is_singular(f):
    grid = scipy.sparse.kronsum(path_laplacian(70), path_laplacian(70))
    scales = scipy.sparse.diags_array(grid.diagonal() ** -0.5)
    for M in (scales @ grid @ scales, path_laplacian(30), path_laplacian(N), 0 * grid):
        with pytest.raises(ValueError, match=r"not positive definite.*singular"):
            sl.trace(M, function=f, rng=0)


def test_a_spectrum_that_the_steps_cannot_resolve_gives_a_warning(monkeypatch):
    monkeypatch.setattr(quadrature, "_MOST_STEPS", 64)
    with pytest.warns(sl.ConvergenceWarning, match="may be singular"):
        result = sl.trace(path_laplacian(N) + 1e-9 * scipy.sparse.eye_array(N), function=np.log2)
    assert not result.converged and 0 < result.standard_error < math.inf


def test_eigenvalues_that_rounding_blurs_give_a_warning():
    with pytest.warns(sl.ConvergenceWarning, match="rounding"):
        result = sl.trace(
            with_spectrum(np.geomspace(3e-14, 1, 8)), function=np.reciprocal, tol=1e-3
        )
    assert not result.converged and result.standard_error > 1e-3 * result.value


@pytest.mark.parametrize("container", [scipy.sparse.csr_array, as_operator])
@pytest.mark.parametrize("n", [8, N])
def test_what_has_no_such_trace_is_refused(n, container):
    M = with_spectrum(np.linspace(-1, 1, n))
    for matrix, f, message in [
        (scipy.sparse.triu(M), np.exp, "not symmetric or Hermitian"),
        (1j * M, np.exp, "not symmetric or Hermitian"),
        (M, np.sqrt, "negative eigenvalue"),
        (1000 * M, np.exp, "function=exp is not finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            sl.trace(container(matrix), function=f, rng=0)
