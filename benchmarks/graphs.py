"""Spectral clustering of points and of graphs, beside scikit-learn."""

import functools
import hashlib
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import sklearn
from sklearn.cluster import KMeans, SpectralClustering
from sklearn.datasets import make_moons
from sklearn.metrics import adjusted_rand_score

import sketchlin as sl
from benchmarks import datasets, labelled
from benchmarks.cache import Array, cached_array
from benchmarks.harness import Timing, peak_memory, race
from benchmarks.report import Section, format_bytes, format_ratio, format_seconds
from benchmarks.selection import select

_SEEDS = 5
_POINTS = 20_000
# Neighbours (0 for the default RBF kernel), and how labels are assigned.
_SETTINGS = tuple(itertools.product((10, 15, 30, 0), ("kmeans", "cluster_qr")))
_MOST_DENSE_POINTS = 2000
# ARPACK factorizes the graph, which fills in and takes minutes beyond a few dimensions.
_MOST_FACTORIZED_POINTS = 5100
_SOLVER_TOLERANCES = ("auto", 1e-4, 1e-3, 1e-2)
_AGREEMENT_SLACK = 0.01


def main(rows: str = "") -> Section:
    """`rows` picks tables by their headings."""
    section = Section("Clustering points and graphs", packages=["scikit-learn"])
    parts = {
        "Agreement with the labels": _agreement,
        "Clustering 20,000 points": _points,
        "Clustering a given graph": _graph,
        "A graph of ten times the size": _growth,
    }
    with warnings.catch_warnings():
        # Peers warn of a disconnected graph, which is what separate clusters give.
        warnings.filterwarnings("ignore", category=UserWarning, module="sklearn|scipy")
        for heading in select(parts, rows):
            section.heading(heading)
            parts[heading](section)
    return section


def _agreement(section: Section) -> None:
    section.text(f"""
        The adjusted Rand index, where 1 is perfect and 0 is chance: on the data as it is, and after
        the slash with {labelled.STRAY_SHARE:.1%} strays added, which are not scored. Half of those
        lie far off, and half have a code such as −999 in one column. Tables of measurements are
        standardised, and fashion has 50 principal components. Ours and `KMeans` are means of
        {_SEEDS} seeds, with default options. `SpectralClustering` has the best of
        {len(_SETTINGS)} settings **for each figure, chosen with the true labels**: 10, 15 or 30
        neighbours or (up to {_MOST_DENSE_POINTS:,} points) the RBF kernel, and labels by `kmeans`
        or `cluster_qr`.
    """)
    sets = labelled.real() | {f"{key} (synthetic)": v for key, v in labelled.synthetic().items()}
    header = ["data", "clusters", "ours", 'ours, `"neighbors"`', "`SpectralClustering`, best"]
    section.table([*header, "`KMeans`"], [_agreement_row(name, *sets[name]) for name in sets])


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
    return [f"{name}, {len(X):,}×{X.shape[1]:,}", count, *cells]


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


def _points(section: Section) -> None:
    generator = np.random.default_rng(0)
    blob = np.arange(_POINTS) % 10
    blobs = generator.standard_normal((10, 50))[blob] + generator.standard_normal((_POINTS, 50))
    fashion = datasets.fashion()[:_POINTS].astype(np.float64), datasets.fashion_labels()[:_POINTS]
    inputs = {
        "two moons": make_moons(_POINTS, noise=0.05, random_state=0),
        "ten blobs": (blobs, blob),
        "fashion": fashion,
    }
    section.text(f"""
        Ours has its default options. `SpectralClustering` has a graph of 10 neighbours found on all
        cores, labels by `cluster_qr`, and its fastest solver and `eigen_tol` among those whose
        agreement is within {_AGREEMENT_SLACK} of its best. (`arpack` is tried only in two
        dimensions, as its factors fill in; `amg` needs another package and was not run.) In
        brackets is the adjusted Rand index against the true labels.
    """)
    section.table(
        ["points", "`SpectralClustering`", "ours", "speed-up"],
        [
            [f"{name}, {X.shape[1]} columns", *_race(X, truth, "landmarks")]
            for name, (X, truth) in inputs.items()
        ],
    )


def _graph(section: Section) -> None:
    W = datasets.neighbours()
    # scikit-learn refuses 64-bit indices.
    W.indices, W.indptr = W.indices.astype(np.int32), W.indptr.astype(np.int32)
    section.text("""
        Ten clusters of the graph that links each fashion image to its 15 nearest, on 50 principal
        components. Both have `affinity="precomputed"`, and the peer is tuned as above.
    """)
    name = f"{W.shape[0]:,} nodes, {W.nnz // 2:,} edges"
    section.table(
        ["graph", "`SpectralClustering`", "ours", "speed-up"],
        [[name, *_race(W, datasets.fashion_labels(), "precomputed")]],
    )


def _race(X: Any, truth: Array, affinity: str) -> list[str]:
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
        score=score,
        budget=5,
    ).values()
    setting = f"`{settings['eigen_solver']}`, {settings['eigen_tol']}"
    return [f"{_cell(slow)}; {setting}", _cell(ours), format_ratio(slow.seconds / ours.seconds)]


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


def _cell(timing: Timing) -> str:
    return f"{format_seconds(timing.seconds)} ({np.mean(timing.scores):.2f})"


def _growth(section: Section) -> None:
    W = datasets.neighbours()
    section.text("""
        The larger graph has ten copies of each node of that graph, and each edge joins the copies
        of its ends in a random order. So it has the same clusters, and they are as hard to find.
        Memory is the peak beyond the graph.
    """)
    rows = []
    for graph in (W, _lifted(W, 10)):
        edges, truth = graph.nnz // 2, np.repeat(datasets.fashion_labels(), graph.nnz // W.nnz)
        cluster = functools.partial(sl.spectral_clustering, graph, 10, affinity="precomputed")
        timing = race({"": cluster}, score=functools.partial(_score, truth), budget=4)[""]
        memory = peak_memory(cluster)
        sizes = f"{graph.shape[0]:,}", f"{edges:,}"
        shares = f"{timing.seconds / edges * 1e6:.2f}", f"{memory / edges:.0f}"
        rows.append([*sizes, _cell(timing), format_bytes(memory), *shares])
    section.table(["nodes", "edges", "time", "memory", "µs an edge", "bytes an edge"], rows)


def _lifted(W: Any, copies: int) -> Any:
    """A random lift, which keeps every eigenvalue of W. The copies of a node are consecutive."""
    upper = scipy.sparse.triu(W, format="coo")
    own = np.tile(np.arange(copies), (upper.nnz, 1))
    other = np.random.default_rng(0).permuted(own, axis=1)
    ends = (
        (upper.row[:, None] * copies + own).ravel(),
        (upper.col[:, None] * copies + other).ravel(),
    )
    half = scipy.sparse.csr_array((np.repeat(upper.data, copies), ends), (W.shape[0] * copies,) * 2)
    return half + half.T
