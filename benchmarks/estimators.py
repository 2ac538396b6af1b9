"""Each estimator against its namesake in scikit-learn, with only the import changed."""

import functools
import importlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score
from sklearn.metrics.pairwise import euclidean_distances, rbf_kernel

import sketchlin.sklearn
from benchmarks import datasets
from benchmarks.harness import race, relative_error
from benchmarks.report import Section, format_error, format_ratio, format_seconds
from benchmarks.selection import select

# Errors are measured on this many rows.
_SAMPLE = 300
# A call's result is the fitted estimator and its output.
Result = tuple[Any, Any]


@functools.cache
def _input(name: str, rows: int | None) -> tuple[Any, Any]:
    """A matrix, with pixels from 0 to 1, and its rows' classes if it has any."""
    if name == "digits":
        digits = load_digits()
        return digits.data[:rows] / 16, digits.target[:rows]
    if name == "fashion":
        return datasets.fashion()[:rows] / 255, datasets.fashion_labels()[:rows]
    if name == "video":
        frames = datasets.video()[:rows]
        return frames.reshape(len(frames), -1) / 255, None
    return datasets.text()[:rows], None


def _values_error(result: Result, X: Any, _: Any, exact: Result) -> float:
    """Of the leading values that are not rounding errors."""
    found, wanted = (_values(*each) for each in (result, exact))
    return relative_error(found[: np.sum(wanted > 1e-5 * wanted[0])], wanted)


def _values(model: Any, output: Any) -> Any:
    if model is None:
        return output[1]
    return model.eigenvalues_**0.5 if hasattr(model, "eigenvalues_") else model.singular_values_


def _distance_error(result: Result, X: Any, *_: Any) -> float:
    before, after = (euclidean_distances(each[:_SAMPLE], squared=True) for each in (X, result[1]))
    apart = before > 1e-9 * before.max()
    return float(np.abs(after[apart] / before[apart] - 1).max())


def _kernel_error(result: Result, X: Any, *_: Any) -> float:
    K, features = rbf_kernel(X[-_SAMPLE:]), result[1][-_SAMPLE:]
    return float(np.linalg.norm(K - features @ features.T) / np.linalg.norm(K))


def _label_error(result: Result, X: Any, classes: Any, _: Any) -> float:
    return 1 - float(adjusted_rand_score(classes, result[1]))


def _eigenvector_error(result: Result, *_: Any) -> float:
    W, V = scipy.sparse.csr_array(result[0].affinity_matrix_), result[1]
    W = W - scipy.sparse.diags_array(W.diagonal())
    image, scaled = W @ V, W.sum(axis=1)[:, None] * V
    values = (V * image).sum(axis=0) / (V * scaled).sum(axis=0)
    return float(np.linalg.norm(image - values * scaled) / np.linalg.norm(scaled))


@dataclass(frozen=True)
class Pair:
    home: str
    name: str
    inputs: tuple[tuple[str, int | None], ...]
    error: Callable[..., float]
    arguments: dict[str, Any] = field(default_factory=dict)
    #: What makes scikit-learn's answer exact, if the error needs that.
    exact: tuple[str, dict[str, Any]] | None = None


