"""`start=` on the hard spectra: stale, wrong and orthogonal starts must keep the promise."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import sketchlin as sl
from benchmarks.cache import Array
from benchmarks.calibration.cases import Outcome, Setting, dense, observed
from benchmarks.spectra import Generator, hermitian_values

CASES = 400
KINDS = ("stale", "lacking one", "blended", "orthogonal", "random")
_SIZE = 500


def case(rng: Generator, kind: str) -> Iterator[Outcome]:
    setting = Setting.draw(rng)
    values, is_hermitian = setting.values(_SIZE, rng), rng.random() < 0.5
    options: dict[str, Any] = {"tol": setting.tol, "method": "krylov", "rng": rng}
    if is_hermitian:
        which, values = hermitian_values(values, rng)
        M = setting.matrix(values, rng, hermitian=True)
        w, V = np.linalg.eigh(dense(M))
        order = np.argsort({"largest": -w, "smallest": w, "magnitude": -np.abs(w)}[which])
        start = _start(kind, V.T[order], setting.rank, rng).T
        options |= {"which": which, "start": start}
        (found, _), warned = observed(sl.eigh, setting.given(M), setting.rank, **options)
        found, values = (np.abs(found), np.abs(values)) if which == "magnitude" else (found, values)
    else:
        A = setting.matrix(values, rng)
        A = A.T if rng.random() < 0.3 else A
        options["start"] = _start(kind, np.linalg.svd(dense(A), False)[2], setting.rank, rng)
        triplets, warned = observed(sl.svd, setting.given(A), setting.rank, **options)
        found = triplets.s
    yield setting.within_tol(f"`start=`, {kind}", found, values, warned)


def _start(kind: str, Vh: Array, rank: int, rng: Generator) -> Array:
    """From all the true vectors, in order."""
    noise = rng.standard_normal((rank, Vh.shape[1])) / Vh.shape[1] ** 0.5
    if kind == "stale":
        return np.asarray(Vh[:rank] + 10 ** rng.uniform(-8, 0) * noise)
    if kind == "lacking one":
        return np.delete(Vh[: rank + rng.integers(1, 4)], rng.integers(rank), axis=0)
    if kind == "blended":  # A few steps part these, and find an invariant subspace.
        return np.asarray(rng.standard_normal((rank, 3 * rank)) @ Vh[1 : 3 * rank + 1])
    return Vh[rank : 2 * rank] if kind == "orthogonal" else noise
