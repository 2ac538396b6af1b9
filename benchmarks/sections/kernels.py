"""Nyström features beside scikit-learn's."""

import numpy as np
from sklearn.datasets import load_digits
from sklearn.kernel_approximation import Nystroem

import sketchlin as sl
from benchmarks import datasets
from benchmarks.cache import Array
from benchmarks.harness import race
from benchmarks.report import Race, Section, format_shape

_LANDMARKS = 500
_NORMAL_POINTS, _IMAGES = 200_000, 20_000


def main() -> Section:
    section = Section("Kernels", packages=["scikit-learn"])
    section.text(f"""
        RBF features from {_LANDMARKS} landmarks, with the same γ; the peer's are uniform. The error
        is the share of the kernel's trace that is left out. The imbalanced clusters are synthetic:
        one of 48,000 points, and fifty of 40.
    """)
    normal = np.random.default_rng(0).standard_normal((_NORMAL_POINTS, 50))
    inputs = {
        "normal": normal,
        "imbalanced clusters": _imbalanced(),
        "fashion": datasets.fashion()[:_IMAGES].astype(np.float64),
        "digits": load_digits().data,
    }
    pivoted = (_race(name, X, "rpcholesky") for name, X in inputs.items())
    section.races([_race("normal, uniform landmarks", normal, "uniform"), *pivoted])
    return section


def _imbalanced() -> Array:
    rng, sizes = np.random.default_rng(0), [48_000] + [40] * 50
    centres = np.repeat(4 * rng.standard_normal((len(sizes), 4)), sizes, axis=0)
    spreads = np.repeat([1.0] + [0.1] * 50, sizes)[:, None]
    points: Array = centres + spreads * rng.standard_normal(centres.shape)
    return points


def _race(name: str, X: Array, landmarks: str) -> Race:
    K = sl.KernelMatrix(X)
    ours, theirs = race(
        {
            "ours": lambda: sl.nystrom(K, _LANDMARKS, landmarks=landmarks).factor,
            "theirs": lambda: Nystroem(gamma=K.gamma, n_components=_LANDMARKS).fit_transform(X),
        },
        score=_trace_error,
        budget=5,
    ).values()
    return Race.of(f"{name}, {format_shape(X)}", "`Nystroem`", ours, theirs, landmarks)


def _trace_error(factor: Array) -> float:
    """The RBF kernel's diagonal is all ones."""
    return 1 - float(np.einsum("ij,ij->", factor, factor)) / len(factor)
