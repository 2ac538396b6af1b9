"""Labels keep their types through a file and through a pickle."""

import datetime
import fractions
import json
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import sketchlin as sl

A = np.random.default_rng(0).standard_normal((3, 3))
DAYS = pd.date_range("2020-03-28", periods=3, name="day")
INDEXES = {
    "range": pd.RangeIndex(6, 0, -2, name="id"),
    "integers": pd.Index([30, 10, 20], "uint8", name=7),
    "floats": pd.Index([0.1, np.nan, np.inf], "float32"),
    "text": pd.Index(["a", "é", "1"]),
    "nullable": pd.Index([2**60 + 1, None, 3], "Int64"),
    "strings": pd.Index(["a", None, "c"], "string"),
    "mixed": pd.Index([1, "1", (2.5, b"x")]),
    "flags": pd.Index([True, False, True]),
    "dates": DAYS,
    "seconds": DAYS.as_unit("s").insert(0, pd.NaT)[:3],
    "zoned": pd.date_range("2020-03-28", periods=3, tz="Europe/Paris"),
    "python_dates": pd.Index([datetime.date(2020, 1, 1), datetime.datetime(2020, 1, 2), DAYS[0]]),
    "periods": DAYS.to_period(),
    "lags": pd.timedelta_range("1h", periods=3, freq="h"),
    "bins": pd.CategoricalIndex(pd.cut([1, 5, 2], 2), name="bin"),
    "levels": pd.MultiIndex.from_arrays([["x", None, "x"], DAYS], names=["site", "day"]),
}


@pytest.fixture
def copies(tmp_path):
    def both(result):
        sl.save(result, tmp_path / "saved.npz")
        return sl.load(tmp_path / "saved.npz"), pickle.loads(pickle.dumps(result))

    return both


@pytest.mark.parametrize("name", INDEXES)
def test_pandas_labels(name, copies):
    index = INDEXES[name]
    r = sl.svd(pd.DataFrame(A, index, index), 2, output="input")
    for copy in copies(r):
        pd.testing.assert_frame_equal(copy.to_array(), r.to_array())
        for labels in copy.U.index, copy.Vh.columns:
            pd.testing.assert_index_equal(labels, index, exact=True)
            assert list(map(type, labels)) == list(map(type, index))


def test_xarray_coordinates(copies):
    pytest.importorskip("cftime")
    coordinates = {
        "time": xr.date_range("2000-02-29", periods=3, calendar="360_day", use_cftime=True),
        "lat": ("lat", np.float32([0.1, 0.2]), {"units": "degrees_north", "scale": np.float32(2)}),
        "name": (("lat", "site"), [["a", "b", "c"], ["d", "e", "f"]]),
        "start": np.datetime64("2020-01-01", "ns"),
    }
    X = xr.DataArray(np.stack([A, A * [1, 2, np.nan]]), coordinates, ("lat", "time", "site"))
    X = X.assign_coords(
        xr.Coordinates.from_pandas_multiindex(INDEXES["levels"].rename(["a", "b"]), "site")
    )
    r = sl.svd(X.fillna(0), 2, samples="time", output="input")
    p = sl.pca(X, 2, samples="time", missing="fit", output="input")
    for copy in copies(r):
        xr.testing.assert_identical(copy.to_array().coords.to_dataset(), X.coords.to_dataset())
        assert isinstance(copy.U.indexes["time"], xr.CFTimeIndex)
        assert list(map(type, copy.U.time.values)) == list(map(type, X.time.values))
    for copy in copies(p):
        xr.testing.assert_identical(copy.components, p.components)
        xr.testing.assert_identical(copy.transform(X.T), p.transform(X))


def test_other_containers(copies):
    for copy in copies(sl.eigh(pl.DataFrame(A + A.T), 2, output="input")):
        assert isinstance(copy.eigenvectors, pl.DataFrame)
    for copy in copies(sl.pca(np.stack([A, A.T]), 1, samples=1)):
        assert copy.components.shape == (1, 2, 3)
    torch = pytest.importorskip("torch")
    r = sl.svd(torch.tensor(A), 2, output="input")
    for copy in copies(r):
        assert torch.equal(copy.U, r.U)


def test_only_a_layout_or_names_make_a_file_of_version_3(tmp_path):
    table, path = pd.DataFrame(A, columns=list("abc")), tmp_path / "saved.npz"
    for result, version in [
        (sl.svd(A, 2, output="input"), 1),
        (sl.pca(table, 2), 1),
        (sl.svd(table, 2), 3),
        (sl.pca(table, 2, output="input"), 3),
    ]:
        sl.save(result, path)
        with np.load(path) as file:
            assert json.loads(file["header"].tobytes())["version"] == version


def test_labels_that_a_file_cannot_hold_are_refused(tmp_path):
    r = sl.svd(pd.DataFrame(A, [fractions.Fraction(1, 3), 1, 2]), 2, output="input")
    with pytest.raises(TypeError, match=r"1/3.*use pickle"):
        sl.save(r, tmp_path / "saved.npz")
    assert not list(tmp_path.iterdir())
