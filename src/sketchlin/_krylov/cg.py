"""Preconditioned conjugate gradients (Hestenes and Stiefel), for many right-hand sides at once.

The columns share each product, and nothing else: each has its own α and β, and stops on its own.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sketchlin._linalg.orthonormal import column_dots
from sketchlin._linalg.types import Array


class Solution(NamedTuple):
    x: Array
    #: Whether every column met the stopping criterion.
    converged: bool


def conjugate_gradients(
    A: Callable[[Array], Array],
    b: Array,
    *,
    is_solved: Callable[[Array], Array],
    max_steps: int,
    precondition: Callable[[Array], Array] | None = None,
) -> Solution:
    """Solve Ax = b from x = 0, for a Hermitian positive definite A and each column of `b`.

    `A` and `precondition`, which applies M⁻¹ for some M ≈ A, map columns to columns. After each
    step, `is_solved` tells from the residuals r = b − Ax which columns are done. An indefinite A
    is not refused, but may not converge.
    """
    x, r = np.zeros_like(b), b
    p, rho_before = np.zeros_like(b), np.zeros(b.shape[1], b.real.dtype)
    is_done = np.zeros(b.shape[1], bool)
    for _ in range(max_steps):
        z = r if precondition is None else precondition(r)
        rho = np.where(is_done, 0, column_dots(r, z))  # With ρ = 0, a column stays where it is.
        beta = _quotient(rho, rho_before)
        p = z + beta * p
        Ap = A(p)
        alpha = _quotient(rho, column_dots(p, Ap))
        x = x + alpha * p
        r = r - alpha * Ap
        is_done, rho_before = is_solved(r), rho
        if is_done.all():
            return Solution(x, converged=True)
    return Solution(x, converged=False)


def _quotient(numerator: Array, denominator: Array) -> Array:
    """Zero where the denominator is zero or not finite: at the first step, or at a breakdown."""
    is_defined = np.isfinite(denominator) & (denominator != 0)
    quotient: Array = np.divide(
        numerator, denominator, out=np.zeros_like(numerator), where=is_defined
    )
    return quotient
