"""Judge an answer by its true residual and gradient, whatever found it."""

from typing import NamedTuple

import numpy as np

from sketchlin._linalg.orthonormal import column_norms
from sketchlin._linalg.rounding import ROUNDINGS
from sketchlin._linalg.scaling import Scale
from sketchlin._linalg.types import Array, epsilon, is_single, single_dtype
from sketchlin.equations.least_squares.equations import Tall, Wide
from sketchlin.equations.least_squares.problem import LeastSquaresProblem
from sketchlin.equations.least_squares.refinement import MOST_NOISE

# Moving the fit by this share of the residual, at right angles to it, changes no digit of its norm.
_NEGLIGIBLE_IN_SINGLE = 1e-3

# Even an exact x pays for rounding, and more where b is all residual. As shares of ‖b‖, the cost
# is always allowed up to the first, and never beyond the second.
_LEAST_SHARE, _MOST_SHARE = 1 / 32, 1 / 2


class Fit(NamedTuple):
    """The last axis of each array is that of b's columns."""

    x: Array
    residual: Array
    #: The root of the objective, and how far the rounding of A's entries could move that.
    misfit: Array
    rounding: Array
    is_sound: Array
    rank: Array | int

    def split(self, width: int) -> list["Fit"]:
        """The fits of each `width` columns."""
        spans = [slice(start, start + width) for start in range(0, len(self.residual), width)]
        return [
            Fit._make(x if isinstance(x, int) else x[..., span] for x in self) for span in spans
        ]


def last_look(equations: Tall | Wide, rank: int, *, is_accurate: bool = True) -> Fit:
    """A sound x has a gradient within rounding or `tol`, and fits no worse than x = 0.

    The `equations` have just been measured. A solver may disown its x, but cannot vouch for it.
    """
    T, norms, x = equations.T, equations.norms, equations.x
    # A wide A's column norms are not known, but none is above its own.
    units = np.linalg.norm(norms) if T.is_wide else norms[:, None]
    if is_single(T.x_dtype):  # Look at x as it is returned.
        scale = Scale.to_unit(np.abs(x).max(axis=0))
        equations.x = scale.undo(scale.apply(x).astype(single_dtype(x.dtype)).astype(x.dtype))
        moved = column_norms(units * (equations.x - x))
        if (moved > _NEGLIGIBLE_IN_SINGLE * equations.residual).any():
            equations.measure()
    x, misfit = equations.x, np.hypot(equations.residual, column_norms(T.ridges**0.5 * x))
    size = column_norms(units * x) + (b_norm := column_norms(T.B))
    rounding = ROUNDINGS * T.column_eps.max() * size
    allowed = rounding + MOST_NOISE * epsilon(T.tall.finest_dtype) * size + T.tol * misfit
    is_stationary = column_norms(equations.gradient() / units) <= len(norms) * allowed
    of_zero = np.hypot(b_norm, np.clip(rounding, _LEAST_SHARE * b_norm, _MOST_SHARE * b_norm))
    is_sound = is_stationary & (misfit <= of_zero) & is_accurate
    return Fit(x, equations.residual, misfit, rounding, is_sound, rank)


# Fits within this share of ‖b‖ always tie, so the least norm may cost that much.
_LEAST_TIE = 1e-9
# Its own rounding may cost up to this share of the misfit.
_OWN_TIE = 3e-4


def better_of(T: LeastSquaresProblem, first: Fit, second: Fit, most_tie: float) -> Fit:
    """For each b, the x that fits better beyond rounding; in a tie, the first sound one.

    The bound on rounding is far too high beside a huge row, so it counts up to `most_tie` ‖b‖.
    """
    b_norm = column_norms(T.B)
    rounding = np.clip(second.rounding, _LEAST_TIE * b_norm, most_tie * b_norm)
    rounding += np.minimum(first.rounding, _OWN_TIE * second.misfit)
    is_worse = ~(first.misfit <= (1 + T.tol**2) * second.misfit + rounding)
    is_replaceable = second.is_sound & (second.misfit <= first.misfit + second.rounding)
    takes_second = is_worse | (is_replaceable & ~first.is_sound)
    return Fit(*(np.where(takes_second, *pair) for pair in zip(second, first, strict=True)))
