"""The same numbers in any container, dtype and layout give the same answer, or the same error."""

import itertools

import anndata
import dask.array as da
import dask.dataframe as dd
import h5py
import netCDF4
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import sparse
import xarray as xr
import zarr
from hypothesis import Phase, given, note, settings
from hypothesis import strategies as st

import sketchlin as sl
import sketchlin.sklearn as sk

pytestmark = pytest.mark.filterwarnings("ignore:X (does not have valid|has) feature names")

# Shrinking a failure would take minutes.
quick = settings(max_examples=2, phases=[Phase.generate])

DTYPES = ["f8", "f4", "i8", "i2", "u1"]
# Only NumPy's own containers hold these.
ODD_DTYPES = [">f8", ">f4", "f2", "g", ">u2"]
LAYOUTS = {
    "C": np.array,
    "Fortran": np.asfortranarray,
    "strided": lambda A: np.repeat(A, 2, axis=1)[:, ::2],
    "reversed": lambda A: A[::-1, ::-1].copy()[::-1, ::-1],
}


def columns(A):
    return {f"c{j}": column for j, column in enumerate(A.T)}


def frame(A):
    return pd.DataFrame(columns(A))


def memmap(A, path):
    np.save(path.with_suffix(".npy"), A)
    return np.load(path.with_suffix(".npy"), mmap_mode="r")


def hdf5(A, path):
    return h5py.File(path, "w").create_dataset("A", data=A, chunks=(min(7, len(A)), 1))


def netcdf(A, path):
    file = netCDF4.Dataset(path, "w", diskless=True)
    axes = [file.createDimension(*axis) for axis in zip("nd", A.shape, strict=True)]
    variable = file.createVariable("A", A.dtype, axes, fill_value=False)
    variable[:] = A
    return variable


def backed(A, path):
    with h5py.File(path, "w") as file:
        anndata.io.write_elem(file, "X", scipy.sparse.csc_matrix(A))
        for key, length in zip(("obs", "var"), A.shape, strict=True):
            index = pd.Index(map(str, range(length)), dtype=object)
            anndata.io.write_elem(file, key, pd.DataFrame(index=index))
    return anndata.read_h5ad(path, backed="r")


NUMPY = {
    "array": lambda A, _: A,
    "matrix": lambda A, _: A.view(np.matrix),
    "masked": lambda A, _: np.ma.array(A),
    "masked rows": lambda A, _: list(np.ma.array(A, mask=np.isnan(A))),
    "memmap": memmap,
    "records": lambda A, _: np.rec.fromarrays(A.T),
}
CONTAINERS = NUMPY | {
    "lists": lambda A, _: [list(row) for row in A],
    "csr": lambda A, _: scipy.sparse.csr_array(A),
    "csc": lambda A, _: scipy.sparse.csc_matrix(A),
    "coo": lambda A, _: scipy.sparse.coo_array(A),
    "pydata": lambda A, _: sparse.COO.from_scipy_sparse(scipy.sparse.coo_array(A)),
    "pandas": lambda A, _: pd.DataFrame(A, copy=False),
    "pandas on arrow": lambda A, _: pa.table(columns(A)).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": lambda A, _: pl.DataFrame(columns(A)),
    "lazy polars": lambda A, _: pl.LazyFrame(columns(A)),
    "arrow": lambda A, _: pa.concat_tables(pa.table(columns(B)) for B in np.array_split(A, 2)),
    "xarray": lambda A, _: xr.DataArray(frame(A)),
    "anndata": lambda A, _: anndata.AnnData(A),
    "backed": backed,
    "hdf5": hdf5,
    "netcdf": netcdf,
    "zarr": lambda A, _: zarr.array(A, chunks=(25, A.shape[1])),
    "dask": lambda A, _: da.from_array(A, chunks=(25, 4)),
    "dask frame": lambda A, _: dd.from_pandas(frame(A), npartitions=2),
}


