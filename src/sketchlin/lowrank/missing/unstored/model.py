"""The factor model of `missing.model`, for rows that know few of their entries.

    xⱼ = zwⱼ + bⱼ + ε,    z ~ N(0, I),    ε ~ N(0, ψ)

A column may be known in only a row or two. So its features fⱼ = (wⱼ, bⱼ) keep their whole posterior
covariance, and ψ is shared. With sums over the known columns j of a row, the posterior of its z has

    ψΣ⁻¹ = ψI + Σⱼ E[wⱼwⱼᴴ]    and    E[z] = (Σⱼ E[(xⱼ − bⱼ)wⱼᴴ]) Σ / ψ.

The pattern of known entries, as a sparse matrix, gives these sums for all rows in one product.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from sketchlin._linalg.blocks import Block, compressed, with_data
from sketchlin._linalg.small import adjoint, conjugate
from sketchlin._linalg.types import Array, double_dtype
from sketchlin._operands import Operand
from sketchlin._operands.labelled import bare_container
from sketchlin._operands.row_source import BLOCK_ENTRIES
from sketchlin._operands.views.filled import find_missing
from sketchlin._runtime.threads import parallel_map
from sketchlin.lowrank.missing.systems import Systems, packed_length

# Larger moments are read in order, by columns, while the sums of a tile of rows stay in cache.
_CACHE_BYTES = 2**22
# Places are predicted so many at a time, so that the factors gathered for them stay in cache.
_PLACES = 2**13


class Regression(NamedTuple):
    #: k×m: E[z].
    scores: Array
    #: ψΣ⁻¹ of each row, factored.
    systems: Systems
    #: The misfit Σⱼ E|xⱼ − zwⱼ − bⱼ|² + ψ‖z‖² of each row at z = E[z], less Σⱼ |xⱼ|².
    gains: Array


@dataclass(frozen=True, eq=False)
class Features:
    """The posterior of each column's f = (w, b)."""

    #: d×(k + 1): E[f].
    means: Array
    #: E[ffᴴ] of each column, packed into a row.
    moments: Array
    #: ψ.
    noise: float

    @property
    def tile_rows(self) -> int:
        """Few enough rows that their systems stay in cache."""
        return max(64, BLOCK_ENTRIES // (2 * self.means.shape[1] ** 2))

    def regress(self, rows: Block) -> Regression:
        if self.moments.nbytes > _CACHE_BYTES and rows.nnz > rows.shape[1]:
            rows = rows.tocsc()
        k, ones = self.means.shape[1] - 1, np.ones(rows.nnz, self.moments.dtype)
        pattern, x = (
            compressed(type(rows), rows.shape, data, rows.indices, rows.indptr)
            for data in (ones, conjugate(rows.data))
        )
        sums, products = np.ascontiguousarray((pattern @ self.moments).T), (x @ self.means).T
        # The packed moments end with the row of b.
        ww, bw, bb = np.split(sums, [packed_length(k), -1])
        sides = np.subtract(products[:k], conjugate(bw), order="C")
        systems = Systems(ww, np.full((k, 1), self.noise, sums.real.dtype))
        scores = conjugate(systems.solve(sides))
        gains = bb[0] - 2 * products[k] - np.einsum("an,an->n", scores, sides)
        return Regression(scores, systems, gains.real)

    def scores(self, rows: Block) -> Array:
        """(E[z], 1) of each row, whose product with E[f] predicts an entry."""
        scores = np.ones((rows.shape[0], self.means.shape[1]), np.result_type(rows, self.means))

        def fill(tile: slice) -> None:
            scores[tile, :-1] = self.regress(rows[tile]).scores.T

        _for_each_span(fill, len(scores), self.tile_rows)
        return scores

    def predictions(self, scores: Array, rows: Array, columns: Array) -> Array:
        values = np.empty(len(rows), scores.dtype)

        def fill(span: slice) -> None:
            factors = scores.take(rows[span], axis=0), self.means.take(columns[span], axis=0)
            np.einsum("ij,ij->i", *factors, out=values[span])

        _for_each_span(fill, len(rows), _PLACES)
        return values

    def residuals(self, scores: Array, rows: Block) -> Block:
        """What the predictions miss of each known entry."""
        return with_data(rows, rows.data - self.predictions(scores, rows_of(rows), rows.indices))


@dataclass(frozen=True, eq=False)
class RatingsModel(Features):
    """The features of ``(X - origin) / unit``, and what they say about blocks of X."""

    origin: Array
    unit: Array

    def completed(self, block: Block) -> Array:
        known = known_entries(block)
        scores = self.scores(in_units(known, self.origin, self.unit))
        table: Array = scores @ self.means.T * self.unit + self.origin
        table[rows_of(known), known.indices] = known.data
        return table

    def at(self, block: Block, rows: Array, columns: Array) -> Array:
        """``completed(block)[rows, columns]``."""
        known = known_entries(block)
        scores = self.scores(in_units(known, self.origin, self.unit))
        values = self.predictions(scores, rows, columns) * self.unit[columns] + self.origin[columns]
        numbers = with_data(known, np.arange(1, known.nnz + 1))[rows, columns]
        values[numbers > 0] = known.data[numbers[numbers > 0] - 1]
        return np.asarray(values)

    def projector(self, Vh: Array, mean: Array, scale: Array | None) -> Callable[[Block], Array]:
        """The function ``(completed(block) - mean) / scale @ V``."""
        V = adjoint(Vh) * (self.unit / (1 if scale is None else scale))[:, None]
        images, shift = self.means.T @ V, (self.origin - mean) / self.unit @ V

        def project(block: Block) -> Array:
            rows = in_units(known_entries(block), self.origin, self.unit)
            scores = self.scores(rows)
            return np.asarray(scores @ images + self.residuals(scores, rows) @ V + shift)

        return project

    def log_likelihoods(self, X: Operand) -> Array:
        """The variational lower bound on the log-density of each real row's known entries."""
        check_stored_once(X)
        constants = np.log(2 * np.pi * self.noise) + 2 * np.log(self.unit)

        def fill(block: Block, _: int, out: Array) -> None:
            rows = in_units(known_entries(block), self.origin, self.unit)
            scores, systems, gains = self.regress(rows)
            terms = with_data(rows, rows.data**2 / self.noise + constants[rows.indices])
            logs = systems.log_determinants() - len(scores) * np.log(self.noise)
            out[...] = -(terms.sum(axis=1) + gains / self.noise + logs) / 2

        return np.asarray(X.map_rows(fill, None, X.dtype, rows=self.tile_rows))


def _for_each_span(fill: Callable[[slice], None], length: int, most: int) -> None:
    if length:
        parallel_map(fill, [slice(start, start + most) for start in range(0, length, most)])


def check_stored_once(X: Operand) -> None:
    """Conversion to CSR adds up the entries of one place, which would make a 7 of a 3 and a 4."""
    given = bare_container(X) if X.is_sparse else None
    may_repeat = getattr(given, "format", None) in ("coo", "csr", "csc", "bsr")
    if may_repeat and (extra := X.stored_entries - X.read(0, X.shape[0]).nnz):
        raise ValueError(
            f"X stores duplicate entries, {extra:,} in all, which would be added up; keep one "
            "entry for each place, such as the latest or their mean."
        )


def known_entries(block: Block) -> Block:
    """As CSR: all that a sparse block stores, or all of a dense one but its NaN."""
    if isinstance(block, np.ndarray):
        find_missing(block, "X")
        is_known = block == block
        return scipy.sparse.csr_array((block[is_known], is_known.nonzero()), shape=block.shape)
    if not np.isfinite(block.data).all():
        raise ValueError("X stores NaN or infinity; leave unknown entries out of the matrix.")
    return block


def in_units(known: Block, origin: Array, unit: Array) -> Block:
    """``(known - origin) / unit`` at the known entries, in double precision."""
    entries = known.data.astype(double_dtype(known.dtype), copy=False)
    return with_data(known, (entries - origin.take(known.indices)) / unit.take(known.indices))


def rows_of(known: Block) -> Array:
    """The row of each stored entry."""
    return np.repeat(np.arange(known.shape[0], dtype=known.indices.dtype), np.diff(known.indptr))
