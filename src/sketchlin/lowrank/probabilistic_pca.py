"""Probabilistic PCA (Tipping and Bishop, 1999), and the choice of its rank (Minka, 2000).

A row is normal, with the mean μ and the covariance C = V (Λ − σ²I) Vᵀ + σ²I. V and Λ are the k
leading components and their variances, and σ² is the mean variance that they leave out.

All is in double precision, and in standard deviations, since variances might overflow.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.special

from sketchlin._linalg import blocks
from sketchlin._linalg.rounding import rounding_floor
from sketchlin._linalg.seeds import as_generator
from sketchlin._linalg.types import Array, epsilon
from sketchlin._operands import Block, Operand, forms
from sketchlin._operands.row_source import BLOCK_ENTRIES
from sketchlin._operands.views.affine import Affine
from sketchlin._operands.views.filled import find_missing
from sketchlin._operands.weights import roots
from sketchlin._plan.accuracy import PROMISED_FLOOR, TIGHTEST_TOL
from sketchlin._runtime.checks import check_finite, check_fits_in_memory
from sketchlin.lowrank.missing.model import FactorModel, Scorer
from sketchlin.lowrank.pca_result import PCAResult
from sketchlin.lowrank.svd_result import above_rounding

_DOUBLE_EPS = epsilon(np.dtype(np.float64))
# Below this, `error` may be the solver's own: it subtracts squares, or works in single precision.
_LEAST_SURE_ERROR = PROMISED_FLOOR * epsilon(np.dtype(np.float32))
# Enough for a norm's order of magnitude.
_PROBES = 8


@dataclass(frozen=True)
class ProbabilisticPCA:
    """The leading `rank` components of `result`, and equal noise in every other direction."""

    result: PCAResult
    rank: int

    @property
    def noise(self) -> float:
        """σ: the root of the mean variance along the components that were left out."""
        left_out = min(self.result.n_rows, self._known_columns) - self.rank
        error = self.result.error if self.rank else 1.0
        return _total_deviation(self.result) * error / math.sqrt(left_out) if left_out > 0 else 0.0

    @property
    def _known_columns(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.result.mean)))

    def _axes(self) -> tuple[Array, Array]:
        """An orthonormal basis of the components, and the deviation along each."""
        basis, deviations = _orthonormal(self.result.components), _deviations(self.result)
        return basis[: self.rank], np.maximum(deviations[: self.rank], self.noise)

    def covariance_to_the(self, power: int) -> Array:
        """C for the power 1, and C⁻¹ for −1."""
        (basis, deviations), d = self._axes(), len(self.result.mean)
        check_fits_in_memory("The matrix", (2, d, d), "f8", "use components_ and the variances")
        rest = np.float64(self.noise) ** (2 * power) if self.rank < d else 0.0
        matrix: Array = (basis.T * (deviations ** (2 * power) - rest)) @ basis
        matrix.flat[:: d + 1] += rest
        return matrix.astype(self.result.mean.dtype, copy=False)

    def log_likelihoods(self, samples: Operand, *, has_missing: bool = False) -> Array:
        """The log-density at each row, under a model that is not singular."""
        if has_missing:
            return self._of_known_entries(samples)
        (basis, deviations), noise, mean = self._axes(), self.noise, self.result.mean
        d, others = len(mean), len(mean) - self.rank
        constant = d * math.log(2 * math.pi) + 2 * np.log(deviations).sum()
        constant += 2 * others * math.log(noise) if others else 0

        def fill(block: Block, _: int, out: Array) -> None:
            check_finite(block, "X")
            centred = np.subtract(blocks.to_dense(block), mean, dtype=np.float64)
            scores = centred @ basis.T
            deviance = constant + ((scores / deviations) ** 2).sum(axis=1)
            if others:
                deviance += (((centred - scores @ basis) / noise) ** 2).sum(axis=1)
            out[...] = -deviance / 2

        dtype = np.result_type(samples.dtype, mean.dtype)
        return np.asarray(samples.map_rows(fill, None, dtype, rows=max(1, BLOCK_ENTRIES // d)))

    def _of_known_entries(self, samples: Operand) -> Array:
        """The marginal density. Where σ = 0, the least deviation of a component stands in."""
        (basis, deviations), mean = self._axes(), self.result.mean
        noise = self.noise or float(deviations[-1])
        # `Scorer` needs a component, so rank 0 gets one that is zero.
        loadings = np.sqrt((deviations / noise) ** 2 - 1)[:, None] * basis
        loadings = loadings if self.rank else np.zeros((1, len(mean)))
        model = FactorModel(loadings, np.zeros_like(loadings), np.ones(len(mean)), noise)
        scorer = Scorer(model, loadings.dtype)

        def fill(block: Block, _: int, out: Array) -> None:
            find_missing(block, "X")
            centred = np.subtract(blocks.to_dense(block), mean, dtype=np.float64)
            entries, known, scores, systems = scorer.posterior(centred)[:4]
            misfit = ((scores.T @ loadings * known - entries) ** 2).sum(axis=1)
            misfit += (scores**2).sum(axis=0)
            constant = known.sum(axis=1) * (math.log(2 * math.pi) + 2 * math.log(noise))
            out[...] = -(constant + systems.log_determinants() + misfit) / 2

        dtype = np.result_type(samples.dtype, mean.dtype)
        return np.asarray(samples.map_rows(fill, None, dtype, rows=scorer.tile_rows))

    def is_singular(self, error: float) -> bool:
        """Whether rounding alone could give the model's weakest directions their variance."""
        result, d = self.result, self._known_columns
        deviations, total = _deviations(result), _total_deviation(result)
        if not deviations[-1] or (self.rank < d and not self.noise):
            return True
        floor = PROMISED_FLOOR * _DOUBLE_EPS if result.method == "exact" else TIGHTEST_TOL
        if result.method == "exact" and result.error_bound:  # A stream's Gram matrix has its own.
            floor = 2 * math.sqrt(result.error_bound) / total
        # An extra row, of no variance, holds each column's norm outside the strong components.
        strong = _orthonormal(result.components)[: min(self.rank, d - 1)]
        shares = np.sqrt(np.maximum(1 - (strong**2).sum(axis=0), 0))
        values, rows = np.append(deviations / total, 0), np.vstack([result.components, shares])
        offsets = np.abs(np.nan_to_num(result.mean)) / total
        floor += rounding_floor(values, rows, result.mean.dtype, offsets, result._column_eps)[-1]
        if not self.rank:
            weakest = 1.0
        elif self.rank < d:
            weakest = error
        else:
            weakest = deviations[-1] / total
        return bool(weakest <= floor)


