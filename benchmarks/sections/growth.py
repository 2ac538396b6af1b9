"""Time and memory of data in memory, and how they grow with its length."""

import functools
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.metrics import adjusted_rand_score

import sketchlin as sl
from benchmarks import datasets
from benchmarks.cache import Array
from benchmarks.harness import watched
from benchmarks.peers.contest import values_score
from benchmarks.report import Footprint, Section, format_bytes, format_shape

_COPIES = 10
_MEGAPIXELS = 1.5, 15
_KERNEL_POINTS = 20_000
_SHIFTED_IMAGES = 3_300_000


def main() -> Section:
    section = Section("Memory and growth")
    section.text(f"""
        Peak memory is beyond the input, and includes the result. A larger matrix or graph is
        {_COPIES} copies of the smaller, so it is as hard. Errors are as in the sections above.
    """)
    rows = [_svd("fashion"), _svd("text"), _full_video(), _nystrom(), _graph(), _segmentation()]
    section.footprints([*rows, _embedding()])
    return section


def _svd(name: str) -> Footprint:
    A, rank, exact = datasets.matrix(name), datasets.RANKS[name], datasets.singular_values(name)
    stacked = (scipy.sparse.vstack if scipy.sparse.issparse(A) else np.vstack)([A] * _COPIES)
    runs = [
        watched(functools.partial(sl.svd, B, rank), functools.partial(values_score, exact=values))
        for B, values in [(A, exact), (stacked, exact * _COPIES**0.5)]
    ]
    return f"`svd`, {name}, rank {rank}", f"{A.shape[0]:,} → {stacked.shape[0]:,} rows", runs


def _full_video() -> Footprint:
    A, rank = datasets.matrix("video_full"), datasets.RANKS["video_full"]
    score = functools.partial(values_score, exact=datasets.singular_values("video_full"))
    size = f"{format_shape(A)}, {format_bytes(A.nbytes)}"
    return (
        f"`svd`, video at full size, rank {rank}",
        size,
        [watched(lambda: sl.svd(A, rank), score)],
    )


def _nystrom() -> Footprint:
    def features(X: Array) -> sl.NystromResult:
        result = sl.nystrom(sl.KernelMatrix(X), 500)
        result.factor  # noqa: B018  (it is computed when read)
        return result

    X = np.random.default_rng(0).standard_normal((_COPIES * _KERNEL_POINTS, 50))
    calls = (functools.partial(features, points) for points in (X[:_KERNEL_POINTS], X))
    runs = [watched(call, lambda result: result.trace_error) for call in calls]
    return "`nystrom`, 500 features", f"{_KERNEL_POINTS:,} → {len(X):,} normal points", runs


def _graph() -> Footprint:
    def disagreement(labels: Array) -> float:
        truth = datasets.fashion_labels()
        return 1 - float(adjusted_rand_score(np.repeat(truth, len(labels) // len(truth)), labels))

    cluster = functools.partial(sl.spectral_clustering, n_clusters=10, affinity="precomputed")
    graphs = (W := datasets.neighbours()), _lifted(W, _COPIES)
    runs = [watched(functools.partial(cluster, graph), disagreement) for graph in graphs]
    size = " → ".join(f"{graph.nnz // 2:,}" for graph in graphs)
    return "`spectral_clustering`, neighbours", f"{size} edges", runs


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


def _segmentation() -> Footprint:
    images = (datasets.photograph("seeding", megapixels=size) for size in _MEGAPIXELS)
    runs = [watched(functools.partial(sl.segment_image, image, 8)) for image in images]
    size = " → ".join(map(str, _MEGAPIXELS))
    return "`segment_image`, the photo in colour, 8 regions", f"{size} megapixels", runs


def _embedding() -> Footprint:
    X = _shifted_fashion()
    runs = [watched(lambda: sl.spectral_embedding(X, 10))]
    size = f"{format_shape(X)} uint8, {format_bytes(X.nbytes)}"
    return "`spectral_embedding`, shifted fashion images, 10 coordinates", size, runs


def _shifted_fashion() -> Array:
    """Each image shifted by up to 3 pixels both ways."""
    images = np.pad(datasets.fashion().reshape(-1, 28, 28), ((0, 0), (3, 3), (3, 3)))
    shifted = np.empty((_SHIFTED_IMAGES, 28, 28), np.uint8)
    for shift, part in enumerate(datasets.batches(shifted, len(images))):
        top, left = divmod(shift, 7)
        part[...] = images[: len(part), top : top + 28, left : left + 28]
    return shifted.reshape(len(shifted), -1)
