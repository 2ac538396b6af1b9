"""The matrix AᴴA as solvers see it: applied or formed, in a chosen precision."""

import math
from collections.abc import Callable

import numpy as np

from sketchlin._linalg.thin import copy_thin
from sketchlin._linalg.threads import PARALLEL_WORK, thread_count
from sketchlin._linalg.types import Array, DType, epsilon
from sketchlin._operands import Block, Operand, blocks
from sketchlin._operands.base import BLOCK_ENTRIES
from sketchlin._operands.views.rescaled import fixed_probes
from sketchlin._operands.views.working_copy import WorkingCopy, affords_copy


class OutOfRange(ArithmeticError):
    """A's entries are not finite, or their squares leave the range of the working precision."""


def check_range(squared_norm: float, dtype: DType) -> None:
    """Demand room for squares on both sides, also for those of values as small as eps·σ₁."""
    low, high = (1e-14, 1e26) if epsilon(dtype) > 1e-10 else (1e-90, 1e90)
    if not low < squared_norm < high:
        raise OutOfRange


class Gram:
    """AᴴA divided by `unit`, which brings its eigenvalues to at most about 1.

    The first pass also measures ‖A‖_F², which finds NaN at no further cost, and fills the working
    copy, if a lower precision was asked for.
    """

    def __init__(self, operand: Operand, dtype: DType) -> None:
        self.operand = operand
        self.dtype = dtype
        self.size = operand.shape[1]
        self.unit = 0.0
        #: ‖A‖_F², once known. An operator never tells it.
        self.total: float | None = None

    @property
    def trace(self) -> float | None:
        return None if self.total is None else self.total / self.unit

    def apply(self, Vh: Array) -> Array:
        """``Vh @ AᴴA / unit``, for rows of unit length."""
        if self.operand.has_entries:
            factor = self.operand.as_factor(Vh, self.dtype)
            product = self._sum(lambda block: blocks.gram_times(block, factor), copy=True)
        else:
            with np.errstate(over="ignore", invalid="ignore"):
                product = self.operand.gram_times(Vh)
            largest = float(np.abs(product).max())
            if not self.unit:
                check_range(largest, self.operand.dtype)
                self.unit = largest * self.size
            elif not math.isfinite(largest):
                raise OutOfRange
        return self._in_units(product)

    def form(self) -> Array:
        """The whole matrix. Only its lower triangle need be right."""
        if not self.operand.has_entries:
            step = max(8, BLOCK_ENTRIES // max(self.operand.shape))
            starts = range(0, self.size, step)
            # An unstructured row goes first, to set the unit whatever A's first columns hold.
            self.apply(fixed_probes(1, self.size, self.dtype))
            parts = [np.eye(min(step, self.size - i), self.size, i, self.dtype) for i in starts]
            whole = np.concatenate([self.apply(part) for part in parts])
            self.total = float(np.trace(whole).real) * self.unit
            return whole
        # Each block clears and adds a whole Gram matrix, so blocks must be long.
        rows = max(BLOCK_ENTRIES // self.size, min(4096, 12 * BLOCK_ENTRIES // self.size))
        n = self.operand.shape[0]
        if n * self.size**2 > PARALLEL_WORK:
            rows = min(rows, max(256, -(-n // thread_count())))
        whole = self._sum(blocks.gram, rows=None if self.operand.is_sparse else rows)
        return self._in_units(whole)

    def _in_units(self, product: Array) -> Array:
        product *= 1 / self.unit
        if product.dtype == self.dtype and product.flags.c_contiguous:
            return product
        return copy_thin(product, np.empty(product.shape, self.dtype))

    def _sum(
        self, term: Callable[[Block], Array], *, copy: bool = False, rows: int | None = None
    ) -> Array:
        operand, dtype = self.operand, self.dtype
        cast = blocks.Caster(dtype)
        if self.unit:
            return operand.sum_arrays(lambda block: term(cast(block)), rows=rows)
        lowers = dtype.itemsize < operand.dtype.itemsize
        working = WorkingCopy(operand) if copy and lowers and affords_copy(operand) else None

        def survey(block: Block, start: int) -> tuple[Array, float]:
            with np.errstate(all="ignore"):
                squared_norm = blocks.squared_norm(block)
                return term(working.store(block, start) if working else cast(block)), squared_norm

        with np.errstate(all="ignore"):
            product, total = operand.sum_blocks(survey, rows=rows)
        check_range(total, min(dtype, operand.dtype, key=lambda each: each.itemsize))
        self.total = self.unit = total
        self.operand = working or operand
        return np.asarray(product)
