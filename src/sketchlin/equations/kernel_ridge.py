"""Kernel ridge regression, (K + αI) x = b, without the kernel matrix.

It is Nyström-preconditioned CG (Frangella, Tropp and Udell, 2023). With K ≈ FFᴴ, the preconditioner
is FFᴴ + (α + λ)I. λ is the least eigenvalue of the approximation, and stands for those beyond it.
"""

import functools

import numpy as np

from sketchlin._krylov.cg import conjugate_gradients
from sketchlin._linalg.types import Array, Seed, epsilon
from sketchlin._operands import as_operand
from sketchlin._runtime.checks import warn_not_converged
from sketchlin.kernels.functions import Kernel
from sketchlin.kernels.kernel_matrix import KernelMatrix, whole_matrix
from sketchlin.kernels.nystrom import nystrom
from sketchlin.kernels.products import symmetric_times

# Up to this many points, a factorization costs no more than the preconditioner.
_MOST_SOLVED_DIRECTLY = 1024
# Many more landmarks cost more than the steps that they save.
_LANDMARKS = 500
# Each step evaluates the whole kernel, so beyond this many a larger α is the better remedy.
_MOST_STEPS = 200
# ‖r‖/‖b‖ must fall to this power of eps: 7e-5 for a single b, and 4e-10 for a double one.
_DIGITS = 0.6


def kernel_ridge(
    kernel: Kernel, points: Array, b: Array, alpha: float, seed: Seed, *, is_semidefinite: bool
) -> Array:
    """x for each column of `b`, found in double precision and given in that of `b`."""
    dtype, n = b.dtype, len(points)
    points, b = points.astype(np.float64), b.astype(np.float64)
    if n <= _MOST_SOLVED_DIRECTLY:
        try:
            x = np.linalg.solve(whole_matrix(kernel, points) + alpha * np.eye(n), b)
        except np.linalg.LinAlgError:
            raise ValueError(f"alpha={alpha!r} leaves the kernel singular; raise it.") from None
        return x.astype(dtype)

    rows, precondition = as_operand(points, "X"), None
    if is_semidefinite:  # Otherwise Nyström's approximation is not defined.
        sketch = nystrom(KernelMatrix._of(rows, kernel), _LANDMARKS, rng=seed)
        shift = alpha + float(sketch.eigenvalues[-1])
        precondition = functools.partial(sketch._inverse_times, shift=shift)
    allowed = epsilon(dtype) ** _DIGITS * np.linalg.norm(b, axis=0)
    x, converged = conjugate_gradients(
        lambda p: symmetric_times(kernel, rows, p) + alpha * p,
        b,
        is_solved=lambda r: np.linalg.norm(r, axis=0) <= allowed,
        max_steps=_MOST_STEPS,
        precondition=precondition,
    )
    if not converged:
        warn_not_converged(f"The inverse transform was not found with alpha={alpha!r}; raise it.")
    return x.astype(dtype)
