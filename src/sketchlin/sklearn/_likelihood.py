"""The probabilistic PCA of Tipping and Bishop: a normal density, from a `PCAResult`.

All is in double precision, and in deviations, whose squares might overflow.
"""

import math

import numpy as np

from sketchlin._linalg.checks import check_finite
from sketchlin._linalg.seeds import as_generator
from sketchlin._linalg.types import Array, epsilon
from sketchlin._operands import Block, Operand, blocks
from sketchlin._operands.passes import BLOCK_ENTRIES
from sketchlin._operands.views.standardized import standardized
from sketchlin._solvers.accuracy import FLOOR, PROMISED_FLOOR, TIGHTEST_TOL
from sketchlin.lowrank.pca_result import PCAResult

_DOUBLE_EPS = epsilon(np.dtype(np.float64))
# Below this, `error` may be the solver's own: it subtracts squares, or works in single precision.
_LEAST_SURE_ERROR = PROMISED_FLOOR * epsilon(np.dtype(np.float32))
# Enough for a norm's order of magnitude.
_PROBES = 8


def noise_deviation(result: PCAResult) -> float:
    """The root of the mean variance along the components that were left out."""
    left_out = min(result.n_rows, len(result.mean)) - result.rank
    return _total_deviation(result) * result.error / math.sqrt(left_out) if left_out else 0.0


def log_likelihoods(result: PCAResult, samples: Operand) -> Array:
    """The log-density at each row, under a model that is not singular."""
    basis, noise, mean = _orthonormal(result.components), noise_deviation(result), result.mean
    deviations = np.maximum(_deviations(result), noise)
    d, others = len(mean), len(mean) - result.rank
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


def is_singular(result: PCAResult, error: float) -> bool:
    """Whether rounding alone could give the model's weakest directions their variance.

    Each column is rounded at its own size, so small columns beside large ones do count.
    """
    deviations, total, d = _deviations(result), _total_deviation(result), len(result.mean)
    if not deviations[-1] or (result.rank < d and not noise_deviation(result)):
        return True
    weakest = error if result.rank < d else deviations[-1] / total
    spreads = np.linalg.norm(result.components * (deviations / total)[:, None], axis=0)
    rounding = epsilon(result.mean.dtype) * (FLOOR * spreads + np.abs(result.mean) / total)
    # The share of each column that lies along those directions.
    shares = np.maximum(1 - (_orthonormal(result.components)[: d - 1] ** 2).sum(axis=0), 0)
    floor = PROMISED_FLOOR * _DOUBLE_EPS if result.method == "exact" else TIGHTEST_TOL
    if result.method == "exact" and result.error_bound:  # A stream's Gram matrix has its own.
        floor = 2 * math.sqrt(result.error_bound) / total
    return bool(weakest <= floor + math.sqrt(shares @ rounding**2))


def resolved_error(result: PCAResult, samples: Operand) -> float:
    """`result.error`, or where that is tiny, an estimate of the least error of this rank."""
    total, (n, d) = _total_deviation(result), samples.shape
    if not (0 < result.error <= _LEAST_SURE_ERROR and total and result.rank < min(n, d)):
        return result.error
    basis, probes = _orthonormal(result.components), as_generator(0).standard_normal((_PROBES, d))
    probes -= probes @ basis.T @ basis
    factor, k = np.concatenate([basis, probes]), result.rank
    centred = standardized(samples, result.mean, None)
    gram = centred.sum_images(factor, lambda images: blocks.gram(images / total))
    # What the scores predict of the probes' images is only the error of the components.
    lengths = np.sqrt(np.diagonal(gram)[:k], where=np.diagonal(gram)[:k] > 0, out=np.ones(k))
    cross = gram[:k, k:] / lengths[:, None]
    weights = np.linalg.lstsq(gram[:k, :k] / lengths / lengths[:, None], cross)[0]
    left = np.trace(gram[k:, k:]) * (1 - PROMISED_FLOOR * _DOUBLE_EPS) - np.vdot(cross, weights)
    return min(result.error, math.sqrt(max(left, 0) / _PROBES / max(n - 1, 1)))


def _deviations(result: PCAResult) -> Array:
    return result.singular_values.astype(np.float64) / math.sqrt(max(result.n_rows - 1, 1))


def _total_deviation(result: PCAResult) -> float:
    share = float(result.explained_variance_ratio[0])
    return float(_deviations(result)[0]) / math.sqrt(share) if share else 0.0


def _orthonormal(components: Array) -> Array:
    """Rounded components would leak a large column's variance into the residual."""
    return np.linalg.qr(components.T.astype(np.float64))[0].T
