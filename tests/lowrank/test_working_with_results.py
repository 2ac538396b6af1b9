"""Truncating, transposing and applying a result; and a rank beside a target."""

import pickle
import warnings

import dask.array
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import sketchlin as sl


@pytest.fixture
def A(rng):
    return rng.standard_normal((300, 120)) * 0.9 ** np.arange(120)


@pytest.mark.parametrize("unit", [1, 1j, 1e200, 1e-200])
@pytest.mark.parametrize("rank", [0, 3, 10])
def test_a_truncated_svd_has_the_error_of_its_factors(A, rank, unit):
    r = sl.svd(A * unit, 10, rng=0).truncate(rank)
    assert r.rank == rank
    assert r.error == pytest.approx(norm(A - r.to_array() / unit) / norm(A), rel=1e-6)


def test_a_truncated_pca_has_the_error_of_its_components(A):
    p = sl.pca(A, 10, scale=True, whiten=True, rng=0).truncate(3)
    residual = (A - p.inverse_transform(p.transform(A))) / p.scale
    assert p.error == pytest.approx(norm(residual) / norm((A - p.mean) / p.scale), rel=1e-6)
    assert len(p.explained_variance_ratio) == 3
    with pytest.raises(ValueError, match="rank=4 is out of range"):
        p.truncate(4)


def test_zeros_truncate_without_error():
    assert sl.svd(np.zeros((4, 3)), 2).truncate(1).error == 0


@pytest.mark.parametrize("make", [np.asarray, scipy.sparse.csr_array, dask.array.from_array])
def test_transform_transpose_and_parts(A, make):
    A = A[:20, :8] + 1j * A[20:40, :8]
    r = sl.svd(make(A), 8)
    assert_allclose(r.transform(make(A)), np.asarray(r.U) * r.s, atol=1e-12)
    assert_allclose(r.transform(A[0].real), r.Vh.conj() @ A[0].real)
    assert_allclose(r.T.to_array(), A.T)
    assert type(r.T.Vh) is np.ndarray
    mask = np.arange(8) % 3 == 0
    assert_allclose(r.to_array(rows=[5, -1, 5], columns=mask), A[[5, -1, 5]][:, mask])
    assert_allclose(r.to_array(rows=3), A[3])
    assert r.to_array(rows=[]).shape == (0, 8)
    for rows in 20, ["a"], (0, 1), [[0]], mask:
        with pytest.raises(ValueError, match=r"rows=.*shape \(20,\)"):
            r.to_array(rows=rows)


def test_a_part_of_what_could_not_be_held():
    r = sl.svd(np.eye(2), 1)
    huge = type(r)(np.ones((10**6, 1)), r.s, np.ones((1, 10**6)), 0.0, True, "exact", 1)
    assert huge.to_array(rows=slice(2), columns=slice(3)).shape == (2, 3)
    with pytest.raises(ValueError, match="pick rows or columns"):
        huge.to_array()


def test_transform_checks_the_names_of_columns(A, tmp_path):
    table = pd.DataFrame(A[:, :3], columns=list("abc"))
    sketch = sl.RandomizedSVD(2).fit(table)
    sl.save(sketch, tmp_path / "sketch.npz")
    sl.save(r := sl.svd(table, 2), tmp_path / "svd.npz")
    copies = sl.load(tmp_path / "svd.npz"), sl.load(tmp_path / "sketch.npz").result
    for result in r.truncate(1), sl.svd([table], 2), pickle.loads(pickle.dumps(r)), *copies:
        with pytest.raises(ValueError, match="same order"):
            result.transform(table[list("bac")])


ROUTES = {
    "auto": (np.asarray, {}),
    "wide": (np.transpose, {}),
    "exact": (np.asarray, {"method": "exact"}),
    "krylov": (scipy.sparse.csr_array, {"method": "krylov"}),
    "textbook": (np.asarray, {"power_iterations": 8, "oversample": 20}),
    "operator": (aslinearoperator, {}),
    "stream": (lambda A: iter([A[:100], A[100:]]), {}),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("call", "target"),
    [(sl.svd, {"error": 0.2}), (sl.pca, {"variance": 0.96, "center": False})],
)
def test_a_rank_beside_a_target_is_the_most_allowed(A, call, target, route):
    make, options = ROUTES[route]
    squares = np.linalg.svdvals(A) ** 2
    errors = np.sqrt(np.cumsum(squares[::-1])[::-1] / squares.sum())
    with warnings.catch_warnings(action="error"):
        result = call(make(A), 1000, **target, **options, rng=0)
        assert result.converged and result.error <= 0.2 and result.rank < 20
    with pytest.warns(sl.ConvergenceWarning, match="At rank=5 the error is still") as caught:
        result = call(make(A), 5, **target, **options, rng=0)
    assert (result.rank, result.converged, len(caught)) == (5, False, 1)
    assert result.error == pytest.approx(errors[5], rel=0.1 if route == "operator" else 1e-3)


def test_all_of_the_variance_may_not_fit_the_rank(A):
    with pytest.warns(sl.ConvergenceWarning, match="At rank=5"):
        assert not sl.pca(A, 5, variance=1.0).converged
    assert sl.pca(A[:, :5] @ A[:5], 5, variance=1.0).converged


def test_residuals_do_not_take_unknown_ratings_for_zeros(rng):
    ratings = np.outer(rng.standard_normal(60), rng.standard_normal(20)) + rng.random((60, 20))
    R = scipy.sparse.csr_array(ratings * (rng.random((60, 20)) < 0.6))
    with pytest.raises(ValueError, match="unstored"):
        sl.pca(R, 1, missing="unstored", rng=0).residuals(R)
