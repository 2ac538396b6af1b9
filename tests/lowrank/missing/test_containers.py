"""Each container's way of saying that an entry is missing, and what is still refused."""

import tracemalloc

import dask.array as da
import h5py
import netCDF4
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import xarray as xr
from scipy.sparse.linalg import aslinearoperator
from threadpoolctl import threadpool_limits

import sketchlin as sl
from sketchlin._operands.containers import sliced

NAMES = list("abcdefgh")


@pytest.fixture
def holed(rng):
    """Whole numbers, so that every container holds the same."""
    X = np.round(10 * rng.standard_normal((90, 2)) @ rng.standard_normal((2, 8)))
    return np.where(rng.random(X.shape) < 0.15, np.nan, X)


def fit(X, rank=2, **options):
    return sl.pca(X, rank, missing="fit", rng=0, **options)


def masked(X, dtype="f8", beneath=np.inf):
    return np.ma.array(np.nan_to_num(X, nan=beneath).astype(dtype), mask=np.isnan(X))


def frame(X):
    return pd.DataFrame(X, np.arange(len(X))[::-1], NAMES)


def in_netcdf(X, path):
    variable = netCDF4.Dataset(path, "w", diskless=True)
    axes = [variable.createDimension(*pair) for pair in zip("tx", X.shape, strict=True)]
    variable = variable.createVariable("sst", "f8", axes)
    variable[:] = masked(X)
    return variable


def in_hdf5(X, path):
    return h5py.File(path, "w").create_dataset("X", data=X, chunks=(20, 3))


