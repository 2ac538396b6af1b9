"""Weighted PCA against the eigenvalues of `numpy.cov(aweights=w)`, on every route."""

import pickle

import dask.array
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator

import sketchlin as sl
from sketchlin._linalg import fused
from sketchlin._plan import routes
from sketchlin.lowrank.triplets import attempts

CONTAINERS = {
    "dense": np.asarray,
    "csr": scipy.sparse.csr_array,
    "operator": aslinearoperator,
    "dask": lambda X: dask.array.from_array(X, chunks=(len(X) // 3, -1)),
}


def table(rng, n, d, dtype=float):
    X = rng.standard_normal((n, 6)) * 2.0 ** -np.arange(6) @ rng.standard_normal((6, d))
    X += 0.01 * rng.standard_normal((n, d)) + rng.standard_normal(d)
    return (X + 1j * X[::-1] if np.dtype(dtype).kind == "c" else X).astype(dtype)


def some_zero(rng, count):
    return rng.exponential(size=count) * (np.arange(count) % 5 != 0)


def check(result, X, w, c, *, scale=False, rtol=1e-8):
    """The variances, the error and the mean; and that the components carry those variances."""
    X = X.astype(np.result_type(X, float))[w > 0]
    C = np.cov(X.conj().T, aweights=w[w > 0])
    factors = np.sqrt(c / (C.diagonal().real if scale else 1))
    C = C * factors * factors[:, None]
    values, Vh = np.linalg.eigvalsh(C)[::-1][: result.rank], result.components
    assert_allclose(result.explained_variance, values, rtol)
    assert_allclose(result.explained_variance_ratio, values / C.trace().real, rtol)
    assert_allclose(np.diag(Vh @ C @ Vh.conj().T), values, rtol)
    assert_allclose(Vh @ Vh.conj().T, np.eye(result.rank), atol=100 * np.finfo(Vh.dtype).eps)
    assert_allclose(result.mean, np.average(X, 0, w[w > 0]), 1e-5, 1e-5 * np.abs(X).mean())
    assert result.converged and result.n_rows == len(X)


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize(
    ("shape", "dtype", "options"),
    [
        ((40, 9), float, {"scale": True}),
        ((9, 40), complex, {}),
        ((400, 30), complex, {"method": "exact", "scale": True}),
        ((400, 30), float, {"method": "krylov"}),
        ((60, 200), float, {"method": "krylov", "scale": True}),
        ((200, 30), float, {"power_iterations": 6}),
    ],
)
def test_gives_the_weighted_covariance(rng, container, shape, dtype, options):
    X, w, c = table(rng, *shape, dtype), some_zero(rng, shape[0]), some_zero(rng, shape[1])
    X[w == 0] = 1e200 if container != "operator" else 1e6
    given = CONTAINERS[container](X)
    result = sl.pca(given, 3, row_weights=w, column_weights=c, tol=1e-9, rng=rng, **options)
    check(result, X, w, c, scale=options.get("scale", False))
    assert not result.components[:, c == 0].any()


@pytest.mark.parametrize("size", [1e-200, 1e200])
@pytest.mark.parametrize("shape", [(300, 200), (200, 300)])
def test_very_sparse_data_at_either_end_of_the_range(rng, shape, size):
    X = scipy.sparse.random_array(shape, density=0.02, rng=rng, format="csr")
    weights = {"row_weights": some_zero(rng, shape[0]), "column_weights": some_zero(rng, shape[1])}
    plain = sl.pca(X, 3, tol=1e-9, rng=rng, **weights)
    check(plain, X.toarray(), *weights.values())
    extreme = sl.pca(X * size, 3, method="exact", **weights)
    assert_allclose(extreme.singular_values / size, plain.singular_values, 1e-8)
    assert_allclose(extreme.error, plain.error, 1e-8)


def test_the_compiled_kernels(rng, monkeypatch):
    monkeypatch.setattr(fused, "_LEAST_WORK", 0)
    X = table(rng, 300, 60, np.float32) * (rng.random((300, 60)) < 0.4)
    w, c = some_zero(rng, 300), some_zero(rng, 60)
    given = scipy.sparse.csr_array(X)
    result = sl.pca(given, 3, row_weights=w, column_weights=c, method="krylov", rng=rng)
    check(result, X, w, c, rtol=2e-3)


@pytest.mark.parametrize("heavy", [False, True])
def test_a_sample_is_weighted_and_gives_way_to_a_heavy_row(rng, monkeypatch, heavy):
    X, w, c = table(rng, 8000, 64, np.float32) + 100, some_zero(rng, 8000), some_zero(rng, 64)
    X[w == 0], w[1] = -9999, 1e11 if heavy else 1
    first, outcomes = routes.Attempt("sample", X.dtype, block=16), []
    monkeypatch.setattr(attempts, "plan", lambda *given: [first, *routes.plan(*given)])

    def by_sample(*arguments, attempt=attempts.by_sample):
        outcomes.append(attempt(*arguments))
        return outcomes[-1]

    monkeypatch.setitem(attempts._ATTEMPTS, "sample", by_sample)
    check(sl.pca(X, 2, row_weights=w, column_weights=c, rng=rng), X, w, c, rtol=2e-3)
    assert isinstance(outcomes[0], attempts.Shortfall) == heavy


@pytest.mark.parametrize("container", ["dense", "csr"])
def test_a_constant_column_stays_constant(rng, container):
    X, w = table(rng, 3000, 8), some_zero(rng, 3000)
    X[w > 0, 2] = 1000.1
    result = sl.pca(CONTAINERS[container](X), 3, row_weights=w, scale=True)
    assert (result.mean[2], result.scale[2]) == (1000.1, 1)


def test_a_weight_that_underflows_counts_as_zero(rng):
    X, w = table(rng, 30, 4, np.float32), np.exp(-10.0 * np.arange(30))
    X[:-1, 0] = 0
    assert_array_equal(sl.pca(X, 1, row_weights=w, scale=True).components[:, 0], 0)


@pytest.mark.parametrize("center", [True, False])
def test_equal_weights_change_nothing_and_zeros_drop_rows(rng, center):
    X, kept = table(rng, 50, 8), np.arange(50) % 3 > 0
    weighted = sl.pca(X, variance=0.9, center=center, scale=True, row_weights=1e300 * kept)
    plain = sl.pca(X[kept], variance=0.9, center=center, scale=True)
    assert_allclose(weighted.explained_variance, plain.explained_variance, 1e-12)
    assert_allclose(weighted.transform(X), plain.transform(X), atol=1e-11)


def test_scores_are_white_and_can_be_undone(rng, tmp_path):
    X, w, c = table(rng, 300, 10), some_zero(rng, 300), some_zero(rng, 10)
    result = sl.pca(X, 8, scale=True, whiten=True, row_weights=w, column_weights=c, tol=1e-10)
    sl.save(result, tmp_path / "p.npz")
    for each in (result, sl.load(tmp_path / "p.npz"), pickle.loads(pickle.dumps(result))):
        assert_array_equal(each.column_weights, c)
        Z = each.transform(X)
        assert_allclose(np.cov(Z.T, aweights=w), np.eye(8), atol=1e-8)
        assert_allclose(each.inverse_transform(Z), np.where(c > 0, X, each.mean), atol=1e-9)
    assert_allclose(result.transform(X[0]), Z[0], atol=1e-9)
    assert_allclose(result.transform(scipy.sparse.csr_array(X)), Z, atol=1e-9)
    row = np.eye(1, 10, 1)
    assert_allclose(result.transform(scipy.sparse.csr_array(row)), result.transform(row))


@pytest.mark.parametrize("shape", [(500, 80), (80, 500)])
@pytest.mark.parametrize("method", ["auto", "krylov", "power"])
def test_a_column_of_tiny_weight_is_reconstructed_like_the_others(rng, shape, method):
    X, c = table(rng, *shape, np.float32), np.cos(np.linspace(-np.pi / 2, np.pi / 2, shape[1]))
    result = sl.pca(X, 6, column_weights=c, method=method, rng=rng)
    errors = (result.inverse_transform(result.transform(X)) - X).std(axis=0)
    assert errors.max() < 0.02  # Twice the noise.


def test_land_and_rows_without_weight_may_be_missing(rng):
    X, w, c = table(rng, 60, 20), some_zero(rng, 60), some_zero(rng, 20)
    sea = np.arange(20) % 4 > 0
    holed = np.where(sea, X, np.nan)
    holed[0, 1] = holed[1] = np.nan
    result = sl.pca(holed, 3, row_weights=w, column_weights=c, missing="fit", tol=1e-9)
    rest = sl.pca(X[2:, sea], 3, row_weights=w[2:], column_weights=c[sea], tol=1e-9)
    assert_allclose(result.explained_variance, rest.explained_variance)
    assert_allclose(result.transform(holed)[2:], rest.transform(X[2:, sea]), atol=1e-9)


def test_scattered_gaps_take_column_weights_but_no_row_weights(rng):
    X, c = table(rng, 200, 30), 1e6 * some_zero(rng, 30)
    holed = np.where(rng.random(X.shape) < 0.1, np.nan, X)
    result = sl.pca(holed, 6, column_weights=c, scale=True, missing="fit", rng=rng)
    filled = result.fill(holed)
    assert np.isfinite(filled).all() and (filled - X)[:, c > 0].std() < 0.03
    exact = np.linalg.svdvals((filled - result.mean) / result.scale * np.sqrt(c))
    assert_allclose(result.singular_values, exact[:6], 1e-3)
    with pytest.raises(ValueError, match="unequal row weights"):
        sl.pca(holed, 3, row_weights=rng.random(200), missing="fit")


def test_a_stream_is_refused():
    with pytest.raises(TypeError, match=r"stream.*weights"):
        sl.pca(iter([np.eye(3)]), 1, column_weights=[1, 2, 3])


@pytest.mark.parametrize("weight", [1e-80, 1e90])
def test_column_weights_beyond_the_range_of_the_data_are_refused(weight, rng):
    X = rng.standard_normal((20, 3)) * weight**-0.25
    with pytest.raises(ValueError, match=r"column_weights.* float32"):
        sl.pca(X.astype("f4"), 2, column_weights=[weight] * 3)
    found = sl.pca(X, 2, column_weights=[weight] * 3)
    assert_allclose(found.singular_values, sl.pca(X, 2).singular_values * weight**0.5)
