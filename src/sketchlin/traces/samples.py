"""The trace outside a basis as a mean over probes, and how far that mean can be trusted.

For random signs ω and the projector P on the rest, (Pω)ᴴ B (Pω) has the mean tr PBP. A polynomial
of M whose trace is known is a control variate: only what it leaves of B adds variance.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.special

from sketchlin._linalg.types import Array
from sketchlin._runtime.progress import report_errors
from sketchlin.traces.forms import Rules

#: The share of the tolerance that quadrature may take while its steps are few.
BIAS_SHARE = 0.1
# Of the 1% that may miss, each look at the samples gets a part, because there are several.
_TAIL = 0.001
# No quadratic form in random signs is more skewed than a χ² variable of one degree.
_SKEWNESS = math.sqrt(8)


def quantile(count: Array | int) -> Array:
    """The standard errors within which a mean lies: Student's t, and Cornish and Fisher's term."""
    t = scipy.special.stdtrit(count - 1, 1 - _TAIL)
    widened: Array = t + _SKEWNESS * (2 * t**2 + 1) / (6 * np.sqrt(count))
    return widened


class Tolerance(NamedTuple):
    relative: float
    absolute: float = 0.0

    def at(self, size: float) -> float:
        return max(self.relative * size, self.absolute)

    def of_products(self, n: int) -> float:
        """What a product's noise must be well under: it may move each of n logarithms that far."""
        return max(self.relative, min(self.absolute / n, 0.1))


@dataclass(frozen=True)
class Mean:
    """Of numbers, or of vectors, whose errors are norms."""

    value: Any
    #: Of chance alone; `bias` bounds the error of quadrature.
    standard_error: float
    bias: float
    count: int
    #: No one direction holds more than this share of the variance.
    concentration: float = 1.0

    @cached_property
    def size(self) -> float:
        return float(scipy.linalg.norm(np.atleast_1d(self.value), check_finite=False))

    def is_within(self, tol: Tolerance) -> bool:
        """The stopping rule: whether the mean is within `tol` of every trace in the interval."""
        margin = self._quantile(self.count) * self.standard_error + self.bias
        report_errors(margin, room := self._room(tol, self.size))
        return bool(margin <= room)

    def needed(self, tol: Tolerance) -> float:
        """The samples that `tol` would take in all, if the trace is on the large side."""
        room = self._room(tol, self.size + 2 * self.standard_error) - self.bias
        growth = 2 ** np.arange(0, 20, 0.125)
        margins = self._quantile(self.count * growth) / np.sqrt(growth) * self.standard_error
        return float(self.count * growth[margins <= room].min(initial=math.inf))

    def allowed_bias(self, tol: Tolerance) -> float:
        """A share of the tolerance, if the trace is on the small side."""
        least = max(self.size - 3 * self.standard_error, self.standard_error / 10)
        return BIAS_SHARE * tol.at(least)

    def _quantile(self, count: Array | int) -> Array:
        """An error that is spread over many directions has a norm close to the standard error."""
        widened: Array = np.sqrt(1 + self.concentration * (quantile(count) ** 2 - 1))
        return widened

    @staticmethod
    def _room(tol: Tolerance, size: float) -> float:
        return tol.at(size / (1 + tol.relative))


class Samples:
    """Probes of the `dimension` that is left outside a basis, whose own forms are `known`."""

    def __init__(self, known: list[Rules], dimension: int, moments: Array | None) -> None:
        self.known, self.dimension, self.count = known, dimension, 0
        # The polynomial is in x = (λ − centre) / spread, whose powers have the means 1, 0 and 1.
        self.centre, self.spread, self.degree = 0.0, math.inf, 0
        if moments is not None:
            rest = moments - sum(_sums(r.weights, r.nodes, 3).sum(axis=0) for r in known)
            variance = rest[2] / dimension - (rest[1] / dimension) ** 2
            if variance > 1e-6 * moments[2] / dimension:  # Else it is lost to cancellation.
                self.centre, self.spread, self.degree = rest[1] / dimension, math.sqrt(variance), 2
        self._batches: list[tuple[Array, Array, Array]] = []

    def add(self, rules: Rules) -> None:
        """Keep each probe's normal equations for fitting the polynomial to f."""
        x, terms = (rules.nodes - self.centre) / self.spread, self.degree + 1
        powers = _sums(rules.weights, x, 2 * terms - 1)
        gram = powers[:, np.add.outer(range(terms), range(terms))]
        self._batches.append((gram, _sums(rules.weights * rules.values, x, terms), rules.errors))
        self.count += len(x)

    def mean(self) -> Mean:
        grams, rhs, errors = self._joined()
        # Each probe's polynomial is a least-squares fit to the others, so its sample is unbiased.
        inverses = np.linalg.pinv(grams.sum(axis=0) - grams, 1e-10, hermitian=True)
        fits = np.einsum("pij,pj->pi", inverses, rhs.sum(axis=0) - rhs)
        traces = self.dimension * np.array([1, 0, 1][: self.degree + 1])
        samples = rhs[:, 0] + (fits * (traces - grams[:, 0])).sum(axis=1)
        mean = samples.mean()
        deviation = scipy.linalg.norm(samples - mean, check_finite=False)
        return Mean(
            mean + sum(rules.sums.sum() for rules in self.known),
            float(deviation) / math.sqrt(self.count * (self.count - 1)),
            float(errors.mean() + sum(rules.errors.sum() for rules in self.known)),
            self.count,
        )

    def mean_eigenvalue(self) -> complex:
        """Of B outside the basis."""
        grams, rhs, _ = self._joined()
        mean: complex = rhs[:, 0].mean() / grams[:, 0, 0].mean()
        return mean

    def _joined(self) -> list[Array]:
        return [np.concatenate(part) for part in zip(*self._batches, strict=True)]


def _sums(weights: Array, x: Array, count: int) -> Array:
    """For each row, the weighted sums of the first `count` powers."""
    return np.stack([(weights * x**power).sum(axis=1) for power in range(count)], axis=1)
