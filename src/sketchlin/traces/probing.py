"""Probe until the mean is within the tolerance, and deflate B wherever that saves probes.

For an orthonormal Q, P = I − QQᴴ and random signs ω, tr B = tr QᴴBQ + E[(Pω)ᴴ B (Pω)].
This is Hutch++ (Meyer, Musco, Musco and Woodruff, 2021), with a Q that doubles on demand.
XTrace would reuse the probes that made Q; fresh ones are independent, so that their spread gives
a true confidence interval.
"""

import math
from collections.abc import Callable

import numpy as np

from sketchlin._linalg.orthonormal import inner_products, orthonormalize, project_out
from sketchlin._linalg.types import Array, DType, double_dtype
from sketchlin._operands import Operand
from sketchlin._runtime.checks import check_fits_in_memory
from sketchlin.traces.forms import Estimate, QuadraticForms, Rules
from sketchlin.traces.plan import LEAST_PROBES, MOST_ENTRIES, Attempt
from sketchlin.traces.samples import Mean, Samples, Tolerance

#: From the first probes: the forms of B, and those of the probes.
Start = Callable[[Array], tuple[QuadraticForms, Rules]]

# With more columns, projecting a probe out of Q would cost more than most products.
_MOST_BASIS = 1024
# A run that cannot reach its tolerance still spends this share of the budget on a useful value.
_HOPELESS_SHARE = 1 / 16

_TOO_NOISY = "it is too near zero, or tol too small, to reach by probing; see standard_error"
_UNRESOLVED = (
    "Lanczos did not resolve the function on M's spectrum; M may be singular or too "
    "ill-conditioned, so add a multiple of the identity, or use a smoother function "
    "or a wider window"
)


class Probing:
    """Construction takes the first batch of probes, and `run` the others."""

    def __init__(
        self,
        M: Operand,
        start: Start,
        tol: Tolerance,
        attempt: Attempt,
        generator: np.random.Generator,
    ) -> None:
        n, dtype = M.shape[0], double_dtype(M.dtype)
        check_fits_in_memory("The probes", (6 * LEAST_PROBES, n), dtype, "use a smaller matrix")
        self.n, self.tol, self.attempt, self.generator = n, tol, attempt, generator
        #: Qᴴ, the forms of its rows, and how many it may still grow to.
        self.Qh = np.empty((0, n), dtype)
        self.deflated: list[Rules] = []
        self.most_basis = min(n // 4, _MOST_BASIS, max(2 * LEAST_PROBES, MOST_ENTRIES // n))
        self.forms, self.first_rules = start(self._probes(LEAST_PROBES))

    def run(self) -> Estimate:
        forms, tol, rules = self.forms, self.tol, self.first_rules
        samples = self._fresh_samples()
        samples.add(rules)
        mean = samples.mean()
        while rules.is_resolved:
            if (mean := samples.mean()).is_within(tol) or not math.isfinite(mean.size):
                return self._estimate(mean)
            wanted = mean.needed(tol) - mean.count
            affordable = (self.attempt.budget - forms.products) / forms.cost
            # The samples grow by a quarter at least, and at most double, in multiples of 8.
            count = 8 * math.ceil(min(max(wanted, mean.count / 4), mean.count, affordable) / 8)
            if len(rows := self._dominant_rows(samples, min(wanted, affordable))):
                # These errors add up over all doublings, whereas those of probes are averaged.
                rules = forms.rules(rows, mean.allowed_bias(tol) / 8 / len(rows))
                self.deflated.append(rules)
                self.Qh = np.concatenate([self.Qh, rows])
                samples, count = self._fresh_samples(), LEAST_PROBES
            elif affordable < 8 or (wanted > affordable and self._has_tried_enough()):
                return self._estimate(mean, _TOO_NOISY)
            while count and rules.is_resolved:
                probes = self._probes(min(count, self.attempt.batch))
                samples.add(rules := forms.rules(probes, mean.allowed_bias(tol)))
                count -= len(probes)
        return self._estimate(mean, _UNRESOLVED)

    def _estimate(self, mean: Mean, warning: str | None = None) -> Estimate:
        # Gauss's and Radau's rules err to either side, so the bound is about twice the error.
        error = math.hypot(mean.standard_error, mean.bias / 2)
        return Estimate(mean.value, self.forms.products, error, warning)

    def _fresh_samples(self) -> Samples:
        return Samples(self.deflated, self.n - len(self.Qh), self.forms.moments)

    def _has_tried_enough(self) -> bool:
        attempt = self.attempt
        return attempt.has_fallback or self.forms.products >= _HOPELESS_SHARE * attempt.budget

    def _probes(self, count: int) -> Array:
        """Rows (Pω)ᴴ."""
        return self._projected(random_signs(self.generator, count, self.n, self.Qh.dtype))

    def _projected(self, rows: Array) -> Array:
        if len(self.Qh):
            project_out(rows, self.Qh)
        return rows

    def _dominant_rows(self, samples: Samples, wanted: float) -> Array:
        """Rows that double Qᴴ; none unless they would save more than they cost."""
        count = max(LEAST_PROBES, len(self.Qh))
        # A row costs two or three probes, and doubling Q saves about half of those wanted.
        if len(self.Qh) + count > self.most_basis or wanted < 6 * count:
            return self.Qh[:0]
        sketch = self._projected(self.forms.images(self._probes(count), samples.mean_eigenvalue()))
        sketch = np.ascontiguousarray(sketch / (np.abs(sketch).max() or 1))
        if wanted < 3 * _effective_rank(sketch):
            self.most_basis = 0
            return self.Qh[:0]
        return orthonormalize(sketch, self.generator, against=self.Qh)[0]


def random_signs(generator: np.random.Generator, count: int, n: int, dtype: DType) -> Array:
    """Column-major rows. Unlike other probes, they see no variance in a diagonal."""
    bits = generator.integers(2, size=(n, count), dtype=bool)
    return (2 * bits.view(np.int8) - 1).astype(dtype).T


def _effective_rank(sketch: Array) -> float:
    """(Σσ²)² / Σσ⁴: among how many directions the sketched matrix shares its variance."""
    gram = np.abs(inner_products(sketch, sketch))
    off_diagonal = np.mean(gram[np.triu_indices(len(gram), 1)] ** 2)
    return float(gram.diagonal().mean() ** 2 / off_diagonal) if off_diagonal else math.inf
