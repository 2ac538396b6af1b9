"""`sketchlin.scanpy.pca` beside `scanpy.pp.pca`."""

import functools
from collections.abc import Callable
from typing import Any

import anndata
import numpy as np
import scanpy

import sketchlin.scanpy
from benchmarks import datasets
from benchmarks.cache import Array
from benchmarks.extra import WITH_FAST, with_fast
from benchmarks.harness import race
from benchmarks.peers.contest import values_score
from benchmarks.peers.solvers import spelled
from benchmarks.report import Race, Section

_SOLVERS = {"": None, spelled({"svd_solver": "covariance_eigh"}): "covariance_eigh"}


def main() -> Section:
    section = Section("Single cells", packages=["scanpy", "anndata", "numba"])
    section.text("""
        Each side annotates an AnnData of the tall cells with 50 components and their scores. scanpy
        runs its default solver, ARPACK, and its other one for sparse data. The error is the largest
        relative one of a singular value.
    """)
    cells = anndata.AnnData(datasets.cells("tall"))
    exact = datasets.singular_values("cells_tall", centred=True)

    def values(pca: Callable[..., Any], solver: str | None = None) -> Array:
        pca(cells, svd_solver=solver)
        return np.asarray(np.sqrt(cells.uns["pca"]["variance"] * (cells.n_obs - 1.0)))

    work, plain = "`scanpy.pca`, tall cells", functools.partial(values, sketchlin.scanpy.pca)
    ours = {work: plain, work + WITH_FAST: functools.partial(with_fast, plain)}
    with_fast(plain)  # The first call has a section of its own.
    theirs = {key: functools.partial(values, scanpy.pp.pca, each) for key, each in _SOLVERS.items()}
    calls: dict[str, Callable[[], Array]] = {**ours, **theirs}
    timings = race(calls, score=functools.partial(values_score, exact=exact), budget=6)
    section.races(
        [
            Race.of(name, "scanpy", timings[name], timings[setting], setting=setting)
            for name in ours
            for setting in theirs
        ]
    )
    return section
