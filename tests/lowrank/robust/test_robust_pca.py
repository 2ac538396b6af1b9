"""`robust_pca` on planted parts."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import sketchlin as sl
from sketchlin.lowrank.robust import pursuit


def planted(rng, shape, rank, size=10.0, share=0.1, dtype="f8"):
    def normal(*shape):
        parts = rng.standard_normal((2, *shape))
        return parts[0] + 1j * parts[1] if np.dtype(dtype).kind == "c" else parts[0]

    L = normal(shape[0], rank) @ normal(rank, shape[1])
    S = (rng.random(shape) < share) * size * normal(*shape)
    return (L + S).astype(dtype), L, S


def distance(result, L):
    return np.linalg.norm(result.low_rank.to_array() - L) / np.linalg.norm(L)


@pytest.mark.parametrize(
    ("shape", "rank", "size", "dtype", "tol"),
    [
        ((100, 80), 3, 1, "f8", 1e-4),
        ((80, 150), 4, 1e3, "f8", 1e-9),
        ((120, 120), 5, 1e25, "f4", 1e-4),
        ((70, 90), 2, 10, "c16", 1e-4),
        ((600, 40), 2, 10, "f8", 1e-6),  # The convex problem alone leaves some rows off.
        ((30, 600), 1, 100, "f4", 1e-4),
    ],
)
def test_it_recovers_both_parts(shape, rank, size, dtype, tol, rng, seed):
    X, L, S = planted(rng, shape, rank, size, dtype=dtype)
    X.flags.writeable = False
    (U, s, Vh), sparse = r = sl.robust_pca(X, tol=tol, rng=seed)
    assert r.converged
    assert len(s) == rank
    assert distance(r, L) <= tol
    assert U.dtype == Vh.dtype == sparse.dtype == X.dtype
    eps = np.finfo(dtype).eps
    np.testing.assert_allclose(sparse, S, rtol=4 * eps, atol=tol * np.linalg.norm(L))
    assert np.count_nonzero(sparse) < 0.12 * X.size
    for rows in (U.T, Vh):
        np.testing.assert_allclose(rows @ rows.conj().T, np.eye(rank), atol=50 * eps)
    error = np.linalg.norm(S) / np.linalg.norm(L + S)
    assert r.low_rank.error == pytest.approx(error, rel=1e-3)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_the_unit_does_not_matter(unit, rng):
    X, L, _ = planted(rng, (60, 50), 2, dtype="f4")
    low_rank, _ = sl.robust_pca(X * np.float32(unit), rng=0)
    np.testing.assert_allclose(low_rank.s / unit, np.linalg.svdvals(L)[:2], rtol=1e-3)


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, pd.DataFrame, np.asfortranarray])
def test_containers(form, rng):
    X, L, _ = planted(rng, (50, 60), 2)
    assert distance(sl.robust_pca(form(X), rng=0), L) <= 1e-4


def test_either_part_may_be_empty(rng):
    _, L, S = planted(rng, (60, 50), 2, share=0.03)
    low_rank, sparse = sl.robust_pca(S, rng=0)
    assert low_rank.rank == 0
    np.testing.assert_array_equal(sparse, S)
    assert sl.robust_pca(np.zeros((5, 4))).low_rank.rank == 0
    assert distance(sl.robust_pca(L, rng=0), L) <= 1e-4


def test_it_says_when_it_has_not_converged(rng, monkeypatch):
    X = planted(rng, (60, 50), 2)[0]
    with pytest.warns(sl.ConvergenceWarning, match="float32 allows"):
        assert not sl.robust_pca(X.astype("f4"), tol=1e-9, rng=0).converged
    monkeypatch.setattr(pursuit, "MOST_ROUNDS", 3)
    with pytest.warns(sl.ConvergenceWarning, match="did not settle"):
        assert not sl.robust_pca(X, rng=0).converged


def test_bad_input():
    with pytest.raises(ValueError, match="NaN"):
        sl.robust_pca([[1.0, np.nan], [2.0, 3.0]])
    with pytest.raises(ValueError, match="penalty"):
        sl.robust_pca(np.eye(3), penalty=0)
    with pytest.raises(ValueError, match="bytes"):
        sl.robust_pca(scipy.sparse.eye_array(10**6))


def test_it_is_saved_and_pickled(rng, tmp_path):
    r = sl.robust_pca(planted(rng, (40, 30), 2)[0], rng=0)
    sl.save(r, tmp_path / "r.npz")
    for back in (sl.load(tmp_path / "r.npz"), pickle.loads(pickle.dumps(r))):
        np.testing.assert_array_equal(back.sparse, r.sparse)
        np.testing.assert_array_equal(back.low_rank.to_array(), r.low_rank.to_array())
        assert repr(back) == repr(r)


@pytest.mark.parametrize("share", [0, 0.02])
def test_columns_of_unlike_sizes_are_not_taken_for_errors(share, rng, seed):
    _, L, S = planted(rng, (150, 200), 2, size=1e3, share=share)
    L = L / np.abs(L).mean(axis=0) * np.logspace(-1.5, 1.5, 200)
    r = sl.robust_pca(L + S, rng=seed)
    assert r.low_rank.rank == 2
    assert distance(r, L) <= 1e-4


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_the_top_of_the_range(dtype, seed):
    X = np.full((30, 20), np.finfo(dtype).max / 40, dtype)
    X[::7, 3] *= 30
    r = sl.robust_pca(X / 2, rng=seed)
    assert r.low_rank.s == pytest.approx([X[1, 1] / 2 * X.size**0.5], rel=1e-3)
    with pytest.raises(ValueError, match="overflow"):
        sl.robust_pca(np.full_like(X, np.finfo(dtype).max / 10), rng=seed)
