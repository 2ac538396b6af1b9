"""Fit a model to the known entries, and decompose the table that it completes."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sketchlin._linalg.seeds import as_generator
from sketchlin._linalg.types import Array, Seed, epsilon
from sketchlin._operands import Operand
from sketchlin._operands.row_source import own_threads
from sketchlin._operands.views.affine import standardized
from sketchlin._operands.views.filled import Census, Pattern, filled, known_spreads, take_census
from sketchlin._operands.views.restricted import restricted
from sketchlin._operands.weights import Weights, finite_spread, weighted_spread
from sketchlin._plan.accuracy import FLOOR, RankRule
from sketchlin._plan.options import Options, check_rank_fits
from sketchlin._runtime.checks import warn_not_converged
from sketchlin.lowrank.missing import rounds
from sketchlin.lowrank.missing.diagnostics import (
    outlying_entry,
    poor_predictions,
    shrunken_component,
    unsettled,
)
from sketchlin.lowrank.missing.model import FactorModel, Scorer
from sketchlin.lowrank.missing.padding import spread_out, with_empty_columns, with_rank
from sketchlin.lowrank.missing.rounds import Fit
from sketchlin.lowrank.triplets.decomposition import Decomposition, as_a_step, decompose

# For the initial model, since a rougher one costs more rounds than it saves; and for ``tol=None``.
DEFAULT_TOL = 1e-3
# For a share of the variance, the model starts at this rank and at most doubles.
_FIRST_RANK = 4
# The model weighs its columns, so its last components are not quite the last ones wanted.
_SPARE = 2


def decompose_incomplete(
    source: Operand,
    pattern: Pattern,
    rule: RankRule,
    options: Options,
    rng: Seed,
    *,
    center: bool,
    scale: bool,
    weights: Weights,
) -> tuple[Decomposition, FactorModel | None]:
    """The decomposition, and the model if one was needed. An empty column has a mean of NaN."""
    check_rank_fits(rule, source.shape, options)
    A, kept = restricted(source, pattern.rows, pattern.columns), pattern.columns
    reachable = replace(rule, rank=min(rule.rank, *A.shape))
    weights, options = weights.at(pattern.rows, kept), options.on_columns(kept)
    least_rank = rule.rank if rule.is_fixed else 0
    if pattern.is_rectangle:
        found = decompose(
            A,
            "X",
            reachable,
            options,
            rng,
            center=center,
            scale=scale,
            weights=weights,
            with_left=False,
        )
        return with_empty_columns(with_rank(found, least_rank), kept), None
    if weights.rows is not None and np.ptp(weights.rows):
        raise ValueError(
            "X has gaps outside its empty rows and columns, and the model that fills those cannot "
            'take unequal row weights; weight the table from pca(X, rank, missing="fit").fill(X).'
        )
    labels = np.array(source.column_names or range(len(kept)), object)[kept].tolist()
    found, model = _fit_and_decompose(
        A, labels, reachable, options, rng, center, scale, weights.columns
    )
    model = FactorModel(
        spread_out(model.loadings, kept, 0),
        spread_out(model.posterior_variances, kept, 0),
        spread_out(model.noise, kept, model.noise.min()),
        model.unit,
    )
    return with_empty_columns(with_rank(found, least_rank), kept), model


def _fit_and_decompose(
    source: Operand,
    labels: Sequence[object],
    rule: RankRule,
    options: Options,
    rng: Seed,
    center: bool,
    scale: bool,
    column_weights: Array | None,
) -> tuple[Decomposition, FactorModel]:
    """Every row and column of `source` has a known entry."""
    census = take_census(source, "X")
    generator = as_generator(rng)
    mean = census.mean if center else None
    deviations = known_spreads(source, census, center=center) if scale else None
    spread = weighted_spread(deviations, column_weights, source.dtype)
    # Centred rows span one direction fewer, and one must be left over to measure the noise in.
    independent_rows = census.rows - 1 if center else census.rows
    most = max(1, min(independent_rows, source.shape[1]) - 1)
    wanted = rule.rank if rule.is_fixed else _FIRST_RANK
    tol = max(options.tol or DEFAULT_TOL, FLOOR * epsilon(source.dtype))
    while True:
        rank = min(most, wanted + _SPARE)
        model = _initial_model(standardized(source, mean, spread), census, rank, generator)
        with own_threads(source):
            fit = rounds.fitted(source, census, spread, Fit(model, mean), wanted, tol)
        rows = standardized(source, fit.mean, spread)
        scores, right = _factors(rows, fit.model)
        right *= finite_spread(weighted_spread(None, column_weights, source.dtype))
        table = filled(standardized(source, fit.mean, deviations), scores, right)
        weights = Weights(columns=column_weights)
        found = decompose(table, "X", rule, options, generator, weights=weights, with_left=False)
        if len(found.s) <= wanted or rank == most:
            break
        wanted = min(len(found.s), 2 * wanted)
    warning = (
        outlying_entry(source, census, lambda column: f"Column {labels[column]!r} of X")
        or (None if fit.converged else unsettled(tol, wanted))
        or poor_predictions(rows, fit.model)
        or shrunken_component(found, fit.model, scores, census, tol)
    )
    if warning and options.tol is not None:
        warn_not_converged(warning)
    converged = found.converged and not warning
    return replace(found, converged=converged, mean=fit.mean, spread=deviations), fit.model


def _initial_model(
    rows: Operand, census: Census, rank: int, rng: np.random.Generator
) -> FactorModel:
    """Probabilistic PCA of the table with zeros for the missing values."""
    found = as_a_step(filled(rows), rank, Options(DEFAULT_TOL, "auto"), rng)
    deviations = found.s / math.sqrt(census.rows)
    model = FactorModel.of_components(found.Vh, deviations, found.error, rows.shape[1])
    # Those zeros shrink each loading by the share of its column that is missing.
    shares = census.counts / census.rows
    return replace(model, loadings=model.loadings / np.maximum(shares, shares.mean()))


def _factors(rows: Operand, model: FactorModel) -> tuple[Array, Array]:
    """E[z] of every row, and W. Finding E[z] anew would cost far more than a solver's pass."""
    scorer = Scorer(model, model.loadings.dtype)
    scores = np.asarray(rows.map_rows(scorer.write_scores, len(model.loadings), rows.dtype))
    return scores, (model.loadings * model.unit).astype(rows.dtype)
