"""Find T's null space, and P such that the columns of TP are an orthonormal basis of its range.

All is judged on columns scaled to unit length, so that their units change neither the rank nor the
accuracy.
"""

from contextlib import nullcontext
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from sketchlin._linalg.cholesky import pivoted_cholesky
from sketchlin._linalg.rounding import _direction_floor
from sketchlin._linalg.small import adjoint, descending_eigh
from sketchlin._linalg.thin import THIN
from sketchlin._linalg.types import Array, DType, epsilon
from sketchlin._operands import forms
from sketchlin._runtime.threads import single_threaded_blas
from sketchlin.equations.least_squares.problem import Ridged

# The squares of a shorter column, or of its rounding errors, would underflow.
_LEAST_NORM = 1e-130
# Centring and scaling magnify rounding, so a dependency may be this far above the floor. Only a
# wide gap to the next singular value tells it from the end of a steep spectrum.
MOST_MAGNIFIED, _GAP = 256, 1e6
# Random combinations that stand in for many directions; each misses one with a small chance.
_PROBES = 4


class Split(NamedTuple):
    """What a Gram matrix shows of T, with its columns divided by `norms`."""

    norms: Array
    #: Columns that T takes to orthonormal ones, and a basis of what they leave.
    resolved: Array
    unresolved: Array


@dataclass(frozen=True)
class Directions:
    """A split of all directions, for T with its columns divided by `norms`."""

    norms: Array
    #: d×rank; T takes these columns to orthonormal ones. The longest come last.
    whitening: Array
    #: An orthonormal basis of the null space, apart from that of T's zero columns.
    null: Array
    #: The largest ‖Tw‖ that counts as zero, and the largest that a null column w has.
    floor: float
    noise: float
    #: Whether it takes the rounding of the entries, and not only of arithmetic, to explain that.
    is_rounded: bool


def split_gram(gram: Array, precision: DType) -> Split:
    """Factor TᴴT by pivoted Cholesky, as far as products in `precision` allow. Overwrites it."""
    norms = np.maximum(np.sqrt(gram.diagonal().real), _LEAST_NORM)
    gram /= norms
    gram /= norms[:, None]
    resolution = _resolution(precision)
    trtri = scipy.linalg.get_lapack_funcs("trtri", (gram,))
    is_present = gram.diagonal().real > resolution
    if not is_present.any():
        return Split(norms, gram[:, :0], gram[:, :0])
    # SciPy has its own BLAS, whose threads fight NumPy's for longer than a small factor takes.
    with single_threaded_blas() if len(gram) <= 2048 else nullcontext():
        L, pivots, rest = pivoted_cholesky(gram, resolution)
        inverse = trtri(adjoint(L))[0]
    # A pivot may be far above the singular value that it stands for. The inverse shows that.
    with np.errstate(over="ignore", invalid="ignore"):
        is_resolved = np.vecdot(inverse.T, inverse.T).real * resolution < 1
    rank = np.count_nonzero(np.logical_and.accumulate(is_resolved))
    taken, left = pivots[:rank], np.append(pivots[rank:], rest)
    left = left[is_present[left]]
    P = np.zeros((len(gram), rank), gram.dtype)
    P[taken] = inverse[:rank, :rank]
    W = -P @ (adjoint(P) @ gram[:, left])
    W[left, np.arange(len(left))] = 1
    return Split(norms, P, W)


def _resolution(precision: DType) -> float:
    """A Gram matrix's rounding, even that of long sums of equal terms, is under this share."""
    return float(epsilon(precision) ** (2 / 3))


