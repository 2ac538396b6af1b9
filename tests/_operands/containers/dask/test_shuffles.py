"""A frame's rows come in one order on every pass, and in the same for any choice of columns."""

import time

import numpy as np
import pytest

import sketchlin as sl

dask, dd, pd = map(pytest.importorskip, ["dask", "dask.dataframe", "pandas"])

SHUFFLES = {
    "set_index": lambda frame: frame.set_index("key", divisions=[0, 5, 9]),
    "shuffle": lambda frame: frame.shuffle("key"),
    "merge": lambda frame: frame.merge(
        dd.from_pandas(pd.DataFrame({"key": range(10)}), 2), on="key", broadcast=False
    ),
}


def late(part):
    time.sleep(np.random.default_rng().uniform(0, 0.004))
    return part


@pytest.mark.parametrize("shuffle", SHUFFLES.values(), ids=SHUFFLES)
def test_a_shuffled_frame_comes_out_right(shuffle, rng):
    X = rng.standard_normal((600, 3)) * [3, 2, 1]
    table = pd.DataFrame(X, columns=[*"abc"]).assign(
        y=X @ [1, 2, 3], key=rng.integers(10, size=600)
    )
    frame = shuffle(dd.from_pandas(table, 4).map_partitions(late, meta=table[:0]))
    A = frame[[*"abc"]]
    with dask.config.set(num_workers=4):
        np.testing.assert_allclose(sl.lstsq(A, frame.y).x, [1, 2, 3])
        if shuffle is SHUFFLES["shuffle"]:
            np.testing.assert_allclose(sl.lstsq(A.values, frame.y.values).x, [1, 2, 3])
        U, s, Vh = sl.svd(A, 3, power_iterations=0, tol=None, rng=0)
        rows = np.asarray(U) * s @ Vh
    np.testing.assert_allclose(s, np.linalg.svdvals(X))
    with dask.config.set({"dataframe.shuffle.method": "tasks"}):
        expected = shuffle(dd.from_pandas(table, 4))[[*"abc"]].compute()
    np.testing.assert_allclose(rows, expected, atol=1e-10)


def test_the_order_does_not_depend_on_the_columns_that_are_read(rng, tmp_path):
    pytest.importorskip("pyarrow")
    X = rng.standard_normal((80, 3))
    table = pd.DataFrame(X, columns=[*"abc"]).assign(y=X @ [1, 2, 3], key=np.arange(80) % 10)
    dd.from_pandas(table, 4).to_parquet(tmp_path)
    frame = SHUFFLES["merge"](dd.read_parquet(tmp_path))
    np.testing.assert_allclose(sl.lstsq(frame[[*"abc"]], frame.y).x, [1, 2, 3])


def test_rows_in_memory_beside_a_frame_without_a_fixed_order_warn(rng):
    table = pd.DataFrame(rng.standard_normal((80, 2)), columns=[*"ay"])
    frame = dd.from_pandas(table.assign(key=np.arange(80) % 10, id=rng.permutation(80)), 2)
    merged = SHUFFLES["merge"](frame)
    for A, b in (merged[["a"]], merged.y.compute()), (merged[["a"]].compute(), merged.y):
        with pytest.warns(UserWarning, match="another order on each"):
            sl.lstsq(A, b)
    ordered = frame.set_index("id", divisions=[0, 40, 79])
    np.testing.assert_allclose(sl.lstsq(ordered[["a"]], ordered.a.compute()).x, [1])
