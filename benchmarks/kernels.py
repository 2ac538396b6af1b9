"""Nyström features beside scikit-learn, image segmentation and a large embedding."""

import functools
from typing import Any

import numpy as np
from sklearn.datasets import load_digits
from sklearn.kernel_approximation import Nystroem

import sketchlin as sl
from benchmarks import datasets
from benchmarks.cache import Array
from benchmarks.harness import Timing, peak_memory, race
from benchmarks.report import Section, format_bytes, format_error, format_ratio, format_seconds

_LANDMARKS = 500
_POINTS = 20_000
# Megapixels, regions, and the seconds that Li, Lian, Kwok and Lu (2011) published.
_SEGMENTATIONS = (
    (1, 2, "1.2 s"),
    (2, 4, "5.9 s (1.8 megapixels)"),
    (10, 18, "18.9 s"),
    (15, 8, "22.6 s"),
)
_EXPONENTIALS_PER_PIXEL = 200
_SHIFTED_IMAGES = 3_300_000


def main() -> Section:
    section = Section("Kernels, segmentation and embedding", packages=["scikit-learn"])
    for part in (_features, _landmarks, _segmentation, _embedding):
        part(section)
    return section


def _features(section: Section) -> None:
    X = np.random.default_rng(0).standard_normal((200_000, 50))
    K = sl.KernelMatrix(X)
    timings = race(
        {
            "`Nystroem.fit_transform`": functools.partial(_their_factor, X, K.gamma, _LANDMARKS),
            '`nystrom(landmarks="uniform").factor`': lambda: (
                sl.nystrom(sl.KernelMatrix(X), _LANDMARKS, landmarks="uniform").factor
            ),
        },
        score=_trace_error,
        budget=15,
    )
    theirs, ours = timings.values()
    ratio = theirs.seconds / ours.seconds
    section.heading("RBF features")
    section.text(f"200,000×50 normal points in float64, and {_LANDMARKS} uniform landmarks.")
    notes = "", format_ratio(ratio)
    section.table(
        ["method", "time", "trace error", "speed-up"],
        [
            [name, format_seconds(timing.seconds), f"{_mean_score(timing):.4f}", note]
            for (name, timing), note in zip(timings.items(), notes, strict=True)
        ],
    )


def _landmarks(section: Section) -> None:
    generator = np.random.default_rng(0)
    sizes = [48_000] + [40] * 50
    centres = np.repeat(4 * generator.standard_normal((len(sizes), 4)), sizes, axis=0)
    spreads = np.repeat([1.0] + [0.1] * 50, sizes)[:, None]
    inputs = {
        "imbalanced clusters": centres + spreads * generator.standard_normal(centres.shape),
        "digits": load_digits().data,
        "fashion": datasets.fashion()[:_POINTS].astype(np.float64),
        "normal": generator.standard_normal((50_000, 50)),
    }
    section.heading("Default landmarks")
    section.text(f"""
        Randomly pivoted Cholesky beside the uniform landmarks of `Nystroem`: {_LANDMARKS} of each,
        the same γ, and the mean trace error of the runs. The imbalanced clusters are one of 48,000
        points and fifty of 40. The last column has about as many landmarks as it takes to reach
        the error of `Nystroem`, and the speed-up at that size.
    """)
    header = ["points", "`Nystroem`", "`nystrom`", "ratio of errors", "to the same error"]
    section.table(header, [_landmark_row(name, X) for name, X in inputs.items()])


