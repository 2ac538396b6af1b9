"""The streaming sketches beside their peers, and beside each other on fashion."""

import functools
import importlib.util
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.linalg
from matplotlib.figure import Figure
from sklearn.decomposition import IncrementalPCA
from sklearn.random_projection import GaussianRandomProjection, SparseRandomProjection

import sketchlin as sl
from benchmarks import datasets
from benchmarks.harness import Timing, race
from benchmarks.report import Section, format_error, format_ratio, format_seconds
from sketchlin._linalg.types import Array

HEADER = "work", "time", "error", "against", "time", "error", "speed-up"
WIDTHS = 16_384, 12_345
SIZES = 25, 100, 400, 1600, 6400


def main() -> Section:
    section = Section("Sketches", packages=("scikit-learn", "fht-cpu"))
    projections(section)
    tall_matrices(section)
    fashion = datasets.matrix("fashion")
    frequent_directions(section, fashion)
    comparison(section, fashion)
    return section


def projections(section: Section) -> None:
    section.heading("Shortening rows")
    section.text("""
        `project` takes 4,000 normal float64 rows to 1,024 columns, and the peers run
        `fit_transform`; both times include drawing S. The error is the root mean square change of a
        row's squared length, for which theory gives √(2/1024) = 4.4e-2. `fht-cpu` is a compiled
        transform, to which we add the signs, the padding and the sample, in blocks of rows.
    """)
    rows, shares = [], []
    for width in WIDTHS:
        X = np.random.default_rng(0).standard_normal((4000, width))
        kinds = "hadamard", "sparse", "gaussian"
        contenders: dict[str, Callable[[], Any]] = {
            kind: functools.partial(sl.project, X, 1024, sketch=kind) for kind in kinds
        }
        for peer in GaussianRandomProjection, SparseRandomProjection:
            contenders[f"`{peer.__name__}`"] = functools.partial(peer(1024).fit_transform, X)
        pairs = [
            ("hadamard", "`GaussianRandomProjection`"),
            ("sparse", "`SparseRandomProjection`"),
            ("gaussian", "`GaussianRandomProjection`"),
        ]
        # Timed in the same race, because a shared machine's GEMM rate drifts.
        S = np.random.default_rng(1).standard_normal((width, 1024)) / 32
        contenders["product"] = functools.partial(np.matmul, X, S)
        if importlib.util.find_spec("fht_cpu"):
            contenders["`fht-cpu`"] = functools.partial(_compiled_hadamard, X, 1024)
            pairs.insert(1, ("hadamard", "`fht-cpu`"))
        score = functools.partial(_distortion, np.vecdot(X, X))
        timings = race(contenders, score=score, repeats=5, budget=4)
        rows += [_row(f"{kind}, {width:,} columns", timings, kind, peer) for kind, peer in pairs]
        share = timings["product"].seconds / timings["gaussian"].seconds
        shares.append(f"{share:.0%} at {width:,} columns")
    section.table(HEADER, rows)
    section.text(
        "Of the GEMM rate, which is that of `X @ S` with S already drawn, the Gaussian projection "
        f"reaches {' and '.join(shares)}."
    )


def _distortion(squared_lengths: Array, Y: Array) -> float:
    return float(np.sqrt(np.mean((np.vecdot(Y, Y) / squared_lengths - 1) ** 2)))


def _compiled_hadamard(X: Array, size: int) -> Array:
    from fht_cpu import fht

    (n, d), rng = X.shape, np.random.default_rng()
    order = 1 << (d - 1).bit_length()
    signs, sample = rng.choice([-1, 1], d) / size**0.5, rng.choice(order, size, replace=False)
    Y, space = np.empty((n, size)), np.empty((16, order))
    for low in range(0, n, len(space)):
        block = space[: n - low]
        np.multiply(X[low : low + len(block)], signs, out=block[:, :d])
        block[:, d:] = 0
        Y[low : low + len(block)] = fht(block).take(sample, axis=1)
    return Y


def tall_matrices(section: Section) -> None:
    section.heading("Shortening columns")
    section.text("""
        A normal float64 matrix is sketched to 2,000 rows, and B is read. The error is
        ‖AᴴA − BᴴB‖₂ / ‖A‖_F². Sampling is set against one call of `numpy.vecdot` for the row norms,
        which uses one core where the sampler uses all.
    """)
    rows = []
    for n, d in (256_000, 256), (250_007, 250):
        A = np.random.default_rng(0).standard_normal((n, d))
        peer = "`clarkson_woodruff_transform`"
        contenders: dict[str, Callable[[], Any]] = {
            "count": functools.partial(_sketch, sl.SparseProjection, A, 2000, nonzeros=1),
            peer: functools.partial(scipy.linalg.clarkson_woodruff_transform, A, 2000),
            "row norms": functools.partial(np.vecdot, A, A),
        }
        schemes = "priority", "reservoir", "bernoulli"
        for scheme in schemes:
            contenders[scheme] = functools.partial(_sketch, sl.RowSampler, A, 2000, scheme=scheme)
        timings = race(contenders, score=functools.partial(_gram_error, A.T @ A), repeats=5)
        rows.append(_row(f"CountSketch, {n:,}×{d}", timings, "count", peer))
        rows += [
            _row(f"{scheme} sampling, {n:,}×{d}", timings, scheme, "row norms")
            for scheme in schemes
        ]
    section.table(HEADER, rows)


