"""How often `pca` reads a matrix that is in a file, and how much memory it holds meanwhile."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import h5py
import numpy as np

import sketchlin as sl
from benchmarks import datasets
from benchmarks.cache import cache_directory, written_atomically
from benchmarks.harness import peak_memory, relative_error
from benchmarks.report import Section, format_bytes, format_error

_RANK = datasets.SYNTHETIC_RANKS["cells_tall"]
_CHUNK_ROWS = 500


@contextmanager
def _memory_map() -> Iterator[Any]:
    path = cache_directory() / "cells_tall_dense.npy"
    if not path.exists():
        with written_atomically(path) as draft:
            np.save(draft, datasets.cells("tall").toarray())
    yield np.load(path, mmap_mode="r")


@contextmanager
def _compressed() -> Iterator[Any]:
    path = cache_directory() / "cells_tall_dense.h5"
    if not path.exists():
        X = datasets.cells("tall").toarray()
        with written_atomically(path) as draft, h5py.File(draft, "w") as file:
            chunks = _CHUNK_ROWS, X.shape[1]
            file.create_dataset("X", data=X, chunks=chunks, compression="gzip", compression_opts=1)
    with h5py.File(path) as file:
        yield file["X"]


CONTAINERS: dict[str, Callable[[], AbstractContextManager[Any]]] = {
    "on disk, memory map": _memory_map,
    "on disk, compressed HDF5": _compressed,
}


def _row(label: str, *, scale: bool) -> list[object]:
    results: list[sl.PCAResult] = []
    with CONTAINERS[label]() as X:
        peak = peak_memory(lambda: results.append(sl.pca(X, _RANK, scale=scale, rng=0)))
    (result,) = results
    exact = datasets.singular_values("cells_tall", centred=True, scaled=scale)
    error = format_error(relative_error(result.singular_values, exact))
    return [label, f"`{scale}`", result.method, result.passes, error, format_bytes(peak)]


def add_passes(section: Section, labels: list[str]) -> None:
    """`labels` are keys of `CONTAINERS`."""
    (n, d), _ = datasets.CELLS["tall"]
    section.heading("PCA of a file")
    section.text(f"""
        Rank {_RANK} of the synthetic tall cells, stored dense: {format_bytes(4 * n * d)} of
        float32. The HDF5 file has gzip chunks of {_CHUNK_ROWS} rows. Peak memory is the process's
        own, without the page cache.
    """)
    rows = [_row(label, scale=scale) for label in labels for scale in (False, True)]
    section.table(["container", "`scale`", "method", "passes", "error", "peak memory"], rows)
