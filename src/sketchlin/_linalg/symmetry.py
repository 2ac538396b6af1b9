"""The one test of symmetry: M and Mᴴ may differ by rounding, or by noise well under `tol`.

`exceeds_rounding` is the test. The other functions measure M − Mᴴ for it, from what a caller has:
all the entries, one product, or blocks of rows.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from sketchlin._linalg.blocks import Block
from sketchlin._linalg.orthonormal import inner_products
from sketchlin._linalg.small import adjoint
from sketchlin._linalg.types import Array, DType, double_dtype, epsilon

# A share of a norm. It is the same for every dtype, as any may hold single-precision results.
_ROUNDING = 100 * epsilon(np.dtype(np.float32))
# Noise of up to this share of `tol` is no fault.
_WELL_UNDER = 0.25


def exceeds_rounding(
    difference: Array | float, size: Array | float, share: float = _ROUNDING
) -> Array:
    """Whether a `difference` between M and Mᴴ is above this `share` of M's `size`."""
    return np.asarray(difference > share * size)


@dataclass(frozen=True)
class Skew:
    """‖K‖_F for K = (M − Mᴴ)/2, beside ‖M‖_F as `size`, for an M of order n."""

    norm: float
    size: float
    n: int
    remedy: str
    name: str = "M"

    @classmethod
    def of(cls, matrix: Array, size: float, remedy: str) -> "Skew":
        half = matrix / 2
        return cls(float(np.linalg.norm(half - adjoint(half))), size, len(matrix), remedy)

    @property
    def noise(self) -> float:
        """‖Kx‖ for a typical unit vector, or 0 if that is only rounding."""
        return self.norm / math.sqrt(self.n) if exceeds_rounding(self.norm, self.size) else 0.0

    def check(self, tol: float, largest: float, least: float = math.inf) -> None:
        """Refuse M unless its noise is well under `tol` times ‖M‖₂, which is `largest`.

        K moves a value λ by about ‖K‖²/λ, and that must be within `tol` of the `least` one wanted.
        """
        is_loud = self.noise > _WELL_UNDER * tol * largest
        if self.noise and (is_loud or self.norm > math.sqrt(tol) * least):
            M = self.name
            raise ValueError(
                f"{M} is not symmetric or Hermitian; pass ({M} + {M}.conj().T) / 2, or "
                f"{self.remedy}."
            )


def hermitian_part(matrix: Array) -> Array:
    half = matrix / 2
    symmetric: Array = half + adjoint(half)
    return symmetric


def symmetrized(matrix: Array, size: float, remedy: str, tol: float = 0.0) -> Array:
    """(M + Mᴴ)/2. Refuses M if no eigenvalue up to its norm, `size`, could be within `tol`."""
    Skew.of(matrix, size, remedy).check(tol, size, size)
    return hermitian_part(matrix)


def check_random_product(
    Vh: Array, image: Array, remedy: str, tol: float = 0.0, name: str = "M"
) -> Skew:
    """The same test of ``Vh @ M @ V``, whose entries are about ‖M‖_F / n for random unit rows."""
    rows, images = (each.astype(double_dtype(each.dtype), copy=False) for each in (Vh, image))
    k, n = Vh.shape
    size = float(np.linalg.norm(images)) * math.sqrt(n / k)
    skew = replace(Skew.of(inner_products(images, rows) * (n / k), size, remedy), n=n, name=name)
    skew.check(tol, size, size)
    return skew


def asymmetry_of_entries(M: Array, largest: float, precision: DType) -> float:
    """max |M − Mᴴ| over M's `largest` entry, or 0 if rounding in `precision` explains that.

    A kernel's entries come from distances that cancel, so they may have lost half their digits.
    """
    difference = float(np.abs(M - adjoint(M)).max())
    if exceeds_rounding(difference, largest, math.sqrt(epsilon(precision))):
        return difference / largest
    return 0.0


def symmetry_probe(n: int) -> Array:
    """A fixed vector p for `imbalance`, so that no verdict depends on the user's seed."""
    return np.random.default_rng(0).uniform(-1, 1, n)


def imbalance(block: Block, start: int, probe: Array) -> Array:
    """The term of (Mᵀ − M) p that comes from the rows of a real M in `block`.

    Each entry of the sum is tested against its own row's 1-norm, so no row hides a lighter one.
    """
    rows = slice(start, start + block.shape[0])
    term: Array = probe[rows] @ block
    term[rows] -= block @ probe
    return term
