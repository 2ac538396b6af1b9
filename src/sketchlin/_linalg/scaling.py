"""The guard against overflow and underflow: multiplication by a power of two, which is exact."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sketchlin._linalg.blocks import Block, ShiftedSparse, with_data
from sketchlin._linalg.types import Array, DType, is_single, real_dtype
from sketchlin._runtime.checks import check_finite


@dataclass(frozen=True)
class Scale:
    """The factor ``2**exponent``; false if that is 1. A dense block may have one a column."""

    exponent: Any = 0

    @classmethod
    def to_unit(cls, largest: float | Array) -> "Scale":
        """The scale that brings `largest` into [1/2, 1)."""
        if isinstance(largest, np.ndarray) and largest.ndim:
            return cls(-np.frexp(largest)[1].astype(int))
        return cls(-math.frexp(largest)[1])

    def __bool__(self) -> bool:
        return bool(self.exponent if isinstance(self.exponent, int) else self.exponent.any())

    def __mul__(self, other: "Scale") -> "Scale":
        return Scale(self.exponent + other.exponent)

    def __truediv__(self, other: "Scale") -> "Scale":
        return Scale(self.exponent - other.exponent)

    def halves(self) -> tuple["Scale", "Scale"]:
        """Two factors of this one, for when it may itself be out of range."""
        first = Scale(self.exponent // 2)
        return first, self / first

    def apply(self, block: Block) -> Block:
        """A number, an array or a sparse block, times the factor."""
        if not self:
            return block
        if isinstance(block, ShiftedSparse):
            # One factor holds ones or weights. The other holds means, of the entries' size.
            side = max("right", "left", key=lambda side: _octaves_from_one(getattr(block, side)))
            scaled = {part: self.apply(getattr(block, part)) for part in ("sparse", side)}
            return replace(block, **scaled)
        if hasattr(block, "nnz"):
            return with_data(block, self.apply(block.data))
        first, second = self.halves()
        return block * 2.0**first.exponent * 2.0**second.exponent

    def undo(self, block: Block) -> Block:
        return Scale(-self.exponent).apply(block)

    def in_input_units(self, values: Array, dtype: DType, name: str) -> Array:
        """Singular values or eigenvalues of A in its own precision, from those of the scaled A."""
        if not self and not is_single(dtype):
            return values.astype(real_dtype(dtype))
        with np.errstate(over="ignore"):
            unscaled: Array = np.ldexp(values, -self.exponent).astype(real_dtype(dtype))
        if not np.isfinite(unscaled).all():
            raise ValueError(f"The norm of {name} overflows {unscaled.dtype}; scale it down.")
        return unscaled


UNSCALED = Scale()


def _octaves_from_one(vector: Array) -> float:
    largest = float(np.abs(vector).max(initial=0))
    return abs(math.log2(largest)) if largest else math.inf


def largest_entry(block: Block, name: str = "A") -> float:
    """The largest real or imaginary part, in magnitude. Refuses NaN and infinity."""
    if isinstance(block, ShiftedSparse):
        shift = largest_entry(block.left, name) * largest_entry(block.right, name)
        return max(largest_entry(block.sparse, name), shift)
    entries: Array = block if isinstance(block, np.ndarray) else block.data
    check_finite(entries, name)
    parts = (entries.real, entries.imag) if entries.dtype.kind == "c" else (entries,)
    return max(float(np.abs(part).max(initial=0)) for part in parts)


def is_moderate(squares: Any, dtype: DType) -> Any:
    """Whether sums of squares are far from both ends of the range. NaN and zero are not."""
    limits = np.finfo(dtype)
    return (math.sqrt(limits.tiny) < squares) & (squares < math.sqrt(limits.max))
