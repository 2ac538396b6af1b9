"""`trace` beside plain Hutchinson probes, and `logdet` beside factorizations."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse
import scipy.special
from scipy.sparse.linalg import LinearOperator, splu
from scipy.spatial.distance import cdist

import sketchlin as sl
from benchmarks import datasets
from benchmarks.cache import Array
from benchmarks.harness import race
from benchmarks.report import Race, Section

TOLERANCE = 1e-2
ORDER, SEEDS = 20_000, 20
NODES, SHIFT = 40_000, 0.1
HELD_POINTS, POINTS, NOISE = 6000, 20_000, 1e-2


def _with_spectrum(values: Array) -> Any:
    """Its eigenvectors are the cosines of the DCT."""

    def times(X: Array) -> Any:
        spectrum = scipy.fft.dct(X.reshape(ORDER, -1), axis=0, norm="ortho")
        return scipy.fft.idct(values[:, None] * spectrum, axis=0, norm="ortho")

    return LinearOperator((ORDER, ORDER), times, matmat=times, dtype=np.float64)


def _against_hutchinson(label: str, values: Array) -> Race:
    M, exact = _with_spectrum(values), values.sum()
    results = [sl.trace(M, tol=TOLERANCE, rng=seed) for seed in range(SEEDS)]
    # A probe of signs has twice the variance of the entries off the diagonal, which is near even.
    variance = 2 * (values @ values - exact**2 / ORDER)
    probes = math.ceil(variance * (scipy.special.ndtri(0.995) / (TOLERANCE * exact)) ** 2)
    products = float(np.mean([result.products for result in results]))
    error = max(abs(result.value / exact - 1) for result in results)
    work = f"trace, eigenvalues {label}"
    return Race(work, "Hutchinson", products, probes, error, None, unit="products")


def _by_lu(M: Any) -> float:
    factors = splu(M, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return float(np.log(factors.U.diagonal()).sum())


def _against_lu() -> Race:
    L = scipy.sparse.csgraph.laplacian(datasets.neighbours()[:NODES, :NODES], normed=True)
    M = scipy.sparse.csr_array(L + SHIFT * scipy.sparse.eye_array(NODES))
    by_columns = M.tocsc()
    calls = (lambda: sl.logdet(M)), lambda: _by_lu(by_columns)
    work = f"log-determinant, {NODES:,} nodes"
    return _against_exact(work, "`splu`", *calls, setting="minimum degree, no pivoting")


def _against_exact(
    work: str, peer: str, ours: Callable[[], Any], exact: Callable[[], Any], setting: str = ""
) -> Race:
    mine, theirs = race({"ours": ours, "exact": exact}, score=float, budget=8).values()
    error = max(abs(value / theirs.scores[0] - 1) for value in mine.scores)
    return Race(work, peer, mine.seconds, theirs.seconds, error, None, setting=setting)


def _points(n: int) -> Array:
    return 2 * np.random.default_rng(0).random((n, 4))


def _formed(X: Array) -> Array:
    """Matérn-3/2 plus the noise, in strips that stay in the cache."""
    K = np.empty((len(X), len(X)))
    for start in range(0, len(X), 16):
        z = cdist(3**0.5 * X[start : start + 16], 3**0.5 * X)
        np.multiply(1 + z, np.exp(-z), out=K[start : start + 16])
    K.flat[:: len(X) + 1] += NOISE
    return K


def _by_cholesky(X: Array) -> float:
    """In two blocks, as OpenBLAS's threads can crash on the whole matrix."""
    K, h = _formed(X).T, len(X) // 2
    first = scipy.linalg.cholesky(K[:h, :h], lower=True, check_finite=False)
    W = scipy.linalg.solve_triangular(first, K[:h, h:], lower=True, check_finite=False)
    schur = scipy.linalg.blas.dsyrk(-1.0, W, 1.0, K[h:, h:], trans=1, lower=1)
    second = scipy.linalg.cholesky(schur, lower=True, overwrite_a=True, check_finite=False)
    return float(2 * np.log([first.diagonal(), second.diagonal()]).sum())


def _held_kernel() -> Race:
    K, work = _formed(_points(HELD_POINTS)), f"`logdet`, dense kernel of {HELD_POINTS:,} points"
    return _against_exact(work, "`slogdet`", lambda: sl.logdet(K), lambda: np.linalg.slogdet(K)[1])


def _kernel_matrix() -> Race:
    X, work = _points(POINTS), f"`logdet`, `KernelMatrix` of {POINTS:,} points"
    K = sl.KernelMatrix(X, "matern", length_scale=1.0)
    calls = (lambda: sl.logdet(K, shift=NOISE)), lambda: _by_cholesky(X)
    return _against_exact(work, "Cholesky", *calls, setting="with forming the kernel")


def main() -> Section:
    places = np.arange(1.0, ORDER + 1)
    section = Section("Traces")
    section.text(f"""
        All to 1%; the error is the worst relative one. The traces are of operators of order
        {ORDER:,}, over {SEEDS} seeds. Hutchinson's count is the least that gives 99% confidence
        if a probe's variance is known, whereas `trace` must also measure it. The log-determinant is
        that of the normalised Laplacian, plus {SHIFT} I, of the first {NODES:,} nodes of
        *neighbours*; LU is exact. The kernels are Matérn-3/2 of unit length, plus {NOISE} I, on
        uniform points in [0, 2]⁴.
    """)
    spectra = {"1/i²": places**-2, "1/i": 1 / places, "1/√i": places**-0.5}
    races = [_against_hutchinson(*each) for each in spectra.items()]
    section.races([*races, _against_lu(), _held_kernel(), _kernel_matrix()])
    return section
