"""`interpolative` and `cur`: is the reported error true, and is a target met?"""

from collections.abc import Iterator
from typing import Any

import numpy as np

import sketchlin as sl
from benchmarks.calibration.cases import Outcome, Setting, dense, observed, share
from benchmarks.spectra import Generator

CASES = 200
_SIZE = 160
_PROBES = 64
_LARGEST_COEFFICIENT = 4


def case(rng: Generator) -> Iterator[Outcome]:
    setting = Setting.draw(rng)
    values = setting.values(_SIZE, rng)
    A = setting.matrix(values, rng)
    given, A = setting.given(A), dense(A.astype(setting.dtype)).astype(A.dtype)
    best = np.linalg.norm(values[setting.rank :]) / np.linalg.norm(values)
    target = max(float(best), setting.eps) if rng.random() < 0.5 else None
    goal: dict[str, Any] = {"error": target} if target else {"rank": setting.rank}

    result: Any
    if rng.random() < 0.4:
        call, (result, warned) = "`cur`", observed(sl.cur, given, rng=rng, **goal)
    else:
        call, axis = "`interpolative`", int(rng.integers(2))
        result, warned = observed(sl.interpolative, given, axis=axis, rng=rng, **goal)
        used = share(np.abs(result.coefficients), _LARGEST_COEFFICIENT)
        yield setting.outcome(call, f"coefficients at most {_LARGEST_COEFFICIENT}", False, used)
    true = float(np.linalg.norm(A - result.to_array()) / np.linalg.norm(A))
    yield setting.as_reported(call, result.error, true, _PROBES * (setting.container == "operator"))
    if target:
        yield setting.outcome(call, "the target is met", warned, share(true, target + setting.eps))
