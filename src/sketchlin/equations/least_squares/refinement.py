"""Iterative refinement of TᴴT z = c, with a preconditioner P that makes TP nearly orthonormal.

Each round measures g = Pᴴ(c − TᴴT z) afresh, solves (TP)ᴴ(TP) y = g, and adds Py to z. One solve is
not backward stable, however far it goes. A second is (Epperly, Meier and Nakatsukasa, 2024).
"""

import functools

import numpy as np

from sketchlin._krylov.cg import conjugate_gradients
from sketchlin._linalg.orthonormal import column_norms
from sketchlin._linalg.small import adjoint, thin_svd
from sketchlin._linalg.types import Array, epsilon
from sketchlin._runtime.progress import report_errors
from sketchlin.equations.least_squares.equations import Tall, Wide
from sketchlin.equations.least_squares.problem import LeastSquaresProblem

# A few rounds suffice, and a stalled one raises the noise, so this only guards against a cycle.
_MOST_ROUNDS = 32
# The noise in g, in units of its usual rounding. Long sums of terms of one sign have more, which
# shows as a round of CG that does not halve g. The estimate then grows by the third factor.
_LEAST_NOISE, MOST_NOISE, _NOISE_GROWTH = 0.25, 1000, 8
# Richardson's step y = g costs no pass, but leaves a share of g. Above this one, CG takes over.
_MOST_RICHARDSON_SHARE = 0.01
# T's own Gram matrix makes TP nearly orthonormal, so CG that needs more steps has stalled.
_MOST_GRAM_STEPS = 30


def refine(equations: Tall | Wide, P: Array, cg_steps: int = 0) -> bool:
    """Correct x until its backward error is rounding or its fit is within `tol`; say if it is.

    The backward error is Karlson and Waldén's estimate, with P's columns for singular vectors.
    A P from a sketch needs CG from the start, and is poor if it needs more than `cg_steps`.
    """
    T = equations.T
    P, damping, inverse_values = _for_each_ridge(T, P, equations.norms)
    condition, finest = inverse_values.max(initial=1), epsilon(T.tall.finest_dtype)
    # A single-precision x needs less, as long as its own error stays under its rounding.
    eps = max(finest, epsilon(T.x_dtype) / 16 / condition)
    noise, g_before = np.full(T.B.shape[1], _LEAST_NOISE), None

    def product(p: Array) -> Array:
        V = P @ (damping * p)
        return np.asarray(damping * (adjoint(P) @ (T.gram_times(V) + T.extra * V)))

    for rounds in range(_MOST_ROUNDS + 1):
        g = damping * (adjoint(P) @ equations.measure())
        short_norm, long_norm, fit_norm = equations.sizes()
        rounding = eps * np.hypot(short_norm, inverse_values * long_norm)
        asked = T.tol * fit_norm / 2  # A sketch may understate the error, but not by half.
        allowed = np.maximum(rounding, asked)
        report_errors(excess := _excess(g, allowed))
        if g_before is not None:
            if not (cg_steps or T.tol) and excess.max() <= len(P) ** 0.5 / 4:
                break  # That is a quarter of eps ‖T‖_F. The noise of a long g is not far below.
            before = _excess(g_before, allowed)
            if cg_steps:
                noise[(excess > 1) & (excess > before / 2)] *= _NOISE_GROWTH
            elif (excess > np.maximum(1, _MOST_RICHARDSON_SHARE * before)).any():
                cg_steps = _MOST_GRAM_STEPS
        # To correct mere noise along a small singular value would disturb the large ones.
        is_signal = (excess > 1) & (noise < MOST_NOISE) & (abs(g) > noise * rounding)
        y = np.where(is_signal, g, 0) if equations.x.any() else g
        if rounds == _MOST_ROUNDS or not y.any():
            break
        if cg_steps:
            attainable = finest * condition * column_norms(y)
            is_solved = functools.partial(_is_within, np.maximum(allowed / 4, attainable))
            y, converged = conjugate_gradients(product, y, is_solved=is_solved, max_steps=cg_steps)
            if not converged:
                return False
        equations.advance(P @ (damping * y))
        g_before = g
    return bool(_is_within(np.maximum(MOST_NOISE * rounding, asked), g).all())


# Under this share of the largest, PᴴP's eigenvectors mix, and x would not be backward stable.
_LEAST_EIGENVALUE_SHARE = 1e-12


def _for_each_ridge(T: LeastSquaresProblem, P: Array, norms: Array) -> tuple[Array, Array, Array]:
    """P rotated to orthogonal columns p, so that 1/√(1 + extra ‖p‖²) of each suits any ridge.

    Gives P, those factors, and the lengths that result when T has unit columns.
    """
    added = np.zeros((1, 1))
    if np.any(T.extra):
        values, V = np.linalg.eigh(adjoint(P) @ P)
        is_resolved = values.min(initial=np.inf) > _LEAST_EIGENVALUE_SHARE * values.max(initial=0)
        P = P @ (V if is_resolved else adjoint(thin_svd(P)[2]))
        added = column_norms(P)[:, None] * T.extra**0.5
    damping = 1 / np.hypot(1, added)
    return P, damping, damping * np.hypot(column_norms(norms[:, None] * P)[:, None], added)


def _is_within(allowed: Array, g: Array) -> Array:
    report_errors(excess := _excess(g, allowed))
    return excess <= 1


def _excess(g: Array, allowed: Array) -> Array:
    """Each column's norm, with every entry in units of what is `allowed` there."""
    with np.errstate(all="ignore"):
        return column_norms(np.where(g == 0, 0, np.abs(g) / allowed))
