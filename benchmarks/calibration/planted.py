"""Planted ranks: under noise for `rank="auto"`, and under gross errors for `robust_pca`."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse

import sketchlin as sl
from benchmarks.cache import Array
from benchmarks.calibration.cases import Outcome, observed
from benchmarks.spectra import Generator

CASES = 240
KINDS = ("white noise", "noise by column", "counts", "gross errors")


def case(rng: Generator, kind: str) -> Iterator[Outcome]:
    short, long = (int(np.exp(rng.uniform(*np.log(each)))) for each in ((50, 300), (300, 1500)))
    shape = (long, short) if rng.random() < 0.6 else (short, long)
    rank, dtype = int(rng.integers(1, 1 + short // 20)), rng.choice(["f4", "f8"])
    about = f"{shape}, rank {rank}, {dtype}"
    if kind == "gross errors":
        L = rng.standard_normal((shape[0], rank)) @ rng.standard_normal((rank, shape[1]))
        sizes = 10 ** rng.uniform(0, 4) * (rng.uniform(-1, 1, shape) + rng.choice([0, 2]))
        X = L + sizes * (rng.random(shape) < rng.uniform(0.01, 0.1))
        (low_rank, _), warned = observed(sl.robust_pca, X.astype(dtype), rng=rng)
        used = np.linalg.norm(low_rank.to_array() - L) / np.linalg.norm(L) / 1e-4
        yield Outcome("`robust_pca`", "a planted part within `tol`", warned, float(used), about)
        return
    for planted in (0, rank):
        X = _counts(shape, planted, rng) if kind == "counts" else _noisy(kind, shape, planted, rng)
        result, warned = observed(sl.pca, X.astype(dtype), "auto", rng=rng)
        promise = "the planted rank" if planted else "rank 0 without a signal"
        used = 0.0 if result.rank == planted else np.inf
        yield Outcome(f'`"auto"`, {kind}', promise, warned, used, f"{about}: {result.rank}")


def _noisy(kind: str, shape: tuple[int, int], rank: int, rng: Generator) -> Array:
    """The planted values run from 2 to 50 times the norm of the noise."""
    E = rng.standard_normal(shape) * (1 if kind == "white noise" else rng.uniform(0.2, 3, shape[1]))
    U, V = (np.linalg.qr(rng.standard_normal((length, rank)))[0] for length in shape)
    return np.asarray(E + np.linalg.norm(E, 2) * (U * np.geomspace(2, 50, rank)) @ V.T)


def _counts(shape: tuple[int, int], rank: int, rng: Generator) -> scipy.sparse.csr_array:
    """Poisson counts for rank + 1 kinds of row, whose means differ in `rank` directions."""
    means = rng.uniform(0.2, 2, shape[1]) * rng.lognormal(0, 0.7, (rank + 1, shape[1]))
    return scipy.sparse.csr_array(rng.poisson(means[np.arange(shape[0]) % (rank + 1)]))
