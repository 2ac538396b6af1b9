"""What counts as zero or constant follows the rounding of each column."""

import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import load_breast_cancer

import sketchlin as sl
from tests.lowrank.checks import normal

SOURCES = {
    "array": np.asarray,
    "sparse": scipy.sparse.csr_array,
    "stream": lambda X: iter(np.array_split(X, 3)),
}


def whitened_variances(X, rank, source, **options):
    result = sl.pca(SOURCES[source](X), rank, whiten=True, **options)
    return result.transform(X).var(axis=0, ddof=1, dtype="f8")


@pytest.mark.parametrize("source", SOURCES)
def test_whitening_keeps_every_component_of_single_precision_data(seed, source):
    X = load_breast_cancer().data.astype("f4")
    np.testing.assert_allclose(whitened_variances(X, 30, source, rng=seed), 1, atol=5e-3)


@pytest.mark.parametrize("source", SOURCES)
def test_a_null_component_may_exceed_a_real_one(rng, source):
    large = normal(rng, (400, 2))
    X = (
        np.column_stack([large, large.sum(axis=1), 2e-6 * normal(rng, (400,))])
        + np.r_[1e3, 0, 0, 0]
    )
    variances = whitened_variances(X.astype("f4"), 4, source)
    np.testing.assert_allclose(variances, [1, 1, 0, 1], atol=5e-3)


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_column_that_varies_by_rounding_is_constant(rng, source, dtype):
    pair = np.array([0.3, 0.3], dtype)
    pair[1] = np.nextafter(pair[0], 1)  # In double precision, 0.1 + 0.2.
    X = np.column_stack([normal(rng, (200, 3)), np.tile(pair, 100)]).astype(dtype)
    variances = sl.pca(SOURCES[source](X), 4, scale=True).explained_variance
    assert variances.sum() == pytest.approx(3, rel=1e-5) and variances[3] < 1e-12
    np.testing.assert_allclose(
        whitened_variances(X, 4, source, scale=True), [1, 1, 1, 0], atol=1e-4
    )


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_streamed_gram_matrix_keeps_columns_in_small_units(rng, dtype):
    X = (normal(rng, (900, 140)) * np.r_[np.ones(70), 1e9, np.ones(69)]).astype(dtype)
    result = sl.pca(SOURCES["stream"](X), 5, whiten=True)
    exact = np.linalg.svdvals(X - X.mean(axis=0, dtype="f8"))[:5]
    np.testing.assert_allclose(result.singular_values, exact, rtol=1e-5)
    np.testing.assert_allclose(result.transform(X).var(axis=0, ddof=1), 1, atol=1e-3)
    assert result.converged


def test_a_constant_stream_has_no_variance():
    assert not sl.pca(SOURCES["stream"](np.ones((900, 140))), 3).singular_values.any()


def test_solve_keeps_columns_in_small_units(rng):
    units = np.array([1, 1e-3, 2e-6])
    A = (normal(rng, (300, 3)) * units).astype("f4")
    x = sl.svd(A, 3).solve((A @ (1 / units)).astype("f4"))
    np.testing.assert_allclose(x * units, 1, rtol=1e-3)


@pytest.mark.parametrize("method", ["auto", "krylov", "power", "exact"])
@pytest.mark.parametrize("shape", [(2000, 300), (200, 900), (200, 12)])
def test_single_precision_noise_is_never_divided_by(rng, seed, method, shape):
    A = normal(rng, (shape[0], 3)).astype("f4") @ normal(rng, (3, shape[1])).astype("f4")
    variances = whitened_variances(A, 8, "array", method=method, rng=seed)
    np.testing.assert_allclose(variances, [1] * 3 + [0] * 5, atol=1e-3)
    b = normal(rng, (shape[0],))
    expected = np.linalg.lstsq(A.astype("f8"), b, rcond=1e-5)[0]
    x = sl.svd(A, 8, method=method, rng=seed).solve(b)
    assert np.linalg.norm(x - expected) < 1e-3 * np.linalg.norm(expected)


@pytest.mark.parametrize("method", ["auto", "krylov", "power", "exact"])
def test_rounding_stored_in_double_precision_is_whitened_as_data(rng, seed, method):
    X = (normal(rng, (400, 3)) @ normal(rng, (3, 60))).astype("f4").astype("f8")
    variances = whitened_variances(X, 6, "array", method=method, rng=seed)
    np.testing.assert_allclose(variances, 1, atol=1e-3)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_the_same_asymmetry_gets_the_same_verdict_in_any_dtype(dtype):
    M = np.array([[1, 6e-6], [0, 0.5]], dtype)
    np.testing.assert_allclose(sl.eigh(M, 2).eigenvalues, [1, 0.5], rtol=1e-5)
    with pytest.raises(ValueError, match="not symmetric"):
        sl.eigh(np.array([[1, 1e-3], [0, 0.5]], dtype), 2)


def test_eigh_keeps_the_values_of_entries_in_small_units():
    M = np.cov(load_breast_cancer().data.T).astype("f4")
    exact = np.linalg.eigvalsh(M.astype("f8"))
    np.testing.assert_allclose(sl.eigh(M, 30, which="smallest").eigenvalues, exact, rtol=1e-3)


def test_eigh_reports_the_rounding_of_entries_as_zero(rng):
    X = normal(rng, (3, 40), "f4")
    assert not sl.eigh(X.T @ X, 40).eigenvalues[3:].any()
