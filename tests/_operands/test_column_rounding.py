"""Each column has the rounding of the dtype that the user stored it in."""

import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import sketchlin as sl
from sketchlin._operands import as_operand

HALF, SINGLE, DOUBLE = (float(np.finfo(dtype).eps) for dtype in ("f2", "f4", "f8"))
TABLES = {
    "pandas": lambda frame: frame,
    "nullable": lambda frame: frame.astype({"x": "Float32", "flag": "boolean"}),
    "sparse": lambda frame: frame.astype(
        {k: pd.SparseDtype(frame[k].dtype, frame[k].dtype.type(0)) for k in frame}
    ),
    "records": lambda frame: frame.to_records(index=False),
    "arrow": pa.table,
    "polars": pl.from_pandas,
    "query": lambda frame: pl.from_pandas(frame).lazy(),
    "dask": lambda frame: dd.from_pandas(frame, npartitions=1),
}


@pytest.mark.parametrize("table", TABLES)
def test_a_mixed_table(table):
    frame = pd.DataFrame({"x": np.ones(3, "f4"), "y": 1.0, "count": 2, "flag": True})
    assert as_operand(TABLES[table](frame)).column_eps.tolist() == [SINGLE, DOUBLE, DOUBLE, DOUBLE]


@pytest.mark.parametrize("container", [np.asarray, np.ma.array, pd.DataFrame, da.from_array])
def test_half_precision_is_rounded_once(container):
    assert as_operand(container(np.ones((3, 2), "f2"))).column_eps.tolist() == [HALF / 4] * 2
    for dtype in "f4", "f8", "i1":
        assert as_operand(container(np.ones((3, 2), dtype))).column_eps is None


def test_bfloat16():
    torch = pytest.importorskip("torch")
    assert as_operand(torch.ones(3, 2, dtype=torch.bfloat16)).column_eps.tolist() == [2**-9] * 2


def low_rank_in_half(rng):
    return (rng.standard_normal((500, 5)) @ rng.standard_normal((5, 20))).astype("f2")


def test_leverage_scores_sum_to_the_rank(rng):
    X = low_rank_in_half(rng)
    for A in X, X.T:
        assert sl.leverage_scores(A).sum() == pytest.approx(5, abs=1e-3)


def test_a_column_that_varies_by_its_own_rounding_is_constant(rng):
    level = (1 + 1e-7 * rng.standard_normal(200)).astype("f4")
    table = pd.DataFrame({"level": level, "fine": 1 + 1e-9 * rng.standard_normal(200)})
    np.testing.assert_allclose(sl.pca(table, 1, scale=True).scale, [1, 1e-9], rtol=0.3)


def whitened_by_estimator(X):
    from sketchlin.sklearn import IncrementalPCA

    model = pickle.loads(pickle.dumps(IncrementalPCA(8, whiten=True, batch_size=100).fit(X[:300])))
    return model.partial_fit(X[300:])


WHITENERS = {
    "pca": lambda X: sl.pca(X, 8, whiten=True),
    "stream": lambda X: sl.pca([X[:200], X[200:]], 8, whiten=True),
    "estimator": whitened_by_estimator,
}


@pytest.mark.parametrize("fit", WHITENERS)
@pytest.mark.parametrize("stored", ["float16", "bfloat16", "table"])
def test_rounding_is_not_whitened(fit, stored, rng):
    X = rng.standard_normal((500, 5)) @ rng.standard_normal((5, 20))
    if stored == "bfloat16":
        X = pytest.importorskip("torch").tensor(X).bfloat16()
    else:
        X = X.astype("f2") if stored == "float16" else pd.DataFrame(X).astype({0: "f4", 3: "f4"})
    scores = np.asarray(WHITENERS[fit](X).transform(X))
    np.testing.assert_allclose(scores.std(axis=0, ddof=1), [1] * 5 + [0] * 3, atol=1e-3)


def test_results_keep_the_rounding(rng, tmp_path):
    X, b = low_rank_in_half(rng), rng.standard_normal(500)
    for A in X, [X[:200], X[200:]]:
        sl.save(sl.svd(A, 8), tmp_path / "svd.npz")
        x = sl.load(tmp_path / "svd.npz").solve(b)
        np.testing.assert_allclose(x, np.linalg.lstsq(X.astype("f8"), b, rcond=1e-2)[0], atol=1e-5)
    sl.save(sl.pca(X, 8, whiten=True), tmp_path / "pca.npz")
    assert not sl.load(tmp_path / "pca.npz").transform(X)[:, 5:].any()
