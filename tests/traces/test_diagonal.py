"""`diagonal` against the entries themselves."""

import pickle

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator

import sketchlin as sl
from sketchlin.traces import plan
from tests.traces.operators import as_operator, with_spectrum

N = 2000


def assert_near(result, exact, tol):
    """A miss of `tol` has a chance of up to 1%; one of twice that, far under 1e-4."""
    assert result.converged and np.linalg.norm(result.value - exact) <= 2 * tol * np.linalg.norm(
        exact
    )


@given(
    st.integers(1, 40),
    st.sampled_from(["f4", "f8", "c8", "c16", "u1"]),
    st.sampled_from([np.asfortranarray, scipy.sparse.coo_array, as_operator]),
)
def test_stored_and_small_matrices_are_exact(n, dtype, container):
    M = (np.arange(n * n).reshape(n, n) % 251 * (1 + 2j if dtype[0] == "c" else 1)).astype(dtype)
    result = sl.diagonal(container(M))
    assert np.array_equal(result, M.diagonal()) and not np.shares_memory(result.value, M)
    assert result.value.dtype == (float if dtype == "u1" else dtype)
    assert (result.standard_error, result.converged) == (0, True)
    assert result.products == (n if container is as_operator else 0)


def test_matrices_that_are_not_in_memory(rng):
    X = rng.standard_normal((30, 30))
    assert np.array_equal(sl.diagonal(da.from_array(X, chunks=(7, 11))), X.diagonal())
    assert np.allclose(sl.diagonal(sl.KernelMatrix(X, "linear")), (X**2).sum(axis=1))


@pytest.mark.parametrize(("dtype", "unit"), [("f4", 1), ("c16", 1), ("f8", 1e-200), ("f8", 1e200)])
def test_an_operator_without_symmetry(dtype, unit, seed):
    M = scipy.sparse.triu(with_spectrum(np.linspace(0, 1, N), dtype)).tocsr()
    M = M * (1 + 2j) if dtype == "c16" else M
    result = sl.diagonal(as_operator(M * unit), tol=0.05, rng=seed)
    error = np.linalg.norm(result.value / unit - M.diagonal())
    assert error <= 0.05 * np.linalg.norm(M.diagonal()) and result.products < 200
    # Over 1,500 independent entries, the norm of the error varies by a few percent.
    assert error == pytest.approx(result.standard_error / unit, rel=0.2)


@pytest.mark.parametrize("phase", [0, 1j])
def test_a_dominant_part_of_low_rank_is_deflated(phase, rng):
    U = rng.standard_normal((N, 5)) + phase * rng.standard_normal((N, 5))
    times = lambda X: U @ (U.conj().T @ X) + X  # noqa: E731
    result = sl.diagonal(LinearOperator((N, N), times, matmat=times, dtype=U.dtype), rng=rng)
    assert_near(result, (abs(U) ** 2).sum(axis=1) + 1, 0.1)
    assert result.products < 1000  # Probes alone would take about 25,000.


def test_a_zero_diagonal_is_exact_or_flagged(monkeypatch):
    M = scipy.sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(500, 500))
    assert not sl.diagonal(as_operator(M), rng=0).value.any()
    monkeypatch.setattr(plan, "_MOST_PRODUCTS", 400)
    with pytest.warns(sl.ConvergenceWarning, match="diagonal.*near zero"):
        assert not sl.diagonal(as_operator(M), rng=0).converged


def test_bad_input_is_refused():
    for M, message in [(np.ones((2, 3)), "square"), (np.diag([1, np.nan]), "NaN")]:
        for given_as in M, as_operator(M):
            with pytest.raises(ValueError, match=message):
                sl.diagonal(given_as)


def test_it_is_saved_and_pickled(tmp_path):
    result = sl.diagonal(as_operator(with_spectrum(np.linspace(1, 2, 400), "c8")), rng=0)
    sl.save(result, tmp_path / "d.npz")
    for copy in sl.load(tmp_path / "d.npz"), pickle.loads(pickle.dumps(result)):
        assert np.array_equal(copy, result) and copy._repr_html_() == result._repr_html_()
