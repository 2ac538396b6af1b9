"""The streaming sketches beside their peers, and beside each other on fashion."""

import functools
import importlib.util
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.linalg
from matplotlib.figure import Figure
from sklearn.decomposition import IncrementalPCA
from sklearn.random_projection import GaussianRandomProjection, SparseRandomProjection

import sketchlin as sl
from benchmarks import datasets
from benchmarks.cache import Array
from benchmarks.harness import race
from benchmarks.report import Race, Section

_LONG_ROWS, _SHORTENED = (4000, 16_384), 1024
_TALL, _TALL_SIZE = (250_007, 250), 2000
_SIZES = 25, 100, 400, 1600, 6400


def main() -> Section:
    section = Section("Sketches", packages=("scikit-learn", "fht-cpu"))
    section.text(f"""
        `project` shortens {_LONG_ROWS[0]:,} normal rows from {_LONG_ROWS[1]:,} columns to
        {_SHORTENED:,}; its error is the root mean square change of a squared length. `fht-cpu` is a
        compiled transform, to which we add the signs and the sample. The others sketch a normal
        {_TALL[0]:,}×{_TALL[1]} matrix to {_TALL_SIZE:,} rows, or centred fashion to 50, with the
        error ‖AᴴA − BᴴB‖₂ / ‖A‖_F². The same run draws the plot of [all sketches](which-sketch.md).
    """)
    fashion = datasets.matrix("fashion")
    section.races([*_projections(), *_tall(), *_frequent_directions(fashion)])
    section.figures["sketches-fashion.png"] = _comparison(fashion)
    return section


def _projections() -> Iterator[Race]:
    X = np.random.default_rng(0).standard_normal(_LONG_ROWS)
    gaussian, sparse = "`GaussianRandomProjection`", "`SparseRandomProjection`"
    pairs = [("gaussian", gaussian), ("sparse", sparse), ("hadamard", gaussian)]
    calls: dict[str, Callable[[], Any]] = {
        **{kind: functools.partial(sl.project, X, _SHORTENED, sketch=kind) for kind, _ in pairs},
        gaussian: lambda: GaussianRandomProjection(_SHORTENED).fit_transform(X),
        sparse: lambda: SparseRandomProjection(_SHORTENED).fit_transform(X),
    }
    if importlib.util.find_spec("fht_cpu"):
        calls["`fht-cpu`"] = lambda: _compiled_hadamard(X, _SHORTENED)
        pairs.append(("hadamard", "`fht-cpu`"))
    timings = race(calls, score=functools.partial(_distortion, np.vecdot(X, X)), budget=4)
    for kind, peer in pairs:
        yield Race.of(f"`project`, {kind}", peer, timings[kind], timings[peer], kind)


def _distortion(squared_lengths: Array, Y: Array) -> float:
    return float(np.sqrt(np.mean((np.vecdot(Y, Y) / squared_lengths - 1) ** 2)))


def _compiled_hadamard(X: Array, size: int) -> Array:
    """For a width that is a power of two, in blocks of rows that stay in the cache."""
    from fht_cpu import fht

    (n, d), rng = X.shape, np.random.default_rng()
    signs, sample = rng.choice([-1, 1], d) / size**0.5, rng.choice(d, size, replace=False)
    Y, space = np.empty((n, size)), np.empty((16, d))
    for low in range(0, n, len(space)):
        block = space[: n - low]
        np.multiply(X[low : low + len(block)], signs, out=block)
        Y[low : low + len(block)] = fht(block).take(sample, axis=1)
    return Y


def _tall() -> list[Race]:
    A = np.random.default_rng(0).standard_normal(_TALL)
    counted, theirs, sampled, norms = race(
        {
            "count": lambda: _sketch(sl.SparseProjection, A, _TALL_SIZE, nonzeros=1),
            "theirs": lambda: scipy.linalg.clarkson_woodruff_transform(A, _TALL_SIZE),
            "sample": lambda: _sketch(sl.RowSampler, A, _TALL_SIZE),
            "norms": lambda: np.vecdot(A, A),
        },
        score=functools.partial(_gram_error, A.T @ A),
    ).values()
    norms.scores.clear()
    return [
        Race.of("CountSketch", "`clarkson_woodruff_transform`", counted, theirs, "`nonzeros=1`"),
        Race.of("`RowSampler`", "the row norms alone", sampled, norms, "priority"),
    ]


