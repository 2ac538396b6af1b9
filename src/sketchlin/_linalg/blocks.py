"""Arithmetic on one block of rows: dense, CSR, or CSR with an implicit rank-one shift.

Thin factors are held as rows (`Vh`, not `V`), which makes dense products faster.
"""

import threading
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from sketchlin._linalg import fused
from sketchlin._linalg.fused import FusedCSR
from sketchlin._linalg.small import adjoint, conjugate
from sketchlin._linalg.thin import THIN, thin_product
from sketchlin._linalg.types import Array, DType, double_dtype

# A dense array or a canonical `csr_array`. Only a centred sparse operand yields `ShiftedSparse`,
# and only a working copy `SplitSparse`.
Block: TypeAlias = Any

# Entries summed by one BLAS call: few enough to keep a single-precision sum accurate.
_SUM_LENGTH = 2**15


@dataclass(frozen=True)
class ShiftedSparse:
    """``sparse - outer(left, right)``, never formed."""

    sparse: Any
    left: Array
    right: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.left), len(self.right)

    @property
    def dtype(self) -> DType:
        return self.right.dtype

    @property
    def nnz(self) -> int:
        return int(self.sparse.nnz)

    def astype(self, dtype: DType) -> "ShiftedSparse":
        return ShiftedSparse(*(cast(part, dtype) for part in (self.sparse, self.left, self.right)))

    def toarray(self) -> Array:
        dense: Array = self.sparse.toarray()
        dense -= self.right if (self.left == 1).all() else np.outer(self.left, self.right)
        return dense


@dataclass(frozen=True)
class SplitSparse:
    """A sparse block whose fullest `columns` are held `dense`, for BLAS. It can only multiply."""

    columns: Array
    dense: Array
    #: CSR, of the whole block's shape, with nothing in those columns.
    rest: Any

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.dense), self.rest.shape[1]

    @property
    def dtype(self) -> DType:
        return self.dense.dtype

    def astype(self, dtype: DType) -> "SplitSparse":
        return SplitSparse(self.columns, self.dense.astype(dtype), cast(self.rest, dtype))


def with_data(block: Block, data: Array) -> Block:
    """A CSR block with new values and shared indices."""
    kind = FusedCSR if isinstance(block, FusedCSR) else scipy.sparse.csr_array
    return compressed(kind, block.shape, data, block.indices, block.indptr)


def as_fused(block: Block) -> Block:
    """The same block, marked so that the compiled kernels do its products if it is sparse."""
    if isinstance(block, ShiftedSparse):
        return ShiftedSparse(as_fused(block.sparse), block.left, block.right)
    if isinstance(block, np.ndarray):
        return block
    return compressed(FusedCSR, block.shape, block.data, block.indices, block.indptr)


def compressed(kind: Any, shape: tuple[int, int], *parts: Array) -> Block:
    """A CSR or CSC array of these very `parts`. SciPy's constructor would copy small slices."""
    block = kind(shape, dtype=parts[0].dtype)
    block.data, block.indices, block.indptr = parts
    return block


def _transposed(block: Block) -> Block:
    parts = block.data, block.indices, block.indptr
    return compressed(scipy.sparse.csc_array, block.shape[::-1], *parts)


def cast(block: Block, dtype: DType) -> Block:
    if block.dtype == dtype:
        return block
    if isinstance(block, np.ndarray | ShiftedSparse | SplitSparse):
        return block.astype(dtype)
    return with_data(block, block.data.astype(dtype))


class Caster:
    """`cast` into one buffer a thread, for a block that is dropped before the next is cast.

    Dask's workers give freed memory straight back to the system, so that a new array for each
    block would cost as much in page faults as the product that follows.
    """

    def __init__(self, dtype: DType) -> None:
        self.dtype = dtype
        self._this_thread = threading.local()

    def __call__(self, block: Block) -> Block:
        if block.dtype == self.dtype or not isinstance(block, np.ndarray):
            return cast(block, self.dtype)
        copy = self.scratch(block)
        copy[...] = block
        return copy

    def scratch(self, block: Block) -> Array:
        """This thread's buffer, in the shape and memory order of `block`."""
        n, d = block.shape
        if len(getattr(self._this_thread, "buffer", ())) < max(n * d, 1):
            # Blocks of one pass differ by a row.
            self._this_thread.buffer = np.empty((n + 1) * d, self.dtype)
        return shaped_like(block, self._this_thread.buffer)

    def __reduce__(self) -> tuple[type, tuple[DType]]:
        return Caster, (self.dtype,)


