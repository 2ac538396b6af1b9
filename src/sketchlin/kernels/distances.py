"""Distances and inner products between a block of rows and a fixed set of points."""

import math
from typing import Literal

import numpy as np
import scipy.sparse
from scipy.spatial.distance import cdist

from sketchlin._linalg.blocks import Block, cast, row_squares, to_dense, with_data
from sketchlin._linalg.row_norms import row_norms
from sketchlin._linalg.types import Array, DType, epsilon
from sketchlin._runtime.checks import check_finite

_SINGLE: DType = np.dtype(np.float32)
_DOUBLE: DType = np.dtype(np.float64)
# Sparse rows this short are cheaper dense, and can then be centred.
_NARROW = 64
# Rows this short are laid out by columns, since NumPy's inner loops run along the memory order.
_SHORT_ROW = 12
# Coordinates on such a scale fit single precision before they are scaled.
_SINGLE_RANGE = 1e-15, 1e15
# The most entries of a sparse block that are made dense at once: 32 MiB.
_MOST_DENSE_ENTRIES = 2**22
# BLAS is about this many times faster an entry than a sparse product.
_DENSE_SPEEDUP = 50
# The centre is the median of about this many points.
_CENTRE_SAMPLE = 32
# Scaled coordinates are cut off here, so that their squares cannot overflow.
_FARTHEST = {_SINGLE: 1e15, _DOUBLE: 1e140}


