"""`SpectralClustering`."""

from typing import Any, Self

import numpy as np
from sklearn.base import ClusterMixin

from sketchlin._linalg.checks import check_choice
from sketchlin._linalg.types import Matrix
from sketchlin.sklearn._base import Estimator, as_seed
from sketchlin.spectral.clustering import spectral_clustering


class SpectralClustering(ClusterMixin, Estimator):
    """Clusters of any shape, in time and memory linear in the number of samples.

    It stands in for `sklearn.cluster.SpectralClustering`, and calls
    `sketchlin.spectral_clustering`.

    Parameters
    ----------
    n_clusters : int, default 8
    affinity : {"rbf", "nearest_neighbors"}, default "rbf"
        "nearest_neighbors" links each sample to its few nearest landmarks, and ignores `gamma`.
    gamma : float, optional
        The affinity is exp(−γ‖x − y‖²). By default the bandwidth follows the local density, as
        with "nearest_neighbors", so the units of the data do not matter.
    size : int, optional
        The number of landmarks. Raise it if clusters are thin, close together or very small.
    random_state : None, int, RandomState or Generator
    n_neighbors, assign_labels, n_init, eigen_solver, n_jobs : optional
        Have no effect; they are accepted so that calls written for scikit-learn run. Labels always
        come from k-means.

    Attributes
    ----------
    labels_ : ndarray of shape (n_samples,)

    Examples
    --------
    >>> from sklearn.datasets import make_moons
    >>> from sklearn.metrics import adjusted_rand_score
    >>> from sketchlin.sklearn import SpectralClustering
    >>> X, moon = make_moons(2000, noise=0.05, random_state=0)
    >>> adjusted_rand_score(moon, SpectralClustering(2, random_state=0).fit_predict(X))
    1.0
    """

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        affinity: str = "rbf",
        gamma: float | None = None,
        size: int | None = None,
        random_state: Any = None,
        n_neighbors: int | None = None,
        assign_labels: str = "kmeans",
        n_init: int | None = None,
        eigen_solver: str | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.affinity = affinity
        self.gamma = gamma
        self.size = size
        self.random_state = random_state
        self.n_neighbors = n_neighbors
        self.assign_labels = assign_labels
        self.n_init = n_init
        self.eigen_solver = eigen_solver
        self.n_jobs = n_jobs

    def fit(self, X: Matrix, y: object = None) -> Self:
        """Cluster the rows of `X`, dense or sparse, of shape (n_samples, n_features)."""
        affinity = check_choice("affinity", self.affinity, ("rbf", "nearest_neighbors"))
        with self._fitting(X) as samples:
            labels = spectral_clustering(
                samples,
                self.n_clusters,
                size=self.size,
                gamma=self.gamma if affinity == "rbf" else None,
                rng=as_seed(self.random_state),
            )
            self.labels_ = np.asarray(labels)
        return self
