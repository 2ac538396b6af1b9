"""Weights reach the rows and columns that their labels name, or are refused."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import sketchlin as sl


@pytest.fixture
def field(rng):
    """The grid is square, so that weights along the wrong axis would go unnoticed."""
    coordinates = {
        "time": pd.date_range("2000", periods=30),
        "lat": np.float32([-90, -30.1, 20, 60]),
        "lon": [0, 90, 180, 270],
    }
    return xr.DataArray(rng.standard_normal((30, 4, 4)), coordinates)


def column_weights(X, given, **options):
    return np.ravel(sl.pca(X, 2, column_weights=given, **options).column_weights)


def test_a_series_goes_by_label_if_the_table_has_labels(rng):
    X = pd.DataFrame(rng.standard_normal((20, 3)), 2 * np.arange(20), list("abc"))
    w, c = pd.Series(rng.random(20), X.index), pd.Series({"z": -1, "c": 3, "a": 1, "b": 2})
    expected = sl.pca(X.to_numpy(), 2, row_weights=w, column_weights=[1, 2, 3])
    found = sl.pca(X, 2, row_weights=w[::-1], column_weights=c)
    assert_allclose(found.singular_values, expected.singular_values)
    assert_array_equal(column_weights(pl.from_pandas(X), c), [1, 2, 3])


def test_weights_broadcast_by_name(field, rng):
    cosines = np.cos(np.deg2rad(field.lat))  # At the pole, this is negative by rounding.
    expected = np.repeat(cosines.clip(min=0).to_numpy(), 4)
    for given in (
        cosines,
        cosines[::-1],
        cosines.to_series(),
        cosines.to_numpy()[:, None],
        cosines.broadcast_like(field[0]).T,
        expected,
    ):
        assert_array_equal(column_weights(field, given, samples="time"), expected)
    w = field.lon + 1.0
    found = sl.pca(field, 2, samples=("lon", "time"), row_weights=w, column_weights=cosines)
    rows = field.transpose("lon", "time", "lat").to_numpy().reshape(-1, 4)
    plain = sl.pca(rows, 2, row_weights=np.repeat(w.to_numpy(), 30), column_weights=expected[::4])
    assert_allclose(found.singular_values, plain.singular_values)


def test_a_weighted_field_with_land_comes_back(field):
    field[:, 1, 2] = np.nan
    options = {"samples": "time", "missing": "fit", "output": "input", "tol": 1e-10}
    result = sl.pca(field, 15, column_weights=100 + field.lat, **options)
    xr.testing.assert_allclose(result.inverse_transform(result.transform(field)), field)
    assert result.column_weights.dims == result.mean.dims == ("lat", "lon")


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (lambda x: x.lat * 1.0, r"a negative weight, -90, at \[-90"),
        (lambda x: x.lon.where(x.lon != 90), r"a missing weight, nan, at \[-90.0, 90\]"),
        (lambda x: np.ma.masked_less(np.arange(16), 1), "a missing weight"),
        (lambda x: [np.inf] * 16, "an infinite weight"),
        (lambda x: 0 * x.lon, "Every weight .* is zero"),
        (lambda x: x.lon[:3], "misaligned .* lacks the label 270"),
        (lambda x: x.lon[[0, 1, 2, 3, 3]], "misaligned .* repeats the label 270"),
        (lambda x: x[:, 0, 0] ** 2, r"dimensions \('time',\), which are misaligned"),
        (lambda x: np.ones(4), r"shape \(4,\), which is misaligned .* \(4, 4\)"),
        (lambda x: np.ones((4, 3)), r"shape \(4, 3\)"),
        (lambda x: xr.DataArray([1.0], dims="lat"), r"shape \(1,\)"),
    ],
)
def test_bad_weights_are_refused_by_their_fault(field, given, words):
    with pytest.raises(ValueError, match=words) as refusal:
        column_weights(field, given(field), samples="time")
    assert "column_weights" in str(refusal.value)


@pytest.mark.parametrize("given", [2.0, "area", [1j, 1, 1], ["1", "2", "3"], {0: 1}])
def test_weights_are_real_numbers(given):
    with pytest.raises(TypeError, match=r"row_weights=.* is not an array of real numbers"):
        sl.pca(np.eye(3), 1, row_weights=given)


def test_the_result_keeps_its_own_weights():
    given = np.ones(3)
    assert not np.shares_memory(column_weights(np.eye(3), given), given)


def test_a_series_is_matched_with_the_levels_that_it_names(rng):
    columns = pd.MultiIndex.from_product([range(3), range(3)], names=["site", "visit"])
    X, c = pd.DataFrame(rng.standard_normal((20, 9)), None, columns), np.arange(1.0, 10)
    assert_array_equal(column_weights(X, pd.Series(c, columns).swaplevel()), c)
    by_site = pd.Series([7, 5, 6], pd.Index([2, 0, 1], name="site"))
    assert_array_equal(column_weights(X, by_site), np.repeat([5, 6, 7], 3))


@pytest.mark.parametrize("shape", [(6,), (2, 3)])
def test_any_tensor_may_hold_weights(shape, rng):
    torch = pytest.importorskip("torch")
    X, c = rng.standard_normal((9, *shape)), torch.arange(6.0).reshape(shape)
    for given in c.bfloat16(), c.clone().requires_grad_():
        assert_array_equal(column_weights(X, given, samples=0), np.arange(6))