def _sketch(kind: Callable[..., Any], A: Any, size: int, **options: Any) -> Array:
    B: Array = kind(size, **options).fit(A).matrix
    return B


def _gram_error(gram: Array, B: Array) -> float:
    if B.ndim == 1:  # The row norms, which are no sketch.
        return np.nan
    return float(np.abs(np.linalg.eigvalsh(gram - B.T @ B)).max() / gram.trace())


def frequent_directions(section: Section, fashion: Array) -> None:
    section.heading("Frequent Directions")
    section.text("""
        Size 50 on fashion (70,000×784), centred beforehand so that all contenders sketch the same
        matrix. The error is as above; for `IncrementalPCA(50)`, at its default batch size, B is its
        singular values times its components. A whole matrix this narrow takes one shrink of its
        Gram matrix; batches go through the buffer.
    """)
    A = fashion - fashion.mean(axis=0)
    batches = np.array_split(A, 70)

    def incremental() -> Any:
        fitted = IncrementalPCA(50).fit(A)
        return fitted.singular_values_[:, None] * fitted.components_

    peer = "`IncrementalPCA`"
    contenders: dict[str, Callable[[], Any]] = {
        f"{label}, alpha={alpha}": functools.partial(
            _sketch, sl.FrequentDirections, data, 50, alpha=alpha
        )
        for label, data in (("whole matrix", A), ("batches of 1,000", batches))
        for alpha in (1, 0.2)
    }
    score = functools.partial(_gram_error, A.T @ A)
    timings = race({**contenders, peer: incremental}, score=score, repeats=3, budget=3)
    section.table(HEADER, [_row(name, timings, name, peer) for name in contenders])


def _all_sketches(A: Array) -> dict[str, tuple[Callable[[int], Array], Sequence[int]]]:
    """Each line of the plot: B as a function of size, and the sizes worth running."""

    def of(kind: Callable[..., Any], data: Any = A, **options: Any) -> Callable[[int], Array]:
        return functools.partial(_sketch, kind, data, **options)

    directions, batches = sl.FrequentDirections, np.array_split(A, 70)
    return {
        "RowSampler": (of(sl.RowSampler), SIZES),
        "LeverageSampler": (of(sl.LeverageSampler), (100, 6400)),
        "GaussianProjection": (of(sl.GaussianProjection), SIZES[:4]),
        "SparseProjection": (of(sl.SparseProjection), SIZES),
        "SparseProjection, nonzeros=1": (of(sl.SparseProjection, nonzeros=1), SIZES),
        "HadamardProjection": (of(sl.HadamardProjection), SIZES),
        "FrequentDirections": (of(directions), SIZES[:3]),
        "the same, in batches of 1,000": (of(directions, batches), SIZES[:2]),
        "in batches, alpha=0.2": (of(directions, batches, alpha=0.2), SIZES[:2]),
        "RandomizedSVD": (of(sl.RandomizedSVD), SIZES[:3]),
    }


def comparison(section: Section, fashion: Array) -> None:
    section.heading("All sketches on fashion")
    section.text("""
        The error ‖AᴴA − BᴴB‖₂ / ‖A‖_F² on the images as they are, against the size of the sketch
        and against the time to fit it. A point is the median of up to three runs, as many as fit in
        0.7 s, so the random sketches scatter.
    """)
    score = functools.partial(_gram_error, fashion.T @ fashion)
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    by_size, by_time = figure.subplots(1, 2, sharey=True)
    rows = []
    lines = _all_sketches(fashion).items()
    for (name, (sketch, sizes)), marker in zip(lines, "ooss^sDDD*", strict=True):
        contenders = {str(size): functools.partial(sketch, size) for size in sizes}
        timings = race(contenders, score=score, repeats=3, budget=0.7)
        errors = [np.median(timing.scores) for timing in timings.values()]
        seconds = [timing.seconds for timing in timings.values()]
        by_size.loglog(sizes, errors, marker=marker, markersize=5, label=name)
        by_time.loglog(seconds, errors, marker=marker, markersize=5, linewidth=0.8)
        rows.append([name, *(_cell(timings.get(size)) for size in ("100", "400", "6400"))])
    by_size.set(xlabel="rows in the sketch", ylabel="‖AᵀA − BᵀB‖₂ / ‖A‖²_F")
    by_size.set_xticks(SIZES, map(str, SIZES))
    by_size.tick_params(axis="x", which="minor", bottom=False)
    by_time.set(xlabel="seconds to fit")
    for axes in by_size, by_time:
        axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    section.figure("sketches-fashion", figure, "Error of each sketch against its size and time")
    section.table(["error and time at", "100 rows", "400 rows", "6,400 rows"], rows)


def _cell(timing: Timing | None) -> str:
    return f"{_error(timing)} in {format_seconds(timing.seconds)}" if timing else ""


def _error(timing: Timing) -> str:
    error = float(np.median(timing.scores))
    return "" if np.isnan(error) else format_error(error)


def _row(work: str, timings: Mapping[str, Timing], ours: str, peer: str) -> list[str]:
    mine, theirs = timings[ours], timings[peer]
    return [
        *(work, format_seconds(mine.seconds), _error(mine)),
        *(peer, format_seconds(theirs.seconds), _error(theirs)),
        format_ratio(theirs.seconds / mine.seconds),
    ]
