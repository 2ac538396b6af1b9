"""Spectral clustering of points and of graphs, beside scikit-learn."""

import functools
import hashlib
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import sklearn
from sklearn.cluster import KMeans, SpectralClustering
from sklearn.datasets import make_moons
from sklearn.metrics import adjusted_rand_score

import sketchlin as sl
from benchmarks import datasets
from benchmarks.cache import Array, cached_array
from benchmarks.datasets import labelled
from benchmarks.harness import race
from benchmarks.peers.solvers import spelled
from benchmarks.report import Race, Section, format_shape

_SEEDS = 5
_POINTS = 20_000
# Neighbours (0 for the default RBF kernel), and how labels are assigned.
_SETTINGS = tuple(itertools.product((10, 15, 30, 0), ("kmeans", "cluster_qr")))
_MOST_DENSE_POINTS = 2000
# ARPACK factorizes the graph, which fills in and takes minutes beyond a few dimensions.
_MOST_FACTORIZED_POINTS = 5100
_SOLVER_TOLERANCES = ("auto", 1e-4, 1e-3, 1e-2)
_AGREEMENT_SLACK = 0.01


def main() -> Section:
    section = Section("Clustering", packages=["scikit-learn"])
    with warnings.catch_warnings():
        # Peers warn of a disconnected graph, which is what separate clusters give.
        warnings.filterwarnings("ignore", category=UserWarning, module="sklearn|scipy")
        _add_races(section)
        _add_agreement(section)
    return section


def _add_agreement(section: Section) -> None:
    section.text(f"""
        Next is the adjusted Rand index itself, where 1 is perfect and 0 is chance; after the slash,
        with {labelled.STRAY_SHARE:.1%} strays added, such as a −999 in one column. Ours and
        `KMeans` are means of {_SEEDS} seeds. `SpectralClustering` has the best of {len(_SETTINGS)}
        settings **for each figure, chosen with the true labels**. The first four sets come with
        scikit-learn and the blood cells (10x Genomics) with scanpy. The seeds are by Charytanowicz
        et al. (2010), and the faces from the Olivetti Research Laboratory.
    """)
    header = ["data", "clusters", "ours", 'ours, `"neighbors"`', "`SpectralClustering`", "`KMeans`"]
    section.table(header, [_agreement_row(name, *each) for name, each in labelled.real().items()])


def _agreement_row(name: str, X: Array, truth: Array) -> list[object]:
    count, inputs = len(np.unique(truth)), (X, labelled.with_strays(X))

    def mean(cluster: Callable[[Array, int], Any]) -> Callable[[Array], float]:
        return lambda Y: float(np.mean([_score(truth, cluster(Y, s)) for s in range(_SEEDS)]))

    scorers = (
        mean(lambda Y, seed: sl.spectral_clustering(Y, count, rng=seed)),
        mean(lambda Y, seed: sl.spectral_clustering(Y, count, affinity="neighbors", rng=seed)),
        functools.partial(_their_best_score, truth),
        mean(lambda Y, seed: KMeans(count, random_state=seed).fit_predict(Y)),
    )
    cells = [" / ".join(f"{round(score(Y), 2) + 0:.2f}" for Y in inputs) for score in scorers]
    return [f"{name}, {format_shape(X)}", count, *cells]


def _score(truth: Array, labels: Any) -> float:
    return float(adjusted_rand_score(truth, labels[: len(truth)]))


def _their_best_score(truth: Array, X: Array) -> float:
    def score(neighbours: int, labelling: str) -> float:
        if not neighbours and len(truth) > _MOST_DENSE_POINTS:
            return 0.0
        estimator = SpectralClustering(
            len(np.unique(truth)),
            affinity="nearest_neighbors" if neighbours else "rbf",
            n_neighbors=neighbours or 1,
            assign_labels=labelling,
            # Where the kernel underflows, ARPACK takes minutes to give up.
            eigen_solver="arpack" if neighbours and len(X) <= _MOST_FACTORIZED_POINTS else "lobpcg",
            random_state=0,
        )
        return _score(truth, estimator.fit_predict(X))

    return float(_searched(X, _SETTINGS, lambda: [score(*each) for each in _SETTINGS]).max())


