"""Cut a small image into regions, by normalised cuts on a graph of superpixels."""

import math

import numpy as np
from scipy.spatial.distance import cdist

from sketchlin._linalg.types import Array
from sketchlin._operands import as_operand
from sketchlin.spectral.affinity import nearest_landmarks, place_landmarks
from sketchlin.spectral.dense_cuts import cut_vectors
from sketchlin.spectral.kmeans import kmeans, membership, nearest

# Differences of brightness (which runs from 0 to 1) that count as much as: the width of a
# superpixel, when superpixels are formed; and a factor of e in roughness, when they are compared.
_POSITION_WEIGHT = 0.12
_TEXTURE_WEIGHT = 0.08
# Roughness below this is sensor noise.
_SMOOTH = 0.005
# Links fade over this share of the image's side, and of its typical difference in looks.
_REACH = 0.25
_BANDWIDTH = 0.5
_TOUCHING_WEIGHT = 3.0
# Normalised cuts prefer equal areas and would halve a clear sky. So they cut this many regions
# more than are wanted, or twice as many, and the most similar ones are joined again.
_SPARE_REGIONS = 6
_APART_PENALTY = 3.0
# A sliver has less than this share of an average region's area, and of the image's. It stays only
# if it stands out this many times more than a larger region must, as a dot on a plain ground does.
_SLIVER_SHARES = 0.15, 0.02
_SLIVER_PENALTY = 10.0


def cut_regions(
    colours: Array, roughness: Array, count: int, size: int, generator: np.random.Generator
) -> Array:
    """Label an h×w×C image with `count` regions, through about `size` superpixels."""
    height, width = roughness.shape
    places = np.indices((height, width)).reshape(2, -1).T / math.sqrt(height * width)
    colours = colours.reshape(height * width, -1)
    cells = _superpixels(colours, places, size, generator)
    areas = np.bincount(cells).astype(np.float64)
    if len(areas) == 1:
        return np.zeros((height, width), np.uint8)
    averaging = membership(cells, len(areas), 1 / areas[cells]).T
    # Edges are rough too, but only along a line, which the median ignores.
    texture = _TEXTURE_WEIGHT * np.log(_medians(roughness.ravel(), cells) + _SMOOTH)
    looks = np.column_stack([averaging @ colours, texture])
    touching = _border_lengths(cells.reshape(height, width), len(areas))

    pieces = min(count + max(count, _SPARE_REGIONS), len(areas))
    values, vectors = cut_vectors(_graph(looks, averaging @ places, areas, touching), pieces)
    # Cheaper cuts count for more, as in commute-time distance.
    vectors = vectors / np.sqrt(1 - values + 1e-9)
    regions = nearest(vectors, kmeans(vectors, areas, pieces, generator))
    regions = _join_similar(regions, looks, areas, touching, count)
    labels: Array = regions.astype(np.min_scalar_type(count))[cells].reshape(height, width)
    return labels


def _superpixels(colours: Array, places: Array, size: int, generator: np.random.Generator) -> Array:
    """Small cells of one colour: the landmarks' cells in the space of colour and position."""
    if size >= len(colours):
        return np.arange(len(colours))
    # In a narrow strip, the cells lie in one row and are longer than their area suggests.
    width = max(size**-0.5, float(places.max()) / size)
    points = np.column_stack([colours, places * (_POSITION_WEIGHT / width)])
    sample = points[generator.choice(len(points), min(len(points), 20 * size), replace=False)]
    landmarks = place_landmarks(sample, size, None, generator)[0]
    return nearest_landmarks(as_operand(points), landmarks.points, landmarks.length)


def _medians(values: Array, cells: Array) -> Array:
    counts = np.bincount(cells)
    span = float(values.max()) + 1
    middles: Array = np.sort(cells * span + values)[np.cumsum(counts) - (counts + 2) // 2]
    middles -= np.arange(len(counts)) * span
    return middles


def _border_lengths(cells: Array, size: int) -> Array:
    pairs = [(cells[:, 1:] * size + cells[:, :-1]).ravel(), (cells[1:] * size + cells[:-1]).ravel()]
    counts = np.bincount(np.concatenate(pairs), minlength=size**2).reshape(size, size)
    lengths: Array = counts + counts.T
    np.fill_diagonal(lengths, 0)
    return lengths


def _graph(looks: Array, places: Array, areas: Array, touching: Array) -> Array:
    """Link superpixels that look alike: strongly if they touch, weakly if they are only near."""
    shares = areas / areas.sum()
    differences = cdist(looks, looks, "sqeuclidean")
    spread = max(float(shares @ differences @ shares), _SMOOTH**2)
    near = np.exp(-cdist(places, places, "sqeuclidean") / _REACH**2) + 1e-2
    near *= np.outer(shares, shares)
    graph: Array = near / near.sum() + _TOUCHING_WEIGHT * touching / max(touching.sum(), 1)
    graph *= np.exp(-differences / (_BANDWIDTH**2 * spread)) + 1e-5
    # Loops make each degree proportional to the area, so that cuts are balanced by area.
    degrees = graph.sum(axis=1)
    graph[np.diag_indices(len(graph))] += (degrees / shares).max() * shares - degrees
    return graph


def _join_similar(regions: Array, looks: Array, areas: Array, touching: Array, count: int) -> Array:
    """Join regions by Ward's criterion, preferring those that touch, until `count` remain."""
    least = areas.sum() * min(_SLIVER_SHARES[0] / count, _SLIVER_SHARES[1])
    while True:
        names, regions = np.unique(regions, return_inverse=True)
        if len(names) <= count:
            return regions
        sizes, members = np.bincount(regions, areas), membership(regions, len(names))
        means = members.T @ (looks * areas[:, None]) / sizes[:, None]
        cost = (cdist(means, means, "sqeuclidean") + _SMOOTH**2) / np.add.outer(
            1 / sizes, 1 / sizes
        )
        cost[members.T @ touching @ members == 0] *= _APART_PENALTY
        cost[np.minimum.outer(sizes, sizes) < least] /= _SLIVER_PENALTY
        np.fill_diagonal(cost, np.inf)
        kept, joined = np.divmod(cost.argmin(), len(names))
        regions[regions == joined] = kept
