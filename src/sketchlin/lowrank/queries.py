"""The scores of a few rows, or of a small table, at the cost of those rows' entries.

A pass over many rows first copies the components into the layout and the precision that suit it.
For a few rows, that copy would be nearly all the work. Here the components are read in place.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from sketchlin._linalg.blocks import Block, compressed, subtract
from sketchlin._linalg.small import adjoint, conjugate
from sketchlin._linalg.thin import THIN, thin_product, unpacked_rows
from sketchlin._linalg.types import Array, double_dtype
from sketchlin._operands import Operand
from sketchlin._operands.row_source import BLOCK_ENTRIES
from sketchlin._runtime.checks import check_finite
from sketchlin._runtime.progress import report_pass

# Picking out one column of the components costs about as much as copying this many.
_PICKING_COST = 4
# The entries that are converted or centred at a time; they stay in the cache.
_TILE_ENTRIES = 2**15
# Each tile is a few calls, which fewer rows than this would not repay.
_LEAST_TILE_ROWS = 200


def is_dense_query(X: Operand) -> bool:
    return not X.is_sparse and X.residence in ("memory", "storage") and X.shape[0] <= THIN


def is_sparse_query(X: Operand) -> bool:
    is_at_hand = X.is_sparse and X.residence == "memory"
    return is_at_hand and _PICKING_COST * X.stored_entries <= X.shape[1]


def dense_times(rows: Array, Vh: Array) -> Array:
    """``rows @ V``."""
    dtype = np.result_type(rows.dtype, Vh.dtype)
    rows = conjugate(rows.astype(dtype, copy=False))  # Conjugating Vh instead would copy it.
    if Vh.dtype == dtype:
        return conjugate(thin_product(rows, Vh.T))
    product = np.zeros((len(rows), len(Vh)), dtype)
    step = max(THIN, _TILE_ENTRIES // max(len(Vh), 1))
    for start in range(0, Vh.shape[1], step):
        tile = slice(start, start + step)
        product += rows[:, tile] @ Vh[:, tile].astype(dtype).T
    return conjugate(product)


def known_times(rows: Array, Vh: Array, mean: Array, spread: Array | None) -> Array:
    """``((rows - mean) / spread) @ V`` without the columns whose mean is NaN, a tile at a time."""
    known = np.flatnonzero(~np.isnan(mean))
    product = np.zeros((len(rows), len(Vh)), np.result_type(rows.dtype, Vh.dtype))
    step = max(_LEAST_TILE_ROWS, 4 * _TILE_ENTRIES // max(len(rows), 1))
    for start in range(0, len(known), step):
        columns = known[start : start + step]
        tile = rows.take(columns, axis=1, mode="clip") - mean[columns]
        if spread is not None:
            tile /= spread[columns]
        product += dense_times(tile, Vh.take(columns, axis=1, mode="clip"))
    return product


def sparse_times(rows: Block, Vh: Array, spread: Array | None) -> Array:
    """``(rows / spread) @ V`` for CSR rows, from only the columns in which they have entries."""
    columns = rows.indices
    data = rows.data if spread is None else rows.data / spread[columns]
    places = np.arange(len(columns), dtype=rows.indptr.dtype)  # Each entry gets its own column.
    shape = rows.shape[0], len(columns)
    packed = compressed(scipy.sparse.csr_array, shape, data, places, rows.indptr)
    product: Array = packed @ adjoint(Vh[:, columns])
    return product


def is_small_table(X: Operand, Vh: Array) -> bool:
    """A real array that a pass would take as one block, and that is quick to read by tiles."""
    array = X.as_array()
    if array is None or X.residence != "memory" or X.dtype.kind != "f" or len(array) <= THIN:
        return False
    is_small = array.flags.c_contiguous and array.size <= BLOCK_ENTRIES
    # With one component, a single call of BLAS is as fast.
    return is_small and len(Vh) > 1 and _tile_rows(Vh) >= _LEAST_TILE_ROWS


def _tile_rows(Vh: Array) -> int:
    return min(_TILE_ENTRIES // Vh.shape[1], unpacked_rows(Vh))


def tiled_times(X: Operand, Vh: Array, mean: Array | None, spread: Array | None) -> Array:
    """``((X - mean) / spread) @ V``. Each tile is multiplied while it is still in the cache."""
    n, dtype = X.shape[0], np.result_type(X.dtype, Vh.dtype)
    V, product = np.asarray(adjoint(Vh), dtype, order="C"), np.empty((n, len(Vh)), dtype)
    rows, step = X.read(0, n), _tile_rows(Vh)
    buffer = np.empty_like(rows[:step])
    with report_pass(n) as advance, np.errstate(invalid="ignore"):
        for start in range(0, n, step):
            tile = rows[start : start + step]
            if mean is not None:
                tile = subtract(tile, mean, buffer[: len(tile)])
            if spread is not None:
                tile = np.divide(tile, spread.astype(tile.dtype), out=buffer[: len(tile)])
            np.matmul(tile, V, out=product[start : start + step])
        advance(n)
    check_finite(product, "X")
    return product


# The columns by which `MeanScores` knows its arrays again.
_WATCHED_COLUMNS = 16
# Reading this many entries of the components again takes about as long as the rest of a query.
_CHEAP_ENTRIES = 2**16


@dataclass(frozen=True)
class MeanScores:
    """``(mean / spread) @ V``, which centres the scores of sparse rows. It is worth keeping.

    Users flip, reorder and rotate components in place, and overwrite means. Such a change shows
    in any few columns, so the entries of a few are kept too.
    """

    scores: Array
    columns: Array
    entries: bytes

    @classmethod
    def of(cls, Vh: Array, mean: Array, spread: Array | None) -> "MeanScores":
        shift = np.where(np.isnan(mean), 0, mean).astype(double_dtype(mean.dtype), copy=False)
        if spread is not None:
            shift /= spread
        # An empty column has only zeros to show.
        used = np.flatnonzero(shift != 0)
        columns = np.append(0, used[:: len(used) // _WATCHED_COLUMNS + 1])
        return cls(dense_times(shift[None], Vh)[0], columns, _entries(columns, Vh, mean, spread))

    def is_of(self, Vh: Array, mean: Array, spread: Array | None) -> bool:
        """A small model is always taken to have changed, so that no edit of it goes unseen."""
        return Vh.size > _CHEAP_ENTRIES and self.entries == _entries(self.columns, Vh, mean, spread)


def _entries(columns: Array, *arrays: Array | None) -> bytes:
    """As bytes, in which a mean of NaN equals itself."""
    return b"".join(array[..., columns].tobytes() for array in arrays if array is not None)
