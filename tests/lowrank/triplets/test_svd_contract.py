"""Every solver against the exact SVD, over shapes, dtypes, containers and spectra."""

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

import sketchlin as sl
from benchmarks.spectra import SPECTRA
from tests.lowrank.checks import (
    CONTAINERS,
    METHODS,
    assert_svd,
    decaying,
    normal,
    probed_rtol,
    with_values,
)

DTYPES = [np.float64, np.float32, np.complex128, np.complex64]


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=50)
@given(
    shape=st.tuples(st.integers(1, 260), st.integers(1, 150)),
    wide=st.booleans(),
    dtype=st.sampled_from(DTYPES),
    container=st.sampled_from(sorted(CONTAINERS)),
    spectrum=st.sampled_from(sorted(SPECTRA)),
    digits=st.integers(2, 10),
    data=st.data(),
)
def test_contract(seed, method, shape, wide, dtype, container, spectrum, digits, data):
    rng = np.random.default_rng([seed, *shape])
    shape = shape[::-1] if wide else shape
    rank = data.draw(st.integers(1, min(*shape, 40)))
    tol = 10.0 ** -min(digits, np.finfo(dtype).precision)
    if method == "power" and spectrum != "graded":  # It needs gaps; other tests see it give up.
        values = 1 / np.arange(1, min(shape) + 1)
    else:
        values = SPECTRA[spectrum](min(shape), rank, tol, rng)
    A = with_values(rng, shape, values, dtype)
    result = sl.svd(CONTAINERS[container](A), rank, tol=tol, method=method, rng=seed)
    assert_svd(result, A, rank, tol, error_rtol=probed_rtol(container))
    assert method in ("auto", result.method)


@pytest.mark.parametrize("tol", [1e-3, 1e-10])
@pytest.mark.parametrize(
    "values",
    [
        np.r_[np.full(35, 2.0), 1 / np.arange(1, 166)],
        np.r_[2 + 1e-6 * np.arange(35), 1 / np.arange(1, 166)],
        np.r_[1.004, np.ones(199)],
        np.logspace(0, -12, 40),
        np.r_[1e9, np.linspace(1, 0.5, 199)],
        np.ones(200),
    ],
    ids=["repeated", "clustered", "hidden spike", "graded", "towering", "all equal"],
)
def test_hard_spectra(rng, seed, values, tol):
    A = with_values(rng, (260, 200), values)
    assert_svd(sl.svd(A, 40, tol=tol, method="krylov", rng=seed), A, 40, tol)


def test_a_spike_over_a_plateau_is_not_mistaken_for_it(seed):
    """Every vector of the plateau has a residual far under the tolerance."""
    values = np.r_[1.003, np.ones(19_999)]
    result = sl.svd(scipy.sparse.diags_array(values), 1, rng=seed)
    assert result.converged and result.s[0] == pytest.approx(1.003, rel=1e-3)


@pytest.mark.parametrize(
    ("shape", "rank", "power", "method"),
    [
        ((1500, 1200), 5, 1, "krylov"),
        ((1200, 1500), 5, 6, "krylov"),
        ((20_000, 150), 10, 1, "exact"),
        ((150, 20_000), 10, 1, "exact"),
        ((20_000, 100), 10, 9, None),
    ],
)
def test_auto_on_matrices_large_enough_for_single_precision(rng, seed, shape, rank, power, method):
    values = np.arange(1.0, 61) ** -power
    A = with_values(rng, shape, values)
    result = sl.svd(A, rank, rng=seed)
    assert method in (None, result.method)
    np.testing.assert_allclose(result.s, values[:rank], rtol=1e-3)
    np.testing.assert_allclose(result.U.T @ result.U, np.eye(rank), atol=1e-13)
    np.testing.assert_allclose(result.Vh @ result.Vh.T, np.eye(rank), atol=1e-13)
    error = np.linalg.norm(A - result.to_array()) / np.linalg.norm(A)
    assert result.error == pytest.approx(error, rel=1e-2)


