"""SciPy `LinearOperator`s, which are known only through their products."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from sketchlin._linalg.checks import check_finite
from sketchlin._linalg.small import adjoint
from sketchlin._linalg.thin import column_major
from sketchlin._linalg.threads import serial
from sketchlin._linalg.types import Array, DType, double_dtype, floating_dtype
from sketchlin._operands.base import Operand, Tally
from sketchlin._operands.blocks import Block
from sketchlin._operands.passes import BLOCK_ENTRIES

State = TypeVar("State")


def as_linear_operator(data: Any) -> Any:
    """Anything with `shape` and `matvec`. SciPy's own conversion would drop its `matmat`."""
    if isinstance(data, LinearOperator):
        return data
    products = {key: getattr(data, key, None) for key in ("rmatvec", "matmat", "rmatmat")}
    if (dtype := getattr(data, "dtype", None)) is None:
        dtype = np.asarray(data.matvec(np.zeros(data.shape[1]))).dtype
    return LinearOperator(data.shape, data.matvec, dtype=dtype, **products)


class OperatorOperand(Operand):
    """Calls the user's functions from one thread only: they need not be thread-safe."""

    has_entries = False

    def __init__(self, operator: Any, name: str = "A", tally: Tally | None = None) -> None:
        dtype = np.float64 if operator.dtype is None else operator.dtype
        super().__init__(operator.shape, floating_dtype(dtype, name), tally)
        self.operator = _guarded(operator, name)
        self.name = name

    def own_threads(self) -> AbstractContextManager[None]:
        """BLAS's threads are the only ones that the user's products can have."""
        return nullcontext()

    def forward(self, V: Array) -> Array:
        """``A @ V``."""
        return self._typed(self.operator.matmat(V), V)

    def backward(self, Y: Array) -> Array:
        """``Aᴴ @ Y``."""
        return self._typed(self.operator.rmatmat(Y), Y)

    def _typed(self, product: Array, factor: Array) -> Array:
        dtype = np.result_type(self.dtype, factor.dtype)
        if np.iscomplexobj(product) and dtype.kind != "c":
            raise TypeError(
                f"A LinearOperator of dtype {self.dtype} gave complex values; correct its dtype."
            )
        return np.asarray(product, dtype)

    def times(self, Vh: Array, precision: DType | None = None, *, name: str | None = None) -> Array:
        self.tally.passes += 1
        product = self.forward(adjoint(self.as_factor(Vh, np.result_type(self.dtype, Vh.dtype))))
        if name:
            check_finite(product, name)
        return product

    def sum_images(self, Vh: Array, term: Callable[[Array], Array]) -> Array:
        return term(self.times(Vh))

    def left_times(self, Y: Array) -> Array:
        self.tally.passes += 1
        return adjoint(self.backward(Y))

    def residual_times(self, B: Array, Xh: Array) -> tuple[Array, Array]:
        R = B - self.times(Xh)
        return self.left_times(R), np.vecdot(R.T, R.T).real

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

    def as_factor(self, Vh: Array, dtype: DType) -> Array:
        """Most operators wrap a sparse matrix, which would copy any other order, and slowly."""
        return column_major(Vh, dtype)

    def diagonal(self) -> None:
        return None

    def take_rows(self, indices: Array) -> Array:
        selector = np.zeros((self.shape[0], len(indices)), self.dtype)
        selector[indices, np.arange(len(indices))] = 1
        return adjoint(self.backward(selector))

    def take_columns(self, indices: Array) -> Array:
        return adjoint(self.adjoint().take_rows(indices))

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


class AdjointByProducts(OperatorOperand):
    """The adjoint of a matrix that cannot be read by columns. That matrix counts the passes."""

    def __init__(self, base: Operand, name: str = "A") -> None:
        Operand.__init__(self, (base.shape[1], base.shape[0]), base.dtype)
        self.base, self.name = base, name

    @property
    def finest_dtype(self) -> DType:
        return self.base.finest_dtype

    def forward(self, V: Array) -> Array:
        return adjoint(self.base.left_times(self.base.as_rows(V)))

    def backward(self, Y: Array) -> Array:
        return np.asarray(self.base.times(adjoint(Y)))


def _guarded(operator: Any, name: str) -> Any:
    """The same operator, whose products are new arrays and leave their argument alone."""
    if isinstance(operator, _Guard):
        return operator
    if type(operator).__module__ == LinearOperator.__module__:
        parts = getattr(operator, "args", ())
        if any(isinstance(part, LinearOperator) for part in parts):
            # A sum, product or transpose hands arrays from part to part, so each needs a guard.
            return type(operator)(
                *(_guarded(p, name) if isinstance(p, LinearOperator) else p for p in parts)
            )
        if parts and (isinstance(parts[0], np.ndarray) or scipy.sparse.issparse(parts[0])):
            return operator
    return _Guard(operator, name)


class _Guard(LinearOperator):  # type: ignore[misc]
    """Copies all that goes to and from the user's functions, which may overwrite or reuse it."""

    def __init__(self, operator: Any, name: str) -> None:
        super().__init__(np.float64 if operator.dtype is None else operator.dtype, operator.shape)
        self.operator, self.name = operator, name

    def _matmat(self, X: Array) -> Array:
        return self._multiply(X, "matmat", "matvec", self.shape[0])

    def _rmatmat(self, X: Array) -> Array:
        if _defines(self.operator, "adjoint") and not _defines(self.operator, "rmatmat"):
            return np.asarray(_guarded(self.operator.H, self.name).matmat(X))
        return self._multiply(X, "rmatmat", "rmatvec", self.shape[1])

    def _multiply(self, X: Array, by_block: str, by_vector: str, height: int) -> Array:
        dtype = np.result_type(floating_dtype(self.dtype, self.name), X.dtype)
        shape = height, X.shape[1]
        if _defines(self.operator, by_block):
            product = np.array(getattr(self.operator, by_block)(np.array(X, dtype)))
            if product.shape != shape:
                raise ValueError(
                    f"The {by_block} of {self.name} gave the shape {product.shape} for an argument "
                    f"of shape {X.shape}; it must give {shape}."
                )
            return product
        if not _defines(self.operator, by_vector):
            raise TypeError(
                f"{self.name} is, or is made from, a LinearOperator without an adjoint; "
                "give that operator rmatvec or rmatmat."
            )
        # SciPy's own loop stacks the results only at the end, when a reused one is overwritten.
        multiply = getattr(self.operator, by_vector)
        columns = [_times_vector(multiply, column, dtype) for column in X.T]
        return np.array(columns).reshape(shape[::-1]).T


def _times_vector(multiply: Callable[[Array], Array], vector: Array, dtype: DType) -> Array:
    """SciPy's solvers pass flat vectors and its `matmat` passes columns; some code takes one."""
    try:
        return multiply(np.array(vector, dtype)).flatten()
    except (ValueError, IndexError, MemoryError) as error:
        try:
            return multiply(np.array(vector[:, None], dtype)).flatten()
        except Exception:
            raise error from error.__cause__


def _defines(operator: Any, method: str) -> bool:
    """Whether the user wrote this method, or SciPy would derive it from another."""
    given = vars(operator)
    if "_CustomLinearOperator__matvec_impl" in given:  # Built from functions, not by subclassing.
        return given.get(f"_CustomLinearOperator__{method}_impl") is not None
    return any(
        name in given or getattr(type(operator), name) is not getattr(LinearOperator, name)
        for name in (method, f"_{method}")
    )
