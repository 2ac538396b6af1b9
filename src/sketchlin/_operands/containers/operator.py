"""SciPy `LinearOperator`s, which are known only through their products."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import numpy as np

from sketchlin._linalg.small import adjoint
from sketchlin._linalg.threads import serial
from sketchlin._linalg.types import Array, DType, floating_dtype
from sketchlin._operands.base import BLOCK_ENTRIES, Operand, Tally
from sketchlin._operands.blocks import Block

State = TypeVar("State")


class OperatorOperand(Operand):
    """Calls the user's functions from one thread only: they need not be thread-safe."""

    has_entries = False

    def __init__(self, operator: Any, name: str = "A", tally: Tally | None = None) -> None:
        dtype = np.float64 if operator.dtype is None else operator.dtype
        super().__init__(operator.shape, floating_dtype(dtype, name), tally)
        self.operator = operator
        self.name = name

    def own_threads(self) -> AbstractContextManager[None]:
        """BLAS's threads are the only ones that the user's products can have."""
        return nullcontext()

    def forward(self, V: Array) -> Array:
        """``A @ V``."""
        return _owned(self.operator.matmat(V), V, self.dtype)

    def backward(self, Y: Array) -> Array:
        """``Aᴴ @ Y``."""
        try:
            return _owned(self.operator.rmatmat(Y), Y, self.dtype)
        except (NotImplementedError, TypeError) as error:
            if self._has_adjoint():
                raise
            raise TypeError(
                f"{self.name} is a LinearOperator without an adjoint; give it rmatvec or rmatmat."
            ) from error

    def _has_adjoint(self) -> bool:
        try:
            self.operator.rmatvec(np.zeros(self.shape[0], self.dtype))
        except NotImplementedError:
            return False
        return True

    def times(self, Vh: Array, precision: DType | None = None) -> Array:
        self.tally.passes += 1
        return self.forward(adjoint(Vh))

    def left_times(self, Y: Array) -> Array:
        self.tally.passes += 1
        return adjoint(self.backward(Y))

    def gram_times(self, Vh: Array) -> Array:
        return self.left_times(self.times(Vh))

    def take_rows(self, indices: Array) -> Array:
        selector = np.zeros((self.shape[0], len(indices)), self.dtype)
        selector[indices, np.arange(len(indices))] = 1
        return adjoint(self.backward(selector))

    def read(self, start: int, stop: int) -> Array:
        return self.take_rows(np.arange(start, stop))

    def row_ranges(self, rows: int | None = None) -> list[tuple[int, int]]:
        # Reading rows takes a selector with n rows, which must stay small too.
        most = max(8, BLOCK_ENTRIES // max(self.shape))
        return super().row_ranges(min(rows or most, most))

    def fold(
        self,
        init: Callable[[], State],
        step: Callable[[State, Block, int], State],
        merge: Callable[[State, State], State],
        *,
        rows: int | None = None,
    ) -> State:
        with serial():
            return super().fold(init, step, merge, rows=rows)

    def as_hermitian(self) -> Operand:
        return _HermitianOperand(self.operator, self.name, self.tally)

    def adjoint(self) -> Operand:
        return _AdjointOperand(self)


class _HermitianOperand(OperatorOperand):
    def backward(self, Y: Array) -> Array:
        return self.forward(Y)


class _AdjointOperand(OperatorOperand):
    def __init__(self, base: OperatorOperand) -> None:
        Operand.__init__(self, (base.shape[1], base.shape[0]), base.dtype, base.tally)
        self.base = base

    def forward(self, V: Array) -> Array:
        return self.base.backward(V)

    def backward(self, Y: Array) -> Array:
        return self.base.forward(Y)


def _owned(product: Any, factor: Array, dtype: DType) -> Array:
    """A copy, since an operator may return its argument or a buffer that it reuses."""
    if np.iscomplexobj(product) and dtype.kind != "c" and factor.dtype.kind != "c":
        raise TypeError(
            f"A LinearOperator of dtype {dtype} gave complex values; correct its dtype."
        )
    return np.array(product, dtype=np.result_type(dtype, factor.dtype))
