"""Iterative refinement, with preconditioned conjugate gradients for each correction.

One solve is not backward stable, however far it goes. A second, from a residual measured afresh,
is (Epperly, Meier and Nakatsukasa, 2024).
"""

from dataclasses import dataclass

import numpy as np

from sketchlin._linalg.small import adjoint
from sketchlin._linalg.types import Array, epsilon
from sketchlin.lstsq.equations import Equations
from sketchlin.lstsq.ridged import Ridged

_MOST_ROUNDS = 32
# The noise in a measured error, in units of its usual rounding. Long sums of terms of one sign have
# more, which shows as a round that gains nothing.
_LEAST_NOISE, _MOST_NOISE = 0.25, 1000
_UNFELT = 1e-11


@dataclass(frozen=True)
class Preconditioner:
    P: Array
    #: T's column norms, and those of P in their units: each about one over a singular value.
    norms: Array
    reach: Array
    #: About how far TP is from orthonormal, up to 1.
    distortion: float
    #: A correction that needs more steps than this shows that P is poor.
    most_steps: int


def refine(equations: Equations, by: Preconditioner, eps: float, tol: float) -> bool:
    """Correct x until its backward error is `eps` or its fit is within `tol`; say if it is.

    The backward error is Karlson and Waldén's estimate, with P's columns for singular vectors.
    """
    attainable = epsilon(equations.T.operand.finest_dtype) * by.reach.max(initial=0)
    before, noise = None, np.full(equations.x.shape[1], _LEAST_NOISE)
    for rounds in range(_MOST_ROUNDS + 1):
        found = equations.measure()
        error = adjoint(by.P) @ found.defect
        short_norm = np.linalg.norm(by.norms[:, None] * found.short, axis=0)
        rounding = eps * np.hypot(short_norm, by.reach[:, None] * found.long_norm)
        asked = tol * found.leeway / 2  # A sketch may understate the error, but not by half.
        allowed = np.maximum(rounding, asked)
        if before is not None:
            noise[2 * _excess(error, allowed) > _excess(before, allowed)] *= 8
        is_open = (_excess(error, allowed) > 1) & (noise < _MOST_NOISE)
        # To correct mere noise in a faint direction would disturb the strong ones.
        signal = error * (is_open & (np.abs(error) > noise * rounding))
        if not equations.x.any():
            signal = error
        if rounds == _MOST_ROUNDS or not signal.any():
            break
        goal = np.maximum(allowed / 4, attainable * np.linalg.norm(signal, axis=0))
        if (step := _correction(equations.T, by, signal, goal)) is None:
            return False
        equations.advance(by.P @ step)
        # A step that is surely right, and too small to change the residual, needs no check.
        is_sure = _excess(_MOST_NOISE * by.distortion * signal, allowed) <= 1
        if (is_sure & (np.linalg.norm(signal, axis=0) < _UNFELT * equations.residual)).all():
            error = error - signal
            break
        before = error
    return bool(_excess(error, np.maximum(_MOST_NOISE * rounding, asked)).max() <= 1)


def _correction(T: Ridged, by: Preconditioner, error: Array, goal: Array) -> Array | None:
    """Solve (TP)ᴴ(TP) step = error by conjugate gradients, each column on its own."""
    step, direction = np.zeros_like(error), error
    squares = np.vecdot(error.T, error.T).real
    for _ in range(by.most_steps):
        is_open = _excess(by.distortion * error, goal) > 1
        if not is_open.any():
            return step + (1 - by.distortion) * error  # Near the identity, a last step is free.
        image = adjoint(by.P) @ T.gram_times(by.P @ direction)
        length = _ratio(squares * is_open, np.vecdot(direction.T, image.T).real)
        step, error = step + length * direction, error - length * image
        squares, earlier = np.vecdot(error.T, error.T).real, squares
        direction = error + _ratio(squares * is_open, earlier) * direction
    return None


def _excess(error: Array, allowed: Array) -> Array:
    with np.errstate(all="ignore"):
        excess: Array = np.linalg.norm(np.where(error == 0, 0, np.abs(error) / allowed), axis=0)
    return excess


def _ratio(above: Array, below: Array) -> Array:
    ratio: Array = np.divide(above, below, out=np.zeros_like(above), where=below > 0)
    return ratio
