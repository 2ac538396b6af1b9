"""`diagonal`, `spectral_density` and `logdet`: do the errors stay within what is promised?

A case is many runs on one matrix, or many questions to one density.
"""

from collections.abc import Iterator
from dataclasses import replace
from unittest import mock

import numpy as np
import scipy.stats
from scipy.sparse.linalg import aslinearoperator

import sketchlin as sl
from benchmarks.calibration.cases import Outcome, Setting, observed, share
from benchmarks.spectra import Generator
from sketchlin.traces import logdet, plan

KINDS = "diagonal", "density", "logdet"
CASES = 36
_CHANCE = 1e-4


def case(rng: Generator, kind: str) -> Iterator[Outcome]:
    if kind == "diagonal":
        return _diagonal(rng)
    return _density(rng) if kind == "density" else _logdet(rng)


def _misses(setting: Setting, call: str, missed: list[bool], runs: int) -> Outcome:
    """`missed` is for the runs that gave no warning."""
    most = scipy.stats.binom.isf(_CHANCE, max(len(missed), 1), 0.01)
    call = f"{call}, {runs} runs a case"
    return setting.outcome(call, "1% miss `tol`", len(missed) < runs / 2, share(sum(missed), most))


def _diagonal(rng: Generator, runs: int = 40, n: int = 1000) -> Iterator[Outcome]:
    setting = replace(Setting.draw(rng, ("operator",)), tol=float(rng.choice([0.1, 0.2])))
    M = setting.matrix(setting.values(n, rng), rng, hermitian=True).astype(setting.dtype)
    exact, operator = M.diagonal().astype(complex), aslinearoperator(M)
    if rng.random() < 0.5:  # A part that only deflation can find.
        U = rng.standard_normal((n, 3)) * np.sqrt(np.abs(exact).mean())
        low_rank = aslinearoperator(U.astype(setting.dtype))
        exact, operator = exact + (U**2).sum(axis=1), operator + low_rank @ low_rank.T
    found = [observed(sl.diagonal, operator, tol=setting.tol, rng=rng) for _ in range(runs)]
    results = [result for result, warned in found if not warned]
    errors = np.array([np.linalg.norm(result.value - exact) for result in results])
    yield _misses(setting, "`diagonal`", list(errors > setting.tol * np.linalg.norm(exact)), runs)
    stated = np.linalg.norm([result.standard_error for result in results])
    if stated > 1e-4 * np.linalg.norm(exact):  # Otherwise they are exact, or nearly.
        # At worst, the squared errors add up to a χ² of as many degrees as there are runs.
        most = scipy.stats.chi2.isf(_CHANCE, runs) / runs
        used = float(np.abs(np.log(errors @ errors / stated**2)) / np.log(most))
        yield setting.outcome("`diagonal`", "`standard_error` is the error's size", False, used)


def _density(rng: Generator, n: int = 4200) -> Iterator[Outcome]:
    setting = replace(Setting.draw(rng, ("sparse", "operator")), tol=float(rng.choice([0.02, 0.1])))
    w = setting.values(n, rng) * rng.choice([1, rng.choice([1, -1])], n)
    M, call = setting.given(setting.matrix(w, rng, hermitian=True)), "`spectral_density`"
    d, warned = observed(sl.spectral_density, M, tol=setting.tol, rng=rng)
    norm = np.abs(w).max()
    rounding = 50 * setting.eps * norm
    distance = scipy.stats.wasserstein_distance(d.nodes, w, d.weights)
    used = share(distance, setting.tol * np.ptp(w) + rounding)
    yield setting.outcome(call, "nodes within `tol` of the width", warned, used)

    # Each question comes with the least and the most that its answer could be, given rounding.
    questions = []
    for low, high in np.sort([*rng.choice(w, (10, 2)), *rng.uniform(w.min(), w.max(), (10, 2))]):
        counts = [((low - x <= w) & (w <= high + x)).sum() for x in (-rounding, rounding)]
        questions.append(("count", observed(d.count, low, high), counts))
    for f in np.abs, lambda x: np.exp(-5 * x / norm), lambda x: np.sin(30 * x / norm) ** 2:
        sums = f(w + np.array([[-rounding], [0], [rounding]]))
        questions.append(("trace", observed(d.trace, f), [sums.min(0).sum(), sums.max(0).sum()]))
    most = scipy.stats.t.isf(_CHANCE / len(questions) / 2, 15)
    for method, (answer, warned), (least, largest) in questions:
        error, name = max(least - answer.value, answer.value - largest, 0), f"{call}'s `{method}`"
        used = share(error, max(0.1 * largest, 0.5 * (method == "count")))
        yield setting.outcome(name, "within `tol`", warned, used)
        used = share(error, most * answer.standard_error + 1e-12 * largest)
        yield setting.outcome(
            name, f"within {most:.1f} standard errors, warned or not", False, used
        )


def _logdet(rng: Generator, runs: int = 10, n: int = 1600) -> Iterator[Outcome]:
    setting = Setting.draw(rng, ("dense", "operator", "kernel"), complex_share=0)
    nu, shift = float(rng.choice([0.5, 1.5, 2.5])), 10 ** rng.uniform(-3, 0)
    X = rng.random((n, rng.integers(1, 6))).astype(setting.dtype)
    K = sl.KernelMatrix(X, "matern", nu=nu, length_scale=10 ** rng.uniform(-0.5, 0.5))
    dense = K @ np.eye(n)
    exact = np.linalg.slogdet(dense + shift * np.eye(n))[1]
    given = K if setting.container == "kernel" else setting.given(dense)
    tol, atol = (0.0, 20.0) if rng.random() < 0.5 else (0.02, 0.0)
    setting = replace(setting, spectrum=f"Matérn {nu} plus {shift:.2g}", tol=tol)
    allowed, options = max(tol * abs(exact), atol), {"shift": shift, "tol": tol, "atol": atol}
    result, warned = observed(sl.logdet, given, **options, rng=rng)
    yield setting.outcome("`logdet`", "within `tol`", warned, abs(result.value - exact) / allowed)
    # A matrix this small would be factored, so the plan is told that there is no room for that.
    with mock.patch.object(
        logdet, "plan_logdet", lambda problem, *_: plan.plan_logdet(problem, None, lambda _: False)
    ):
        found = [observed(sl.logdet, given, **options, rng=rng) for _ in range(runs)]
    missed = [abs(result.value - exact) > allowed for result, warned in found if not warned]
    yield _misses(setting, "`logdet` by quadrature", missed, runs)
