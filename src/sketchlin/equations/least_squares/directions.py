"""Find T's null space, and P such that the columns of TP are an orthonormal basis of its range.

The rule for rank: with T's columns scaled to unit length, a singular value is zero if rounding
could have made it. `_floor_of_entries` bounds that of the data, and `_floor_of_arithmetic` ours.
"""

from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
import scipy.linalg

from sketchlin._linalg.cholesky import pivoted_cholesky
from sketchlin._linalg.orthonormal import column_dots, column_norms
from sketchlin._linalg.rounding import ROUNDINGS
from sketchlin._linalg.small import adjoint, descending_eigh
from sketchlin._linalg.thin import THIN
from sketchlin._linalg.types import Array, DType, epsilon
from sketchlin._operands import forms
from sketchlin._runtime.threads import single_threaded_blas
from sketchlin.equations.least_squares.problem import LeastSquaresProblem

# The squares of a shorter column, or of its rounding errors, would underflow.
LEAST_NORM = 1e-130
# Random combinations that stand in for many directions; each misses one with a small chance.
_PROBES = 4


class Directions(NamedTuple):
    """A split of all directions but T's zero columns, for T with its columns divided by `norms`."""

    norms: Array
    #: T takes these columns to orthonormal ones, so each is one over about a singular value long.
    P: Array
    #: A basis of the rest, and once that is known to be null, the largest ‖Tw‖ of a unit w in it.
    W: Array
    noise: float = 0.0


def split_gram(T: LeastSquaresProblem, gram: Array, precision: DType) -> Directions:
    """Factor `gram` + ridge I by pivoted Cholesky, as far as products in `precision` allow."""
    gram = gram.astype(T.dtype)
    gram[np.diag_indices_from(gram)] += T.ridge
    norms = np.maximum(np.sqrt(gram.diagonal().real), LEAST_NORM)
    norms = norms if T.equilibrates else np.full_like(norms, norms.max())
    gram /= norms
    gram /= norms[:, None]
    is_present = gram.diagonal().real > 0
    if not is_present.any():
        return Directions(norms, gram[:, :0], gram[:, :0])
    resolution = least_resolved(T, precision) ** 2
    # SciPy has its own BLAS, whose threads fight NumPy's for longer than a small factor takes.
    with single_threaded_blas() if len(gram) <= 2048 else nullcontext():
        L, pivots, rest = pivoted_cholesky(gram, resolution)
        inverse = scipy.linalg.get_lapack_funcs("trtri", (gram,))(adjoint(L))[0]
    # A pivot may be far above the singular value that it stands for. The inverse shows that.
    with np.errstate(over="ignore", invalid="ignore"):
        is_resolved = column_dots(inverse, inverse) * resolution < 1
    rank = np.count_nonzero(np.logical_and.accumulate(is_resolved))
    left = np.append(pivots[rank:], rest)
    left = left[is_present[left]]
    P = np.zeros((len(gram), rank), gram.dtype)
    P[pivots[:rank]] = inverse[:rank, :rank]
    W = -P @ (adjoint(P) @ gram[:, left])
    W[left, np.arange(len(left))] = 1
    return Directions(norms, P, W)


def least_resolved(T: LeastSquaresProblem, precision: DType | None = None) -> float:
    """The least singular value that TᴴT shows, and that the entries' rounding cannot explain."""
    of_products = _resolution(precision or T.tall.finest_dtype) ** 0.5
    return float(max(of_products, 4 * ROUNDINGS * T.column_eps.max()))


def least_lift(T: LeastSquaresProblem) -> float:
    """Rounding moves x along a null direction by eps over the square of its lifted value."""
    return float(T.column_eps.max() ** 0.25) if T.ridge else 0.0


def _resolution(precision: DType) -> float:
    """A Gram matrix's rounding, even that of long sums of equal terms, is under this share."""
    return float(epsilon(precision) ** (2 / 3))