def _sketch(kind: Callable[..., Any], A: Any, size: int, **options: Any) -> Array:
    B: Array = kind(size, **options).fit(A).matrix
    return B


def _gram_error(gram: Array, B: Array) -> float:
    if B.ndim == 1:  # The row norms, which are no sketch.
        return np.nan
    return float(np.abs(np.linalg.eigvalsh(gram - B.T @ B)).max() / gram.trace())


def _frequent_directions(fashion: Array) -> list[Race]:
    A = fashion - fashion.mean(axis=0)

    def incremental() -> Any:
        fitted = IncrementalPCA(50).fit(A)
        return fitted.singular_values_[:, None] * fitted.components_

    whole, batched, theirs = race(
        {
            "whole": lambda: _sketch(sl.FrequentDirections, A, 50),
            "batched": lambda: _sketch(sl.FrequentDirections, datasets.batches(A, 1000), 50),
            "theirs": incremental,
        },
        score=functools.partial(_gram_error, A.T @ A),
        budget=3,
    ).values()
    peer = "`IncrementalPCA`"
    return [
        Race.of("`FrequentDirections`, one batch", peer, whole, theirs, "Gram matrix"),
        Race.of("`FrequentDirections`, 1,000 rows a batch", peer, batched, theirs, "buffer"),
    ]


def _all_sketches(A: Array) -> dict[str, tuple[Callable[[int], Array], Sequence[int]]]:
    """Each line of the plot: B as a function of size, and the sizes worth running."""

    def of(kind: Callable[..., Any], data: Any = A, **options: Any) -> Callable[[int], Array]:
        return functools.partial(_sketch, kind, data, **options)

    directions, batches = sl.FrequentDirections, np.array_split(A, 70)
    return {
        "RowSampler": (of(sl.RowSampler), _SIZES),
        "LeverageSampler": (of(sl.LeverageSampler), (100, 6400)),
        "GaussianProjection": (of(sl.GaussianProjection), _SIZES[:4]),
        "SparseProjection": (of(sl.SparseProjection), _SIZES),
        "SparseProjection, nonzeros=1": (of(sl.SparseProjection, nonzeros=1), _SIZES),
        "HadamardProjection": (of(sl.HadamardProjection), _SIZES),
        "FrequentDirections": (of(directions), _SIZES[:3]),
        "the same, in batches of 1,000": (of(directions, batches), _SIZES[:2]),
        "in batches, alpha=0.2": (of(directions, batches, alpha=0.2), _SIZES[:2]),
        "RandomizedSVD": (of(sl.RandomizedSVD), _SIZES[:3]),
    }


def _comparison(fashion: Array) -> Figure:
    """A point is the median of up to three runs, so the random sketches scatter."""
    score = functools.partial(_gram_error, fashion.T @ fashion)
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    by_size, by_time = figure.subplots(1, 2, sharey=True)
    lines = _all_sketches(fashion).items()
    for (name, (sketch, sizes)), marker in zip(lines, "ooss^sDDD*", strict=True):
        contenders = {str(size): functools.partial(sketch, size) for size in sizes}
        timings = race(contenders, score=score, repeats=3, budget=0.7)
        errors = [np.median(timing.scores) for timing in timings.values()]
        seconds = [timing.seconds for timing in timings.values()]
        by_size.loglog(sizes, errors, marker=marker, markersize=5, label=name)
        by_time.loglog(seconds, errors, marker=marker, markersize=5, linewidth=0.8)
    by_size.set(xlabel="rows in the sketch", ylabel="‖AᵀA − BᵀB‖₂ / ‖A‖²_F")
    by_size.set_xticks(_SIZES, map(str, _SIZES))
    by_size.tick_params(axis="x", which="minor", bottom=False)
    by_time.set(xlabel="seconds to fit")
    for axes in by_size, by_time:
        axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    return figure
