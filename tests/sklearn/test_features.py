"""`RandomProjection`, `Nystroem` and `SpectralClustering`."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import kernel_approximation
from sklearn.exceptions import DataDimensionalityWarning
from sklearn.metrics.pairwise import rbf_kernel

import sketchlin as sl
from sketchlin import ConvergenceWarning
from sketchlin.sklearn import Nystroem, RandomProjection, SparseRandomProjection, SpectralClustering


@pytest.mark.parametrize(
    "options", [{}, {"sketch": "gaussian"}, {"sketch": "hadamard"}, {"density": 1 / 3}]
)
def test_a_projection_is_its_components(options, rng):
    X = rng.standard_normal((20, 300))
    model = RandomProjection(8, **options).fit(X[:5])
    Y = model.transform(X)
    assert_allclose(Y, X @ model.components_.T, atol=1e-10)
    assert_allclose(model.transform(scipy.sparse.coo_array(X)), Y, atol=1e-10)
    assert_allclose(model.transform(model.inverse_transform(Y)), Y, atol=1e-10)


def test_eps_sets_the_size_or_keeps_the_rows(rng):
    X = rng.standard_normal((20, 300))
    assert RandomProjection(eps=0.5).fit_transform(X).shape == (20, sl.jl_dimension(20, 0.5))
    with pytest.warns(DataDimensionalityWarning, match="kept as they are"):
        model = RandomProjection(eps=0.1).fit(X)
    assert_array_equal(model.transform(X), X)
    assert_array_equal(model.components_, np.eye(300))


def scaled_minimum(x, y, scale):
    return scale * np.minimum(x, y).sum()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"gamma": 2.0},
        {"kernel_params": {"gamma": 2.0}},
        {"kernel": "laplacian"},
        {"kernel": "poly", "degree": 2, "coef0": 0.5},
        {"kernel": "linear", "gamma": 2.0},
        {"kernel": "cosine"},
        {"kernel": "chi2", "gamma": 0.5},
        {"kernel": "poly", "degree": 2.5},
        {"kernel": "poly", "coef0": -0.5},
        {"kernel": "sigmoid"},
        {"kernel": "additive_chi2"},
        {"kernel": scaled_minimum, "kernel_params": {"scale": 3.0}},
    ],
)
def test_nystroem_matches_scikit_learn_on_the_same_landmarks(options, rng, seed):
    X = rng.random((30, 12))
    ours = Nystroem(n_components=10, random_state=seed, **options).fit(X)
    assert_array_equal(ours.components_, X[ours.component_indices_])
    theirs = kernel_approximation.Nystroem(n_components=10, **options).fit(ours.components_)
    F, G = ours.transform(X), theirs.transform(X)
    assert_allclose(F @ F.T, G @ G.T, rtol=1e-6, atol=1e-8)


def test_nystroem_takes_a_precomputed_kernel(rng, seed):
    X, new = rng.random((30, 12)), rng.random((4, 12))
    model = Nystroem("precomputed", n_components=10, random_state=seed).fit(rbf_kernel(X))
    columns = rbf_kernel(new, X[model.component_indices_])
    F = model.transform(rbf_kernel(new, X))
    assert_allclose(F, columns @ model.normalization_.T, atol=1e-10)
    W = rbf_kernel(X[model.component_indices_])
    assert_allclose(F @ F.T, columns @ np.linalg.solve(W, columns.T))


def test_nystroem_takes_an_indefinite_precomputed_kernel(rng, seed):
    K = np.tanh((X := rng.standard_normal((30, 3))) @ X.T)
    model = Nystroem("precomputed", n_components=10, random_state=seed).fit(K)
    C = K[:, model.component_indices_]
    values, vectors = np.linalg.eigh(C[model.component_indices_])
    F = model.transform(K)
    assert_allclose(F, C @ model.normalization_.T, atol=1e-8)
    assert_allclose(F @ F.T, C @ (vectors / abs(values)) @ vectors.T @ C.T, atol=1e-6)


def test_nystroem_calls_a_function_once_for_each_pair_of_landmarks(rng):
    calls, X = [], rng.random((200, 3))
    model = Nystroem(lambda x, y: calls.append(1) or x @ y, n_components=30).fit(X)
    assert len(calls) == 30 * 31 / 2
    F = model.transform(X[:5])
    assert len(calls) == 30 * 31 / 2 + 5 * 30
    assert_allclose(F @ F.T, X[:5] @ X[:5].T)


def test_nystroem_refuses_a_huge_output_before_it_reads_anything():
    X = np.broadcast_to(np.nan, (10**9, 2))
    with pytest.raises(ValueError, match=r"bytes.*in batches"):
        Nystroem(n_components=1000).fit_transform(X)


def test_a_median_gamma_ignores_the_units(rng, seed):
    X = rng.random((100, 4))
    model = Nystroem(gamma="median", n_components=10, landmarks="uniform", random_state=seed)
    F, G = model.fit_transform(X), model.fit_transform(1000 * X)
    assert_allclose(F @ F.T, G @ G.T, atol=1e-8)


def test_a_fitted_nystroem_does_not_keep_the_data(rng, seed):
    X = rng.random((5000, 4))
    assert len(pickle.dumps(Nystroem(n_components=10, random_state=seed).fit(X))) < X.nbytes / 10


def test_nystroem_warns_of_too_few_samples(rng):
    with pytest.warns(UserWarning, match="n_components=100 exceeds n_samples=7"):
        assert Nystroem().fit_transform(rng.random((7, 3))).shape == (7, 7)


@pytest.mark.parametrize(
    ("options", "passed"),
    [
        ({"size": 30}, {"size": 30}),
        ({"gamma": 3.0}, {"gamma": 3.0}),
        ({"affinity": "nearest_neighbors", "gamma": 3.0, "size": 30}, {"size": 30}),
    ],
)
def test_clustering_is_that_of_the_library(options, passed, rng, seed):
    X = rng.random((200, 2))
    labels = SpectralClustering(4, random_state=seed, **options).fit_predict(X)
    assert_array_equal(labels, sl.spectral_clustering(X, 4, rng=seed, **passed))


@pytest.mark.parametrize("kernel", ["rbf", "laplacian", "poly"])
def test_none_in_kernel_params_is_the_default(kernel, rng, seed):
    X = rng.standard_normal((40, 5))
    given, default = (
        Nystroem(kernel, kernel_params=params, n_components=9, random_state=seed).fit_transform(X)
        for params in ({"gamma": None}, {"gamma": 1 / 5})
    )
    assert_allclose(given, default)


@pytest.mark.parametrize("sketch", ["sparse", "hadamard"])
def test_an_automatic_size_keeps_eps_on_one_hot_rows(sketch, seed):
    X = scipy.sparse.eye_array(300, 20_000, format="csr")
    Y = RandomProjection(sketch=sketch, eps=0.1, random_state=seed).fit_transform(X)
    inner = Y @ Y.T
    squares = np.add.outer(inner.diagonal(), inner.diagonal()) - 2 * inner
    # The lemma gives each pair a chance of 2 / n² to miss, which is about one pair in all.
    assert np.sum(np.abs(squares[np.triu_indices(300, 1)] / 2 - 1) > 0.1) <= 1


def test_a_density_too_low_for_eps_is_reported(seed):
    with pytest.warns(ConvergenceWarning, match=r"density=0\.001.*eps=0\.1"):
        RandomProjection(density=0.001, random_state=seed).fit(scipy.sparse.eye_array(300, 20_000))


def test_sparse_components_are_equally_dense(seed):
    model = SparseRandomProjection(10, density=0.7, random_state=seed).fit(np.ones((2, 5000)))
    assert_allclose((model.components_.toarray() != 0).mean(axis=1), 0.7, atol=0.05)