def shaped_like(block: Block, buffer: Array) -> Array:
    """The start of a flat buffer, in the shape and memory order of `block`."""
    is_column_major = isinstance(block, np.ndarray) and block.strides[0] <= block.strides[1]
    n, d = block.shape
    return buffer[: n * d].reshape((n, d), order="F" if is_column_major else "C")


def blas_ready(rows: Array, dtype: DType) -> Array:
    """`rows` as `dtype`: a view if BLAS can read it in place, else a copy."""
    short, long = sorted(rows.strides)
    inner = rows.shape[rows.strides.index(short)]
    readable = short == dtype.itemsize and long % short == 0 and long >= short * inner
    if rows.dtype == dtype and rows.flags.aligned and readable:
        return rows
    return rows.astype(dtype)


def to_dense(block: Block) -> Array:
    dense: Array = block if isinstance(block, np.ndarray) else block.toarray()
    return dense


def subtract(block: Array, mean: Array, out: Array) -> Array:
    """``block - mean``. A mean in double precision takes nothing from single-precision data."""
    if block.dtype == out.dtype != mean.dtype:  # Two steps in one precision beat a mixed one.
        head = mean.astype(out.dtype)
        np.subtract(block, head, out=out)
        block, mean = out, (mean - head).astype(out.dtype)
        if not mean.any():
            return out
    np.subtract(block, mean, out=out, casting="same_kind")
    return out


def times(block: Block, Vh: Array, out: Array | None = None) -> Array:
    """``block @ V``."""
    product: Array
    if isinstance(block, np.ndarray):
        # A thin product is faster as rows, even if it must then be transposed.
        if len(Vh) > THIN and (out is None or out.dtype == block.dtype):
            product = np.matmul(block, adjoint(Vh), out=out)
            return product
        product = thin_product(conjugate(Vh), block.T).T
    elif (by_kernel := _fused_times(block, Vh, out)) is not None:
        return by_kernel
    elif isinstance(block, ShiftedSparse):
        product = times(block.sparse, Vh)
        product -= block.left[:, None] * (block.right @ adjoint(Vh))
    elif isinstance(block, SplitSparse):
        product = times(block.rest, Vh)
        product += times(block.dense, Vh[:, block.columns])
    elif len(Vh) in (2, 3):  # SciPy's loop over a few vectors is slower than as many products.
        product = np.array([block @ v for v in conjugate(Vh)]).T
    else:
        product = block @ adjoint(Vh)
    if out is not None:
        out[...] = product
    return product


def left_times(block: Block, Y: Array) -> Array:
    """``Yᴴ @ block``."""
    product: Array
    if isinstance(block, np.ndarray):
        product = thin_product(adjoint(Y), block)
    elif (by_kernel := _fused_left_times(block, Y)) is not None:
        product = by_kernel.T
    elif isinstance(block, ShiftedSparse):
        product = left_times(block.sparse, Y)
        product -= (block.right[:, None] * (block.left @ conjugate(Y))).T
    elif isinstance(block, SplitSparse):
        product = left_times(block.rest, Y)
        product[:, block.columns] = left_times(block.dense, Y)
    else:
        product = (_transposed(block) @ conjugate(Y)).T
    return product


def _fused_times(block: Block, Vh: Array, out: Array | None) -> Array | None:
    if isinstance(block, ShiftedSparse) and isinstance(block.sparse, FusedCSR):
        return fused.times(block.sparse, Vh.T, block.left, -(Vh @ block.right), out)
    return fused.times(block, Vh.T, None, None, out) if isinstance(block, FusedCSR) else None


def _fused_left_times(block: Block, Y: Array) -> Array | None:
    if isinstance(block, ShiftedSparse) and isinstance(block.sparse, FusedCSR):
        return fused.transposed_times(block.sparse, Y, block.right, -(block.left @ Y))
    return fused.transposed_times(block, Y, None, None) if isinstance(block, FusedCSR) else None


def gram_times(block: Block, Vh: Array) -> Array:
    """``Vh @ blockᴴ @ block``."""
    if isinstance(block, np.ndarray):
        return left_times(block, thin_product(conjugate(Vh), block.T).T)
    return left_times(block, times(block, Vh))


