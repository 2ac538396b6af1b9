"""Landmarks that cover the data, and the affinity of any point to them."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sketchlin._linalg.types import Array
from sketchlin._operands import Block, Operand, as_operand
from sketchlin.kernels.distances import Closeness, decay, positive_median, typical_distance
from sketchlin.kernels.functions import block_rows
from sketchlin.spectral.kmeans import membership

_DRAWS = 3
_LLOYD_STEPS = 2
# A saved embedding's `transform` depends on these four, so they are part of the file format.
_NEIGHBOURS = 12
_SQUARINGS = 3
_PLATEAU = 8
_HEAVY_SHARE = 0.02
_TINY = 1e-200
# The error allowed in squared distances, in units of the length, when only labels are wanted.
ROUGH = 1e-2


@dataclass(frozen=True, eq=False)
class Landmarks:
    """Centres of small cells of the data; `masses` count the sampled points in each.

    With `gamma`, affinity is the RBF kernel and `length` is γ^-½. Without, a point shares its
    affinity among its nearest landmarks, and `length` is their typical spacing. It
    shares evenly among `breadth` of them, or if that is None, mostly among two or three.
    """

    points: Block
    masses: Array
    length: float
    gamma: float | None
    breadth: int | None = None

    @property
    def width(self) -> int:
        return int(self.points.shape[1])

    def placer(self, vectors: Array, tolerance: float) -> Callable[[Block], Array]:
        """A point's row is the mean of the landmarks' `vectors`, weighted by its affinities."""
        closeness = self.closeness(tolerance)
        return lambda block: self.affinity(closeness(block))[0] @ vectors

    def closeness(self, tolerance: float) -> Closeness:
        return Closeness(self.points, self.length, tolerance)

    def affinity(self, closeness: Array) -> tuple[Block, Array]:
        """The shares of affinity of b points, which sum to 1 in each row, and their degrees.

        It takes their b×m `closeness` to the landmarks, and may overwrite it.
        """
        if self.gamma is not None:
            return _kernel_shares(closeness, self.masses)
        if self.breadth is None:
            places, shares = _sharp_shares(closeness, self.masses)
        else:
            places, shares = _broad_shares(closeness, self.masses, self.breadth)
        shares /= shares.sum(axis=0)
        return membership(places.T, len(self.masses), shares.T), np.ones(len(closeness))


def place_landmarks(
    sample: Block, size: int, gamma: float | None, generator: np.random.Generator
) -> tuple[Landmarks, Array]:
    """Cover a shuffled `sample` evenly with at most `size` landmarks; also give each row's cell.

    Half are random points. The rest are drawn by their squared distance from those, so that small
    and sparse clusters get their share. Steps of k-means then close the gaps that chance leaves,
    which would look like gaps in the data, and merge repeated landmarks.
    """
    rows, points = as_operand(sample, "X"), sample[:size]
    spacing, steps = _spacing(points), 1
    if sample.shape[0] > size:
        points, steps = sample[_spread_out(sample, size, spacing, generator)], _LLOYD_STEPS
    for _ in range(steps):
        cells = nearest_landmarks(rows, points, spacing)
        masses = np.bincount(cells).astype(np.float64)
        points = membership(cells, len(masses), 1 / masses[cells]).T.tocsr() @ sample
    length = spacing if gamma is None else 1 / math.sqrt(gamma)
    return Landmarks(points, masses, length, gamma), cells


def _spread_out(sample: Block, size: int, spacing: float, generator: np.random.Generator) -> Array:
    """The places of `size` rows. In a single draw, many would fall in the same few wide gaps."""
    rows, drawn = as_operand(sample, "X"), [np.arange(-(-size // 2))]
    gaps = np.full(sample.shape[0], np.inf)
    for batch in np.array_split(np.arange(size // 2), np.clip(size // 2, 1, _DRAWS)):
        closeness = _over_landmarks(np.max, np.float64, rows, sample[drawn[-1]], spacing)
        gaps = np.minimum(gaps, -closeness)
        keys = gaps / np.log(generator.random(len(gaps)))
        keys[np.concatenate(drawn)] = np.inf
        drawn.append(np.argsort(keys, kind="stable")[: len(batch)])
    return np.concatenate(drawn)


def nearest_landmarks(rows: Operand, points: Block, spacing: float) -> Array:
    """Number the rows by the nearest of `points`, skipping those that are the nearest to none."""
    nearest = _over_landmarks(np.argmax, np.intp, rows, points, spacing)
    cells: Array = (np.cumsum(np.bincount(nearest) > 0) - 1)[nearest]
    return cells


def _over_landmarks(
    reduce: Callable[..., Array], dtype: type, rows: Operand, points: Block, spacing: float
) -> Array:
    """Reduce each row's closeness to `points` to one number."""
    closeness = Closeness(points, spacing, ROUGH)
    reduced: Array = rows.map_rows(
        lambda block, _, out: np.copyto(out, reduce(closeness(block), axis=1)),
        None,
        dtype,
        rows=block_rows(rows, points.shape[0]),
    )
    return reduced


