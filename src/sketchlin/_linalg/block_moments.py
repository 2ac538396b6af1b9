"""The mean of each column of one block, and its distance from that mean, to rounding."""

import math

import numpy as np

from sketchlin._linalg import blocks
from sketchlin._linalg.blocks import Block
from sketchlin._linalg.scaling import is_moderate
from sketchlin._linalg.types import Array, double_dtype

# A longer running sum would lose more than a few units of rounding, which can pass for a component.
_TERMS = 32
_TILE_ENTRIES = 2**18
# Without these bits, a sparse block's entries add up exactly in double precision.
_LOW_BITS = 2**29 - 1


def block_mean(block: Block, weights: Array | None = None) -> Array:
    """In double precision. A constant column gets exactly its value. Without any weight, zeros."""
    if weights is not None and not weights.any():
        return np.zeros(block.shape[1], double_dtype(block.dtype))
    if isinstance(block, np.ndarray):
        return _dense_mean(block, weights)
    return _sparse_mean(block) if weights is None else _weighted_sparse_mean(block, weights)


def total_weight(count: int, weights: Array | None) -> float:
    return count if weights is None else float(weights.sum())


def _tiles(block: Array, weights: Array | None) -> list[tuple[Array, Array | None]]:
    step = _TERMS * max(1, _TILE_ENTRIES // (_TERMS * block.shape[1]))
    spans = (slice(start, start + step) for start in range(0, len(block), step))
    return [(block[span], None if weights is None else weights[span]) for span in spans]


def _dense_mean(block: Array, weights: Array | None) -> Array:
    count = total_weight(len(block), weights)
    if weights is None:
        first = block[0]
        steps = block[:8] - first
    else:  # A light row says little about the spread.
        first = block[heaviest := weights.argmax()]
        steps = (block[:8] - first) * np.sqrt(weights[:8, None] / weights[heaviest])
    is_far = np.abs(steps).max(axis=0) < np.abs(first) / 8
    if not is_far.any():  # No mean is much larger than its spread, so sum without a shift.
        mean = sum_over(block, count, weights)
        return mean.astype(block.dtype).astype(double_dtype(block.dtype))
    origin = first * is_far
    shares = [sum_over(tile - origin, count, w) for tile, w in _tiles(block, weights)]
    return np.asarray(origin + sum_over(np.array(shares), 1))


def sum_over(rows: Array, count: float, weights: Array | None = None) -> Array:
    """The weighted sum of `rows` over `count`, by a tree of short averages that cannot overflow."""
    unit = 1 / count
    if weights is not None:
        most = _TERMS * (weights.max() or 1)
        rows, unit = _short_sums(rows, (weights / most).astype(rows.dtype)), unit * most
    while len(rows) > 1:
        rows, unit = _short_sums(rows, np.full(len(rows), 1 / _TERMS, rows.dtype)), unit * _TERMS
    share: Array = rows[0].astype(double_dtype(rows.dtype), copy=False) * unit
    return share


def _short_sums(rows: Array, weights: Array) -> Array:
    """One row for each `_TERMS` rows, in double precision."""
    rest, d = len(rows) % _TERMS, rows.shape[1]
    sums = [(weights[rest:].reshape(-1, 1, _TERMS) @ rows[rest:].reshape(-1, _TERMS, d))[:, 0]]
    sums += [weights[None, :rest] @ rows[:rest]] if rest else []
    return np.concatenate(sums, dtype=double_dtype(rows.dtype))


# If a column's spread is under this share of its mean, the rounding of one long sum can rival it.
_NEARLY_CONSTANT = 1e-6


def _weighted_sparse_mean(block: Block, weights: Array) -> Array:
    """Weighted terms never add up exactly, so nearly constant columns are summed as dense ones."""
    entries = block.data.astype(double_dtype(block.dtype), copy=False)
    mean = _weighted_sums(block, entries, weights / weights.sum())
    heaviest = weights.argmax()
    span = slice(*block.indptr[heaviest : heaviest + 2])
    stored, values = block.indices[span], entries[span]
    if len(columns := stored[np.abs(mean[stored] - values) < _NEARLY_CONSTANT * np.abs(values)]):
        mean[columns] = _dense_mean(block[:, columns].toarray(), weights)
    return mean


def _sparse_mean(block: Block) -> Array:
    count, entries = block.shape[0], block.data.astype(double_dtype(block.dtype))
    parts = [entries]
    if entries.dtype == block.dtype:
        head = (entries.view(np.int64) & ~_LOW_BITS).view(entries.dtype)
        parts = [head, np.subtract(entries, head, out=entries)]
    # A power of two keeps the sums in range, and exact.
    unit = 2.0 ** count.bit_length()
    sums = (_weighted_sums(block, part, 1 / unit).view(np.float64) for part in parts)
    mean: Array = np.asarray(sum(each / (count / unit) for each in sums)).view(entries.dtype)
    return mean


def _weighted_sums(block: Block, entries: Array, weight: float | Array) -> Array:
    weights = np.full(block.shape[0], weight, entries.dtype)[:, None]
    sums: Array = blocks.left_times(blocks.with_data(block, entries), weights)[0]
    return sums


def block_norms(block: Block, mean: Array, weights: Array | None = None) -> Array:
    """Each column's distance from `mean`, at any scale. Weights must be positive."""
    squares = _mean_squares(block, mean, weights)
    roots = np.sqrt(squares)
    is_extreme = ~is_moderate(squares, block.dtype)
    if not isinstance(block, np.ndarray) and is_extreme.any():  # Most are merely empty.
        is_extreme &= _weighted_sums(block, np.abs(block.data), 1) > 0
    if len(extreme := np.flatnonzero(is_extreme)):
        # Into the middle of double precision's range, from either end of the block's.
        unit = (np.finfo(block.dtype).max.item() ** 0.6) ** np.where(squares[extreme] < 1, -1, 1)
        columns = blocks.cast(block[:, extreme], mean.dtype)
        roots[extreme] = np.sqrt(_mean_squares(columns, mean[extreme], weights, unit)) * unit
    norms: Array = roots * math.sqrt(total_weight(block.shape[0], weights))
    return norms


def _mean_squares(
    block: Block, mean: Array, weights: Array | None, unit: Array | None = None
) -> Array:
    def squared(deviations: Array, columns: Array | slice = slice(None)) -> Array:
        if unit is not None:
            deviations /= unit[columns]
        sizes = np.abs(deviations) if deviations.dtype.kind == "c" else deviations
        return np.square(sizes, out=sizes)

    def of_tile(tile: Array, w: Array | None) -> Array:
        return sum_over(squared(blocks.subtract(tile, mean, np.empty_like(tile))), count, w)

    # Added up in the order of a sparse product, so that a full column has exactly none unstored.
    count = block.shape[0] if weights is None else np.cumsum(weights)[-1]
    if isinstance(block, np.ndarray):
        return np.asarray(sum(of_tile(*tile) for tile in _tiles(block, weights)))
    each, exact = (1, np.float32) if weights is None else (weights, np.float64)
    deviations = mean.take(block.indices)
    deviations -= block.data
    stored = _weighted_sums(block, squared(deviations, block.indices), each / count)
    unstored = count - _weighted_sums(block, np.ones(block.nnz, exact), each)
    squares: Array = stored + np.where(unstored > 0, squared(-mean) * unstored / count, 0)
    return squares