def _searched(data: Array, settings: object, search: Callable[[], Any]) -> Array:
    """A search of a peer's settings, cached for this data and this release of the peer."""
    key = hashlib.sha256(data.tobytes() + f"{settings}{sklearn.__version__}".encode()).hexdigest()
    return cached_array(f"clustering_search_{key[:16]}", lambda: np.array(search()))


def _add_races(section: Section) -> None:
    generator = np.random.default_rng(0)
    blob = np.arange(_POINTS) % 10
    blobs = generator.standard_normal((10, 50))[blob] + generator.standard_normal((_POINTS, 50))
    fashion = datasets.fashion()[:_POINTS].astype(np.float64), datasets.fashion_labels()[:_POINTS]
    inputs = {
        "two moons": make_moons(_POINTS, noise=0.05, random_state=0),
        "ten blobs": (blobs, blob),
        "fashion": fashion,
    }
    W = datasets.neighbours()
    # scikit-learn refuses 64-bit indices.
    W.indices, W.indptr = W.indices.astype(np.int32), W.indptr.astype(np.int32)
    section.text("""
        `SpectralClustering` has 10 neighbours, labels by `cluster_qr`, and its fastest solver and
        tolerance among those that agree with the classes about as well as its best; `amg` was not
        run. The error is 1 less the adjusted Rand index. The moons and blobs are synthetic.
    """)
    races = [
        _race(f"{name}, {format_shape(X)}", X, truth, "landmarks")
        for name, (X, truth) in inputs.items()
    ]
    section.races([*races, _race("neighbours", W, datasets.fashion_labels(), "precomputed")])


def _race(work: str, X: Any, truth: Array, affinity: str) -> Race:
    count, score = len(np.unique(truth)), functools.partial(_score, truth)
    theirs = functools.partial(
        SpectralClustering, count, n_neighbors=10, assign_labels="cluster_qr", n_jobs=-1
    )
    settings = _fastest_setting(theirs, X, affinity, score)
    peer = theirs(affinity="nearest_neighbors" if affinity == "landmarks" else affinity, **settings)
    slow, ours = race(
        {
            "theirs": lambda: peer.fit_predict(X),
            "ours": lambda: sl.spectral_clustering(X, count, affinity=affinity),
        },
        score=lambda labels: 1 - score(labels),
        budget=5,
    ).values()
    return Race.of(work, "`SpectralClustering`", ours, slow, affinity, spelled(settings))


def _fastest_setting(
    make: Callable[..., Any], X: Any, affinity: str, score: Callable[[Any], float]
) -> dict[str, Any]:
    solvers = ("lobpcg", "arpack") if X.shape[1] == 2 else ("lobpcg",)
    settings = [
        {"eigen_solver": solver, "eigen_tol": tol}
        for solver, tol in itertools.product(solvers, _SOLVER_TOLERANCES)
    ]

    def search() -> list[tuple[float, float]]:
        # The graph is the same for every setting, so it is built once.
        builder = make(affinity="nearest_neighbors", eigen_solver="lobpcg", eigen_tol=1.0)
        W = X if affinity == "precomputed" else builder.fit(X).affinity_matrix_
        peers = (make(affinity="precomputed", random_state=0, **each) for each in settings)
        calls = {str(i): functools.partial(peer.fit_predict, W) for i, peer in enumerate(peers)}
        return [(t.seconds, t.scores[0]) for t in race(calls, score=score, repeats=1).values()]

    seconds, scores = _searched(X.data if affinity == "precomputed" else X, settings, search).T
    return settings[np.where(scores >= scores.max() - _AGREEMENT_SLACK, seconds, np.inf).argmin()]
