"""`lstsq` beside LAPACK's drivers on dense problems, `lsmr` on sparse ones, and `RidgeCV`."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from sklearn.linear_model import RidgeCV

import sketchlin as sl
from benchmarks import datasets
from benchmarks.cache import Array
from benchmarks.harness import Score, race
from benchmarks.report import Race, Section

CONDITION, NOISE = 1e8, 1e-3
SAME_RESIDUAL = 1e-6


def _gels(A: Array, b: Array) -> Array:
    work = int(scipy.linalg.lapack.dgels_lwork(*A.shape, b.shape[1])[0])
    return np.asarray(scipy.linalg.lapack.dgels(A, b, lwork=work)[1][: A.shape[1]])


# `gelsy` and `gelss` add pivoting or a slower SVD to the same QR factorization.
DRIVERS: dict[str, Callable[[Array, Array], Array]] = {
    "`gels`": _gels,
    "`gelsd`": lambda A, b: scipy.linalg.lstsq(A, b, check_finite=False)[0],
}


def ill_conditioned(n: int, d: int) -> tuple[Array, Array, Array, Array]:
    """A, b, and A's singular values and vectors to within about √(d/n). No scaling helps it."""
    rng = np.random.default_rng(0)
    s, Vh = np.geomspace(1, 1 / CONDITION, d), np.linalg.qr(rng.standard_normal((d, d)))[0]
    A = np.empty((n, d))
    for rows in np.array_split(A, 20):
        np.matmul(rng.standard_normal(rows.shape), s[:, None] * Vh / n**0.5, out=rows)
    fit = A @ rng.standard_normal((d, 1))
    return A, fit + NOISE * fit.std() * rng.standard_normal((n, 1)), s, Vh


