"""`lstsq`: is it as stable as LAPACK, within `tol`, and right about the rank, by every method?"""

from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np

import sketchlin as sl
from benchmarks.cache import Array
from benchmarks.calibration.cases import FLOOR, Outcome, Setting, dense, observed, share
from benchmarks.spectra import Generator
from sketchlin.equations.least_squares import driver
from sketchlin.equations.least_squares.plan import Attempt

CASES = 600
_WIDTH = 64
_CALL = "`lstsq`"
# The backward error of LAPACK itself varies by this many eps with the scaling of the columns.
_STABLE = 10


def case(rng: Generator) -> Iterator[Outcome]:
    setting = Setting.draw(rng)
    # Values stay clear of rounding or are zero, so that the rank is beyond dispute.
    values = setting.values(_WIDTH, rng)
    values = np.maximum(values / values[0], 1e3 * setting.eps)
    rank = _WIDTH - setting.rank * (rng.random() < 0.4)
    values[rank:] = 0
    A = setting.matrix(values, rng)
    if setting.container == "dense":
        A = np.linalg.qr(rng.standard_normal((10 * _WIDTH, len(A))))[0] @ A
    A = A.T if (is_wide := rng.random() < 0.3) else A
    given, A = setting.given(A), dense(A.astype(setting.dtype)).astype(A.dtype)
    noise = rng.choice([0, 1e-8, 1e-3, 1, 100]) * rng.standard_normal(len(A))
    b = (A @ rng.standard_normal(A.shape[1]) + noise).astype(setting.dtype)

    U, s, Vh = np.linalg.svd(A, full_matrices=False)
    if rng.random() < 0.3:
        yield from _with_ridge(
            given, A, b, float(s[0] ** 2 * 10 ** rng.uniform(-20, 2)), setting, rng
        )
        return
    tol = None if is_wide or rng.random() < 0.7 else setting.tol
    result, warned = _solved(given, b, setting, rng, tol=tol)
    x, b, fit = result.x.astype(A.dtype), b.astype(A.dtype), U[:, :rank].conj().T @ b
    residual = float(np.linalg.norm(b - A @ x))
    rounding = FLOOR * setting.eps * s[0] * np.linalg.norm(x)
    # Rounding turns the range and the null space by up to this angle.
    angle = FLOOR * setting.eps * s[0] / s[rank - 1]

    yield setting.outcome(_CALL, "the rank", warned, 0.0 if result.rank == rank else np.inf)
    allowed = FLOOR * (setting.eps * residual + np.finfo(float).eps * s[0] * np.linalg.norm(x))
    used = share(np.abs(result.residual - residual), allowed)
    yield setting.outcome(_CALL, "`residual` is that of x", warned, used)
    outside = np.linalg.norm(x - Vh[:rank].conj().T @ (Vh[:rank] @ x))
    # Having no basis of the null space, the iteration cannot remove its own rounding from it.
    allowed = (
        angle * np.linalg.norm(x) * (s[0] / s[rank - 1] if result.method == "iterative" else 1)
    )
    yield setting.outcome(_CALL, "least norm", warned, share(outside, allowed))
    if tol:
        allowed = tol * min(float(np.linalg.norm(fit)), residual) + rounding + angle * residual
        used = share(np.linalg.norm(A @ x - U[:, :rank] @ fit), allowed)
        yield setting.outcome(_CALL, "the fit within `tol`", warned, used)
    else:
        lapack = np.linalg.lstsq(A, b, rcond=s[rank - 1] / s[0] / 2)[0].astype(setting.dtype)
        ours, theirs = (_backward_error(A, s, Vh, b, each) for each in (x, lapack))
        kind = "full" if rank == _WIDTH else "deficient"
        used = share(ours, theirs + _STABLE * setting.eps)
        kind = f"iterative, {kind}" if result.method == "iterative" else kind
        promise = f"{kind} rank: LAPACK's backward error + {_STABLE} eps"
        yield setting.outcome(_CALL, promise, warned, used)


def _with_ridge(
    given: Any, A: Array, b: Array, ridge: float, setting: Setting, rng: Generator
) -> Iterator[Outcome]:
    others = ridge * 10 ** rng.uniform(-8, 8, 3) * [rng.integers(2), 1, 1]
    is_alone = rng.random() < 0.5
    result, warned = _solved(given, b, setting, rng, ridge=ridge if is_alone else [ridge, *others])
    d, found = A.shape[1], result.x if is_alone else result.x[0]
    stacked, padded = np.vstack([A, ridge**0.5 * np.eye(d)]), np.pad(b.astype(A.dtype), (0, d))
    lapack = np.linalg.lstsq(stacked, padded)[0]
    ours, theirs = (float(np.linalg.norm(stacked @ x - padded)) for x in (found, lapack))
    rounding = setting.eps * (np.linalg.norm(A) * np.linalg.norm(lapack) + np.linalg.norm(b))
    used = share(max(ours - theirs, 0), _STABLE * rounding)
    kind = "a ridge" if is_alone else "one of four ridges"
    yield setting.outcome(_CALL, f"{kind}: LAPACK's objective + {_STABLE} eps", warned, used)


def _solved(
    A: Any, b: Array, setting: Setting, rng: Generator, **options: Any
) -> tuple[sl.LstsqResult, bool]:
    """Starts with any attempt, since the plan gives a problem this small to LAPACK."""
    sketch = Attempt("sketch", 8 * _WIDTH, 4)
    firsts = [Attempt("exact"), Attempt("gram"), Attempt("gram", is_single=True), sketch]
    first = [] if setting.container == "operator" else [firsts[rng.integers(len(firsts))]]
    if isinstance(options.get("ridge"), list):
        first = []
    if setting.container != "dense" and rng.random() < 0.6:
        first = [Attempt("iterative", steps=8 * _WIDTH)]
    with mock.patch.object(driver, "plan", return_value=[*first, Attempt("gram")]):
        return observed(sl.lstsq, A, b, rng=rng, **options)


def _backward_error(A: Array, s: Array, Vh: Array, b: Array, x: Array) -> float:
    """Karlson and Waldén's estimate, over ‖A‖_F."""
    r = b - A @ x
    weights = np.hypot(s * np.linalg.norm(x), np.linalg.norm(r))
    return float(np.linalg.norm(Vh @ (A.conj().T @ r) / weights) / np.linalg.norm(s))
