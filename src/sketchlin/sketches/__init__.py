"""Small matrices B that stand in for a large A, so that BᴴB ≈ AᴴA."""

from sketchlin.sketches.frequent_directions import FrequentDirections
from sketchlin.sketches.projections.gaussian import GaussianProjection
from sketchlin.sketches.projections.hadamard import HadamardProjection
from sketchlin.sketches.projections.project import project
from sketchlin.sketches.projections.sparse import SparseProjection
from sketchlin.sketches.sampling.leverage import LeverageSampler, leverage_scores
from sketchlin.sketches.sampling.row_sampler import RowSampler

__all__ = [
    "FrequentDirections",
    "GaussianProjection",
    "HadamardProjection",
    "LeverageSampler",
    "RowSampler",
    "SparseProjection",
    "leverage_scores",
    "project",
]
