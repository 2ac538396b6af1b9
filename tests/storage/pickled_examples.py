"""Whatever users may have pickled: all that `save` takes, estimators, kernels and operators.

``python -m tests.storage.pickled_examples`` writes the pickles that the newest release lacks.
Run it with that release on ``PYTHONPATH``; for an earlier one, also give its number. The pickles
of a released version are never written again.
"""

import dataclasses
import importlib
import io
import pickle
import sys
import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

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


def squared_products(x, y):
    """A user's kernel, for blocks of rows and for scikit-learn's single rows."""
    return (1 + x @ y.T / 64) ** 2


class Products(LinearOperator):
    """A user's operator."""

    def __init__(self):
        super().__init__(FIRST.dtype, FIRST.shape)

    def _matmat(self, X):
        return FIRST @ X

    def _rmatmat(self, Y):
        return FIRST.T @ Y


class Labelled(sl.FrequentDirections):
    """A user's subclass."""

    def __init__(self, label):
        super().__init__(3)
        self.label, self._visits = label, 7


def _read(thing, *names):
    """Reading these leaves caches behind, which were pickled too."""
    for name in names:
        getattr(thing, name)
    return thing


def _lazy(array):
    return da.from_array(array, chunks=13)


def _mapped(array):
    with tempfile.TemporaryFile() as file:
        array.tofile(file)
        return np.memmap(file, array.dtype, "r", shape=array.shape)


def _named(array):
    xarray = pytest.importorskip("xarray")
    return xarray.DataArray(array, dims=("row", "column"), coords={"column": list("abcdef")})


def _table(library, constructor):
    """A column of booleans is converted as it is read."""
    columns = {"a": FIRST[:, 0].copy(), "b": FIRST[:, 1] > 0}
    return getattr(pytest.importorskip(library), constructor)(columns)


def _sparse_stream(empty_rows):
    """Sparse rows wait. Once there are many, they are centred by a shift that is kept apart."""
    rows = scipy.sparse.csr_array(widened(FIRST * (FIRST > 0), 4097))
    estimator = sk.StreamingPCA(2, size=64).partial_fit(rows)
    return estimator.partial_fit(scipy.sparse.csr_array((empty_rows, 4097))).partial_fit(rows)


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
    "Nystroem_function": lambda: sk.Nystroem(squared_products, n_components=4, random_state=0).fit(
        FIRST
    ),
    "StreamingPCA_read": lambda: _read(_streamed(6), "components_"),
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
    "SpectralClustering_landmarks": lambda: sk.SpectralClustering(
        2, gamma=0.02, size=10, random_state=0
    ).fit(FIRST),
    "KernelPCA_linear": lambda: sk.KernelPCA(2, random_state=0).fit(FRAME),
    "KernelPCA_precomputed": lambda: sk.KernelPCA(2, kernel="precomputed").fit(GRAM),
    "KernelPCA_function": lambda: sk.KernelPCA(2, kernel=squared_products).fit(FIRST),
    "KernelPCA_dask": lambda: sk.KernelPCA(2, kernel="cosine").fit(_lazy(FIRST)),
    "Nystroem_sigmoid": lambda: sk.Nystroem(
        "sigmoid", gamma=0.01, n_components=4, random_state=0
    ).fit(FIRST),
    "Nystroem_indefinite": lambda: sk.Nystroem("precomputed", n_components=4, random_state=0).fit(
        GRAM - 100 * np.eye(25)
    ),
    "PCA_none": lambda: sk.PCA(0).fit(FIRST),
    "StreamingPCA_heavy": lambda: _streamed(130, copies=11).partial_fit(widened(REST, 130)),
    "StreamingPCA_tiny": lambda: sk.StreamingPCA(2).partial_fit(FIRST * 2.0**-200),
    "StreamingPCA_sparse": lambda: _sparse_stream(1),
    "StreamingPCA_shifted": lambda: _sparse_stream(2**16),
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
    "kernel_function": lambda: sl.KernelMatrix(FIRST, squared_products),
    "kernel_bytes": lambda: sl.KernelMatrix((FIRST + 7).astype("u1")),
    "kernel_named": lambda: sl.KernelMatrix(FRAME),
    "kernel_nullable": lambda: sl.KernelMatrix(FRAME.astype("Float64")),
    "kernel_mapped": lambda: sl.KernelMatrix(_mapped(FIRST)),
    "kernel_dask": lambda: sl.KernelMatrix(_lazy(FIRST)),
    "kernel_operator": lambda: sl.KernelMatrix(aslinearoperator(FIRST)),
    "kernel_products": lambda: sl.KernelMatrix(Products() * 2),
    "kernel_kernel": lambda: sl.KernelMatrix(sl.KernelMatrix(FIRST)),
}
LATER_MATRICES = {
    "kernel_objects": lambda: sl.KernelMatrix(FIRST.astype(object)),
    "kernel_records": lambda: sl.KernelMatrix(np.rec.fromarrays(FIRST.T)),
    "kernel_polars": lambda: sl.KernelMatrix(_table("polars", "DataFrame")),
    "kernel_arrow": lambda: sl.KernelMatrix(_table("pyarrow", "table")),
    "kernel_named_mapped": lambda: sl.KernelMatrix(_named(_mapped(FIRST))),
    "kernel_named_dask": lambda: sl.KernelMatrix(_named(_lazy(FIRST))),
}
# Sketches and results in states that a file refuses, or does not keep.
UNSAVED = {
    "subclass": lambda: Labelled("mine").fit(FIRST),
    "nystrom_function": lambda: sl.nystrom(sl.KernelMatrix(FIRST, squared_products), 4, rng=0),
    "nystrom_read": lambda: _read(sl.nystrom(GRAM, 3, rng=0), "eigenvectors", "trace_error"),
    "sampler_read": lambda: _read(sl.RowSampler(5, rng=0).fit(FIRST).update(SPARSE), "matrix"),
    "directions_read": lambda: _read(sl.FrequentDirections(3).fit(FIRST[:5]), "matrix"),
    "svd_dask": lambda: dataclasses.replace(r := sl.svd(FIRST, 2, rng=0), U=_lazy(r.U)),
    "svd_wide_dask": lambda: sl.svd(_lazy(FIRST.T), 2, rng=0),
    "nystrom_dask": lambda: sl.nystrom(_lazy(GRAM), 3, rng=0),
    "embedding_dask": lambda: sl.spectral_embedding(_lazy(FIRST), 2, size=20, rng=0),
}
# These pickles hold another library's objects, which an older version of it may not read.
NEEDS = {name: ("dask", "2026.11") for name in (*ESTIMATORS, *MATRICES, *UNSAVED) if "dask" in name}
NEEDS |= {
    "kernel_named_dask": ("dask", "2026.11"),
    "kernel_nullable": ("pandas", "2.3"),
    "kernel_polars": ("polars", "2.2"),
    "kernel_arrow": ("pyarrow", "27"),
}
SAVED = examples.SECOND_RELEASE | examples.EXAMPLES_2
RELEASES = {
    "0.1.0": examples.FIRST_RELEASE | FIRST_ESTIMATORS | MATRICES | UNSAVED,
    "0.2.0": SAVED | ESTIMATORS | MATRICES | LATER_MATRICES | UNSAVED,
}

