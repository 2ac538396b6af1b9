"""The factor model that imputes missing values: x = zW + ε, with z ~ N(0, I) and εⱼ ~ N(0, ψⱼ).

Each loading Wᵢⱼ has the posterior variance Vᵢⱼψⱼ. With sums over the known columns j of a row x,
the posterior of its z is normal, with

    Σ⁻¹ = I + Σⱼ (wⱼwⱼᴴ / ψⱼ + diag(vⱼ))    and    E[z] = (Σⱼ xⱼwⱼᴴ / ψⱼ) Σ.

With V = 0 and one ψ for all columns, this is probabilistic PCA (Tipping and Bishop, 1999).
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sketchlin._linalg.small import adjoint, conjugate
from sketchlin._linalg.types import Array, DType, epsilon, real_dtype, single_dtype
from sketchlin._operands import Block
from sketchlin._operands.row_source import BLOCK_ENTRIES
from sketchlin._operands.views.filled import find_missing, zero_missing
from sketchlin._runtime.checks import check_fits_in_memory
from sketchlin._runtime.threads import split_evenly
from sketchlin.lowrank.missing.systems import Systems, outer_products, packed_length

# Of a column's variance. Less would leave a row with few known entries a singular system.
LEAST_NOISE = 1e-14
# A loading starts with at least this share of its component's variance: zero could never grow.
_LEAST_START = 0.01


@dataclass(frozen=True, eq=False)
class FactorModel:
    """Of centred and scaled rows, divided by `unit` so that their squares stay in range."""

    #: W, k×d, in double precision.
    loadings: Array
    #: V, k×d: the posterior variance of each loading, over its column's noise.
    posterior_variances: Array
    #: ψ: the variance of each column's entries about the model.
    noise: Array
    unit: float

    @classmethod
    def of_components(
        cls, Vh: Array, deviations: Array, error: float, columns: int
    ) -> "FactorModel":
        """Probabilistic PCA: the noise is the mean variance that is left out of the `columns`."""
        (k, d), unit = Vh.shape, float(deviations.max(initial=0)) or 1.0
        variances = (deviations.astype(np.float64) / unit) ** 2
        left_out = variances.sum() * error**2 / max(1 - error**2, LEAST_NOISE)
        noise = max(float(left_out) / max(columns - k, 1), epsilon(Vh.dtype) ** 2)
        sizes = np.sqrt(np.maximum(variances - noise, _LEAST_START * variances))
        loadings = sizes[:, None] * Vh  # In the double precision of `sizes`.
        return cls(loadings, np.zeros((k, d)), np.maximum(noise, least_noise(loadings)), unit)

    @property
    def least_deviation(self) -> float:
        """The least positive ‖wⱼ‖, or 1. A change far below it shows in no column."""
        deviations = np.linalg.norm(self.loadings, axis=0)
        return float(deviations.min(where=deviations > 0, initial=1.0))


def least_noise(loadings: Array) -> Array:
    """The floor of each ψⱼ. A common one would let a column in large units drown the others."""
    variances = np.einsum("kd,kd->d", loadings.conj(), loadings).real
    least: Array = LEAST_NOISE * np.maximum(variances, LEAST_NOISE)
    return least


class Posterior(NamedTuple):
    """What the known entries of m rows say about their z."""

    #: m×d, over the model's unit, with zeros for the missing values.
    entries: Array
    #: m×d ones and zeros.
    known: Array
    #: k×m: E[z].
    scores: Array
    #: Σ⁻¹ of each row, factored.
    systems: Systems
    #: k×m: Σⱼ vⱼ over the known columns.
    loading_variances: Array


class Scorer:
    """Regresses the known entries of each row on the loadings, with the noise as a ridge."""

    def __init__(self, model: FactorModel, precision: DType) -> None:
        k, d = model.loadings.shape
        # A round of fitting also holds a sum of this size, and a term of it, on each thread.
        shape, remedy = (6, packed_length(k + 1), d), "ask for a smaller rank"
        check_fits_in_memory(f"A model of rank {k} for the gaps", shape, precision, remedy)
        #: Few enough rows that their systems stay in cache, and enough to pay for a product.
        self.tile_rows = max(64, BLOCK_ENTRIES // max(d, k * k))
        self.unit = model.unit
        self.loadings = model.loadings.astype(precision)
        self.weights = (model.loadings / model.noise).astype(precision)
        self.posterior_variances = model.posterior_variances.astype(real_dtype(precision))
        self.products = outer_products((model.loadings / np.sqrt(model.noise)).astype(precision))

    def tiles(self, block: Array) -> Iterator[slice]:
        spans = split_evenly(len(block), -(-len(block) // self.tile_rows))
        return (slice(*span) for span in spans)

    def posterior(self, rows: Array) -> Posterior:
        entries = np.divide(rows, self.unit, out=np.empty(rows.shape, self._dtype_for(rows)))
        known = zero_missing(entries).astype(self.posterior_variances.dtype)
        loading_variances = self.posterior_variances @ known.T
        systems = Systems(self.products @ known.T, 1 + loading_variances)
        scores = conjugate(systems.solve(self.weights @ adjoint(entries)))
        return Posterior(entries, known, scores, systems, loading_variances)

    def _dtype_for(self, rows: Array) -> DType:
        """Complex rows may meet real loadings."""
        return np.result_type(self.loadings.dtype, single_dtype(rows.dtype))

    def write_scores(self, block: Array, _: int, out: Array) -> None:
        for tile in self.tiles(block):
            out[tile] = self.posterior(block[tile]).scores.T


@dataclass(frozen=True)
class Completion:
    """A `BlockMap` that imputes each row's missing values from its known entries."""

    model: FactorModel

    def __call__(self, block: Block, start: int) -> Block:
        if (is_missing := find_missing(block, "X")) is None:
            return block
        zero_missing(completed := np.array(block, order="C"))
        # A column without loadings, such as an empty one, is always at its mean.
        gaps = is_missing & self._has_loadings
        if not len(rows := np.flatnonzero(gaps.any(axis=1) & ~is_missing.all(axis=1))):
            return completed
        for tile in self._scorer.tiles(rows):
            given = block[at := rows[tile]]
            fitted = self._scorer.posterior(given).scores.T @ self.model.loadings
            completed[at] = np.where(is_missing[at], fitted * self.model.unit, given)
        return completed

    @functools.cached_property
    def _has_loadings(self) -> Array:
        return np.asarray(self.model.loadings.any(axis=0))

    @functools.cached_property
    def _scorer(self) -> Scorer:
        return Scorer(self.model, self.model.loadings.dtype)

    def adjoint(self) -> "Completion":
        raise TypeError("Gaps are filled row by row, so these rows cannot be read by columns.")
