"""One pass that multiplies a basis V by G = AᴴA, and what that tells of G's eigenvalues λ.

With Y = AV = QR and F = QᴴA, the Nyström form FᴴF = GV(VᴴGV)⁻¹VᴴG lies under G, so its eigenvalues
θ are lower bounds. The rest E = G − FᴴF lies under PGP, where P projects away from V. If
‖E‖₂ ≤ β < θₖ, then (λ − E)⁻¹ ≤ 1/λ + E/(λ(λ − β)) for each λ ≥ θₖ. So for i ≤ k,

    θᵢ ≤ λᵢ(G) ≤ λᵢ(FFᴴ + FEFᴴ/(θₖ − β)).
"""

from dataclasses import dataclass

import numpy as np

from sketchlin._linalg import blocks
from sketchlin._linalg.block_moments import block_mean, sum_over, total_weight
from sketchlin._linalg.orthonormal import growth, triangular_inverse, unit_cholesky
from sketchlin._linalg.small import adjoint, descending_eigh
from sketchlin._linalg.types import Array, double_dtype, real_dtype
from sketchlin._operands import Block, Operand
from sketchlin._operands.moments import Moments
from sketchlin._operands.row_source import BLOCK_ENTRIES, add_terms
from sketchlin._operands.weights import cut
from sketchlin._runtime.threads import split_evenly
from sketchlin.lowrank.triplets.sampled.sample import Centring, weigh


@dataclass(frozen=True)
class Outliers:
    """The largest squared distances ρ of rows from V, in descending order, and the first rows."""

    distances: Array
    rows: Array

    def merged(self, other: "Outliers", count: int, held: int) -> "Outliers":
        of_rows = np.append(self.distances[: len(self.rows)], other.distances[: len(other.rows)])
        rows = np.concatenate([self.rows, other.rows])[np.argsort(-of_rows)[:held]]
        return Outliers(-np.sort(-np.append(self.distances, other.distances))[:count], rows)


@dataclass(frozen=True)
class Sums:
    """What a pass over some rows has found, for Y = AV."""

    YhA: Array
    YhY: Array
    #: ‖A‖_F².
    total: float
    outliers: Outliers
    #: Of the rows as they are stored, if they are centred.
    moments: Moments | None


# Bookkeeping holds the GIL, so it is done once for this many tiles that each fit the cache.
_TILES_IN_A_BLOCK = 8


def multiply(source: Operand, centring: Centring, Vh: Array, count: int, held: int) -> Sums:
    """One pass, which also notes `count` outliers, and keeps the rows of `held` of them."""
    Vh, tile_rows = Vh.astype(centring.cast.dtype), max(16, BLOCK_ENTRIES // source.shape[1])
    # Only a view may be so long: a block that is converted or read takes memory.
    array = source.as_array()
    is_view = array is not None and array.dtype == source.dtype

    def step(earlier: Sums | None, block: Block, start: int) -> Sums | None:
        weights = cut(centring.weights, slice(start, start + block.shape[0]))
        with np.errstate(all="ignore"):
            sums = _of_block(blocks.to_dense(block), weights, centring, Vh, tile_rows, count, held)
        return merge(earlier, sums)

    def merge(a: Sums | None, b: Sums | None) -> Sums | None:
        if a is None or b is None:
            return a or b
        with np.errstate(all="ignore"):
            YhA, YhY, total = add_terms((a.YhA, a.YhY, a.total), (b.YhA, b.YhY, b.total))
        moments = a.moments and b.moments and a.moments.merged(b.moments)
        return Sums(YhA, YhY, total, a.outliers.merged(b.outliers, count, held), moments)

    sums = source.fold(
        lambda: None, step, merge, rows=_TILES_IN_A_BLOCK * tile_rows if is_view else None
    )
    assert sums is not None
    return sums


def _of_block(
    block: Array,
    weights: Array | None,
    centring: Centring,
    Vh: Array,
    tile_rows: int,
    count: int,
    held: int,
) -> Sums:
    n, double = len(block), double_dtype(Vh.dtype)
    Y, squares = np.empty((n, len(Vh)), Vh.dtype, order="F"), np.empty(n, real_dtype(Vh.dtype))
    YhA, mean = np.zeros(Vh.shape, Vh.dtype), np.zeros(Vh.shape[1], double)
    # Centred rows give the mean as they pass, unless they have lost digits.
    sums_columns, total = centring.is_centred and block.dtype == Vh.dtype, total_weight(n, weights)
    for start, stop in split_evenly(n, -(-n // tile_rows)):
        rows, w = centring.shifted(block[start:stop]), cut(weights, slice(start, stop))
        if sums_columns:
            mean += sum_over(rows, total or 1, w)
        rows = centring.divided(rows)
        squares[start:stop] = np.vecdot(rows, rows).real
        images = blocks.times(rows, Vh, Y[start:stop])
        YhA += blocks.left_times(
            rows, images if w is None else images * w.astype(squares.dtype)[:, None]
        )
    if weights is not None:
        Y, squares = weigh(Y, weights), squares * weights
    moments = None
    if sums_columns:
        moments = Moments(total, centring.offset + mean)
    elif centring.is_centred:
        moments = Moments(total, block_mean(block, weights))
    distances = squares - blocks.row_squares(Y)
    order = np.argsort(-distances)[:count]
    farthest = weigh(centring(block[order[:held]]).copy(), cut(weights, order[:held]))
    outliers = Outliers(distances[order], farthest)
    return Sums(
        YhA, blocks.gram(Y.astype(double)), float(squares.sum(dtype=np.float64)), outliers, moments
    )


@dataclass(frozen=True)
class NystromForm:
    #: θ, in descending order.
    values: Array
    #: Rotated so that its rows are orthogonal, with the squared norms θ.
    F: Array
    #: How much orthonormalizing Y has magnified the rounding of the pass.
    growth: float

    def upper_bounds(self, FEFh: Array, beta: float, rank: int) -> Array:
        """On the first `rank` eigenvalues of G, given upper bounds on FEFᴴ and on ‖E‖₂."""
        if not (gap := self.values[rank - 1] - beta) > 0:
            return np.full(rank, np.inf)
        return np.linalg.eigvalsh(np.diag(self.values) + FEFh / gap)[::-1][:rank]


@dataclass(frozen=True)
class Image:
    """The orthonormal basis that the passes so far have multiplied, and its sums."""

    Vh: Array
    YhA: Array
    YhY: Array

    @classmethod
    def empty(cls, like: Array) -> "Image":
        return cls(like[:0], like[:0], np.zeros((0, 0)))

    def extended(self, Vh: Array, sums: Sums) -> "Image":
        across = sums.YhA @ adjoint(self.Vh)
        YhY = np.block([[self.YhY, adjoint(across)], [across, sums.YhY]])
        return Image(np.vstack([self.Vh, Vh]), np.vstack([self.YhA, sums.YhA]), YhY)

    def outside(self, rows: Array) -> Array:
        """``rows @ P``."""
        rest: Array = rows - rows @ adjoint(self.Vh) @ self.Vh
        return rest

    def nystrom_form(self) -> NystromForm | None:
        """None if the columns of Y are dependent."""
        norms, L = unit_cholesky(self.YhY)
        if L is None:
            return None
        inverse = triangular_inverse(L)
        F = inverse / norms @ self.YhA
        values, rotation = descending_eigh(F @ adjoint(F))
        return NystromForm(values, adjoint(rotation) @ F, growth(inverse))
