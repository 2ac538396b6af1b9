"""How accurate the eigenvalues of p(M) must be, for those of M to meet the tolerance."""

import math
from dataclasses import dataclass

import numpy as np

from sketchlin._krylov.chebyshev import Chebyshev
from sketchlin._linalg.types import Array, DType, epsilon
from sketchlin._plan.accuracy import FLOOR

#: An iteration takes magnitudes within this share of the tolerance for a tie.
TIE = 0.1
# The solver's share of the tolerance; the last check gets the rest.
_SOLVER_SHARE = 0.9
# An even filter blends λ with −λ, so its values must be good enough to show a tie of tol/10.
_EVEN_SHARE = 1 / 8
# A product errs by about this many times eps·‖M‖₂.
_PRODUCT_ROUNDING = 4
# A Ritz value gathers the rounding of about this many products.
_PRODUCTS_IN_A_VALUE = 16


@dataclass(frozen=True)
class FilteredValues:
    """The `StoppingCriterion` for the polynomial `filter` p of M, which may be M itself."""

    rank: int
    filter: Chebyshev
    tol: float
    #: The precision of M's entries, and that of the products.
    stored: DType
    working: DType
    #: The most that ‖Mv − λv‖ may be, as a share of ‖M‖₂.
    residual_tol: float = math.inf

    def matrix_norm(self, norm: float) -> float:
        """About ‖M‖₂, given ‖p(M)‖₂. A filter's interval reaches a little past the far end."""
        if self.filter.is_identity:
            return norm
        return abs(self.filter.centre) + 0.9 * self.filter.radius

    def allowed(self, eigenvalues: Array, matrix_norm: float) -> Array:
        """The error that each eigenvalue of M may have."""
        floor = FLOOR * epsilon(self.stored) * matrix_norm
        allowed: Array = _SOLVER_SHARE * self.tol * np.abs(eigenvalues) + floor
        return allowed

    def count(self, values: Array) -> int:
        """An even filter needs the last value's partner of the other sign too."""
        return self.rank + 1 if self.filter.is_even else self.rank

    def slack(self, values: Array, norm: float) -> Array:
        """p(λ + δ) − p(λ)."""
        p, matrix_norm = self.filter, self.matrix_norm(norm)
        eigenvalues = p.inverse(values)
        delta = self.allowed(eigenvalues, matrix_norm) * (_EVEN_SHARE if p.is_even else 1)
        # Single precision goes as far as it can, and `checked` refines the rest.
        delta = np.maximum(delta, epsilon(self.working) / 4 * matrix_norm)
        slack: Array = p(eigenvalues + delta) - p(eigenvalues)
        # A value under the cut is only a blend of those that the filter damps.
        return slack if p.degree == 1 else np.where(values > 1, slack, 0.0)

    def residual_slack(self, values: Array, norm: float) -> Array:
        """An error from the damped interval counts at least p(λ) − 1 here, and 2‖M‖₂ for M."""
        if math.isinf(self.residual_tol):
            return np.full(len(values), np.inf)
        if self.filter.degree > 1:
            return np.asarray(self.residual_tol * np.maximum(values - 1, 0) / 2)
        return np.full(len(values), self.residual_tol * self.matrix_norm(norm) / self.filter.radius)

    def resolved(self, values: Array, norm: float, dtype: DType) -> int:
        return len(values)

    def noise(self, first: float, norm: float) -> float:
        return _PRODUCTS_IN_A_VALUE * self.floor(norm)

    def floor(self, norm: float) -> float:
        return _PRODUCT_ROUNDING * self.filter.degree * epsilon(self.working) * norm
