"""The forms vᴴ f(M) v of a Hermitian M, by Lanczos quadrature (Ubaru, Chen and Saad, 2017).

Each run goes on until the error of its rules is small enough.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sketchlin._krylov.quadrature import Steps, Tridiagonals, lanczos_steps, real_dots
from sketchlin._linalg import blocks
from sketchlin._linalg.symmetry import check_random_product
from sketchlin._linalg.types import Array, double_dtype
from sketchlin._operands import Block, Operand
from sketchlin._operands.scaled import ScaledOperand
from sketchlin.traces.features import looks_constant
from sketchlin.traces.forms import QuadraticForms, Rules, first_image
from sketchlin.traces.function import RESOLUTION, Function, Precision
from sketchlin.traces.plan import LEAST_STEPS, Attempt
from sketchlin.traces.rules import (
    bounded_rules,
    enclosure,
    gauss_rules,
    is_exhausted,
    may_hide_a_pole,
)
from sketchlin.traces.samples import BIAS_SHARE, Tolerance

IF_NOT_HERMITIAN = "use svd for its singular values"
# Ruling out a zero eigenvalue takes about √κ log n steps, so this serves κ up to about 1e5.
_MOST_STEPS = 2048


def start_quadrature(
    M: Operand,
    f: Callable[[Any], Any],
    tol: Tolerance,
    attempt: Attempt,
    least: float,
    probes: Array,
) -> tuple[QuadraticForms, Rules]:
    """The forms of f(M), and those of the first `probes`, whose entries are signs."""
    unit = probes / math.sqrt(M.shape[0])
    image, scaled = first_image(M, unit)
    skew = check_random_product(unit, image, IF_NOT_HERMITIAN, tol.of_products(M.shape[0]))
    function = Function(f, Precision.of(scaled, skew.noise), 0.0, scaled.scale.apply(least))
    forms = _LanczosForms(scaled, function, attempt.budget, len(probes))
    steps = lanczos_steps(forms.apply, probes, image)
    del unit, image  # Each is a fifth of what Lanczos holds.
    rules = forms.first_rules(probes, steps, tol)
    skew.check(tol.of_products(M.shape[0]), forms.f.norm)
    if attempt.scans_entries:
        forms.moments = np.array([M.shape[0], *scaled.operand.sum_blocks(_traces_of_powers)])
    return forms, rules


class _LanczosForms(QuadraticForms):
    cost = LEAST_STEPS

    def __init__(self, M: ScaledOperand, f: Function, budget: float, products: int) -> None:
        super().__init__(M, products)
        self.f, self.budget = f, budget
        #: Bounds on the spectrum, from the first probes, and the steps of the latest run.
        self.ends, self.steps = np.zeros(2), 0
        #: The error that no steps could remove from the latest rules.
        self.noise = 0.0

    def first_rules(self, probes: Array, steps: Steps, tol: Tolerance) -> Rules:
        """This run must also enclose the spectrum, and judge its error by its own mean."""
        most_allowed = math.inf
        for T, ritz_range in self._longer_runs(probes, steps, self.budget):
            if self.steps == LEAST_STEPS and not self.f.least:
                self._check_constant_vector(probes.shape[1])
            self.ends = enclosure(self.f, T, ritz_range)
            if may_hide_a_pole(self.f, T) or not (
                rules := self._bounded(T, ritz_range, most_allowed)
            ):
                continue
            mean = rules.sums.mean()
            size = max(abs(mean), np.abs(rules.sums - mean).mean() / 4)
            if self._suffice(rules, BIAS_SHARE * tol.at(size)):
                is_blind = not is_exhausted(self.f, T) and looks_constant(self.f, *self.ends)
                return replace(rules, is_resolved=not is_blind)
            most_allowed = BIAS_SHARE * tol.at(size + rules.errors.mean())
        return self._unresolved(T)

    def rules(self, Vh: Array, allowed: float) -> Rules:
        steps = lanczos_steps(self.apply, Vh)
        for T, ritz_range in self._longer_runs(Vh, steps, self.budget - self.products):
            if (rules := self._bounded(T, ritz_range, allowed)) and self._suffice(rules, allowed):
                self.cost = self.steps
                return rules
        return self._unresolved(T)

    def images(self, Vh: Array, shift: complex) -> Array:
        """Runs Lanczos twice, since the weights of its vectors are known only at the end."""
        steps = itertools.islice(lanczos_steps(self.apply, Vh), self.steps)
        T = Tridiagonals.of([step[1:] for step in steps], real_dots(Vh, Vh))
        weights = np.array([V @ (V[0] * (self.f.checked(w) - shift)) for w, V in T.eigenpairs()])
        weights = weights.conj() if self.dtype.kind == "c" else weights.real + weights.imag
        images = np.zeros(Vh.shape, Vh.dtype, order="F")
        for weight, (rows, *_) in zip(weights.T, lanczos_steps(self.apply, Vh), strict=False):
            images += weight[:, None] * rows
        return images

    def _longer_runs(
        self, Vh: Array, steps: Steps, budget: float
    ) -> Iterator[tuple[Tridiagonals, Array]]:
        """One run, each time it has grown by a third; and its Ritz range, where f must be finite.

        Lengths are even: an odd rule has a node in the middle of a symmetric spectrum's gap.
        """
        most = max(LEAST_STEPS, min(_MOST_STEPS, int(budget) // len(Vh)) // 2 * 2)
        due = max(LEAST_STEPS, self.cost * 3 // 8 * 2)  # Three quarters of what the last one took.
        entries, masses = [], real_dots(Vh, Vh)
        for _, alpha, beta in itertools.islice(steps, most):
            entries.append((alpha, beta))
            self.steps = len(entries)
            if self.steps in (due, most):
                T = Tridiagonals.of(entries, masses)
                ritz_range = T.ritz_range()
                self.f = replace(self.f, norm=max(self.f.norm, *np.abs(ritz_range)))
                self.f.checked(ritz_range)
                yield T, ritz_range
                due += 2 * math.ceil(due / 6)

    def _check_constant_vector(self, n: int) -> None:
        """It shows at once that a Laplacian is singular, where Lanczos may need n steps."""
        if np.linalg.norm(self.apply(np.full((1, n), n**-0.5, self.dtype))) <= self.f.zero:
            self.f.checked(np.zeros(1))

    def _bounded(self, T: Tridiagonals, ritz_range: Array, allowed: float) -> Rules | None:
        return bounded_rules(self.f, T, ritz_range, self.ends, self._widened(allowed))

    def _unresolved(self, T: Tridiagonals) -> Rules:
        """Without a bound, guess the error from the rules of half as many steps."""
        rules, shorter = gauss_rules(self.f, T), gauss_rules(self.f, T.leading(self.steps // 2))
        errors = rules.errors + np.abs(rules.sums - shorter.sums)
        return replace(rules, errors=errors, is_resolved=False)

    def _suffice(self, rules: Rules, allowed: float) -> bool:
        """Whether the mean error is within what is `allowed`, plus what no steps could remove."""
        changes = self.f.rounding(rules.nodes, rules.values)
        noise = (rules.weights * (4 * changes + RESOLUTION * np.abs(rules.values))).sum(axis=1)
        self.noise = float(noise.mean())
        return bool(rules.errors.mean() <= self._widened(allowed))

    def _widened(self, allowed: float) -> float:
        """Where the error falls slowly, it is cheaper to allow more of it and take more probes."""
        return allowed * min(max(1, self.steps / 32), 5) + self.noise


def _traces_of_powers(block: Block, start: int) -> tuple[float, float]:
    """These rows' terms of tr M and tr M²."""
    block = blocks.cast(block, double_dtype(block.dtype))
    return float(block.diagonal(start).sum().real), blocks.squared_norm(block)
