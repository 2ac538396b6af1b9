"""`pca` beside scikit-learn's on dense and sparse data, and beside statsmodels' around gaps."""

import functools
from typing import Any

import numpy as np
import statsmodels.multivariate.pca
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA

import sketchlin as sl
from benchmarks import datasets
from benchmarks.cache import Array
from benchmarks.harness import race
from benchmarks.peers.contest import contest, values_score
from benchmarks.peers.solvers import Options, spelled
from benchmarks.report import Race, Section

_SPARSE = {"tall cells": "cells_tall", "wide cells": "cells_wide", "genotypes": "wide_sparse"}
# On sparse data `PCA` runs ARPACK to full precision, unless it is told that less will do.
_LOOSE: Options = {"tol": 0.1}
_GAPS_ROWS, _GAPS_RANK, _HIDDEN = 2000, 20, 0.2


def main() -> Section:
    section = Section("PCA", packages=["scikit-learn", "statsmodels"])
    section.text(f"""
        The error is the largest relative one of a singular value. In the last row, {_HIDDEN:.0%} of
        the pixels of {_GAPS_ROWS:,} images are hidden, and both sides fit and fill them; the error
        is the root mean square over those pixels, in grey levels.
    """)
    section.races([*_dense(), *_sparse(), _around_gaps()])
    return section


def _races(name: str, X: Any, exact: Array, size: float, *settings: Options) -> list[Race]:
    """`size` is a rank, or a share of the variance. `PCA` has its defaults, and each setting."""

    def theirs(options: Options) -> Any:
        return PCA(size, random_state=0, **options).fit(X).singular_values_

    rank, variance = (None, size) if size < 1 else (int(size), None)
    return contest(
        f"{name}, rank {rank}" if rank else f"{name}, {variance:.0%} of the variance",
        lambda: sl.pca(X, rank, variance=variance),
        functools.partial(values_score, exact=exact),
        each={
            ("`PCA`", spelled(each)): functools.partial(theirs, each) for each in ({}, *settings)
        },
    )


def _dense() -> list[Race]:
    pixels, exact = datasets.fashion(), datasets.singular_values("fashion", centred=True)
    rank, digits = datasets.RANKS["fashion"], np.ascontiguousarray(load_digits().data)
    return [
        *_races("fashion", pixels.astype(np.float64), exact, rank),
        *_races("fashion", pixels.astype(np.float64), exact, 0.95),
        *_races("fashion as float32", pixels.astype(np.float32), exact, rank),
        *_races("fashion as uint8", pixels, exact, rank),
        *_races("digits, 1,797×64", digits, np.linalg.svdvals(digits - digits.mean(axis=0)), 10),
    ]


def _sparse() -> list[Race]:
    races = []
    for work, name in _SPARSE.items():
        X, exact = datasets.matrix(name), datasets.singular_values(name, centred=True)
        races += _races(work, X, exact, datasets.SYNTHETIC_RANKS[name], _LOOSE)
    return races


def _around_gaps() -> Race:
    X = datasets.fashion()[:_GAPS_ROWS].astype(np.float64)
    is_hidden = np.random.default_rng(0).random(X.shape) < _HIDDEN
    holed = np.where(is_hidden, np.nan, X)
    # Its faster solver, and a tolerance like ours: its defaults take far longer to the same error.
    options: Options = {"missing": "fill-em", "method": "eig", "tol_em": 1e-3}
    theirs = functools.partial(statsmodels.multivariate.pca.PCA, standardize=False, **options)
    timings = race(
        {
            "ours": lambda: sl.pca(holed, _GAPS_RANK, missing="fit").fill(holed),
            "theirs": lambda: theirs(holed, _GAPS_RANK).projection,
        },
        score=lambda filled: np.sqrt(np.mean((filled - X)[is_hidden] ** 2)),
        budget=4,
    )
    work, method = f"fashion with gaps, rank {_GAPS_RANK}", '`missing="fit"`'
    return Race.of(
        work, "statsmodels", timings["ours"], timings["theirs"], method, spelled(options)
    )
