"""The small end of a graph's Laplacian: `eigh` beside SciPy's `eigsh` and `lobpcg`."""

import functools
import math
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
import scipy.sparse
from scipy.sparse.linalg import eigsh, lobpcg

import sketchlin as sl
from benchmarks import datasets
from benchmarks.cache import Array, cached_array
from benchmarks.harness import race, relative_error
from benchmarks.report import Section, format_error, format_ratio, format_seconds
from benchmarks.svd_tuning import TOLERANCE

RANKS = (16, 64)

Call = Callable[[], Array]


def _by_eigsh(adjacency: Any, rank: int, **options: Any) -> Array:
    values: Array = 1 - eigsh(adjacency, rank, which="LA", rng=0, **options)[0]
    return values


def _by_lobpcg(L: Any, rank: int, width: int, tol: float) -> Array:
    start = np.random.default_rng(0).standard_normal((L.shape[0], width))
    with warnings.catch_warnings(action="ignore"):  # Its spare vectors need not converge.
        return np.sort(lobpcg(L, start, tol=tol, largest=False, maxiter=200)[0])[:rank]


def _ladders(L: Any, rank: int) -> dict[str, list[dict[str, Call]]]:
    """For each peer, runs of settings whose tolerance tightens."""
    adjacency = (scipy.sparse.eye_array(L.shape[0]) - L).tocsr()
    return {
        "eigsh": [
            {
                f"`eigsh`, `tol={tol}, ncv={ncv}`": functools.partial(
                    _by_eigsh, adjacency, rank, tol=tol, ncv=ncv
                )
                for tol in (1e-2, 3e-3, 1e-3, 3e-4, 1e-4)
            }
            for ncv in (3 * rank // 2, 2 * rank + 1, 3 * rank)
        ],
        "lobpcg": [
            {
                f"`lobpcg`, `tol={tol}`, {rank + 4} vectors": functools.partial(
                    _by_lobpcg, L, rank, rank + 4, tol
                )
                for tol in (3e-3, 1e-3, 3e-4)
            }
        ],
    }


def _error(values: Array, exact: Array) -> float:
    """The first value is zero, which has no relative error."""
    return relative_error(-np.sort(values)[1:], -exact[1:])


def _tuned(name: str, ladders: list[dict[str, Call]], exact: Array) -> dict[str, Call]:
    """The fastest setting that is accurate enough; each ladder is climbed to its first."""

    def search() -> Array:
        best = math.inf, ""
        for ladder in ladders:
            for label, call in ladder.items():
                start = time.perf_counter()
                if _error(call(), exact) <= TOLERANCE:
                    best = min(best, (time.perf_counter() - start, label))
                    break
        return np.array(best[1])

    label = str(cached_array(f"{name}_setting_{scipy.__version__}", search))
    return {key: call for ladder in ladders for key, call in ladder.items() if key == label}


def _rows(L: Any, rank: int, exact: Array) -> list[list[object]]:
    calls: dict[str, Call] = {"ours": lambda: sl.eigh(L, rank, which="smallest").eigenvalues}
    for peer, ladders in _ladders(L, rank).items():
        calls |= _tuned(f"neighbours_{rank}_{peer}", ladders, exact)
    timings = race(calls, score=lambda values: _error(values, exact), repeats=7, budget=5)
    shown = {
        name: f"{format_seconds(timing.seconds)} ({format_error(timing.worst_score)})"
        for name, timing in timings.items()
    }
    ours = timings.pop("ours").seconds
    return [
        [rank, name, shown[name], shown["ours"], f"**{format_ratio(timing.seconds / ours)}**"]
        for name, timing in timings.items()
    ]


def main() -> Section:
    L = datasets.neighbours_laplacian()
    exact = cached_array(
        "neighbours_eigenvalues",
        lambda: np.sort(eigsh(L, max(RANKS), which="SA", tol=1e-8, rng=0)[0]),
    )
    rows = [row for rank in RANKS for row in _rows(L, rank, exact)]
    section = Section("Eigenvectors of a graph")
    section.text(f"""
        The smallest eigenpairs of the normalised Laplacian L of fashion's 15-neighbour graph:
        {L.shape[0]:,} nodes and {L.nnz:,} entries, in float64. `eigh` runs with its defaults. Each
        peer has the fastest setting that a search, which knew the answer, found to reach 1e-3.
        `eigsh` gets I − L ready-made, and is asked for its largest values. The error, in brackets,
        is the largest relative one of a non-zero value.
    """)
    section.table(["pairs", "against", "its time", "sketchlin", "speed-up"], rows)
    return section
