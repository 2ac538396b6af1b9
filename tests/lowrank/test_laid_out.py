"""`samples` and ``output="input"`` change shapes and labels, and no number."""

from dataclasses import replace

import dask.array
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import sketchlin as sl


@pytest.fixture
def frame(rng):
    columns = pd.MultiIndex.from_product([["x", "y"], [3, 1, 2]], names=["site", "visit"])
    return pd.DataFrame(rng.standard_normal((9, 6)), pd.date_range("2020", periods=9), columns)


@pytest.fixture
def field(rng):
    coordinates = {
        "time": pd.date_range("2020", periods=7),
        "lat": ("lat", np.float32([0.1, 0.2, 0.3]), {"units": "degrees_north"}),
        "lon": [10, 20, 30],
        "area": (("lat", "lon"), rng.random((3, 3))),
        "month": ("time", np.arange(7)),
        "depth": 5.0,
    }
    return xr.DataArray(rng.standard_normal((7, 3, 3)), coordinates, ("time", "lat", "lon"))


def test_pandas(frame):
    plain, r = sl.svd(frame, 6), sl.svd(frame, 6, output="input")
    assert type(plain.U) is np.ndarray
    pd.testing.assert_frame_equal(r.U, pd.DataFrame(plain.U, frame.index))
    pd.testing.assert_frame_equal(r.Vh, pd.DataFrame(plain.Vh, columns=frame.columns))
    for rebuilt in r.U * r.s @ r.Vh, r.to_array(), r.T.to_array().T:
        pd.testing.assert_frame_equal(rebuilt, frame)
    pd.testing.assert_frame_equal(r.transform(frame), r.U * r.s)
    pd.testing.assert_frame_equal(
        r.to_array(rows=[4, 1, 2], columns=slice(2)), frame.iloc[[4, 1, 2], :2]
    )
    pd.testing.assert_series_equal(r.to_array(columns=2), frame.iloc[:, 2], check_names=False)
    x = pd.Series(np.arange(6.0), frame.columns)
    pd.testing.assert_series_equal(r @ x, frame @ x)
    pd.testing.assert_series_equal(r.solve(frame @ x), x)
    pd.testing.assert_series_equal(np.ones(9) @ r, frame.sum())
    with pytest.raises(ValueError, match="same order"):
        r @ x[::-1]
    assert repr(r) == repr(plain)

    p = sl.pca(frame, 6, scale=True, whiten=True, output="input")
    pd.testing.assert_series_equal(p.mean, frame.mean())
    pd.testing.assert_series_equal(p.scale, frame.std())
    pd.testing.assert_frame_equal(p.inverse_transform(p.transform(frame)), frame)
    pd.testing.assert_series_equal(p.transform(frame.iloc[0]), p.transform(frame).iloc[0].rename())
    assert p.explained_variance.sum() == pytest.approx(6)
    with pytest.raises(ValueError, match="same order"):
        p.inverse_transform(p.transform(frame).iloc[:, ::-1])

    w, V = sl.eigh(frame.cov(), 6, output="input")
    pd.testing.assert_frame_equal(V * w @ V.T, frame.cov())


def test_the_samples_of_a_table_may_be_its_columns(frame):
    p = sl.pca(frame.T, 6, samples=1, output="input")
    pd.testing.assert_frame_equal(p.components, sl.pca(frame, 6, output="input").components)
    pd.testing.assert_frame_equal(p.inverse_transform(p.transform(frame.T)), frame.T)


@pytest.mark.parametrize("make", [pl.DataFrame, pl.LazyFrame])
def test_polars(make, rng):
    A = rng.standard_normal((9, 3))
    table = make(A, list("abc"), orient="row")
    p = sl.pca(table, 3, output="input")
    assert p.components.columns == list("abc")
    rebuilt = p.inverse_transform(p.transform(table))
    assert rebuilt.columns == list("abc")
    assert_allclose(rebuilt, A)
    assert sl.svd(table, 2, output="input").to_array(columns=[2, 0]).columns == ["c", "a"]


