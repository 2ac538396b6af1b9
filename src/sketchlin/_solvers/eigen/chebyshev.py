"""A polynomial of M that spreads its leading eigenvalues, and keeps all the others within ±1.

Where a product is much cheaper than orthogonalizing it, Lanczos on that polynomial takes about as
many products as on M, and only a fraction of the steps.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from sketchlin._linalg.seeds import gaussian
from sketchlin._linalg.thin import column_major
from sketchlin._linalg.types import Array
from sketchlin._solvers.eigen.product import HermitianProduct


@dataclass(frozen=True)
class Chebyshev:
    """T((x − centre) / radius). Of odd degree, so a value beyond the far end only sinks lower."""

    degree: int = 1
    centre: float = 0.0
    radius: float = 1.0

    @classmethod
    def damping(cls, far: float, cut: float, leading: float, growth: float) -> "Chebyshev":
        """Small from `far` to about `cut`, and about e to the `growth` at `leading`."""
        # The nearer the cut, the higher the degree; past 64 it saves nothing that matters.
        cut = min(cut, leading - (leading - far) * (growth / 128) ** 2)
        line = cls(1, (cut + far) / 2, (cut - far) / 2)
        return replace(line, degree=int(growth / math.acosh(line(np.array(leading)))) | 1)

    def __call__(self, values: Array) -> Array:
        x = (values - self.centre) / self.radius
        return x if self.degree == 1 else np.cosh(self.degree * np.arccosh(np.maximum(x, 1)))

    def inverse(self, values: Array) -> Array:
        x = values if self.degree == 1 else np.cosh(np.arccosh(np.maximum(values, 1)) / self.degree)
        return self.centre + self.radius * x

    def of(self, product: HermitianProduct) -> HermitianProduct:
        if self == Chebyshev():
            return product

        def apply(Vh: Array) -> Array:
            earlier, current = None, column_major(Vh, product.dtype)
            for _ in range(self.degree):
                later = product.apply(current).astype(product.dtype, copy=False)
                later -= self.centre * current
                later *= (1 if earlier is None else 2) / self.radius
                if earlier is not None:
                    later -= earlier
                earlier, current = current, later
            return current

        return replace(product, apply=apply, is_filter=self.degree > 1)


def leading_filter(
    product: HermitianProduct, count: int, generator: np.random.Generator
) -> Chebyshev:
    """A filter with the first `count` values above its cut, but for a chance of about 1e-6."""
    nodes, weights = _spectral_density(product, generator)
    far = nodes[-1] - (0.02 * (nodes[0] - nodes[-1]) or abs(nodes[0]) or 1)
    # Those above a node weigh at least as much as the nodes above it (Chebyshev, Markov and
    # Stieltjes), and the weight of m eigenvalues is a χ² variable of m degrees.
    place = int(np.searchsorted(np.cumsum(weights), 2 * count + 24)) + 1
    # Lanczos itself removes a few far values in as many steps; a filter would have to span them.
    bulk = nodes[::-1][min(int(np.searchsorted(np.cumsum(weights[::-1]), 64)), len(nodes) - 1)]
    if place >= len(nodes) or nodes[0] - far > 16 * (nodes[0] - bulk):
        return Chebyshev(1, float(far), float(nodes[0] - far))
    return Chebyshev.damping(float(far), float(nodes[place]), float(nodes[0]), growth=4.5)


def _spectral_density(
    product: HermitianProduct, generator: np.random.Generator, steps: int = 24
) -> tuple[Array, Array]:
    """Descending values, and about how many eigenvalues each stands for: Gauss quadrature."""
    vector = gaussian(generator, (1, product.size), product.dtype)
    mass = float(np.vdot(vector, vector).real)
    earlier, vector = np.zeros_like(vector), vector / math.sqrt(mass)
    diagonal, beside = [], [0.0]
    for _ in range(min(steps, product.size)):
        image = product.apply(vector).astype(product.dtype, copy=False)
        diagonal.append(float(np.vdot(vector, image).real))
        image -= diagonal[-1] * vector + beside[-1] * earlier
        beside.append(float(np.linalg.norm(image)))
        if beside[-1] <= 1e-5 * max(*np.abs(diagonal), *beside):
            break
        earlier, vector = vector, image / beside[-1]
    nodes, vectors = scipy.linalg.eigh_tridiagonal(np.array(diagonal), np.array(beside[1:-1]))
    return nodes[::-1], mass * vectors[0, ::-1] ** 2
