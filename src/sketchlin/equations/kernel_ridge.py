"""The weights of a kernel ridge regression, for any kernel that scikit-learn would take."""

import numpy as np
import scipy.linalg

from sketchlin._linalg.factorization import pivoted_solver
from sketchlin._linalg.seeds import as_generator
from sketchlin._linalg.types import Array, Seed, epsilon
from sketchlin._operands import Operand, forms
from sketchlin._runtime.checks import check_fits_in_memory, warn_not_converged
from sketchlin.equations.systems.driver import solve_columns
from sketchlin.equations.systems.system import NotSemidefiniteError
from sketchlin.kernels.kernel_matrix import at_hand

# Rounding may leave a factorization this residual without a warning. Beyond the second, x is noise.
_HARMLESS, _USELESS = 1e-4, 1e-2


def kernel_ridge(K: Operand, b: Array, alpha: float | Array, tol: float, seed: Seed) -> Array:
    """x with (K + αI)x = b, in double precision. `alpha` may be n×1, with one for each row.

    Where `solve` refuses K, it is formed and factored by LU. If singular, it gets least squares.
    """
    K, b, remedy = at_hand(K), b.astype(np.float64), f"raise alpha={np.min(alpha):g}"
    try:
        found = solve_columns(K, b, alpha, tol, as_generator(seed))
        x, residual, is_direct = found.x, np.max(found.residual), found.method == "cholesky"
    except NotSemidefiniteError:
        A, is_direct = _formed(K, alpha), True
        x = (pivoted_solver(A) or np.zeros_like)(b)
        lengths = np.linalg.norm(b, axis=0)
        residual = np.max(np.linalg.norm(A @ x - b, axis=0) / np.where(lengths, lengths, 1))
    if not residual < _USELESS:
        warn_not_converged(f"The kernel is singular, so the fit is by least squares; {remedy}.")
        x = scipy.linalg.lstsq(_formed(K, alpha), b, cond=len(b) * epsilon(b.dtype))[0]
    elif residual > max(tol, _HARMLESS if is_direct else 0):
        warn_not_converged(f"The kernel's system kept a residual of {residual:.2g}; {remedy}.")
    return x


def _formed(K: Operand, alpha: float | Array) -> Array:
    what = "K + alpha·I is indefinite or singular, and solving it whole"
    check_fits_in_memory(what, (3, *K.shape), "f8", "raise alpha, or take another kernel")
    A = np.array(forms.dense(K), np.float64)
    A[np.diag_indices(len(A))] += np.ravel(alpha)
    return A
