"""The accuracy contract, and the evidence that an iteration has met it.

The solvers work on AᴴA, so every value in this module is a squared singular value.
"""

from dataclasses import dataclass

import numpy as np

from sketchlin._linalg.types import Array

#: Solvers aim within this many times eps·σ₁; the documented floor leaves room for rounding.
FLOOR = 16
#: The documented floor, in the same unit. Values under it count as zero where one would divide.
PROMISED_FLOOR = 50
#: Iterations work to no tighter a tolerance: their own rounding errors are close below it.
TIGHTEST_TOL = 1e-12

# How far above its residual estimate an eigenvalue is assumed to lie.
_CAUTION = 2.0
# Ritz values that lie within this many residual norms of each other may be one repeated value.
_RESOLUTION = 10.0


@dataclass(frozen=True)
class Tolerance:
    """Each singular value may be off by ``relative * σ + FLOOR * eps * σ₁``."""

    relative: float
    eps: float

    def slack(self, values: Array, largest: float) -> Array:
        """How far above `values` the true eigenvalues may lie."""
        sizes = np.sqrt(np.maximum(values, 0))
        margin = self.relative * sizes + FLOOR * self.eps * np.sqrt(largest)
        slack: Array = margin * (2 * sizes + margin)
        return slack


@dataclass(frozen=True)
class RitzPairs:
    """What a subspace knows of the eigenvalues; each array is in descending order of value."""

    values: Array
    residuals: Array
    #: About how many eigenvectors each Ritz vector blends: its squared overlap with the random
    #: start, over that of a single eigenvector.
    crowding: Array
    #: The number of random start vectors, and so the most copies of a value that can be seen.
    block: int

    def error_bounds(self, count: int) -> Array:
        """Estimate how far each of the first `count` values is below its eigenvalue.

        A blend of m eigenvectors with residual r can hide one that lies r·√m higher; this is how
        a stalled value gives itself away. Across a gap g to the values below, the error falls to
        r²/g, but any value above that gap may then rise past this one. Only gaps well within a
        block count: further down, eigenvalues may be missing.
        """
        values, most = self.values, max(3 * self.block // 4, 1)
        reach = self.residuals * np.sqrt(np.maximum(self.crowding, 1))
        ceilings = np.append(values + _CAUTION * self.residuals, np.inf)
        # They may be missing, too, from a tight group that nearly fills a block.
        spreads = np.full(len(ceilings), np.inf)
        spreads[most + 1 :] = values[:-most] - values[most:]
        bounds: Array = _CAUTION * reach[:count]
        places = np.arange(count)[:, None]
        for span in {max(thirds * most // 3, 1) for thirds in range(4)}:
            above = np.minimum(places + np.arange(span), len(values) - 1)
            below = np.minimum(places + span, len(values))
            gaps = np.minimum(values[above] - ceilings[below], _RESOLUTION * spreads[below])
            blur = reach[above]
            shrink = np.divide(blur, gaps, out=np.ones(gaps.shape), where=gaps > blur)
            rises = values[above] - values[places] + _CAUTION * blur * shrink
            bounds = np.minimum(bounds, rises.max(axis=1))
        return bounds

    def possible_repeats(self, count: int, slack: Array, noise: float) -> tuple[bool, bool]:
        """Whether a value that matters may repeat more often than the block can show.

        Returns whether any nearly block-wide group is unresolved, and whether such a group has
        converged all the same, so that only a wider block can tell.
        """
        span = self.block - self.block // 8 - 1
        if count <= span + 1:
            return False, False
        first = np.arange(count - span - 1)
        matters = self.values[first] - self.values[count - 1] > slack[count - 1] / 2
        windows = np.lib.stride_tricks.sliding_window_view(self.residuals[: count - 1], span + 1)
        blur = _RESOLUTION * np.linalg.norm(windows, axis=1) + noise
        spread = self.values[first] - self.values[first + span]
        unresolved = matters & (spread <= blur)
        settled = blur <= noise + slack[first] / _RESOLUTION
        return bool(unresolved.any()), bool((unresolved & settled).any())
