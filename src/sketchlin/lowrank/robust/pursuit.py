"""Principal component pursuit: the least ‖L‖_* + λ‖S‖₁ with L + S = X, for a tall X.

The method is the inexact augmented Lagrangian of Lin, Chen and Ma (2010). With τ = 1/μ, a round is

    Y′ = clip((X − L)/τ + Y, λ),    Z = ρ(L/τ + Y′ − Y) + Y′,    τ ← τ/ρ,    L = τ·shrink(Z),

where `shrink` takes 1 from each singular value. S is what the clipping removes, so it need not be
held, and no gross error enters Z. The residual X − L − S is τ(Y′ − Y).
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from sketchlin._linalg import blocks
from sketchlin._linalg.types import Array, epsilon
from sketchlin._operands import as_operand
from sketchlin._plan.options import Options
from sketchlin._runtime.progress import report_errors
from sketchlin.lowrank.triplets.decomposition import as_a_step

# The paper's growth of μ.
_RHO = 1.5
# By then τ has fallen through 35 decades.
MOST_ROUNDS = 200
# A value near the threshold adds almost nothing to L, and the larger ones come out far better.
_INNER = Options(0.02, "auto")


@dataclass(frozen=True)
class LowRank:
    """L = τ W Vᴴ, with orthonormal rows Vᴴ and nearly orthogonal columns W."""

    tau: float
    W: Array
    Vh: Array
    rounds: int = 0
    converged: bool = False

    def rows(self, span: slice, like: Array) -> Array:
        """Those rows of L/τ, in the memory order of `like`."""
        return np.asarray(np.matmul(self.W[span], self.Vh, out=np.empty_like(like)))


def pursue(
    X: Array, Y: Array, Z: Array, penalty: float, tol: float, generator: np.random.Generator
) -> LowRank:
    """`Y` and `Z` are work arrays like X, of zeros."""
    (n, d), A = X.shape, as_operand(X)
    L = LowRank(_robust_norm(X), np.zeros((n, 0), X.dtype), np.zeros((0, d), X.dtype))

    def update(block: Array, start: int) -> float:
        span = slice(start, start + len(block))
        y, low = Y[span], L.rows(span, Y[span])
        with np.errstate(over="ignore"):  # A sentinel is clipped all the same.
            clipped = np.divide(block, L.tau, out=np.empty_like(y))
        clipped -= low
        clipped += y
        _clip(clipped, penalty)
        step = np.subtract(clipped, y, out=Z[span])
        squares = blocks.squared_norm(step)
        step += low
        step *= _RHO
        step += clipped
        y[...] = clipped
        return squares

    is_whole = True
    while not L.converged and L.rounds < MOST_ROUNDS:
        residual, allowed = math.sqrt(A.sum_blocks(update)), _allowed(L, tol)
        report_errors(np.array([residual]), np.array([allowed]))
        # A rank that this guess cuts short grows again in the next round.
        guess = min(d, 8 + 3 * len(L.Vh) // 2)
        converged = is_whole and residual <= allowed
        # W is let go first, as it can be nearly as large as X.
        L = LowRank(L.tau / _RHO, np.zeros(0), L.Vh, L.rounds + 1, converged)
        s, Vh = _leading(Z, guess, L.Vh, generator)
        s, Vh = s[s > 1], Vh[s > 1]
        is_whole = len(s) < guess or guess == d
        L = replace(L, W=_times(Z, (1 - 1 / s)[:, None] * Vh), Vh=Vh)
    return L


# The error of L is up to a few times the residual.
_RESIDUAL_SHARE = 1 / 4


def _allowed(L: LowRank, tol: float) -> float:
    """The residual at which to stop, over τ. It is relative to L, as S may be far larger."""
    return _RESIDUAL_SHARE * tol * math.sqrt(blocks.squared_norm(L.W)) + epsilon(L.W.dtype)


def write_sparse(X: Array, S: Array, L: LowRank, tol: float) -> int:
    """Set S = X − L, but for entries that are within `tol` of L's size; count those that stay."""
    least = tol * L.tau * math.sqrt(blocks.squared_norm(L.W) / X.size)

    def write(block: Array, start: int) -> int:
        span = slice(start, start + len(block))
        rest = np.subtract(block, L.tau * L.rows(span, S[span]), out=S[span])
        rest[np.abs(rest) <= least] = 0
        return int(np.count_nonzero(rest))

    return int(as_operand(X).sum_blocks(write))


