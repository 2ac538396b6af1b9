"""The ways to solve a problem: LAPACK, or refinement with a preconditioner P that whitens T.

P comes from the Gram matrix of T, or of a sketch of T (Epperly, Meier and Nakatsukasa, 2024). An
attempt that falls short hands on the problem, which its first pass may have scaled.
"""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sketchlin._linalg import blocks
from sketchlin._linalg.orthonormal import column_norms
from sketchlin._linalg.rounding import ROUNDINGS
from sketchlin._linalg.scaling import Scale, is_moderate
from sketchlin._linalg.small import adjoint
from sketchlin._linalg.types import Array, DType, epsilon, single_dtype
from sketchlin._operands import as_operand, forms
from sketchlin._operands.row_source import own_threads
from sketchlin._plan.loop import Shortfall
from sketchlin._runtime.memory import can_spare
from sketchlin.equations.least_squares.directions import (
    MOST_MAGNIFIED,
    Directions,
    has_rank,
    is_null_in,
    least_lift,
    measure_rest,
    split_gram,
)
from sketchlin.equations.least_squares.equations import Tall, Wide
from sketchlin.equations.least_squares.iteration import column_squares, iterate
from sketchlin.equations.least_squares.last_look import Fit, better_of, last_look
from sketchlin.equations.least_squares.null_space import (
    least_norm_preconditioner,
    null_basis,
    project_out,
)
from sketchlin.equations.least_squares.plan import Attempt, steps_for
from sketchlin.equations.least_squares.problem import LeastSquaresProblem
from sketchlin.equations.least_squares.refinement import refine
from sketchlin.sketches.projections.products import shorten_columns_in_double
from sketchlin.sketches.projections.sparse import SparseProjection


class Solution(NamedTuple):
    fit: Fit
    method: str
    #: What A was multiplied by.
    scale: Scale

    @property
    def converged(self) -> bool:
        return bool(self.fit.is_sound.all())


Outcome = Solution | Shortfall[LeastSquaresProblem]


def make(attempt: Attempt, T: LeastSquaresProblem) -> Outcome:
    if attempt.method == "exact":
        return _by_lapack(T)
    if attempt.method == "iterative":
        return _by_iteration(T, attempt)
    if attempt.method == "sketch":
        return _by_sketch(T, attempt)
    return _by_single_gram(T) if attempt.is_single else _by_gram(T)


# Without scaling or refinement, LAPACK's error grows with the spread of row or column norms.
_MOST_SPREAD = 32


def _by_lapack(T: LeastSquaresProblem) -> Outcome:
    """Gives up on a rank in doubt, which is for the rule in `directions` to judge."""
    tall, T = T.first_pass(lambda A: forms.dense(A).astype(T.dtype, copy=False))
    (n, d), B = tall.shape, T.B
    # Householder's QR keeps the digits of light rows only if the heavy ones come first.
    stacked = np.vstack([T.ridge**0.5 * np.eye(d), tall]) if T.ridge else tall
    if not is_moderate((norms := column_norms(stacked)).min() ** 2, T.dtype):
        return Shortfall(T)
    if not T.equilibrates:
        if any(x.max() > _MOST_SPREAD * x.min() for x in (norms, column_norms(tall.T))):
            return Shortfall(T)
        norms = np.full_like(norms, norms.max())
    eps, held = T.column_eps.max(), replace(T, tall=as_operand(tall))
    cut = max(ROUNDINGS**2 * eps, MOST_MAGNIFIED * epsilon(T.dtype), least_lift(T))
    if T.is_wide:
        x, _, rank, s = np.linalg.lstsq(adjoint(stacked / norms), B / norms[:, None], rcond=cut)
        equations: Tall | Wide = Wide(held, norms)
        equations.x = x[-n:]
    else:
        padded = np.vstack([np.zeros((d, B.shape[1])), B]) if T.ridge else B
        x, _, rank, s = np.linalg.lstsq(stacked / norms, padded, rcond=cut)
        equations = Tall(held, norms, x / norms[:, None])
    # Of the many x at a deficient rank, only the unscaled problem's is the shortest.
    precision = T.tall.finest_dtype
    is_in_doubt = rank < d and (T.equilibrates or not has_rank(tall, int(rank), precision))
    if is_in_doubt or _may_spoil_fit(T, norms, 1 / s[rank - 1] / norms.min()):
        return Shortfall(T)
    equations.measure()
    return Solution(last_look(equations, int(rank)), "exact", T.scale)