def is_worth_densifying(entries: int, shape: tuple[int, int]) -> bool:
    """For a Gram matrix: BLAS does a term about a thousand times as fast as a sparse product."""
    return entries > 0.03 * shape[0] * shape[1]


def gram(block: Block) -> Array:
    """``blockᴴ @ block``, dense."""
    product: Array
    if isinstance(block, np.ndarray):
        product = adjoint(block) @ block
    elif is_worth_densifying(block.nnz, block.shape):
        product = gram(block.toarray())
    elif isinstance(block, ShiftedSparse):
        left, right = block.left, block.right
        half = left_times(block.sparse, left[:, None])[0] - np.vdot(left, left) / 2 * right
        cross = np.outer(conjugate(right), half)
        product = gram(block.sparse) - cross - adjoint(cross)
    else:
        product = sparse_gram(block).toarray()
    return product


def sparse_gram(block: Block) -> Block:
    """``blockᴴ @ block``, as CSR. SciPy's long sums would lose too much in single precision."""
    block = cast(block, double_dtype(block.dtype))
    return _transposed(block).tocsr().conj(copy=False) @ block


def row_squares(block: Block) -> Array:
    """The squared norm of each dense or CSR row, in the block's precision."""
    if not isinstance(block, np.ndarray):
        return np.asarray(with_data(block, np.abs(block.data) ** 2).sum(axis=1))
    parts = (block.real, block.imag) if block.dtype.kind == "c" else (block,)
    first, *others = (np.einsum("ij,ij->i", part, part) for part in parts)
    squares: Array = sum(others, first)
    return squares


def line_squares(block: Block) -> tuple[Array, Array]:
    """The squared norms of the rows and of the columns, in double precision."""
    if isinstance(block, np.ndarray):
        squares = np.square(np.abs(block), dtype=np.float64)
        return squares.sum(axis=1), squares.sum(axis=0)
    n, d = block.shape
    if not isinstance(block, ShiftedSparse):
        squares = with_data(block, np.square(np.abs(block.data), dtype=np.float64))
        return squares @ np.ones(d), np.ones(n) @ squares
    precise = block.astype(double_dtype(block.dtype))
    S, left, right = precise.sparse, precise.left, precise.right
    rows, columns = line_squares(S)
    rows += abs(left) ** 2 * squared_norm(right) - 2 * (left.conj() * (S @ right.conj())).real
    columns += abs(right) ** 2 * squared_norm(left) - 2 * (right.conj() * (left.conj() @ S)).real
    return np.maximum(rows, 0), np.maximum(columns, 0)


def squared_norm(block: Block) -> float:
    """The squared Frobenius norm."""
    if isinstance(block, ShiftedSparse):
        return _shifted_squared_norm(block)
    if isinstance(block, np.ndarray) and not block.flags.forc:
        lines = block if block.strides[0] > block.strides[1] else block.T
        if lines.shape[1] <= _SUM_LENGTH:
            return float(np.vecdot(lines, lines).real.sum(dtype=np.float64))
    entries = block.ravel(order="K") if isinstance(block, np.ndarray) else block.data
    if len(entries) <= _SUM_LENGTH:
        return float(np.vdot(entries, entries).real)
    pieces = (entries[start : start + _SUM_LENGTH] for start in range(0, len(entries), _SUM_LENGTH))
    return sum((float(np.vdot(piece, piece).real) for piece in pieces), 0.0)


def _shifted_squared_norm(block: ShiftedSparse) -> float:
    """Sum stored and unstored entries apart, since expanding the square would cancel."""
    sparse, dtype = block.sparse, double_dtype(block.dtype)
    left, right = block.left.astype(dtype), block.right.astype(dtype)
    pattern = with_data(sparse, np.ones(sparse.nnz))
    stored = sparse.data - np.repeat(left, np.diff(sparse.indptr)) * right[sparse.indices]
    # The unstored places of each line are weighed by the factor that does not hold the means.
    # It is usually all ones, and then the count is exact.
    lefts, rights = np.abs(left) ** 2, np.abs(right) ** 2
    if (right == 1).all():
        unstored = (rights.sum() - pattern @ rights) @ lefts
    else:
        unstored = (lefts.sum() - lefts @ pattern) @ rights
    return squared_norm(stored) + float(unstored)
