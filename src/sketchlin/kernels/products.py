"""Products with a kernel matrix, which is evaluated a tile at a time."""

import numpy as np

from sketchlin._linalg import blocks
from sketchlin._linalg.types import Array, DType, double_dtype, real_dtype
from sketchlin._operands import Block, Operand
from sketchlin._operands.row_source import whole_rounds
from sketchlin._runtime.progress import report_pass
from sketchlin._runtime.threads import parallel_fold, split_evenly
from sketchlin.kernels.functions import Columns, Kernel

#: The side of a tile, which at 2 MiB stays in cache between its evaluation and its products.
TILE = 512


def cross_times(
    kernel: Kernel, rows: Operand, points: Operand, V: Array, mean: Array | None = None
) -> Array:
    """``(kernel(rows, points) − mean) @ V``, where `mean` has a value for each of the points."""
    dtype = np.result_type(rows.dtype, points.dtype, V.dtype)
    rows.check_output_fits(V.shape[1], dtype, "pass X in batches")
    out = np.empty((rows.shape[0], V.shape[1]), dtype)
    dtype = real_dtype(dtype)
    for strip, first in rows.blocks(rows=TILE):
        columns = kernel.against(blocks.cast(strip, dtype))

        def term(block: Block, start: int, columns: Columns = columns) -> Array:
            span, tile = slice(start, start + block.shape[0]), columns(blocks.cast(block, dtype))
            product: Array = (tile if mean is None else tile - mean[span, None]).T @ V[span]
            return product

        out[first : first + strip.shape[0]] = points.sum_blocks(term, rows=2 * TILE)
    return out


def symmetric_times(
    kernel: Kernel,
    points: Operand,
    V: Array,
    precision: DType | None = None,
    held: dict[tuple[int, int], Array] | None = None,
) -> Array:
    """``kernel(points, points) @ V`` for points in memory, from half of the tiles.

    Those are evaluated in `precision`, by default the points'. If `held` is given, the first
    product leaves them there for the later ones.
    """
    n = len(V)
    spans = split_evenly(n, whole_rounds(-(-n // TILE)))
    is_held, side = bool(held), -(-n // len(spans))
    precision, tiles = precision or points.dtype, {} if held is None else held

    def add_strip(total: Array, i: int) -> Array:
        own = slice(*spans[i])
        columns = None if is_held else kernel.against(points.read(*spans[i]), precision)
        # One allocation for the strip gets huge pages, which are several times as fast to fill.
        count = 0 if is_held or held is None else len(spans) // 2 + 1
        slots = iter(np.empty((count, side * side), precision))
        for j, span in enumerate(spans):
            if _owns_tile(i, j):
                tile = tiles[i, j] if columns is None else columns(points.read(*span))
                if count:
                    tiles[i, j] = next(slots)[: tile.size].reshape(tile.shape)
                    tiles[i, j][...] = tile
                tile = tile.astype(V.dtype, copy=False)
                total[own] += tile.T @ V[slice(*span)]
                if i != j:
                    total[slice(*span)] += tile @ V[own]
        advance(own.stop - own.start)
        return total

    with report_pass(n) as advance:
        dtype = double_dtype(V.dtype)
        totals = parallel_fold(range(len(spans)), lambda: np.zeros(V.shape, dtype), add_strip)
    return np.asarray(sum(totals))


def _owns_tile(i: int, j: int) -> bool:
    """True of either (i, j) or (j, i). Unlike a triangle, a chequerboard evens out the strips."""
    is_even = (i + j) % 2 == 0
    return is_even if i <= j else not is_even
