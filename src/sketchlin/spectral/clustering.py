"""Spectral clustering through landmarks."""

import numpy as np

from sketchlin._linalg.checks import check_integer
from sketchlin._linalg.seeds import as_generator
from sketchlin._linalg.threads import single_threaded_blas
from sketchlin._linalg.types import Array, Matrix, Rows, Seed
from sketchlin._operands import Block, show_progress
from sketchlin.kernels.distances import row_squares
from sketchlin.kernels.functions import block_rows
from sketchlin.spectral.affinity import ROUGH
from sketchlin.spectral.kmeans import kmeans, nearest
from sketchlin.spectral.model import LandmarkModel, checked_points, fit_landmarks

# A landmark lies inside its cluster if less than this share of its links leave the cluster.
_MOST_LEAK = 1e-3


def spectral_clustering(
    X: Matrix,
    n_clusters: int,
    *,
    size: int | None = None,
    gamma: float | None = None,
    rng: Seed = None,
    progress: bool = False,
) -> Rows:
    """Group points by normalised cuts, so that clusters may have any shape.

    It runs k-means on the coordinates that `spectral_embedding` describes. It reads a sample of
    `X`, then all of it once, and stores nothing for each point but its label.

    Parameters
    ----------
    X : matrix of shape (n, d)
        Real points as rows: dense, sparse, a DataFrame, on disk or a Dask array. Distance is
        Euclidean, so put the columns in comparable units.
    n_clusters : int
        From 1 to n. Fewer labels are used if there are fewer distinct points.
    size, gamma, rng, progress
        As for `spectral_embedding`. Raise `size` if clusters are thin, close together, or hold
        less than about a hundredth of the points.

    Returns
    -------
    ndarray of shape (n,)
        int32 labels from 0 to ``n_clusters - 1``. A Dask array if `X` is one.

    Examples
    --------
    >>> import numpy as np, sketchlin as sl
    >>> angles = np.linspace(0, 2 * np.pi, 500, endpoint=False)
    >>> ring = np.column_stack([np.cos(angles), np.sin(angles)])
    >>> labels = sl.spectral_clustering(np.vstack([ring, 3 * ring]), 2, rng=0)
    >>> len(set(labels[:500])), len(set(labels[500:])), len(set(labels))
    (1, 1, 2)
    """
    points = checked_points(X)
    n_clusters = check_integer("n_clusters", n_clusters, most=points.shape[0])
    generator = as_generator(rng)
    tolerance = ROUGH if gamma is None else 1e-4
    with show_progress(progress, "spectral_clustering"), single_threaded_blas():
        model = fit_landmarks(points, n_clusters - 1, size, gamma, generator, tolerance)
        labeller = _Labeller(model, points.shape[0], n_clusters, tolerance, generator)
        rows = block_rows(points, len(model.vectors))
        return points.keep(points.map_rows(labeller.fill, None, np.int32, rows=rows))


class _Labeller:
    """k-means on the spectral coordinates, scaled to unit length (Ng, Jordan and Weiss, 2001)."""

    def __init__(
        self,
        model: LandmarkModel,
        n: int,
        count: int,
        tolerance: float,
        generator: np.random.Generator,
    ) -> None:
        self.closeness = model.landmarks.closeness(tolerance)
        self.affinity = model.landmarks.affinity
        self.vectors = np.column_stack([np.ones(len(model.vectors)), model.vectors])
        # k-means takes each cell's mean point, so that no small cluster goes unseen. Extension to
        # the points shrinks each vector by its eigenvalue, unless they are the landmarks.
        extends = count < len(self.vectors) < n
        cells = _unit_rows(self.vectors * (np.append(1, model.eigenvalues) if extends else 1))
        self.centres = kmeans(cells, model.landmarks.masses, count, generator)
        labels = nearest(cells, self.centres)
        leaks = extends * (model.graph * (labels[:, None] != labels)).sum(axis=1)
        #: The label of every point near each landmark, or -1 for a landmark on a border.
        self.settled = np.where(leaks < _MOST_LEAK * model.graph.sum(axis=1), labels, -1)

    def fill(self, block: Block, _: int, out: Array) -> None:
        values = self.closeness(block)
        out[:] = self.settled[values.argmax(axis=1)]
        if len(border := np.flatnonzero(out < 0)):
            coordinates = self.affinity(values[border])[0] @ self.vectors
            out[border] = nearest(_unit_rows(coordinates), self.centres)


def _unit_rows(rows: Array) -> Array:
    unit: Array = rows / np.sqrt(row_squares(rows))[:, None]
    return unit
