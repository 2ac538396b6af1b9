"""Find W such that AW has orthonormal columns; a row's leverage is then ‖aᵢW‖².

W = VΣ⁻¹, from the SVD of A or, as in Drineas, Magdon-Ismail, Mahoney and Woodruff (2012), from that
of a sketch SA.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sketchlin._krylov.power import power_iteration
from sketchlin._linalg import blocks
from sketchlin._linalg.rounding import ROUNDINGS, entry_eps, rounding_floor
from sketchlin._linalg.scaling import Scale, is_moderate
from sketchlin._linalg.seeds import as_generator, gaussian
from sketchlin._linalg.small import adjoint, descending_eigh, r_factor, thin_svd
from sketchlin._linalg.types import Array, double_dtype, epsilon
from sketchlin._operands import Block, Operand, forms
from sketchlin._operands.row_source import BLOCK_ENTRIES
from sketchlin._operands.scaled import measured
from sketchlin._operands.standardization import Standardization
from sketchlin._runtime.checks import check_fits_in_memory
from sketchlin.sketches.projections import products
from sketchlin.sketches.projections.gaussian import GaussianProjection
from sketchlin.sketches.projections.linear import Projection


class Scorer(Protocol):
    @property
    def rank(self) -> int:
        """What the true scores sum to."""

    def __call__(self, block: Block, start: int) -> Array:
        """The scores of a block's rows, given the index of the first. Estimates may exceed 1."""


def sketch_size(width: int, rank: int | None) -> int:
    """Rows enough for scores within about 10%."""
    return 2 * width + 512 if rank is None else 2 * rank + 10


def exact_scorer(operand: Operand, rank: int | None) -> Scorer:
    transposed = operand.adjoint() if operand.shape[0] < operand.shape[1] else None
    tall = transposed or operand
    _check_fits("Exact leverage scores", min(tall.shape), tall.shape[1])
    scaled = measured(tall, "A")
    tall = scaled.operand
    if transposed:
        return _wide_scorer(operand, tall, rank)
    values, Vh, units = _right_factors(tall, equilibrate=rank is None)
    kept = _above_rounding(values, Vh, rank, operand)
    return _Whitened(Vh[kept] / values[kept, None] / units, scaled.scale, len(kept))


def _wide_scorer(wide: Operand, transposed: Operand, rank: int | None) -> Scorer:
    """From the left singular vectors of a wide matrix, which are the right ones of its adjoint."""
    values, Uh, _ = _right_factors(transposed)
    kept = _above_rounding(values, None, rank, wide)
    if len(kept) < len(values[:rank]):  # One large column may be hiding the others.
        if rank is not None:
            Vh = adjoint(np.asarray(transposed.times(Uh[:rank])))
            Vh /= np.where(values[:rank] > 0, values[:rank], 1)[:, None]
            kept = _above_rounding(values[:rank], Vh, rank, wide)
        elif equilibrated := Standardization(wide, "A", scale=True).operand.adjoint():
            values, Uh, _ = _right_factors(equilibrated)
            kept = _above_rounding(values, None, rank, wide)
    return _Precomputed(np.linalg.norm(Uh[kept], axis=0) ** 2, len(kept))


def _check_fits(what: str, rows: int, columns: int) -> None:
    remedy = "pass a small rank, and for leverage_scores also sketch='sparse'"
    check_fits_in_memory(what, (4, rows, columns), np.float64, remedy)


# Row norms of a wider basis are estimated from this many random combinations of its columns.
_ESTIMATE_WIDTH = 256


def sketched_scorer(operand: Operand, rank: int | None, projection: Projection) -> Scorer:
    n, d = operand.shape
    size = projection.size
    if size >= n or (rank is None and d >= n):  # The sketch would be no smaller than A.
        return exact_scorer(operand, rank)
    if size < (least := d + 2 if rank is None else rank):
        raise ValueError(
            f"sketch has size={size}, too small to see {rank or d} directions; "
            f"pass one of size at least {least}, and preferably {sketch_size(d, rank)}."
        )
    _check_fits(f"Leverage scores from a sketch of size {size:,}", size, d)
    given, scaled = operand, measured(operand, "A")
    operand = scaled.operand
    B = products.shorten_columns_in_double(projection._random_matrix(n), operand)
    if rank is not None:
        Wh = _leading_basis(operand, B, rank)
        return _Whitened(Wh, scaled.scale, len(Wh))
    values, Vh, units = _svd_of_r(r_factor(B), equilibrate=True)
    if _has_lost_a_direction(operand, values, Vh / units, size):
        return exact_scorer(given, None)
    kept = _above_rounding(values, Vh, None, operand)
    count = len(kept)
    # The inverse of a Gaussian sketch's Gram matrix is too large by size / (size − rank − 1).
    Wh = Vh[kept] / values[kept, None] / units * np.sqrt(1 - (count + 1) / size)
    if count > 2 * _ESTIMATE_WIDTH:
        Wh = GaussianProjection(_ESTIMATE_WIDTH, rng=projection._stream.key).fit(Wh).matrix
    return _Whitened(Wh, scaled.scale, count)