@pytest.mark.parametrize("shape", [(1500, 1200), (20_000, 150)])
def test_exact_rank_comes_back_to_rounding_despite_single_precision(rng, seed, shape):
    A = normal(rng, (shape[0], 2)) @ normal(rng, (2, shape[1]))
    result = sl.svd(A, 2, rng=seed)
    assert np.linalg.norm(A - result.to_array()) < 1e-13 * np.linalg.norm(A)
    assert result.error < 1e-13


def test_auto_leaves_a_flat_spectrum_to_the_exact_route(rng, seed):
    A = normal(rng, (2000, 40))
    result = sl.svd(A, 1, rng=seed)
    assert result.method == "exact"
    assert_svd(result, A, 1)


def test_power_method_says_when_it_gives_up(rng, seed):
    A = with_values(rng, (80, 60), np.linspace(1, 0.9999, 60))
    with pytest.warns(sl.ConvergenceWarning, match="too flat") as caught:
        result = sl.svd(A, 2, tol=1e-10, method="power", rng=seed)
    assert not result.converged and caught[0].filename == __file__


def test_a_tolerance_beyond_the_dtype_is_not_claimed(rng):
    with pytest.warns(sl.ConvergenceWarning, match="float32"):
        assert not sl.svd(decaying(rng, (50, 40), np.float32), 3, tol=1e-10).converged


@pytest.mark.parametrize("zeros", [0, 100])
def test_a_cluster_in_a_rank_just_above_the_block(rng, zeros):
    """One vector of the cluster looks converged long before the others have risen."""
    for _ in range(12):
        values = np.r_[1 + 1e-3 * rng.random(3), rng.uniform(0.2, 0.6, 6), np.zeros(zeros)]
        result = sl.svd(scipy.sparse.diags_array(values), 1, tol=1e-5, method="krylov", rng=rng)
        assert result.s[0] == pytest.approx(values.max(), rel=1e-5)


def test_a_wrong_adjoint_is_not_claimed(rng, seed):
    A = decaying(rng, (200, 150))
    wrong = scipy.sparse.linalg.LinearOperator(A.shape, A.dot, lambda y: 2 * A.T @ y, dtype=float)
    with pytest.raises(ValueError, match="not the adjoint"):
        sl.svd(wrong, 3, method="krylov", rng=seed)


@pytest.mark.parametrize("container", ["dense", "csr", "operator"])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("error", [0.9, 0.05, 1e-9])
def test_rank_from_error(rng, seed, container, method, error):
    values = 0.4 ** np.arange(132)
    A = with_values(rng, (140, 132), values)
    tails = np.sqrt(np.cumsum(values[::-1] ** 2)[::-1] / (values @ values))
    result = sl.svd(CONTAINERS[container](A), error=error, method=method, rng=seed)
    least = np.argmax(tails <= error)
    assert least <= result.rank <= least + (container != "dense")
    assert np.linalg.norm(A - result.to_array()) <= error * np.linalg.norm(A)
    assert_svd(result, A, result.rank, error_rtol=probed_rtol(container))


def test_rank_from_error_needs_no_full_svd(rng, seed):
    values = 1 / np.arange(1, 5001)
    result = sl.svd(scipy.sparse.diags_array(values), error=0.1, rng=seed)
    least = np.argmax(np.cumsum(values**2) >= 0.99 * (values @ values)) + 1
    assert result.method == "krylov" and result.error <= 0.1
    assert least <= result.rank <= least + 1


@pytest.mark.parametrize("name", ["west0067", "lp_e226", "ash219", "young1c"])
@pytest.mark.parametrize("method", ["auto", "krylov"])
def test_matrix_market_files(data_directory, name, method):
    A = scipy.io.mmread(data_directory / "mtx" / f"{name}.mtx")
    assert_svd(sl.svd(A, 10, method=method, rng=0), A.toarray(), 10)
