"""What embedding and clustering share: cut vectors on landmarks, found from a sample of points."""

from dataclasses import dataclass

import numpy as np

from sketchlin._linalg.checks import check_finite, check_fits_in_memory, check_integer
from sketchlin._linalg.types import Array
from sketchlin._operands import Block, Operand, as_operand, blocks
from sketchlin.kernels.distances import Closeness, decay, typical_distance
from sketchlin.kernels.functions import block_rows
from sketchlin.spectral.affinity import Landmarks, place_landmarks
from sketchlin.spectral.options import Linking
from sketchlin.spectral.segmentation.cuts import GRAPH_COPIES, cut_vectors

_SAMPLE_PER_LANDMARK = 16
_MOST_SAMPLE_ENTRIES = 2**25
_WEAK_LINKS = 1e-5
_FAINT = 0.02
_CROWDED = 4


@dataclass(frozen=True, eq=False)
class LandmarkModel:
    landmarks: Landmarks
    eigenvalues: Array
    #: One row for each landmark. A point's row is their mean, weighted by its affinities.
    vectors: Array
    graph: Array


def fit_landmarks(
    points: Operand,
    count: int,
    linking: Linking,
    generator: np.random.Generator,
    tolerance: float,
) -> LandmarkModel:
    """Find up to `count` cut vectors."""
    (n, d), size, gamma = points.shape, linking.size, linking.gamma
    if size is None:
        size = max(256 if d <= 16 else 512, 8 * count)
    size = min(check_integer("size", size, least=count + 1), n)
    remedy = f"pass a size below {size:,}, or ask for fewer coordinates or clusters"
    check_fits_in_memory("The graph of landmarks", (GRAPH_COPIES, size, size), "f8", remedy)
    affordable = max(4 * size, _MOST_SAMPLE_ENTRIES // points.row_entries)
    drawn = generator.choice(n, min(n, _SAMPLE_PER_LANDMARK * size, affordable), replace=False)
    sample = points.take_rows(drawn)
    check_finite(sample, "X")
    landmarks = place_landmarks(sample, size, gamma, generator)
    if gamma is None:
        graph = _shared_neighbours(landmarks, as_operand(sample), tolerance)
    else:
        closeness = landmarks.closeness(1e-11)(landmarks.points)
        np.fill_diagonal(closeness, 0)
        graph = decay(closeness, closeness.dtype) * np.outer(landmarks.masses, landmarks.masses)
    return LandmarkModel(landmarks, *cut_vectors(graph, count), graph)


def _shared_neighbours(landmarks: Landmarks, sample: Operand, tolerance: float) -> Array:
    """ZᵀZ, for the sample's shares Z: landmarks are linked by the points that lie between them.

    Its cut vectors, multiplied by Z, are exactly those of the graph Z D⁻¹ Zᵀ on the points.
    """
    closeness, size = landmarks.closeness(tolerance), len(landmarks.masses)
    # Where many points link the landmarks, faint shares only cost time and bridge narrow gaps.
    least = _FAINT if sample.shape[0] >= _CROWDED * size else 0

    def links(block: Block) -> Array:
        shares = landmarks.affinity(closeness(block))[0]
        shares.data[shares.data < least] = 0
        shares.eliminate_zeros()
        return blocks.to_dense(shares.T.tocsr() @ shares)

    graph = sample.sum_arrays(links, rows=max(size, block_rows(sample, size)))
    # Weak links between all landmarks order the cuts among parts that share no point.
    points = landmarks.points
    squares = -Closeness(points, typical_distance(points[:64]), 1e-4)(points)
    weak = np.outer(landmarks.masses, landmarks.masses) / landmarks.masses.sum()
    graph += _WEAK_LINKS * weak / (1 + np.maximum(squares, 0))
    return graph