CONTAINERS = {
    "fortran": lambda X, _: np.asfortranarray(X),
    "masked": lambda X, _: masked(X),
    "masked integers": lambda X, _: masked(X, "i2", -999),
    "masked rows": lambda X, _: list(masked(X)),
    "lists": lambda X, _: np.where(np.isnan(X), None, X).tolist(),
    "records": lambda X, _: frame(X).to_records(index=False),
    "pandas": lambda X, _: frame(X),
    "nullable": lambda X, _: frame(X).astype("Int64"),
    "polars": lambda X, _: pl.from_pandas(frame(X)),
    "lazy polars": lambda X, _: pl.from_pandas(frame(X)).lazy(),
    "arrow": lambda X, _: pa.Table.from_pandas(frame(X), preserve_index=False),
    "xarray": lambda X, _: xr.DataArray(frame(X)),
    "dask": lambda X, _: da.from_array(X, chunks=(50, 5)),
    "masked dask": lambda X, _: da.from_array(masked(X), chunks=(50, 5), asarray=False),
    "netcdf": in_netcdf,
    "hdf5": in_hdf5,
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_gaps_are_refused_with_the_option_named_and_then_fitted(kind, holed, tmp_path):
    given = CONTAINERS[kind](holed, tmp_path / "file")
    with pytest.raises(ValueError, match='missing="fit"'):
        sl.pca(given, 2)
    found, plain = fit(given), fit(holed)
    np.testing.assert_allclose(found.singular_values, plain.singular_values, rtol=1e-3)
    np.testing.assert_allclose(found.transform(given), found.transform(holed), atol=1e-9)
    np.testing.assert_allclose(np.asarray(found.fill(given)), found.fill(holed), atol=1e-9)


@pytest.mark.parametrize("kind", ["pandas", "polars", "arrow", "xarray", "dask"])
def test_a_filled_table_is_of_the_kind_given(kind, holed):
    given = CONTAINERS[kind](holed, None)
    assert type(fit(holed).fill(given)) is type(given)


def test_labels_are_kept_and_checked(holed):
    table = frame(holed)
    found = fit(table)
    pd.testing.assert_frame_equal(found.fill(table).where(table.notna()), table)
    pd.testing.assert_series_equal(found.fill(table.iloc[3]), found.fill(table).iloc[3])
    for method in (found.fill, found.transform):
        with pytest.raises(ValueError, match="'h' where the earlier data had 'a'"):
            method(table.iloc[:, ::-1])


def test_a_file_is_never_held_whole(rng, tmp_path, monkeypatch):
    monkeypatch.setattr(sliced, "_READ_ENTRIES", 2**14)
    X = rng.standard_normal((100_000, 1)) * rng.standard_normal(50)
    X += rng.standard_normal(X.shape)
    X[rng.random(X.shape) < 0.05] = np.nan
    with h5py.File(tmp_path / "X.h5", "w") as file, threadpool_limits(1):
        stored = file.create_dataset("X", data=X)
        tracemalloc.start()
        found = fit(stored, 1)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert found.converged
    assert peak < X.nbytes / 2


@pytest.mark.parametrize("kind", CONTAINERS)
def test_empty_rows_and_columns_alone_give_the_ordinary_answer(kind, holed, tmp_path):
    world = np.nan_to_num(holed)
    world[:55] = world[70] = world[:, [1, 6]] = np.nan
    sea = world[:, ~np.isnan(world[-1])][~np.isnan(world[:, 0])]
    found = fit(CONTAINERS[kind](world, tmp_path / "file"), scale=True)
    plain, is_empty = sl.pca(sea, 2, scale=True), np.isnan(found.mean)
    assert np.flatnonzero(is_empty).tolist() == [1, 6]
    assert found.converged and found.passes <= plain.passes + 2
    np.testing.assert_allclose(found.explained_variance, plain.explained_variance, rtol=1e-6)
    np.testing.assert_allclose(found.components[:, ~is_empty], plain.components, atol=1e-6)


def test_an_operator_gets_the_ordinary_answer(holed):
    X = np.nan_to_num(holed)
    scores = fit(aslinearoperator(X)).transform(aslinearoperator(X))
    np.testing.assert_allclose(scores, sl.pca(X, 2).transform(X), atol=1e-6)


def test_a_sparse_matrix_gets_the_ordinary_answer_and_the_name_of_the_other_option(holed):
    X = np.nan_to_num(holed)
    with pytest.warns(UserWarning, match='missing="unstored"') as caught:
        found = fit(scipy.sparse.csr_array(X))
    assert found.converged and caught[0].filename == __file__
    scores = found.transform(scipy.sparse.csr_array(X))
    np.testing.assert_allclose(scores, sl.pca(X, 2).transform(X), atol=1e-6)


def test_other_calls_do_not_offer_the_option(holed):
    calls = [sl.PowerPCA(2).fit, lambda X: sl.svd(X, 2), lambda X: sl.pca(iter([X]), 2)]
    for call in calls:
        for given in (holed, masked(holed), frame(holed)):
            with pytest.raises(ValueError, match=r"NaN|masked") as caught:
                call(given)
            assert "missing=" not in str(caught.value)


def test_infinity_is_refused(holed):
    found = fit(holed)
    holed[5, 5] = np.inf
    for call in (
        fit,
        found.transform,
        found.fill,
        lambda X: sl.pca(np.nan_to_num(X, posinf=np.inf), 2),
    ):
        with pytest.raises(ValueError, match="infinity") as caught:
            call(holed)
        assert "missing=" not in str(caught.value)


def test_what_cannot_be_fitted_is_explained(holed):
    with pytest.raises(ValueError, match="missing='drop' is not known"):
        sl.pca(holed, 2, missing="drop")
    with pytest.raises(TypeError, match="stream"):
        fit(iter([holed]))
    with pytest.raises(ValueError, match="Every entry of X is missing"):
        fit(holed * np.nan)
    with pytest.raises(ValueError, match="zeros, not gaps"):
        fit(scipy.sparse.csr_array(holed))
    with pytest.raises(ValueError, match="rank=9 exceeds"):
        fit(holed, 9)


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table])
def test_filling_leaves_large_integers_alone(rng, table):
    ids, measured = 2**60 + np.arange(30) * (2**50 + 1), rng.standard_normal((2, 30))
    measured[0, 3] = np.nan
    given = table({"id": ids, "a": measured[0], "b": measured[1]})
    filled = sl.pca(given, 1, missing="fit", scale=True, rng=rng).fill(given)
    assert np.asarray(filled["id"]).tolist() == ids.tolist()
    assert np.isfinite(np.asarray(filled["a"])).all()
