"""The Gauss rules of a Lanczos run for one function, and their errors. No product is taken.

The Radau rules with a node at either end of the spectrum tell the error: if f's derivatives keep
their signs, the true form lies between one of them and Gauss's. The first probes show how far the
spectrum can reach, so an eigenvalue that no node has found yet is accounted for.
"""

import math
from dataclasses import replace

import numpy as np

from sketchlin._krylov.quadrature import Tridiagonals
from sketchlin._linalg.types import Array
from sketchlin.traces.features import is_step_function, sampled, unseen_error
from sketchlin.traces.forms import Rules
from sketchlin.traces.function import RESOLUTION, Function

# An eigenvalue weighs 1 in a probe on average. That 16 together give it less than this has a
# chance of about 1e-5.
_LEAST_WEIGHT = 0.5
# f's domain is taken to end at zero if f is not finite at this share of ‖M‖₂ beyond it.
_PAST_ZERO = 1e-4


def enclosure(f: Function, T: Tridiagonals, ritz_range: Array) -> Array:
    """At each end, the nearest point beyond which the probes leave no room for a weight."""
    ends, norm = [], f.norm or 1.0
    for node, side in zip(ritz_range, (-1, 1), strict=True):
        toward_zero = abs(node) * (1 - 0.5 ** np.arange(1, 20))
        offsets = np.concatenate([norm * np.geomspace(RESOLUTION, 1e3, 100), toward_zero])
        points = node + side * np.sort(offsets[offsets >= norm * RESOLUTION / 2])
        ends.append(points[np.argmax(T.christoffel(points) < _LEAST_WEIGHT)])
    return np.maximum(ends, f.least or -math.inf)


def may_hide_a_pole(f: Function, T: Tridiagonals) -> bool:
    """Whether f is infinite at zero, and an eigenvalue could be there: also in a gap."""
    weight = T.christoffel(np.array([f.perturbation]))[0]
    return not (f.least or weight < _LEAST_WEIGHT or f.is_finite_at(0.0))


def is_exhausted(f: Function, T: Tridiagonals) -> bool:
    """Whether each run has spanned an invariant subspace, which makes its rule exact."""
    return bool((T.beta <= RESOLUTION * f.norm).any(axis=1).all())


def bounded_rules(
    f: Function, T: Tridiagonals, ritz_range: Array, ends: Array, allowed: float = math.inf
) -> Rules | None:
    """Gauss's rules and their errors; None while f may be infinite on the spectrum.

    Long rules cost far more than their steps, so they also wait until f's features alone take
    no more than is `allowed`.
    """
    if is_exhausted(f, T):
        return gauss_rules(f, T)
    low = _radau_node(f, ends[0], ritz_range[0], side=-1)
    high = _radau_node(f, ends[1], ritz_range[1], side=1)
    if low is None or high is None:
        return None
    fixed_nodes, edges = zip(low, high, strict=True)
    points, values = sampled(f, *edges)
    unseen = unseen_error(f, T, points, values)
    if unseen > allowed:
        return None
    rules = gauss_rules(f, T)
    radau = () if is_step_function(values) else map(T.radau, fixed_nodes)
    bracket = sum(np.abs((w * f(nodes)).sum(axis=1) - rules.sums) for nodes, w in radau)
    return replace(rules, errors=rules.errors + bracket + unseen)


def _radau_node(
    f: Function, end: float, ritz_value: float, side: int
) -> tuple[float, float] | None:
    """The fixed node on one `side` of the spectrum, and how far to search f for features.

    Zero is where functions have a pole, which must be ruled out, or where their domain ends,
    and then the spectrum is taken to end there too. None if f is not finite at the node.
    """
    past_ritz_value = side * ritz_value + RESOLUTION * f.norm
    node = edge = side * max(side * end, past_ritz_value)
    if side * node >= 0:
        if side * ritz_value <= f.zero and not f.is_finite_at(0.0):
            return None
        if not f.is_finite_at(side * _PAST_ZERO * f.norm):
            # Counting small nodes as zero makes a jump there, which is not f's.
            node, edge = side * max(0.0, past_ritz_value), -2 * side * f.zero
    return (node, edge) if f.is_finite_at(node) else None


def gauss_rules(f: Function, T: Tridiagonals) -> Rules:
    """With the errors that rounding makes."""
    nodes, weights = T.gauss()
    values = f.checked(nodes)
    # A node that has all the digits of a double counts as exact, as it does from LAPACK.
    is_inexact = RESOLUTION * np.abs(nodes) < f.perturbation
    changes = np.where(is_inexact, f.rounding(nodes, values), 0)
    return Rules(nodes, weights, values, (weights * changes).sum(axis=1))
