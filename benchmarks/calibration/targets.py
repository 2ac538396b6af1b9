"""`svd(error=)` and `pca(variance=)`: is the target met, and with no more rank than it needs?"""

from collections.abc import Iterator

import numpy as np

import sketchlin as sl
from benchmarks.cache import Array
from benchmarks.calibration.cases import (
    FLOOR,
    Outcome,
    Setting,
    observed,
    pca_error,
    share,
    svd_error,
    with_means,
)
from benchmarks.spectra import Generator

CASES = 200
_SIZE = 600
_CALL = "`error=`, `variance=`"


def case(rng: Generator) -> Iterator[Outcome]:
    setting = Setting.draw(rng)
    values, is_pca = setting.values(_SIZE, rng), rng.random() < 0.5
    A, errors, floor = setting.matrix(values, rng), _errors(values), FLOOR * setting.eps
    # Between the best errors at two ranks. A variance is 1 − error², which keeps half the digits.
    between = rng.uniform(errors[setting.rank], errors[setting.rank - 1])
    target = max(between, floor**0.5 if is_pca else 2 * floor)
    options = {"tol": setting.tol, "rng": rng}
    if is_pca:
        X = setting.given(with_means(A, values[0]))
        components, warned = observed(sl.pca, X, variance=1 - target**2, **options)
        rank, true, allowed = components.rank, pca_error(A, components), (target**2 + floor) ** 0.5
    else:
        triplets, warned = observed(sl.svd, setting.given(A), error=target, **options)
        rank, true, allowed = triplets.rank, svd_error(A, triplets), target + floor
    yield setting.outcome(_CALL, "the target is met", warned, share(true, allowed))

    # An estimated error takes a margin, so only a dense matrix is promised the least rank.
    if setting.container == "dense":
        lowest = (values * (1 - setting.tol) - floor * values[0]).clip(0)
        explained = np.cumsum(lowest**2) / (values @ values)
        enough = 1 + np.searchsorted(explained, 1 - target**2)
        yield setting.outcome(_CALL, "the least rank, given `tol`", warned, share(rank, enough))


def _errors(values: Array) -> Array:
    """The least relative error at each rank, from 0."""
    tails = np.cumsum(values[::-1] ** 2)[::-1]
    return np.asarray(np.sqrt(tails / tails[0]))
