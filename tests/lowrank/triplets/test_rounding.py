"""Data whose rounding errors do not average out, or that leaves the solver nothing to work on."""

import numpy as np
import pytest
import scipy.sparse

import sketchlin as sl
from tests.lowrank.checks import METHODS, assert_svd, assert_values, normal, with_values


def test_a_long_sum_of_equal_sparse_terms(rng, seed):
    n = 300_000
    rest = scipy.sparse.random_array((n, 150), density=1e-3, random_state=rng)
    S = scipy.sparse.hstack([np.full((n, 1), 0.1), rest], format="csr").astype("f4")
    exact = np.linalg.eigvalsh((S.T.astype("f8") @ S.astype("f8")).toarray())[::-1] ** 0.5
    assert_values(sl.pca(S, 30, center=False, tol=1e-4, rng=seed).singular_values, exact, 1e-4)


def test_long_sums_of_equal_dense_terms(rng, seed):
    X = np.zeros((20_000, 150), "f4")
    for size in np.geomspace(0.02, 0.06, 8):
        X[:, :2] = rng.uniform(0.5, 1, 2)
        X[::2, 1] += size
        exact = np.linalg.svdvals(X[:, :2].astype("f8"))
        assert_values(sl.pca(X, 2, center=False, rng=seed).singular_values, exact)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(300, 6), (60, 900), (900, 200)])
def test_single_precision_columns_in_mixed_units(rng, seed, method, shape):
    X = (normal(rng, shape) * np.r_[1e9, 1e9, 1 / np.arange(1, shape[1] - 1)]).astype("f4")
    result = sl.pca(X, 5, whiten=True, method=method, rng=seed)
    exact = np.linalg.svdvals(X - X.mean(axis=0, dtype="f8"))
    np.testing.assert_allclose(result.singular_values, exact[:5], rtol=1e-3)
    np.testing.assert_allclose(result.transform(X).std(axis=0, ddof=1), 1, rtol=1e-2)


@pytest.mark.parametrize("method", METHODS)
def test_columns_that_are_exactly_zero(seed, method):
    A = np.diag([1.0] * 20 + [0.0] * 12)
    assert_svd(sl.svd(A, 32, method=method, rng=seed), A, 32)


def test_a_loose_tolerance_does_not_take_rounding_for_values(rng, seed):
    A = with_values(rng, (900, 700), np.r_[1, 0.9, 0.8, 1e-4 * 0.1 ** np.arange(9)], np.float32)
    assert_svd(sl.svd(A, 6, tol=0.3, method="krylov", rng=seed), A, 6, 0.3, error_rtol=0.5)


def test_an_outlier_in_the_first_row_leaves_the_mean_accurate(rng):
    X = normal(rng, (200_000, 2), "f4")
    X[:, 1], X[0, 0] = 1000, 1e6
    np.testing.assert_allclose(sl.pca(X, 1).mean, X.mean(axis=0, dtype="f8"), rtol=2e-6)


def test_a_constant_complex_sparse_column_is_not_scaled(rng):
    X = normal(rng, (77, 3), complex)
    X[:, 0] = 1000.1 + 0.3j
    assert sl.pca(scipy.sparse.csr_array(X), 1, scale=True).scale[0] == 1


@pytest.mark.parametrize(
    ("shape", "rank", "unit"), [((60, 3000), 3, 1), ((900, 600), 3, 1), ((600, 30), 30, 1e12)]
)
def test_two_readings_suffice_where_the_gram_matrix_does_not(rng, tmp_path, shape, rank, unit):
    X = (unit * normal(rng, (shape[0], rank)) @ normal(rng, (rank, shape[1]))).astype("f4")
    np.save(tmp_path / "X.npy", X)
    result = sl.pca(np.load(tmp_path / "X.npy", mmap_mode="r"), 5)
    assert result.passes <= 2
    assert_values(result.singular_values, np.linalg.svdvals(X - X.mean(axis=0, dtype="f8")))


def test_constant_columns_do_not_spoil_the_gram_matrix(rng):
    X = normal(rng, (2000, 40))
    X[:, ::9] = 0.1
    result = sl.pca(X, 40)
    assert result.passes == 1 and np.count_nonzero(result.singular_values) == 35
    assert_values(result.singular_values, np.linalg.svdvals(X - X.mean(axis=0)))


def test_a_column_that_varies_by_one_rounding_is_not_whitened():
    """With so few rows, the real components lean on that column as much as its own does."""
    for entropy in range(20):
        X = np.random.default_rng(entropy).standard_normal((4, 7)).astype("f4")
        X[:, 0] = 1.7e12
        X[2:, 0] = np.nextafter(X[0, 0], np.inf)
        scores = sl.pca(X, 3, whiten=True).transform(X)
        assert not scores[:, 0].any()
        assert (np.abs(scores.mean(axis=0)) < 0.6).all()  # Half a rounding of the mean, at most.
