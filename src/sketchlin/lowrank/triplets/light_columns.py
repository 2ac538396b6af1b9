"""The entries of V in columns of little weight, which `inverse_transform` magnifies.

A solver leaves errors of one size in all the entries of a vector. But v = AᴴAv/σ², and that product
gives each entry an error in proportion to its own column.
"""

from dataclasses import replace

import numpy as np

from sketchlin._linalg.orthonormal import orthonormal_rows
from sketchlin._linalg.types import double_dtype, epsilon
from sketchlin._operands.standardization import Standardization
from sketchlin._operands.views.affine import Affine
from sketchlin._plan.accuracy import PROMISED_FLOOR
from sketchlin.lowrank.triplets.factors import Factors

# Under this share of the largest weight, a column's errors are magnified over a hundred times.
_LIGHT = 1e-4
# The vectors of a transposed solve come from such a product already, or from LAPACK's rounding.
_LIGHT_IF_TRANSPOSED = 1e-24


def with_light_columns(
    factors: Factors, matrix: Standardization, *, was_transposed: bool = False
) -> Factors:
    """One more pass, if there are light columns. Those without any weight need none."""
    weights, s = matrix.weights.columns, factors.s
    share = _LIGHT_IF_TRANSPOSED if was_transposed else _LIGHT
    if weights is None or not (is_light := weights < share * weights.max()).any():
        return factors
    Vh = factors.Vh.astype(double_dtype(factors.Vh.dtype))
    # The product's rounding is eps·σ₁², so the smallest values are left as they are.
    eps = epsilon(matrix.source.finest_dtype)
    k = np.count_nonzero(s > (PROMISED_FLOOR * eps) ** 0.5 * s[0])
    Vh[:k, is_light] = 0
    if k and weights[is_light].any():
        A = Affine(scale=factors.scale).of(matrix.operand)
        image = A.gram_times(factors.Vh[:k].astype(Vh.dtype), Vh.dtype)
        Vh[:k, is_light] = image[:, is_light] / s[:k, None] ** 2
    return replace(factors, Vh=orthonormal_rows(Vh))
