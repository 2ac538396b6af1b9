"""scikit-learn estimators over the library. They need the ``sketchlin[sklearn]`` extra."""

from sketchlin._runtime.checks import import_extra as _import_extra

_import_extra("sklearn", "sklearn")

from sketchlin.sklearn import _pickles  # noqa: E402
from sketchlin.sklearn._clustering import SpectralClustering  # noqa: E402
from sketchlin.sklearn._decomposition import PCA, TruncatedSVD  # noqa: E402
from sketchlin.sklearn._graph.embedding import SpectralEmbedding  # noqa: E402
from sketchlin.sklearn._kernel.pca import KernelPCA  # noqa: E402
from sketchlin.sklearn._kernel.ridge import KernelRidge  # noqa: E402
from sketchlin.sklearn._nystroem import Nystroem  # noqa: E402
from sketchlin.sklearn._projection import RandomProjection  # noqa: E402
from sketchlin.sklearn._solver import randomized_svd  # noqa: E402
from sketchlin.sklearn._stored_projection import (  # noqa: E402
    GaussianRandomProjection,
    SparseRandomProjection,
)
from sketchlin.sklearn._streaming import IncrementalPCA, StreamingPCA  # noqa: E402

__all__ = [
    "PCA",
    "GaussianRandomProjection",
    "IncrementalPCA",
    "KernelPCA",
    "KernelRidge",
    "Nystroem",
    "RandomProjection",
    "SparseRandomProjection",
    "SpectralClustering",
    "SpectralEmbedding",
    "StreamingPCA",
    "TruncatedSVD",
    "randomized_svd",
]

_pickles.register(*(globals()[name] for name in __all__))
