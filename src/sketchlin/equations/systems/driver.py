"""`solve`: check the arguments, scale b, and run the plan."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from sketchlin._linalg.orthonormal import column_norms
from sketchlin._linalg.scaling import Scale
from sketchlin._linalg.seeds import as_generator
from sketchlin._linalg.types import Array, Matrix, Seed, double_dtype, is_single, real_dtype
from sketchlin._operands import Operand, as_operand, forms
from sketchlin._operands.dispatch import as_columns, is_one_row
from sketchlin._operands.labelled import warn_if_rows_reordered
from sketchlin._plan.loop import first_accepted
from sketchlin._runtime.checks import (
    check_finite,
    check_fits_in_memory,
    check_real,
    check_square,
    warn_not_converged,
)
from sketchlin._runtime.progress import show_progress
from sketchlin._runtime.result import Result
from sketchlin.equations.systems.attempts import Iterate, make
from sketchlin.equations.systems.plan import plan
from sketchlin.equations.systems.system import System

_DOUBLE_TOL, _SINGLE_TOL = 1e-6, 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class SolveResult(Result):
    """The solution of (K + shift·I)x = b, as returned by `solve`.

    Attributes
    ----------
    x : ndarray with the shape of `b`
    residual : float, or ndarray of shape (m,)
        ‖b − (K + shift·I)x‖ / ‖b‖ for each column, measured on this `x`; 0 where b is zero.
    converged : bool
        Whether each residual is within `tol`.
    method : str
        The last one used: "cholesky", "nystrom" or "cg"; "none" if `start` or zero would do.
    passes : int
        How many times K was read, evaluated or multiplied by a block.
    """

    x: Array
    residual: float | Array
    converged: bool
    method: str
    passes: int


def solve(
    K: Matrix,
    b: Matrix,
    *,
    shift: float = 0.0,
    tol: float | None = None,
    start: SolveResult | Matrix | None = None,
    rng: Seed = None,
    progress: bool = False,
) -> SolveResult:
    """Solve (K + shift·I)x = b for a Hermitian positive semidefinite K.

    It takes the cheapest of Cholesky's factorization, CG, and CG with a Nyström preconditioner.

    Parameters
    ----------
    K : KernelMatrix, matrix or LinearOperator of shape (n, n)
        A kernel is held if that takes at most 1 GiB, and otherwise evaluated in blocks.
    b : array of shape (n,) or (n, m)
        One right-hand side, or one in each column.
    shift : float, default 0
        The ridge of a kernel regression, or the noise variance of a Gaussian process.
    tol : float, optional
        Each column has ‖b − (K + shift·I)x‖ ≤ tol ‖b‖, or there is a `ConvergenceWarning`. By
        default 1e-6, or 1e-3 if K and b are in single precision.
    start : SolveResult or array with the shape of `b`, optional
        The solution of a similar system. It is ignored where it is worse than zero.
    rng : None, int, SeedSequence, Generator or RandomState
        Seeds the preconditioner.
    progress : bool, default False
        Show a progress bar. Needs the ``sketchlin[progress]`` extra.

    Returns
    -------
    SolveResult

    Raises
    ------
    ValueError
        If K is not Hermitian, or K + shift·I proves to be indefinite.

    Examples
    --------
    >>> import numpy as np, sketchlin as sl
    >>> X = np.random.default_rng(0).standard_normal((3000, 2))
    >>> K = sl.KernelMatrix(X, "matern", length_scale=2.0)
    >>> r = sl.solve(K, np.sin(X[:, 0]), shift=1e-2, rng=0)
    >>> r.residual < 1e-6, (K.cross([[1.0, 0.0]]) @ r.x).round(2)
    (True, array([0.84]))
    """
    shift, generator = check_real("shift", shift, include_low=True), as_generator(rng)
    operand = as_operand(K, "K")
    check_square("K", operand.shape, "use lstsq, or for points pass KernelMatrix(X)")
    B = _columns(b, "b", operand.shape[0])
    warn_if_rows_reordered(K, b)
    if start is not None:
        start = _columns(start.x if isinstance(start, SolveResult) else start, "start", *B.shape)
    default = _SINGLE_TOL if is_single(np.result_type(operand.dtype, B.dtype)) else _DOUBLE_TOL
    tol = default if tol is None else check_real("tol", tol, high=1)
    with show_progress(progress, "solve", tol):
        found = solve_columns(operand, B, shift, tol, generator, start)
    if not found.converged:
        finer = ", or pass K and b in double precision" if is_single(found.x.dtype) else ""
        warn_not_converged(
            f"solve reached a residual of {np.max(found.residual):.2g}, not tol={tol:g}. With "
            f"shift={shift:g}, the system is singular, or too ill-conditioned for that in "
            f"{found.x.dtype}. Raise shift or tol{finer}; or use lstsq, if b is outside K's range."
        )
    if not is_one_row(b):
        return found
    return replace(found, x=found.x[:, 0], residual=float(np.max(found.residual)))


def _columns(given: Matrix, name: str, n: int, count: int | None = None) -> Array:
    columns = as_columns(given, name)
    if columns.shape != (n, count or columns.shape[1]):
        wanted = f"the shape of b, {(n, count)}" if count else f"{n} rows, as K has"
        raise ValueError(f"{name} has shape {columns.shape}; pass an array with {wanted}.")
    # CG holds about ten such arrays.
    check_fits_in_memory(name, (10, *columns.shape), "f8", "pass a few columns at a time")
    check_finite(dense := forms.dense(columns), name)
    return dense.astype(columns.dtype, copy=False)


def solve_columns(
    K: Operand,
    B: Array,
    shift: float | Array,
    tol: float,
    generator: np.random.Generator,
    start: Array | None = None,
) -> SolveResult:
    """`solve` for checked arguments, without its warning. Each row may have its own `shift`."""
    dtype, K.tally.tol = np.result_type(K.dtype, B.dtype), tol
    A = System(K, shift, tol)
    # With b near the fourth root of A's size, neither x nor any inner product leaves the range.
    scale = Scale.to_unit(np.abs(B).max(axis=0)) / Scale.to_unit(A.diagonal.max() ** 0.25)
    # A real K takes the real and imaginary parts of b as two columns, which share the tolerance.
    parts = double_dtype(dtype).itemsize // A.dtype.itemsize

    def as_unknowns(columns: Array) -> Array:
        columns = columns if dtype.kind == "c" else columns.real
        scaled = scale.apply(columns.astype(double_dtype(dtype), order="C"))
        unknowns: Array = scaled.view(A.dtype)
        return unknowns

    b = as_unknowns(B)
    b_norms = column_norms(b.view(double_dtype(dtype)))
    allowed = np.repeat(tol * b_norms / parts**0.5, parts)
    iterate = Iterate(A, b, allowed, dtype if parts == 1 else real_dtype(dtype))
    if start is not None:
        iterate.look_at(as_unknowns(start))
    first_accepted(plan(A, b.shape[1]), functools.partial(make, generator), iterate)

    with np.errstate(over="ignore"):
        x = scale.undo(np.ascontiguousarray(iterate.x).view(double_dtype(dtype))).astype(dtype)
    if not np.isfinite(x).all():
        raise ValueError(f"x overflows {dtype}; scale K up or b down.")
    if not np.array_equal(as_unknowns(x), iterate.x):  # It has underflowed.
        iterate = Iterate(A, b, allowed, A.dtype)
    norms = np.hypot.reduce(iterate.norms.reshape(-1, parts), axis=1)
    residual = norms / np.where(b_norms > 0, b_norms, 1)
    return SolveResult(x, residual, bool((residual <= tol).all()), iterate.method, A.K.tally.passes)
