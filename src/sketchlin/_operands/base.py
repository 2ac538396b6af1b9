"""The operand interface: the work that algorithms may ask of any matrix."""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from sketchlin._linalg.checks import check_finite
from sketchlin._linalg.small import adjoint, stacked_triangle
from sketchlin._linalg.thin import column_major
from sketchlin._linalg.threads import PARALLEL_WORK, thread_count
from sketchlin._linalg.types import Array, DType, Rows, double_dtype
from sketchlin._operands import blocks
from sketchlin._operands.blocks import Block
from sketchlin._operands.passes import BLOCK_ENTRIES, RowBlocks, Tally, stack

__all__ = ["BlockMap", "Operand", "Tally"]


class BlockMap(Protocol):
    """A change to every block that keeps its shape and dtype."""

    def __call__(self, block: Block, start: int) -> Block: ...

    def adjoint(self) -> "BlockMap":
        """The same change, for blocks of the conjugate transpose."""


class Operand(RowBlocks):
    """A container implements `read`, and overrides whatever else it can do better.

    The flags say what work costs. Outside this package, only the solvers' plan reads them.
    """

    #: Whether blocks are CSR. A Dask array only declares this, so its blocks may be otherwise.
    is_sparse = False
    #: Whether a pass costs only arithmetic. If not, solvers spend arithmetic to save passes.
    in_memory = True
    #: Whether the blocks, though not in this process's memory, wait in that of Dask's workers.
    is_persisted = False
    #: Whether entries can be read cheaply; a `LinearOperator` gives them only through products.
    has_entries = True

    @property
    def finest_dtype(self) -> DType:
        """The most precise dtype in which products can be had."""
        return double_dtype(self.dtype) if self.has_entries else self.dtype

    def adjoint(self) -> "Operand | None":
        """The conjugate transpose, or None if reading by columns would be slow."""
        return None

    def as_hermitian(self) -> "Operand":
        """The same matrix, given the promise that it is its own adjoint."""
        return self

    def mapped(self, change: "BlockMap") -> "Operand":
        """The same matrix with `change` applied to each block as it is read."""
        return _MappedOperand(self, change)

    def times(self, Vh: Array, precision: DType | None = None, *, name: str | None = None) -> Rows:
        """``A @ V``, n×k, from the k×d matrix Vᴴ. The products may use a lower `precision`.

        Given a `name` to call the matrix by, it refuses NaN and infinity.
        """
        dtype = np.result_type(self.dtype, Vh.dtype)
        factor = self.as_factor(Vh, precision or dtype)
        cast = blocks.Caster(factor.dtype)

        def fill(block: Block, _: int, out: Array) -> None:
            with np.errstate(invalid="ignore"):
                blocks.times(cast(block), factor, out)
            if name:
                check_finite(out, name)

        return self.map_rows(fill, len(Vh), dtype)

    def sum_images(self, Vh: Array, term: Callable[[Array], Array]) -> Array:
        """Add up `term` of the row blocks of ``A @ V``, in the precision of V; it is not held."""
        factor, cast = self.as_factor(Vh, Vh.dtype), blocks.Caster(Vh.dtype)
        return self.sum_arrays(lambda block: term(blocks.times(cast(block), factor)))

    def left_times(self, Y: Rows) -> Array:
        """``Yᴴ @ A``, k×d, where `Y` came from `map_rows` or `as_rows`."""
        product: Array = self.sum_beside(Y, blocks.left_times)
        return product

    def residual_times(self, B: Rows, Xh: Array) -> tuple[Array, Array]:
        """``Rᴴ @ A`` and R's squared column norms, for ``R = B - A @ X``; one fused pass."""
        factor, cast = self.as_factor(Xh, Xh.dtype), blocks.Caster(Xh.dtype)

        def term(block: Block, beside: Array) -> tuple[Array, Array]:
            block = cast(block)
            R = beside - blocks.times(block, factor)
            return blocks.left_times(block, R), np.vecdot(R.T, R.T).real

        sums: tuple[Array, Array] = self.sum_beside(B, term)
        return sums

    def gram_times(self, Vh: Array, precision: DType | None = None) -> Array:
        """The fused product ``Vh @ Aᴴ @ A``, in one pass; by default in the operand's precision."""
        factor = self.as_factor(Vh, precision or self.dtype)
        cast = blocks.Caster(factor.dtype)
        return self.sum_arrays(lambda block: blocks.gram_times(cast(block), factor))

    def times_implicit(
        self, fill: Callable[[Block, int, Array], object], width: int, form: Callable[[], Array]
    ) -> Rows:
        """``A @ V``, where `fill` multiplies a block by V, and `form` gives Vᴴ if it must."""
        return self.map_rows(fill, width, self.dtype, rows=self.long_block_rows())

    def left_times_implicit(
        self, add: Callable[[Any, Block, int], Array], form: Callable[[], Array]
    ) -> Array:
        """``Yᴴ @ A``, where `add` adds a block's part to a sum or to None, and `form` gives Y."""
        product: Any = self.fold(lambda: None, add, _add_quietly, rows=self.long_block_rows())
        return np.asarray(product)

    def gram(self, dtype: DType) -> Array:
        """AᴴA, from products in `dtype`; one pass."""
        cast = blocks.Caster(dtype)
        return self.sum_arrays(lambda block: blocks.gram(cast(block)), rows=self.gram_block_rows())

    def triangle(self, Vh: Array | None = None) -> Array:
        """The R of A's QR factorization, or that of ``A @ V``, in double precision; one pass."""
        dtype, width = double_dtype(self.dtype), self.shape[1] if Vh is None else len(Vh)
        factor = None if Vh is None else self.as_factor(Vh, dtype)

        def step(R: Array, block: Block, _: int) -> Array:
            block = blocks.cast(block, dtype)
            rows = blocks.to_dense(block) if factor is None else blocks.times(block, factor)
            return stacked_triangle(R, rows)

        # Each block factors R again, so it should have several times the rows, if memory allows.
        read = max(width, self.row_entries)
        rows = max(min(4 * width, max(width, 2**24 // read)), BLOCK_ENTRIES // read)
        return self.fold(lambda: np.empty((0, width), dtype), step, stacked_triangle, rows=rows)

    def whole(self) -> Array:
        """All of the matrix, dense; possibly a view of the user's data."""
        return blocks.to_dense(self.loaded())

    def loaded(self) -> Block:
        """All of the matrix, as one block in memory."""
        self.tally.passes += 1
        return self.read(0, self.shape[0])

    def held(self, most: int) -> Block | None:
        """The matrix as one block, if it is at hand and has at most `most` entries."""
        is_at_hand = self.in_memory and self.has_entries and self.stored_entries <= most
        return self.read(0, self.shape[0]) if is_at_hand else None

    def as_factor(self, Vh: Array, dtype: DType) -> Array:
        """`Vh` in the memory order that this operand's products read without a copy."""
        return column_major(Vh, dtype) if self.is_sparse else np.asarray(Vh, dtype, order="C")

    def squared_norm(self) -> float:
        """‖A‖_F². It is not finite if A is not, and may overflow or underflow."""
        return float(self.sum_blocks(lambda block, _: blocks.squared_norm(block)))

    def squared_residual(self, Vh: Array) -> float | None:
        """‖A − A V Vᴴ‖_F² without cancellation; None if that would cost far more than a product."""
        if self.is_sparse or not self.has_entries:
            return None

        def term(block: Block, _: int) -> float:
            block = blocks.cast(block, Vh.dtype)
            residual = blocks.times(block, Vh) @ Vh
            residual -= block
            return blocks.squared_norm(residual)

        return float(self.sum_blocks(term))

    def diagonal(self) -> Array | None:
        """The diagonal of a square matrix; None if its entries cannot be read."""
        diagonal = self.map_rows(
            lambda block, start, out: np.copyto(out, block.diagonal(start)), None, self.dtype
        )
        return np.asarray(diagonal)

    def hermitian_columns(self, indices: Array, read: dict[int, Block]) -> Callable[[Array], Array]:
        """Prepare to give any rows of these columns, which are the conjugates of rows.

        The caller keeps `read` between calls, so that no row is fetched twice.
        """
        if self.in_memory:
            rows = self.take_rows(indices)
        else:
            if missing := sorted(set(indices.tolist()) - read.keys()):
                read.update(zip(missing, self._single_rows(missing), strict=True))
            rows = stack([read[index] for index in indices])
        check_finite(rows, "K")
        return functools.partial(_columns_of_rows, rows)

    def _single_rows(self, indices: list[int]) -> list[Block]:
        rows = self.take_rows(np.array(indices))
        return [rows[i : i + 1] for i in range(len(indices))]

    def long_block_rows(self) -> int | None:
        """Rows in a block, for a pass that has a fixed cost for each block."""
        n, d = self.shape
        if self.is_sparse or not self.has_entries or n * d <= BLOCK_ENTRIES // 2:
            return None
        if not self.in_memory:  # Never split the container's own chunks.
            return max(4 * BLOCK_ENTRIES // d, self.row_ranges()[0][1])
        entries = (64 if self._reads_views() else 4) * BLOCK_ENTRIES
        return min(max(16, entries // d), -(-n // 2))

    def _reads_views(self) -> bool:
        return False

    def gram_block_rows(self) -> int | None:
        """Rows in a block that clears and adds a whole Gram matrix, and so must be long."""
        n, d = self.shape
        if not blocks.is_worth_densifying(self.stored_entries, self.shape):
            return None
        rows = max(BLOCK_ENTRIES // d, min(8192, 16 * BLOCK_ENTRIES // d), 16)
        return min(rows, max(256, -(-n // thread_count()))) if n * d * d > PARALLEL_WORK else rows


class _MappedOperand(Operand):
    def __init__(self, base: Operand, change: BlockMap) -> None:
        super().__init__(base.shape, base.dtype, base.tally)
        self.base = base
        self.change = change
        self.is_sparse = base.is_sparse
        self.in_memory = base.in_memory

    @property
    def stored_entries(self) -> int:
        return self.base.stored_entries

    def row_ranges(self, rows: int | None = None) -> list[tuple[int, int]]:
        return self.base.row_ranges(rows)

    def read(self, start: int, stop: int) -> Block:
        return self.change(self.base.read(start, stop), start)

    def adjoint(self) -> Operand | None:
        flipped = self.base.adjoint()
        return flipped and flipped.mapped(self.change.adjoint())


def _columns_of_rows(rows: Block, places: Array) -> Array:
    return adjoint(blocks.to_dense(rows[:, places]))


def _add_quietly(earlier: Any, later: Any) -> Any:
    with np.errstate(all="ignore"):
        earlier += later
    return earlier
