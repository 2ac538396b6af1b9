"""Probing for a diagonal: the terms of each quadratic form are kept apart, and not added up.

With Q and P as for the trace, diag M = Σ q̄ ⊙ Mq + E[v̄ ⊙ Mv] over the columns q and probes v = Pω.
This is XDiag's split (Epperly, Tropp and Webber, 2024), with fresh probes for the rest.
"""

import math

import numpy as np

from sketchlin._linalg.orthonormal import inner_products
from sketchlin._linalg.scaling import Scale
from sketchlin._linalg.types import Array
from sketchlin._operands import Operand
from sketchlin.traces.forms import ProductForms, QuadraticForms, Rules, first_image
from sketchlin.traces.probing import Probing
from sketchlin.traces.samples import Mean, Samples


def start_entries(M: Operand, probes: Array) -> tuple[QuadraticForms, Rules]:
    image, scaled = first_image(M, probes)
    forms = _EntryForms(scaled, len(probes))
    return forms, forms.exact_rules(probes, image)


class _EntryForms(ProductForms):
    def exact_rules(self, Vh: Array, image: Array) -> Rules:
        """One value for each entry, of the scaled M."""
        ones = np.ones((len(Vh), 1))
        return Rules(0 * ones, ones, Vh * image.conj(), np.zeros(len(Vh)))


class EntryProbing(Probing):
    def _fresh_samples(self) -> Samples:
        return _EntrySamples(self.deflated, self.n - len(self.Qh), self.forms.M.scale)


class _EntrySamples(Samples):
    """Running sums of vectors x with the covariance C. The samples themselves are not kept."""

    def __init__(self, known: list[Rules], dimension: int, scale: Scale) -> None:
        super().__init__(known, dimension, None)
        self.scale, self.exact = scale, sum(rules.values.sum(axis=0) for rules in known)
        self.average: Array = np.zeros(1)
        #: Σ‖x − average‖², and Σ|xᴴy|² over so many `pairs` of centred samples.
        self.squares, self.overlaps, self.pairs = 0.0, 0.0, 0

    def add(self, rules: Rules) -> None:
        count, before = len(rules.values), self.count
        self.count += count
        step = (rules.values.mean(axis=0) - self.average) * (count / self.count)
        self.average = self.average + step
        centred = rules.values - self.average
        gram = np.abs(inner_products(centred, centred))
        self.squares += gram.trace() + before * np.vdot(step, step).real
        self.overlaps += np.square(np.triu(gram, 1)).sum()
        self.pairs += count * (count - 1) // 2

    def mean(self) -> Mean:
        variance = self.squares / (self.count - 1)
        # E|xᴴy|² is ‖C‖_F², which bounds the square of C's largest eigenvalue.
        concentration = min(1, math.sqrt(self.overlaps / self.pairs) / (variance or 1))
        error = self.scale.undo(math.sqrt(variance / self.count))
        return Mean(self.scale.undo(self.exact + self.average), error, 0, self.count, concentration)

    def mean_eigenvalue(self) -> complex:
        mean: complex = self.scale.undo(self.average.sum()) / self.dimension
        return mean
