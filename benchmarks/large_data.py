"""Matrices on disk, on a Dask cluster, and streamed."""

import functools
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import scipy.fft
import scipy.sparse
from distributed import Client, LocalCluster, wait

import sketchlin as sl
from benchmarks import datasets
from benchmarks.cache import Array, cache_directory, cached_array, written_atomically
from benchmarks.harness import peak_memory, race, relative_error
from benchmarks.report import Section, format_bytes, format_error, format_ratio, format_seconds

RANK = 20
DISK_SHAPE = (540_000, 2000)
CLUSTER_ROWS = 50_000
STREAM_SHAPE = (10_000_000, 100_000)
ROW_ENTRIES = 20
STREAM_BLOCK = 100_000
# Power iterations and oversampling for `svd_compressed`, around the cheapest that reach 1e-3.
COMPRESSED_SETTINGS = [(1, 100), (2, 30), (2, 100), (3, 15), (3, 55), (4, 30)]


def disk_matrix() -> Path:
    """Gaussian rows with standard deviations j^-0.75, mixed by a cosine transform."""
    path = cache_directory() / "on_disk.npy"
    if not path.exists():
        rng = np.random.default_rng(0)
        with written_atomically(path) as partial:
            A = np.lib.format.open_memmap(partial, "w+", np.float64, DISK_SHAPE)
            for block in np.array_split(A, 108):
                rows = rng.standard_normal(block.shape) * np.arange(1, A.shape[1] + 1) ** -0.75
                block[...] = scipy.fft.idct(rows, norm="ortho", workers=-1)
            A.flush()
    return path


def _exact_values(A: Array) -> Array:
    def build() -> Array:
        gram = sum(block.T @ block for block in np.array_split(A, 20))
        return np.sqrt(np.linalg.eigvalsh(gram)[::-1])

    return cached_array(f"on_disk_{len(A)}_singular_values", build)


def _read(path: Path) -> None:
    buffer = bytearray(2**24)
    with path.open("rb", buffering=0) as file:
        while file.readinto(buffer):
            pass


def _evicted(path: Path, call: Callable[[], Any]) -> Any:
    with path.open("rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    return call()


def on_disk(section: Section) -> None:
    path = disk_matrix()
    exact = _exact_values(np.load(path, mmap_mode="r"))

    def solve() -> sl.SVDResult:
        return sl.svd(np.load(path, mmap_mode="r"), RANK, rng=0)

    def score(result: sl.SVDResult | None) -> tuple[float, int]:
        return (0.0, 1) if result is None else (relative_error(result.s, exact), result.passes)

    calls: dict[str, Callable[[], Any]] = {"read": functools.partial(_read, path), "svd": solve}
    rows = []
    evicted = {name: functools.partial(_evicted, path, call) for name, call in calls.items()}
    for label, contenders in (("emptied first", evicted), ("warm", calls)):
        timings = race(contenders, score=score, repeats=1)
        ours, read = timings["svd"].seconds, timings["read"].seconds
        error, passes = timings["svd"].worst_score
        times = format_seconds(ours), format_seconds(read), format_ratio(ours / read)
        rows.append([label, passes, format_error(error), *times])
    section.heading("On disk")
    section.text(f"""
        Rank {RANK} of a memory-mapped {DISK_SHAPE[0]:,}×{DISK_SHAPE[1]:,} float64 file of
        {format_bytes(path.stat().st_size)}, with σᵢ ≈ i^-0.75. The process's own memory peaks at
        **{format_bytes(peak_memory(solve))}**, `U` included. The file fits in this machine's page
        cache, so only a first pass can wait for the disk.
    """)
    section.table(["page cache", "passes", "error", "`svd`", "one plain read", "ratio"], rows)


def _on_cluster(client: Client, X: Any, rank: int, exact: Array) -> list[list[str]]:
    def finished(U: Any, s: Any, Vh: Any) -> Array:
        """Both leave U computed on the workers, and bring s and Vh home."""
        U, s, Vh = client.persist([da.asarray(factor) for factor in (U, s, Vh)])
        wait([U, s, Vh])
        return np.asarray(da.compute(s, Vh)[0])

    def compressed(iterations: int, oversample: int) -> Array:
        options = {"n_power_iter": iterations, "n_oversamples": oversample, "seed": 0}
        return finished(*da.linalg.svd_compressed(X, rank, **options))

    def timed(calls: dict[str, Callable[[], Array]], repeats: int) -> Any:
        return race(calls, score=lambda s: relative_error(s, exact), repeats=repeats, budget=8)

    settings: dict[str, Callable[[], Array]] = {
        f"`svd_compressed`, {q} iterations, oversampling {p}": functools.partial(compressed, q, p)
        for q, p in COMPRESSED_SETTINGS
    }
    trials = timed(settings, 1)
    best = min(trials, key=lambda name: (trials[name].worst_score > 1e-3, trials[name].seconds))
    calls = {
        "`sketchlin.svd`": lambda: finished(*sl.svd(X, rank, rng=0)),
        best: settings[best],
        "`svd_compressed`, defaults": lambda: compressed(0, 10),
    }
    timings = timed(calls, 3)
    ours = timings["`sketchlin.svd`"].seconds
    return [
        [
            name,
            format_seconds(timing.seconds),
            format_error(timing.worst_score),
            format_ratio(timing.seconds / ours),
        ]
        for name, timing in timings.items()
    ]


def on_a_cluster(section: Section) -> None:
    generated = np.load(disk_matrix(), mmap_mode="r")[:CLUSTER_ROWS]
    problems = [
        ("fashion, rank 50", datasets.matrix("fashion"), 50, datasets.singular_values("fashion")),
        (
            f"{CLUSTER_ROWS:,} rows of the file, rank {RANK}",
            generated,
            RANK,
            _exact_values(generated),
        ),
    ]
    rows = []
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **local) as cluster, Client(cluster) as client:
        for label, A, rank, exact in problems:
            parts = np.array_split(A, 10)
            X = da.concatenate(
                [
                    da.from_delayed(
                        client.scatter(np.array(part), hash=False), part.shape, part.dtype
                    )
                    for part in parts
                ]
            ).persist()
            wait(X)
            rows += [[label, *row] for row in _on_cluster(client, X, rank, exact)]
    section.heading("On a Dask cluster")
    section.text(f"""
        Two single-threaded worker processes hold ten chunks of float64 rows. `svd_compressed` is
        shown at the fastest of {len(COMPRESSED_SETTINGS)} settings that reaches 1e-3, and at its
        defaults.
    """)
    section.table(["matrix", "call", "time", "error", "time ÷ ours"], rows)