# A sound sketch exceeds this growth with a chance under 1e-7, and a false alarm costs only time.
_PROBES, _MOST_GROWTH = 4, 10


def _has_lost_a_direction(operand: Operand, values: Array, Vh: Array, size: int) -> bool:
    """Whether A stretches random vectors far more than its sketch does, which whitens them."""
    of_data = ROUNDINGS * epsilon(operand.dtype) * np.linalg.norm(values)
    floor = max(of_data, epsilon(values.dtype) * max(operand.shape) * values[0]) or 1.0
    probes = gaussian(as_generator(0), (_PROBES, len(values)), Vh.dtype)
    stretched = forms.sum_images(operand, probes / np.maximum(values, floor) @ Vh, blocks.gram)
    growth = np.trace(stretched).real / blocks.squared_norm(probes)
    return bool(growth * (1 - len(values) / size) > _MOST_GROWTH)


# Each step is a pass. Sampling needs the scores only to within a modest factor.
_POWER_STEPS = 3


def _leading_basis(operand: Operand, B: Array, rank: int) -> Array:
    """Refine the sketch's row space by power steps, then solve exactly within it."""

    def gram_times(V: Array) -> Array:
        return adjoint(operand.gram_times(adjoint(V)).astype(B.dtype, copy=False))

    V, _ = power_iteration(gram_times, adjoint(thin_svd(B)[2]), _POWER_STEPS)
    values, rotation, _ = _right_factors(operand, adjoint(V))
    Vh = rotation @ adjoint(V)
    kept = _above_rounding(values, Vh, rank, operand)
    Wh: Array = Vh[kept] / values[kept, None]
    return Wh


# A Gram matrix gives scores to about epsilon divided by its reciprocal condition number.
_LEAST_GRAM_RATIO = 1e-5


def _right_factors(
    operand: Operand, Vh: Array | None = None, *, equilibrate: bool = False
) -> tuple[Array, Array, Array]:
    """The singular values and right vectors of A, or of ``A @ V``, in double precision.

    With `equilibrate`, they are those of the columns divided by their norms, which are the third
    result. That leaves the range of A, and so the scores of full rank, unchanged.
    """
    n, d = operand.shape
    if Vh is not None or n >= d:
        dtype = double_dtype(operand.dtype)
        gram = (
            forms.gram(operand, dtype) if Vh is None else forms.sum_images(operand, Vh, blocks.gram)
        )
        if is_moderate(gram.diagonal().real, dtype).all():
            units = np.sqrt(gram.diagonal().real) if equilibrate else np.ones(len(gram))
            squares, V = descending_eigh(gram / units / units[:, None])
            if squares[-1] > _LEAST_GRAM_RATIO * squares[0]:
                return np.sqrt(squares), adjoint(V), units
    return _svd_of_r(forms.r_factor(operand, Vh), equilibrate=equilibrate)


def _svd_of_r(R: Array, *, equilibrate: bool) -> tuple[Array, Array, Array]:
    norms = np.linalg.norm(R, axis=0)
    units = np.where(equilibrate & (norms > 0), norms, 1)
    _, values, Vh = thin_svd(R / units)
    return values, Vh, units


def _above_rounding(values: Array, Vh: Array | None, rank: int | None, operand: Operand) -> Array:
    """The places of the values above the rounding of the data and of the factorization."""
    eps = operand.column_eps
    of_any = ROUNDINGS * np.max(entry_eps(operand.dtype, eps)) * np.linalg.norm(values)
    of_data = of_any if Vh is None else rounding_floor(values, Vh, operand.dtype, column_eps=eps)
    of_factorization = epsilon(values.dtype) * max(operand.shape) * values[0]
    return np.flatnonzero((values > np.maximum(of_data, of_factorization))[:rank])


@dataclass(frozen=True, eq=False)
class _Whitened:
    """Scores as ‖aᵢW‖², where W is for A times `scale`."""

    Wh: Array
    scale: Scale
    rank: int

    def __call__(self, block: Block, start: int) -> Array:
        scores = np.empty(block.shape[0])
        Wh = self.Wh if isinstance(block, np.ndarray) else np.asfortranarray(self.Wh)
        step = max(256, BLOCK_ENTRIES // max(len(Wh), 1))
        for low in range(0, len(scores), step):
            part = self.scale.apply(blocks.cast(block[low : low + step], Wh.dtype))
            image = blocks.times(part, Wh)
            scores[low : low + step] = np.vecdot(image, image).real
        return scores


@dataclass(frozen=True, eq=False)
class _Precomputed:
    scores: Array
    rank: int

    def __call__(self, block: Block, start: int) -> Array:
        return self.scores[start : start + block.shape[0]]
