"""Whatever users may have pickled: all that `save` takes, estimators, kernels and operators.

``python -m tests.storage.pickled_examples`` writes the pickles that the newest release lacks.
Those of a released version are never written again.
"""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd

import sketchlin as sl
import sketchlin.sklearn as sk
from sketchlin import plot
from tests.storage import examples
from tests.storage.examples import DATA, FIRST, GRAM, REST, SPARSE, plain

FRAME = pd.DataFrame(FIRST, columns=list("abcdef"))


def widened(rows, width):
    """The same rows, spread over `width` columns; a stream's summary depends on that."""
    wide = np.zeros((len(rows), width))
    wide[:, np.arange(6) * (width // 6)] = rows
    return wide


def _streamed(width, copies=1, **options):
    return sk.StreamingPCA(2, **options).partial_fit(widened(np.tile(FIRST, (copies, 1)), width))


FIRST_ESTIMATORS = {
    "PCA": lambda: sk.PCA(2, whiten=True, random_state=0).fit(FIRST),
    "PCA_named": lambda: sk.PCA(0.9, random_state=0).fit(FRAME),
    "PCA_unfitted": lambda: sk.PCA(2, svd_solver="full"),
    "TruncatedSVD": lambda: sk.TruncatedSVD(2, random_state=0).fit(SPARSE),
    "StreamingPCA": lambda: sk.StreamingPCA(2, whiten=True).fit(FIRST),
    "StreamingPCA_waiting": lambda: _streamed(130),
    "StreamingPCA_gram": lambda: _streamed(130, copies=11),
    "StreamingPCA_sketched": lambda: _streamed(4097, size=8),
    "RandomProjection": lambda: sk.RandomProjection(3, random_state=0).fit(FIRST),
    "RandomProjection_density": lambda: sk.RandomProjection(3, density=0.5, random_state=0).fit(
        FIRST
    ),
    "RandomProjection_hadamard": lambda: sk.RandomProjection(
        3, sketch="hadamard", random_state=0
    ).fit(FIRST),
    "Nystroem": lambda: sk.Nystroem(gamma=0.01, n_components=4, random_state=0).fit(FIRST),
    "Nystroem_sparse": lambda: sk.Nystroem("poly", n_components=4, random_state=0).fit(SPARSE),
    "Nystroem_precomputed": lambda: sk.Nystroem("precomputed", n_components=4, random_state=0).fit(
        GRAM
    ),
    "SpectralClustering": lambda: sk.SpectralClustering(2, random_state=0).fit(FIRST),
}
ESTIMATORS = FIRST_ESTIMATORS | {
    "PCA_gaps": lambda: sk.PCA(2, missing="fit", random_state=0).fit(examples.with_gaps(GRAM)),
    "IncrementalPCA": lambda: sk.IncrementalPCA(2).partial_fit(FRAME),
    "StreamingPCA_truncated": lambda: _streamed(4097, copies=12, size=8),
    "GaussianRandomProjection": lambda: sk.GaussianRandomProjection(3, random_state=0).fit(FIRST),
    "SparseRandomProjection": lambda: sk.SparseRandomProjection(3, random_state=0).fit(FIRST),
    "KernelPCA": lambda: sk.KernelPCA(
        2, kernel="rbf", gamma=0.01, fit_inverse_transform=True, random_state=0
    ).fit(FIRST),
    "SpectralEmbedding": lambda: sk.SpectralEmbedding(2, n_neighbors=6, random_state=0).fit(FIRST),
    "SpectralClustering_neighbours": lambda: sk.SpectralClustering(
        2, affinity="nearest_neighbors", random_state=0
    ).fit(FIRST),
}
MATRICES = {
    "kernel": lambda: sl.KernelMatrix(FIRST),
    "kernel_sparse": lambda: sl.KernelMatrix(SPARSE, "laplacian"),
    "kernel_frame": lambda: sl.KernelMatrix(FRAME.astype({"a": "f4"}), "polynomial"),
    "operator_gaussian": lambda: sl.GaussianProjection(3, rng=0).operator(25),
    "operator_orthogonal": lambda: sl.GaussianProjection(3, orthogonal=True, rng=0).operator(25),
    "operator_sparse": lambda: sl.SparseProjection(3, rng=0).operator(25),
    "operator_achlioptas": lambda: sl.SparseProjection(3, density=0.5, rng=0).operator(25),
    "operator_hadamard": lambda: sl.HadamardProjection(3, rng=0).operator(25),
}
SAVED = examples.EXAMPLES | examples.EXAMPLES_2
RELEASES = {
    "0.1.0": examples.FIRST_RELEASE | FIRST_ESTIMATORS | MATRICES,
    "0.2.0": SAVED | ESTIMATORS | MATRICES,
}

_FITTED = (
    *("components_", "singular_values_", "explained_variance_", "explained_variance_ratio_"),
    *("mean_", "noise_variance_", "n_components_", "n_features_in_", "n_samples_"),
    *("n_samples_seen_", "component_indices_", "labels_", "feature_names_in_"),
    *("embedding_", "eigenvalues_"),
)


def observe(name, thing):
    """Its public values, and what it makes of new data. A stream is updated."""
    if name in SAVED:
        return examples.observe(thing)
    if name in ESTIMATORS:
        return _observe_estimator(thing)
    if isinstance(thing, sl.KernelMatrix):
        return {"gamma": np.asarray(thing.gamma), "entries": sl.svd(thing, 25).to_array()}
    return {"product": thing @ FIRST, "transposed": thing.T @ DATA[:3]}


def _observe_estimator(estimator):
    if not hasattr(estimator, "n_features_in_"):
        estimator.fit(FIRST)
    seen = _fitted_values(estimator)
    rows = widened(REST, estimator.n_features_in_)
    if hasattr(estimator, "feature_names_in_"):
        rows = pd.DataFrame(rows, columns=FRAME.columns)
    if hasattr(estimator, "transform"):
        seen["transform"] = estimator.transform(rows)
    if hasattr(estimator, "partial_fit"):
        later = _fitted_values(estimator.partial_fit(rows))
        seen |= {f"updated.{name}": value for name, value in later.items()}
    return seen


def _fitted_values(estimator):
    return {name: plain(getattr(estimator, name)) for name in _FITTED if hasattr(estimator, name)}


def public_names():
    """Classes and functions pickle as their place, as in a `FunctionTransformer`."""
    modules = (sl, sl.bounds, plot, sk)
    found = {
        f"{each.__name__}.{name}": getattr(each, name) for each in modules for name in each.__all__
    }
    return {name: thing for name, thing in found.items() if callable(thing)}


def folder_of(release):
    return Path(__file__).parent / f"pickles_{release}"


def unpickled(release, name):
    with np.load(folder_of(release) / f"{name}.npz") as file:
        expected = dict(file)
    return pickle.loads(expected.pop("pickle").tobytes()), expected


if __name__ == "__main__":
    newest = max(RELEASES)
    (folder := folder_of(newest)).mkdir(exist_ok=True)
    for name, make in RELEASES[newest].items():
        if not (path := folder / f"{name}.npz").exists():
            pickled = np.frombuffer(pickle.dumps(thing := make()), np.uint8)
            np.savez_compressed(path, pickle=pickled, **observe(name, thing))
    if not (path := folder / "public_names.npz").exists():
        np.savez_compressed(path, pickle=np.frombuffer(pickle.dumps(public_names()), np.uint8))
