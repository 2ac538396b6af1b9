"""A chosen rank, a warm start, `robust_pca`, and the products that an operator is asked for."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, eigsh

import sketchlin as sl
from benchmarks import datasets
from benchmarks.cache import Array
from benchmarks.extra import with_fast
from benchmarks.harness import Score, Timing, race, relative_error
from benchmarks.report import Race, Section, format_seconds

_CHANGE = 1e-3
_TOL = 1e-4


def _chosen_rank(*, is_fast: bool) -> Race:
    X, exact = datasets.cells("tall"), datasets.singular_values("cells_tall", centred=True)

    def call(rank: Any) -> sl.PCAResult:
        return with_fast(lambda: sl.pca(X, rank)) if is_fast else sl.pca(X, rank)

    def score(found: sl.PCAResult) -> Score:
        return Score(relative_error(found.singular_values, exact), f"rank {found.rank}")

    call("auto")
    timings = race({rank: functools.partial(call, rank) for rank in ("auto", 50)}, score=score)
    work = 'tall cells, `"auto"`' + (", `fast`" if is_fast else "")
    return Race.of(work, "ours at rank 50", timings["auto"], timings[50])


def _passes(timing: Timing) -> float:
    return float(np.median([each.passes for each in timing.scores]))


def _warm_start(name: str, A: Any, rank: int) -> Race:
    B, rng = A.copy(), np.random.default_rng(0)
    entries = B if isinstance(B, np.ndarray) else B.data
    entries *= 1 + _CHANGE * rng.standard_normal(entries.shape, np.float32)
    earlier, exact = sl.svd(A, rank), sl.svd(B, rank, tol=1e-6).s

    def score(found: sl.SVDResult) -> Score:
        return Score(relative_error(found.s, exact), found.method, found.passes)

    calls = {"warm": lambda: sl.svd(B, rank, start=earlier), "cold": lambda: sl.svd(B, rank)}
    warm, cold = race(calls, score=score, repeats=3).values()
    passes = _passes(warm), _passes(cold)
    errors = warm.worst_score.error, cold.worst_score.error
    times = f"{format_seconds(warm.seconds)} against {format_seconds(cold.seconds)}"
    return Race(
        f"{name}, rank {rank}, `start=`", "ours, cold", *passes, *errors, times, "", "passes"
    )


def _products(name: str, A: Any, exact: Array, rank: int) -> Race:
    """The leading eigenvalues of the operator AᵀA, by the vectors that it multiplies."""
    count = 0

    def multiply(V: Array) -> Array:
        nonlocal count
        count += V.size // len(V)
        return np.asarray(A.T @ (A @ V))

    def counted(call: Callable[[], Array]) -> tuple[int, float]:
        before, values = count, call()
        return count - before, relative_error(values, exact**2)

    M = LinearOperator((A.shape[1],) * 2, multiply, matmat=multiply, dtype=np.float64)
    ours = counted(lambda: sl.eigh(M, rank, rng=0).eigenvalues)
    theirs = counted(lambda: eigsh(M, rank, tol=1e-3, return_eigenvectors=False))
    costs = ours[0], theirs[0], ours[1], theirs[1]
    return Race(
        f"{name} as an operator, top {rank}", "`eigsh`", *costs, "", "`tol=1e-3`", "products"
    )


def lapack_pursuit(X: Array) -> Array:
    """The iteration of `robust_pca`, with a whole SVD in the input's precision each round."""
    X, rho = np.asfortranarray(X.T), 1.5
    penalty, tau = len(X) ** -0.5, float(np.linalg.norm(X))
    Y, L = np.zeros_like(X), np.zeros_like(X)
    while True:
        clipped = np.clip(X / tau - L + Y, -penalty, penalty)
        is_done = np.linalg.norm(clipped - Y) <= _TOL / 4 * np.linalg.norm(L)
        Z = rho * (L + clipped - Y) + clipped
        U, s, Vh = scipy.linalg.svd(Z, False, overwrite_a=True, check_finite=False)
        rank = np.count_nonzero(s > 1)
        L, Y, tau = ((Vh[:rank].T * (s[:rank] - 1)) @ U[:, :rank].T).T, clipped, tau / rho
        if is_done:
            return np.asarray(tau * L.T)


def _robust() -> Race:
    frames = datasets.video()
    X = frames.reshape(len(frames), -1).astype(np.float32)

    def objective(L: Any) -> float:
        L = np.asarray(L if isinstance(L, np.ndarray) else L.to_array(), np.float64)
        return float(np.linalg.svdvals(L.T).sum() + np.abs(X - L).sum() / X.shape[1] ** 0.5)

    calls = {
        "ours": lambda: sl.robust_pca(X, tol=_TOL).low_rank,
        "LAPACK": lambda: lapack_pursuit(X),
    }
    ours, theirs = race(calls, score=objective, repeats=2).values()
    least = min(ours.scores + theirs.scores)
    for timing in (ours, theirs):
        timing.scores = [value / least - 1 for value in timing.scores]
    return Race.of("`robust_pca`, video, float32", "the same on LAPACK's SVD", ours, theirs)


def main() -> Section:
    section = Section("A chosen rank, warm starts, outliers and operators")
    section.text(f"""
        Before a warm start, each entry is changed at random by {_CHANGE:.1%}; its cost is in
        passes, with the times beside it, and its error is against a run at `tol=1e-6`. The error of
        `robust_pca` is how far ‖L‖_* + λ‖X − L‖₁ lies above the better of the two answers.
    """)
    text, photo = datasets.text(), datasets.photo().astype(np.float64)
    section.races(
        [
            _chosen_rank(is_fast=False),
            _chosen_rank(is_fast=True),
            _warm_start("text", text, 10),
            _warm_start("text", text, 50),
            _warm_start("tall cells", datasets.cells("tall"), 10),
            _warm_start("photo", photo, 10),
            _robust(),
            *(_products("text", text, datasets.singular_values("text"), k) for k in (1, 10)),
        ]
    )
    return section
