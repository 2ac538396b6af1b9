"""`lstsq`: check the arguments, state the problem for the tall side, and run the plan."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sketchlin._linalg.orthonormal import column_norms
from sketchlin._linalg.rounding import entry_eps
from sketchlin._linalg.scaling import UNSCALED, Scale, largest_entry
from sketchlin._linalg.seeds import as_generator, check_rng
from sketchlin._linalg.types import (
    Array,
    DType,
    Matrix,
    Seed,
    double_dtype,
    epsilon,
    is_single,
    real_dtype,
)
from sketchlin._operands import Operand, as_operand, forms
from sketchlin._operands.adjoints import check_adjoint
from sketchlin._operands.alignment import aligned_weights
from sketchlin._operands.by_products import adjoint_by_products
from sketchlin._operands.dispatch import as_columns, is_one_row
from sketchlin._operands.labelled import warn_if_rows_reordered
from sketchlin._operands.layout import layout_of
from sketchlin._operands.views.affine import Affine
from sketchlin._plan.accuracy import RankRule
from sketchlin._plan.loop import first_accepted
from sketchlin._plan.problem import Problem
from sketchlin._runtime.checks import check_fits_in_memory, check_real, warn_not_converged
from sketchlin._runtime.memory import has_room_for
from sketchlin._runtime.progress import show_progress
from sketchlin.equations.least_squares.attempts import Solution, make
from sketchlin.equations.least_squares.iteration import MOST_COUNTED
from sketchlin.equations.least_squares.plan import FACTOR_COPIES, Attempt, plan
from sketchlin.equations.least_squares.problem import LeastSquaresProblem
from sketchlin.equations.least_squares.result import LstsqResult


def lstsq(
    A: Matrix,
    b: Matrix,
    *,
    ridge: float | Sequence[float] | Array = 0.0,
    row_weights: Matrix | None = None,
    tol: float | None = None,
    rng: Seed = None,
    progress: bool = False,
) -> LstsqResult:
    """The x that minimises ‖Ax − b‖² + ridge ‖x‖², as accurately as LAPACK finds it.

    Parameters
    ----------
    A : matrix of shape (n, d)
        Tall or wide, in any container. Memory grows with the square of the short side, unless a
        sparse A or an operator yields to plain iteration. The columns of a tall A may have any
        units. If some depend on others, x is the solution of least norm, unless rounding would make
        that fit worse.
    b : array of shape (n,) or (n, m)
        One right-hand side, or one in each column. Rows are matched to A's by place, with a
        warning if their labels are in another order.
    ridge : float or sequence of floats, default 0
        The penalty on every entry of x, as scikit-learn's ``alpha``. No intercept is fitted. With a
        sequence, ``x[i]`` is the solution for ``ridge[i]``, and all share the passes over A.
    row_weights : array of shape (n,), optional
        Each multiplies a row's squared residual, as scikit-learn's ``sample_weight``. They may be
        zero. If they and A's rows have labels, they are matched by those.
    tol : float, optional
        For a tall A, stop once the error of ``A @ x`` is within this share both of its own norm
        and of the residual's. That saves passes. By default, x is backward stable.
    rng : None, int, SeedSequence, Generator or RandomState
        Seeds the sketch and the probes. It changes x by no more than rounding, or `tol`, could.
    progress : bool
        Show a progress bar. Needs the ``sketchlin[progress]`` extra.

    Returns
    -------
    LstsqResult

    Examples
    --------
    >>> import numpy as np, sketchlin as sl
    >>> A = np.random.default_rng(0).standard_normal((20_000, 3))
    >>> sl.lstsq(A, A @ [1.0, -2.0, 3.0]).x.round(12)
    array([ 1., -2.,  3.])
    >>> dummies = [[1, 1, 0], [1, 0, 1], [1, 0, 1]]  # an intercept, and two groups
    >>> fit = sl.lstsq(dummies, [3, 5, 7])
    >>> fit.rank, fit.x.round(12) + 0
    (2, array([3., 0., 3.]))
    """
    ridges, is_path = _checked_ridges(ridge)
    tol = 0.0 if tol is None else check_real("tol", tol, high=1)
    seed = check_rng(rng)
    generator = functools.cache(lambda: as_generator(seed))
    operand, right = as_operand(A), as_columns(b, "b")
    is_vector = is_one_row(b)
    _check_shapes(operand, right, is_vector)
    warn_if_rows_reordered(A, b)
    dtype, B = np.result_type(operand.dtype, right.dtype), forms.dense(right)
    operand.tally.tol = tol
    check_adjoint(operand)
    column_eps = np.full(operand.shape[1], entry_eps(operand.dtype, operand.column_eps))
    w_scale = UNSCALED
    if row_weights is not None:
        factors, w_scale = _row_factors(row_weights, A, operand, max(ridges))
        operand, B = Affine(row_factors=factors).of(operand), factors[:, None] * B
        ridges = [w_scale.apply(w_scale.apply(each)) for each in ridges]
    B, b_scale = _unit_columns(B, operand.dtype)
    is_wide = operand.shape[0] < operand.shape[1]
    tall = (operand.adjoint() or adjoint_by_products(operand)) if is_wide else operand
    problem = LeastSquaresProblem(tall, 0.0, B, is_wide, column_eps, dtype, tol, generator)
    with show_progress(progress, "lstsq", max(tol, epsilon(dtype))):
        solutions = _solve_each(problem, sorted(set(ridges)))

    found = [
        _in_input_units(solutions[each], b_scale, w_scale, dtype, right.shape[1]) for each in ridges
    ]
    converged = all(solution.converged for solution in solutions.values())
    least = solutions[min(ridges)]
    if not converged:
        stalled = "the iteration stalled, or " if least.method == "iterative" else ""
        warn_not_converged(
            f"lstsq fell short of its accuracy: {stalled}rounding has swallowed the fit. A may be "
            "nearly singular or have a huge row, so try a ridge, or double precision."
        )
    rank = _rank(least, replace(problem, ridge=min(ridges)))
    n_ridges = len(ridges) if is_path else None
    report = rank, converged, least.method, operand.tally.passes, n_ridges
    x, residual = map(np.stack, zip(*found, strict=True)) if is_path else found[0]
    if is_vector:
        return LstsqResult(x[..., 0], residual[:, 0] if is_path else float(residual[0]), *report)
    return LstsqResult(x, residual, *report)


def _rank(solution: Solution, T: LeastSquaresProblem) -> Any:
    """An iteration only estimates many dependencies, so a factor counts them if `rank` is read."""
    d = T.tall.shape[1]
    rank = min(int(np.min(solution.fit.rank)), d)
    is_estimate = solution.method == "iterative" and rank < d - MOST_COUNTED
    if not (is_estimate and has_room_for(FACTOR_COPIES * d * d * T.dtype.itemsize)):
        return rank
    return lambda: _rank(first_accepted([Attempt("gram")], make, T), T)


def _checked_ridges(ridge: Any) -> tuple[list[float], bool]:
    """The ridges, and whether they came as a sequence."""
    is_path = isinstance(ridge, list | tuple | range) or getattr(ridge, "ndim", 0) > 0
    if is_path and not len(ridge):
        raise ValueError(f"ridge={ridge!r} is empty; pass a number, or a sequence of some.")
    if is_path and hasattr(ridge, "ndim"):  # A tensor's items are no numbers.
        ridge = np.asarray(ridge)
    values = ridge if is_path else [ridge]
    return [check_real("ridge", each, include_low=True) for each in values], is_path


def _row_factors(weights: Matrix, A: Matrix, operand: Operand, ridge: float) -> tuple[Array, Scale]:
    """The weights' roots, scaled to about 1 and rounded as A's rows will have them; that scale."""
    roots = np.sqrt(np.asarray(aligned_weights(weights, "row_weights", layout_of(A, operand).rows)))
    scale = Scale.to_unit(float(roots.max()))
    if scale.apply(scale.apply(ridge)) == np.inf:
        raise ValueError(f"ridge={ridge!r} over the largest of row_weights overflows; lower it.")
    return scale.apply(roots).astype(real_dtype(operand.dtype)).astype(float), scale


def _solve_each(T: LeastSquaresProblem, ridges: list[float]) -> dict[float, Solution]:
    """A solve serves the least ridge that is left, and as many of the next as it can."""
    solutions: dict[float, Solution] = {}
    while rest := ridges[len(solutions) :]:
        solution = _solve(replace(T, ridge=rest[0], larger=tuple(rest[1:])))
        if not solution.converged and len(solution.fit.residual) > T.B.shape[1]:
            solution = _solve(replace(T, ridge=rest[0]))
        for ridge, fit in zip(rest, solution.fit.split(T.B.shape[1]), strict=False):
            solutions[ridge] = solution._replace(fit=fit)
    return solutions


def _solve(T: LeastSquaresProblem) -> Solution:
    d, tol = T.tall.shape[1], max(T.tol, epsilon(T.x_dtype))
    outline = replace(Problem.of(T.tall, RankRule(d), tol, with_left=False), dtype=T.dtype)
    solution = first_accepted(plan(outline, T.B.shape[1], 1 + len(T.larger)), make, T)
    if not is_single(T.tall.finest_dtype):
        return solution
    # Single-precision products cannot tell a small direction from a null one, and may cancel. The
    # entries allow double precision.
    fit, half_the_digits = solution.fit, epsilon(T.tall.dtype) ** 0.5 * column_norms(T.B)
    is_precise = fit.rounding.reshape(-1, len(half_the_digits)) <= half_the_digits
    if np.all(fit.is_sound & (fit.rank == d)) and is_precise.all():
        return solution
    if (entries := forms.entries(T.tall)) is None:
        return solution._replace(fit=fit._replace(is_sound=np.zeros_like(fit.is_sound)))
    return _solve(replace(T, tall=as_operand(entries)))


def _check_shapes(A: Operand, b: Operand, is_vector: bool) -> None:
    if b.shape[0] != A.shape[0]:
        raise ValueError(
            f"b has shape {b.shape[:1] if is_vector else b.shape}, and A {A.shape}; pass a vector "
            f"or matrix with {A.shape[0]} rows."
        )
    short, dtype = min(A.shape), double_dtype(A.dtype)
    if not (A.is_sparse or A.residence == "operator"):
        check_fits_in_memory(
            f"lstsq of a dense matrix of shape {A.shape}",
            (FACTOR_COPIES, short, short),
            dtype,
            "as a LinearOperator, it needs no matrix of the short side's order",
        )
    shape = 3, max(A.shape), b.shape[1]
    check_fits_in_memory(f"b of shape {b.shape}", shape, dtype, "pass a few columns at a time")


def _unit_columns(b: Array, matrix_dtype: DType) -> tuple[Array, Scale]:
    """b with each column scaled to about 1. For a real A, complex columns become two real ones."""
    largest = [largest_entry(column, "b") for column in b.T]
    # A single scale is a Python number, whose arithmetic is many times as fast as an array's.
    scale = Scale.to_unit(largest[0] if len(largest) == 1 else np.array(largest))
    B = scale.apply(b.astype(double_dtype(np.result_type(b.dtype, matrix_dtype))))
    if B.dtype.kind == "c" and matrix_dtype.kind != "c":
        B = np.hstack([B.real, B.imag])
    return B, scale


def _in_input_units(
    solution: Solution, b_scale: Scale, w_scale: Scale, dtype: DType, count: int
) -> tuple[Array, Array]:
    """x and the residuals for the `count` columns of the user's b."""
    x, residual = solution.fit.x, solution.fit.residual
    if x.shape[1] > count:
        x, residual = x[:, :count] + 1j * x[:, count:], np.hypot(residual[:count], residual[count:])
    with np.errstate(over="ignore", invalid="ignore"):
        x = (b_scale / solution.scale).undo(x).astype(dtype)
        residual = w_scale.undo(b_scale.undo(residual)).astype(real_dtype(dtype))
    if not np.isfinite(x).all():
        raise ValueError(f"x overflows {dtype}; scale A up or b down.")
    return x, residual