def _landmark_row(name: str, X: Array) -> list[str]:
    K = sl.KernelMatrix(X)
    ours = functools.partial(_our_factor, K)
    reference = functools.partial(_their_factor, X, K.gamma, _LANDMARKS)
    # The factor is triangular, so its leading columns show what fewer landmarks reach.
    errors = 1 - np.cumsum(np.square(ours(_LANDMARKS * 11 // 10)).mean(axis=0))
    enough = min(10 * (1 + int(np.sum(errors[9::10] > _trace_error(reference())))), len(errors))
    theirs, same_size, same_error = race(
        {"theirs": reference, "size": lambda: ours(_LANDMARKS), "error": lambda: ours(enough)},
        score=_trace_error,
        repeats=3,
    ).values()
    return [
        f"{name}, {len(X):,}×{X.shape[1]}",
        _error_and_time(theirs),
        _error_and_time(same_size),
        f"{_mean_score(same_size) / _mean_score(theirs):.3g}",
        f"{enough} landmarks: {_error_and_time(same_error)}, "
        f"{format_ratio(theirs.seconds / same_error.seconds)}",
    ]


def _our_factor(K: sl.KernelMatrix, size: int) -> Any:
    return sl.nystrom(K, size).factor


def _their_factor(X: Array, gamma: float | None, size: int) -> Any:
    return Nystroem(gamma=gamma, n_components=size).fit_transform(X)


def _trace_error(factor: Array) -> float:
    """The RBF kernel's diagonal is all ones."""
    return 1 - float(np.einsum("ij,ij->", factor, factor)) / len(factor)


def _mean_score(timing: Timing) -> Any:
    return np.mean(timing.scores, axis=0)


def _error_and_time(timing: Timing) -> str:
    error = _mean_score(timing)
    shown = format_error(error) if error < 0.01 else f"{error:.4f}"
    return f"{shown} in {format_seconds(timing.seconds)}"


def _segmentation(section: Section) -> None:
    section.heading("Segmentation")
    section.text(f"""
        The RGB photograph "seeding" (Clements Engelhardt, CC0), resized. The yardstick is one
        thread computing {_EXPONENTIALS_PER_PIXEL} float32 exponentials a pixel, in cache. Memory is
        the peak beyond the image, with the 4-byte labels. The last column is from Li, Lian, Kwok
        and Lu (2011): **other hardware**, other images and another method.
    """)
    header = ["megapixels", "regions", "time", "yardstick", "time ÷ yardstick", "bytes a pixel"]
    section.table(
        [*header, "published in 2011"], [_segmentation_row(*case) for case in _SEGMENTATIONS]
    )


def _segmentation_row(megapixels: int, regions: int, published: str) -> list[object]:
    image = datasets.photograph("seeding", megapixels=megapixels)
    pixels = image[..., 0].size
    exponents = -np.random.default_rng(0).random(2**15, np.float32)
    values = np.empty_like(exponents)

    def exponentials() -> None:
        for _ in range(_EXPONENTIALS_PER_PIXEL * pixels // len(exponents)):
            np.exp(exponents, out=values)

    segment = functools.partial(sl.segment_image, image, regions)
    ours, yardstick = race({"ours": segment, "yardstick": exponentials}, budget=4).values()
    ratio = ours.seconds / yardstick.seconds
    return [
        megapixels,
        regions,
        format_seconds(ours.seconds),
        format_seconds(yardstick.seconds),
        f"{ratio:.2f}",
        f"{peak_memory(segment) / pixels:.1f}",
        published,
    ]


def _embedding(section: Section) -> None:
    X = _shifted_fashion()
    embed = functools.partial(sl.spectral_embedding, X, 10)
    # One run gives both figures: tracing costs little beside products of this size.
    timing = race({"ours": lambda: peak_memory(embed)}, score=int, repeats=1)["ours"]
    section.heading("Embedding 3.3 million points")
    section.text("Fashion images, each shifted by up to 3 pixels both ways; 10 coordinates.")
    row = [
        f"{len(X):,}×784 uint8, {format_bytes(X.nbytes)}",
        format_seconds(timing.seconds),
        format_bytes(timing.worst_score),
    ]
    section.table(["input", "time", "peak memory beyond the input"], [row])


def _shifted_fashion() -> Array:
    images = np.pad(datasets.fashion().reshape(-1, 28, 28), ((0, 0), (3, 3), (3, 3)))
    shifted = np.empty((_SHIFTED_IMAGES, 28, 28), np.uint8)
    for shift, start in enumerate(range(0, len(shifted), len(images))):
        (top, left), part = divmod(shift, 7), shifted[start : start + len(images)]
        part[...] = images[: len(part), top : top + 28, left : left + 28]
    return shifted.reshape(len(shifted), -1)
