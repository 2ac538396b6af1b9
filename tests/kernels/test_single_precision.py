"""Nyström on single-precision numbers, in whichever dtype they are stored."""

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator
from scipy.spatial.distance import cdist

import sketchlin as sl


def ridge_problem(rng, n):
    X = rng.uniform(-1, 1, (n, 3)).astype("f4")
    return X, np.sin(3 * X).sum(axis=1)


def test_kernel_ridge_is_as_good_as_in_double_precision(rng, seed):
    X, y = ridge_problem(rng, 50_000)
    a = sl.nystrom(sl.KernelMatrix(X), 300, rng=seed)
    weights = a.solve(y, shift=1e-2)
    predictions = a.transform(X[:2000]) @ (a.factor.T @ weights)
    assert weights.dtype == "f4" and np.sqrt(np.mean((predictions - y[:2000]) ** 2)) < 0.006


@pytest.mark.filterwarnings("ignore:The approximation leaves out")
def test_a_solution_that_single_precision_cannot_hold_is_flagged(rng, seed):
    X, y = ridge_problem(rng, 2000)
    a = sl.nystrom(sl.KernelMatrix(X), 60, rng=seed)
    with pytest.warns(sl.ConvergenceWarning, match="float32 is too coarse"):
        a.solve(y, shift=1e-7)
    F, x = a.factor.astype("f8"), a.solve(y.astype("f8"), shift=1e-7)
    np.testing.assert_allclose(F @ (F.T @ x) + 1e-7 * x, y, atol=1e-4)


@pytest.mark.parametrize("landmarks", ["rpcholesky", "uniform", "gaussian", "operator"])
@pytest.mark.parametrize(("size", "rank"), [(60, None), (120, None), (200, None), (200, 100)])
def test_single_precision_entries_stored_as_double(rng, seed, landmarks, size, rank):
    X = rng.standard_normal((500, 2))
    exact = np.exp(-cdist(X, X, "sqeuclidean") / 2)
    stored = exact.astype("f4").astype("f8")
    if landmarks == "operator":
        stored, landmarks = aslinearoperator(stored), "gaussian"
    F = sl.nystrom(stored, size, rank=rank, landmarks=landmarks, rng=seed).factor
    assert F.dtype == "f8" and np.linalg.eigvalsh(exact - F @ F.T)[0] > -2e-3
    if size == 200 and landmarks != "uniform":
        assert np.abs(exact - F @ F.T).max() < 2e-3


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_components_that_rounding_hid_are_flagged_where_they_matter(rng, seed, dtype):
    X, y = ridge_problem(rng, 2000)
    y = y.astype(dtype)
    offset = sl.nystrom(sl.KernelMatrix(X + 10, "polynomial"), 50, rng=seed)
    with pytest.warns(sl.ConvergenceWarning, match="too coarse for K"):
        offset.solve(y, shift=1e-3)
    for points, shift in [(X + 10, 10), (X, 0.1)]:
        single, double = (
            sl.nystrom(sl.KernelMatrix(points.astype(each), "polynomial"), 50, rng=seed)
            for each in ("f4", "f8")
        )
        found, exact = (a.factor @ (a.factor.T @ a.solve(y, shift=shift)) for a in (single, double))
        assert np.linalg.norm(found - exact) < 1e-2 * np.linalg.norm(y)


def test_rounding_is_not_blamed_for_landmarks_that_repeat():
    K = np.kron(np.eye(3), np.ones((2, 2))).astype("f4")
    x = sl.nystrom(K, landmarks=[0, 1]).solve(np.ones(6), shift=50)
    np.testing.assert_allclose(x, 1 / 52, rtol=0.05)