_DIGITS, _FASHION, _TEXT = ("digits", None), ("fashion", None), ("text", None)
_FULL, _ARPACK = ("PCA", {"svd_solver": "full"}), ("TruncatedSVD", {"algorithm": "arpack"})
_PAIRS = (
    Pair("decomposition", "PCA", (_DIGITS, ("fashion", 30_000)), _values_error, {}, _FULL),
    Pair(
        "decomposition",
        "PCA",
        (_DIGITS, _FASHION, _TEXT),
        _values_error,
        {"n_components": 20},
        ("PCA", {"svd_solver": "arpack"}),
    ),
    Pair("decomposition", "TruncatedSVD", (_DIGITS, _TEXT), _values_error, {}, _ARPACK),
    Pair(
        "utils.extmath",
        "randomized_svd",
        (_DIGITS, _TEXT),
        _values_error,
        {"n_components": 20},
        _ARPACK,
    ),
    Pair(
        "decomposition", "IncrementalPCA", (_DIGITS, ("fashion", 30_000)), _values_error, {}, _FULL
    ),
    Pair(
        "decomposition", "KernelPCA", (("digits", 500), ("fashion", 3000)), _values_error, {}, _FULL
    ),
    Pair(
        "decomposition",
        "KernelPCA",
        (("digits", 500), ("fashion", 3000)),
        _values_error,
        {"n_components": 10, "kernel": "rbf"},
        ("KernelPCA", {"eigen_solver": "arpack"}),
    ),
    Pair(
        "random_projection",
        "GaussianRandomProjection",
        (("video", 10), ("video", None)),
        _distance_error,
    ),
    Pair(
        "random_projection",
        "SparseRandomProjection",
        (("video", 10), ("video", None), ("text", 20_000)),
        _distance_error,
    ),
    Pair("kernel_approximation", "Nystroem", (_DIGITS, _FASHION), _kernel_error),
    Pair("manifold", "SpectralEmbedding", (("digits", 500), ("fashion", 4000)), _eigenvector_error),
    Pair("cluster", "SpectralClustering", (("digits", 500), _DIGITS), _label_error),
)


def _run(module: Any, name: str, arguments: dict[str, Any], X: Any) -> Result:
    if name == "randomized_svd":
        return None, module.randomized_svd(X, **arguments)
    model = getattr(module, name)(**arguments)
    return model, (model.fit_predict if hasattr(model, "fit_predict") else model.fit_transform)(X)


def _row(pair: Pair, source: tuple[str, int | None]) -> list[str]:
    (X, classes), exact = _input(*source), None
    if pair.exact:
        name, arguments = pair.exact
        decomposition = importlib.import_module("sklearn.decomposition")
        exact = _run(decomposition, name, pair.arguments | arguments, X)[0], None
    modules = {"theirs": importlib.import_module(f"sklearn.{pair.home}"), "ours": sketchlin.sklearn}
    timings = race(
        {
            key: functools.partial(_run, each, pair.name, pair.arguments, X)
            for key, each in modules.items()
        },
        score=lambda result: pair.error(result, X, classes, exact),
        repeats=3,
        budget=1.5,
        batch_seconds=0.05,
    )
    cells = [f"{source[0]}, {X.shape[0]:,}×{X.shape[1]:,}"]
    for timing in timings.values():
        cells += [format_seconds(timing.seconds), format_error(timing.worst_score)]
    return [*cells, format_ratio(timings["theirs"].seconds / timings["ours"].seconds)]


def _call(pair: Pair) -> str:
    return f"{pair.name}({', '.join(f'{key}={value!r}' for key, value in pair.arguments.items())})"


def main(rows: str = "") -> Section:
    section = Section("Estimators beside their namesakes", packages=["scikit-learn"])
    section.text("""
        Both sides get the call that is shown, unseeded, then `fit_transform` or `fit_predict`.
        Pixels are scaled to run from 0 to 1. The error is the worst of the runs:

        - for a decomposition, the largest relative error of a singular value;
        - for a projection, that of a squared distance among 300 rows;
        - for `Nystroem`, the relative Frobenius error of the kernel on 300 rows;
        - for `SpectralEmbedding`, the relative residual of the eigenvectors;
        - for `SpectralClustering`, 1 less the adjusted Rand index against the classes.
    """)
    cases = {
        f"{_call(pair)} {name} {count or 'all'}": (pair, (name, count))
        for pair in _PAIRS
        for name, count in pair.inputs
    }
    chosen = [cases[label] for label in select(cases, rows)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        table = [[f"`{_call(pair)}`", *_row(pair, source)] for pair, source in chosen]
    section.table(
        ["call", "input", "scikit-learn", "error", "sketchlin", "error", "speed-up"], table
    )
    return section
