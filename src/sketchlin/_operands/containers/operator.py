"""SciPy `LinearOperator`s, which are known only through their products."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import numpy as np

from sketchlin._linalg.checks import check_finite
from sketchlin._linalg.small import adjoint
from sketchlin._linalg.threads import serial
from sketchlin._linalg.types import Array, DType, double_dtype, floating_dtype
from sketchlin._operands.base import Operand, Tally
from sketchlin._operands.blocks import Block
from sketchlin._operands.passes import BLOCK_ENTRIES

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

    def times(self, Vh: Array, precision: DType | None = None, *, name: str | None = None) -> Array:
        self.tally.passes += 1
        product = self.forward(adjoint(Vh))
        if name:
            check_finite(product, name)
        return product

    def sum_images(self, Vh: Array, term: Callable[[Array], Array]) -> Array:
        return term(self.times(Vh))

    def left_times(self, Y: Array) -> Array:
        self.tally.passes += 1
        return adjoint(self.backward(Y))

    def gram_times(self, Vh: Array, precision: DType | None = None) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            return self.left_times(self.times(Vh))

    def times_implicit(
        self, fill: Callable[[Block, int, Array], object], width: int, form: Callable[[], Array]
    ) -> Array:
        self.check_output_fits(width, self.dtype, "ask for fewer columns")
        return self.times(form(), name=self.name)

    def left_times_implicit(
        self, add: Callable[[Any, Block, int], Array], form: Callable[[], Array]
    ) -> Array:
        return self.left_times(form())

    def gram(self, dtype: DType) -> Array:
        d, step = self.shape[1], self._most_vectors()
        parts = (np.eye(min(step, d - start), d, start, dtype) for start in range(0, d, step))
        return np.concatenate([self.gram_times(part) for part in parts])

    def whole(self) -> Array:
        return self.times(np.eye(self.shape[1], dtype=double_dtype(self.dtype)))

    def diagonal(self) -> None:
        return None

    def take_rows(self, indices: Array) -> Array:
        selector = np.zeros((self.shape[0], len(indices)), self.dtype)
        selector[indices, np.arange(len(indices))] = 1
        return adjoint(self.backward(selector))

    def read(self, start: int, stop: int) -> Array:
        return self.take_rows(np.arange(start, stop))

    def row_ranges(self, rows: int | None = None) -> list[tuple[int, int]]:
        most = self._most_vectors()
        return super().row_ranges(min(rows or most, most))

    def _most_vectors(self) -> int:
        """Reading rows or columns takes a selector, which must stay small too."""
        return max(8, BLOCK_ENTRIES // max(self.shape))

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
        self.base, self.name = base, base.name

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
