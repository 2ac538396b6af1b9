"""Three ways from spectral coordinates to labels."""

import numpy as np
import scipy.linalg
from sklearn.cluster import k_means

from sketchlin._linalg.small import thin_svd
from sketchlin._linalg.types import Array
from sketchlin.kernels.distances import unit_rows
from sketchlin.spectral.kmeans import membership

ASSIGNMENTS = ("kmeans", "discretize", "cluster_qr")
_MOST_ROTATIONS = 100


def assign(
    vectors: Array, method: str, n_clusters: int, n_init: int, generator: np.random.Generator
) -> Array:
    """k-means finds `n_clusters` groups; the others find one for each column of `vectors`."""
    if method == "kmeans":
        seed = int(generator.integers(2**32))
        return np.asarray(k_means(vectors, n_clusters, n_init=n_init, random_state=seed)[1])
    labels = _by_pivots(vectors) if method == "cluster_qr" else _by_rotation(vectors, generator)
    return labels.astype(np.int32)


def _by_pivots(vectors: Array) -> Array:
    """Pivoted QR picks a node of each cluster for its axis (Damle, Minden and Ying, 2019)."""
    pivots = scipy.linalg.qr(vectors.T, mode="r", pivoting=True)[1][: vectors.shape[1]]
    labels: Array = np.abs(vectors @ _nearest_rotation(vectors[pivots].T)).argmax(axis=1)
    return labels


def _by_rotation(vectors: Array, generator: np.random.Generator) -> Array:
    """Alternate between labels and the rotation that brings rows to them (Yu and Shi, 2003)."""
    rows, count = unit_rows(unit_rows(vectors.T).T), vectors.shape[1]
    # The first axes are rows that overlap as little as possible.
    axes, overlaps = [rows[generator.integers(len(rows))]], np.zeros(len(rows))
    while len(axes) < count:
        overlaps += np.abs(rows @ axes[-1])
        axes.append(rows[overlaps.argmin()])
    labels: Array = (rows @ np.transpose(axes)).argmax(axis=1)
    for _ in range(_MOST_ROTATIONS):
        rotation = _nearest_rotation((membership(labels, count).T @ rows).T)
        previous, labels = labels, (rows @ rotation).argmax(axis=1)
        if np.array_equal(previous, labels):
            break
    return labels


def _nearest_rotation(matrix: Array) -> Array:
    left, _, right = thin_svd(matrix)
    rotation: Array = left @ right
    return rotation