def gram(B):
    B = np.asarray(B)
    return B.T @ B


def outer(F):
    """Free of the signs and rotations that ties leave open."""
    return gram(np.asarray(F).T)


def of_sketch(make):
    return lambda X, A: gram(make().fit(X).matrix)


def of_estimator(make):
    return lambda X, A: outer(make().fit(X).transform(X))


def rbf(X):
    return sl.KernelMatrix(X, gamma=1e-3)


# Each takes the container and the plain array.
ENTRY_POINTS = {
    "svd": lambda X, A: sl.svd(X, 2, tol=1e-5, rng=0).to_array(),
    "svd solve": lambda X, A: sl.svd(A, 2, rng=0).solve(X),
    "pca": lambda X, A: outer(sl.pca(X, 2, scale=True, tol=1e-5, rng=0).transform(A)),
    "pca of a stream": lambda X, A: sl.pca(iter([A, X]), 2).explained_variance,
    "pca transform": lambda X, A: sl.pca(A, 2, whiten=True, rng=0).transform(X),
    "pca inverse": lambda X, A: sl.pca(A, A.shape[1], rng=0).inverse_transform(X),
    "eigh": lambda X, A: sl.eigh(rbf(X), 2, tol=1e-5, rng=0).eigenvalues,
    "interpolative": lambda X, A: sl.interpolative(X, 2, rng=0).to_array(),
    "interpolative rows": lambda X, A: sl.interpolative(X, error=0.1, axis=0, rng=0).to_array(),
    "cur": lambda X, A: sl.cur(X, 2, rng=0).to_array(),
    "trace": lambda X, A: sl.trace(rbf(X), function=np.log1p, rng=0).value,
    "lstsq": lambda X, A: sl.lstsq(X, A[::-1], ridge=0.5).x,
    "lstsq right side": lambda X, A: sl.lstsq(A[::-1], X).x,
    "project": lambda X, A: sl.project(X, 3, rng=0),
    "leverage": lambda X, A: sl.leverage_scores(X),
    "nystrom": lambda X, A: outer(sl.nystrom(rbf(X), landmarks=[0, 3, 5]).factor),
    "nystrom transform": lambda X, A: sl.nystrom(rbf(A), 4, rng=0).transform(X),
    "nystrom solve": lambda X, A: sl.nystrom(rbf(A), 4, rng=0).solve(X, shift=1e3),
    "embedding": lambda X, A: sl.spectral_embedding(X, 2, gamma=1e-3, rng=0).eigenvalues,
    "embedding transform": lambda X, A: sl.spectral_embedding(A, gamma=1e-3, rng=0).transform(X),
    "update": lambda X, A: sl.SparseProjection(4, rng=0).update(A).update(X).matrix,
    "error": lambda X, A: sl.GaussianProjection(3, rng=0).fit(A).error(X),
    "Gaussian": of_sketch(lambda: sl.GaussianProjection(4, rng=0)),
    "Hadamard": of_sketch(lambda: sl.HadamardProjection(4, rng=0)),
    "RowSampler": of_sketch(lambda: sl.RowSampler(4, rng=0)),
    "LeverageSampler": of_sketch(lambda: sl.LeverageSampler(4, rng=0)),
    "FrequentDirections": of_sketch(lambda: sl.FrequentDirections(8)),
    "RandomizedSVD": of_sketch(lambda: sl.RandomizedSVD(2, tol=1e-5, rng=0)),
    "PowerPCA": of_sketch(lambda: sl.PowerPCA(2, tol=1e-5, rng=0)),
    "PCA": of_estimator(lambda: sk.PCA(2, random_state=0)),
    "TruncatedSVD": of_estimator(lambda: sk.TruncatedSVD(2, random_state=0)),
    "StreamingPCA": of_estimator(lambda: sk.StreamingPCA(2)),
    "RandomProjection": of_estimator(lambda: sk.RandomProjection(2, random_state=0)),
    "Nystroem": of_estimator(lambda: sk.Nystroem(gamma=1e-3, n_components=4, random_state=0)),
    "SpectralClustering": lambda X, A: sk.SpectralClustering(2, random_state=0).fit_predict(X),
}
# A call on these costs milliseconds for each pass, so an example tries only some entry points.
SLOW = {"dask", "dask frame", "zarr", "backed"}


