"""`svd` and `pca` on the work that users bring: sparse, float32, bytes, operators, small."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import aslinearoperator
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA

import sketchlin as sl
from benchmarks import datasets, workloads_on_disk
from benchmarks.cache import Array
from benchmarks.harness import Timing, race, relative_error
from benchmarks.report import Section, format_error, format_ratio, format_seconds
from benchmarks.selection import select
from benchmarks.svd_peers import ARPACK, LOBPCG, PROPACK, Options, spelled
from benchmarks.svd_tuning import TOLERANCE, Problem, fastest_settings

_OURS = "sketchlin"
_BATCH_SECONDS = 0.05
_BUDGET_SECONDS = 3.0


class Answer(NamedTuple):
    """The score of one run. The error comes first, so that the worst run is the largest."""

    error: float
    rank: int
    method: str = ""
    passes: int = 0


@dataclass(frozen=True)
class Contender:
    """`call` returns singular values, or one of our results."""

    call: Callable[[], Any]
    exact: Array


@dataclass(frozen=True)
class Workload:
    """Each of the `rivals` gets a row, unless only the fastest accurate one is wanted."""

    ours: Contender
    rivals: dict[str, Contender]
    fastest_only: bool = False


def _against_pca(
    X: Any, exact: Array, rank: int | None = None, variance: float | None = None
) -> Workload:
    def theirs() -> Any:
        return PCA(rank or variance, random_state=0).fit(X).singular_values_

    ours = Contender(lambda: sl.pca(X, rank, variance=variance), exact)
    return Workload(ours, {"`PCA`": Contender(theirs, exact)})


def _synthetic(name: str) -> Workload:
    exact = datasets.singular_values(name, centred=True)
    return _against_pca(datasets.matrix(name), exact, datasets.SYNTHETIC_RANKS[name])


def _scaled_cells() -> Workload:
    X, rank = datasets.cells("tall"), datasets.SYNTHETIC_RANKS["cells_tall"]

    def ours(*, scale: bool) -> Contender:
        exact = datasets.singular_values("cells_tall", centred=True, scaled=scale)
        return Contender(lambda: sl.pca(X, rank, scale=scale), exact)

    return Workload(ours(scale=True), {"our own unscaled call": ours(scale=False)})


def _fashion(dtype: str, rank: int | None = None, variance: float | None = None) -> Workload:
    exact = datasets.singular_values("fashion", centred=True)
    return _against_pca(datasets.fashion().astype(dtype), exact, rank, variance)


def _digits() -> Workload:
    X = np.ascontiguousarray(load_digits().data)
    return _against_pca(X, np.linalg.svdvals(X - X.mean(axis=0)), 10)


def _against_best_svds(name: str, dtype: str, rank: int) -> Workload:
    A, exact = datasets.matrix(name).astype(dtype), datasets.singular_values(name)
    peers = [ARPACK, PROPACK, LOBPCG]
    settings = fastest_settings(peers, Problem(f"{name}_{dtype}_rank_{rank}", A, rank, exact))
    rivals = {
        f"{peer.name}, {spelled(options)}": Contender(peer.prepare(A, rank, options), exact)
        for peer, options in zip(peers, settings, strict=True)
        if options is not None
    }
    return Workload(Contender(lambda: sl.svd(A, rank), exact), rivals, fastest_only=True)


def _text_operator() -> Workload:
    # The operator's products are the matrix's, so one search serves both.
    text = Problem.of("text")
    (tuned,) = fastest_settings([PROPACK], text)
    A = aslinearoperator(text.A)
    settings: dict[str, Options] = {"defaults": {}} | ({spelled(tuned): tuned} if tuned else {})
    rivals = {
        f"{PROPACK.name}, {name}": Contender(PROPACK.prepare(A, text.rank, options), text.exact)
        for name, options in settings.items()
    }
    return Workload(Contender(lambda: sl.svd(A, text.rank), text.exact), rivals)


def _tiny() -> Workload:
    A = np.random.default_rng(0).standard_normal((40, 20))
    exact = np.linalg.svdvals(A)
    theirs = Contender(lambda: np.linalg.svd(A, full_matrices=False)[1], exact)
    return Workload(Contender(lambda: sl.svd(A, 5), exact), {"`numpy.linalg.svd`": theirs})


WORKLOADS: dict[str, Callable[[], Workload]] = {
    "`pca`, synthetic tall cells": lambda: _synthetic("cells_tall"),
    "`pca`, the same cells, `scale=True`": _scaled_cells,
    "`pca`, synthetic wide cells": lambda: _synthetic("cells_wide"),
    "`pca`, synthetic genotypes": lambda: _synthetic("wide_sparse"),
    "`svd`, video as float32": lambda: _against_best_svds("video", "float32", 10),
    "`svd`, text as a `LinearOperator`": _text_operator,
    "`svd`, text at rank 2": lambda: _against_best_svds("text", "float64", 2),
    "`pca`, fashion as float32": lambda: _fashion("float32", 50),
    "`pca`, fashion as uint8": lambda: _fashion("uint8", 50),
    "`pca`, fashion, `variance=0.95`": lambda: _fashion("float64", variance=0.95),
    "`pca`, digits": _digits,
    "`svd`, 40×20 Gaussian": _tiny,
}


def _run(contender: Contender) -> tuple[Any, Array]:
    return contender.call(), contender.exact


def _score(outcome: tuple[Any, Array]) -> Answer:
    result, exact = outcome
    if isinstance(result, np.ndarray):
        return Answer(relative_error(result, exact), len(result))
    values = result.s if isinstance(result, sl.SVDResult) else result.singular_values
    return Answer(relative_error(values, exact), len(values), result.method, result.passes)


def _misses(timing: Timing) -> bool:
    return not all(answer.error <= TOLERANCE for answer in timing.scores)


def _time_and_error(timing: Timing) -> str:
    error = format_error(timing.worst_score.error) + (", **misses**" if _misses(timing) else "")
    return f"{format_seconds(timing.seconds)} ({error})"


def _rows(label: str, workload: Workload) -> list[list[object]]:
    contenders = {_OURS: workload.ours} | workload.rivals
    calls = {name: functools.partial(_run, each) for name, each in contenders.items()}
    rivals = race(
        calls, score=_score, repeats=7, budget=_BUDGET_SECONDS, batch_seconds=_BATCH_SECONDS
    )
    ours = rivals.pop(_OURS)
    if workload.fastest_only:
        best = min(rivals, key=lambda name: (_misses(rivals[name]), rivals[name].seconds))
        rivals = {best: rivals[best]}
    answer = ours.worst_score
    return [
        [
            label,
            answer.rank,
            name,
            _time_and_error(theirs),
            _time_and_error(ours),
            answer.method,
            answer.passes,
            f"**{format_ratio(theirs.seconds / ours.seconds)}**",
        ]
        for name, theirs in rivals.items()
    ]


def _describe(name: str) -> str:
    A = datasets.matrix(name)
    n, d = A.shape
    return f"{n:,}×{d:,} {A.dtype}, {A.nnz / (n * d):.0%} non-zero"


def _add_races(section: Section, labels: list[str]) -> None:
    rows = [row for label in labels for row in _rows(label, WORKLOADS[label]())]
    header = ["work", "rank", "against", "its time", "sketchlin", "method", "passes", "speed-up"]
    section.table(header, rows)


def main(only: str = "") -> Section:
    labels = select([*WORKLOADS, *workloads_on_disk.CONTAINERS], only)
    section = Section("Everyday workloads", packages=["scikit-learn", "h5py"])
    if not only:
        section.text(f"""
            Both sides get the same object, in float64 unless the row or this text says otherwise.
            sketchlin runs at its default `tol` with a fresh seed each time. In brackets is the
            largest relative error of any singular value in any run; the method and passes are those
            of that run. Calls shorter than {format_seconds(_BATCH_SECONDS)} are timed in batches.

            scikit-learn's `PCA` runs at its defaults. `svds` has the fastest solver, tolerance and
            basis size that a search, knowing the exact answer, found to reach 1e-3; the operator
            is set against PROPACK alone. `numpy.linalg.svd` computes every triplet.

            The cells and genotypes are synthetic CSR matrices, in which a few leading values stand
            over a flat bulk of noise. Tall cells: {_describe("cells_tall")}. Wide cells:
            {_describe("cells_wide")}. Genotypes: {_describe("wide_sparse")}.
        """)
    if races := [label for label in labels if label in WORKLOADS]:
        _add_races(section, races)
    if files := [label for label in labels if label not in WORKLOADS]:
        workloads_on_disk.add_passes(section, files)
    return section
