"""A spectral density, and the counts and traces that follow from it without a product."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchlin._krylov.quadrature import Tridiagonals
from sketchlin._linalg.types import Array
from sketchlin._runtime.checks import check_real
from sketchlin._runtime.result import Result
from sketchlin.traces.features import looks_constant
from sketchlin.traces.forms import Estimate
from sketchlin.traces.function import Function, Precision, check_function
from sketchlin.traces.result import TraceResult, trace_result
from sketchlin.traces.rules import bounded_rules, enclosure, may_hide_a_pole
from sketchlin.traces.samples import Mean, Tolerance
from sketchlin.traces.spectrum import exact_sum

_UNRESOLVED = "the nodes do not resolve it; give spectral_density a smaller tol, or call trace"
_TOO_NOISY = "the density's few probes disagree on it; see standard_error, or call trace"


@dataclass(frozen=True, eq=False, repr=False)
class SpectralDensityResult(Result):
    """The distribution of a matrix's eigenvalues, as returned by `spectral_density`.

    Attributes
    ----------
    converged : bool
        Whether the density has the resolution that `tol` asked for.
    products : int
        How many vectors M was multiplied by. Reading all of M counts as n.
    """

    converged: bool
    products: int
    #: One rule a row, for the scaled M, from the runs `_T`. Without runs, they are the eigenvalues.
    _nodes: Array
    _weights: Array
    _T: Tridiagonals | None
    _precision: Precision

    @property
    def nodes(self) -> Array:
        """Points of the spectrum, descending, in double precision."""
        nodes: Array = self._precision.scale.undo(np.sort(self._nodes, axis=None)[::-1])
        return np.ascontiguousarray(nodes)

    @property
    def weights(self) -> Array:
        """How many eigenvalues each node stands for. They add up to n."""
        order = np.argsort(self._nodes, axis=None)[::-1]
        return self._weights.ravel()[order] / len(self._nodes)

    def count(
        self, low: float = -math.inf, high: float = math.inf, *, tol: float = 0.1
    ) -> TraceResult:
        """The number of eigenvalues from `low` to `high`, with those within rounding of either.

        Its `standard_error` includes a bound on the weight that the nodes may have put on the wrong
        side of an end. It warns unless it is within `tol`, relatively, or within a half.
        """
        closed: dict[str, Any] = {"include_low": True, "include_high": True}
        low = check_real("low", low, low=-math.inf, **closed)
        high = check_real("high", high, low=low, **closed)
        tol, precision = check_real("tol", tol, high=1.0), self._precision
        margin = precision.zero(self._norm) + precision.noise or np.finfo(float).tiny
        with np.errstate(over="ignore"):
            ends = precision.scale.apply(np.array([low, high])) + np.array([-margin, margin])
        counts = (self._weights * ((ends[0] <= self._nodes) & (self._nodes <= ends[1]))).sum(axis=1)
        estimate = Estimate(counts[0], 0)
        if self._T is not None:
            bias = np.nan_to_num(self._T.christoffel(ends), nan=self._T.masses.sum()).sum()
            estimate = _judged(counts, bias / len(counts), Tolerance(tol, 0.5))
        return trace_result(estimate, "count", f"tol={tol:g}")

    def trace(self, function: Callable[[Any], Any], *, tol: float = 0.1) -> TraceResult:
        """tr f(M), for a `function` as in `sketchlin.trace`. It warns unless it is within `tol`.

        Its `standard_error` includes the error of quadrature. That is infinite while the function
        may have a pole on the spectrum, or a window between all the points where it was sampled.
        """
        check_function(function)
        tol = check_real("tol", tol, high=1.0)
        f, T = Function(function, self._precision, self._norm), self._T
        with np.errstate(over="ignore", invalid="ignore"):
            if T is None:
                estimate = exact_sum(f, self._nodes[0], tol)
            else:
                sums = (self._weights * f.checked(self._nodes)).sum(axis=1)
                ritz_range = np.array([self._nodes.min(), self._nodes.max()])
                ends = enclosure(f, T, ritz_range)
                is_blind = may_hide_a_pole(f, T) or (not sums.any() and looks_constant(f, *ends))
                rules = None if is_blind else bounded_rules(f, T, ritz_range, ends)
                estimate = _judged(sums, rules.errors.mean() if rules else math.inf, Tolerance(tol))
        return trace_result(estimate, "trace", f"tol={tol:g}")

    @property
    def _norm(self) -> float:
        return float(np.abs(self._nodes).max())

    def _smoothed(self) -> tuple[Array, Array, float]:
        """Points, the density there after a Gaussian blur, and one eigenvalue's peak in it."""
        nodes, steps = self.nodes, self._nodes.shape[1]
        span = np.ptp(nodes) if np.ptp(self._nodes) > self._precision.zero(self._norm) else 0
        # The nodes of s steps are up to π/2s of the width apart; n eigenvalues are noisier.
        share = 0.2 / math.sqrt(steps) if self._T is None else 1.2 / steps
        sigma = share * (span or abs(nodes[0]) or 1)
        x = np.arange(nodes[-1] - 4 * sigma, nodes[0] + 4 * sigma, sigma / 4)
        peak, weights = 1 / (sigma * math.sqrt(2 * math.pi)), self.weights
        heights = [weights @ np.exp(-0.5 * ((point - nodes) / sigma) ** 2) for point in x]
        return x, peak * np.array(heights), peak

    def _summary(self) -> dict[str, object]:
        nodes = self.nodes
        facts = {"nodes": len(nodes), "lowest": nodes[-1], "highest": nodes[0]}
        return facts | {"converged": self.converged, "products": self.products}

    def _as_array(self) -> Any:
        raise TypeError("A density is not one array; use result.nodes and result.weights.")


def _judged(samples: Array, bias: float, tol: Tolerance) -> Estimate:
    count, value = len(samples), samples.mean()
    chance = math.hypot(*np.abs(samples - value)) / math.sqrt(count * (count - 1))
    cause = _UNRESOLVED if bias > chance else _TOO_NOISY
    is_within = Mean(value, chance, bias, count).is_within(tol)
    return Estimate(value, 0, math.hypot(chance, bias), None if is_within else cause)
