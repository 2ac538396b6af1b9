"""The forms vᴴ f(M) v of a Hermitian M, by Lanczos quadrature (Ubaru, Chen and Saad, 2017).

The Radau rules with a node at either end of the spectrum tell the error: if f's derivatives keep
their signs, the true form lies between one of them and Gauss's. The first probes show how far the
spectrum can reach, so an eigenvalue that no node has found yet is accounted for.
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
from sketchlin.traces.features import is_step_function, looks_constant, sampled, unseen_error
from sketchlin.traces.forms import QuadraticForms, Rules, first_image
from sketchlin.traces.function import RESOLUTION, Function
from sketchlin.traces.plan import LEAST_STEPS, Attempt
from sketchlin.traces.samples import BIAS_SHARE

IF_NOT_HERMITIAN = "leave out function"
# Ruling out a zero eigenvalue takes about √κ log n steps, so this serves κ up to about 1e5.
_MOST_STEPS = 2048
# An eigenvalue weighs 1 in a probe on average. That 16 together give it less than this has a
# chance of about 1e-5.
_LEAST_WEIGHT = 0.5
# f's domain is taken to end at zero if f is not finite at this share of ‖M‖₂ beyond it.
_PAST_ZERO = 1e-4


def start_quadrature(
    M: Operand, f: Callable[[Any], Any], tol: float, attempt: Attempt, probes: Array
) -> tuple[QuadraticForms, Rules]:
    """The forms of f(M), and those of the first `probes`, whose entries are signs."""
    unit = probes / math.sqrt(M.shape[0])
    image, scaled = first_image(M, unit)
    skew = check_random_product(unit, image, IF_NOT_HERMITIAN, tol)
    function = Function(f, scaled, norm=0.0, noise=skew.noise)
    forms = _LanczosForms(function, attempt.budget, len(probes))
    steps = lanczos_steps(forms.apply, probes, image)
    del unit, image  # Each is a fifth of what Lanczos holds.
    rules = forms.first_rules(probes, steps, tol)
    skew.check(tol, forms.f.norm)
    if attempt.scans_entries:
        forms.moments = np.array([M.shape[0], *scaled.operand.sum_blocks(_traces_of_powers)])
    return forms, rules


class _LanczosForms(QuadraticForms):
    cost = LEAST_STEPS

    def __init__(self, f: Function, budget: float, products: int) -> None:
        super().__init__(f.M, products)
        self.f, self.budget = f, budget
        #: Bounds on the spectrum, from the first probes, and the steps of the latest run.
        self.ends, self.steps = np.zeros(2), 0
        #: The error that no steps could remove from the latest rules.
        self.noise = 0.0

    def first_rules(self, probes: Array, steps: Steps, tol: float) -> Rules:
        """This run must also enclose the spectrum, and judge its error by its own mean."""
        most_allowed = math.inf
        for T, ritz_range in self._longer_runs(probes, steps, self.budget):
            if self.steps == LEAST_STEPS:
                self._check_constant_vector(probes.shape[1])
            self.ends = self._enclosure(T, ritz_range)
            if self._may_hide_a_pole(T) or not (
                rules := self._bounded(T, ritz_range, most_allowed)
            ):
                continue
            mean = rules.sums.mean()
            size = max(abs(mean), np.abs(rules.sums - mean).mean() / 4)
            if self._suffice(rules, BIAS_SHARE * tol * size):
                is_blind = not self._is_exhausted(T) and looks_constant(self.f, *self.ends)
                return replace(rules, is_resolved=not is_blind)
            most_allowed = BIAS_SHARE * tol * (size + rules.errors.mean())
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

    def _enclosure(self, T: Tridiagonals, ritz_range: Array) -> Array:
        """At each end, the nearest point beyond which the probes leave no room for a weight."""
        ends, norm = [], self.f.norm or 1.0
        for node, side in zip(ritz_range, (-1, 1), strict=True):
            toward_zero = abs(node) * (1 - 0.5 ** np.arange(1, 20))
            offsets = np.concatenate([norm * np.geomspace(RESOLUTION, 1e3, 100), toward_zero])
            points = node + side * np.sort(offsets[offsets >= norm * RESOLUTION / 2])
            ends.append(points[np.argmax(T.christoffel(points) < _LEAST_WEIGHT)])
        return np.array(ends)

    def _may_hide_a_pole(self, T: Tridiagonals) -> bool:
        """Whether f is infinite at zero, and an eigenvalue could be there: also in a gap."""
        weight = T.christoffel(np.array([self.f.perturbation]))[0]
        return not (weight < _LEAST_WEIGHT or self.f.is_finite_at(0.0))

    def _is_exhausted(self, T: Tridiagonals) -> bool:
        """Whether each run has spanned an invariant subspace, which makes its rule exact."""
        return bool((T.beta <= RESOLUTION * self.f.norm).any(axis=1).all())

    def _bounded(self, T: Tridiagonals, ritz_range: Array, allowed: float) -> Rules | None:
        """Gauss's rules and their errors; None while f may be infinite on the spectrum.

        Long rules cost far more than their steps, so they also wait until f's features alone take
        no more than is `allowed`.
        """
        if self._is_exhausted(T):
            return self._gauss(T)
        low = self._radau_node(self.ends[0], ritz_range[0], side=-1)
        high = self._radau_node(self.ends[1], ritz_range[1], side=1)
        if low is None or high is None:
            return None
        fixed_nodes, edges = zip(low, high, strict=True)
        points, values = sampled(self.f, *edges)
        unseen = unseen_error(self.f, T, points, values)
        if unseen > self._widened(allowed):
            return None
        rules = self._gauss(T)
        radau = () if is_step_function(values) else map(T.radau, fixed_nodes)
        bracket = sum(np.abs((w * self.f(nodes)).sum(axis=1) - rules.sums) for nodes, w in radau)
        return replace(rules, errors=rules.errors + bracket + unseen)

    def _radau_node(self, end: float, ritz_value: float, side: int) -> tuple[float, float] | None:
        """The fixed node on one `side` of the spectrum, and how far to search f for features.

        Zero is where functions have a pole, which must be ruled out, or where their domain ends,
        and then the spectrum is taken to end there too. None if f is not finite at the node.
        """
        f = self.f
        past_ritz_value = side * ritz_value + RESOLUTION * f.norm
        node = edge = side * max(side * end, past_ritz_value)
        if side * node >= 0:
            if side * ritz_value <= f.zero and not f.is_finite_at(0.0):
                return None
            if not f.is_finite_at(side * _PAST_ZERO * f.norm):
                # Counting small nodes as zero makes a jump there, which is not f's.
                node, edge = side * max(0.0, past_ritz_value), -2 * side * f.zero
        return (node, edge) if f.is_finite_at(node) else None

    def _gauss(self, T: Tridiagonals) -> Rules:
        """With the errors that rounding makes."""
        nodes, weights = T.gauss()
        values = self.f.checked(nodes)
        # A node that has all the digits of a double counts as exact, as it does from LAPACK.
        is_inexact = RESOLUTION * np.abs(nodes) < self.f.perturbation
        changes = np.where(is_inexact, self.f.rounding(nodes, values), 0)
        return Rules(nodes, weights, values, (weights * changes).sum(axis=1))

    def _unresolved(self, T: Tridiagonals) -> Rules:
        """Without a bound, guess the error from the rules of half as many steps."""
        rules, shorter = self._gauss(T), self._gauss(T.leading(self.steps // 2))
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
