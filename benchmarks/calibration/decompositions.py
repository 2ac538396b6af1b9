"""`svd`, `pca` and `eigh` at each end, on spectra that are built to break a stopping rule."""

from collections.abc import Iterator

import numpy as np

import sketchlin as sl
from benchmarks.cache import Array
from benchmarks.calibration.cases import (
    Outcome,
    Setting,
    observed,
    pca_error,
    svd_error,
    true_error,
    with_means,
)
from benchmarks.spectra import Generator, hermitian_values

CASES = 700
# So large that the default method nearly always iterates.
_SIZE = 1400
_PROBES = 64
# Below this error, a sparse matrix counts as fitted almost exactly.
_NEARLY_EXACT = 0.01


def case(rng: Generator) -> Iterator[Outcome]:
    setting = Setting.draw(rng)
    check = [_svd, _pca, _eigh, _eigh][rng.integers(4)]
    outcome, reported, true = check(setting, setting.values(_SIZE, rng), rng)
    yield outcome
    is_measured = {"dense": True, "sparse": true > _NEARLY_EXACT}.get(setting.container, False)
    yield setting.as_reported("`svd`, `pca`, `eigh`", reported, true, 0 if is_measured else _PROBES)


def _svd(setting: Setting, values: Array, rng: Generator) -> tuple[Outcome, float, float]:
    A = setting.matrix(values, rng)
    A = A.T if rng.random() < 0.5 else A
    result, warned = observed(sl.svd, setting.given(A), setting.rank, tol=setting.tol, rng=rng)
    outcome = setting.within_tol("`svd`", result.s, values, warned)
    return outcome, result.error, svd_error(A, result)


def _pca(setting: Setting, values: Array, rng: Generator) -> tuple[Outcome, float, float]:
    centred = setting.matrix(values, rng)
    X = setting.given(with_means(centred, values[0]))
    result, warned = observed(sl.pca, X, setting.rank, tol=setting.tol, rng=rng)
    outcome = setting.within_tol("`pca`", result.singular_values, values, warned)
    return outcome, result.error, pca_error(centred, result)


def _eigh(setting: Setting, values: Array, rng: Generator) -> tuple[Outcome, float, float]:
    which, values = hermitian_values(values, rng)
    M = setting.matrix(values, rng, hermitian=True)
    options = {"which": which, "tol": setting.tol, "rng": rng}
    result, warned = observed(sl.eigh, setting.given(M), setting.rank, **options)
    w, V = result
    # Values that tie in magnitude may come with either sign.
    found, values = (np.abs(w), np.abs(values)) if which == "magnitude" else (w, values)
    outcome = setting.within_tol(f'`eigh`, `"{which}"`', found, values, warned)
    return outcome, result.error, true_error(M, V.astype(M.dtype) * w, V.conj().T)
