"""The cases of `project`, `leverage_scores`, `nystrom` and the sketches of rows."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from sklearn.decomposition import IncrementalPCA
from sklearn.kernel_approximation import Nystroem
from sklearn.random_projection import GaussianRandomProjection, SparseRandomProjection

import sketchlin as sl
from benchmarks.cache import Array
from benchmarks.sections.cliffs.case import Call, Case, Input, blobs, relative_error


def _squares(A: Any) -> Array:
    return np.ravel((A.power(2) if scipy.sparse.issparse(A) else A * A).sum(axis=1))


def _project(matrix: Input, size: int, kind: str) -> Case:
    X = matrix.given
    peer = SparseRandomProjection if kind == "sparse" else GaussianRandomProjection
    peers: dict[str, Call] = {f"`{peer.__name__}`": lambda: peer(size).fit_transform(X)}
    error = relative_error(_squares(X))
    name = f"{matrix}, {kind}, size {size}"
    return Case(name, lambda: sl.project(X, size, sketch=kind), peers, lambda Y: error(_squares(Y)))


def _projections() -> Iterator[Case]:
    for matrix, sizes in (
        (Input((100_000, 100), "flat"), (2, 50)),
        (Input((300, 20_000), "flat", "float32"), (10, 500)),
        (Input((20_000, 5000), "flat", "sparse", 0.002), (10, 500)),
        (Input((200, 200_000), "flat", "sparse", 0.0005), (100,)),
    ):
        for kind in "sparse", "gaussian", "hadamard":
            yield from (_project(matrix, size, kind) for size in sizes)


def _leverage(matrix: Input, rank: int | None) -> Case:
    A = matrix.stored if matrix.is_dense else matrix.stored.toarray()

    def by_svd() -> Array:
        U, s, _ = np.linalg.svd(A, full_matrices=False)
        return _squares(U[:, : rank or np.count_nonzero(s > 1e-14 * s[0])])

    peers: dict[str, Call] = {"`numpy.linalg.svd`": by_svd}
    if rank is None:
        peers["`qr`"] = lambda: _squares(scipy.linalg.qr(A, mode="economic")[0])
    name, error = f"{matrix}, rank {rank or 'full'}", relative_error(by_svd())
    return Case(name, lambda: sl.leverage_scores(matrix.given, rank), peers, error, 1e-3)


def _leverages() -> Iterator[Case]:
    for matrix in (
        Input((200_000, 20), "graded"),
        Input((10_000, 200), "low-rank"),
        Input((10_000, 200), "falling", "float32"),
        Input((800, 800), "falling"),
        Input((200, 10_000), "falling"),
        Input((10_000, 200), "falling", "sparse", 0.05),
    ):
        yield from (_leverage(matrix, rank) for rank in (None, 10))


def _row_sketch(kind: Any, matrix: Input, size: int) -> Case:
    A, rng = matrix.given, np.random.default_rng()

    def sampled(weights: Array) -> Any:
        chances = weights / weights.sum()
        rows = rng.choice(len(chances), size, p=chances)
        return scipy.sparse.diags_array((size * chances[rows]) ** -0.5) @ A[rows]

    def dense() -> Any:
        return A if matrix.is_dense else A.toarray()

    def incremental() -> Any:
        fitted = IncrementalPCA(min(size, A.shape[1])).fit(A)
        return fitted.singular_values_[:, None] * fitted.components_

    def gaussian() -> Any:
        return rng.normal(0, size**-0.5, (size, A.shape[0])) @ A

    peers: dict[Any, dict[str, Call]] = {
        sl.GaussianProjection: {"a Gaussian matrix": gaussian},
        sl.HadamardProjection: {"a Gaussian matrix": gaussian},
        sl.SparseProjection: {"a Gaussian matrix": gaussian},
        sl.RowSampler: {"`choice` by norms": lambda: sampled(_squares(A))},
        sl.LeverageSampler: {"`qr`, `choice`": lambda: sampled(_squares(np.linalg.qr(dense()).Q))},
        sl.FrequentDirections: {"`IncrementalPCA`": incremental},
    }
    probes = rng.standard_normal((A.shape[1], 8))
    error = relative_error(A.T @ (A @ probes))
    return Case(
        f"{kind.__name__}({size}), {matrix}",
        lambda: kind(size).fit(A).matrix,
        peers[kind],
        lambda B: error(B.T @ (B @ probes)),
    )


def _row_sketches() -> Iterator[Case]:
    projections = sl.GaussianProjection, sl.HadamardProjection, sl.SparseProjection
    samplers = sl.RowSampler, sl.LeverageSampler
    for matrix, size in (
        (Input((500_000, 10), "falling"), 20),
        (Input((20_000, 200), "flat", "float32"), 400),
        (Input((300, 10_000), "falling"), 20),
        (Input((20_000, 200), "falling", "sparse", 0.01), 100),
    ):
        kinds = *projections, *samplers, sl.FrequentDirections
        yield from (_row_sketch(kind, matrix, size) for kind in kinds)


def _nystrom(n: int, d: int, size: int, dtype: type) -> Case:
    X: Array = blobs(n, d)[0].astype(dtype)
    return Case(
        f"{n:,}×{d} points, {dtype.__name__}, size {size}",
        lambda: sl.nystrom(sl.KernelMatrix(X, gamma=1 / d), size).factor,
        {"`Nystroem`": lambda: Nystroem(n_components=size).fit_transform(X)},
        lambda F: abs(1 - float(_squares(F).mean(dtype=np.float64))),
    )


_POINTS = [(100_000, 3, 50), (10_000, 2, 500), (10_000, 500, 200), (1000, 20, 1000)]

CALLS: dict[str, Callable[[], Iterator[Case]]] = {
    "project": _projections,
    "leverage_scores": _leverages,
    "Sketch.fit": _row_sketches,
    "nystrom": lambda: (
        _nystrom(*each, dtype) for each in _POINTS for dtype in (np.float64, np.float32)
    ),
}
