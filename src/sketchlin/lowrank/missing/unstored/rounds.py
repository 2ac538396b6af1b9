"""Fit xᵢⱼ = μ + aᵢ + bⱼ + uᵢvⱼ + ε by variational Bayes, treating rows and columns alike.

The rows' (uᵢ, aᵢ) share a normal prior, whose mean and covariance are estimated, and so do the
columns' (vⱼ, bⱼ). That is xᵢⱼ = (zᵢ, 1) B (tⱼ, 1)ᵀ + ε, where zᵢ and tⱼ are standard normal with
k + 1 entries, and the leading block of the core matrix B has rank k. Half a round is one pass:

1. Each row's z is regressed on the columns' features B (t, 1)ᵀ, as in `model`.
2. The posterior of (z, 1) B gives the rows' features, on which the columns are regressed next.
3. ψ becomes the expected squared residual, and B is set so that z is standard normal again.
"""

import itertools
import math
from dataclasses import replace

import numpy as np
import scipy.linalg

from sketchlin._linalg.blocks import Block, cast, squared_norm
from sketchlin._linalg.small import conjugate, descending_eigh
from sketchlin._linalg.types import Array, DType, single_dtype
from sketchlin._operands import Operand, as_operand, forms
from sketchlin._operands.views.affine import Affine
from sketchlin._plan.options import Options
from sketchlin.lowrank.missing import rounds
from sketchlin.lowrank.missing.model import LEAST_NOISE
from sketchlin.lowrank.missing.systems import outer_products, packed_length, unpacked
from sketchlin.lowrank.missing.unstored.model import Features
from sketchlin.lowrank.triplets.decomposition import as_a_step

# The offsets are fitted alone first, to this `tol`, only to learn the size of what they leave.
_ROUGH_TOL = 0.1
# The components and the noise then start with these shares of that. Larger components would keep
# the noise that their first directions have fitted; under more noise, weak ones would fade.
_FIRST_VARIANCE, _FIRST_NOISE = 0.1, 0.3
# For the first directions. More would save no round.
_POWER_ITERATIONS = 3
# Single precision serves down to this `tol`, and while ψ is above this share of the variance.
_SINGLE_TOL, _SINGLE_NOISE = 1e-4, 0.03
# A component keeps this share of the least variance that could be detected, so it can grow again.
_LEAST_VARIANCE = 0.25


def fitted(
    A: Operand, At: Operand, rank: int, tol: float, rng: np.random.Generator
) -> tuple[Features, bool]:
    """The columns' features, and whether they have converged.

    The entries of A have mean 0 and variance 1, and none of its rows or columns is empty. `At` is
    its transpose.
    """
    # The short side is always regressed first, so a table and its transpose get the same fit.
    sides = (A, At) if A.shape[0] <= A.shape[1] else (At, A)
    core = np.array([[0, 1], [1, 0]], A.dtype)
    start = _certain(np.tile(core[1], (max(A.shape), 1)), 1.0)
    offsets, core, _ = _alternate(sides, start, core, _ROUGH_TOL)

    size = math.sqrt(_FIRST_VARIANCE * offsets.noise / rank)
    directions = _leading_directions(forms.loaded(sides[0]), offsets, rank, rng)
    noise = max(_FIRST_NOISE * offsets.noise, LEAST_NOISE)
    start = _certain(np.hstack([size * directions.T, offsets.means]), noise)
    core = scipy.linalg.block_diag(size * np.eye(rank), core)
    features, core, converged = _alternate(sides, start, core, tol)
    if sides[0] is At:
        features, _ = _features_of_rows(At, features, core)
    return _in_precision(features, A.dtype), converged


def _leading_directions(
    table: Block, offsets: Features, rank: int, rng: np.random.Generator
) -> Array:
    """Those of what the offsets leave, roughly, and with entries of about 1."""
    counts = np.diff(table.indptr), np.bincount(table.indices)
    # Otherwise the fullest rows and columns would take the directions.
    rows, columns = (np.sqrt(count + count.mean()) for count in counts)
    residuals = offsets.residuals(offsets.scores(table), table)
    residuals = cast(residuals, single_dtype(table.dtype))
    E = Affine(spread=columns, row_factors=1 / rows).of(as_operand(residuals))
    options = Options(None, "power", power_iterations=_POWER_ITERATIONS)
    Vh = as_a_step(E, rank, options, rng).Vh / columns
    return np.asarray(Vh / np.linalg.norm(Vh, axis=1, keepdims=True) * math.sqrt(len(columns)))