def _by_iteration(T: LeastSquaresProblem, attempt: Attempt) -> Outcome:
    squares, T = T.first_pass(lambda A: column_squares(A, T.generator()), lambda x: float(x.sum()))
    several = T.with_ridges(_MOST_EXTRA * (squares.max() + T.ridge))
    with own_threads(T.tall):
        fit = iterate(several, squares, attempt.steps, may_give_way=not attempt.is_last)
    return Shortfall(T) if fit is None else Solution(fit, "iterative", T.scale)


def _by_gram(T: LeastSquaresProblem) -> Solution:
    gram, T = T.first_pass(lambda A: forms.gram(A, T.dtype), lambda G: float(G.trace().real))
    (n, d), first = T.tall.shape, split_gram(T, gram, T.tall.finest_dtype)
    # To measure most directions of a nearly square T takes several times as long as LAPACK.
    is_slow = 2 * first.W.shape[1] > d and d <= n <= 4 * d
    # A weak ridge, or entries in single precision, would leave LAPACK's rank in doubt.
    may_decide = not T.ridge and T.column_eps.max() <= epsilon(T.dtype)
    if is_slow and may_decide and can_spare(3 * n * gram[0].nbytes):
        outcome = _by_lapack(replace(T, equilibrates=False))
        if isinstance(outcome, Solution) and outcome.converged:
            return outcome
    return _refined(T, *_directions(T, gram, first, T.tall.finest_dtype, max(n, d)), "gram")


# Measuring more unresolved directions than this would cost what single precision saved.
_MOST_UNRESOLVED_SHARE = 0.1


def _by_single_gram(T: LeastSquaresProblem) -> Outcome:
    """Gives up if single precision leaves many directions unresolved. 2d rows foretell that."""
    single, (n, d) = single_dtype(T.dtype), T.tall.shape
    for rows in as_operand(T.tall.read(0, 2 * d)), T.tall:
        with np.errstate(all="ignore"):
            squares = (gram := forms.gram(rows, single)).diagonal().real.astype(float) + T.ridge
        if not (squares.any() and is_moderate(squares[squares != 0], single).all()):
            return Shortfall(T)
        if (first := split_gram(T, gram, single)).W.shape[1] > _MOST_UNRESOLVED_SHARE * d:
            return Shortfall(T)
    found, of_a = _directions(T, gram, first, single, n)
    # A column that seems to be zero may only have underflowed.
    if not (gram.diagonal().all() or is_null_in(T, of_a)):
        return Shortfall(T)
    return _refined(T, found, of_a, "gram")


def _by_sketch(T: LeastSquaresProblem, attempt: Attempt) -> Outcome:
    """Gives up if the sketch lost a direction. If it distorts too much, the steps run out."""
    (n, d), size = T.tall.shape, attempt.size
    S = SparseProjection(size, nonzeros=attempt.nonzeros, rng=T.generator())._random_matrix(n)
    SA, T = T.first_pass(functools.partial(shorten_columns_in_double, S))
    ST = replace(T, tall=as_operand(SA), tol=0.1)
    gram = forms.gram(ST.tall, T.dtype)
    found, of_a = _directions(ST, gram, split_gram(ST, gram, T.dtype), T.dtype, n)
    # A sketch mixes large rows with small ones, so it cannot judge the rounding of the entries.
    if not is_null_in(T if of_a is found else replace(T, ridge=0.0), of_a):
        return Shortfall(T)
    start = None
    if not T.is_wide:  # The sketched problem's solution is within about ‖r‖ already.
        sketched = Tall(replace(ST, B=shorten_columns_in_double(S, as_operand(T.B))), found.norms)
        refine(sketched, found.P / found.norms[:, None])
        start = sketched.x
    # Half as many steps again as the usual distortion takes, and a few for CG to get going.
    steps = round(1.5 * steps_for(-math.log10(epsilon(T.dtype)), d, size)) + 8
    return _refined(T, found, of_a, "sketch", steps, start)


