"""Which singular values the rounding of a matrix's entries could explain."""

from collections.abc import Sequence

import numpy as np

from sketchlin._linalg.types import Array, DType, epsilon

#: An entry that was computed, and not only stored, is off by up to this many times eps.
ROUNDINGS = 4


def column_epsilons(stored: Sequence[float], dtype: DType) -> Array | None:
    """Each column's relative rounding, from the eps of the dtype that it was `stored` in.

    None if all have that of `dtype`, in which they are read. An exact column has an eps of zero.
    """
    if max(stored, default=0) <= epsilon(dtype):
        return None
    eps = np.array(stored)
    # Below single precision, numbers are computed in a finer one and rounded once.
    eps[eps > epsilon(np.dtype(np.float32))] /= ROUNDINGS
    return np.asarray(np.maximum(eps, epsilon(dtype)))


def stored_epsilon(dtype: object) -> float:
    """Zero for integers and booleans, and for what is not a NumPy dtype."""
    return epsilon(dtype) if isinstance(dtype, np.dtype) and dtype.kind in "fc" else 0.0


def entry_eps(dtype: DType, column_eps: Array | None) -> Array | float:
    """The relative rounding of a matrix's entries: one for each column, or one for all."""
    return epsilon(dtype) if column_eps is None else column_eps


def rounding_floor(
    s: Array,
    Vh: Array,
    dtype: DType,
    offsets: Array | float = 0.0,
    column_eps: Array | None = None,
) -> Array:
    """For each value, the most that rounding the entries as they were stored could make of a zero.

    Rounding is relative to each entry, so a direction feels only the columns that it draws on.
    Their norms follow from `s` and `Vh`, but for the `offsets` that centring took from them.
    """
    if not (unit := max(float(s.max(initial=0)), float(np.max(offsets)))):
        return np.zeros(len(s))
    values = s.astype(np.float64) / unit
    norms = np.hypot(np.sqrt(values**2 @ np.square(np.abs(Vh), dtype="f8")), offsets / unit)
    weights = Vh * (norms * entry_eps(dtype, column_eps))
    floor = _direction_floor(weights)
    # A small real direction leans on the null ones by chance. Their rounding is not its own.
    doubtful = np.flatnonzero((values <= floor) & (floor > epsilon(norms.dtype)))
    if len(doubtful) > 1 and values[doubtful].any():
        order = doubtful[np.argsort(-floor[doubtful], kind="stable")]
        Q, R = np.linalg.qr(weights[order].T)
        # But the rounding of the means shifts all of its scores.
        of_means = np.abs(Vh[order] * (offsets / unit * epsilon(dtype))).sum(axis=1)
        floor[order] = np.maximum(_direction_floor((Q * R.diagonal()).T), of_means)
    return unit * floor


def _direction_floor(weights: Array) -> Array:
    """The most that each row's combination of the columns' roundings could come to.

    That is several independent roundings of each entry, or single ones that all point one way.
    """
    independent, aligned = np.linalg.norm(weights, axis=1), np.abs(weights).sum(axis=1)
    floor: Array = np.maximum(ROUNDINGS * independent, aligned / 2)
    return floor
