"""The estimators read their input as the library's functions do."""

import collections
import importlib
import pickle
import tracemalloc

import dask.array as da
import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.utils import estimator_checks

from sketchlin import sklearn as estimators

MODELS = [
    estimators.PCA(3, random_state=0),
    estimators.TruncatedSVD(3, random_state=0),
    estimators.StreamingPCA(3),
    estimators.StreamingPCA(3, batch_size=5000),
    estimators.RandomProjection(3, random_state=0),
    estimators.Nystroem(n_components=3, gamma=1e-5, landmarks="uniform", random_state=0),
    estimators.IncrementalPCA(3),
    estimators.GaussianRandomProjection(3, random_state=0),
    estimators.SparseRandomProjection(3, dense_output=True, random_state=0),
    estimators.KernelPCA(3, random_state=0),
    estimators.SpectralClustering(2, size=20, random_state=0),
]
TRANSFORMERS = MODELS[:-1]
NAMES = list("abcdef")


@pytest.fixture
def counts(rng):
    return rng.integers(0, 20, (60, 6)) + 400.0 * (np.arange(60) % 2)[:, None]


def outputs(model, X):
    """What each method gives."""
    model = clone(model).fit(X)
    if hasattr(model, "labels_"):
        return [model.labels_ == model.labels_[0]]
    found = [model.transform(X), clone(model).fit_transform(X), model.n_features_in_]
    if hasattr(model, "score"):
        found.append(model.score_samples(X))
    if hasattr(model, "inverse_transform") and getattr(model, "fit_inverse_transform", True):
        found.append(model.inverse_transform(found[0]))
    return found