# Thresholds must fall more slowly than the line with the most errors converges.
_POLISH_RHO = 1.2
# Nearly all of a line's own errors lie within this many times their median.
_MEDIANS = 4
# A rank above this share of the short side has fitted noise, and no exact split exists to find.
_RECOVERABLE_RANK = 1 / 4


def polish(
    X: Array, S: Array, Z: Array, L: LowRank, tol: float, generator: np.random.Generator
) -> LowRank | None:
    """Refit L, at its rank, to the entries that are not errors; None if that is not called for.

    The nuclear norm pulls a short row with many errors away from the truth, and S then fills that
    row. If S is sparse elsewhere, alternating projections with a falling threshold undo the pull.
    """
    if not 0 < len(L.Vh) <= _RECOVERABLE_RANK * X.shape[1] or 2 * np.count_nonzero(S) > S.size:
        return None
    medians = (np.median(np.abs(S, out=Z.real), axis, overwrite_input=True) for axis in (0, 1))
    if not (worst := max(float(each.max()) for each in medians)):
        return None
    A, rank = as_operand(X), len(L.Vh)
    # A line that is all error must not let the gross errors in.
    threshold = min(
        _MEDIANS * worst / L.tau, _MEDIANS * math.sqrt(blocks.squared_norm(L.W) / X.size)
    )

    def update(block: Array, start: int) -> float:
        span = slice(start, start + len(block))
        low = L.rows(span, Z[span])
        with np.errstate(over="ignore"):
            residual = block / L.tau - low
        residual[np.abs(residual) > threshold] = 0
        np.add(low, residual, out=Z[span])
        return blocks.squared_norm(residual)

    for _ in range(MOST_ROUNDS):
        if math.sqrt(A.sum_blocks(update)) <= _allowed(L, tol):
            return L
        Vh = _leading(Z, rank, L.Vh, generator)[1]
        L = replace(L, W=_times(Z, Vh), Vh=Vh, rounds=L.rounds + 1)
        threshold /= _POLISH_RHO
    return None


def _leading(
    Z: Array, rank: int, start: Array, generator: np.random.Generator
) -> tuple[Array, Array]:
    options = replace(_INNER, start=start) if len(start) else _INNER
    found = as_a_step(as_operand(Z), rank, options, generator)
    return found.s, found.Vh


def _times(Z: Array, Vh: Array) -> Array:
    return np.asarray(as_operand(Z).times(Vh)) if len(Vh) else Z[:, :0]


def _clip(T: Array, bound: float) -> None:
    if T.dtype.kind == "c":
        T *= bound / np.maximum(np.abs(T), bound)
    else:
        np.clip(T, -bound, bound, out=T)


# An entry counts as at most this many times the upper quartile, which sparse errors hardly move.
_QUARTILES = 30
# About so many entries are enough for a quartile, and quick to sort.
_SAMPLED = 2**16


def _robust_norm(X: Array) -> float:
    """About ‖X‖_F with the gross errors cut short, from some rows.

    L grows by about τ a round at most, so from too low a τ it stops short of the large entries.
    """
    sizes = np.abs(X[:: 1 + X.size // _SAMPLED])
    sizes = sizes[sizes > 0] if sizes.any() else np.abs(X[X != 0])
    if not len(sizes):
        return 1.0
    quartile = float(np.quantile(sizes, 0.75, method="lower"))
    with np.errstate(over="ignore"):
        cut = np.minimum(sizes / quartile, _QUARTILES)
    return min(quartile * math.sqrt(X.size * float(np.mean(cut**2))), float(np.finfo(X.dtype).max))
