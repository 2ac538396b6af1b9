"""Corners of other libraries in which a container does not hold what it seems to."""

import numpy as np
import pytest
import scipy.sparse

import sketchlin as sl


def assert_values(A, X):
    np.testing.assert_allclose(sl.svd(A, 2, rng=0).s, np.linalg.svdvals(X)[:2], 1e-3)


@pytest.mark.parametrize("store", [np.array, scipy.sparse.csr_matrix])
def test_a_part_of_a_backed_raw(store, rng, tmp_path):
    anndata = pytest.importorskip("anndata")
    X = rng.standard_normal((40, 6))
    cells = anndata.AnnData(store(X))
    cells.raw = cells
    cells[:, :3].copy().write_h5ad(tmp_path / "cells.h5ad")
    backed = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    assert_values(backed.raw, X)
    assert_values(backed[5:].raw, X[5:])
    assert_values(backed.raw[:, ["4", "1", "5"]], X[:, [4, 1, 5]])
    assert_values(backed.raw[10::2, 2:5], X[10::2, 2:5])
    found = sl.pca(backed.raw[:, ::-1], 2).components
    np.testing.assert_allclose(found, sl.pca(X[:, ::-1], 2).components)
    backed.file.close()


@pytest.mark.parametrize(("dtype", "packed"), [("f4", False), ("i4", False), ("i2", True)])
def test_rows_of_a_netcdf_file_that_were_never_written(dtype, packed, rng, tmp_path):
    netcdf, xarray, _ = map(pytest.importorskip, ["netCDF4", "xarray", "dask"])
    X = rng.integers(-100, 100, (20, 4)).astype(float)
    with netcdf.Dataset(tmp_path / "x.nc", "w") as file:
        axes = file.createDimension("time", 25), file.createDimension("place", 4)
        variable = file.createVariable("x", dtype, axes)
        if packed:
            variable.scale_factor, variable.add_offset = np.float32(0.1), np.float32(3)
        variable[:20] = X
    for read in lambda x: x, lambda x: x.chunk(time=13), lambda x: x.load():
        with xarray.open_dataarray(tmp_path / "x.nc") as opened:
            x = read(opened)
            with pytest.raises(ValueError, match="missing value"):
                sl.svd(x, 2)
            assert_values(x[:20], X)
            np.testing.assert_allclose(sl.pca(x, 2, missing="fit").mean, X.mean(0), atol=1e-2)


def test_chunks_of_many_shapes(rng):
    X = rng.standard_normal((60, 10))

    class Rectilinear:
        shape, dtype, read_chunk_sizes = X.shape, X.dtype, ((10, 20, 30), (4, 6))
        __getitem__ = X.__getitem__

        @property
        def chunks(self):
            raise NotImplementedError

    assert_values(Rectilinear(), X)


def test_query_planning_is_named():
    dask, array = map(pytest.importorskip, ["dask", "dask.array"])
    A = array.ones((5, 3))
    planning = dask.config.set({"array.query-planning": True})
    with planning, pytest.raises(TypeError, match=r"query-planning .* Turn it off"):
        sl.svd(A, 1)


def test_sparse_columns_that_are_filled_with_na(rng):
    pd = pytest.importorskip("pandas")
    X, kind = rng.standard_normal((30, 4)), pd.SparseDtype(float, pd.NA)
    assert_values(pd.DataFrame(X).astype(kind), X)
    X[3, 1] = np.nan
    frame = pd.DataFrame(X, columns=[*"abcd"]).astype(kind)
    with pytest.raises(ValueError, match="Column 'b' of A has a missing value"):
        sl.svd(frame, 2)
    found, expected = (sl.pca(each, 1, missing="fit", rng=0) for each in (frame, X))
    np.testing.assert_allclose(found.components, expected.components)
