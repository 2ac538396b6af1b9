"""Whatever was fitted on named columns refuses other names, and another order."""

import pickle

import anndata
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import sketchlin as sl

NAMES = ["age", "price", "weight", "height"]
TABLES = {
    "pandas": lambda frame: frame,
    "polars": lambda frame: pl.DataFrame(frame.to_dict("list")),
    "arrow": lambda frame: pa.table(frame.to_dict("list")),
    "xarray": lambda frame: xr.DataArray(frame),
    "records": lambda frame: frame.to_records(index=False),
    "anndata": lambda frame: anndata.AnnData(frame.rename(index=str)),
}
STREAMING = {
    "directions": lambda seed: sl.FrequentDirections(3),
    "sampler": lambda seed: sl.RowSampler(5, rng=seed),
    "gaussian": lambda seed: sl.GaussianProjection(5, rng=seed),
    "sparse": lambda seed: sl.SparseProjection(5, rng=seed),
    "hadamard": lambda seed: sl.HadamardProjection(5, rng=seed),
}
SKETCHES = STREAMING | {
    "leverage": lambda seed: sl.LeverageSampler(5, rng=seed),
    "svd": lambda seed: sl.RandomizedSVD(2, rng=seed),
    "pca": lambda seed: sl.PowerPCA(2, rng=seed),
}
streaming = pytest.mark.parametrize("make", STREAMING.values(), ids=STREAMING)


@pytest.fixture
def frame(rng):
    return pd.DataFrame(rng.standard_normal((30, 4)), columns=NAMES)


@pytest.fixture
def copies(tmp_path):
    def with_copies(thing):
        sl.save(thing, tmp_path / "saved.npz")
        return thing, sl.load(tmp_path / "saved.npz"), pickle.loads(pickle.dumps(thing))

    return with_copies


def swapped(frame):
    return frame[["age", "weight", "price", "height"]]


def assert_checks_names(call, frame):
    wrong = {
        "'weight' where the earlier data had 'price'": swapped(frame),
        "'cost' where the earlier data had 'price'": frame.rename(columns={"price": "cost"}),
        "lacks the column 'price'": frame.drop(columns="price"),
        "has the new column 'id'": frame.assign(id=1.0),
    }
    for message, table in wrong.items():
        with pytest.raises(ValueError, match=message):
            call(table)
    call(frame)
    call(frame.to_numpy())


@streaming
@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_a_refused_batch_leaves_a_stream_as_it_was(make, table, frame, seed):
    sketch = make(seed).update(table(frame))
    with pytest.raises(ValueError, match="'weight'"):
        sketch.update(table(swapped(frame)))
    expected = make(seed).update(table(frame)).update(frame)
    np.testing.assert_array_equal(sketch.update(frame).matrix, expected.matrix)
    assert sketch.n_rows == 60


@streaming
def test_names_come_from_the_first_rows_that_have_any(make, frame, seed, copies):
    sketch = make(seed).update(frame.to_numpy())
    with pytest.raises(ValueError, match="infinity"):
        sketch.update(swapped(frame) * np.inf)
    for each in copies(sketch.update(frame.iloc[0]).update(frame.to_numpy())):
        assert_checks_names(each.update, frame)


@streaming
def test_fit_forgets_the_names_and_checks_each_block(make, frame, seed):
    sketch = make(seed).fit(swapped(frame))
    with pytest.raises(ValueError, match="'weight'"):
        sketch.fit(iter([frame, swapped(frame)]))
    assert sketch.n_rows == 30
    assert sketch.fit(frame.to_numpy()).update(swapped(frame)).n_rows == 60


@streaming
def test_merge_checks_names_and_hands_them_on(make, frame, seed):
    for first in (make(seed), make(seed).fit(frame.to_numpy())):
        merged = first.merge(make(seed + 1).fit(frame))
        before = merged.matrix
        with pytest.raises(ValueError, match="other has the column 'weight'"):
            merged.merge(make(seed + 2).fit(swapped(frame)))
        np.testing.assert_array_equal(merged.matrix, before)
        assert_checks_names(merged.update, frame)


@pytest.mark.parametrize("make", SKETCHES.values(), ids=SKETCHES)
def test_error_checks_names(make, frame, seed, copies):
    for sketch in copies(make(seed).fit(swapped(frame)).fit(frame)):
        assert_checks_names(sketch.error, frame)


def test_project_refuses_only_another_order_of_the_fitted_columns(frame, seed):
    fitted, fresh = sl.SparseProjection(2, rng=seed).fit(frame), sl.SparseProjection(2, rng=seed)
    with pytest.raises(ValueError, match="'weight'"):
        fitted.project(swapped(frame))
    for table in (frame, frame.add_prefix("other "), frame.T):
        np.testing.assert_array_equal(fitted.project(table), fresh.project(table))


def test_labels_that_only_count_the_columns_contradict_no_name(frame):
    counted = pd.DataFrame(frame.to_numpy())
    for blocks in ([counted, frame, counted], [frame, counted]):
        assert_checks_names(sl.FrequentDirections(3).fit(blocks).update, frame)
        assert_checks_names(sl.pca(blocks, 2).transform, frame)
    for fitted, later in (counted, counted[[0, 2, 1, 3]]), (counted[[0, 2, 1, 3]], counted):
        with pytest.raises(ValueError, match="same order"):
            sl.FrequentDirections(3).fit(fitted).update(later)


def test_a_coordinate_is_the_same_in_either_precision(frame):
    single, double = (
        xr.DataArray(frame.to_numpy(), {"x": np.array([0.1, 0.2, 0.3, 0.4], dtype)}, ("t", "x"))
        for dtype in ("f4", "f8")
    )
    assert sl.pca([single, double], 1).column_names == ("0.1", "0.2", "0.3", "0.4")


def test_the_index_that_pandas_stores_in_arrow_is_not_a_column(frame):
    kept = frame.iloc[[9, 3, 4, 20, 7]]
    table, expected = pa.table(kept), sl.pca(kept, 2).singular_values
    assert table.num_columns == 5
    for each in (table, table.to_batches()[0], pl.from_arrow(table), pl.from_arrow(table).lazy()):
        result = sl.pca(each, 2)
        assert result.column_names == tuple(NAMES)
        np.testing.assert_allclose(result.singular_values, expected)


def test_a_list_of_rows_of_one_table_has_its_names(frame):
    result = sl.pca(frame, 2)
    with pytest.raises(ValueError, match="'weight'"):
        result.transform([row for _, row in swapped(frame).iterrows()])
    windows = [frame.age[i : i + 4] for i in range(5)]
    np.testing.assert_array_equal(result.transform(windows), result.transform(np.array(windows)))


def test_pca_of_a_stream_checks_names(frame, copies):
    assert_checks_names(lambda table: sl.pca(iter([frame, table]), 2), frame)
    for result in copies(sl.pca(iter([frame.to_numpy(), frame]), 2)):
        assert_checks_names(result.transform, frame)


@pytest.mark.parametrize("landmarks", ["rpcholesky", "uniform", "gaussian"])
def test_nystrom_checks_names(frame, landmarks, seed, copies):
    for result in copies(sl.nystrom(sl.KernelMatrix(frame), 3, landmarks=landmarks, rng=seed)):
        assert_checks_names(result.transform, frame)
    for sketch in copies(sl.Nystrom(3, landmarks=landmarks, rng=seed).fit(frame.cov())):
        assert_checks_names(sketch.result.transform, frame)
        assert_checks_names(sketch.error, frame.cov())