def _directions(
    T: LeastSquaresProblem, gram: Array, split: Directions, precision: DType, rows: int
) -> tuple[Directions, Directions]:
    """Those of T; and those of A alone, if the ridge is too weak to keep x from its null space."""
    found = measure_rest(T, split, rows)
    if T.ridge:
        is_weak = least_lift(T) * column_norms(found.P).max(initial=0) > 1
        ridge_share = np.linalg.norm(found.P * (T.ridge**0.5 / found.norms[:, None]))
        if found.W.size or (is_weak and ridge_share > 0.5):
            A = replace(T, ridge=0.0)
            return found, measure_rest(A, split_gram(A, gram, precision), rows)
    return found, found


# One factor serves ridges up to this many times T's least squared singular value. Its rounding
# grows by as much.
_MOST_EXTRA = 1e10


def _refined(
    T: LeastSquaresProblem,
    found: Directions,
    of_a: Directions,
    method: str,
    cg_steps: int = 0,
    start: Array | None = None,
) -> Solution:
    """The fit comes first. Then x is as short as that allows."""

    def solved(equations: Tall | Wide, P: Array) -> Fit:
        with own_threads(T.tall):
            is_accurate = refine(equations, P, cg_steps)
            return last_look(equations, of_a.P.shape[1], is_accurate=is_accurate)

    null, norms, P = null_basis(of_a), found.norms, found.P / found.norms[:, None]
    outside = least_norm_preconditioner(null, found) if null.size else P
    if T.larger:
        most = _MOST_EXTRA / blocks.squared_norm(P) if P.size else np.inf
        if null.size:  # A ridge that lifts the null space is better off without its basis.
            most = min(most, T.column_eps.max() ** 0.5 * norms.max() ** 2)
        T = T.with_ridges(most)
    fit = solved(Wide(T, norms), outside) if T.is_wide else solved(Tall(T, norms, start), P)
    if null.size and not T.is_wide:
        shortest = solved(Tall(T, norms, project_out(null, fit.x)), outside)
        fit = better_of(T, shortest, fit, most_tie=0.03)
    is_in_doubt = _may_spoil_fit(T, norms, column_norms(P).max(initial=0), of_a.noise)
    # So is a tall A's fit, if the rounding of Ax takes half the digits and shows in the misfit.
    visible = np.maximum(T.column_eps.max() ** 0.5 * column_norms(T.B), fit.misfit / 10)
    is_in_doubt |= not T.is_wide and bool((fit.rounding > visible).any())
    if T.equilibrates and (is_in_doubt or not (fit.is_sound.all() or method == "sketch")):
        fit = better_of(T, fit, _by_gram(_scaled_otherwise(T)).fit, most_tie=1e-4)
    return Solution(fit, method, T.scale)


def _may_spoil_fit(T: LeastSquaresProblem, norms: Array, growth: float, noise: float = 0.0) -> bool:
    """Whether a wide A's x, `growth` times as long as b, has rounding that comes near b."""
    eps = max(T.tall.shape[0] * epsilon(T.tall.finest_dtype), noise)
    return T.is_wide and eps * float(np.linalg.norm(norms)) * growth > 0.01


# Up to this many columns, a Gram matrix of a wide A's long side is cheap.
_MOST_COLUMNS = 256


def _scaled_otherwise(T: LeastSquaresProblem) -> LeastSquaresProblem:
    """A wide A with unit columns in place of unit rows; or else any A unscaled, as NumPy has it."""
    if T.is_wide and T.tall.shape[0] <= _MOST_COLUMNS:
        return T.transposed()
    return replace(T, equilibrates=False)
