"""Decompose a wide matrix as its adjoint, whose Gram matrix is the smaller."""

from dataclasses import replace

import numpy as np

from sketchlin._linalg.small import adjoint
from sketchlin._linalg.types import Array
from sketchlin._operands import Operand
from sketchlin._operands.standardization import Standardization
from sketchlin._plan.accuracy import RankRule
from sketchlin._plan.options import Options
from sketchlin._plan.request import Request
from sketchlin._plan.routes import check_fits, is_better_transposed, plan
from sketchlin.lowrank.triplets.attempts import by_lapack
from sketchlin.lowrank.triplets.factors import Factors
from sketchlin.lowrank.triplets.light_columns import with_light_columns
from sketchlin.lowrank.triplets.rank_search import to_rule


def directly(matrix: Standardization, rule: RankRule, with_left: bool) -> Factors:
    """What `on_short_side` comes to when the plan is LAPACK alone."""
    A = matrix.operand
    if A.shape[0] >= A.shape[1]:
        return by_lapack(A, matrix.name, rule)
    Ah = A.adjoint()
    assert Ah is not None
    return _from_adjoint(by_lapack(Ah, matrix.name, rule), A, with_left)


def on_short_side(matrix: Standardization, rule: RankRule, request: Request) -> Factors:
    """Decompose Aᴴ instead, if its Gram matrix is the smaller and A can be read by columns."""
    problem = request.problem(matrix.source, rule)
    if not (is_better_transposed(problem, request.options) and matrix.source.adjoint()):
        return with_light_columns(to_rule(matrix, rule, request), matrix)
    problem = replace(problem, shape=problem.shape[::-1], with_left=True)
    check_fits(problem, first := plan(problem, request.options)[0])  # Before a pass for the means.
    Ah = matrix.operand.adjoint()
    assert Ah is not None
    if request.options.start is not None:  # Aᴴ starts from the left vectors.
        is_used = first.method in ("krylov", "power")
        left = _left_start(matrix.operand, request.options) if is_used else None
        request = replace(request, options=replace(request.options, start=left))
    transposed = Standardization(Ah, matrix.name, total=matrix.total)
    factors = to_rule(transposed, rule, replace(request, with_left=True))
    factors = _from_adjoint(factors, matrix.operand, request.with_left)
    return with_light_columns(factors, matrix, was_transposed=True)


def _left_start(A: Operand, options: Options) -> Array | None:
    """The rows Uᴴ, or else (A V)ᴴ, at a moderate size; None if they are not finite, or zero."""
    assert options.start is not None
    with np.errstate(all="ignore"):
        if (rows := options.left_start) is None:
            rows = adjoint(np.asarray(A.times(options.start.astype(A.dtype))))
        rows = rows / np.abs(rows).max()
    return rows if np.isfinite(rows).all() else None


def _from_adjoint(factors: Factors, A: Operand, with_left: bool) -> Factors:
    """The factors of A, given those of Aᴴ."""
    U = A.as_rows(adjoint(factors.Vh)) if with_left else None
    return replace(factors, U=U, Vh=adjoint(np.asarray(factors.U)))
