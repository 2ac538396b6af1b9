"""`trace` beside plain Hutchinson probes, and its log-determinant beside sparse LU."""

import math
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse
import scipy.special
from scipy.sparse.linalg import LinearOperator, splu

import sketchlin as sl
from benchmarks import datasets
from benchmarks.cache import Array
from benchmarks.harness import race
from benchmarks.report import Race, Section

TOLERANCE = 1e-2
ORDER, SEEDS = 20_000, 20
NODES, SHIFT = 40_000, 0.1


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
    calls = {"ours": lambda: float(sl.trace(M, function=np.log)), "LU": lambda: _by_lu(by_columns)}
    ours, lu = race(calls, score=float).values()
    error = max(abs(value / lu.scores[0] - 1) for value in ours.scores)
    work, setting = f"log-determinant, {NODES:,} nodes", "minimum degree, no pivoting"
    return Race(work, "`splu`", ours.seconds, lu.seconds, error, None, setting=setting)


def main() -> Section:
    places = np.arange(1.0, ORDER + 1)
    section = Section("Traces")
    section.text(f"""
        All to 1%; the error is the worst relative one. The traces are of operators of order
        {ORDER:,}, over {SEEDS} seeds. Hutchinson's count is the least that gives 99% confidence
        if a probe's variance is known, whereas `trace` must also measure it. The log-determinant is
        that of the normalised Laplacian, plus {SHIFT} I, of the first {NODES:,} nodes of
        *neighbours*; LU is exact.
    """)
    spectra = {"1/i²": places**-2, "1/i": 1 / places, "1/√i": places**-0.5}
    section.races([*(_against_hutchinson(*each) for each in spectra.items()), _against_lu()])
    return section
