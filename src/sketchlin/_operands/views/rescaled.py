"""Keep squares of very large and very small entries within the range of their dtype."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sketchlin._linalg.checks import check_finite
from sketchlin._linalg.types import Array, DType
from sketchlin._operands.base import Operand
from sketchlin._operands.blocks import Block, ShiftedSparse, with_data
from sketchlin._operands.containers.operator import OperatorOperand


def rescaled(block: Block, exponent: int | Array) -> Block:
    """``block * 2**exponent``, which is exact. A dense block may have an exponent a column."""
    if not np.any(exponent):
        return block
    if isinstance(block, ShiftedSparse):
        sparse = rescaled(block.sparse, exponent)
        if (block.left == 1).all():
            return ShiftedSparse(sparse, block.left, rescaled(block.right, exponent))
        return ShiftedSparse(sparse, rescaled(block.left, exponent), block.right)
    if not isinstance(block, np.ndarray):
        return with_data(block, rescaled(block.data, exponent))
    # In two steps, because the factor itself may be out of range.
    return block * 2.0 ** (exponent // 2) * 2.0 ** (exponent - exponent // 2)


def largest_entry(block: Block, name: str = "A") -> float:
    """The largest real or imaginary part, in magnitude. Refuses NaN and infinity."""
    if isinstance(block, ShiftedSparse):
        shift = largest_entry(block.left, name) * largest_entry(block.right, name)
        return max(largest_entry(block.sparse, name), shift)
    entries: Array = block if isinstance(block, np.ndarray) else block.data
    check_finite(entries, name)
    parts = (entries.real, entries.imag) if entries.dtype.kind == "c" else (entries,)
    return max(float(np.abs(part).max(initial=0)) for part in parts)


def unit_exponent(largest: float) -> int:
    """The power of two that brings `largest` into [1/2, 1)."""
    return -math.frexp(largest)[1]


def is_moderate(squares: Any, dtype: DType) -> Any:
    """Whether sums of squares are far from both ends of the range. NaN and zero are not."""
    limits = np.finfo(dtype)
    return (math.sqrt(limits.tiny) < squares) & (squares < math.sqrt(limits.max))


def fixed_probes(count: int, length: int, dtype: DType) -> Array:
    """Unit rows with no structure, for finding an operator's scale without spending a seed."""
    probes = np.sin(np.arange(1.0, count * length + 1) ** 2).reshape(count, length)
    unit: Array = (probes / np.linalg.norm(probes, axis=1, keepdims=True)).astype(dtype)
    return unit


def normalized(operand: Operand, name: str = "A", beside: float = 0.0) -> tuple[Operand, int]:
    """Return ``operand * 2**exponent``, with entries of about 1, and the exponent. Refuses NaN.

    A number that is to be scaled `beside` it counts as an entry.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        if isinstance(operand, OperatorOperand):
            image = operand.times(fixed_probes(4, operand.shape[1], operand.dtype))
            largest = largest_entry(image, name)
        else:
            largest = operand.fold(
                float, lambda most, block, _: max(most, largest_entry(block, name)), max
            )
    if not (exponent := unit_exponent(max(largest, beside))):
        return operand, 0
    if isinstance(operand, OperatorOperand):
        return _RescaledOperator(operand, exponent), exponent
    return operand.mapped(_Rescale(exponent)), exponent


def within_range(operand: Operand) -> tuple[Operand, int, float]:
    """Return ``operand * 2**exponent``, the exponent, and that matrix's squared norm."""
    with np.errstate(all="ignore"):
        total = operand.squared_norm()
    if is_moderate(total, operand.dtype):
        return operand, 0, total
    operand, exponent = normalized(operand)
    return operand, exponent, operand.squared_norm()


@dataclass(frozen=True)
class _Rescale:
    exponent: int

    def __call__(self, block: Block, start: int) -> Block:
        return rescaled(block, self.exponent)

    def adjoint(self) -> Self:
        return self


class _RescaledOperator(OperatorOperand):
    """Scales half before the user's product and half after, so that neither leaves the range."""

    def __init__(self, base: OperatorOperand, exponent: int) -> None:
        Operand.__init__(self, base.shape, base.dtype, base.tally)
        self.base, self.name = base, base.name
        self.before = exponent // 2
        self.after = exponent - self.before

    def forward(self, V: Array) -> Array:
        product: Array = rescaled(self.base.forward(rescaled(V, self.before)), self.after)
        return product

    def backward(self, Y: Array) -> Array:
        product: Array = rescaled(self.base.backward(rescaled(Y, self.before)), self.after)
        return product