@pytest.mark.parametrize(
    ("given", "expected"),
    [("float32",) * 2, ("complex128",) * 2, ("bfloat16", "float32"), ("int64", "float64")],
)
def test_torch(given, expected, rng):
    torch = pytest.importorskip("torch")
    X = torch.tensor(rng.integers(-9, 9, (4, 5, 3))).to(getattr(torch, given))
    r, p = sl.svd(X[0], 3, output="input"), sl.pca(X, 3, samples=(0, 1), output="input")
    X_wide = X.to(getattr(torch, expected))
    torch.testing.assert_close(r.U * r.s @ r.Vh, X_wide[0], atol=1e-4, rtol=0)
    torch.testing.assert_close(r @ X[0].T, X_wide[0] @ X_wide[0].T, atol=1e-3, rtol=0)
    assert p.transform(X).shape == (4, 5, 3)
    assert p.transform(X[0]).shape == (5, 3)
    for rebuilt in p.inverse_transform(p.transform(X)), p.fill(X):
        torch.testing.assert_close(rebuilt, X_wide, atol=1e-4, rtol=0)


@pytest.mark.parametrize("make", [np.asarray, scipy.sparse.csr_array, lambda A: iter([A])])
def test_a_container_with_no_such_form_gives_numpy(make):
    assert type(sl.svd(make(np.eye(3)), 2, output="input").Vh) is np.ndarray


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("order", [("time", "lat", "lon"), ("lon", "time", "lat")])
def test_xarray(field, order, lazy):
    X = field.transpose(*order)
    X = X.chunk(time=4) if lazy else X
    p = sl.pca(X, 6, samples="time", output="input")
    assert p.components.dims == ("component", *(dim for dim in order if dim != "time"))
    assert p.components.lat.identical(field.lat)
    xr.testing.assert_allclose(p.mean, X.mean("time"))
    scores = p.transform(X)
    assert scores.dims == ("time", "component")
    assert isinstance(scores.data, dask.array.Array) == lazy
    by_hand = xr.dot(X - p.mean, p.components, dim=["lat", "lon"]).drop_vars("depth")
    for other in X, X.T:
        xr.testing.assert_allclose(p.transform(other), by_hand)
    for other in scores, scores.T:
        xr.testing.assert_allclose(p.inverse_transform(other), X)
    assert_allclose(p.transform(X.isel(time=2)), scores[2])
    assert p.inverse_transform(scores.values).dims == order