def measure_rest(T: LeastSquaresProblem, split: Directions, rows: int) -> Directions:
    """Measure on T the directions that its Gram matrix left. T may be a sketch of more `rows`.

    Each round makes TW orthogonal to TP, takes the singular values of TW, and moves those that are
    clearly not zero from W to P.
    """
    (norms, P, W, _), units, precision = split, 1 / split.norms[:, None], T.tall.finest_dtype
    # Rounding must not reach a zero column's row, which its unit would magnify without bound.
    W, is_present = W.copy(), W.any(axis=1) | P.any(axis=1)
    W[is_present] = np.linalg.qr(W[is_present])[0] if W.size else 0
    most_of_entries, error_before = ROUNDINGS * T.column_eps.max(), np.inf
    # TW overlaps TP by rounding. Where removing that is expensive, first see whether it matters.
    is_probed = W.shape[1] > THIN
    while W.size:
        V = 4 * W @ T.generator().standard_normal((W.shape[1], _PROBES)) if is_probed else W
        overlap = adjoint(P) @ (units * T.gram_times(units * V))
        W = W if is_probed else W - P @ overlap
        values, rotation = descending_eigh(T.image_gram(units * W))
        W, sizes = W @ rotation, np.sqrt(np.maximum(values, 0))
        floor = _floor_of_arithmetic(P, rows, precision)
        is_in_doubt = floor < sizes[0] <= most_of_entries and not is_probed
        of_entries = _floor_of_entries(T, units * W) if is_in_doubt else most_of_entries
        floors = np.maximum(of_entries, max(floor, _resolution(precision) ** 0.5 * sizes[0]))
        # ‖Tw‖ below the orthogonalization error is inconclusive until that error stops falling.
        error = float(np.linalg.norm(overlap))
        inconclusive = error if error < error_before / 2 else 0.0
        is_settled = not (is_probed or ROUNDINGS * epsilon(precision) < sizes[0] < inconclusive)
        if is_settled and (sizes <= floors).all():
            return Directions(norms, P, W, max(float(sizes[0]), epsilon(precision)))
        is_nonzero = sizes > np.maximum(inconclusive, floors)
        P, W = np.hstack([P, W[:, is_nonzero] / sizes[is_nonzero]]), W[:, ~is_nonzero]
        error_before = np.inf if is_probed or is_nonzero.any() else error
        is_probed = False
    return Directions(norms, P, W)


# Centring magnifies rounding, so a dependency may be this many eps from exact. Only a wide gap to
# the next singular value tells it from the end of a steep spectrum.
MOST_MAGNIFIED, _GAP = 1024, 1e6


def _floor_of_arithmetic(P: Array, rows: int, precision: DType) -> float:
    """A direction fits about 1/√rows of a residual, and the rounding of Aᴴr adds eps/σ of it."""
    next_value, eps = 1 / np.linalg.norm(P, axis=0).max(initial=1), epsilon(precision)
    return float(max(2 * rows**0.5 * eps, min(next_value / _GAP, min(rows, MOST_MAGNIFIED) * eps)))


def has_rank(tall: Array, rank: int, precision: DType) -> bool:
    """Whether the rule counts every singular value after the first `rank` as zero."""
    s = np.linalg.svdvals(tall / column_norms(tall))
    return bool(s[rank] <= _floor_of_arithmetic(np.diag(1 / s[:rank]), len(tall), precision))


def _floor_of_entries(T: LeastSquaresProblem, V: Array) -> Array:
    """For each column v and u = Tv / ‖Tv‖, how far rounding each entry moves ‖Tv‖: eps |u|ᵀ|A||v|.

    So a huge row counts only if u draws on it. Random factors stand in for the absolute values,
    which an operator lacks. Many columns are judged together.
    """
    count, draw = V.shape[1], T.generator().standard_normal
    if count > THIN:
        return np.full(count, _floor_of_entries(T, V @ draw((count, _PROBES))).max() / count**0.5)
    eps = T.column_eps.max() if T.is_wide else T.column_eps[:, None]
    scrambled = [V * eps * draw(V.shape) for _ in range(_PROBES)]
    own_share = 4 * ROUNDINGS * epsilon(T.tall.finest_dtype) / T.column_eps.max()

    def term(images: Array) -> Array:
        images = np.abs(images).reshape(len(images), 1 + _PROBES, count)
        image, rounding = images[:, 0], images[:, 1:].mean(axis=1)
        above_own_rounding = np.maximum(image - own_share * rounding, 0)
        return np.stack([(above_own_rounding * rounding).sum(axis=0), (image**2).sum(axis=0)])

    along, squares = forms.sum_images(T.tall, adjoint(np.hstack([V, *scrambled])), term)
    sizes = np.sqrt(squares + T.ridge * column_dots(V, V))
    floors: Array = ROUNDINGS * np.divide(along, sizes, out=np.zeros(count), where=sizes > 0)
    return floors


def is_null_in(T: LeastSquaresProblem, found: Directions) -> bool:
    """Whether all that P leaves out, as found on a stand-in for T, is null in T to our rounding."""
    draw, count = T.generator().standard_normal, found.W.shape[1]
    is_zero = ~(found.P.any(axis=1, keepdims=True) | found.W.any(axis=1, keepdims=True))
    if not count and not is_zero.any():
        return True
    probes = found.W @ draw((count, _PROBES)) / max(count, 1) ** 0.5
    probes += np.where(is_zero, draw(probes.shape), 0)
    with np.errstate(over="ignore", invalid="ignore"):
        size = np.sqrt(T.image_gram(probes / found.norms[:, None]).diagonal().real.mean())
    return bool(size <= _floor_of_arithmetic(found.P, T.tall.shape[0], T.tall.finest_dtype))
