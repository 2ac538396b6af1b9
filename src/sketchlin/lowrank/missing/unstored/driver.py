"""Fit a model to the stored entries, and decompose the table that it completes.

That table is of low rank but for a sparse residual, so it is only ever multiplied.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

from sketchlin._linalg.blocks import Block, squared_norm, with_data
from sketchlin._linalg.seeds import as_generator
from sketchlin._linalg.small import adjoint, conjugate
from sketchlin._linalg.types import Array, Seed, epsilon, real_dtype
from sketchlin._operands import Operand, as_operand, forms
from sketchlin._operands.containers.sparse import SparseOperand
from sketchlin._operands.row_source import own_threads
from sketchlin._operands.views.filled import known_spreads, take_census
from sketchlin._operands.weights import Weights
from sketchlin._plan.accuracy import FLOOR, RankRule
from sketchlin._plan.options import Options, check_rank_fits
from sketchlin._runtime.checks import check_fits_in_memory, warn_not_converged
from sketchlin.lowrank.missing import diagnostics
from sketchlin.lowrank.missing.driver import DEFAULT_TOL
from sketchlin.lowrank.missing.padding import spread_out, with_rank
from sketchlin.lowrank.missing.systems import packed_length
from sketchlin.lowrank.missing.unstored import rounds
from sketchlin.lowrank.missing.unstored.model import (
    Features,
    RatingsModel,
    check_stored_once,
    in_units,
    known_entries,
    rows_of,
)
from sketchlin.lowrank.triplets.decomposition import Decomposition, decompose

# The last look takes rows from all over the table, with about this many entries at most.
_LOOKED_AT = 2**20


def decompose_unstored(
    source: Operand,
    rule: RankRule,
    options: Options,
    rng: Seed,
    *,
    center: bool,
    scale: bool,
    weights: Weights,
) -> tuple[Decomposition, RatingsModel, int]:
    """The decomposition, the model, and the number of rows that are not empty."""
    _check_request(source, rule, weights)
    check_rank_fits(rule, source.shape, options)
    known, kept = _without_empty_lines(source)
    shape = 2, sum(known.shape) + len(kept), packed_length(min(rule.rank, *known.shape) + 2)
    check_fits_in_memory(f"A model of rank {rule.rank}", shape, "f8", "ask for a smaller rank")
    entries = as_operand(known.data[:, None])
    census = take_census(entries, "X")
    average, spread = census.mean[0], known_spreads(entries, census, center=True)[0]
    origin, unit = np.full(len(kept), average), np.full(len(kept), spread)
    if scale:
        origin[kept], unit[kept] = _column_statistics(known, average, spread)
    table = in_units(known, origin[kept], unit[kept])

    rank, tol = min(rule.rank, *table.shape), options.tol or DEFAULT_TOL
    generator = as_generator(rng)
    A, At = (SparseOperand(side, "X", source.tally) for side in (table, table.T.tocsr()))
    with own_threads(A):
        features, converged = rounds.fitted(A, At, rank, tol, generator)
        # An empty column has the prior, which is the average of the others' posteriors.
        parts = features.means, features.moments
        means, moments = (spread_out(x.T, kept, x.mean(axis=0)[:, None]).T.copy() for x in parts)
        model = RatingsModel(means, moments, features.noise, origin, unit)

        scores = features.scores(table)
        residuals = features.residuals(scores, table)
        centre, leftover = scores.mean(axis=0), residuals.sum(axis=0) / len(scores)
        mean = means @ centre + spread_out(leftover, kept, 0)
        # The last score is 1, so the last factor can shift each column.
        left, right = scores - np.append(centre[:-1], 0), features.means.T.copy()
        right[-1] = (0 if center else (mean + origin / unit)[kept]) - leftover
        found = _decompose_sum(left, right, residuals, rank, options.on_columns(kept), generator)
        warning = (
            (None if scale else diagnostics.outlying_entry(entries, census, lambda _: "X"))
            or (None if converged else diagnostics.unsettled(tol, rank))
            or _poor_predictions(table, features)
        )
    if warning and options.tol is not None:
        warn_not_converged(warning)
    found = with_rank(found, rule.rank)
    found = replace(
        found,
        s=(found.s * (1 if scale else spread)).astype(real_dtype(source.dtype)),
        Vh=spread_out(found.Vh, kept, 0).astype(source.dtype),
        mean=origin + unit * mean if center else None,
        spread=unit if scale else None,
        converged=found.converged and not warning,
    )
    return found, model, len(scores)


def _check_request(source: Operand, rule: RankRule, weights: Weights) -> None:
    if not source.is_sparse:
        raise TypeError(
            'X is not sparse, so missing="unstored" would find nothing missing. Pass a sparse '
            'matrix of the known entries, or mark the others with NaN and pass missing="fit".'
        )
    if not rule.is_fixed:
        raise ValueError(
            'Neither variance nor "auto" can choose the rank for missing="unstored", as a model of '
            "any rank explains most of the table that it completes; pass a rank."
        )
    if weights:
        raise ValueError('missing="unstored" counts all known entries alike; pass no weights.')
    check_stored_once(source)


def _without_empty_lines(source: Operand) -> tuple[Block, Array]:
    """The known entries, and a mask of the columns that have any."""
    known = known_entries(forms.loaded(source))
    if not known.nnz:
        raise ValueError("X stores no entry, so every one is missing; pass some that are known.")
    rows, columns = np.diff(known.indptr) > 0, np.bincount(known.indices, None, known.shape[1]) > 0
    known = known if rows.all() else known[rows]
    return known if columns.all() else known[:, columns], columns


def _column_statistics(known: Block, average: complex, spread: float) -> tuple[Array, Array]:
    """Means and standard deviations. A column that shows no spread gets the least of the others."""
    counts, columns = np.bincount(known.indices), known.indices
    entries = (known.data.astype(type(average)) - average) / spread
    means = with_data(known, entries).sum(axis=0) / counts
    squares = np.bincount(columns, np.abs(entries - means[columns]) ** 2)
    deviations = np.sqrt(squares / np.maximum(counts - 1, 1))
    varies = deviations > FLOOR * epsilon(entries.dtype) * np.abs(means)
    deviations[~varies] = deviations[varies].min(initial=1)
    return average + spread * means, spread * deviations


def _decompose_sum(
    L: Array, R: Array, E: Block, rank: int, options: Options, rng: np.random.Generator
) -> Decomposition:
    """Of LR + E. The solver can only estimate an operator's norm, but here it is known."""
    parts = np.vdot(L, L @ (R @ adjoint(R))).real + squared_norm(E)
    total = parts + 2 * np.vdot(L, E @ adjoint(R)).real
    if total <= FLOOR * epsilon(E.dtype) * parts:  # They cancel, as when all rows are equal.
        R, E, total = 0 * R, 0 * E, 0

    def forward(V: Array) -> Array:
        return np.asarray(L @ (R @ V) + E @ V)

    def backward(Y: Array) -> Array:
        return conjugate(R.T @ (L.T @ conjugate(Y)) + E.T @ conjugate(Y))

    table = LinearOperator(E.shape, forward, backward, forward, E.dtype, backward)
    options = replace(options, defers_error=True)
    found = decompose(as_operand(table), "X", RankRule(rank), options, rng, with_left=False)
    shares = found.s**2 / (total or 1)
    error = math.sqrt(max(1 - shares.sum(), 0)) if total else 0.0
    return replace(found, shares=shares, error=error)


def _poor_predictions(table: Block, features: Features) -> str | None:
    """The last look: hide some known entries, and predict them from the rest of their rows."""
    table = table[:: 1 + table.nnz // _LOOKED_AT]
    rows, is_shown = rows_of(table), np.arange(table.nnz) % diagnostics.HIDE_EVERY > 0
    indptr = table.indptr - np.searchsorted(np.flatnonzero(~is_shown), table.indptr)
    shown = csr_array((table.data[is_shown], table.indices[is_shown], indptr), shape=table.shape)
    hidden = table.data[~is_shown]
    guesses = features.predictions(
        features.scores(shown), rows[~is_shown], table.indices[~is_shown]
    )
    return diagnostics.verdict(*map(squared_norm, (guesses - hidden, hidden, table)))
