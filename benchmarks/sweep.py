"""Is `method="auto"` the right choice, over shapes, ranks, densities and spectra?"""

import functools
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.utils.extmath import randomized_svd

import sketchlin as sl
from benchmarks.cache import Array
from benchmarks.exact import gram_values
from benchmarks.harness import Timing, race, relative_error
from benchmarks.report import Section, format_error, format_ratio, format_seconds
from benchmarks.selection import select
from benchmarks.svd_tuning import TOLERANCE
from benchmarks.sweep_matrices import CASES, Case

METHODS = ("exact", "krylov", "power")
PEERS = ("scikit-learn", "numpy")
BEHIND_OUR_BEST = 1.3
BEHIND_A_PEER = 1.15
# A time is steady once it has this many runs, and the best two are this close; or many runs.
STEADY_RUNS = 3
STEADY_SPREAD = 1.1
MANY_RUNS = 10
# A method that is known to be hopeless is left out: the power method needs gaps and a small rank.
POWER_RANK = 10
# A sparse matrix of more entries, zeros included, is not made dense for LAPACK.
DENSE_ENTRIES = 6_000_000
_BATCH_SECONDS = 0.02
_FIRST_BUDGET = 0.3
_SETTLING_BUDGET = 8.0


class Comparison:
    """The times of every contender at one rank of one matrix."""

    def __init__(self, calls: dict[str, Callable[[], Any]], exact: Array) -> None:
        self.calls, self.exact = calls, exact
        self.timings = {name: Timing() for name in calls}

    def run(self, names: Iterable[str], repeats: int = 1) -> None:
        calls = {name: self.calls[name] for name in names}
        more = race(
            calls,
            score=self._score,
            repeats=repeats,
            budget=_FIRST_BUDGET,
            batch_seconds=_BATCH_SECONDS,
        )
        for name, timing in more.items():
            self.timings[name].extend(timing)

    def settle(self) -> None:
        deadline = time.perf_counter() + _SETTLING_BUDGET
        while (names := self.in_doubt()) and time.perf_counter() < deadline:
            self.run(names)

    def in_doubt(self) -> list[str]:
        """Both sides of each surprising ratio that still rests on an unsteady time."""
        surprises = [name for name in self.calls if self.is_exception(name)]
        # Beating all our own methods is as suspect as losing to one.
        if self.behind(self.best_method()) * BEHIND_OUR_BEST < 1:
            surprises.append(self.best_method())
        rivals = [name for name in surprises if not (self._steady(name) and self._steady("auto"))]
        return ["auto", *rivals] if rivals else []

    def seconds(self, name: str) -> float:
        return min(self.timings[name].runs)

    def error(self, name: str) -> float:
        return float(self.timings[name].worst_score[0])

    def behind(self, name: str) -> float:
        return self.seconds("auto") / self.seconds(name)

    def best_method(self) -> str:
        forced = (name for name in METHODS if name in self.calls)
        return min(forced, key=lambda name: (self.error(name) > TOLERANCE, self.seconds(name)))

    def is_exception(self, name: str) -> bool:
        if name in PEERS:
            return self.behind(name) > BEHIND_A_PEER
        return name == self.best_method() and self.behind(name) > BEHIND_OUR_BEST

    def _steady(self, name: str) -> bool:
        runs = sorted(self.timings[name].runs)
        agree = len(runs) >= STEADY_RUNS and runs[1] <= STEADY_SPREAD * runs[0]
        return agree or len(runs) >= MANY_RUNS

    def _score(self, result: Any) -> tuple[float, str]:
        if isinstance(result, sl.SVDResult):
            return relative_error(result.s, self.exact), result.method
        return relative_error(result[1], self.exact), ""


