"""`eigh` with `B`, in the units that give B a unit diagonal. A diagonal B then drops out."""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse

from sketchlin._linalg.seeds import random_probes
from sketchlin._linalg.small import adjoint
from sketchlin._linalg.types import Array, double_dtype
from sketchlin._operands import Operand, as_operand
from sketchlin._operands.by_products import as_hermitian
from sketchlin._runtime.checks import check_finite
from sketchlin.lowrank.eigenpairs.attempts import solve_end
from sketchlin.lowrank.eigenpairs.end import End
from sketchlin.lowrank.last_look import typical_row_norm
from sketchlin.lowrank.modes.attempts import Mass, ModeProblem
from sketchlin.lowrank.modes.pencil import as_matrix, congruent, hermitian_matrix
from sketchlin.lowrank.modes.solvers import NOT_DEFINITE, mass_solver

_ERROR_PROBES = 16


def solve_with_mass(given: ModeProblem, B: Operand, rank: int) -> End:
    """The vectors are B-orthonormal."""
    M, request = given.M, given.request
    dtype, tol = double_dtype(np.result_type(M.dtype, B.dtype)), request.tolerance.relative
    B.tally.tol = M.tally.tol = tol
    matrix = as_matrix(B, dtype)
    if has_entries := hasattr(matrix, "diagonal"):
        check_finite(matrix, "B")
    diagonal = matrix.diagonal() if has_entries else np.full(B.shape[0], typical_row_norm(B))
    if not ((diagonal.real > 0) & (diagonal.real < math.inf)).all():
        raise ValueError(NOT_DEFINITE)
    d, mass = diagonal.real**-0.5, None
    nonzeros = np.count_nonzero(matrix.data if scipy.sparse.issparse(matrix) else matrix)
    if not (has_entries and nonzeros == len(d) and not diagonal.imag.any()):
        d = np.exp2(np.round(np.log2(d)))  # Powers of two round no entry.
        balanced = hermitian_matrix(as_operand(congruent(matrix, d), "B"), "B", tol)[0]
        mass = Mass(balanced, mass_solver(balanced, tol))
    if (start := request.options.start) is not None:
        request = replace(request, options=replace(request.options, start=start / d))
    K = as_hermitian(as_operand(congruent(as_matrix(M, dtype), d), "M"))
    end = solve_end(replace(given, M=K, request=request, mass=mass), rank)
    M.tally.passes = max(M.tally.passes, K.tally.passes)
    return replace(end, Vh=end.Vh * d)


def error_with_mass(M: Operand, B: Operand, w: Array, V: Array) -> float:
    """An estimate of ‖M − BV diag(w) VᴴB‖_F / ‖M‖_F."""
    probes = random_probes(_ERROR_PROBES, len(V), double_dtype(V.dtype))
    BV, image = np.asarray(B.times(adjoint(V))), np.asarray(M.times(probes))
    unit = np.abs(image).max() or 1.0
    rest = (image - BV @ (w[:, None] * adjoint(probes @ BV))) / unit
    return float(np.linalg.norm(rest) / (np.linalg.norm(image / unit) or 1.0))
