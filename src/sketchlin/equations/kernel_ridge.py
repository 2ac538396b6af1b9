"""The weights of a kernel ridge regression, for any kernel that scikit-learn would take."""

import numpy as np
import scipy.linalg

from sketchlin._linalg.factorization import pivoted_solver
from sketchlin._linalg.seeds import as_generator
from sketchlin._linalg.types import Array, DType, Seed, epsilon, is_single
from sketchlin._operands import Operand, forms
from sketchlin._runtime.checks import check_fits_in_memory, warn_not_converged
from sketchlin.equations.systems.driver import solve_columns
from sketchlin.equations.systems.system import NotSemidefiniteError
from sketchlin.kernels.kernel_matrix import at_hand

# Rounding may leave a factorization this residual without a warning. Beyond the second, x is noise.
_HARMLESS, _USELESS = 1e-4, 1e-2


def kernel_ridge(
    K: Operand, b: Array, alpha: float, tol: float, seed: Seed, weights: float | Array = 1.0
) -> Array:
    """x with (K + α/weights)x = b, for n×1 `weights`. It has b's dtype where that is fine enough.

    Where `solve` refuses K, it is formed and factored by LU. If singular, it gets least squares.
    """
    dtype, ridges, remedy = b.dtype, alpha / weights, f"raise alpha={alpha:g}"
    K, b = at_hand(K, tol * np.min(ridges)), b.astype(np.float64)
    try:
        found = solve_columns(K, b, ridges, tol, as_generator(seed))
        x, residual, is_direct = found.x, np.max(found.residual), found.method == "cholesky"
    except NotSemidefiniteError:
        A, is_direct = _formed(K, ridges), True
        x = (pivoted_solver(A) or np.zeros_like)(b)
        b_norms = np.linalg.norm(b, axis=0)
        residual = np.max(np.linalg.norm(A @ x - b, axis=0) / np.where(b_norms, b_norms, 1))
    if not residual < _USELESS:
        warn_not_converged(f"The kernel is singular, so the fit is by least squares; {remedy}.")
        A, root = _formed(K, ridges), np.sqrt(weights)
        A *= root * np.transpose(root)
        x = root * scipy.linalg.lstsq(A, root * b, cond=len(b) * epsilon(b.dtype))[0]
    elif residual > max(tol, _HARMLESS if is_direct else 0):
        warn_not_converged(f"The kernel's system kept a residual of {residual:.2g}; {remedy}.")
    return x.astype(dtype) if is_single(dtype) and _survives_rounding(K, x, b, dtype) else x


def _survives_rounding(K: Operand, x: Array, b: Array, dtype: DType) -> bool:
    """With a small α, x is large and its terms cancel, so a prediction magnifies their rounding."""
    errors = epsilon(dtype) * np.abs(K.diagonal()).max() * np.hypot.reduce(x, axis=0)
    return bool((errors <= _HARMLESS * np.abs(b).mean(axis=0)).all())


def _formed(K: Operand, ridges: float | Array) -> Array:
    what = "K + alpha·I is indefinite or singular, and solving it whole"
    check_fits_in_memory(what, (3, *K.shape), "f8", "raise alpha, or take another kernel")
    A = np.array(forms.dense(K), np.float64)
    A[np.diag_indices(len(A))] += np.ravel(ridges)
    return A
