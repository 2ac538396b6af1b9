"""Ways in which a fit that has converged can still mislead. Each check gives its warning."""

from collections.abc import Callable

import numpy as np

from sketchlin._linalg.small import adjoint
from sketchlin._linalg.types import Array
from sketchlin._operands import Operand
from sketchlin._operands.views.filled import Census, known_spreads
from sketchlin.lowrank.missing import rounds
from sketchlin.lowrank.missing.model import FactorModel, Scorer
from sketchlin.lowrank.triplets.decomposition import Decomposition

# A singular value that may be this many times too low is reported. Pure noise reaches this when a
# third of its entries are missing.
_MOST_SHRINKAGE = 1.5
# Entries beyond this many standard deviations are far. They are outliers if that distance exceeds
# the range of the other entries, and the nearest of them is this many such ranges from the mean.
_FAR = 3
# One known entry in so many is hidden for the last look. Being prime, it suits most widths.
HIDE_EVERY = 11
# A model that knows nothing errs as the means do. This many times their error is not chance.
_MOST_ERROR = 2


def unsettled(tol: float, rank: int) -> str:
    return (
        f"The fit around the gaps did not settle to tol={tol:g} in {rounds.MOST_ROUNDS:,} rounds: "
        f"the known entries may be too few for rank {rank}. Ask for fewer components or a larger "
        "tol, or drop the emptiest rows and columns."
    )


def poor_predictions(rows: Operand, model: FactorModel) -> str | None:
    """The last look: hide some known entries of the centred `rows`, and impute them."""
    scorer = Scorer(model, model.loadings.dtype)

    def term(block: Array, start: int) -> Array:
        sums = np.zeros(3)
        for tile in scorer.tiles(block):
            given, (low, high) = block[tile], (start + tile.start, start + tile.stop)
            phases = np.arange(given.shape[1]) % HIDE_EVERY
            is_hidden = (np.arange(low, high)[:, None] % HIDE_EVERY == phases) & (given == given)
            scores = scorer.posterior(np.where(is_hidden, np.nan, given)).scores
            entries = given / model.unit
            hidden, known = entries[is_hidden], entries[entries == entries]
            errors = (scores.T @ model.loadings)[is_hidden] - hidden
            sums += [np.vdot(x, x).real for x in (errors, hidden, known)]
        return sums

    return verdict(*rows.sum_blocks(term))


def verdict(errors: float, hidden: float, known: float) -> str | None:
    """From the sums of squares of the errors, of the hidden entries, and of all known ones."""
    # The few hidden entries of a small table may happen to lie near their means.
    if errors <= _MOST_ERROR**2 * max(hidden, known / HIDE_EVERY):
        return None
    return (
        "The fit predicts known entries, once they are hidden, far worse than their mean does. "
        "Ask for fewer components, or drop the emptiest rows and columns."
    )


def shrunken_component(
    found: Decomposition, model: FactorModel, scores: Array, census: Census, tol: float
) -> str | None:
    """An imputed value is only what its row predicts, so a component can come out far too small.

    Without missing values, the part of σᵢ that the model holds would be √n ‖Wvᵢ‖. The rest of σᵢ
    comes from the known entries alone, so it is divided by their share of the component.
    """
    s, along = found.s.astype(float) / model.unit, model.loadings @ adjoint(found.Vh)
    root = np.sqrt(census.rows)
    known_share = np.abs(found.Vh) ** 2 @ (census.counts / census.rows)
    unmodelled = np.maximum(s - np.linalg.norm(scores @ along, axis=0), 0)
    full = root * np.linalg.norm(along, axis=0) + unmodelled / known_share
    shrunken = np.flatnonzero(
        (full > _MOST_SHRINKAGE * s) & (s > tol * root * model.least_deviation)
    )
    if not len(shrunken):
        return None
    first = shrunken[0]
    return (
        f"The known entries say too little about component {first + 1} of {len(s)}: without gaps, "
        f"its singular value could be {full[first] / s[first]:.1f} times as large. Ask for fewer "
        "components, or drop the emptiest rows and columns."
    )


def outlying_entry(source: Operand, census: Census, subject: Callable[[int], str]) -> str | None:
    """Look for outliers that inflate their column's variance, to which least squares gives way."""
    deviations = known_spreads(source, census, center=True)

    def step(least: Array, block: Array, _: int) -> Array:
        distances = np.abs(block - census.mean)
        is_far = distances > _FAR * deviations
        ordinary, far = np.where(is_far, np.nan, block), np.where(is_far, distances, np.nan)
        least = np.fmin(least, [np.fmin.reduce(table) for table in (*_both_signs(ordinary), far)])
        return least

    least: Array = source.fold(lambda: np.array(np.nan), step, lambda a, b: np.fmin(a, b))
    ends, nearest = least[:2], least[2]
    span = -ends.sum(axis=0)
    reach = np.minimum(nearest / _FAR, _FAR * deviations)
    if not (suspect := (reach > span) & (span > 0)).any():
        return None
    # If most entries equal the least or the greatest, as in a rare feature, the range says little.
    at_ends = source.sum_blocks(
        lambda block, _: np.sum(_both_signs(block) == ends[:, None], axis=1)
    )
    share_inside = 1 - at_ends.max(axis=0) / census.counts
    if not len(outlying := np.flatnonzero(suspect & (reach * share_inside > span))):
        return None
    column = int(outlying[0])
    return (
        f"{subject(column)} has an entry {nearest[column]:.3g} from its mean, while "
        f"the ordinary ones span {span[column]:.3g}, which can spoil the values that fill the "
        "gaps. Make wild entries gaps too, or transform the column."
    )


def _both_signs(block: Array) -> list[Array]:
    """x and −x, whose minima give a column's range. A complex x is ordered by Re x + Im x."""
    real = block.real + block.imag if block.dtype.kind == "c" else block
    return [real, -real]
