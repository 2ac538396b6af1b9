"""`eigh` and its result."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from sketchlin._linalg.seeds import check_rng
from sketchlin._linalg.small import adjoint, sign_factors
from sketchlin._linalg.types import Array, Matrix, Seed, double_dtype, epsilon
from sketchlin._operands import Operand, as_operand
from sketchlin._operands.by_products import as_hermitian
from sketchlin._operands.columns import check_same_columns
from sketchlin._operands.layout import Layout, laid_out
from sketchlin._plan.accuracy import RankRule
from sketchlin._plan.options import check_options, check_rank_fits, meets_tol
from sketchlin._plan.request import Request
from sketchlin._plan.routes import is_direct
from sketchlin._runtime.checks import check_choice, check_integer, check_real, check_square
from sketchlin._runtime.progress import show_progress
from sketchlin._runtime.result import deferring
from sketchlin.lowrank.eigenpairs.attempts import by_lapack, solve_end
from sketchlin.lowrank.eigenpairs.end import End
from sketchlin.lowrank.laid_out import LaidOut
from sketchlin.lowrank.last_look import warn_swallowed
from sketchlin.lowrank.modes.attempts import ModeProblem
from sketchlin.lowrank.modes.mass import error_with_mass, solve_with_mass
from sketchlin.lowrank.residuals import left_residuals, of_shape
from sketchlin.lowrank.start import with_start
from sketchlin.lowrank.tail import deferred_error, measure_tail, tail_by_subtraction

_REMEDY = "Remove the rows and columns of any penalty, scale the rest alike, and use float64"


@deferring("error")
@dataclass(frozen=True, eq=False, repr=False)
class EighResult(LaidOut):
    """M ≈ V diag(w) Vᴴ, as returned by `eigh`. It unpacks as ``w, V``.

    Attributes
    ----------
    eigenvalues : ndarray of shape (k,)
        Real, with their signs, and the wanted end first.
    eigenvectors : ndarray of shape (n, k)
        Orthonormal columns, or B-orthonormal ones, under the sign rule of `SVDResult.Vh`.
    error : float
        ‖M − V diag(w) Vᴴ‖_F / ‖M‖_F; for an operator, estimated when it is first read. With B,
        an estimate of the same with BV in place of V.
    converged, method, passes
        As in `SVDResult`. The method is "shift-invert" if a shifted M was factored.
    """

    eigenvalues: Array
    eigenvectors: Array
    error: float
    converged: bool
    method: str
    passes: int
    _layout: Layout | None = None

    _AXES: ClassVar = {"eigenvalues": "k", "eigenvectors": "nk"}

    def __iter__(self) -> Iterator[Array]:
        return iter((self.eigenvalues, self.eigenvectors))

    def residuals(self, M: Matrix, *, B: Matrix = None) -> Array:
        """‖Mvᵢ − λᵢBvᵢ‖ for each pair. Without B, an eigenvalue of M lies within that of λᵢ."""
        w, V = self._plain()
        A = of_shape(as_operand(M, "M"), (len(V), len(V)), "M")
        Vh = adjoint(V).astype(double_dtype(V.dtype))
        return left_residuals(A, V if B is None else _as_mass(B, A).times(Vh), w, Vh)

    def _right_vectors(self) -> Array:
        return adjoint(self._plain().eigenvectors)

    def _summary(self) -> dict[str, object]:
        shown = ("eigenvalues", "error", "converged", "method", "passes")
        return {"rank": len(self.eigenvalues)} | self._plain()._shown(*shown)


def eigh(
    M: Matrix,
    rank: int,
    *,
    which: str = "magnitude",
    B: Matrix = None,
    sigma: float | None = None,
    output: str = "numpy",
    tol: float = 1e-3,
    residual_tol: float | None = None,
    method: str = "auto",
    start: Any = None,
    rng: Seed = None,
    progress: bool = False,
) -> EighResult:
    """The eigenvalues at one end of a Hermitian matrix's spectrum, or near a shift, with vectors.

    Parameters
    ----------
    M : matrix of shape (n, n)
        Symmetric or Hermitian, with both triangles filled; it need not be definite. Any container
        that `svd` takes will do, and a `LinearOperator` needs no adjoint.
    rank : int
        How many eigenpairs to find, from 1 to n.
    which : {"magnitude", "largest", "smallest"}, default "magnitude"
        The values farthest from zero, the highest or the lowest; the result starts with the most
        extreme. Of +λ and −λ, "magnitude" puts the positive one first. An iteration takes
        magnitudes within ``tol / 10`` of each other for such a tie.
    B : matrix of shape (n, n), optional
        Hermitian and positive definite, such as a mass matrix. The pairs then solve Mv = λBv, and
        the vectors are B-orthonormal.
    sigma : float, optional
        In place of `which`: find the values nearest to this, nearest first. It may be one of them.
    residual_tol : float, optional
        For accurate vectors: each of the result's `residuals` is at most this share of ‖M‖₂,
        down to a floor of 50 eps.
    start : result or array of shape (n, k), optional
        An earlier result for a similar matrix, or its `eigenvectors`, as in `svd`.
    output, tol, method, rng, progress
        As in `svd`. Each value is within ``tol`` of its own size, down to a floor of 50 eps·‖M‖₂.

    Returns
    -------
    EighResult
        Unpacks as ``w, V``.

    Examples
    --------
    >>> import numpy as np, sketchlin as sl
    >>> w, V = sl.eigh(np.diag([1.0, -3.0, 2.0]), 2)
    >>> w
    array([-3.,  2.])
    >>> path = np.diag([1.0, 2, 1]) - np.eye(3, k=1) - np.eye(3, k=-1)  # a graph's Laplacian
    >>> sl.eigh(path, 2, which="smallest").eigenvalues
    array([0., 1.])
    >>> sl.eigh(path, 2, B=np.diag([1.0, 2, 1]), sigma=1.8).eigenvalues
    array([2., 1.])
    """
    rank = check_integer("rank", rank)
    which = check_choice("which", which, ("magnitude", "largest", "smallest"))
    if sigma is not None:
        if which != "magnitude":
            raise ValueError(f"Both sigma and which={which!r} choose the values; pass only one.")
        which, sigma = "nearest", check_real("sigma", sigma, low=-math.inf)
    if is_general := B is not None or sigma is not None:
        check_choice("method", method, ("auto", "krylov", "exact"))
    options = check_options(
        check_real("tol", tol, high=1.0), method, None, None, "gaussian", residual_tol
    )
    rng = check_rng(rng)
    matrix, layout = laid_out(M, "M", None, output)
    operand = as_operand(matrix, "M")  # This refuses a stream.
    check_square("M", operand.shape, "use svd instead")
    check_rank_fits(RankRule(rank), operand.shape, options)
    mass = None if B is None else _as_mass(B, operand)
    both = [operand] if mass is None else [operand, mass]
    dtype = np.result_type(*(A.dtype for A in both))
    options = with_start(
        options, start, max(both, key=lambda A: A.dtype.kind == "c"), is_columns=True
    )
    request = Request.of(min(both, key=lambda A: epsilon(A.dtype)), options, rng)
    with show_progress(progress, "eigh", options.tol):
        end = None
        if not is_general and is_direct(operand.shape, operand.residence, options):
            end = by_lapack(operand, rank, which, request.tolerance.relative)
        if end is None or end.swallowed:
            wanted = ModeProblem(as_hermitian(operand), which, request, sigma or 0.0)
            end = solve_end(wanted, rank) if mass is None else solve_with_mass(wanted, mass, rank)

    values = end.values
    if which == "magnitude":  # The two of a tie get the same size.
        values = np.copysign(np.maximum.accumulate(np.abs(values)[::-1])[::-1], values)
    w = end.M.scale.in_input_units(values, dtype, "M")
    V = adjoint(end.Vh * sign_factors(end.Vh)[:, None]).astype(dtype, copy=False)
    error: Any
    if mass is not None:
        error = error_with_mass(operand, mass, w, V)
    elif end.M.total is None:
        error = deferred_error(
            operand, V, w, adjoint(V), request.tolerance.relative, request.generator
        )
    else:
        error = _error(end, request)
    if end.swallowed:
        warn_swallowed(end.swallowed, "M", _REMEDY)
    converged = not end.swallowed and meets_tol(end.converged, end.method, options, dtype)
    return EighResult(w, V, error, converged, end.method, operand.tally.passes)._laid_out(layout)


def _as_mass(B: Matrix, M: Operand) -> Operand:
    if (mass := as_operand(B, "B")).shape != M.shape:
        raise ValueError(f"B has shape {mass.shape}; pass a matrix of M's shape, {M.shape}.")
    check_same_columns(mass, M.shape[1], M.column_names, "B")
    return as_hermitian(mass)


def _error(end: End, request: Request) -> float:
    """From ‖M‖_F, unless that is unknown or cancels; then from the parts outside and inside V."""
    if (tail := tail_by_subtraction(end.M, end.values)) is None:
        outside = measure_tail(end.M.operand, end.Vh, request.generator)[0]
        tail = outside + float(end.residuals @ end.residuals)
    return math.sqrt(tail / (tail + float(end.values @ end.values) or 1))
