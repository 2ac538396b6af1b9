"""Give a result the rank and the columns that were left out of a fit."""

from dataclasses import replace

import numpy as np

from sketchlin._linalg.small import sign_factors
from sketchlin._linalg.types import Array
from sketchlin.lowrank.triplets.decomposition import Decomposition


def with_rank(found: Decomposition, rank: int) -> Decomposition:
    """Add null components, if the empty rows or columns have left too few for `rank`."""
    if (extra := rank - len(found.s)) <= 0:
        return found
    Vh = np.pad(found.Vh, ((0, extra), (0, 0)))
    basis = np.linalg.qr(Vh.T)[0].T
    Vh[: len(basis)] = basis * sign_factors(basis)[:, None]
    s, shares = (np.pad(values, (0, extra)) for values in (found.s, found.shares))
    return replace(found, s=s, Vh=Vh, shares=shares)


def with_empty_columns(found: Decomposition, kept: Array) -> Decomposition:
    mean = np.zeros(found.Vh.shape[1]) if found.mean is None else found.mean
    return replace(
        found,
        Vh=spread_out(found.Vh, kept, 0),
        mean=spread_out(mean, kept, np.nan),
        spread=None if found.spread is None else spread_out(found.spread, kept, 1),
    )


def spread_out(values: Array, kept: Array, elsewhere: float | Array) -> Array:
    """Put the last axis of `values` at the columns that the mask `kept` marks."""
    whole = np.full((*values.shape[:-1], len(kept)), elsewhere, values.dtype)
    whole[..., kept] = values
    return whole