def sparse_matrix() -> Any:
    """Counts whose columns follow Zipf's law, as words do."""
    n, d = STREAM_SHAPE
    rng = np.random.default_rng(0)

    def block() -> Any:
        columns = ((d + 1) ** rng.random((STREAM_BLOCK, ROW_ENTRIES + 2)) - 1).astype(np.int32)
        columns.sort(axis=1)
        indptr = np.arange(0, columns.size + 1, columns.shape[1], dtype=np.int32)
        parts = np.ones(columns.size), columns.ravel(), indptr
        rows = scipy.sparse.csr_array(parts, shape=(STREAM_BLOCK, d))
        rows.sum_duplicates()
        return rows

    return scipy.sparse.vstack([block() for _ in range(n // STREAM_BLOCK)], format="csr")


def _blocks(A: Any) -> Iterator[Any]:
    return (A[start : start + STREAM_BLOCK] for start in range(0, A.shape[0], STREAM_BLOCK))


def _pca_error(A: Any, result: sl.PCAResult) -> float:
    """The largest relative change in a singular value when `tol` is 1e-8."""
    exact = cached_array(
        f"stream_{A.shape[0]}_singular_values",
        lambda: sl.pca(A, RANK, tol=1e-8, rng=1).singular_values,
    )
    return relative_error(result.singular_values, exact)


def streamed(section: Section) -> None:
    whole = sparse_matrix()
    sizes = [whole[: whole.shape[0] // 10], whole]
    jobs: dict[str, Callable[[Any], Any]] = {
        "cutting the blocks alone": lambda A: sum(block.nnz for block in _blocks(A)),
        "`RowSampler(200)`": lambda A: sl.RowSampler(200, rng=0).fit(_blocks(A)),
        "`SparseProjection(200)`": lambda A: sl.SparseProjection(200, rng=0).fit(_blocks(A)),
        f"`pca`, rank {RANK}": lambda A: sl.pca(A, RANK, rng=0),
    }

    def accuracy(result: Any) -> str:
        if isinstance(result, sl.PCAResult):
            return f"{format_error(_pca_error(sizes[0], result))} ({result.passes} passes)"
        return format_error(result.error(sizes[0])) if hasattr(result, "error") else ""

    rows = []
    for name, job in jobs.items():
        calls = {str(A.shape[0]): functools.partial(job, A) for A in sizes}
        small, large = (timing.seconds for timing in race(calls, repeats=1).values())
        memory = [format_bytes(peak_memory(call)) for call in calls.values()]
        times = format_seconds(small), format_seconds(large), format_ratio(large / small)
        rows.append([name, *times, *memory, accuracy(job(sizes[0]))])

    head = whole[:2000]
    start = time.perf_counter()
    sl.FrequentDirections(RANK).fit(head)
    rate = head.shape[0] / (time.perf_counter() - start)
    buffer = peak_memory(lambda: sl.FrequentDirections(RANK).fit(head))
    section.heading("Ten million sparse rows")
    section.text(f"""
        A generated {whole.shape[0]:,}×{whole.shape[1]:,} matrix of counts, with
        {whole.nnz / whole.shape[0]:.1f} non-zeros a row and Zipf-distributed columns. The sketches
        get it as a stream of {STREAM_BLOCK:,}-row blocks; `pca` gets the CSR matrix and makes a
        single-precision working copy of its values. Memory is the peak beyond the matrix. The
        error, at a million rows, is `Sketch.error` for a sketch, and for `pca` that of the
        singular values against a run at `tol=1e-8`.
    """)
    header = ["", "1M rows", "10M rows", "growth", "memory, 1M", "memory, 10M", "error"]
    section.table(header, rows)
    section.text(f"""
        At this width `FrequentDirections({RANK})` takes **{rate:,.0f} rows a second** in
        {format_bytes(buffer)}, measured on the first {head.shape[0]:,} rows.
    """)


def main() -> Section:
    section = Section("Larger than memory", packages=["dask", "distributed"])
    on_disk(section)
    on_a_cluster(section)
    streamed(section)
    return section
