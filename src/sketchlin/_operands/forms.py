"""Other forms of a matrix, each from one pass: loaded, dense, its Gram matrix, its R factor.

An operator's rows each cost a product with its adjoint, so it is multiplied instead of read.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from sketchlin._linalg import blocks
from sketchlin._linalg.blocks import Block
from sketchlin._linalg.small import stacked_r_factor
from sketchlin._linalg.types import Array, DType, double_dtype
from sketchlin._operands.block_sizes import gram_block_rows
from sketchlin._operands.by_products import most_unit_vectors
from sketchlin._operands.operand import Operand, as_factor
from sketchlin._operands.row_source import BLOCK_ENTRIES, RowSource
from sketchlin._runtime.memory import can_spare


def loaded(A: RowSource) -> Block:
    """All of the matrix as one block; possibly a view of the user's data."""
    A.tally.passes += 1
    return A.read(0, A.shape[0])


def held(A: RowSource, most: int) -> Block | None:
    """The matrix as one block, if it is in memory and has at most `most` entries. No pass."""
    is_at_hand = A.residence == "memory" and A.stored_entries <= most
    return A.read(0, A.shape[0]) if is_at_hand else None


def dense(A: Operand) -> Array:
    """All of the matrix as an array; possibly a view of the user's data."""
    if A.residence == "operator":
        return np.asarray(A.times(np.eye(A.shape[1], dtype=double_dtype(A.dtype))))
    return blocks.to_dense(loaded(A))


def entries(A: Operand) -> Block | None:
    """An operator's entries, from products with unit vectors; None once they outgrow the memory."""
    d, step = A.shape[1], most_unit_vectors(A.shape)
    parts, size = [], 0
    for start in range(0, d, step):
        units = np.eye(min(step, d - start), d, start, A.dtype)
        parts.append(part := scipy.sparse.csc_array(A.times(units)))
        if not can_spare(size := size + part.data.nbytes + part.indices.nbytes):
            return None
    whole = scipy.sparse.hstack(parts)
    return whole.toarray() if size > whole.dtype.itemsize * A.shape[0] * d else whole


def gram(A: Operand, dtype: DType) -> Array:
    """AᴴA, from products in `dtype`."""
    if A.residence == "operator":
        d, step = A.shape[1], most_unit_vectors(A.shape)
        parts = (np.eye(min(step, d - start), d, start, dtype) for start in range(0, d, step))
        return np.concatenate([A.gram_times(part) for part in parts])
    cast = blocks.Caster(dtype)
    G: Array = A.sum_blocks(lambda block, _: blocks.gram(cast(block)), rows=gram_block_rows(A))
    return G


def r_factor(A: RowSource, Vh: Array | None = None) -> Array:
    """The R of A's QR factorization, or that of ``A @ V``, in double precision."""
    dtype, width = double_dtype(A.dtype), A.shape[1] if Vh is None else len(Vh)
    factor = None if Vh is None else as_factor(A, Vh, dtype)

    def step(R: Array, block: Block, _: int) -> Array:
        block = blocks.cast(block, dtype)
        rows = blocks.to_dense(block) if factor is None else blocks.times(block, factor)
        return stacked_r_factor(R, rows)

    # Each block factors R again, so it should have several times the rows, if memory allows.
    read = max(width, A.row_entries)
    rows = max(min(4 * width, max(width, 2**24 // read)), BLOCK_ENTRIES // read)
    return A.fold(lambda: np.empty((0, width), dtype), step, stacked_r_factor, rows=rows)


def squared_norm(A: RowSource) -> float:
    """‖A‖_F². It is not finite if A is not, and may overflow or underflow."""
    return float(A.sum_blocks(lambda block, _: blocks.squared_norm(block)))


def sum_images(A: Operand, Vh: Array, term: Callable[[Array], Array]) -> Array:
    """Add up `term` of the row blocks of ``A @ V``, in the precision of V, without holding it."""
    if A.residence == "operator":
        return term(A.times(Vh))
    factor, cast = as_factor(A, Vh, Vh.dtype), blocks.Caster(Vh.dtype)
    total: Array = A.sum_blocks(lambda block, _: term(blocks.times(cast(block), factor)))
    return total
