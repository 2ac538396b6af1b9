"""Names come along, and a result can be shown, pickled and saved."""

import dataclasses
import pickle

import anndata
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import xarray as xr

import sketchlin as sl

A = np.array([[1.0, 0, 0], [0, 0, 3], [0, 2, 0], [0, 0, 0]])
FRAME = pd.DataFrame(A, pd.Index(list("wxyz"), object), pd.Index(list("abc"), object))


@pytest.mark.parametrize(
    ("container", "rows", "columns"),
    [
        (pd.DataFrame, ("x", "y"), ("c", "b")),
        (xr.DataArray, ("x", "y"), ("c", "b")),
        (anndata.AnnData, ("x", "y"), ("c", "b")),
        (pl.from_pandas, None, ("c", "b")),
        (np.asarray, None, None),
    ],
)
def test_names(container, rows, columns):
    X = container(FRAME)
    assert sl.interpolative(X, 2).names == columns
    assert sl.interpolative(X, 2, axis=0).names == rows
    result = sl.cur(X, 2)
    assert (result.row_names, result.column_names) == (rows, columns)


def test_the_display():
    assert "names=('c', 'b')" in repr(sl.interpolative(FRAME, 2))
    assert "rows=[1, 2], columns=[2, 1]" in repr(sl.cur(A, 2))
    assert "CURResult" in sl.cur(FRAME, 2)._repr_html_()


def saved(result, folder):
    sl.save(result, folder / "result.npz")
    return sl.load(folder / "result.npz")


@pytest.mark.parametrize("X", [FRAME, scipy.sparse.coo_matrix(A * 1j), A.astype("f4")])
def test_a_round_trip(X, tmp_path):
    for result in sl.interpolative(X, 2), sl.interpolative(X, 2, axis=0), sl.cur(X, 2):
        for twin in saved(result, tmp_path), pickle.loads(pickle.dumps(result)):
            for name, part in vars(result).items():
                other = getattr(twin, name)
                assert type(other) is type(part)
                if scipy.sparse.issparse(part):
                    part, other = part.toarray(), other.toarray()
                np.testing.assert_array_equal(other, part, strict=True)


@pytest.mark.parametrize(
    ("call", "change"),
    [
        (sl.interpolative, {"axis": 0}),
        (sl.interpolative, {"axis": 2}),
        (sl.interpolative, {"indices": np.array([0, 3])}),
        (sl.cur, {"rows": np.array([0, -1])}),
        (sl.cur, {"U": np.eye(3)}),
    ],
)
def test_a_file_whose_parts_do_not_fit_is_refused(call, change, tmp_path):
    with pytest.raises(ValueError, match=r"indices|axis|k=3"):
        saved(dataclasses.replace(call(A, 2), **change), tmp_path)