def _spacing(points: Block) -> float:
    """The typical distance from a point to the nearest other one."""
    length = typical_distance(points[:64])
    squares = -Closeness(points, length, 1e-13)(points[:32])
    nearest = np.where(squares > 1e-12, squares, np.inf).min(axis=1)
    return length * math.sqrt(positive_median(nearest[np.isfinite(nearest)]))


def _nearest(values: Array, count: int) -> tuple[Array, Array, Array]:
    """The `count` nearest landmarks, their closeness, and its margin over the first one left out.

    Weights made of margins follow the local density, and fall to zero without a jump.
    """
    rows, size = values.shape
    places = _largest(values, min(count + 1, size))
    nearness = values.take(places + size * np.arange(rows)).astype(np.float64)
    return places[:count], nearness[:count], np.maximum(nearness[:count] - nearness[-1], 0)


def _sharp_shares(values: Array, masses: Array) -> tuple[Array, Array]:
    """For curves and surfaces, where a link that reaches far would cross a narrow gap."""
    places, _, margins = _nearest(values, _NEIGHBOURS)
    # Where all tie, as for a point at a vast distance, they share equally.
    shares = np.divide(margins, margins[0], out=np.ones_like(margins), where=margins[0] > 0)
    for _ in range(_SQUARINGS):
        shares *= shares
    if len(shares) > 2:
        # An outlier that is its own landmark would link to nothing else, and be the cheapest cut.
        # This cap ties each cell to its neighbours by at least about one point's worth.
        np.minimum(shares[0], masses[places[0]] * shares[1] + _TINY, out=shares[0])
    return places, shares


def _broad_shares(values: Array, masses: Array, count: int) -> tuple[Array, Array]:
    """For clouds, where it is largely chance which of the near landmarks is nearest.

    The first few weigh the same. So neither a point's own landmark takes all, nor one at the centre
    of the cloud, such as an empty row, which in many dimensions is the nearest to every point.
    """
    places, nearness, margins = _nearest(values, count)
    edge = min(max(1, count // _PLATEAU), len(places) - 1)
    # But a heap of points that is a cluster by itself must not flood its neighbours' cells.
    in_heap = (masses[places[0]] > _HEAVY_SHARE * masses.sum()) & (4 * nearness[0] > nearness[edge])
    top = np.where(in_heap | (margins[edge] == 0), margins[0], margins[edge])
    shares = np.divide(np.minimum(margins, top), top, out=np.ones_like(margins), where=top > 0)
    shares[:, in_heap] **= 2**_SQUARINGS
    return places, shares


def _largest(values: Array, count: int) -> Array:
    """The columns of each row's `count` largest `values`, which are at most 0, as count×rows.

    With its column in place of its last bits, a value goes through NumPy's vectorised sort, which
    is five times as fast as `argpartition`. Values that differ only in those bits may swap.
    """
    bits = np.ascontiguousarray(values).view(f"u{values.itemsize}")
    mask = bits.dtype.type(2 ** (values.shape[1] - 1).bit_length() - 1)
    keys = bits & ~mask
    keys |= np.arange(values.shape[1], dtype=bits.dtype)
    keys.sort(axis=1)
    places: Array = (keys[:, :count] & mask).T.astype(np.intp, order="C")
    return places


def _kernel_shares(values: Array, masses: Array) -> tuple[Block, Array]:
    # Relative to the nearest landmark, so that a remote point's affinities do not all underflow.
    nearest = values.max(axis=1)
    values -= nearest[:, None]
    values = decay(values, values.dtype)
    values *= masses.astype(values.dtype)
    sums = values.sum(axis=1)
    values /= sums[:, None]
    # A point's affinity to itself is 1.
    return values, np.maximum(sums * np.exp(np.minimum(nearest, 0)), 1)
