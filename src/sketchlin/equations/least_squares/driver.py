"""`lstsq`: check the arguments, state the problem for the tall side, and run the plan."""

import functools
from dataclasses import replace

import numpy as np

from sketchlin._linalg.rounding import entry_eps
from sketchlin._linalg.scaling import Scale, largest_entry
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
from sketchlin._operands.by_products import adjoint_by_products
from sketchlin._operands.dispatch import as_columns, is_one_row
from sketchlin._operands.labelled import warn_if_rows_reordered
from sketchlin._plan.accuracy import RankRule
from sketchlin._plan.loop import first_accepted
from sketchlin._plan.problem import Problem
from sketchlin._runtime.checks import check_fits_in_memory, check_real, warn_not_converged
from sketchlin._runtime.progress import show_progress
from sketchlin.equations.least_squares.attempts import Solution, make
from sketchlin.equations.least_squares.equations import lengths
from sketchlin.equations.least_squares.plan import plan
from sketchlin.equations.least_squares.problem import LeastSquaresProblem
from sketchlin.equations.least_squares.result import LstsqResult


def lstsq(
    A: Matrix,
    b: Matrix,
    *,
    ridge: float = 0.0,
    tol: float | None = None,
    rng: Seed = None,
    progress: bool = False,
) -> LstsqResult:
    """The x that minimises ‖Ax − b‖² + ridge ‖x‖², as accurately as LAPACK finds it.

    Parameters
    ----------
    A : matrix of shape (n, d)
        Tall or wide, in any container. Memory grows with the square of the short side. The columns
        of a tall A may have any units. If some depend on others, x is the solution of least norm,
        unless rounding would make that fit worse.
    b : array of shape (n,) or (n, m)
        One right-hand side, or one in each column. Rows are matched to A's by place, with a
        warning if their labels are in another order.
    ridge : float, default 0
        The penalty on every entry of x, as scikit-learn's ``alpha``. No intercept is fitted.
    tol : float, optional
        For a tall A, stop once the error of ``A @ x`` is within this share both of its own norm
        and of the residual's. That saves passes. By default, x is backward stable.
    rng : None, int, SeedSequence, Generator or RandomState
        Seeds the sketch. It changes x by no more than rounding, or `tol`, could.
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
    ridge = check_real("ridge", ridge, include_low=True)
    tol = 0.0 if tol is None else check_real("tol", tol, high=1)
    seed = check_rng(rng)
    generator = functools.cache(lambda: as_generator(seed))
    operand, right = as_operand(A), as_columns(b, "b")
    is_vector = is_one_row(b)
    _check_shapes(operand, right, is_vector)
    warn_if_rows_reordered(A, b)
    dtype = np.result_type(operand.dtype, right.dtype)
    B, b_scale = _unit_columns(forms.dense(right), operand.dtype)
    operand.tally.tol = tol
    check_adjoint(operand)
    is_wide = operand.shape[0] < operand.shape[1]
    tall = (operand.adjoint() or adjoint_by_products(operand)) if is_wide else operand
    column_eps = np.full(operand.shape[1], entry_eps(operand.dtype, operand.column_eps))
    problem = LeastSquaresProblem(tall, ridge, B, is_wide, column_eps, dtype, tol, generator)
    with show_progress(progress, "lstsq", max(tol, epsilon(dtype))):
        solution = _solve(problem)

    x, residual = _in_input_units(solution, b_scale, dtype, right.shape[1])
    if not solution.converged:
        warn_not_converged(
            "lstsq fell short of its accuracy: rounding has swallowed the fit. A may be nearly "
            "singular or have a huge row, so try a ridge, or double precision."
        )
    rank = min(int(np.min(solution.fit.rank)), *operand.shape)
    report = rank, solution.converged, solution.method, operand.tally.passes
    if is_vector:
        return LstsqResult(x[:, 0], float(residual[0]), *report)
    return LstsqResult(x, residual, *report)


def _solve(T: LeastSquaresProblem) -> Solution:
    d, tol = T.tall.shape[1], max(T.tol, epsilon(T.x_dtype))
    outline = replace(Problem.of(T.tall, RankRule(d), tol, with_left=False), dtype=T.dtype)
    solution = first_accepted(plan(outline, T.B.shape[1]), make, T)
    if not is_single(T.tall.finest_dtype):
        return solution
    # Single-precision products cannot tell a small direction from a null one, and may cancel. The
    # entries allow double precision.
    fit, half_the_digits = solution.fit, epsilon(T.tall.dtype) ** 0.5 * lengths(T.B)
    if np.all(fit.is_sound & (fit.rank == d) & (fit.rounding <= half_the_digits)):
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
    check_fits_in_memory(
        f"lstsq of a matrix of shape {A.shape}",
        (6, short, short),
        dtype,
        "scipy.sparse.linalg.lsmr needs no matrix of the short side's order",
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
    solution: Solution, b_scale: Scale, dtype: DType, count: int
) -> tuple[Array, Array]:
    """x and the residuals for the `count` columns of the user's b."""
    x, residual = solution.fit.x, solution.fit.residual
    if x.shape[1] > count:
        x, residual = x[:, :count] + 1j * x[:, count:], np.hypot(residual[:count], residual[count:])
    with np.errstate(over="ignore", invalid="ignore"):
        x = (b_scale / solution.scale).undo(x).astype(dtype)
        residual = b_scale.undo(residual).astype(real_dtype(dtype))
    if not np.isfinite(x).all():
        raise ValueError(f"x overflows {dtype}; scale A up or b down.")
    return x, residual
