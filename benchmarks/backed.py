"""PCA of single-cell data that stays in its .h5ad file, beside scanpy's."""

import functools
import importlib.util
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import anndata
import h5py
import numpy as np
import pandas as pd

import sketchlin as sl
from benchmarks import datasets, synthetic
from benchmarks.cache import Array, cache_directory, cached_array, written_atomically
from benchmarks.harness import peak_memory, race, relative_error
from benchmarks.report import Section, format_bytes, format_error, format_seconds

_RANK = datasets.SYNTHETIC_RANKS["cells_tall"]
(_TALL, _GENES), _DEPTH = datasets.CELLS["tall"]
_CHUNK_ROWS = 5000
_TRIAL_CELLS = 5000


def _cells_file(n: int) -> Path:
    path = cache_directory() / f"cells_{n}.h5ad"
    if not path.exists():
        with written_atomically(path) as draft, h5py.File(draft, "w") as file:
            for key, length in ("obs", n), ("var", _GENES):
                index = pd.Index(map(str, range(length)), dtype=object)
                anndata.io.write_elem(file, key, pd.DataFrame(index=index))
            blocks = synthetic.cell_blocks((n, _GENES), _DEPTH)
            anndata.io.write_elem(file, "X", next(blocks))
            X = anndata.io.sparse_dataset(file["X"], should_cache_indptr=False)
            for block in blocks:
                X.append(block)
    return path


@contextmanager
def _backed(path: Path) -> Iterator[Any]:
    cells = anndata.read_h5ad(path, backed="r")
    try:
        yield cells
    finally:
        cells.file.close()


def _exact_values(path: Path) -> Array:
    gram, sums = np.zeros((_GENES, _GENES)), np.zeros(_GENES)
    X = anndata.read_h5ad(path).X
    for start in range(0, X.shape[0], _CHUNK_ROWS):
        block = X[start : start + _CHUNK_ROWS].astype(np.float64).toarray()
        gram += block.T @ block
        sums += block.sum(axis=0)
    gram -= np.outer(sums, sums / X.shape[0])
    return np.asarray(np.linalg.eigvalsh(gram)[::-1][:_RANK] ** 0.5)


def _ours(path: Path) -> tuple[Array, object]:
    with _backed(path) as cells:
        result = sl.pca(cells, _RANK, rng=0)
        result.transform(cells)
    return result.singular_values, f"{result.passes} + 1"


def _scanpy(cells: Any, **options: Any) -> Array:
    import scanpy

    scanpy.pp.pca(cells, _RANK, **options)
    np.asarray(cells.obsm["X_pca"])  # Dask's scores are lazy.
    return np.asarray(np.sqrt(cells.uns["pca"]["variance"] * (cells.n_obs - 1.0)))


def _scanpy_loaded(path: Path, solver: str) -> tuple[Array, object]:
    return _scanpy(anndata.read_h5ad(path), svd_solver=solver), "loads it"


def _scanpy_chunked(path: Path) -> tuple[Array, object]:
    with _backed(path) as cells:
        return _scanpy(cells, chunked=True, chunk_size=_CHUNK_ROWS), 2


def _scanpy_dask(path: Path) -> tuple[Array, object]:
    with h5py.File(path) as file:
        X = anndata.experimental.read_elem_lazy(file["X"], chunks=(_CHUNK_ROWS, _GENES))
        return _scanpy(anndata.AnnData(X), svd_solver="covariance_eigh"), 2


_SCANPY: dict[str, Callable[[Path], tuple[Array, object]]] = {
    "in memory, `arpack`": functools.partial(_scanpy_loaded, solver="arpack"),
    "in memory, `covariance_eigh`": functools.partial(_scanpy_loaded, solver="covariance_eigh"),
    "backed, `chunked=True`": _scanpy_chunked,
    "backed through Dask, `covariance_eigh`": _scanpy_dask,
}


def _row(label: str, call: Callable[[], tuple[Array, object]], exact: Array) -> list[object]:
    """One run gives both time and memory: the calls are long, and allocate few arrays."""
    runs = []

    def timed() -> None:
        start = time.perf_counter()
        runs.append((*call(), time.perf_counter() - start))

    peak = peak_memory(timed)
    ((values, passes, seconds),) = runs
    error = format_error(relative_error(values, exact))
    return [label, format_seconds(seconds), passes, error, format_bytes(peak)]


def _fastest_setting(section: Section) -> str:
    """Trying every setting on the whole file would take many minutes."""
    importlib.import_module("scanpy")  # Off the clock.
    sample, seconds, outcomes = _cells_file(_TRIAL_CELLS), {}, []
    for key, call in _SCANPY.items():
        try:
            seconds[key] = race({key: functools.partial(call, sample)}, repeats=1)[key].seconds
            outcomes.append(f"{key}: {format_seconds(seconds[key])}")
        except Exception as error:
            outcomes.append(f"{key}: fails with `{type(error).__name__}` in these versions")
    section.text(
        "scanpy's `pp.pca` also computes the scores. It runs with the setting that was fastest "
        f"on {_TRIAL_CELLS:,} cells ({'; '.join(outcomes)})."
    )
    return min(seconds, key=seconds.__getitem__)


def main(n: int = 10 * _TALL) -> Section:
    path = _cells_file(n)
    exact = cached_array(f"{path.stem}_centred_singular_values", lambda: _exact_values(path))
    section = Section("PCA of a backed AnnData", packages=("anndata", "h5py", "scanpy"))
    section.text(f"""
        Rank {_RANK} of {n:,} synthetic cells by {_GENES:,} genes, stored as float32 CSR in an
        uncompressed .h5ad file of {format_bytes(path.stat().st_size)}, which the page cache holds.
        Each call runs once, from opening the file, while its memory is watched. The error is the
        largest relative one of a singular value. Peak memory is without the page cache.
    """)
    rows = [_row("`sl.pca`, then `transform`", lambda: _ours(path), exact)]
    if importlib.util.find_spec("scanpy"):
        best = _fastest_setting(section)
        rows.append(_row(f"scanpy, {best}", lambda: _SCANPY[best](path), exact))
    else:
        section.text("scanpy is not installed, so its `pp.pca` is left out.")
    section.table(["call", "time", "passes", "error", "peak memory"], rows)
    return section
