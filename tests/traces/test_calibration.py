"""The confidence and the standard error hold over many runs; each check may fail once in 1e6."""

import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from scipy.sparse.linalg import aslinearoperator

import sketchlin as sl
from tests.traces.operators import with_spectrum

RUNS, CHANCE = 100, 1e-6
PLACES = np.arange(1.0, 1001)


def spiked():
    """A probe's sample is a χ² of one degree, and `tol` is where stopping early misleads most."""
    u = aslinearoperator(np.full((1000, 1), 1000**-0.5))
    return u @ u.T + aslinearoperator(scipy.sparse.eye_array(1000) / 1000), None, 2.0, 0.4


def of_spectrum(w, f, tol):
    M = with_spectrum(w)
    return (M, f, f(w).sum(), tol) if f else (aslinearoperator(M), None, w.sum(), tol)


CASES = {
    "flat": lambda: of_spectrum(1 + PLACES / 100, None, 0.01),
    "steep": lambda: of_spectrum(PLACES**-2, None, 0.01),
    "one spike": spiked,
    "log": lambda: of_spectrum(1 + PLACES / 100, np.log2, 0.001),
}


@pytest.mark.parametrize("name", CASES)
def test_errors_are_as_large_as_they_are_said_to_be(name):
    M, f, exact, tol = CASES[name]()
    results = [sl.trace(M, function=f, tol=tol, rng=seed) for seed in range(RUNS)]
    assert all(result.converged and result.standard_error for result in results)
    errors = np.array([abs(result.value - exact) for result in results])
    assert (errors > tol * exact).sum() <= scipy.stats.binom.isf(CHANCE, RUNS, 0.01)

    # The mean of 16 or more samples is within one standard error as often as Student's t.
    inside = (errors < [result.standard_error for result in results]).sum()
    least, most = (2 * scipy.stats.t.cdf(1, degrees) - 1 for degrees in (15, np.inf))
    assert inside >= scipy.stats.binom.ppf(CHANCE, RUNS, least)
    assert inside <= scipy.stats.binom.isf(CHANCE, RUNS, most)
