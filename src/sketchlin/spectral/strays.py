"""Find landmarks that stand for strays: a few points apart from the rest, and no cluster.

A normalised cut that takes off such points costs nothing, however few they are.
"""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from sketchlin._linalg.types import Array

# Groups with less than the first share of the points are strays, and those with more than the
# second are not. It leaves room for the sampling error of a cluster of 3%.
_SMALL_SHARE = 0.008
_LARGE_SHARE = 0.022
# So few points are no cluster, even in a small table.
_HANDFUL = 4.5
# Landmarks are linked if they lie within this many times the radius of each one's nearest few.
_REACH = 2.0
_FEW = 6
# A group between the two shares is a cluster, unless it is this many times as far off as the rest
# is wide, or its landmarks lie this many times as far apart as theirs.
_REMOTE = 10.0
_SCATTERED = 5.0


def largest_stray_group(n: float, clusters: int) -> float:
    """Any group of more points may be a cluster; so may a quarter of an average one."""
    return n * min(_LARGE_SHARE, 0.25 / clusters)


def smallest_cluster(n: float, clusters: int) -> float:
    """No group of fewer points is a cluster."""
    return min(max(_HANDFUL, _SMALL_SHARE * n), largest_stray_group(n, clusters))


def detached(squares: Array, ordered: Array, masses: Array, least: float, most: float) -> Array:
    """Flag the landmarks in small groups that a gap separates from the others.

    `squares` are their squared distances, and `ordered` has each row of those sorted. Groups with
    a mass below `least` are flagged, and up to `most` those unlike the rest: remote, as codes for
    missing values are; scattered; or all but one repeated point, as empty rows are.
    """
    radii = ordered[:, min(_FEW, len(masses) // 2)]
    linked = squares <= _REACH**2 * np.minimum.outer(radii, radii)
    parts = connected_components(scipy.sparse.csr_array(linked), directed=False)[1]
    weights = np.bincount(parts, masses)
    flagged = weights < least
    if (bulk := (weights >= most)[parts]).any():
        for part in np.flatnonzero(~flagged & (weights < most)):
            members = parts == part
            width = _median(_median(squares[np.ix_(bulk, bulk)], masses[bulk]), masses[bulk])
            spacing = _median(ordered[bulk, 1], masses[bulk])
            is_remote = squares[np.ix_(members, bulk)].min() > _REMOTE**2 * width
            is_scattered = np.median(ordered[members, 1]) > _SCATTERED**2 * spacing
            flagged[part] = is_remote or is_scattered
    strays: Array = flagged[parts]
    return strays


def singled_out(vectors: Array, masses: Array, least: float) -> Array:
    """Flag the landmarks in groups with a mass below `least` to which a cut vector is devoted.

    With unit variance, a vector that marks a share p of the points is about 1/√p on them. A row's
    norm shows that in any basis.
    """
    strays: Array = (vectors**2).sum(axis=1) * least > masses.sum()
    return strays


def _median(values: Array, masses: Array) -> Array:
    """The weighted median along the first axis."""
    order = np.argsort(values, axis=0)
    below = np.sum(np.cumsum(masses[order], axis=0) < masses.sum() / 2, axis=0, keepdims=True)
    middle: Array = np.take_along_axis(values, np.take_along_axis(order, below, 0), 0)[0]
    return middle
