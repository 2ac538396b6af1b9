"""Fast randomized linear algebra at a stated accuracy."""

from sketchlin import bounds
from sketchlin._runtime.checks import ConvergenceWarning
from sketchlin.bounds import jl_dimension
from sketchlin.equations.least_squares.driver import lstsq
from sketchlin.equations.least_squares.result import LstsqResult
from sketchlin.equations.systems.driver import SolveResult, solve
from sketchlin.kernels.kernel_matrix import KernelMatrix
from sketchlin.kernels.nystrom import Nystrom, nystrom
from sketchlin.kernels.nystrom_result import NystromResult
from sketchlin.lowrank.eigh import EighResult, eigh
from sketchlin.lowrank.pca import PowerPCA, pca
from sketchlin.lowrank.pca_result import PCAResult
from sketchlin.lowrank.randomized_svd import RandomizedSVD, svd
from sketchlin.lowrank.robust.driver import RobustPCAResult, robust_pca
from sketchlin.lowrank.skeletons.cur import CURResult, cur
from sketchlin.lowrank.skeletons.interpolative import InterpolativeResult, interpolative
from sketchlin.lowrank.svd_result import SVDResult
from sketchlin.protocol import Sketch, StreamingSketch
from sketchlin.sketches import (
    FrequentDirections,
    GaussianProjection,
    HadamardProjection,
    LeverageSampler,
    RowSampler,
    SparseProjection,
    leverage_scores,
    project,
)
from sketchlin.spectral.clustering import spectral_clustering
from sketchlin.spectral.embedding import EmbeddingResult, spectral_embedding
from sketchlin.spectral.segmentation.segment import segment_image
from sketchlin.storage import load, save
from sketchlin.storage import released as _released
from sketchlin.traces.density import spectral_density
from sketchlin.traces.density_result import SpectralDensityResult
from sketchlin.traces.driver import diagonal, trace
from sketchlin.traces.logdet import logdet
from sketchlin.traces.result import DiagonalResult, TraceResult

__all__ = [
    "CURResult",
    "ConvergenceWarning",
    "DiagonalResult",
    "EighResult",
    "EmbeddingResult",
    "FrequentDirections",
    "GaussianProjection",
    "HadamardProjection",
    "InterpolativeResult",
    "KernelMatrix",
    "LeverageSampler",
    "LstsqResult",
    "Nystrom",
    "NystromResult",
    "PCAResult",
    "PowerPCA",
    "RandomizedSVD",
    "RobustPCAResult",
    "RowSampler",
    "SVDResult",
    "Sketch",
    "SolveResult",
    "SparseProjection",
    "SpectralDensityResult",
    "StreamingSketch",
    "TraceResult",
    "bounds",
    "cur",
    "diagonal",
    "eigh",
    "interpolative",
    "jl_dimension",
    "leverage_scores",
    "load",
    "logdet",
    "lstsq",
    "nystrom",
    "pca",
    "project",
    "robust_pca",
    "save",
    "segment_image",
    "solve",
    "spectral_clustering",
    "spectral_density",
    "spectral_embedding",
    "svd",
    "trace",
]

_released.keep_released_names()
