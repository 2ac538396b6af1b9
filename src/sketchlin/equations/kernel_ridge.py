"""The weights of a kernel ridge regression, for any kernel that scikit-learn would take."""

from contextlib import suppress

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


def kernel_ridge(K: Operand, b: Array, alpha: float | Array, tol: float, seed: Seed) -> Array:
    """x with (K + αI)x = b, in double precision. `alpha` may be n×1, with one for each row.

    Where `solve` refuses K or falls short, the matrix is formed, and x is its least-squares fit.
    """
    K, b = at_hand(K), b.astype(np.float64)
    with suppress(NotSemidefiniteError):
        found = solve_columns(K, b, alpha, tol, as_generator(seed))
        if found.converged:
            return found.x
    n = len(b)
    what = "K + alpha·I is indefinite or singular, and solving it whole"
    check_fits_in_memory(what, (3, n, n), "f8", "raise alpha, or take another kernel")
    A = np.array(forms.dense(K), np.float64)
    A[np.diag_indices(n)] += np.ravel(alpha)
    if solver := pivoted_solver(A):
        x = solver(b)
        if (np.linalg.norm(A @ x - b, axis=0) <= tol * np.linalg.norm(b, axis=0)).all():
            return x
    warn_not_converged(
        f"alpha={np.min(alpha):g} leaves the kernel singular, so the fit is by least squares; "
        "raise alpha."
    )
    fit: Array = scipy.linalg.lstsq(A, b, cond=n * epsilon(A.dtype), overwrite_a=True)[0]
    return fit
