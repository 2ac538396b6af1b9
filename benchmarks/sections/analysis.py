"""PCA as analysts call it: EOFs beside `eofs` and `xeofs`, and what labels and weights cost."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import eofs.xarray
import numpy as np
import pandas as pd
import xarray as xr
import xeofs

import sketchlin as sl
from benchmarks import datasets
from benchmarks.cache import Array
from benchmarks.datasets import climate
from benchmarks.harness import race, relative_error
from benchmarks.report import Race, Section

# The singular values, the maps and the time series.
Modes = tuple[Any, Any, Any]


def _eofs(name: str, field: xr.DataArray, rank: int) -> Race:
    """Against the fastest of the peers' solvers. They take the square roots of the weights."""
    area = np.cos(np.deg2rad(field["lat"])).clip(0).astype(field.dtype)
    roots, n = np.sqrt(area).broadcast_like(field[0]), len(field)
    missing = "fit" if field.isnull().any() else "raise"

    def ours() -> Modes:
        p = sl.pca(
            field, rank, samples="time", column_weights=area, missing=missing, output="input"
        )
        return p.singular_values, p.components, p.transform(field)

    def by_eofs() -> Modes:
        solver = eofs.xarray.Eof(field, weights=roots.to_numpy())
        values = np.sqrt(solver.eigenvalues(rank) * (n - 1))
        return values, solver.eofs(neofs=rank), solver.pcs(npcs=rank)

    def by_xeofs(solver: str, **options: Any) -> Modes:
        model = xeofs.single.EOF(rank, solver=solver, solver_kwargs=options)
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            model.fit(field, "time", weights=roots)
        return model.singular_values(), model.components(), model.scores()

    wide = field.astype(np.float64)
    anomalies = ((wide - wide.mean("time")) * roots).fillna(0).to_numpy().reshape(n, -1)
    exact = np.linalg.svdvals(anomalies)
    peers: dict[tuple[str, str], Callable[[], Modes]] = {
        ("`eofs`", ""): by_eofs,
        ("`xeofs`", '`solver="full"`'): lambda: by_xeofs("full", full_matrices=False),
        ("`xeofs`", '`solver="randomized"`'): lambda: by_xeofs("randomized"),
    }
    timings = race(
        {("ours", ""): ours, **peers},
        score=lambda modes: relative_error(modes[0], exact),
        repeats=7,
        budget=2,
    )
    best = min(peers, key=lambda peer: timings[peer].seconds)
    work = f"{rank} EOFs of the {name}"
    return Race.of(work, best[0], timings["ours", ""], timings[best], setting=best[1])


def _overheads(name: str, X: Any, labelled: Any, rank: int, **axes: Any) -> Iterator[Race]:
    """Each option against the plain call on the same numbers."""
    rng = np.random.default_rng(0)
    rows, columns = (rng.uniform(0.5, 2, length) for length in X.shape)
    calls = {
        "plain": lambda: sl.pca(X, rank),
        "`row_weights`": lambda: sl.pca(X, rank, row_weights=rows),
        "`column_weights`": lambda: sl.pca(X, rank, column_weights=columns),
    }
    if labelled is not None:
        calls["labelled"] = lambda: sl.pca(labelled, rank, output="input", **axes)
    timings = race(calls, budget=2.5, batch_seconds=0.1)
    plain = timings.pop("plain")
    for option, timing in timings.items():
        yield Race.of(f"{name}, {option}", "our plain call", timing, plain)


def _table(X: Array) -> pd.DataFrame:
    return pd.DataFrame(X, columns=[f"pixel {j}" for j in range(X.shape[1])], copy=False)


def main() -> Section:
    section = Section("Analysis", packages=["eofs", "xeofs", "xarray"])
    section.text("""
        EOFs of float32 fields, weighted by the area of a cell, from a DataArray to maps and time
        series as DataArrays. The ocean's land is missing. The peer is the fastest of `eofs` and of
        two solvers of `xeofs`, and the error is that of the singular values.
    """)
    winds = climate.winds()
    section.races([_eofs("ocean", climate.ocean(), 3), _eofs("winds", winds, 10)])
    section.text("""
        What an option of `pca` costs: 1× is free. Fashion is float32 at rank 50, and labelled as a
        DataFrame. The winds are at rank 10, and labelled as a DataArray of three axes. The tall
        cells are synthetic and sparse, at rank 50.
    """)
    fashion, flat = datasets.fashion().astype(np.float32), winds.to_numpy().reshape(len(winds), -1)
    section.races(
        [
            *_overheads("fashion", fashion, _table(fashion), 50),
            *_overheads("winds", flat, winds, 10, samples="time"),
            *_overheads("tall cells", datasets.cells("tall"), None, 50),
        ]
    )
    return section
