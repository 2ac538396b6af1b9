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
from benchmarks.harness import Score, race, relative_error
from benchmarks.report import Race, Section

# Errors are measured on this many rows.
_SAMPLE = 300
# A call's result is the fitted estimator and its output.
Result = tuple[Any, Any]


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
    name: str
    #: The name of each data set, and how many of its rows to take.
    inputs: tuple[tuple[str, int | None], ...]
    arguments: dict[str, Any] = field(default_factory=dict)
    home: str = "decomposition"
    error: Callable[..., float] = _values_error
    #: What makes scikit-learn's answer exact, if the error needs that.
    exact: tuple[str, dict[str, Any]] | None = None


_DIGITS, _FASHION, _TEXT, _VIDEO = ((name, None) for name in ("digits", "fashion", "text", "video"))
_FULL, _ARPACK = ("PCA", {"svd_solver": "full"}), ("TruncatedSVD", {"algorithm": "arpack"})
_TWENTY, _RBF = {"n_components": 20}, {"n_components": 10, "kernel": "rbf"}
_PAIRS = (
    Pair("PCA", (_DIGITS, ("fashion", 30_000)), exact=_FULL),
    Pair("PCA", (_DIGITS, _FASHION, _TEXT), _TWENTY, exact=("PCA", {"svd_solver": "arpack"})),
    Pair("TruncatedSVD", (_TEXT,), exact=_ARPACK),
    Pair("randomized_svd", (_TEXT,), _TWENTY, "utils.extmath", exact=_ARPACK),
    Pair("IncrementalPCA", (("fashion", 30_000),), exact=_FULL),
    Pair("KernelPCA", (("fashion", 3000),), exact=_FULL),
    Pair("KernelPCA", (("fashion", 3000),), _RBF, exact=("KernelPCA", {"eigen_solver": "arpack"})),
    Pair("GaussianRandomProjection", (_VIDEO,), {}, "random_projection", _distance_error),
    Pair(
        "SparseRandomProjection",
        (_VIDEO, ("text", 20_000)),
        {},
        "random_projection",
        _distance_error,
    ),
    Pair("Nystroem", (_DIGITS, _FASHION), {}, "kernel_approximation", _kernel_error),
    Pair("SpectralEmbedding", (("fashion", 4000),), {}, "manifold", _eigenvector_error),
    Pair("SpectralClustering", (_DIGITS,), {}, "cluster", _label_error),
)


def _run(module: Any, name: str, arguments: dict[str, Any], X: Any) -> Result:
    if name == "randomized_svd":
        return None, module.randomized_svd(X, **arguments)
    model = getattr(module, name)(**arguments)
    return model, (model.fit_predict if hasattr(model, "fit_predict") else model.fit_transform)(X)


def _race(pair: Pair, data: str, rows: int | None) -> Race:
    (X, classes), exact = _input(data, rows), None
    if pair.exact:
        name, arguments = pair.exact
        decomposition = importlib.import_module("sklearn.decomposition")
        exact = _run(decomposition, name, pair.arguments | arguments, X)[0], None
    modules = {"theirs": importlib.import_module(f"sklearn.{pair.home}"), "ours": sketchlin.sklearn}

    def score(result: Result) -> Score:
        method = getattr(getattr(result[0], "result_", None), "method", "")
        return Score(pair.error(result, X, classes, exact), method)

    theirs, ours = race(
        {
            key: functools.partial(_run, each, pair.name, pair.arguments, X)
            for key, each in modules.items()
        },
        score=score,
        budget=1.5,
        batch_seconds=0.05,
    ).values()
    typed = (
        str(v) if key == "n_components" else f"{key}={v!r}" for key, v in pair.arguments.items()
    )
    work = f"`{pair.name}({', '.join(typed)})`, {data}" + (f"[:{rows}]" if rows else "")
    return Race.of(work, "scikit-learn", ours, theirs)


def main() -> Section:
    section = Section("Estimators beside their namesakes", packages=["scikit-learn"])
    section.text(f"""
        Only the import differs; both sides run `fit_transform` or `fit_predict`. The error is the
        largest relative one of a singular value, or for a projection of a squared distance among
        {_SAMPLE} rows. For `Nystroem` it is that of the kernel on those rows, for
        `SpectralEmbedding` the eigenvectors' residual, and for clustering as above.
    """)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        section.races(_race(pair, *source) for pair in _PAIRS for source in pair.inputs)
    return section
