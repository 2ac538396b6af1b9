"""One pass over wide rows: streaming PCA, the SVD of a stream, randomized Frequent Directions."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from sklearn.decomposition import IncrementalPCA

import sketchlin as sl
from benchmarks import datasets, exact
from benchmarks.cache import Array, cached_array
from benchmarks.harness import peak_memory, race, relative_error
from benchmarks.large_data import STREAM_BLOCK, sparse_matrix
from benchmarks.report import Section, format_bytes, format_error, format_ratio, format_seconds
from benchmarks.selection import select

BATCH = 250
# `IncrementalPCA` would take about a minute over all the wide cells.
CELL_ROWS = 5000
TEXT_BATCH = 10_000
LONG_SIZE = 20


def _batches(A: Any, rows: int) -> Iterator[Any]:
    return (A[start : start + rows] for start in range(0, A.shape[0], rows))


def _shape(A: Any) -> str:
    return f"{A.shape[0]:,}×{A.shape[1]:,}"


def _against_incremental(section: Section, name: str, X: Any, rank: int) -> None:
    values = cached_array(
        f"streamed_{name}_{X.shape[0]}_singular_values", lambda: exact.gram_values(X, centred=True)
    )
    variances = values**2 / (X.shape[0] - 1)

    def incremental() -> Array:
        return np.asarray(IncrementalPCA(rank, batch_size=BATCH).fit(X).explained_variance_)

    contenders = {
        "`pca`": lambda: sl.pca(_batches(X, BATCH), rank).explained_variance,
        "`IncrementalPCA`": incremental,
    }
    timings = race(contenders, score=lambda found: relative_error(found, variances), budget=5)
    ours = timings["`pca`"].seconds
    section.heading(f"PCA of the {name}")
    section.text(f"""
        Rank {rank} of {_shape(X)}, in batches of {BATCH} rows. The error is the largest relative
        one in an explained variance.
    """)
    rows = [
        [
            call,
            format_seconds(each.seconds),
            format_error(each.worst_score),
            format_ratio(each.seconds / ours),
        ]
        for call, each in timings.items()
    ]
    section.table(["call", "time", "error", "time ÷ ours"], rows)


def pca_of_video(section: Section) -> None:
    _against_incremental(section, "video", datasets.matrix("video"), datasets.RANKS["video"])


def pca_of_cells(section: Section) -> None:
    X, rank = datasets.cells("wide")[:CELL_ROWS], datasets.SYNTHETIC_RANKS["cells_wide"]
    _against_incremental(section, "wide cells", X, rank)


def svd_of_video(section: Section) -> None:
    A, rank = datasets.matrix("video"), datasets.RANKS["video"]
    best = np.linalg.norm(datasets.singular_values("video")[rank:]) / np.linalg.norm(A)

    def score(result: sl.SVDResult) -> tuple[float, float, int]:
        measured = np.linalg.norm(A - result.to_array()) / np.linalg.norm(A)
        return float(measured), result.error, result.passes

    contenders = {
        f"batches of {BATCH} rows": lambda: sl.svd(_batches(A, BATCH), rank, rng=0),
        "the array": lambda: sl.svd(A, rank, rng=0),
    }
    rows = []
    for name, timing in race(contenders, score=score, repeats=3).items():
        measured, reported, passes = timing.worst_score
        errors = f"{measured:.6f}", f"{reported:.6f}", f"{measured / best - 1:.3%}"
        rows.append([name, passes, format_seconds(timing.seconds), *errors])
    section.heading("SVD of the video")
    section.text(f"Rank {rank} of {_shape(A)}. The error is ‖A − U diag(s) Vh‖_F / ‖A‖_F.")
    section.table(["`svd` of", "passes", "time", "error", "`error` says", "above the best"], rows)


def _sketch(A: Any, size: int, rows: int) -> sl.FrequentDirections:
    sketch = sl.FrequentDirections(size, randomized=True, rng=0).fit(_batches(A, rows))
    sketch.matrix  # noqa: B018  (the last reduction waits for this)
    return sketch


def sketch_of_text(section: Section) -> None:
    A, size = datasets.text(), datasets.RANKS["text"]
    contenders: dict[str, Callable[[], Any]] = {
        f"`FrequentDirections({size}, randomized=True)`": lambda: _sketch(A, size, TEXT_BATCH),
        f"`svd`, rank {size}": lambda: sl.RandomizedSVD(size, rng=0).fit(A),
    }

    def score(sketch: Any) -> tuple[float, str]:
        bound = getattr(sketch, "error_bound", None)
        return sketch.error(A), "" if bound is None else format_error(bound / (A.data @ A.data))

    timings = race(contenders, score=score, repeats=3, budget=3)
    whole = timings[f"`svd`, rank {size}"].seconds
    rows = []
    for name, timing in timings.items():
        error, bound = timing.worst_score
        times = format_seconds(timing.seconds), format_ratio(timing.seconds / whole)
        rows.append([name, *times, format_error(error), bound])
    section.heading("Randomized Frequent Directions on text")
    section.text(f"""
        The sketch reads {_shape(A)} word counts once, in batches of {TEXT_BATCH:,} rows; `svd` has
        the whole matrix. The error is ‖AᴴA − BᴴB‖₂ / ‖A‖_F², and the bound is in the same unit.
    """)
    section.table(["call", "time", "time ÷ `svd`", "error", "`error_bound`"], rows)


def ten_million_rows(section: Section) -> None:
    A, found = sparse_matrix(), {}

    def sketch_all() -> None:
        found.update(race({"all": lambda: _sketch(A, LONG_SIZE, STREAM_BLOCK)}, repeats=1))

    memory = peak_memory(sketch_all)  # Its arrays are so few that tracing them costs nothing.
    head = A[: A.shape[0] // 10]
    sketch = _sketch(head, LONG_SIZE, STREAM_BLOCK)
    errors = map(format_error, (sketch.error(head), sketch.error_bound / (head.data @ head.data)))
    section.heading("Ten million sparse rows, in one pass")
    section.text(f"""
        `FrequentDirections({LONG_SIZE}, randomized=True)` on generated {_shape(A)} counts, with
        {A.nnz / A.shape[0]:.1f} non-zeros a row, in blocks of {STREAM_BLOCK:,} rows. Memory is the
        peak beyond the matrix. The error and its bound are for the first {head.shape[0]:,} rows,
        relative to their ‖A‖_F².
    """)
    row = format_seconds(found["all"].seconds), format_bytes(memory), *errors
    section.table(["time", "memory", "error", "`error_bound`"], [row])


PARTS = {
    "pca of the video": pca_of_video,
    "pca of the wide cells": pca_of_cells,
    "svd of the video": svd_of_video,
    "sketch of text": sketch_of_text,
    "sketch of ten million rows": ten_million_rows,
}


def main(text: str = "") -> Section:
    labels = select(PARTS, text)
    section = Section("Streams", packages=["scikit-learn"])
    with warnings.catch_warnings():
        # One pass cannot show that it meets the default `tol`; the tables give the true errors.
        warnings.simplefilter("ignore", sl.ConvergenceWarning)
        for label in labels:
            PARTS[label](section)
    return section
