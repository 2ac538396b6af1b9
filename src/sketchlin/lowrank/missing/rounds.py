"""Fit the factor model to the known entries by variational Bayes (after Ilin and Raiko, 2010).

The symbols are those of `model`. Row i of W has the prior N(0, τᵢ/d). One round is one pass:

1. Each row's z is regressed on W, which gives E[z] and Σ.
2. Each column's wⱼ is regressed on those z, with the ridge ψⱼd/τ.
3. z and W are transformed so that z has mean 0 and covariance I, and W has orthogonal rows. That
   changes no prediction, but removes the slowest modes of plain EM.

ψ and τ are estimated too, so a component that would only fit noise shrinks to nothing.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sketchlin._linalg.small import adjoint, conjugate, descending_eigh, r_factor, thin_svd
from sketchlin._linalg.types import Array, DType, double_dtype, epsilon, single_dtype
from sketchlin._operands import Operand
from sketchlin._operands.row_source import BLOCK_ENTRIES, add_terms
from sketchlin._operands.views.affine import standardized
from sketchlin._operands.views.filled import Census
from sketchlin._operands.weights import finite_spread
from sketchlin._runtime.progress import report_errors
from sketchlin.lowrank.missing.model import FactorModel, Scorer, least_noise
from sketchlin.lowrank.missing.systems import Systems, outer_products, packed_diagonal, unpacked

MOST_ROUNDS = 1000
# A component that has shrunk away keeps this share of the noise, from which it can grow again.
_LEAST_VARIANCE = 1e-6
# While a variance grows by this factor a round, however small it is, the fit has not converged.
_GROWTH = 1.5
# The rate of convergence slows as the fast modes die, so the last rate is too hopeful.
_SAFETY_FACTOR = 4
# Single precision serves down to this `tol`, and while ψ is above this share of every variance.
_SINGLE_TOL, _SINGLE_NOISE = 1e-3, 1e-4
# The update of ψ is damped once the degrees of freedom are under this share of the known entries.
_LEAST_FREEDOM = 1 / 20


@dataclass(frozen=True)
class Fit:
    model: FactorModel
    #: In the data's units; None if it is not centred.
    mean: Array | None
    converged: bool = False


class _Sums(NamedTuple):
    """Step 1, summed over the rows. z is extended by a 1, whose loadings move the mean."""

    #: For each column, the packed E[zᴴz] of the rows that know it.
    moments: Array
    #: For each column, zᴴx of those rows.
    sides: Array
    #: The packed E[zᴴz] of all rows.
    overall: Array
    #: For each column, the sum of its squared residuals.
    squares: Array
    #: The effective number of parameters in z and W.
    parameters: float


def fitted(
    source: Operand, census: Census, scale: Array | None, start: Fit, rank: int, tol: float
) -> Fit:
    """Run rounds until the noise, the mean and `rank` values of the completed table converge.

    Every row and column of `source` has a known entry.
    """
    fit, extrapolated, streak, changes = start, start.model, 0, []
    for _ in range(MOST_ROUNDS):
        rows = standardized(source, fit.mean, scale)
        precision = _precision(fit.model, tol)
        scorer = Scorer(extrapolated, precision)
        sums = _Sums(*rows.sum_blocks(functools.partial(_block_sums, scorer)))
        model, shift = _refitted(extrapolated, sums, census, center=fit.mean is not None)

        rounding = max(epsilon(precision), epsilon(source.dtype))
        steps, sizes = _steps(fit.model, model, shift, census, rank)
        # The term in `tol` is for noise that tends to zero, whose relative change never falls.
        relative = (steps - rounding * sizes[0]) / (sizes + tol * model.least_deviation)
        changes.append(float(relative.max(initial=0)))
        converged = not _is_growing(fit.model, model) and _has_converged(changes, tol)

        shift = shift * model.unit * finite_spread(scale)
        mean = None if fit.mean is None else fit.mean + shift
        extrapolated, streak = _with_momentum(model, fit.model, extrapolated, streak)
        fit = Fit(model, mean, converged)
        if converged:
            break
    return fit


def _with_momentum(
    model: FactorModel, before: FactorModel, start: FactorModel, streak: int
) -> tuple[FactorModel, int]:
    """Nesterov's momentum for the row space of W, which moves slowly where variances nearly tie.

    The round went from `start`, which was extrapolated from `before`, to `model`. `streak` counts
    the rounds since one went against the momentum, which restarts it.
    """
    step, update = (_outside(model.loadings, each.loadings) for each in (before, start))
    streak = streak + 1 if np.vdot(step, update).real > 0 else 0
    return replace(model, loadings=model.loadings + streak / (streak + 3) * step), streak


def _outside(loadings: Array, earlier: Array) -> Array:
    """The part of `loadings` orthogonal to the row space of `earlier`."""
    basis = np.linalg.qr(adjoint(earlier))[0]
    outside: Array = loadings - loadings @ basis @ adjoint(basis)
    return outside


def _precision(model: FactorModel, tol: float) -> DType:
    """Single, while its rounding of the systems is far below both the noise and `tol`."""
    is_enough = tol >= _SINGLE_TOL and model.noise.min() > _SINGLE_NOISE * _variances(model).max()
    return single_dtype(model.loadings.dtype) if is_enough else model.loadings.dtype


def _block_sums(scorer: Scorer, block: Array, _: int) -> Any:
    return functools.reduce(add_terms, (_tile_sums(scorer, block[t]) for t in scorer.tiles(block)))


def _tile_sums(scorer: Scorer, rows: Array) -> _Sums:
    entries, known, scores, systems, loading_variances = scorer.posterior(rows)
    k = len(scores)
    extended = np.vstack([conjugate(scores), np.ones_like(scores[0])])
    covariances = systems.inverses()
    moments = outer_products(extended)
    moments[: len(covariances)] += covariances
    residual = scores.T @ scorer.loadings
    residual *= known
    residual -= entries
    z_variances = covariances[packed_diagonal(k)].real
    parameters = np.sum(1 - z_variances + loading_variances * np.abs(scores) ** 2)
    overall = moments.sum(axis=1)
    squares = np.einsum("ij,ij->j", residual, conjugate(residual)).real
    return _Sums(moments @ known, extended @ entries, overall, squares, float(parameters))


def _refitted(
    model: FactorModel, sums: _Sums, census: Census, center: bool
) -> tuple[FactorModel, Array]:
    """Steps 2 and 3: the next model, and the step of the mean."""
    (k, d), n = model.loadings.shape, census.rows
    noise = _noise(model, sums, census.counts, sums.parameters + (d if center else 0))
    # τᵢ = E‖row i of W‖². The floor lets a component grow back if the noise falls.
    expected_squares = _variances(model) + model.posterior_variances @ model.noise
    tau = np.maximum(expected_squares, noise.min() * math.sqrt(d / n))
    ridge = np.outer(d / tau, noise)
    # The mean has no prior.
    solved = _column_fits(sums, np.vstack([ridge, np.zeros(d)]) if center else ridge)
    V = 1 / (sums.moments[packed_diagonal(k)].real + ridge)
    W, shift = solved[:k], solved[k:].sum(axis=0)

    overall = unpacked(sums.overall.astype(double_dtype(sums.overall.dtype)), k + 1) / n
    z_mean = overall[k, :k] if center else np.zeros(k)
    z_covariance = overall[:k, :k] - np.outer(conjugate(z_mean), z_mean)
    T = _to_principal_axes(z_covariance, W, V @ noise)
    loadings = _with_least_norm(T @ W, math.sqrt(_LEAST_VARIANCE * noise.min()))
    return FactorModel(loadings, np.abs(T) ** 2 @ V, noise, model.unit), shift + z_mean @ W


def _to_principal_axes(z_covariance: Array, W: Array, row_variances: Array) -> Array:
    """T such that zT⁻¹ has the covariance I, and T E[WWᴴ] Tᴴ is diagonal and descends."""
    values, axes = descending_eigh(z_covariance)
    root = np.sqrt(np.maximum(values, 0))[:, None] * adjoint(axes)
    # E[WWᴴ] = RᴴR. If it were formed, its rounding would keep weak components from converging.
    R = r_factor(np.vstack([adjoint(W), np.diag(np.sqrt(row_variances))]))
    T: Array = adjoint(thin_svd(root @ adjoint(R))[0]) @ root
    return T


def _with_least_norm(loadings: Array, least: float) -> Array:
    """Lengthen each row that is shorter than `least`, unless it is zero."""
    norms = np.linalg.norm(loadings, axis=1, keepdims=True)
    lengthened: Array = loadings * np.maximum(least / np.where(norms, norms, 1), 1)
    return lengthened


def _noise(model: FactorModel, sums: _Sums, counts: Array, parameters: float) -> Array:
    """ψ: the squared residual over its degrees of freedom, and more for a column that fits worse.

    With one ψ for all, a large column's imputed values would be bent to explain the misfit of
    smaller columns. With no common floor, near-constant columns would capture the components.
    """
    known, total = int(counts.sum()), float(sums.squares.sum(dtype=np.float64))
    freedom = max(known - parameters, 0)
    # The old ψ makes up for too few degrees of freedom, which leaves the fixed point as it is.
    damped = max(freedom, _LEAST_FREEDOM * known)
    common = (total + model.noise.min() * (damped - freedom)) / damped
    own = sums.squares * (known / damped) / counts
    noise: Array = np.maximum(own, np.maximum(common, least_noise(model.loadings)))
    return noise


def _column_fits(sums: _Sums, ridge: Array) -> Array:
    """Solve (E[zᴴz] + diag(ridge)) wⱼ = zᴴxⱼ for every column j."""
    size, d = len(ridge), sums.sides.shape[1]
    solved = np.empty((size, d), double_dtype(sums.sides.dtype))
    step = max(64, BLOCK_ENTRIES // size**2)
    for start in range(0, d, step):
        span = slice(start, start + step)
        systems = Systems(sums.moments[:, span].astype(solved.dtype), ridge[:, span])
        solved[:, span] = systems.solve(sums.sides[:size, span])
    return solved


def _variances(model: FactorModel) -> Array:
    variances: Array = np.linalg.norm(model.loadings, axis=1) ** 2
    return variances


def _deviations(model: FactorModel, rank: int) -> Array:
    """The standard deviations along `rank` components, then that of the noise above its floor."""
    is_measured = model.noise > 2 * least_noise(model.loadings)
    noise = max(np.where(is_measured, model.noise, 0).mean(), model.noise.min())
    deviations: Array = np.sqrt(np.append(_variances(model)[:rank], 0) + noise)
    return deviations


def _steps(
    before: FactorModel, after: FactorModel, shift: Array, census: Census, rank: int
) -> tuple[Array, Array]:
    """How far the leading deviations, the noise and the mean have moved, and against what size."""
    old, new = _deviations(before, rank), _deviations(after, rank)
    squares = np.abs(after.loadings[:rank]) ** 2
    # A change of a component moves the completed table only where values are missing.
    in_missing, whole = squares @ (1 - census.counts / census.rows), squares.sum(axis=1)
    steps = np.abs(new - old) * np.append(in_missing / np.where(whole > 0, whole, 1), 1)
    return np.append(steps, np.linalg.norm(shift)), np.append(new, new[0])


def _is_growing(before: FactorModel, after: FactorModel) -> bool:
    """Whether a component is growing back, which the changes show only once it is large."""
    return bool((np.sort(_variances(after)) > _GROWTH * np.sort(_variances(before))).any())


def _has_converged(changes: list[float], tol: float) -> bool:
    """Whether the changes to come, as a geometric series at the last rate, sum to under `tol`."""
    if len(changes) < 3:
        report_errors(np.inf)
        return False
    first, second, third = changes[-3:]
    # The cap accepts changes that do not shrink, if `MOST_ROUNDS` of them are still within `tol`.
    rate = min(max(second / (first or 1), third / (second or 1)), 1 - 1 / MOST_ROUNDS)
    to_come = _SAFETY_FACTOR * max(second, third) * rate / (1 - rate)
    report_errors(to_come, tol)
    return to_come <= tol
