"""A polynomial of M that spreads its leading eigenvalues, and keeps all the others within ±1.

Where a product is much cheaper than orthogonalizing it, Lanczos on that polynomial takes about as
many products as on M, and only a fraction of the steps.
"""

import functools
import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from sketchlin._krylov.product import HermitianProduct
from sketchlin._krylov.quadrature import Tridiagonals, lanczos_steps
from sketchlin._linalg.seeds import gaussian
from sketchlin._linalg.thin import column_major
from sketchlin._linalg.types import Array

# A filter is about e to this power at the leading value: more would drown the last in rounding.
_GROWTH = 4.5
# The nearer the cut, the higher the degree; past this one it saves nothing that matters.
_MOST_DEGREE = 64
# The steps of the quadrature that places a cut, and those that show a definite spectrum's fall.
_STEPS, _FIRST_STEPS = 24, 4
# A node this little under zero, as a share of the cut, is the rounding of a singular matrix.
_NEARLY_ZERO = 1e-3


@dataclass(frozen=True)
class Chebyshev:
    """T((x − centre) / radius).

    For one end the degree is odd, so a value beyond the far end only sinks lower. For both ends it
    is even and the centre is zero, so it is a function of the magnitude.
    """

    degree: int = 1
    centre: float = 0.0
    radius: float = 1.0

    @classmethod
    def damping(cls, far: float, cut: float, leading: float, growth: float) -> "Chebyshev":
        """Small from `far` to about `cut`, and about e to the `growth` at `leading`."""
        cut = min(cut, leading - (leading - far) * (growth / (2 * _MOST_DEGREE)) ** 2)
        line = cls(1, (cut + far) / 2, (cut - far) / 2)
        return replace(line, degree=int(growth / math.acosh(line(np.array(leading)))) | 1)

    @property
    def interval(self) -> tuple[float, float]:
        """Where it stays within ±1: from the far end of the spectrum to the cut."""
        return self.centre - self.radius, self.centre + self.radius

    @property
    def is_identity(self) -> bool:
        return self == Chebyshev()

    @property
    def is_even(self) -> bool:
        return self.degree % 2 == 0

    def __call__(self, values: Array) -> Array:
        x = (values - self.centre) / self.radius
        return x if self.degree == 1 else np.cosh(self.degree * np.arccosh(np.maximum(x, 1)))

    def inverse(self, values: Array) -> Array:
        x = values if self.degree == 1 else np.cosh(np.arccosh(np.maximum(values, 1)) / self.degree)
        return self.centre + self.radius * x

    def of(self, product: HermitianProduct) -> HermitianProduct:
        if self.is_identity:
            return product
        apply = functools.partial(self.times, product)
        return replace(product, apply=apply, tie=None, is_filter=self.degree > 1)

    def times(self, product: HermitianProduct, Vh: Array, image: Array | None = None) -> Array:
        """By the recurrence Tⱼ₊₁ = 2xTⱼ − Tⱼ₋₁. A first `image` that is given is overwritten."""
        if self.is_identity and image is not None:
            return image
        # Sparse products take and give columns, and arithmetic across memory orders is slow.
        is_by_columns = image is None or image.flags.f_contiguous
        earlier, current = None, column_major(Vh, product.dtype) if is_by_columns else Vh
        for _ in range(self.degree):
            later = product.apply(current) if image is None else image
            later, image = later.astype(product.dtype, copy=False), None
            later -= self.centre * current
            later *= (1 if earlier is None else 2) / self.radius
            if earlier is not None:
                later -= earlier
            earlier, current = current, later
        return current


def leading_filter(
    product: HermitianProduct, count: int, generator: np.random.Generator
) -> Chebyshev:
    """A filter with the first `count` values above its cut."""
    return _one_sided(*Density(product, generator).after(_STEPS), count)


def _one_sided(nodes: Array, weights: Array, count: int) -> Chebyshev:
    far = nodes[-1] - (0.02 * (nodes[0] - nodes[-1]) or abs(nodes[0]) or 1)
    cut = _cut(nodes, weights, count)
    # Lanczos itself removes a few far values in as many steps; a filter would have to span them.
    bulk = nodes[::-1][min(int(np.searchsorted(np.cumsum(weights[::-1]), 64)), len(nodes) - 1)]
    if math.isinf(cut) or nodes[0] - far > 16 * (nodes[0] - bulk):
        return Chebyshev(1, float(far), float(nodes[0] - far))
    return Chebyshev.damping(float(far), cut, float(nodes[0]), _GROWTH)


def magnitude_filter(
    product: HermitianProduct, count: int, generator: np.random.Generator
) -> Chebyshev:
    """None if the magnitudes fall fast; else an even filter, unless no value is negative."""
    density = Density(product, generator)
    for steps in _FIRST_STEPS, _STEPS:
        nodes, weights = density.after(steps)
        cut = max(_cut(nodes, weights, count), _cut(-nodes[::-1], weights[::-1], count))
        leading = float(np.abs(nodes).max())
        is_final = steps == _STEPS or nodes[0] * nodes[-1] >= 0
        if is_final and cut * math.cosh(_GROWTH / 2) <= leading:
            return Chebyshev()
    # A value under −cut would have grown over 10⁸ times against the rest, and so have shown.
    if nodes[-1] >= -_NEARLY_ZERO * cut:
        return _one_sided(nodes, weights, count)
    angle = max(math.acosh(leading / cut), _GROWTH / _MOST_DEGREE)
    return Chebyshev(2 * int(_GROWTH / angle / 2), 0.0, leading / math.cosh(angle))


# Once a node has converged, rounding makes a copy of it, which has no weight until it comes near.
# A cut there would call for the highest degree. The distance is a share of the spectrum's width.
_COPY_WEIGHT, _COPY_DISTANCE = 1e-2, 1e-3


def _cut(nodes: Array, weights: Array, count: int) -> float:
    """A point with `count` eigenvalues above it, but for a chance of about 1e-6; else −∞."""
    # Those above a node weigh at least as much as the nodes above it (Chebyshev, Markov and
    # Stieltjes), and the weight of m eigenvalues is a χ² variable of m degrees.
    place = min(int(np.searchsorted(np.cumsum(weights), 2 * count + 24)), len(nodes) - 1)
    is_below = (nodes < nodes[place] - _COPY_DISTANCE * np.ptp(nodes)) & (weights > _COPY_WEIGHT)
    return float(nodes[is_below].max(initial=-math.inf))


class Density:
    """Gauss quadrature of the spectrum, from Lanczos on one random vector."""

    def __init__(self, product: HermitianProduct, generator: np.random.Generator) -> None:
        vector = gaussian(generator, (1, product.size), product.dtype)
        self._mass = np.vecdot(vector, vector).real.astype(np.float64)
        self._steps = itertools.islice(lanczos_steps(product.apply, vector), product.size)
        self._entries = np.zeros((2, 1, 0))

    def after(self, steps: int) -> tuple[Array, Array]:
        """Descending values, and about how many eigenvalues each stands for."""
        for _, *entries in itertools.islice(self._steps, steps - self._entries.shape[2]):
            self._entries = np.dstack([self._entries, entries])
            if entries[1] <= 1e-5 * np.abs(self._entries).max():  # Its space is exhausted.
                self._steps = itertools.islice(self._steps, 0)
                break
        diagonal, beside = self._entries
        nodes, weights = Tridiagonals(diagonal, beside, self._mass).gauss()
        return nodes[0, ::-1], weights[0, ::-1]
