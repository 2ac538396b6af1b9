"""The spectral norm of a Hermitian matrix that is known only through products."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sketchlin._krylov.eigensolver import LEAST_BLOCK, Eigenpairs, Search, leading_eigenpairs
from sketchlin._krylov.lanczos import BlockLanczos
from sketchlin._krylov.product import HermitianProduct
from sketchlin._linalg.seeds import as_generator
from sketchlin._linalg.types import Array, DType, double_dtype


@dataclass(frozen=True)
class LeadingValues:
    """The plainest `StoppingCriterion`: `rank` values, each within ``rtol·|λ| + atol``."""

    rank: int
    rtol: float
    atol: float = 0.0

    def count(self, values: Array) -> int:
        return self.rank

    def slack(self, values: Array, norm: float) -> Array:
        slack: Array = self.rtol * np.abs(values) + self.atol
        return slack

    def residual_slack(self, values: Array, norm: float) -> Array:
        return np.full(len(values), np.inf)

    def resolved(self, values: Array, norm: float, dtype: DType) -> int:
        return len(values)

    def noise(self, first: float, norm: float) -> float:
        return self.atol

    def floor(self, norm: float) -> float:
        return self.atol


def hermitian_norm(
    times: Callable[[Array], Array], order: int, dtype: DType, noise: float
) -> float:
    """‖M‖₂ from below, to about three digits, given ``times(Vh) = Vh @ M``.

    `noise` is the absolute error of a product. The start is fixed, so the estimate is repeatable.
    """
    product = HermitianProduct(times, order, double_dtype(dtype), tie=0.0)
    search = Search(BlockLanczos, LEAST_BLOCK, as_generator(0), cheap_size=math.inf)
    pairs = leading_eigenpairs(product, LeadingValues(1, 2e-3, noise), search)
    assert isinstance(pairs, Eigenpairs)  # It has no budget, and double precision.
    return pairs.norm