class NegativeSquaredDistances:
    """``-‖x - y‖² / length²`` for each row x of a block and each of the `points` y.

    It is one matrix product, 2x·y − ‖x‖² − ‖y‖², which cancels where x and y are both far from the
    origin. So the points are centred; single precision serves only if its error is within
    `tolerance`; and points too remote even for double precision are subtracted directly.
    """

    def __init__(self, points: Block, length: float, tolerance: float, name: str = "X") -> None:
        self.length = length
        self.name = name
        self.points = _dense_if_narrow(points)
        self.dtype = _DOUBLE
        if not isinstance(self.points, np.ndarray):
            self.sparse = _SparseDistances(self.points, length, tolerance)
            return
        self.centre = _centre(self.points)
        augmented = self._augmented(self.points)
        squares = augmented[:, -2].copy()
        self.remote = np.flatnonzero(squares * epsilon(_DOUBLE) > tolerance)
        self.remote_points = augmented[self.remote, :-2]
        if (1 + squares.max()) * epsilon(_SINGLE) <= tolerance:
            self.dtype = _SINGLE
        augmented[:, :-2] *= 2
        augmented[:, -2], augmented[:, -1] = -1, -squares
        self.factor = np.ascontiguousarray(augmented.T, self.dtype)

    def __call__(self, block: Block) -> Array:
        block = _dense_if_narrow(block)
        if not isinstance(self.points, np.ndarray):
            check_finite(block, self.name)
            return self.sparse(block)
        if not isinstance(block, np.ndarray):
            step = max(1, _MOST_DENSE_ENTRIES // block.shape[1])
            starts = range(0, block.shape[0], step)
            return np.concatenate([self(block[i : i + step].toarray()) for i in starts])
        augmented = self._augmented(block)
        values: Array = augmented @ self.factor
        if len(self.remote):
            values[:, self.remote] = -cdist(augmented[:, :-2], self.remote_points, "sqeuclidean")
        return values

    def _augmented(self, block: Array) -> Array:
        """Rows (x, ‖x‖², 1), with x centred and scaled."""
        order: Literal["C", "F"] = "F" if block.shape[1] <= _SHORT_ROW else "C"
        augmented = np.empty((len(block), block.shape[1] + 2), self.dtype, order)
        scaled, farthest = augmented[:, :-2], _FARTHEST[self.dtype]
        with np.errstate(over="ignore", invalid="ignore"):
            if _SINGLE_RANGE[0] < self.length < _SINGLE_RANGE[1]:
                np.subtract(block, self.centre, out=scaled, order=order, casting="same_kind")
                scaled *= 1 / self.length
            else:
                np.divide(block - self.centre, self.length, out=scaled, casting="same_kind")
            squares = row_squares(scaled)
        if not squares.max(initial=0) < farthest**2:
            check_finite(block, self.name)
            squares = row_squares(np.clip(scaled, -farthest, farthest, out=scaled))
        augmented[:, -2], augmented[:, -1] = squares, 1
        return augmented


def _centre(points: Block) -> Array:
    """A median, so that an outlier cannot drag the centre away from all the other points."""
    few = np.sort(to_dense(points[:: -(-points.shape[0] // _CENTRE_SAMPLE)]), axis=0)
    centre: Array = few[len(few) // 2].astype(_DOUBLE)
    return centre


# A squared distance under this share of ‖y‖² has lost too many digits to cancellation.
_CANCELLED = 1e-3


class _SparseDistances:
    """The same for sparse points. Their median is zero except in columns that are mostly filled."""

    def __init__(self, points: Block, length: float, tolerance: float) -> None:
        self.length, self.centre = length, None
        self.points, most = self._scaled(points), tolerance / epsilon(_DOUBLE)
        if row_squares(self.points).max() > most:
            filled = np.flatnonzero(2 * np.bincount(points.indices) >= points.shape[0])
            self.centre = np.zeros((1, points.shape[1]))
            self.centre[0, filled] = _centre(points[:, filled])
            self.points = self._scaled(points)
        self.squares = row_squares(self.points)
        self.remote = np.flatnonzero(self.squares > most)
        self.products = InnerProducts(2 * self.points)

    def __call__(self, block: Block) -> Array:
        scaled = self._scaled(block)
        values = self.products(scaled)
        values -= self.squares
        values -= row_squares(scaled)[:, None]
        for j in self.remote:
            if len(near := np.flatnonzero(-values[:, j] < _CANCELLED * self.squares[j])):
                values[near, j] = -row_squares(scaled[near] - self.points[np.full(len(near), j)])
        return values

    def _scaled(self, block: Block) -> Block:
        if self.centre is not None:
            block = block - scipy.sparse.csr_array(self.centre)[np.zeros(block.shape[0], int)]
        if isinstance(block, np.ndarray):
            return self._in_lengths(block)
        return with_data(block, self._in_lengths(block.data))

    def _in_lengths(self, entries: Array) -> Array:
        with np.errstate(over="ignore"):
            scaled: Array = cast(entries, _DOUBLE) / self.length
        return np.clip(scaled, -_FARTHEST[_DOUBLE], _FARTHEST[_DOUBLE], out=scaled)


def decay(logs: Array, dtype: DType) -> Array:
    """``exp(logs)`` as `dtype`, in place, and at most 1 despite rounding.

    Subnormal numbers slow a product down manyfold, so values stop at the root of the least normal.
    """
    np.clip(logs, math.log(np.finfo(dtype).tiny) / 2, 0, out=logs)
    np.exp(logs, out=logs)
    return logs.astype(dtype, copy=False)


class InnerProducts:
    """``block @ points.T`` as a dense array, whichever of the two is sparse."""

    def __init__(self, points: Block) -> None:
        self.factor = points.T
        if scipy.sparse.issparse(points):
            cells = points.shape[0] * points.shape[1]
            fills_in = cells <= min(_MOST_DENSE_ENTRIES, _DENSE_SPEEDUP * points.nnz)
            self.factor = self.factor.toarray(order="C") if fills_in else self.factor.tocsr()

    def __call__(self, block: Block) -> Array:
        return to_dense(block @ self.factor)


# A distance under this share of ‖x‖₁ + ‖y‖₁ has lost half its digits to cancellation.
_CANCELLED_SUM = 1e-8


def manhattan_distances(block: Block, points: Block) -> Array:
    """``‖x - y‖₁`` for each row x of `block` and y of `points`, in double precision."""
    block, points = _dense_if_narrow(block), _dense_if_narrow(points)
    if isinstance(block, np.ndarray) and isinstance(points, np.ndarray):
        return np.asarray(cdist(block, points, "cityblock"))
    if block.shape[0] < points.shape[0]:
        return manhattan_distances(points, block).T
    rows, few = (scipy.sparse.csr_array(each, dtype=_DOUBLE) for each in (block, points))
    many = rows.tocsc()
    distances: Array = np.add.outer(abs(few).sum(axis=1), abs(many).sum(axis=1))
    # ‖x‖₁ + ‖y‖₁ is right except in the columns where both have an entry.
    for i, row in enumerate(distances):
        low, high = few.indptr[i : i + 2]
        shared = many[:, few.indices[low:high]]
        x, y = shared.data, np.repeat(few.data[low:high], np.diff(shared.indptr))
        least = _CANCELLED_SUM * row
        row += np.bincount(shared.indices, abs(x - y) - abs(x) - abs(y), len(row))
        if len(near := np.flatnonzero(row < least)):
            row[near] = abs(rows[near] - few[np.full(len(near), i)]).sum(axis=1)
    return distances.T


def divide_rows(block: Block, divisors: Array) -> Block:
    """Divide each row by its divisor, unless that is zero."""
    divisors = np.where(divisors > 0, divisors, 1)
    if isinstance(block, np.ndarray):
        return block / divisors[:, None]
    return with_data(block, block.data / np.repeat(divisors, np.diff(block.indptr)))


def unit_rows(rows: Array) -> Array:
    """Each row at length 1, or else zero."""
    unit: Array = divide_rows(rows, np.sqrt(row_squares(rows)))
    return unit


def typical_distance(points: Block, order: int = 2) -> float:
    """The median distance between distinct `points`, from a few pairs each; 1 if all coincide."""
    count = points.shape[0]
    shifts = np.unique(np.linspace(1, count // 2, max(2, min(16, 512 // count))).astype(int))
    first = np.tile(np.arange(count), len(shifts))
    second = (first + np.repeat(shifts, count)) % count
    points = cast(points, _DOUBLE)
    steps = points[first] - points[second]
    return positive_median(row_norms(steps) if order == 2 else abs(steps).sum(axis=1))


def positive_median(values: Array) -> float:
    """The median of the positive `values`, or 1 if there are none."""
    positive = values[values > 0]
    return float(np.median(positive)) if len(positive) else 1.0


def _dense_if_narrow(block: Block) -> Block:
    return to_dense(block) if block.shape[1] <= _NARROW else block