_FITTED = (
    *("components_", "singular_values_", "explained_variance_", "explained_variance_ratio_"),
    *("mean_", "noise_variance_", "n_components_", "n_features_in_", "n_samples_"),
    *("n_samples_seen_", "component_indices_", "labels_", "feature_names_in_"),
    *("embedding_", "eigenvalues_"),
)


def observe(name, thing):
    """Its public values, and what it makes of new data. A stream is updated."""
    if name in SAVED or name in UNSAVED:
        return examples.observe(thing)
    if name in ESTIMATORS:
        return _observe_estimator(thing)
    if isinstance(thing, sl.KernelMatrix):
        return {"gamma": plain(thing.gamma), "entries": sl.svd(thing, 25).to_array()}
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


def unpickled(release, name, unpickler=pickle.Unpickler):
    if name in NEEDS:
        pytest.importorskip(*NEEDS[name])
    with np.load(folder_of(release) / f"{name}.npz") as file:
        expected = dict(file)
    return unpickler(io.BytesIO(expected.pop("pickle").tobytes())).load(), expected


def write_missing(release):
    (folder := folder_of(release)).mkdir(exist_ok=True)
    for name, make in RELEASES[release].items():
        if not (path := folder / f"{name}.npz").exists():
            pickled = np.frombuffer(pickle.dumps(thing := make()), np.uint8)
            np.savez_compressed(path, pickle=pickled, **observe(name, thing))
    if not (path := folder / "public_names.npz").exists():
        np.savez_compressed(path, pickle=np.frombuffer(pickle.dumps(public_names()), np.uint8))


if __name__ == "__main__":
    # Under its own name, so that the pickles can find the user's functions and classes above.
    this = importlib.import_module("tests.storage.pickled_examples")
    this.write_missing(sys.argv[1] if sys.argv[1:] else max(RELEASES))
