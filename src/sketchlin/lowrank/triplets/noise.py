"""The rank at which the singular values meet the noise.

Entry (i, j) of the noise is taken to have a variance rᵢcⱼ, so that rows and columns may differ.
The norm of such a matrix follows from r and c, which makes this a deterministic parallel analysis.
Rank k stands if σₖ exceeds that norm, with r and c measured from what k components leave.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from sketchlin._linalg import blocks
from sketchlin._linalg.orthonormal import column_dots
from sketchlin._linalg.types import Array, double_dtype, epsilon
from sketchlin._operands import Operand
from sketchlin._operands.standardization import Standardization
from sketchlin._operands.views.affine import Affine
from sketchlin._plan.accuracy import FLOOR
from sketchlin.lowrank.triplets.factors import Factors

# The first search finds this many values, or all of them if there are under four times as many.
_FIRST_RANK = 32


def above_noise(
    solve: Callable[[int], Factors], matrix: Standardization, most: int
) -> tuple[Factors, int, float]:
    """Factors of some rank up to `most`, how many of them stand, and the threshold that they pass.

    ``solve(rank)`` must give left vectors too. The rank doubles while the last value stands.
    """
    count = most if most <= 4 * _FIRST_RANK else _FIRST_RANK
    while True:
        factors = solve(count)
        A = Affine(scale=factors.scale).of(matrix.operand)
        rank, threshold = _largest_rank(A, factors, _leverages_of_mean(matrix))
        if rank < count or count == most:
            return factors, rank, threshold
        count = min(2 * count, most)


def _leverages_of_mean(matrix: Standardization) -> Array | float:
    if not matrix.center:
        return 0.0
    weights = matrix.weights.rows
    return 1 / matrix.source.shape[0] if weights is None else weights / weights.sum()


# If more than this share of the short side stands, and the few directions left hold nothing, they
# are constraints, such as rows that sum to zero. The noise then lies in the others.
_MOST_PATTERNS = 2 / 3
# Constraints hold to this share of the value before them, even in a table that was rounded.
_NOTHING = 1e-3


def _largest_rank(A: Operand, factors: Factors, of_mean: Array | float) -> tuple[int, float]:
    """The largest k whose σₖ passes its threshold, and that threshold; or 0, and that of σ₁."""
    parts = A.collect(lambda block, _: blocks.line_squares(block))
    rows = np.concatenate([part[0] for part in parts])
    columns = functools.reduce(np.add, (part[1] for part in parts))
    s, Uh = factors.s, np.asarray(factors.U).T
    by_row = _AxisResiduals(rows, Uh * s[:, None], Uh, of_mean)
    UhA = A.left_times(factors.U)
    by_column = _AxisResiduals(columns, UhA.astype(double_dtype(UhA.dtype)), factors.Vh, 0.0)
    # Subtraction shows no smaller share of a line's squared norm.
    rounding = FLOOR * epsilon(A.dtype)
    short = min(by_row, by_column, key=lambda lines: lines.count)
    for rank in range(len(s), 0, -1):
        c = by_column.noise(rounding)
        # The noise's norm is at least that of a column, which is quick to test if rows are many.
        if rank == 1 or s[rank - 1] ** 2 > c.max():
            left = by_row.residuals(rounding).sum()
            threshold = noise_norm(by_row.noise(rounding), c, left)
            if s[rank - 1] > threshold:
                has_noise_under = s[rank:].max(initial=0) > _NOTHING * s[rank - 1]
                if has_noise_under or rank <= _MOST_PATTERNS * short.count:
                    return rank, threshold
                short.confine()
        by_row.drop(rank - 1)
        by_column.drop(rank - 1)
    return 0, threshold


class _AxisResiduals:
    """What the components leave of each row, or of each column. `fixed` is the mean's leverage."""

    def __init__(self, squares: Array, fitted: Array, basis: Array, fixed: Array | float) -> None:
        self._squares, self._fitted, self._basis = squares, fitted, basis
        self.count, self._fixed = np.count_nonzero(squares), fixed
        self._left = squares - column_dots(fitted, fitted)
        self._leverages = column_dots(basis, basis).astype(np.float64)

    def drop(self, component: int) -> None:
        self._left += np.abs(self._fitted[component]) ** 2
        self._leverages -= np.abs(self._basis[component]) ** 2

    def confine(self) -> None:
        """Count all that the present components leave out as fitted already, like the mean."""
        self._fixed = 1 - self._leverages

    def residuals(self, rounding: float) -> Array:
        return np.asarray(np.maximum(self._left, 0) + rounding * self._squares)

    def noise(self, rounding: float) -> Array:
        """Each line's squared error when it is predicted from the other lines: its residual over
        (1 − leverage)². So a line that has a component to itself counts as noise, all of it."""
        free = np.maximum(1 - self._fixed, rounding)
        share_left = np.maximum(free - self._leverages, rounding) ** 2
        return np.asarray(np.minimum(self.residuals(rounding) / share_left, self._squares / free))


# The norm of white noise passes its limit by this many Tracy-Widom units once in about 10,000.
_TRACY_WIDOM = 4.4


def noise_norm(rows: Array, columns: Array, total: float) -> float:
    """About the most that ‖E‖₂ can be, for independent entries of variance rowsᵢ·columnsⱼ/total.

    In the limit of large sizes, ‖E‖₂² is the least t/(xy) for which t = Σ rᵢx/(1 − rᵢx) and
    t = Σ cⱼy/(1 − cⱼy), where rᵢcⱼ is the variance. For white noise that is (√n + √d)².
    """
    if not (total and rows.any() and columns.any()):
        return 0.0
    (t, x, n), (t_of_y, y, d) = _curve(rows), _curve(columns)
    logs = t - x - np.interp(t, t_of_y, y, left=-np.inf)
    best = int(logs.argmin())
    # The fluctuation is that of white noise with as many rows and columns as share in t.
    root_n, root_d = math.sqrt(n[best]), math.sqrt(np.interp(t[best], t_of_y, d))
    unit = (1 / root_n + 1 / root_d) ** (1 / 3) / (root_n + root_d)
    return math.sqrt(math.exp(logs[best]) / total * (1 + _TRACY_WIDOM * unit))


# Lines within a hundredth of each other are pooled.
_BIN = 0.01
# The points of a curve, as x·max(r), crowded at both ends.
_POINTS = 1 / (1 + np.exp(-np.arange(-16, 16, 0.25)))


def _curve(r: Array) -> tuple[Array, Array, Array]:
    """Along t = Σ rᵢx/(1 − rᵢx): log t, log x, and about how many terms share in the sum."""
    shares = r / r.max()
    bins = (np.log(np.maximum(shares, _POINTS[0])) / -_BIN).astype(np.intp)
    counts, sums = np.bincount(bins), np.bincount(bins, shares)
    counts, sums = counts[counts > 0], sums[counts > 0]
    rx = np.outer(_POINTS, sums / counts)
    terms = rx / (1 - rx)
    t = terms @ counts
    return np.log(t), np.log(_POINTS / r.max()), t**2 / (terms**2 @ counts)