@st.composite
def matrices(draw):
    """Small whole numbers, which every dtype holds: two clusters, in columns of unlike spread."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n, d = draw(st.integers(20, 45)), draw(st.integers(3, 6))
    A = rng.integers(0, 40 * 0.7 ** np.arange(d), (n, d))
    A[::2, :2] += 150
    return A


def cases(container, dtypes):
    names = st.permutations(list(ENTRY_POINTS))
    chosen = names.map(lambda order: order[: 3 if container in SLOW else None])
    return st.tuples(matrices(), st.sampled_from(dtypes), st.sampled_from(list(LAYOUTS)), chosen)


def plain(A):
    return A.astype("f4" if A.dtype.kind == "f" and A.itemsize <= 4 else "f8", order="C")


@pytest.fixture(scope="module")
def hold(tmp_path_factory):
    folder, count = tmp_path_factory.mktemp("containers"), itertools.count()

    def in_container(A, container, layout):
        A = LAYOUTS[layout](A)
        A.flags.writeable = False
        return CONTAINERS[container](A, folder / f"{next(count)}.h5")

    return in_container


@pytest.mark.parametrize("container", CONTAINERS)
@quick
@given(data=st.data())
def test_the_same_answer(container, hold, data):
    dtypes = DTYPES + ODD_DTYPES * (container in NUMPY)
    A, dtype, layout, names = data.draw(cases(container, dtypes))
    A = A.astype(dtype)
    X, A = hold(A, container, layout), plain(A)
    for name in names:
        note(name)
        found, expected = (np.asarray(ENTRY_POINTS[name](M, A)) for M in (X, A))
        assert (found.dtype, found.shape) == (expected.dtype, expected.shape)
        share = 2e-3 if name == "error" else np.finfo(A.dtype).eps ** 0.5
        np.testing.assert_allclose(found, expected, rtol=0, atol=share * np.abs(expected).max())


@pytest.mark.parametrize("container", [pd.Series, pl.Series, pa.array, da.from_array, zarr.array])
def test_a_vector_on_the_right_hand_side(container, rng, seed):
    A, b = rng.standard_normal((30, 4)), rng.standard_normal(30)
    svd, nystrom = sl.svd(A, 4, rng=seed), sl.nystrom(sl.KernelMatrix(A, "linear"), 4, rng=seed)
    np.testing.assert_allclose(svd.solve(container(b)), np.linalg.lstsq(A, b)[0], atol=1e-9)
    x = nystrom.solve(container(b), shift=1.0)
    np.testing.assert_allclose(x, np.linalg.solve(A @ A.T + np.eye(30), b), atol=1e-9)
    assert svd.solve(b.astype("g")).dtype == np.float64
    with pytest.raises(ValueError, match=r"b has shape \(29,\)"):
        nystrom.solve(container(b[1:]))


@pytest.mark.parametrize("container", CONTAINERS)
@quick
@given(data=st.data(), poison=st.sampled_from([np.nan, np.inf, -np.inf]))
def test_the_same_error(container, hold, data, poison):
    A, dtype, layout, names = data.draw(cases(container, ["f8", "f4"]))
    A, bad = A.astype(dtype), A.astype(dtype)
    bad[data.draw(st.integers(0, len(A) - 1)), data.draw(st.integers(0, 2))] = poison
    X = hold(bad, container, layout)
    for name in names:
        note(name)
        with pytest.raises(ValueError, match=r"NaN|infinity|masked"):
            np.asarray(ENTRY_POINTS[name](X, A))