def collinear(n: int = 500_000, d: int = 1000) -> tuple[Any, Array]:
    """Half the columns are noisy copies of the others, and units span six decades."""
    rng = np.random.default_rng(0)
    shape, draw = (n, d // 2), rng.standard_normal
    count = n * d // 400
    places = rng.integers(n, size=count), rng.integers(d // 2, size=count)
    first = scipy.sparse.csr_array((draw(count), places), shape=shape)
    copies = first.copy()
    copies.data *= 1 + np.geomspace(0.1, 0.003, d // 2)[first.indices] * draw(first.nnz)
    plain = scipy.sparse.hstack([first, copies], format="csr")
    units = scipy.sparse.diags_array(10 ** rng.uniform(-3, 3, d))
    return scipy.sparse.csr_array(plain @ units), plain @ draw(d) + 0.1 * draw(n)


def _dense(work: str, A: Array, b: Array, s: Array, Vh: Array) -> Race:
    def backward_error(result: Any) -> Score:
        x = getattr(result, "x", result)
        r = b - A @ x
        weights = np.hypot(s[:, None] * np.linalg.norm(x, axis=0), np.linalg.norm(r, axis=0))
        error = np.linalg.norm(Vh @ (A.T @ r) / weights, axis=0).max() / s.max()
        return Score(float(error), getattr(result, "method", ""))

    calls: dict[str, Callable[[], Any]] = {"ours": lambda: sl.lstsq(A, b)}
    calls |= {name: functools.partial(driver, A, b) for name, driver in DRIVERS.items()}
    timings = race(calls, score=backward_error, repeats=3, budget=6)
    best = min(DRIVERS, key=lambda name: timings[name].seconds)
    return Race.of(work, "LAPACK", timings["ours"], timings[best], setting=best)


def _fashion() -> Race:
    A, b = datasets.matrix("fashion"), np.eye(10)[datasets.fashion_labels()]
    values, V = np.linalg.eigh(A.T @ A)
    return _dense("`lstsq`, fashion, 10 classes", A, b, np.sqrt(values), V.T)


def _sparse() -> Race:
    A, b = collinear()
    units = 1 / scipy.sparse.linalg.norm(A, axis=0)
    scaled = A @ scipy.sparse.diags_array(units)
    exact = units * scipy.linalg.solve((scaled.T @ scaled).toarray(), scaled.T @ b)
    least = np.linalg.norm(b - A @ exact)

    def excess(result: Any) -> Score:
        residual = np.linalg.norm(b - A @ getattr(result, "x", result))
        return Score(abs(float(residual / least) - 1), getattr(result, "method", ""))

    def lsmr(steps: int) -> Array:
        found = scipy.sparse.linalg.lsmr(scaled, b, atol=0, btol=0, conlim=0, maxiter=steps)
        return np.asarray(units * found[0])

    steps = _steps_needed(scaled, b, float(least))
    calls = {"ours": lambda: sl.lstsq(A, b), "lsmr": lambda: lsmr(steps)}
    timings = race(calls, score=excess, repeats=5, budget=4)
    setting = f"unit columns, {steps:,} steps"
    work = "`lstsq`, 500,000×1,000 sparse"
    return Race.of(work, "`lsmr`", timings["ours"], timings["lsmr"], setting=setting)


def _steps_needed(A: Any, b: Array, least: float) -> int:
    """Found on the triangular factor, on which `lsmr` takes the same steps far faster."""
    R = scipy.linalg.cholesky((A.T @ A).toarray())
    c = scipy.linalg.solve_triangular(R, A.T @ b, trans="T")
    options = {"atol": 0, "btol": 0, "conlim": 0}
    for steps in np.geomspace(50, 5000, 40).astype(int):
        left = scipy.sparse.linalg.lsmr(R, c, maxiter=steps, **options)[3]
        if np.hypot(left, least) < least * (1 + SAME_RESIDUAL):
            break
    return int(steps)


def _two_entries_a_row(n: int = 200_000, d: int = 8000) -> Race:
    rng = np.random.default_rng(0)
    places = np.arange(n).repeat(2), rng.integers(d, size=2 * n)
    A = scipy.sparse.csr_array((rng.standard_normal(2 * n), places), shape=(n, d))
    b = rng.standard_normal(n)

    def gradient(result: Any) -> Score:
        r = b - A @ getattr(result, "x", result)
        error = np.linalg.norm(A.T @ r) / scipy.sparse.linalg.norm(A) / np.linalg.norm(r)
        return Score(float(error), getattr(result, "method", ""))

    calls = {
        "ours": lambda: sl.lstsq(A, b, rng=0),
        "lsmr": lambda: scipy.sparse.linalg.lsmr(A, b, atol=1e-12, btol=1e-12)[0],
    }
    timings = race(calls, score=gradient, repeats=5, budget=2)
    work = f"`lstsq`, {n:,}×{d:,}, two entries a row"
    return Race.of(work, "`lsmr`", timings["ours"], timings["lsmr"], setting="to 1e-12")


def _ridges() -> Race:
    A, b = datasets.matrix("fashion"), datasets.fashion_labels().astype(float)
    ridges, scale = np.geomspace(1e-2, 1e6, 20), np.linalg.norm(A.T @ b)

    def gradient(result: Any) -> Score:
        is_ours = isinstance(result, sl.LstsqResult)
        x, ridge = (result.x.T, ridges) if is_ours else (result.coef_[:, None], result.alpha_)
        error = np.linalg.norm(A.T @ (b[:, None] - A @ x) - ridge * x, axis=0).max() / scale
        return Score(float(error), getattr(result, "method", ""))

    calls = {
        "ours": lambda: sl.lstsq(A, b, ridge=ridges),
        "RidgeCV": lambda: RidgeCV(ridges, fit_intercept=False).fit(A, b),
    }
    timings = race(calls, score=gradient, repeats=3, budget=5)
    return Race.of("`lstsq`, fashion, 20 ridges", "`RidgeCV`", timings["ours"], timings["RidgeCV"])


def main() -> Section:
    section = Section("Least squares")
    section.text(f"""
        The synthetic dense matrices have condition 1e8, which no scaling of columns
        lowers, and noise of {NOISE:.1%} in b; fashion is fitted to its one-hot labels. The peer is
        the faster of two LAPACK drivers, and the error is the backward error over ‖A‖₂. The
        synthetic sparse matrix is 0.5% non-zero, with units over six decades and a noisy copy of
        each column. There the error is the residual's excess over the least, and `lsmr` gets
        scaled columns for free and just the steps that bring it to 1e-6. With two entries a row,
        the error is ‖Aᴴr‖ / (‖A‖_F ‖r‖). For the ridges, it is the gradient's norm over ‖Aᴴb‖;
        `RidgeCV` also gives each ridge's leave-one-out error, but only the best one's solution.
    """)
    shapes = (200_000, 500), (100_000, 2000)
    races = [_dense(f"`lstsq`, {n:,}×{d:,}", *ill_conditioned(n, d)) for n, d in shapes]
    section.races([*races, _fashion(), _ridges(), _sparse(), _two_entries_a_row()])
    return section