def split_directions(
    T: Ridged, first: Split, stored: DType, generator: np.random.Generator, added: float = 0.0
) -> Directions:
    """Measure on T itself the directions that its Gram matrix left unresolved.

    Each round makes TW orthogonal to TP, takes the singular values of TW, and moves those that are
    clearly not zero from W to P. What the rounding of entries to `stored`, and an `added` noise,
    could explain is null.
    """
    (norms, P, W), units = first, 1 / first.norms[:, None]
    eps, resolution = epsilon(T.operand.finest_dtype), _resolution(T.operand.finest_dtype)
    # Rounding must not reach a zero column's row, which its unit would magnify without bound.
    W, is_involved = W.copy(), W.any(axis=1)
    W[is_involved] = np.linalg.qr(W[is_involved])[0]

    def overlap_with_p(V: Array) -> Array:
        overlap: Array = adjoint(P) @ (units * T.gram_times(units * V))
        return overlap

    floor, noise, error_before, is_rounded = 0.0, 0.0, np.inf, False
    # TW overlaps TP by rounding. Where removing that is expensive, first see whether it matters.
    is_probed = W.shape[1] > THIN
    while W.size:
        if is_probed:
            probes = generator.standard_normal((W.shape[1], _PROBES))
            overlap = 4 * overlap_with_p(W @ probes)
        else:
            W = W - P @ (overlap := overlap_with_p(W))
        values, rotation = descending_eigh(T.image_gram(units * W))
        W, sizes = W @ rotation, np.sqrt(np.maximum(values, 0))
        least = float(_direction_floor(adjoint(W) * epsilon(stored)).max()) + added
        next_size = 1 / np.linalg.norm(P, axis=0).max(initial=1)
        floor = float(np.clip(next_size / _GAP, least, MOST_MAGNIFIED * least))
        # Rounding is relative to each entry, so that of a few large rows explains little elsewhere.
        finest = MOST_MAGNIFIED * (least - added) * eps / epsilon(stored) + added
        is_rounded = finest < sizes[0] <= floor and not is_probed
        shares = _rounding_shares(T, units * W, generator) if is_rounded else 1.0
        floors = np.minimum(np.maximum(MOST_MAGNIFIED * least * shares, finest), floor)
        floors = np.maximum(floors, resolution**0.5 * sizes[0])
        # ‖Tw‖ below the orthogonalization error is inconclusive until that error stops falling.
        error = float(np.linalg.norm(overlap))
        inconclusive = error if error < error_before / 2 else 0.0
        if (sizes <= floors).all() and not is_probed and not least < sizes[0] < inconclusive:
            noise = max(float(sizes[0]), eps)
            break
        is_nonzero = sizes > np.maximum(inconclusive, floors)
        P, W = np.hstack([P, W[:, is_nonzero] / sizes[is_nonzero]]), W[:, ~is_nonzero]
        error_before = np.inf if is_probed or is_nonzero.any() else error
        is_probed = False
    return Directions(norms, P, W, floor, noise, bool(is_rounded))


def _rounding_shares(T: Ridged, V: Array, generator: np.random.Generator) -> Array:
    """For each column v, the share of the rounding of Tv that can lie along Tv.

    A row's rounding follows the size of its terms, which random factors keep from cancelling.
    Many columns are judged together.
    """
    if V.shape[1] > THIN:
        mixed = V @ generator.standard_normal((V.shape[1], _PROBES)) / V.shape[1] ** 0.5
        return np.full(V.shape[1], _rounding_shares(T, mixed, generator).max())
    count = V.shape[1]
    scrambled = [V * generator.standard_normal(V.shape) for _ in range(_PROBES)]

    def term(images: Array) -> Array:
        images = np.abs(images).reshape(len(images), 1 + _PROBES, count)
        image, terms = images[:, 0], images[:, 1:].mean(axis=1)
        return np.stack([(image * terms).sum(axis=0), (image**2).sum(axis=0)])

    along, squares = forms.sum_images(T.operand, adjoint(np.hstack([V, *scrambled])), term)
    shares: Array = np.divide(along, np.sqrt(squares), out=np.ones(count), where=squares > 0)
    return shares


def keeps_null_space(T: Ridged, found: Directions, generator: np.random.Generator) -> bool:
    """Whether what is null in a sketch of T is null in T."""
    is_zero: Array = np.asarray(~(found.whitening.any(axis=1) | found.null.any(axis=1)))
    count = found.null.shape[1]
    if not count and not is_zero.any():
        return True
    probes = found.null @ generator.standard_normal((count, _PROBES)) / max(count, 1) ** 0.5
    probes += np.where(is_zero[:, None], generator.standard_normal(probes.shape), 0)
    with np.errstate(over="ignore", invalid="ignore"):
        squares = T.image_gram(probes / found.norms[:, None]).diagonal().real
    return bool(squares.mean() <= found.floor**2)
