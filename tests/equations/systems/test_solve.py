"""`solve` against the residual of the dense matrix, on every route."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator
from sklearn.gaussian_process.kernels import Matern

import sketchlin as sl
from sketchlin.equations.systems import plan
from sketchlin.kernels import kernel_matrix

CONTAINERS = [np.asarray, scipy.sparse.csr_array, aslinearoperator]


@pytest.fixture(params=["direct", "iterative"])
def route(request, monkeypatch):
    """Small matrices take the routes of large ones, which have no room for a factor."""
    if request.param == "iterative":
        monkeypatch.setattr(kernel_matrix, "_MOST_FORMED", 0)
        monkeypatch.setattr(plan, "_SMALL_ORDER", 0)
        monkeypatch.setattr(plan, "_FEW_NONZEROS", 0)
        monkeypatch.setattr(plan, "has_room_for", lambda size: False)
    return request.param


def hermitian(values, rng, dtype="f8"):
    n = len(values)
    G = rng.standard_normal((n, n, 2)) @ [1, 1j if np.dtype(dtype).kind == "c" else 0]
    Q = np.linalg.qr(G)[0]
    K = Q * values @ Q.conj().T
    return ((K + K.conj().T) / 2).astype(dtype)


def residuals(K, x, b, shift=0.0):
    x, b = np.asarray(x, complex), np.asarray(b, complex)
    return np.linalg.norm(b - K @ x - shift * x, axis=0) / np.linalg.norm(b, axis=0)


def laplacian(n):
    return scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))


@pytest.mark.usefixtures("route")
@given(
    st.integers(0, 999),
    st.sampled_from([1, 2, 30, 130]),
    st.sampled_from(CONTAINERS),
    st.sampled_from(["f4", "f8", "c8", "c16"]),
    st.sampled_from([1, 1j]),
    st.floats(0.5, 1),
)
def test_the_residual_is_true_and_within_tol(case, n, container, dtype, unit, decay):
    rng, tol = np.random.default_rng(case), 1e-4 if dtype in ("f4", "c8") else 1e-10
    K = hermitian(decay ** np.arange(n), rng, dtype)
    b = rng.standard_normal((n, 2)).astype(dtype) * np.float32([1, 1e-12]) * (1 + unit)
    r = sl.solve(container(K), b, shift=0.01, tol=tol, rng=case)
    assert r.converged
    assert r.x.dtype == b.dtype
    assert (r.residual <= tol).all()
    assert_allclose(r.residual, residuals(K, r.x, b, 0.01), atol=tol / 10)


@pytest.mark.parametrize("held_bytes", [0, 2**30])
@pytest.mark.parametrize(("dtype", "shift", "tol"), [("f8", 0.01, 1e-10), ("f4", 0.1, 1e-4)])
def test_kernels(rng, seed, route, monkeypatch, held_bytes, dtype, shift, tol):
    monkeypatch.setattr(plan, "_MOST_HELD_BYTES", held_bytes)
    X, b = (100 + rng.random((200, 2))).astype(dtype), rng.standard_normal(200).astype(dtype)
    K = sl.KernelMatrix(X, "matern", length_scale=[0.5, 2])
    r = sl.solve(K, b, shift=shift, tol=tol, rng=seed)
    assert r.method == ("cholesky" if route == "direct" else "nystrom")
    assert (r.x.dtype, r.x.shape) == (dtype, (200,))
    assert residuals(Matern([0.5, 2])(X), r.x, b, shift) <= tol


@pytest.mark.usefixtures("route")
def test_a_kernel_beyond_the_range_of_single_precision(rng):
    X, b = 1e25 * rng.standard_normal((60, 2)), rng.standard_normal(60)
    r = sl.solve(sl.KernelMatrix(X, "linear"), b, shift=1e50, rng=0)
    assert residuals(X @ X.T, r.x, b, 1e50) <= 1e-6


def test_a_stiff_mesh_is_factored_and_an_easy_one_is_not(rng):
    K, b = laplacian(3000), rng.standard_normal(3000)
    stiff, easy = sl.solve(K, b), sl.solve(K, b, shift=4.0)
    assert (stiff.method, easy.method) == ("cholesky", "cg")
    assert max(residuals(K, stiff.x, b), residuals(K, easy.x, b, 4.0)) <= 1e-6


def test_an_operator_with_a_low_rank_part_gets_a_preconditioner(rng, seed, monkeypatch):
    monkeypatch.setattr(plan, "has_room_for", lambda size: False)
    K, b = hermitian(0.6 ** np.arange(200), rng), rng.standard_normal(200)
    r = sl.solve(aslinearoperator(K), b, shift=1e-8, rng=seed)
    assert r.method == "nystrom"
    assert residuals(K, r.x, b, 1e-8) <= 1e-6


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize("container", CONTAINERS)
class TestHardInputs:
    def test_indefinite(self, rng, container):
        K, b = hermitian([-0.5, *np.linspace(1, 2, 39)], rng), rng.standard_normal(40)
        with pytest.raises(ValueError, match="indefinite"):
            sl.solve(container(K), b)
        assert residuals(K, sl.solve(container(K), b, shift=1).x, b, 1) <= 1e-6

    def test_singular(self, rng, container):
        K, b = hermitian([0] * 20 + [*np.linspace(1, 2, 20)], rng), rng.standard_normal(40)
        assert residuals(K, sl.solve(container(K), K @ b).x, K @ b) <= 1e-6
        for singular in K, 0 * K:
            with pytest.warns(sl.ConvergenceWarning, match="singular"):
                r = sl.solve(container(singular), b)
            assert not r.converged
            assert r.residual <= 1

    def test_a_tol_under_rounding(self, rng, container):
        K, b = hermitian(np.logspace(0, -4, 20), rng), rng.standard_normal(20)
        with pytest.warns(sl.ConvergenceWarning, match="ill-conditioned"):
            r = sl.solve(container(K), b, tol=1e-16)
        assert residuals(K, r.x, b) <= 1e-10

    @pytest.mark.parametrize(("dtype", "size"), [("f8", 1e290), ("f8", 1e-290), ("f4", 1e-30)])
    def test_scaling(self, rng, container, dtype, size):
        K, b = hermitian(np.linspace(1, 2, 30), rng), rng.standard_normal(30)
        r = sl.solve(container((size * K).astype(dtype)), (size * b).astype(dtype), tol=1e-5)
        assert residuals(K, r.x, b) <= 1.1e-5

    def test_an_x_that_underflows_is_reported(self, container):
        with pytest.warns(sl.ConvergenceWarning):
            sl.solve(container(np.eye(3, dtype="f4") * 1e30), np.full(3, 1e-30, "f4"))

    def test_refusals(self, rng, container):
        K = rng.random((20, 20)) + 20 * np.eye(20)
        with pytest.raises(ValueError, match="K is not symmetric"):
            sl.solve(container(K), np.ones(20))
        K[3, 4] = np.nan
        with pytest.raises(ValueError, match="NaN"):
            sl.solve(container(K + K.T), np.ones(20))


@pytest.mark.usefixtures("route")
def test_a_penalty_row(rng):
    K, b = laplacian(50).toarray(), rng.standard_normal(50)
    K[0, 0] = 1e30
    assert residuals(K, sl.solve(K, b).x, b) <= 1e-6


@pytest.mark.usefixtures("route")
def test_a_start(rng):
    K, b = hermitian(np.linspace(1, 9, 60), rng), rng.standard_normal((60, 2)) * [1, 0]
    first = sl.solve(K, b)
    again = sl.solve(K, b, start=first)
    assert (again.method, first.residual[1]) == ("none", 0)
    assert_array_equal(again.x, first.x)
    assert_array_equal(sl.solve(K, b, start=1e9 + b).x, first.x)


def test_other_containers_and_bad_arguments():
    K = [[2, 1], [1, 2]]
    assert_allclose(sl.solve(pd.DataFrame(K), pd.Series([3, 3])).x, 1)
    for words, options in {
        "b has shape": {"b": [1, 2, 3]},
        "b contains NaN": {"b": [1, np.nan]},
        "start has shape": {"start": np.eye(2)},
        "shift=-1": {"shift": -1},
        "tol=0": {"tol": 0},
        "not square": {"K": np.ones((2, 3))},
    }.items():
        with pytest.raises(ValueError, match=words):
            sl.solve(**{"K": K, "b": [1, 2]} | options)


def test_many_columns_go_straight_to_a_cheap_sparse_factor(rng):
    K = scipy.sparse.diags_array([-1.0, 2.01, -1.0], offsets=[-1, 0, 1], shape=(3000, 3000))
    B = rng.standard_normal((3000, 10))
    result = sl.solve(K, B)
    assert np.linalg.norm(K @ result.x - B) < 1e-9
    assert result.passes <= 2  # The test of symmetry, and the residual.
