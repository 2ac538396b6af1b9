"""One pass: `svd`, `pca` and the incremental estimators, with the bounds that they report."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

import sketchlin as sl
from benchmarks.cache import Array
from benchmarks.calibration.cases import Outcome, Setting, observed, share, svd_error, with_means
from benchmarks.datasets import batches
from benchmarks.spectra import Generator, widened
from sketchlin.sklearn import IncrementalPCA, StreamingPCA

CASES = 200
# One for each summary: a QR factor, the Gram matrix, and the leading directions.
_WIDTHS = 100, 400, 4200
# The rank of wide dense rows: more than a buffer holds, so that directions are cut off.
_WIDE_RANK = 700
_ESTIMATORS_TOL = 1e-3


def case(rng: Generator) -> Iterator[Outcome]:
    check = [_svd, _pca, _estimator][rng.integers(3)]
    setting = Setting.draw(
        rng, ("dense", "sparse"), complex_share=0 if check is _estimator else 0.2
    )
    if check is _estimator:
        setting = replace(setting, tol=_ESTIMATORS_TOL)
    width = int(rng.choice(_WIDTHS))
    is_widened = setting.container == "dense" and width > _WIDE_RANK
    values = setting.values(_WIDE_RANK if is_widened else width, rng)
    A = setting.matrix(values, rng)
    yield from check(setting, widened(A, width) if is_widened else A, values, rng)


def _stream(setting: Setting, A: Any, rng: Generator) -> Iterator[Any]:
    return batches(setting.given(A), A.shape[0] // int(rng.integers(2, 30)))


def _svd(setting: Setting, A: Any, values: Array, rng: Generator) -> Iterator[Outcome]:
    stream = _stream(setting, A, rng)
    result, warned = observed(sl.svd, stream, setting.rank, tol=setting.tol, rng=rng)
    yield setting.within_tol("`svd`, `pca` of a stream", result.s, values, warned)
    yield setting.as_reported("`svd` of a stream", result.error, svd_error(A, result))


def _pca(setting: Setting, A: Any, values: Array, rng: Generator) -> Iterator[Outcome]:
    stream = _stream(setting, with_means(A, values[0]), rng)
    result, warned = observed(sl.pca, stream, setting.rank, tol=setting.tol, rng=rng)
    yield setting.within_tol("`svd`, `pca` of a stream", result.singular_values, values, warned)
    yield _bounded(setting, result, values)


def _estimator(setting: Setting, A: Any, values: Array, rng: Generator) -> Iterator[Outcome]:
    X, model = (
        with_means(A, values[0]),
        [IncrementalPCA, StreamingPCA][rng.integers(2)](setting.rank),
    )

    def in_batches() -> Array:
        for batch in _stream(setting, X, rng):
            model.partial_fit(batch)
        return np.asarray(model.singular_values_)

    def at_once() -> Array:
        return np.asarray(model.fit(setting.given(X)).singular_values_)

    found, warned = observed(in_batches if rng.random() < 0.5 else at_once)
    yield setting.within_tol("`IncrementalPCA`, `StreamingPCA`", found, values, warned)
    if model.result_.error_bound is not None:
        yield _bounded(setting, model.result_, values)


def _bounded(setting: Setting, result: sl.PCAResult, values: Array) -> Outcome:
    """The bound holds whether or not the call warned, apart from the floor on the values."""
    assert result.error_bound is not None
    leading, floor = values[: setting.rank], replace(setting, tol=0).allowed(values)
    errors = np.abs(result.singular_values.astype(np.float64) ** 2 - leading**2)
    allowed = result.error_bound * (result.n_rows - 1) + floor * (2 * leading + floor)
    call, promise = "`pca` of a stream, and those estimators", "variances within `error_bound`"
    return setting.outcome(call, promise, False, share(errors, allowed))
