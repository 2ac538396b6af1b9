"""What a call asks for: how many singular values, and how accurate.

The solvers work on AᴴA, so the values in this module are its eigenvalues λ = σ², and `norm` is σ₁².
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sketchlin._linalg.types import Array, DType, epsilon, is_single

#: Solvers aim within this many times eps·σ₁; the documented floor leaves room for rounding.
FLOOR = 16
#: The documented floor, in the same unit. Values under it count as zero where one would divide.
PROMISED_FLOOR = 50
#: Values under this, in the same unit, are rounding errors and are reported as zeros.
ZERO = 4
#: Iterations work to no tighter a tolerance: their own rounding errors are close below it.
TIGHTEST_TOL = 1e-12
#: Factoring AᴴA moves its eigenvalues by at most about this many times eps·σ₁².
GRAM_NOISE = 8
#: Rounding that is this many times smaller than the tolerance needs no check.
MARGIN = 20


def rounding_share(dtype: DType) -> float:
    """The share of ‖A‖_F² below which a higher rank would only fit rounding errors."""
    return (FLOOR * epsilon(dtype)) ** 2


def least_resolved_share(dtype: DType) -> float:
    """The least share of ‖A‖_F² that ‖A‖_F² − Σσ² gives to a few digits, computed in `dtype`."""
    return 1e4 * epsilon(dtype)


def least_gram_share(dtype: DType) -> float:
    """The least that a Gram matrix's trace less its eigenvalues shows: they round alike."""
    return 100 * epsilon(dtype)


# Equal terms all round the same way, so a sum of them errs by up to this many times eps.
_REPEATED_ENTRIES = 128


def gram_noise(diagonal: Array, norm: float, dtype: DType) -> float:
    """How far forming and factoring AᴴA in `dtype` may move its eigenvalues."""
    return epsilon(dtype) * (GRAM_NOISE * norm + _REPEATED_ENTRIES * float(diagonal.real.max()))


@dataclass(frozen=True)
class RankRule:
    #: The rank; with `tail_share`, the least rank.
    rank: int
    #: The most of ‖A‖_F² that may be left out, if the rank is to follow from that.
    tail_share: float | None = None
    #: The argument that set `tail_share`, for messages.
    target: str = "variance"
    #: Whether the rank is instead that at which the values meet the noise.
    is_auto: bool = False
    #: A rank that `tail_share` may not take it beyond.
    cap: int | None = None

    @property
    def is_fixed(self) -> bool:
        return self.tail_share is None and not self.is_auto

    def capped(self, rank: int) -> int:
        return rank if self.cap is None else min(rank, self.cap)

    def rank_for(self, values: Array, total: float | None, most: int) -> int:
        """The rank that these values call for; one more if they fall short."""
        if self.tail_share is None or total is None:
            return self.rank
        captured = np.cumsum(np.maximum(values, 0), dtype=np.float64)
        enough = int(np.searchsorted(captured, (1 - self.tail_share) * total)) + 1
        return self.capped(min(max(enough, self.rank), most))


@dataclass(frozen=True)
class Tolerance:
    """Each singular value may be off by δ = ``relative * σ + FLOOR * eps * σ₁``."""

    relative: float
    eps: float
    #: The most that a residual ‖Aᴴu − σv‖ may be, as a share of σ₁.
    residual: float = math.inf

    def slack(self, values: Array, norm: float) -> Array:
        """How far above `values` the true eigenvalues may lie: (σ + δ)² − σ²."""
        sigma = np.sqrt(np.maximum(values, 0))
        delta = self.relative * sigma + FLOOR * self.eps * math.sqrt(max(norm, 0))
        slack: Array = delta * (2 * sigma + delta)
        return slack

    def least_value(self, norm: float, dtype: DType) -> float:
        """Under this, the rounding of products in `dtype` exceeds the tolerance.

        Aᴴ(Av) is never formed as (AᴴA)v. Each half is exact for a matrix within eps·σ₁ of A, so σ
        moves by eps·σ₁, and not λ by eps·σ₁². A loose tolerance does not lower it, as rounding then
        starts to pass for values.
        """
        return (epsilon(dtype) / min(self.relative, 1e-3)) ** 2 * norm

    def sure_value(self, norm: float, dtype: DType) -> float:
        """Over this, that rounding is too small to need a check."""
        return MARGIN**2 * self.least_value(norm, dtype)


# Lanczos's recurrence and its small eigenproblem err by up to this many times eps·θ₁.
_LANCZOS_NOISE = 80


@dataclass(frozen=True)
class SquaredValues:
    """The `StoppingCriterion` for products with AᴴA."""

    count: Callable[[Array], int]
    tolerance: Tolerance

    def slack(self, values: Array, norm: float) -> Array:
        return self.tolerance.slack(values, norm)

    def residual_slack(self, values: Array, norm: float) -> Array:
        """‖AᴴAv − σ²v‖ is σ‖Aᴴu − σv‖."""
        if math.isinf(self.tolerance.residual):
            return np.full(len(values), np.inf)
        slack: Array = self.tolerance.residual * np.sqrt(np.maximum(values, 0) * abs(norm))
        return slack

    def resolved(self, values: Array, norm: float, dtype: DType) -> int:
        """Single precision finds all the values, or else hands on only those that are sure."""
        if not is_single(dtype):
            is_clear = self.slack(values, norm) > self.noise(values[0], norm)
            is_clear &= self.residual_slack(values, norm) > GRAM_NOISE * epsilon(dtype) * values[0]
            return max(1, int(np.count_nonzero(is_clear)))
        if values[-1] >= self.tolerance.least_value(norm, dtype):
            return len(values)
        return int(np.count_nonzero(values > self.tolerance.sure_value(norm, dtype)))

    def noise(self, first: float, norm: float) -> float:
        """Av errs by eps·σ₁, and Aᴴ multiplies that by at most √`first` outside what is locked."""
        of_products = math.sqrt(abs(first * norm))
        return epsilon(np.dtype(np.float64)) * (_LANCZOS_NOISE * abs(first) + of_products)

    def floor(self, norm: float) -> float:
        return (FLOOR * self.tolerance.eps) ** 2 * norm


#: The most of the slack that a Gram matrix's rounding may take, if it is iterated on.
ROUNDING_SHARE = 0.95


@dataclass(frozen=True)
class GramValues(SquaredValues):
    """The same for AᴴA once it is formed, when no later run can win back what rounding took."""

    diagonal: Array

    def slack(self, values: Array, norm: float) -> Array:
        """What rounding leaves. A value that it leaves too little is refused, so needs no work."""
        slack = self.tolerance.slack(values, norm)
        noise = gram_noise(self.diagonal, norm, self.diagonal.dtype)
        return np.where(noise > ROUNDING_SHARE * slack, norm, slack - noise)

    def resolved(self, values: Array, norm: float, dtype: DType) -> int:
        return len(values)