def compare(case: Case, ranks: list[int]) -> Iterator[tuple[int, Comparison]]:
    A = case.build()
    dense = A
    if scipy.sparse.issparse(A):
        dense = A.toarray() if np.prod(A.shape) <= DENSE_ENTRIES else None
    exact = gram_values(A) if dense is None else np.linalg.svdvals(dense)
    # The full SVD is the same at every rank, so its runs are shared.
    full_svd = Timing()
    for rank in ranks:
        methods = ["auto", "exact", "krylov"]
        if rank <= POWER_RANK and case.spectrum != "flat":
            methods.append("power")
        calls: dict[str, Callable[[], Any]] = {
            name: functools.partial(sl.svd, A, rank, method=name, rng=0) for name in methods
        }
        calls["scikit-learn"] = functools.partial(randomized_svd, A, rank, random_state=0)
        if dense is not None:
            calls["numpy"] = functools.partial(np.linalg.svd, dense, full_matrices=False)
        comparison = Comparison(calls, exact)
        comparison.timings["numpy"] = full_svd
        comparison.run([name for name in calls if not comparison.timings[name].runs], repeats=2)
        comparison.settle()
        yield rank, comparison


def row(case: Case, rank: int, comparison: Comparison) -> list[str]:
    def marked(name: str, text: str) -> str:
        shown = f"**{text}**" if comparison.is_exception(name) else text
        return shown + " ?" * (name in comparison.in_doubt())

    def speed_up(peer: str) -> str:
        return marked(peer, format_ratio(1 / comparison.behind(peer)))

    best = comparison.best_method()
    error, method = comparison.timings["auto"].worst_score
    ours = f"{format_seconds(comparison.seconds('auto'))} ({format_error(error)})"
    return [
        case.name,
        str(rank),
        ours if error <= TOLERANCE else f"**{ours}**",
        method,
        marked(best, f"{format_ratio(comparison.behind(best))} {best}"),
        f"{speed_up('scikit-learn')} ({format_error(comparison.error('scikit-learn'))})",
        speed_up("numpy") if "numpy" in comparison.calls else "",
        str(len(comparison.timings["auto"].runs)),
    ]


def main(only: str = "") -> Section:
    labels = {f"{case.name}, rank {rank}": (case, rank) for case in CASES for rank in case.ranks}
    chosen = [labels[label] for label in select(labels, only)]
    section = Section("The choice of method", packages=["scikit-learn"])
    rows = []
    for case in CASES:
        if ranks := [rank for each, rank in chosen if each is case]:
            rows += [row(case, *outcome) for outcome in compare(case, ranks)]
    exceptions = [each for each in rows if any(cell.startswith("**") for cell in each)]
    if not only:
        section.text(f"""
            Default `svd` in float64 against each of its own methods, `randomized_svd` at its
            defaults and `numpy.linalg.svd`. That gets a dense copy made beforehand, and is left out
            for sparse matrices of over {DENSE_ENTRIES:,} entries. *Decaying* is σᵢ = i^-0.75, or
            for a sparse matrix columns (rows, if it is wide) that shrink as 1/√j. *Spiked* stops
            shrinking after ten, which leaves a flat bulk of noise, and *flat* is noise alone. The
            power method runs only up to rank {POWER_RANK}, and not on flat spectra. Errors in the
            singular values are in brackets; scikit-learn's time counts whatever its error.

            An exception, in bold, is over {BEHIND_OUR_BEST}× the time of our best method, over
            {BEHIND_A_PEER}× that of a peer, or an error over 1e-3. {len(exceptions)} of the
            {len(rows)} cases have one.

            A time is the best of the runs, and short calls are timed in batches. Every contender
            runs twice, or once if it takes over {format_seconds(_FIRST_BUDGET)}.
            Where `"auto"` looks too slow, or {BEHIND_OUR_BEST}× faster than all our methods, both
            sides run again until that passes or both are steady: there are {MANY_RUNS} runs, or the
            best two of at least {STEADY_RUNS} agree to {STEADY_SPREAD - 1:.0%}.
            A "?" marks a ratio that had not settled after {_SETTLING_BUDGET:g} s of this.
        """)
    header = ["matrix", "rank", "auto", "took", "time ÷ our best"]
    section.table([*header, "speed-up on scikit-learn", "on the exact SVD", "runs"], rows)
    return section