def test_other_columns_are_refused(field):
    p = sl.pca(field, 2, samples="time")
    for other, message in [
        (field.isel(lat=[2, 1, 0]), "along 'lat', has the column '0.3' where"),
        (field.isel(lon=[0, 1]), r"shape \(3, 2\), but the earlier data had \(3, 3\)"),
        (field.isel(lon=0), r"the columns have the dimensions \('lat', 'lon'\)"),
        (np.ones(9), r"1 axes, but the columns have shape \(3, 3\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            p.transform(other)


def test_land_is_nan_only_in_labelled_output(field):
    sea = field.where(field.area > field.area.min())
    p = sl.pca(sea, 6, samples="time", missing="fit", output="input")
    plain = sl.pca(sea, 6, samples="time", missing="fit")
    assert_array_equal(p.components.isnull(), sea.isnull()[:6])
    assert_allclose(p.components.fillna(0), plain.components)
    assert p.truncate(2).components.isnull().sum() == 2
    xr.testing.assert_allclose(p.inverse_transform(p.transform(sea)), sea)
    xr.testing.assert_identical(p.fill(sea.T), sea.T)


@pytest.mark.parametrize("lazy", [False, True])
def test_gaps_beside_land_are_imputed_for_the_scores(field, lazy):
    sea = field.where(field.area > field.area.min())
    options = {"scale": True, "column_weights": field.area, "missing": "fit", "output": "input"}
    p = sl.pca(sea, 2, samples="time", **options)
    gappy = sea.where(sea < sea.max())
    standard = (p.fill(gappy) - p.mean) / p.scale * np.sqrt(field.area)
    expected = (standard * p.components).sum(["lat", "lon"])
    assert_allclose(p.transform(gappy.chunk(time=3) if lazy else gappy), expected)
    with pytest.raises(ValueError, match="infinity"):
        p.transform(gappy.fillna(np.inf))


@pytest.mark.parametrize("samples", [0, -1, (0, 2), (3, 1)])
def test_numpy_gets_the_shapes(samples, rng):
    X = rng.standard_normal((2, 3, 4, 5))
    axes = np.sort(np.atleast_1d(samples))
    moved = np.moveaxis(X, axes, range(len(axes)))
    rows, columns = moved.shape[: len(axes)], moved.shape[len(axes) :]
    matrix = moved.reshape(np.prod(rows), -1)
    rank = min(matrix.shape)
    r, p = sl.svd(X, rank, samples=samples), sl.pca(X, rank, samples=samples)
    assert (r.U.shape, r.Vh.shape, r.shape) == ((*rows, rank), (rank, *columns), matrix.shape)
    assert_allclose(r.s, np.linalg.svdvals(matrix))
    assert_allclose(p.mean, matrix.mean(axis=0).reshape(columns))
    assert_allclose(r.transform(X), r.U * r.s, atol=1e-12)
    assert_allclose(r @ np.ones(columns), matrix.sum(axis=1).reshape(rows))
    for rebuilt in r.to_array(), p.inverse_transform(p.transform(X)):
        assert_allclose(rebuilt, X)


def test_part_of_a_field(field):
    r = sl.svd(field, 7, samples="time", output="input")
    part = r.to_array(rows=slice(1, 3), columns=([2, 0], 1))
    xr.testing.assert_allclose(part, field[1:3, [2, 0], 1].drop_vars("lon"))


def test_a_change_to_the_components_is_seen(field):
    p = sl.pca(field, 2, samples="time", output="input")
    scores = p.transform(field)
    xr.testing.assert_allclose(replace(p, components=-p.components.T).transform(field), -scores)
    p.components[0] *= -1
    xr.testing.assert_allclose(p.transform(field), scores * [-1, 1])


def test_the_input_may_have_components_of_its_own(field):
    X = field.rename(lon="component")
    p = sl.pca(X, 6, samples="time", output="input")
    assert p.components.dims == ("component_", "lat", "component")
    xr.testing.assert_allclose(p.inverse_transform(p.transform(X)), X)


def test_bad_arguments_name_the_remedy(field):
    with pytest.raises(ValueError, match=r"\(7, 3, 3\).*samples="):
        sl.pca(field, 2)
    with pytest.raises(ValueError, match="output='pandas' is not known"):
        sl.svd(iter([np.eye(3)]), 2, output="pandas")
    with pytest.raises(ValueError, match='missing="fit"'):
        sl.pca(field.where(field > 0), 2, samples="time")


@pytest.mark.parametrize("samples", [(0, 1), (0, 2)])
def test_half_precision_is_not_whitened_into_a_component(samples, rng):
    torch = pytest.importorskip("torch")
    X = (rng.standard_normal((10, 20, 2)) @ rng.standard_normal((2, 6))).astype(np.float16)
    X = X if samples == (0, 1) else X.transpose(0, 2, 1).copy()
    for given in X, torch.from_numpy(X):
        scores = sl.pca(given, 4, samples=samples, whiten=True).transform(given)
        assert scores[..., :2].all() and not scores[..., 2:].any()


@pytest.mark.parametrize(("shape", "samples"), [((30, 40), 1), ((5, 40, 6), 1), ((5, 6, 40), 2)])
def test_components_are_a_start_wherever_the_samples_lie(shape, samples, rng):
    X, options = rng.standard_normal(shape), {"samples": samples, "method": "krylov", "rng": 0}
    earlier = sl.pca(X, 2, **options)
    found, expected = (sl.pca(X, 2, start=x, **options) for x in (earlier.components, earlier))
    assert_array_equal(found.components, expected.components)


@pytest.mark.parametrize(("shape", "samples"), [((4, 4), 1), ((3, 3, 3), 1), ((3, 3, 3), (1, 2))])
def test_transposing_twice_restores_the_axes(shape, samples, rng):
    r = sl.svd(A := rng.standard_normal(shape), min(shape), samples=samples)
    assert_allclose(r.T.T.to_array(), A)
    assert_allclose(r.T.transform(r.T.to_array()), r.T.U * r.s)
    Y = rng.standard_normal((2, *r.U.shape[:-1]))
    assert_allclose(Y @ r, [y @ r for y in Y])


def test_equal_labels_are_not_spelled_out_nor_a_vector_split_into_columns(frame, monkeypatch):
    """Either takes thousands of times as long as the product, where the labels are many."""
    r, b = sl.svd(frame, 6, output="input"), frame.iloc[:, 0].copy()
    monkeypatch.delattr(pd.DataFrame, "items")
    monkeypatch.setattr(pd.DatetimeIndex, "__iter__", None)
    assert_allclose(r.solve(b), np.eye(6)[0], atol=1e-12)
    assert_allclose(b.to_numpy() @ r, b.to_numpy() @ frame.to_numpy())
