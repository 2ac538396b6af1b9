"""A small singular value may be a zero, a real value, or one that the floor has swallowed."""

import math

import numpy as np

from sketchlin._linalg.rounding import rounding_floor
from sketchlin._linalg.types import Array, DType, epsilon
from sketchlin._operands import Operand, as_operand
from sketchlin._operands.standardization import Standardization
from sketchlin._operands.views.affine import Affine
from sketchlin._operands.weights import roots
from sketchlin._plan.accuracy import FLOOR, PROMISED_FLOOR, ZERO
from sketchlin.lowrank.last_look import (
    fall_steadily,
    typical_column_norm,
    typical_row_norm,
    warn_swallowed,
)
from sketchlin.lowrank.triplets.factors import Factors

# A floor is set by a few huge rows or columns if it exceeds this share of what ‖A‖_F would be
# without them.
RAISED_FLOOR = 1e-3


def near_the_floor(factors: Factors, matrix: Standardization) -> tuple[Array, int]:
    """The values, with zeros for those that rounding could have made, and how many are swallowed.

    A value under the floor passes for a zero, unless a few huge rows or columns have set the floor.
    """
    s, source = factors.s, matrix.source
    floor = PROMISED_FLOOR * epsilon(source.finest_dtype) * s[0]
    floor_of_entries = ZERO * epsilon(source.dtype) * s[0]
    if s[-1] > max(floor, floor_of_entries):
        return s, 0
    values = _without_rounding(factors, source.dtype)
    floors = np.maximum(floor, _floors_of_centring(factors, matrix))
    if not s[values < floors].any():  # Exact zeros are of empty columns.
        return values, 0
    if s[-1] < floor and fall_steadily(s, s[0], floor):
        return values, 0
    # Not centred, as that leaves a constant column at the size of its rounding.
    view = Affine(spread=matrix.spread, row_factors=roots(matrix.weights.rows), scale=factors.scale)
    if matrix.head is not None:  # Expensive passes are spent only if these rows are suspect.
        typical = min(_typical_norms(view.of(as_operand(matrix.head)), source.shape[0]))
        if max(floor, floor_of_entries) < RAISED_FLOOR * typical < math.inf:
            return values, 0
    by_rows, by_columns = _typical_norms(view.of(source), source.shape[0])
    if floor_of_entries > RAISED_FLOOR * by_rows:
        # The rounding of a few rows is of low rank, so it does not explain the other values.
        values = _without_rounding(factors, source.finest_dtype)
    else:
        floors = floor
    is_swallowed = (s < floors) & (floors >= RAISED_FLOOR * min(by_rows, by_columns))
    if swallowed := int(np.count_nonzero(is_swallowed)):
        remedy = "Look for sentinel values such as 1e30, or give the columns like units"
        warn_swallowed(swallowed, matrix.name, remedy)
    return values, swallowed


def _floors_of_centring(factors: Factors, matrix: Standardization) -> Array | float:
    """Huge rows drag the mean away, and the other rows are rounded at its size when centred."""
    if matrix.mean is None:
        return 0.0
    mean = factors.scale.apply(matrix.mean / (1 if matrix.spread is None else matrix.spread))
    count = matrix.weights.row_count(matrix.source.shape[0])
    sizes: Array = math.sqrt(count) * np.linalg.norm(factors.Vh * mean, axis=1)
    return FLOOR * epsilon(matrix.source.dtype) * sizes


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
