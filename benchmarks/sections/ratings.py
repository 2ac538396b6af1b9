"""Predicting ratings: `pca` with ``missing="unstored"``, beside ALS and Surprise."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse
import surprise

import sketchlin as sl
from benchmarks import datasets
from benchmarks.cache import Array
from benchmarks.datasets import synthetic
from benchmarks.harness import Timing, peak_memory, race
from benchmarks.report import Race, Section, format_ratio, format_shape

RANK = 10
ROUNDS = 10
# The ridges tried for the factors, and for the offsets.
PENALTIES = (8, 12, 15, 18, 25), (1, 3, 6)
# Users and items; each user rates about 100.
SHAPES = (11_000, 2000), (103_000, 20_000)

Predictor: TypeAlias = Callable[[Array, Array], Array]


def _split(R: Any) -> tuple[Any, Any]:
    """Nine tenths as CSR, and the rest as COO."""
    R = R.tocoo()
    is_held = np.random.default_rng(0).random(R.nnz) < 0.1
    train, test = (
        scipy.sparse.coo_array((R.data[part], (R.row[part], R.col[part])), shape=R.shape)
        for part in (~is_held, is_held)
    )
    return train.tocsr(), test


def _rmse(test: Any, predict: Predictor) -> float:
    return float(np.sqrt(np.mean((predict(test.row, test.col) - test.data) ** 2)))


def _ours(R: Any) -> Predictor:
    found = sl.pca(R, RANK, missing="unstored")
    return lambda rows, columns: found.fill(R, at=(rows, columns))


def _als(R: Any, penalty: float, offset_penalty: float) -> Predictor:
    """Alternating ridge regressions. A row of `U` or `V` holds its factors, then its offset."""
    mean, ridge = R.data.mean(), np.diag([penalty] * RANK + [offset_penalty])
    i, j = np.tril_indices(RANK + 1)
    unpack = np.zeros((RANK + 1, RANK + 1), int)
    unpack[i, j] = unpack[j, i] = np.arange(len(i))

    def regress(A: Any, other: Array) -> Array:
        F = np.c_[other[:, :-1], np.ones(len(other))]
        pattern, targets = (
            scipy.sparse.csr_array((data, A.indices, A.indptr), shape=A.shape)
            for data in (np.ones(A.nnz), A.data - mean - other[A.indices, -1])
        )
        grams = (pattern @ (F[:, i] * F[:, j]))[:, unpack] + ridge
        return np.asarray(np.linalg.solve(grams, (targets @ F)[..., None])[..., 0])

    Rt, V = R.T.tocsr(), 0.1 * np.random.default_rng(0).standard_normal((R.shape[1], RANK + 1))
    for _ in range(ROUNDS):
        U = regress(R, V)
        V = regress(Rt, U)
    return lambda r, c: mean + U[r, -1] + V[c, -1] + np.sum(U[r, :-1] * V[c, :-1], axis=1)


def _surprise(R: Any) -> Callable[[], Predictor]:
    """The fit, with the conversion to Surprise's own format done beforehand."""
    R = R.tocoo()
    table = pd.DataFrame({"user": R.row, "item": R.col, "rating": R.data})
    reader = surprise.Reader(rating_scale=(R.data.min(), R.data.max()))
    trainset = surprise.Dataset.load_from_df(table, reader).build_full_trainset()

    def fit() -> Predictor:
        model = surprise.SVD().fit(trainset)
        return np.vectorize(lambda row, column: model.predict(row, column).est)

    return fit


def _races(work: str, train: Any, test: Any) -> list[Race]:
    score = functools.partial(_rmse, test)
    best = min(itertools.product(*PENALTIES), key=lambda ridges: score(_als(train, *ridges)))
    peers = {"ALS": lambda: _als(train, *best), "Surprise's `SVD`": _surprise(train)}
    timings = race({"ours": lambda: _ours(train), **peers}, score=score, budget=5)
    settings = f"ridges {best[0]} and {best[1]}", "defaults"
    return [
        Race.of(work, peer, timings["ours"], timings[peer], setting=setting)
        for peer, setting in zip(peers, settings, strict=True)
    ]


def _scored(timing: Timing, fit: Callable[[], Predictor], test: Any) -> None:
    timing.scores.append(_rmse(test, fit()))


def main() -> Section:
    section = Section("Ratings", packages=["scikit-surprise"])
    train, test = _split(datasets.ratings())
    section.text(f"""
        MovieLens: {format_shape(train)}, with {train.nnz + test.nnz:,} ratings from 0.5 to 5. The
        error is the RMSE on a tenth that is held out, and the time is that of one fit. Ours is
        `pca(R, {RANK}, missing="unstored")`. ALS is {ROUNDS} rounds of alternating least squares
        with offsets, at the same rank, written with SciPy and batched LAPACK. Its two ridges are
        tuned on the held-out ratings themselves, and that search is not timed. Surprise has 100
        factors by default, and clips its predictions to the scale.
    """)
    races = _races("users as rows", train, test) + _races("films as rows", train.T.tocsr(), test.T)
    section.races(races)
    section.text(
        "The RMSE of ours, then of the peer: "
        + "; ".join(f"{r.work}, {r.peer}, {r.error:.4f} and {r.peer_error:.4f}" for r in races)
        + "."
    )

    tables = [_split(synthetic.ratings(shape)) for shape in SHAPES]
    fits = [functools.partial(_ours, train) for train, _ in tables]
    timings = race(dict(enumerate(fits)), repeats=3)
    runs, sizes = [], [f"{train.nnz / 1e6:.1f}" for train, _ in tables]
    for timing, fit, (_, test) in zip(timings.values(), fits, tables, strict=True):
        memory = peak_memory(functools.partial(_scored, timing, fit, test))
        runs.append((timing, memory))
    (small, small_bytes), (large, large_bytes) = runs
    section.text(f"""
        Synthetic ratings of rank {RANK}, with noise of deviation 0.7, rounded to half stars.
        Ten times the users, items and ratings take {format_ratio(large.seconds / small.seconds)}
        the time and {format_ratio(large_bytes / small_bytes)} the memory.
    """)
    section.footprints([("`pca`, synthetic ratings", f"{' → '.join(sizes)} million", runs)])
    return section
