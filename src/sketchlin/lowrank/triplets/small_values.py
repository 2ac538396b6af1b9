"""A small singular value may be a zero, a real value, or one that the floor has swallowed."""

import math

import numpy as np

from sketchlin._linalg.rounding import rounding_floor
from sketchlin._linalg.types import Array, DType, epsilon
from sketchlin._operands import Operand, as_operand
from sketchlin._operands.standardization import Standardization
from sketchlin._operands.views.affine import Affine
from sketchlin._operands.weights import roots
from sketchlin._plan.accuracy import PROMISED_FLOOR, ZERO
from sketchlin.lowrank.last_look import (
    fall_steadily,
    typical_column_norm,
    typical_row_norm,
    warn_swallowed,
)
from sketchlin.lowrank.triplets.factors import Factors

# A floor is set by a few huge rows or columns if it exceeds this share of what ‖A‖_F would be
# without them.
GRADED = 1e-3


def near_the_floor(factors: Factors, matrix: Standardization) -> tuple[Array, int]:
    """The values, with zeros for those that rounding could have made, and how many are swallowed.

    A value under the floor passes for a zero, unless a few huge rows or columns have set the floor.
    """
    s, source = factors.s, matrix.source
    floor = PROMISED_FLOOR * epsilon(source.finest_dtype) * s[0]
    values = _without_rounding(factors, source.dtype)
    if values[-1] >= floor or not s[values < floor].any():  # Exact zeros are of empty columns.
        return values, 0
    if s[-1] < floor and fall_steadily(s, s[0], floor):
        return values, 0
    floor_of_entries = ZERO * epsilon(source.dtype) * s[0]
    # Not centred, as that leaves a constant column at the size of its rounding.
    view = Affine(spread=matrix.spread, row_factors=roots(matrix.weights.rows), scale=factors.scale)
    if matrix.head is not None:  # Expensive passes are spent only if these rows are suspect.
        typical = min(_typical_norms(view.of(as_operand(matrix.head)), source.shape[0]))
        if max(floor, floor_of_entries) < GRADED * typical < math.inf:
            return values, 0
    by_rows, by_columns = _typical_norms(view.of(source), source.shape[0])
    if floor_of_entries > GRADED * by_rows:
        # The rounding of a few rows is of low rank, so it does not explain the other values.
        values = _without_rounding(factors, source.finest_dtype)
    if floor < GRADED * min(by_rows, by_columns):
        return values, 0
    if swallowed := int(np.count_nonzero(s < floor)):
        remedy = "Look for sentinel values such as 1e30, or give the columns like units"
        warn_swallowed(swallowed, matrix.name, remedy)
    return values, swallowed


def _typical_norms(A: Operand, n: int) -> tuple[float, float]:
    """‖·‖_F of n rows like A's, if all rows were typical, and if all columns were."""
    m, d = A.shape
    return math.sqrt(n) * typical_row_norm(A), math.sqrt(d * n / m) * typical_column_norm(A)


def _without_rounding(factors: Factors, dtype: DType) -> Array:
    """The values, with zeros for those that rounding could have made."""
    s = factors.s
    floor = ZERO * epsilon(dtype) * s[0]
    if s[-1] > floor or not s[s <= floor].any():
        return s
    if factors.in_double:  # Then only the entries were rounded, and small columns hardly at all.
        of_arithmetic = ZERO * epsilon(s.dtype) * s[0]
        floor = np.clip(rounding_floor(s, factors.Vh, dtype), of_arithmetic, floor)
    is_real = np.logical_or.accumulate(s[::-1] > np.flip(floor))[::-1]  # They must still descend.
    return np.where(is_real, s, 0.0)
