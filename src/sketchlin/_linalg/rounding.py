"""Which singular values the rounding of a matrix's entries could explain."""

import numpy as np

from sketchlin._linalg.types import Array, DType, epsilon

#: An entry that was computed, and not only stored, is off by up to this many times eps.
ROUNDINGS = 4


def rounding_floor(s: Array, Vh: Array, dtype: DType, offsets: Array | float = 0.0) -> Array:
    """For each value, the most that rounding the entries to `dtype` could make of a zero.

    Rounding is relative to each entry, so a direction feels only the columns that it draws on.
    Their norms follow from `s` and `Vh`, but for the `offsets` that centring took from them.
    """
    if not (unit := max(float(s.max(initial=0)), float(np.max(offsets)))):
        return np.zeros(len(s))
    values = s.astype(np.float64) / unit
    norms = np.hypot(np.sqrt(values**2 @ np.square(np.abs(Vh), dtype="f8")), offsets / unit)
    weights = Vh * norms
    floor = direction_floor(weights, dtype)
    # A small real direction leans on the null ones by chance. Their rounding is not its own.
    doubtful = np.flatnonzero((values <= floor) & (floor > epsilon(norms.dtype)))
    if len(doubtful) > 1 and values[doubtful].any():
        order = doubtful[np.argsort(values[doubtful] / floor[doubtful], kind="stable")]
        Q, R = np.linalg.qr(weights[order].T)
        floor[order] = direction_floor((Q * R.diagonal()).T, dtype)
    return unit * floor


def direction_floor(weights: Array, dtype: DType) -> Array:
    """The most that rounding could make of each row's combination of unit columns.

    That is several independent roundings of each entry, or single ones that all point one way.
    """
    independent, aligned = np.linalg.norm(weights, axis=1), np.abs(weights).sum(axis=1)
    floor: Array = epsilon(dtype) * np.maximum(ROUNDINGS * independent, aligned / 2)
    return floor
