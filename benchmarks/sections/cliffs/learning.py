"""The cases of the spectral methods, and of the estimators beside their namesakes."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse
from sklearn import cluster, decomposition, kernel_approximation, kernel_ridge, manifold
from sklearn.feature_extraction.image import img_to_graph
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import KNeighborsClassifier, kneighbors_graph

import sketchlin as sl
import sketchlin.sklearn
from benchmarks.cache import Array
from benchmarks.sections.cliffs.case import Call, Case, Input, blobs, relative_error, values_error

_POINTS = [(1000, 2, 3), (10_000, 2, 8), (2000, 200, 8), (2000, 10, 60)]


def _spectral(n: int, d: int, count: int, affinity: str, is_clustering: bool) -> Case:
    X, labels = blobs(n, d, count)
    if affinity == "precomputed":
        graph = kneighbors_graph(X, 15)
        X = graph + graph.T
    theirs = {"affinity": "precomputed" if affinity == "precomputed" else "nearest_neighbors"}
    name = f"{n:,}×{d} points, {count} clusters, {affinity}"
    if is_clustering:
        peer = cluster.SpectralClustering(count, n_neighbors=15, **theirs)
        return Case(
            name,
            lambda: sl.spectral_clustering(X, count, affinity=affinity),
            {"`SpectralClustering`": lambda: peer.fit_predict(X)},
            lambda found: 1 - adjusted_rand_score(labels, found),
        )
    peer = manifold.SpectralEmbedding(count, n_neighbors=15, **theirs)
    return Case(
        name,
        lambda: sl.spectral_embedding(X, count, affinity=affinity).embedding,
        {"`SpectralEmbedding`": lambda: peer.fit_transform(X)},
        lambda Y: 1 - KNeighborsClassifier().fit(Y[::2], labels[::2]).score(Y[1::2], labels[1::2]),
    )


def _all_spectral(is_clustering: bool) -> Iterator[Case]:
    for affinity in "landmarks", "neighbors", "precomputed":
        yield from (_spectral(*each, affinity, is_clustering) for each in _POINTS)


def _segmentation(side: int, count: int) -> Case:
    """The peer is scikit-learn's recipe: a normalised cut of the pixels' graph."""
    labels = np.tile(np.arange(side) * count // side, (side, 1))
    image = labels + np.random.default_rng(0).normal(0, 0.05, labels.shape)

    def theirs() -> Any:
        graph = scipy.sparse.coo_matrix(img_to_graph(image))
        graph.data = np.exp(-5 * graph.data) + 1e-6
        return cluster.spectral_clustering(graph, n_clusters=count)

    return Case(
        f"{side}×{side} pixels, {count} stripes",
        lambda: sl.segment_image(image, count),
        {"`spectral_clustering`": theirs},
        lambda found: 1 - adjusted_rand_score(labels.ravel(), found.ravel()),
    )


def _namesakes(
    peer: Any, options: dict[str, Any], data: str, use: Callable[[Any], Any], error: Any
) -> Case:
    ours = getattr(sketchlin.sklearn, peer.__name__)
    settings = ", ".join(f"{key}={value!r}" for key, value in options.items())
    peers: dict[str, Call] = {"scikit-learn": lambda: use(peer(**options))}
    name = f"`{peer.__name__}({settings})`, {data}"
    return Case(name, lambda: use(ours(**options)), peers, error)


def _linear(peer: Any, matrix: Input, rank: int | None) -> Case:
    X, error = matrix.given, values_error(matrix.values, matrix.dtype)
    options = {"n_components": rank}
    return _namesakes(peer, options, str(matrix), lambda each: each.fit(X).singular_values_, error)


def _kernel_estimators(n: int, d: int) -> Iterator[Case]:
    (X, y), data = blobs(n, d), f"{n:,}×{d} points"

    def values(estimator: Any) -> Any:
        return estimator.fit(X).eigenvalues_[:2]

    def predicted(estimator: Any) -> Any:
        return estimator.fit(X, y).predict(X[:100])

    def missed(F: Array) -> float:
        return float(abs(1 - np.sum(F**2) / n))

    for kernel in "linear", "rbf":
        peer: Any = decomposition.KernelPCA
        error = relative_error(values(peer(2, kernel=kernel)))
        for rank in 2, 100:
            yield _namesakes(peer, {"n_components": rank, "kernel": kernel}, data, values, error)
        peer = kernel_ridge.KernelRidge
        error = relative_error(predicted(peer(kernel=kernel)))
        yield _namesakes(peer, {"kernel": kernel}, data, predicted, error)
    for size in 100, 800:
        peer, options = kernel_approximation.Nystroem, {"n_components": size}
        yield _namesakes(peer, options, data, lambda each: each.fit_transform(X), missed)


def _estimators() -> Iterator[Case]:
    for matrix in (
        Input((20_000, 200), "flat"),
        Input((20_000, 200), "graded"),
        Input((20_000, 200), "low-rank", "float32"),
        Input((1200, 800), "flat"),
    ):
        yield from (_linear(decomposition.PCA, matrix, rank) for rank in (2, 30, None))
        yield _linear(decomposition.TruncatedSVD, matrix, 30)
        yield _linear(decomposition.IncrementalPCA, matrix, 30)
    matrix = Input((50_000, 1500), "flat", "sparse", 0.002)
    yield from (_linear(decomposition.TruncatedSVD, matrix, rank) for rank in (2, 50))
    yield from _kernel_estimators(1500, 3)
    yield from _kernel_estimators(1500, 200)


CALLS: dict[str, Callable[[], Iterator[Case]]] = {
    "spectral_embedding": lambda: _all_spectral(is_clustering=False),
    "spectral_clustering": lambda: _all_spectral(is_clustering=True),
    "segment_image": lambda: (_segmentation(*each) for each in [(40, 2), (100, 3), (100, 20)]),
    "sklearn": _estimators,
}
