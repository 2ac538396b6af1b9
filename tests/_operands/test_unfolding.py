"""Any axes of any array are the rows of a matrix, which is NumPy's transpose and reshape."""

import dask.array
import h5py
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from sketchlin._linalg.blocks import to_dense
from sketchlin._operands import forms
from sketchlin._operands.layout import unfold


def expected(array, samples):
    moved = np.moveaxis(array, sorted(samples), range(len(samples)))
    return moved.reshape(np.prod(moved.shape[: len(samples)]), -1)


class Sliced:
    """Offers no more than a file does, and remembers its largest read."""

    def __init__(self, array):
        self.array, self.shape, self.dtype, self.largest = array, array.shape, array.dtype, 0

    def __getitem__(self, key):
        self.largest = max(self.largest, self.array[key].size)
        return self.array[key]


@given(st.lists(st.integers(1, 4), min_size=3, max_size=5), st.data())
def test_any_rows_and_columns_are_read_and_no_more(shape, data):
    array = np.arange(np.prod(shape)).reshape(shape) * (1 + 2j)
    order = data.draw(st.permutations(range(len(shape))))
    samples = order[: data.draw(st.integers(1, len(shape) - 1))]
    matrix = expected(array, samples)
    for container in array, np.asfortranarray(array), Sliced(array):
        operand, layout = unfold(container, "X", samples)
        for source, exact in (operand, matrix), (operand.adjoint(), matrix.conj().T):
            stop = data.draw(st.integers(0, len(exact)))
            start = data.draw(st.integers(0, stop))
            np.testing.assert_array_equal(source.read(start, stop), exact[start:stop])
        np.testing.assert_array_equal(layout.fold(matrix), array)
    unfold(source := Sliced(array), "X", samples)[0].read(0, 1)
    assert source.largest <= matrix.shape[1]


@pytest.mark.parametrize("samples", [(0,), (2,), (0, 1), (1, 2)])
def test_axes_that_lie_together_are_viewed_in_place(samples):
    array = np.zeros((3, 4, 5))
    assert np.shares_memory(unfold(array, "X", samples)[0].as_array(), array)


@pytest.mark.parametrize("samples", [(0,), (1,), (2, 0)])
def test_arrays_in_files_and_in_dask(samples, rng, tmp_path):
    netCDF4 = pytest.importorskip("netCDF4")
    array, dims = rng.standard_normal((5, 4, 6)), ("time", "lat", "lon")
    xr.DataArray(array, dims=dims, name="x").to_netcdf(tmp_path / "x.nc")
    names = [dims[axis] for axis in samples]
    with (
        h5py.File(tmp_path / "x.h5", "w") as hdf5,
        netCDF4.Dataset(tmp_path / "x.nc") as netcdf,
        xr.open_dataarray(tmp_path / "x.nc") as unloaded,
    ):
        for container, axes in [
            (hdf5.create_dataset("x", data=array, chunks=(2, 3, 4)), samples),
            (dask.array.from_array(array, chunks=(2, 3, 4)), samples),
            (array.tolist(), samples),
            (netcdf["x"], names),
            (unloaded, names),
        ]:
            operand = unfold(container, "X", axes)[0]
            np.testing.assert_array_equal(forms.dense(operand), expected(array, samples))
        assert not unloaded.variable._in_memory


@pytest.mark.parametrize("samples", [(0,), (2, 0)])
def test_masked_entries_are_missing(samples):
    array = np.ma.masked_equal(np.arange(24.0).reshape(2, 3, 4), 7)
    operand = unfold(array, "X", samples, allow_missing=True)[0]
    np.testing.assert_array_equal(forms.dense(operand), expected(array.filled(np.nan), samples))
    with pytest.raises(ValueError, match="masked"):
        forms.dense(unfold(array, "X", samples)[0])


def test_the_columns_of_any_matrix_can_be_the_samples(rng):
    A = rng.standard_normal((5, 3))
    mixed = pd.DataFrame(A).assign(count=range(5))
    for container, matrix in [
        (scipy.sparse.csr_array(A * 1j), A * 1j),
        (pl.DataFrame(A), A),
        (mixed, mixed.to_numpy()),
    ]:
        operand = unfold(container, "X", -1)[0]
        np.testing.assert_array_equal(to_dense(operand.read(0, operand.shape[0])), matrix.T)


@pytest.mark.parametrize("samples", ["depth", 3, -4, (0, 0), (0, "t"), (), (0, 1, 2), 1.0, True])
def test_samples_that_do_not_fit_are_refused(samples):
    with pytest.raises(ValueError, match=r"samples=.*0 to 2, or their names \('t', 'y', 'x'\)"):
        unfold(xr.DataArray(np.zeros((2, 3, 4)), dims=("t", "y", "x")), "X", samples)


def test_a_dask_array_must_know_its_shape():
    array = dask.array.ones((2, 3, 4))
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        unfold(array[array[:, 0, 0] > 0], "X", 0)


def test_a_stream_has_no_axes_to_choose():
    with pytest.raises(TypeError, match="samples=0 needs one array"):
        unfold(iter([np.zeros((2, 3, 4))]), "X", 0)
