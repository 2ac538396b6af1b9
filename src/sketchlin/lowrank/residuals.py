"""How far a result's vectors are from being singular vectors of a matrix."""

import numpy as np

from sketchlin._linalg.orthonormal import inner_products
from sketchlin._linalg.row_norms import row_norms
from sketchlin._linalg.types import Array, Rows, double_dtype, epsilon
from sketchlin._operands import Operand
from sketchlin._plan.accuracy import PROMISED_FLOOR


def of_shape(A: Operand, shape: tuple[int, int], name: str) -> Operand:
    if A.shape != shape:
        raise ValueError(
            f"{name} has shape {A.shape}; pass the decomposed matrix, of shape {shape}."
        )
    return A


def left_residuals(A: Operand, U: Rows, s: Array, Vh: Array) -> Array:
    """‖Avᵢ − sᵢuᵢ‖, from a product in double precision."""
    image = np.asarray(A.times(Vh.astype(double_dtype(Vh.dtype)), name="A"))
    return row_norms((image - np.asarray(U) * s.astype(np.float64)).T)


def right_residuals(A: Operand, U: Rows, s: Array, Vh: Array) -> Array:
    """‖Aᴴuᵢ − sᵢvᵢ‖."""
    image = A.left_times(A.as_rows(np.asarray(U, double_dtype(Vh.dtype))))
    return row_norms(image - s.astype(np.float64)[:, None] * Vh)


def gram_residuals(A: Operand, s: Array, Vh: Array) -> Array:
    """The same for uᵢ = Avᵢ/sᵢ, which need not be held; one pass.

    Rounding in vᵢ gives that u a large part along the earlier ones. So what Aᴴu has along the
    earlier v is left out, as if U had been orthonormalized.
    """
    unit, Vh = float(s.max(initial=0)) or 1.0, Vh.astype(double_dtype(Vh.dtype))
    floor = PROMISED_FLOOR * epsilon(A.finest_dtype) * unit
    W = A.gram_times(Vh / unit, Vh.dtype) * (unit / np.maximum(s, floor, dtype=np.float64))[:, None]
    W -= s[:, None] * Vh
    for _ in range(2):  # Twice is enough, though V is orthonormal only in its own precision.
        W -= np.tril(inner_products(W, Vh), -1) @ Vh
    # No direction that is left has a value above the last, so any u will do for a zero.
    return np.where(s > floor, row_norms(W), s)
