"""`trace`: does it miss `tol` at most once in a hundred, and is `standard_error` what it says?

A case is many runs on one matrix. Its counts are held to binomial thresholds.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.stats

import sketchlin as sl
from benchmarks.calibration.cases import Outcome, Setting, observed, share
from benchmarks.spectra import Generator

CASES = 20
_RUNS, _CHANCE = 100, 1e-4
_ORDER = 1000
_FUNCTIONS = np.log2, np.sqrt, np.reciprocal


def case(rng: Generator) -> Iterator[Outcome]:
    function = _FUNCTIONS[rng.integers(len(_FUNCTIONS))] if rng.random() < 0.5 else None
    # The plain trace of stored entries is exact, and so is any that would take too many probes.
    setting = Setting.draw(rng, ("sparse", "operator") if function else ("operator",))
    places, is_steep = np.arange(1.0, _ORDER + 1), rng.random() < 0.5
    values = places**-2 + 0.05 * bool(function) if is_steep else 1 + places / 100
    tol = 0.01 if is_steep != bool(function) else 0.003
    setting = replace(setting, spectrum="steep" if is_steep else "flat", tol=tol)
    M = setting.given(setting.matrix(values, rng, hermitian=True))
    exact = (function(values) if function else values).sum()
    runs = [observed(sl.trace, M, function=function, tol=tol, rng=rng) for _ in range(_RUNS)]
    results = [result for result, warned in runs if result.standard_error and not warned]
    if not (count := len(results)):
        return

    def outcome(promise: str, events: int, chance: float) -> Outcome:
        call = f"`trace{'(function=)' if function else ''}`, {_RUNS} runs a case"
        most = scipy.stats.binom.isf(_CHANCE, count, chance)
        return setting.outcome(call, promise, count < _RUNS / 2, share(events, most))

    errors = np.abs([result.value - exact for result in results])
    yield outcome("1% miss `tol`", (errors > tol * abs(exact)).sum(), 0.01)
    # The mean of 16 or more samples is over one standard error off as often as Student's t is.
    beyond = (errors > [result.standard_error for result in results]).sum()
    yield outcome("`standard_error` is not too small", beyond, 2 * scipy.stats.t.sf(1, 15))
    if not function:  # With one, it also holds a bound on the error of quadrature.
        yield outcome("nor too large", count - beyond, 1 - 2 * scipy.stats.norm.sf(1))
