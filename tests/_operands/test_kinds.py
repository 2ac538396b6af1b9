"""What is a row, what is a matrix, and what only holds one."""

import io
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet
import pytest
import xarray as xr
import zarr

import sketchlin as sl


def hdf5_in_memory():
    return h5py.File(io.BytesIO(), "w")


def ragged_hdf5(A):
    rows = hdf5_in_memory().create_dataset("A", len(A), h5py.vlen_dtype(A.dtype))
    for place, row in enumerate(A):
        rows[place] = row
    return rows


def objects(A):
    return pd.Series(list(A)).to_numpy()


VECTOR_COLUMNS = {
    "objects": objects,
    "pandas": lambda A: pd.Series(list(A), index=np.arange(len(A))[::-1] / 2),
    "pandas of arrow": lambda A: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(list(A)))),
    "polars array": lambda A: pl.Series("embedding", A),
    "polars list": lambda A: pl.Series("embedding", A).arr.to_list(),
    "polars struct": lambda A: pl.from_numpy(A, orient="row").to_struct(),
    "arrow": lambda A: pa.FixedSizeListArray.from_arrays(A.ravel(), A.shape[1]),
    "arrow in chunks": lambda A: pa.chunked_array([[row] for row in A]),
    "arrow tensors": pa.FixedShapeTensorArray.from_numpy_ndarray,
    "xarray": lambda A: xr.DataArray(objects(A), coords={"row": np.arange(len(A))}),
    "hdf5": ragged_hdf5,
}


@pytest.mark.parametrize("make", VECTOR_COLUMNS.values(), ids=VECTOR_COLUMNS)
def test_a_column_of_vectors_is_a_matrix(make):
    A = np.random.default_rng(0).standard_normal((9, 4))
    result = sl.pca(A, 2)
    for data in make(A), [make(A[:4]), make(A[4:])]:
        np.testing.assert_allclose(sl.pca(data, 2).components, result.components)
    for call in result.transform, sl.GaussianProjection(2, rng=0).project:
        for rows in A, A[:1]:
            np.testing.assert_allclose(call(make(rows)), call(rows), strict=True)


@pytest.mark.parametrize("make", [pd.Series, pl.Series, pa.array])
@pytest.mark.parametrize("odd", [[3.0], None])
def test_a_short_or_null_vector_is_refused(make, odd):
    with pytest.raises(ValueError, match="unequal length"):
        sl.svd(make([[1.0, 2.0], odd]), 1)


def test_a_column_of_vectors_is_filled_as_one():
    A = np.random.default_rng(0).standard_normal((9, 4))
    column = pd.Series(list(A), index=list("abcdefghi"))
    filled = sl.pca(A, 2).fill(column)
    assert filled.index.equals(column.index)
    np.testing.assert_array_equal(np.stack(filled), A)


def parquet_file():
    pyarrow.parquet.write_table(pa.table({"a": [1.0]}), buffer := io.BytesIO())
    return pyarrow.parquet.ParquetFile(buffer)


HOLDERS = {
    "name": (lambda: "data.npy", "np.load"),
    "path": (lambda: Path("data.csv"), "read_csv"),
    "open file": (lambda: io.StringIO("1,2\n3,4"), "read_csv"),
    "dict": (lambda: {"a": [1.0, 2.0]}, "DataFrame"),
    "hdf5": (hdf5_in_memory, r"\[key\]"),
    "zarr": (zarr.group, r"\[key\]"),
    "netcdf": (lambda: netCDF4.Dataset("unwritten", "w", memory=1), r"\[key\]"),
    "arrow data set": (lambda: pyarrow.dataset.dataset(pa.table({"a": [1.0]})), "to_batches"),
    "parquet": (parquet_file, "iter_batches"),
}


@pytest.mark.parametrize(("make", "remedy"), HOLDERS.values(), ids=HOLDERS)
def test_what_holds_a_matrix_is_told_how_to_give_it(make, remedy):
    holder = make()
    for call in sl.svd, sl.pca, sl.project, lambda X, size: sl.RowSampler(size).update(X):
        with pytest.raises(TypeError, match=f"not a matrix; .*{remedy}"):
            call(holder, 1)


def test_a_stream_given_as_a_batch_is_told_to_come_in_blocks():
    with pytest.raises(TypeError, match="one at a time"):
        sl.RowSampler(2).update([np.eye(2), np.eye(2)])
