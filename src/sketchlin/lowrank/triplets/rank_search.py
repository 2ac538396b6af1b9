"""Solve at a given rank, or search for the least one that meets a target error."""

import math

from sketchlin._krylov.eigensolver import LEAST_BLOCK
from sketchlin._operands import Operand
from sketchlin._operands.standardization import Standardization
from sketchlin._operands.views.affine import Affine
from sketchlin._plan.accuracy import RankRule, rounding_share
from sketchlin._plan.options import Options, warn_capped
from sketchlin._plan.request import Request
from sketchlin._runtime.checks import warn_not_converged
from sketchlin.lowrank.tail import is_resolved
from sketchlin.lowrank.triplets.attempts import solve
from sketchlin.lowrank.triplets.factors import Factors
from sketchlin.lowrank.triplets.target_rank import check_target_fits, may_not_fit
from sketchlin.lowrank.triplets.textbook import textbook_svd


def to_rule(matrix: Standardization, rule: RankRule, request: Request) -> Factors:
    """Solve. For a target error, raise the least rank until the measured error meets it."""
    A, options = matrix.source, request.options
    method = solve if options.power_iterations is None else textbook_svd
    if rule.tail_share is None:
        return method(matrix, rule, request)
    share = max(rule.tail_share, rounding_share(A.dtype))
    most = rule.capped(most_rank(options, A.shape))
    # An iteration finds the rank itself if ‖A‖_F² − Σσ² tells it what is left. It then misses
    # by little, if at all. Otherwise the rank doubles.
    finds_rank = method is solve and A.residence != "operator" and is_resolved(share, A.dtype)
    least = 1 if finds_rank else min(most, 2 * LEAST_BLOCK)
    while True:
        factors = method(matrix, RankRule(least, share, cap=rule.cap), request).truncated(most)
        if enough := factors.least_rank(share):
            return factors.truncated(enough)
        if (rank := len(factors.s)) == most:
            return factors
        excess = factors.tail - share * factors.total
        if rule.cap is None and may_not_fit(A, excess, factors.s[-1] ** 2):
            scaled = Affine(scale=factors.scale).of(matrix.operand)
            check_target_fits(scaled, factors.Vh, excess, request.with_left)
        has_missed_narrowly = least == 1  # Only a first solve that found its own rank starts at 1.
        least = min(most, rank + max(4, rank // 16) if has_missed_narrowly else 2 * rank)


def most_rank(options: Options, shape: tuple[int, int]) -> int:
    """The textbook algorithm finds no more values than a user's projection has rows."""
    if options.power_iterations is None:
        return min(shape)
    return min(*shape, options.block_for(min(shape)))


def meets_target(rule: RankRule, error: float, rank: int, A: Operand, options: Options) -> bool:
    """If a target error was out of reach, a warning names the remedy."""
    share, rounding = rule.tail_share, rounding_share(A.dtype)
    if rank == rule.cap and error**2 > (share or rounding):
        warn_capped(rank, error**2)
        return False
    if not share or error**2 <= share:
        return True
    if error**2 <= rounding:
        remedy = f"the rest is rounding in {A.dtype}. Ask for a larger error"
    elif rank == most_rank(options, A.shape) < min(A.shape):
        remedy = "the rank cannot exceed the size of the sketch. Pass a larger one"
    else:  # The rank search has met it, so only the last digit differs.
        return True
    warn_not_converged(
        f"The error stops at {error:.1e}, above the {math.sqrt(share):.1e} asked for: {remedy}."
    )
    return False