def likeliest_rank(result: PCAResult, weights: Array | None = None) -> int:
    """The rank, below the number of features, with the most evidence by Laplace's method.

    `result` has every component. The model needs σ > 0, so a deficient rank is the answer.
    """
    # Unequal weights tell as much as fewer equal ones would: Kish's effective sample size.
    n, d = (
        result.n_rows if weights is None else weights.sum() ** 2 / (weights @ weights),
        result.rank,
    )
    deviations = _deviations(result).astype(result.mean.dtype)
    offsets, eps = np.abs(result.mean), result._column_eps
    resolved = int(above_rounding(deviations, result.components, offsets, eps).sum())
    if resolved < d or d == 1:
        return max(resolved, 1)
    variances = (deviations.astype(np.float64) / deviations[0]) ** 2
    ranks = np.arange(1, d)
    noises = np.cumsum(variances[::-1])[-2::-1] / (d - ranks)
    halves, logs = (d - ranks + 1) / 2, np.log(variances)
    log_prior = np.cumsum(scipy.special.gammaln(halves) - halves * math.log(math.pi) - math.log(2))
    log_likelihood = -n / 2 * (np.cumsum(logs[:-1]) + (d - ranks) * np.log(noises))
    m = d * ranks - ranks * (ranks + 1) / 2  # The dimension of the manifold of V.

    def log_differences(larger: Array, smaller: Array) -> Array:
        logs: Array = np.log(np.maximum(larger - smaller, _DOUBLE_EPS * larger))
        return logs

    # The log-determinant of the Hessian: a factor for each pair of directions, one of them kept.
    hessian, without_noise = np.empty(d - 1), 0.0
    for k, noise in enumerate(noises, 1):
        kept, last = variances[:k], variances[k - 1]
        without_noise += log_differences(last, variances[k:]).sum()
        without_noise += log_differences(1 / last, 1 / kept[:-1]).sum()
        hessian[k - 1] = without_noise + (d - k) * log_differences(1 / noise, 1 / kept).sum()
    log_volume = (m + ranks) / 2 * math.log(2 * math.pi / n) - hessian / 2
    evidence = log_prior + log_likelihood + log_volume
    return int(ranks[evidence.argmax()])


def resolved_error(result: PCAResult, samples: Operand, weights: Array | None = None) -> float:
    """`result.error`, or where that is tiny, an estimate of the least error of this rank."""
    total, (n, d) = _total_deviation(result), samples.shape
    if not (0 < result.error <= _LEAST_SURE_ERROR and total and result.rank < min(n, d)):
        return result.error
    basis, probes = _orthonormal(result.components), as_generator(0).standard_normal((_PROBES, d))
    probes -= probes @ basis.T @ basis
    factor, k = np.concatenate([basis, probes]), result.rank
    centred = Affine(result.mean, row_factors=roots(weights)).of(samples)
    gram = forms.sum_images(centred, factor, lambda images: blocks.gram(images / total))
    # Regress the probes' images on the scores: what those predict is due to the error in V.
    lengths = np.sqrt(np.diagonal(gram)[:k], where=np.diagonal(gram)[:k] > 0, out=np.ones(k))
    cross = gram[:k, k:] / lengths[:, None]
    slopes = np.linalg.lstsq(gram[:k, :k] / lengths / lengths[:, None], cross)[0]
    left = np.trace(gram[k:, k:]) * (1 - PROMISED_FLOOR * _DOUBLE_EPS) - np.vdot(cross, slopes)
    return min(result.error, math.sqrt(max(left, 0) / _PROBES / max(result.n_rows - 1, 1)))


def _deviations(result: PCAResult) -> Array:
    return result.singular_values.astype(np.float64) / math.sqrt(max(result.n_rows - 1, 1))


def _total_deviation(result: PCAResult) -> float:
    share = float(result.explained_variance_ratio[0])
    return float(_deviations(result)[0]) / math.sqrt(share) if share else 0.0


def _orthonormal(components: Array) -> Array:
    """Orthonormalize again, as rounding would leak a large column's variance into the residual."""
    return np.linalg.qr(components.T.astype(np.float64))[0].T