def stored_twice(X, _):
    rows, columns = np.indices(X.shape).reshape(2, -1)
    halves = np.concatenate([X.ravel() // 2, X.ravel() - X.ravel() // 2]).astype(np.uint8)
    return scipy.sparse.coo_array((halves, (np.tile(rows, 2), np.tile(columns, 2))))


def in_hdf5(X, folder):
    return h5py.File(folder / "X.h5", "w").create_dataset("X", data=X)


def mapped(X, folder):
    np.save(folder / "X.npy", X)
    return np.load(folder / "X.npy", mmap_mode="r")


CONTAINERS = {
    "uint8 duplicates": stored_twice,
    "hdf5": in_hdf5,
    "memory map": mapped,
    "zarr": lambda X, _: zarr.array(X, chunks=(25, 6)),
    "dask": lambda X, _: da.from_array(X, chunks=(25, 6)),
    "objects": lambda X, _: X.astype(object),
    "deque": lambda X, _: collections.deque(X),
    "lists": lambda X, _: X.tolist(),
    "odd columns": lambda X, _: pd.DataFrame(X).astype({0: object, 1: "category", 2: "Int64"}),
}


@pytest.mark.parametrize("hold", CONTAINERS.values(), ids=CONTAINERS)
@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_every_container_gives_the_same_arrays(model, hold, counts, tmp_path):
    held = hold(counts, tmp_path)
    for found, expected in zip(outputs(model, held), outputs(model, counts), strict=True):
        assert type(found) is type(expected)
        assert_allclose(found, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_single_precision_agrees_with_double(model, counts):
    far = counts + 1000
    for single, double in zip(outputs(model, far.astype("f4")), outputs(model, far), strict=True):
        assert np.asarray(single).dtype != np.float64
        if np.ndim(single) == 2:  # Features that tie may swap places.
            single, double = single @ single.T, double @ double.T
        assert_allclose(single, double, atol=1e-3 * np.abs(double).max())


@pytest.mark.parametrize("hold", CONTAINERS.values(), ids=CONTAINERS)
def test_kernels_and_graphs_take_every_container(hold, counts, tmp_path):
    held = hold(counts, tmp_path)
    kernel = estimators.KernelPCA(2, kernel="rbf", gamma=1e-3, random_state=0)
    assert_allclose(kernel.fit(held).transform(held), kernel.fit_transform(counts), atol=1e-6)
    graph = estimators.SpectralEmbedding(affinity="rbf", gamma=1e-6, random_state=0)
    assert_allclose(graph.fit_transform(held), graph.fit_transform(counts), atol=1e-6)


class Generated:
    """A large matrix that is never held: each slice is made when it is read."""

    shape, dtype, ndim = (100_000, 50), np.dtype(float), 2

    def __init__(self, rng):
        self.rows = rng.standard_normal((100, 50)) + 50 * (np.arange(100) % 2)[:, None]

    def __getitem__(self, span):
        places = np.arange(self.shape[0])[span]
        assert len(places) < self.shape[0] / 2
        return self.rows[places % 100]


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_data_on_disk_is_read_in_blocks(model, rng):
    source = Generated(rng)
    model = clone(model).fit(source)
    if hasattr(model, "transform"):
        assert_allclose(model.transform(source)[-100:], model.transform(source.rows), atol=1e-9)
    else:
        assert np.array_equal(model.labels_[2:], model.labels_[:-2])


def test_scoring_holds_only_blocks(rng, tmp_path):
    X = mapped(rng.integers(0, 9, (200_000, 50), np.uint8), tmp_path)
    model = estimators.PCA(2).fit(X[:100])
    tracemalloc.start()
    try:
        model.score(X)
        assert tracemalloc.get_traced_memory()[1] < 8 * X.size
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_fill_values_are_refused(model, counts, tmp_path):
    with netCDF4.Dataset(tmp_path / "X.nc", "w") as file:
        axes = [file.createDimension(*axis) for axis in zip("ij", counts.shape, strict=True)]
        variable = file.createVariable("X", "f4", axes)
        variable[:-1] = counts[:-1]
        with pytest.raises(ValueError, match=r"masked|missing"):
            clone(model).fit(variable)


def labelled(library, X, names):
    module = importlib.import_module(library)
    if library == "xarray":
        return module.DataArray(X, dims=("row", "column"), coords={"column": names})
    if library == "anndata":
        return module.AnnData(X, var=pd.DataFrame(index=names))
    build = module.table if library == "pyarrow" else module.DataFrame
    return build(dict(zip(names, X.T, strict=True)))


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow", "xarray", "anndata"])
@pytest.mark.parametrize("model", TRANSFORMERS, ids=repr)
def test_reordered_columns_are_named(model, library, counts):
    table = labelled(library, counts, NAMES)
    model = clone(model).fit(table)
    assert_allclose(model.transform(table), clone(model).fit_transform(counts), atol=1e-6)
    for method in "transform", "score", "partial_fit":
        if hasattr(model, method):
            with pytest.raises(ValueError, match=r"'e'.*'b'"):
                getattr(model, method)(labelled(library, counts, list("aecdbf")))


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_a_column_of_dates_is_named(model, library, counts):
    module = importlib.import_module(library)
    build = module.table if library == "pyarrow" else module.DataFrame
    with pytest.raises(TypeError, match="'when'"):
        clone(model).fit(build({"x": counts[:, 0], "when": np.arange(60).astype("M8[ms]")}))


@pytest.mark.parametrize("model", TRANSFORMERS, ids=repr)
def test_numbered_columns_stand_in_for_names_only_in_their_order(model, counts):
    numbered, named = pd.DataFrame(counts), pd.DataFrame(counts, columns=NAMES)
    model = clone(model).fit(numbered)
    assert not hasattr(model, "feature_names_in_")
    with pytest.raises(ValueError, match=r"'5'.*'0'"):
        model.transform(numbered.iloc[:, ::-1])
    with pytest.warns(UserWarning, match="feature names"):
        assert_allclose(model.transform(named), model.transform(numbered))
    with pytest.warns(UserWarning, match="feature names"), pytest.raises(ValueError, match="'5'"):
        clone(model).fit(named).transform(numbered.iloc[:, ::-1])
    with pytest.warns(UserWarning, match="feature names"):
        assert_allclose(model.fit(named).transform(numbered), model.transform(named))


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_passes_scikit_learns_check_of_column_names(model):
    estimator_checks.check_dataframe_column_names_consistency(type(model).__name__, clone(model))


@pytest.mark.parametrize("model", MODELS, ids=repr)
@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
def test_a_refused_call_changes_nothing(model, counts):
    spoilt = counts.copy()
    spoilt[-1, -1] = np.inf
    for each in clone(model), clone(model).fit(pd.DataFrame(counts, columns=NAMES)):
        before = pickle.dumps(each)
        for method in {"fit", "fit_transform", "partial_fit"} & set(dir(each)):
            for X in spoilt[:, 1:], pd.DataFrame(spoilt, columns=NAMES):
                with pytest.raises(ValueError):
                    getattr(each, method)(X)
                assert pickle.dumps(each) == before


@pytest.mark.parametrize("container", [memoryview, lambda A: np.rec.fromarrays(A.T)])
def test_buffers_and_records_are_matrices(rng, container):
    A = rng.standard_normal((20, 3))
    found = estimators.PCA(2).fit_transform(container(A))
    np.testing.assert_allclose(found, estimators.PCA(2).fit_transform(A), atol=1e-12)
