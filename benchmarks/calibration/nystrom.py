"""`nystrom`'s `trace_error`: is it true, and does it bound the error of every eigenvalue?"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.metrics.pairwise import pairwise_kernels

import sketchlin as sl
from benchmarks.calibration.cases import FLOOR, Outcome, Setting, dense, observed, share
from benchmarks.datasets.synthetic import clustered_points
from benchmarks.spectra import Generator

CASES = 200
_ORDER = 400
# An operator's trace comes from 32 probes. It is a square, so they count as a root's 8 would.
_PROBES = 32 // 4


def case(rng: Generator) -> Iterator[Outcome]:
    setting = Setting.draw(rng, ("kernel", "kernel", "dense", "sparse", "operator"))
    given: Any
    if setting.container == "kernel":
        kernel = str(rng.choice(["rbf", "laplacian", "polynomial", "linear", "cosine"]))
        setting = replace(setting, spectrum=kernel, dtype=np.finfo(setting.dtype).dtype)
        X = clustered_points(_ORDER, rng)
        given = sl.KernelMatrix(setting.given(X), kernel)
        K = pairwise_kernels(X, metric=kernel, filter_params=True, gamma=given.gamma)
    else:
        K = setting.matrix(setting.values(_ORDER, rng), rng, hermitian=True)
        given, K = setting.given(K), dense(K)
    is_operator = setting.container == "operator"
    landmarks = "gaussian" if is_operator else rng.choice(["rpcholesky", "uniform", "gaussian"])
    size, rank = 4 * setting.rank, setting.rank if rng.random() < 0.3 else None
    result, _ = observed(sl.nystrom, given, size, rank=rank, landmarks=str(landmarks), rng=rng)

    factor, trace = np.asarray(result.factor, K.dtype), K.trace().real
    left_out = np.linalg.eigvalsh(K - factor @ factor.conj().T) / trace
    true = float(left_out.sum())
    yield setting.as_reported(
        "`nystrom`", result.trace_error, true, _PROBES * is_operator, terms=size
    )
    if not is_operator:
        used = share(np.abs(left_out), result.trace_error + FLOOR * setting.eps * size**0.5)
        yield setting.outcome("`nystrom`", "`trace_error` bounds the residual", False, used)
