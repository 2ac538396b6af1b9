"""`KernelPCA` against scikit-learn's dense solver."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn import decomposition
from sklearn.metrics.pairwise import rbf_kernel

import sketchlin as sl
from sketchlin.kernels import pca as kernel_pca
from sketchlin.sklearn import KernelPCA


@pytest.fixture(autouse=True)
def hold_only_small_kernels(monkeypatch):
    """So that 1,100 samples take the route of many thousands."""
    monkeypatch.setattr(kernel_pca, "_MOST_HELD_ENTRIES", 1000**2)


def overlap(x, y, scale):
    return scale * np.minimum(x, y).sum()


def assert_same_model(options, X, new, atol=1e-6):
    ours = KernelPCA(**options)
    theirs = decomposition.KernelPCA(**options, eigen_solver="dense")
    assert_allclose(ours.fit_transform(X), theirs.fit_transform(X), atol=atol)
    assert_allclose(ours.eigenvalues_, theirs.eigenvalues_, rtol=1e-8, atol=1e-10)
    scores = theirs.transform(new)
    assert_allclose(pickle.loads(pickle.dumps(ours)).transform(new), scores, atol=atol)
    if ours.fit_inverse_transform:
        assert_allclose(ours.inverse_transform(scores), theirs.inverse_transform(scores), atol=atol)


@pytest.mark.parametrize(
    "options",
    [
        {"n_components": None},
        {"n_components": 9},
        {"kernel": "rbf", "gamma": 3.0, "n_components": None},
        {"kernel": "poly", "degree": 2.5, "coef0": 0.5, "alpha": 0.1},
        {"kernel": "sigmoid"},
        {"kernel": "cosine"},
        {"kernel": overlap, "kernel_params": {"scale": 2.0}, "fit_inverse_transform": False},
    ],
)
def test_matches_scikit_learn(options, rng, seed):
    X, new = rng.random((40, 6)), rng.random((5, 6))
    common = {"n_components": 3, "fit_inverse_transform": True, "random_state": seed}
    assert_same_model(common | options, X, new)


@pytest.mark.parametrize("kernel", ["linear", "rbf"])
def test_fitted_and_new_rows_may_be_held_differently(kernel, rng, seed):
    X, sparse = rng.random((40, 6)), scipy.sparse.csr_array
    options = {"n_components": 3, "kernel": kernel, "random_state": seed}
    assert_same_model(options, sparse(X), X[:5])
    assert_same_model(options, X, sparse(X[:5]))


def test_takes_a_precomputed_kernel(rng, seed):
    X, new = rng.random((40, 6)), rng.random((5, 6))
    options = {"n_components": 3, "kernel": "precomputed", "random_state": seed}
    assert_same_model(options, rbf_kernel(X), rbf_kernel(new, X))
    with pytest.raises(ValueError, match="negative eigenvalue"):
        KernelPCA(kernel="precomputed").fit(-rbf_kernel(X))


@pytest.mark.parametrize("n", [605, 1105])
def test_iterates_to_the_same_answer_and_inverse(n, rng, seed):
    X = rng.standard_normal((n, 3)) * [3, 2, 1]
    options = {"n_components": 3, "kernel": "rbf", "gamma": 0.1, "random_state": seed}
    assert_same_model(options | {"fit_inverse_transform": True}, X[5:], X[:5], atol=1e-5)


def test_never_holds_the_kernel(rng, seed):
    X = rng.standard_normal((3000, 2))
    tracemalloc.start()
    try:
        KernelPCA(2, kernel="rbf", gamma=0.1, tol=1e-2, random_state=seed).fit(X).transform(X)
        assert tracemalloc.get_traced_memory()[1] < 8 * len(X) ** 2 / 2
    finally:
        tracemalloc.stop()


def test_a_missed_tol_is_reported(rng):
    with pytest.warns(sl.ConvergenceWarning, match="tol=1e-09"):
        KernelPCA(2, kernel="rbf", tol=1e-9).fit(rng.random((30, 3), np.float32))


@pytest.mark.parametrize("options", [{}, {"kernel": "poly", "degree": 1}])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_null_components_are_dropped_or_zero(options, dtype, rng):
    X = (10 + rng.standard_normal((50, 2)) @ np.eye(2, 5)).astype(dtype)
    assert KernelPCA(**options).fit_transform(X).shape == (50, 2)
    model = KernelPCA(7, **options).fit(X)
    assert not model.transform(X)[:, 2:].any()
    assert_allclose(model.eigenvectors_.T @ model.eigenvectors_, np.eye(7), atol=1e-4)


@pytest.mark.parametrize("n", [50, 1100])
@pytest.mark.parametrize(("dtype", "gamma"), [("f4", 1e-4), ("f8", 1e-12)])
def test_a_nearly_constant_kernel_is_linear_or_null(n, dtype, gamma, rng, seed):
    X = (rng.standard_normal((n, 2)) * [2, 1]).astype(dtype)
    model = KernelPCA(2, kernel="rbf", gamma=gamma, random_state=seed)
    linear = KernelPCA(2).fit(X).eigenvalues_
    assert_allclose(model.fit(X).eigenvalues_, 2 * gamma * linear, rtol=0.03)
    assert not model.fit_transform(np.ones_like(X)).any()


def test_all_components_of_a_huge_kernel_are_refused_at_once():
    with pytest.raises(ValueError, match=r"bytes.*n_components"):
        KernelPCA(kernel="rbf").fit(np.zeros((10**6, 1)))


@pytest.mark.parametrize("n", [50, 1100])
@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
def test_single_precision_keeps_what_little_the_kernel_varies(n, container, rng, seed):
    X = (rng.standard_normal((n, 2)) * [2, 1]).astype("f4")
    model = KernelPCA(2, kernel="rbf", gamma=1e-7, random_state=seed)
    expected = (2e-7) ** 0.5 * KernelPCA(2).fit_transform(X)
    for scores in model.fit_transform(container(X)), model.transform(container(X)):
        assert scores.dtype == np.float32
        assert_allclose(abs(scores), abs(expected), atol=1e-3 * expected.max())


def test_a_held_kernel_calls_a_function_once_for_each_pair(rng):
    calls = []

    def counted(x, y):
        calls.append(1)
        return x @ y

    KernelPCA(2, kernel=counted, fit_inverse_transform=True).fit(rng.random((20, 3)))
    assert len(calls) == 2 * (20 * 21 // 2)


def test_the_inverse_survives_a_small_alpha_in_single_precision(rng):
    X = rng.standard_normal((50, 4), "f4")
    model = KernelPCA(2, kernel="linear", alpha=1e-7, fit_inverse_transform=True)
    found = model.inverse_transform(Z := model.fit_transform(X))
    assert found.dtype == np.float32
    assert_allclose(found, Z @ np.linalg.lstsq(Z, X)[0], atol=1e-4)
