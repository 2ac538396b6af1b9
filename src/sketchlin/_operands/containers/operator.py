"""SciPy `LinearOperator`s, which are known only through their products."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from sketchlin._linalg.scaling import Scale
from sketchlin._linalg.types import Array, DType, floating_dtype
from sketchlin._operands.audit import Audit
from sketchlin._operands.by_products import ProductOperand
from sketchlin._operands.containers.adapter import Adapter, Request, count_axes
from sketchlin._operands.operand import Operand
from sketchlin._operands.row_source import Tally


class Operator(Adapter):
    """Anything with `shape` and `matvec`."""

    @classmethod
    def recognises(cls, data: Any) -> bool:
        return hasattr(data, "matvec") and count_axes(data) == 2

    def read(self, request: Request) -> Operand:
        return UserOperator(_as_linear_operator(self.data), request.name)


def _as_linear_operator(data: Any) -> Any:
    """SciPy's own conversion would drop the object's `matmat`."""
    if isinstance(data, LinearOperator):
        return data
    products = {key: getattr(data, key, None) for key in ("rmatvec", "matmat", "rmatmat")}
    if (dtype := getattr(data, "dtype", None)) is None:
        dtype = np.asarray(data.matvec(np.zeros(data.shape[1]))).dtype
    return LinearOperator(data.shape, data.matvec, dtype=dtype, **products)


class UserOperator(ProductOperand):
    def __init__(self, operator: Any, name: str = "A") -> None:
        dtype = floating_dtype(np.float64 if operator.dtype is None else operator.dtype, name)
        guarded, tally = _guarded(operator, name, dtype), Tally()
        forward, backward = (
            functools.partial(_typed_product, multiply, dtype)
            for multiply in (guarded.matmat, guarded.rmatmat)
        )
        audit = Audit((forward, backward), dtype, tally, name)
        super().__init__(operator.shape, dtype, audit.forward, audit.backward, tally)
        self.operator = operator


def _typed_product(multiply: Callable[[Array], Array], declared: DType, X: Array) -> Array:
    product, dtype = multiply(X), np.result_type(declared, X.dtype)
    if np.iscomplexobj(product) and dtype.kind != "c":
        raise TypeError(
            f"A LinearOperator of dtype {declared} gave complex values; correct its dtype."
        )
    return np.asarray(product, dtype)


def _guarded(operator: Any, name: str, whole: DType) -> Any:
    """The same operator, whose products are new arrays and leave their argument alone.

    `whole` is the dtype of the sum or product that it is a part of, or else its own.
    """
    if isinstance(operator, _Guard):
        return operator
    if type(operator).__module__ == LinearOperator.__module__:
        parts = getattr(operator, "args", ())
        if any(isinstance(part, LinearOperator) for part in parts):
            # A sum, product or transpose hands arrays from part to part, so each needs a guard.
            return type(operator)(
                *(_guarded(p, name, whole) if isinstance(p, LinearOperator) else p for p in parts)
            )
        if parts and (isinstance(parts[0], np.ndarray) or scipy.sparse.issparse(parts[0])):
            return operator
    return _Guard(operator, name, whole)


class _Guard(LinearOperator):  # type: ignore[misc]
    """Copies all that goes to and from the user's functions, which may overwrite or reuse it."""

    def __init__(self, operator: Any, name: str, whole: DType) -> None:
        super().__init__(np.float64 if operator.dtype is None else operator.dtype, operator.shape)
        self.operator, self.name = operator, name
        self.own = floating_dtype(self.dtype, name)
        #: The dtype of its vectors. A part keeps the whole's precision, unless it refuses that.
        self.takes = np.result_type(self.own, whole)

    def _matmat(self, X: Array) -> Array:
        return self._multiply(X, "matmat", "matvec", self.shape[0])

    def _rmatmat(self, X: Array) -> Array:
        if _defines(self.operator, "adjoint") and not _defines(self.operator, "rmatmat"):
            return np.asarray(_guarded(self.operator.H, self.name, self.takes).matmat(X))
        return self._multiply(X, "rmatmat", "rmatvec", self.shape[1])

    def _multiply(self, X: Array, by_block: str, by_vector: str, height: int) -> Array:
        multiply = functools.partial(self._call, by_block, by_vector, height)
        if self.takes != self.own:
            try:
                return _in_dtype(multiply, X, self.takes)
            except (RuntimeError, TypeError, ValueError):
                self.takes = self.own
        return _in_dtype(multiply, X, self.own)

    def _call(self, by_block: str, by_vector: str, height: int, X: Array, dtype: DType) -> Array:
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
        columns = [_times_vector(self.operator, by_vector, column, dtype) for column in X.T]
        return np.array(columns).reshape(shape[::-1]).T


def _in_dtype(multiply: Callable[[Array, DType], Array], X: Array, dtype: DType) -> Array:
    """A product with X, from a function that takes only `dtype`."""
    if np.can_cast(X.dtype, dtype):
        return multiply(X, dtype)
    if X.dtype.kind == "c" and dtype.kind != "c":
        return _in_dtype(multiply, X.real, dtype) + 1j * _in_dtype(multiply, X.imag, dtype)
    scale = Scale.to_unit(np.abs(X).max(axis=0))  # Single precision has less range.
    product = multiply(scale.apply(X), dtype)
    return np.asarray(scale.undo(product.astype(np.result_type(product.dtype, X.dtype))))


def _times_vector(operator: Any, method: str, vector: Array, dtype: DType) -> Array:
    """SciPy's solvers pass flat vectors, and its `matmat` passed columns; some code takes one."""
    try:
        return np.array(getattr(operator, method)(np.array(vector, dtype))).ravel()
    except (ValueError, IndexError, MemoryError) as error:
        if getattr(type(operator), method) is getattr(LinearOperator, method):
            method = f"_{method}"  # From 1.18, SciPy's public method flattens a column.
        try:
            return np.array(getattr(operator, method)(np.array(vector[:, None], dtype))).ravel()
        except Exception:
            raise error from error.__cause__


def _defines(operator: Any, method: str) -> bool:
    """Whether the user wrote this method, or SciPy would derive it from another.

    SciPy has no public way to ask, and a trial product cannot tell its errors from the user's.
    """
    given = vars(operator)
    if "_CustomLinearOperator__matvec_impl" in given:  # Built from functions, not by subclassing.
        return given.get(f"_CustomLinearOperator__{method}_impl") is not None
    return any(
        name in given or getattr(type(operator), name) is not getattr(LinearOperator, name)
        for name in (method, f"_{method}")
    )