def _certain(means: Array, noise: float) -> Features:
    return Features(means, outer_products(means.T).T, noise)


def _in_precision(features: Features, dtype: DType) -> Features:
    means, moments = (np.asarray(x, dtype, order="C") for x in (features.means, features.moments))
    return replace(features, means=means, moments=moments)


def _alternate(
    sides: tuple[Operand, Operand], features: Features, core: Array, tol: float
) -> tuple[Features, Array, bool]:
    """Run rounds until the free energy of an entry settles. It is log √ψ and a penalty."""
    known, double = sides[0].stored_entries, sides[0].dtype
    # A component shows above the noise once its variance exceeds ψ over a typical count.
    least = _LEAST_VARIANCE * math.sqrt(math.prod(sides[0].shape)) / known
    # Noise that tends to zero falls by the same factor in every round.
    energies, negligible = [], max(tol**3 * features.noise, LEAST_NOISE)
    for _ in range(rounds.MOST_ROUNDS):
        penalty = 0.0
        for side in sides:
            is_single = tol >= _SINGLE_TOL and features.noise > _SINGLE_NOISE
            features = _in_precision(features, single_dtype(double) if is_single else double)
            features, divergence = _features_of_rows(side, features, core)
            core = _core(features, least * features.noise)
            penalty += divergence / known
        energies.append(math.log(features.noise) / 2 + penalty)
        changes = [abs(new - old) for old, new in itertools.pairwise(energies[-3:])]
        if len(changes) == 2 and max(changes) <= tol + negligible / features.noise:
            return features, core, True
    return features, core, False


def _features_of_rows(A: Operand, columns: Features, core: Array) -> tuple[Features, float]:
    """Steps 1 and 2, with the new ψ; and the divergence of the rows' posteriors from N(0, I)."""
    n, k, noise, dtype = A.shape[0], len(core) - 1, columns.noise, columns.means.dtype
    means, moments = np.empty((n, k + 1), dtype), np.empty((n, packed_length(k + 1)), dtype)
    weights, shift = core[:k].T.astype(dtype), core[k:].T.astype(dtype)

    def term(block: Block, start: int) -> Array:
        scores, systems, gains = columns.regress(cast(block, dtype))
        span = slice(start, start + block.shape[0])
        # With Σ = ψTᴴT, a row's moments are the outer products of these k + 1 vectors, summed.
        vectors = np.empty((k + 1, k + 1, block.shape[0]), dtype)
        np.matmul(math.sqrt(noise) * weights, systems.T, out=vectors[:k])
        vectors[k] = weights @ scores + shift
        means[span], moments[span] = vectors[k].T, outer_products(vectors).T
        squares = np.vdot(scores, scores).real + noise * np.vdot(systems.T, systems.T).real
        misfit = squared_norm(block) + gains.sum(dtype=float)
        return np.array([misfit, squares, systems.log_determinants().sum(dtype=float)])

    misfit, squares, logs = A.sum_blocks(term, rows=columns.tile_rows).tolist()
    excess = squares - n * k
    divergence = (excess + logs - n * k * math.log(noise)) / 2
    noise = max((misfit - noise * excess) / A.stored_entries, LEAST_NOISE)
    return Features(means, moments, noise), divergence


def _core(features: Features, least: float) -> Array:
    """B, such that B (z, 1)ᵀ has the mean and the covariance of all the `features`."""
    k, double = features.means.shape[1] - 2, np.result_type(features.means, float)
    mean = features.means.mean(axis=0, dtype=double)
    covariance = unpacked(features.moments.mean(axis=0, dtype=double), k + 2)
    covariance -= np.outer(mean, conjugate(mean))
    variances, axes = descending_eigh(covariance[:-1, :-1])
    deviations = np.sqrt(np.maximum(variances[:k], least))
    core = np.zeros_like(covariance)
    core[:-1, :k], core[:, -1] = axes[:, :k] * deviations, mean
    # The offset is regressed on the k components, and the last entry of z carries the rest.
    core[-1, :k] = covariance[-1, :-1] @ axes[:, :k] / deviations
    core[-1, k] = math.sqrt(max(covariance[-1, -1].real - np.linalg.norm(core[-1, :k]) ** 2, least))
    return core
