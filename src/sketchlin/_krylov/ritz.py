"""Ritz pairs, and estimates of how far each Ritz value θᵢ lies below its eigenvalue λᵢ.

By Cauchy's interlacing theorem θᵢ ≤ λᵢ, so only the distance upward is in doubt. No residual can
bound it for certain, since the subspace may have missed an eigenvector. These estimates add what
a random start makes likely. docs/algorithms.md has them in one place.
"""

from dataclasses import dataclass

import numpy as np

from sketchlin._krylov.product import sort_keys
from sketchlin._linalg.types import Array

#: A margin on each estimate, as a vector's weights on the eigenvectors are random, not even.
SAFETY = 2.0


@dataclass(frozen=True)
class RitzPairs:
    """What a subspace knows of the eigenvalues; each array is in descending order of value."""

    #: θ, or its `sort_keys` where both ends of the spectrum compete.
    values: Array
    #: r = ‖My − θy‖.
    residuals: Array
    #: m, about how many eigenvectors y blends. A fixed unit vector in n dimensions has a squared
    #: overlap of about b/n with b random ones. A blend of m that the subspace cannot yet tell apart
    #: is the start's own part in their span, so its squared overlap is m times that.
    multiplicities: Array
    #: b, the number of start vectors, and so the most copies of a value that can be seen.
    block: int
    #: The largest |θ| so far: a lower bound on ‖M‖₂.
    norm: float
    #: Where both ends compete, which values are of the positive one.
    is_positive: Array | None = None
    #: How many vectors of an earlier answer went beside the b random ones.
    warm: int = 0

    @classmethod
    def of(
        cls,
        values: Array,
        residuals: Array,
        multiplicities: Array,
        block: int,
        norm: float,
        tie: float | None,
    ) -> "RitzPairs":
        """From signed values, in the order of `sorted_eigh`."""
        is_positive = None if tie is None else values > 0
        return cls(sort_keys(values, tie), residuals, multiplicities, block, norm, is_positive)

    @property
    def radii(self) -> Array:
        """ρ = r√m: how far from θ the eigenvalues that y blends may lie.

        For y = Σ cⱼuⱼ, r² = Σ |cⱼ|²(λⱼ − θ)², so |λⱼ − θ| ≤ r/|cⱼ|, and in an even blend of m
        eigenvectors |cⱼ| = 1/√m. This is how a value that has stalled gives itself away.
        """
        radii: Array = self.residuals * np.sqrt(np.maximum(self.multiplicities, 1))
        return radii


def error_estimates(pairs: RitzPairs, count: int) -> Array:
    """λᵢ − θᵢ for the first `count` values.

    Each θⱼ may rise by the lesser of its linear and its quadratic estimate, and so pass its
    neighbours. So λᵢ ≲ the i-th largest of the risen values. That takes in a few beyond `count`.
    """
    reach = _reach(pairs, count)
    rises = SAFETY * np.minimum(linear_estimates(pairs, reach), quadratic_estimates(pairs, reach))
    theta = pairs.values[:reach]
    # Differences first, as a rise can be far under the rounding of its value.
    order = np.argsort(-(theta + rises), kind="stable")[:count]
    errors: Array = (theta[order] - theta[:count]) + rises[order]
    return errors


# One eigenvector alone has a multiplicity of χ²/b, which is above this once in 10⁴ for b = 8.
_BLEND = 4


def _reach(pairs: RitzPairs, count: int) -> int:
    """How many pairs to weigh: down to a few beyond `count` that the random vectors have made.

    A warm start brings out eigenvectors of its own, even ones that it hardly overlaps, and those
    say nothing of a direction that it lacks. Only a blend is sure to stem from the random vectors.
    """
    few = max(pairs.block // 8, 1)
    if not pairs.warm:
        return min(count + few, len(pairs.values))
    # Pairs further down do not outlast a restart, so they would never converge.
    most = min(count + 2 * (pairs.warm + pairs.block), len(pairs.values))
    blends = count + np.flatnonzero(pairs.multiplicities[count:most] > _BLEND)
    return int(blends[few - 1]) + 1 if len(blends) >= few else most


def linear_estimates(pairs: RitzPairs, count: int) -> Array:
    """λᵢ − θᵢ ≲ ρᵢ, which needs no gap."""
    return pairs.radii[:count]


def quadratic_estimates(pairs: RitzPairs, count: int) -> Array:
    """λᵢ − θᵢ ≲ ρᵢ²/gᵢ, with gᵢ from `resolved_gaps`.

    For a value that lies g above the rest of the spectrum, r²/g is a proven bound (Kato-Temple).
    Using ρ for r, and a gap that the Ritz values only suggest, makes it an estimate.
    """
    gaps, squares = resolved_gaps(pairs, count), pairs.radii[:count] ** 2
    estimates: Array = np.divide(squares, gaps, out=np.full(count, np.inf), where=gaps > 0)
    return estimates


def resolved_gaps(pairs: RitzPairs, count: int) -> Array:
    """How far each of the first values lies from the eigenvalues that its error is made of.

    A block of b vectors usually separates about 3b/4 close eigenvalues, so the error is taken to
    lie that many places away. The gap is the least spread of any run of that many places around
    the value, since a tight run may have further members that the block cannot show. A run ends at
    the last Ritz value.
    """
    theta, places = pairs.values, max(3 * pairs.block // 4, 1)
    spreads = theta[:count] - theta[np.minimum(np.arange(count) + places, len(theta) - 1)]
    runs = np.lib.stride_tricks.sliding_window_view(
        np.append(np.full(places, np.inf), spreads), places + 1
    )
    gaps: Array = runs.min(axis=1)
    return gaps


def other_end(pairs: RitzPairs, count: int) -> float | None:
    """How high the next value of the other sign than the last wanted one may yet rise.

    None if the ends do not compete: all values up to a block past the wanted ones have one sign.
    """
    signs = None if pairs.is_positive is None else pairs.is_positive[: count + pairs.block]
    if signs is None or (signs == signs[0]).all():
        return None
    rival = count + np.flatnonzero(signs[count:] != signs[count - 1])[:1]
    return float((pairs.values[rival] + SAFETY * pairs.radii[rival]).max(initial=0))
