"""The estimators that state an accuracy. Those of streams are with the other one-pass calls."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.metrics.pairwise import pairwise_kernels
from sklearn.neighbors import kneighbors_graph

from benchmarks.calibration.cases import (
    FLOOR,
    WITHIN_TOL,
    Outcome,
    Setting,
    observed,
    share,
    with_means,
)
from benchmarks.datasets.synthetic import clustered_points
from benchmarks.spectra import Generator
from sketchlin.sklearn import PCA, KernelPCA, SpectralEmbedding, TruncatedSVD, randomized_svd

CASES = 200
_DEFAULT_TOL = 1e-3


def case(rng: Generator) -> Iterator[Outcome]:
    setting = Setting.draw(rng, ("dense", "sparse"), complex_share=0)
    yield [_linear, _linear, _linear, _kernel_pca, _embedding][rng.integers(5)](setting, rng)


def _linear(setting: Setting, rng: Generator) -> Outcome:
    """scikit-learn's rules, which these follow, choose the solver by the shape."""
    estimator = [PCA, TruncatedSVD, None][rng.integers(3)]
    if estimator is None or rng.random() < 0.5:
        setting = replace(setting, tol=_DEFAULT_TOL)
    values = setting.values(int(rng.choice([100, 400, 1400])), rng)
    A = setting.matrix(values, rng)
    X = setting.given(with_means(A, values[0]) if estimator is PCA else A)
    if estimator is None:
        (_, found, _), warned = observed(randomized_svd, X, setting.rank, random_state=rng)
    else:
        options: dict[str, Any] = {} if setting.tol == _DEFAULT_TOL else {"tol": setting.tol}
        model, warned = observed(estimator(setting.rank, random_state=rng, **options).fit, X)
        found = model.singular_values_
    return setting.within_tol("`PCA`, `TruncatedSVD`, `randomized_svd`", found, values, warned)


def _kernel_pca(setting: Setting, rng: Generator) -> Outcome:
    X = clustered_points(int(rng.choice([300, 1100])), rng)
    kernel = str(rng.choice(["rbf", "laplacian", "poly", "cosine", "linear"]))
    setting = replace(setting, spectrum=kernel, container="dense")
    gamma = 10 ** rng.uniform(-1.5, 0.5) / X.var(axis=0).sum()
    K = pairwise_kernels(X, metric=kernel, filter_params=True, gamma=gamma)
    # As for `pca`, the floor is that of the matrix before centring.
    floor = FLOOR * setting.eps * np.linalg.norm(K)
    K -= K.mean(axis=0)
    K -= K.mean(axis=1, keepdims=True)
    values = np.linalg.eigvalsh(K)[::-1][: setting.rank]
    model = KernelPCA(setting.rank, kernel=kernel, gamma=gamma, tol=setting.tol, random_state=rng)
    _, warned = observed(model.fit, setting.given(X))
    used = share(np.abs(model.eigenvalues_ - values), setting.tol * np.abs(values) + floor)
    return setting.outcome("`KernelPCA`", WITHIN_TOL, warned, used)


def _embedding(setting: Setting, rng: Generator) -> Outcome:
    """It reports no eigenvalues, so they are read from its coordinates as Rayleigh quotients."""
    n, setting = 1000, replace(setting, spectrum="neighbours", container="sparse")
    chosen = kneighbors_graph(clustered_points(n, rng), int(rng.integers(5, 30)))
    # A faint path through all the nodes keeps the graph connected.
    half = scipy.sparse.csr_array(chosen) + scipy.sparse.eye_array(n, k=1) / 2 ** rng.integers(12)
    W = half + half.T
    values = np.linalg.eigvalsh(scipy.sparse.csgraph.laplacian(W.toarray(), normed=True))[1:]
    options: dict[str, Any] = {"affinity": "precomputed", "eigen_tol": setting.tol}
    model = SpectralEmbedding(setting.rank, random_state=rng, **options)
    V, warned = observed(model.fit_transform, setting.given(W))
    V = V.astype(np.float64)
    found = 1 - (V * (W @ V)).sum(axis=0) / (W.sum(axis=1) @ V**2)
    return setting.within_tol("`SpectralEmbedding`", found, values, warned)
