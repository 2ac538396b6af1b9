"""`residual_tol`, `residuals`, and an operator's deferred `error`."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import sketchlin as sl

SPECTRA = {
    "flat": np.linspace(1, 0.2, 150),
    "power": 1 / np.arange(1, 151),
    "graded": 0.1 ** np.minimum(np.arange(150), 12),
    "low rank": np.r_[3.0, 2, 2, np.zeros(147)],
}


def orthonormal(rng, n, d, dtype):
    G = rng.standard_normal((n, d, 2)) @ ([1, 1j] if np.dtype(dtype).kind == "c" else [1, 0])
    return np.linalg.qr(G - G.mean(axis=0) * (n > d))[0]


@settings(max_examples=40)
@given(
    call=st.sampled_from(["svd", "wide", "pca", "largest", "magnitude"]),
    spectrum=st.sampled_from(list(SPECTRA)),
    form=st.sampled_from([np.asarray, scipy.sparse.csr_array, aslinearoperator]),
    dtype=st.sampled_from(["f8", "f8", "c16", "f4"]),
    method=st.sampled_from(["auto", "krylov"]),
    digits=st.sampled_from([5, 9, 12, 14]),
    entropy=st.integers(0, 2**32),
)
def test_residuals_meet_residual_tol(call, spectrum, form, dtype, method, digits, entropy):
    rng, s, eps = np.random.default_rng(entropy), SPECTRA[spectrum], np.finfo(dtype).eps
    V, share = orthonormal(rng, 150, 150, dtype), max(10.0**-digits, 2 * float(eps))
    options = {"residual_tol": share, "method": method, "rng": rng}
    if call in ("largest", "magnitude"):
        A = (V * (s * (-1) ** (np.arange(150) * (call == "magnitude")))) @ V.conj().T
        A = ((A + A.conj().T) / 2).astype(dtype)
        w, U = r = sl.eigh(form(A), 7, which=call, **options)
        true = np.linalg.norm(A @ U.astype(V.dtype) - U * w, axis=0)
    else:
        A = ((orthonormal(rng, 700, 150, dtype) * s) @ V.conj().T).astype(dtype)
        A = A.T if call == "wide" else A
        r = (sl.pca if call == "pca" else sl.svd)(form(A), 7, **options)
        if call == "pca":
            W = r.components.conj().T.astype(V.dtype)
            true = np.linalg.norm(A.conj().T @ (A @ W) - W * r.singular_values**2, axis=0) / s[0]
        else:
            U, w, Vh = (each.astype(V.dtype) for each in r)
            true = np.maximum(
                np.linalg.norm(A @ Vh.conj().T - U * w, axis=0),
                np.linalg.norm(U.conj().T @ A - w[:, None] * Vh, axis=1),
            )
    assert r.converged
    assert max(true.max(), r.residuals(form(A)).max()) <= max(share, 50 * eps) * s[0]


def test_residuals_are_those_of_a_rough_answer(rng):
    A = rng.standard_normal((200, 120))
    rough = {"power_iterations": 1, "tol": None, "rng": 0}
    U, s, Vh = r = sl.svd(A, 4, **rough)
    np.testing.assert_allclose(r.residuals(A), np.linalg.norm(A @ Vh.T - U * s, axis=0))
    stack = sl.svd(np.stack([A, 2 * A]), 4).residuals(np.stack([A, 3 * A]))
    np.testing.assert_allclose(stack, np.outer([0, 1], np.linalg.svdvals(A)[:4]), atol=0.1)
    p = sl.pca(A, 4, tol=0.1, method="power", rng=0)
    X, (s, Vh) = A - A.mean(axis=0), (p.singular_values, p.components)
    np.testing.assert_allclose(
        p.residuals(A), np.linalg.norm(X.T @ X @ Vh.T / s - Vh.T * s, axis=0)
    )
    with pytest.raises(ValueError, match="shape"):
        r.residuals(A.T)


def test_what_cannot_aim_at_it_says_so(rng):
    A = rng.standard_normal((30, 20))
    with pytest.raises(ValueError, match="power_iterations"):
        sl.svd(A, 2, residual_tol=1e-9, power_iterations=2)
    with pytest.raises(TypeError, match="residual_tol needs several passes"):
        sl.pca(iter([A]), 2, residual_tol=1e-9)
    with pytest.warns(sl.ConvergenceWarning, match="float32 allows no residual_tol"):
        assert not sl.svd(A.astype("f4"), 2, residual_tol=1e-9).converged


class Counted(LinearOperator):
    def __init__(self, diagonal):
        super().__init__(float, (len(diagonal),) * 2)
        self.diagonal, self.products = diagonal, 0

    def _matmat(self, V):
        self.products += V.shape[1]
        return self.diagonal[:, None] * V

    _rmatmat = _matmat


@pytest.mark.parametrize("call", [sl.svd, sl.eigh])
def test_an_operator_pays_for_error_only_when_it_is_read(call, seed, tmp_path):
    M = Counted(1 / np.arange(1.0, 2001))
    r = call(M, 1, rng=seed)
    spent = M.products
    assert "error" not in repr(r)
    call(scipy.sparse.diags_array(M.diagonal), 1, start=r, method="krylov")
    assert M.products == spent < 64
    sl.save(r, tmp_path / "r.npz")
    assert M.products >= spent + 64
    spent = M.products
    assert sl.load(tmp_path / "r.npz").error == pickle.loads(pickle.dumps(r)).error == r.error
    assert M.products == spent
    # Four standard errors of the root of a mean of 64 squares.
    true = np.linalg.norm(M.diagonal[1:]) / np.linalg.norm(M.diagonal)
    assert r.error == pytest.approx(true, rel=4 * (0.5 / 64) ** 0.5)


def test_an_operator_that_changed_before_error_was_read_is_noticed(seed):
    M = Counted(1 / np.arange(1.0, 2001))
    r = sl.eigh(M, 1, rng=seed)
    M.diagonal *= 2
    with pytest.warns(sl.ConvergenceWarning, match="has changed"):
        assert r.error > 0


@pytest.mark.parametrize("call", [sl.svd, sl.eigh])
@pytest.mark.parametrize("rank", [1, 2, 5, 12])
@pytest.mark.parametrize("changed", [slice(None), slice(100, None)])
def test_any_change_of_an_operator_gives_that_warning(call, rank, changed, seed):
    M = Counted(1 / np.arange(1.0, 501))
    r = call(M, rank, rng=seed)
    M.diagonal[changed] *= 3
    with pytest.warns(sl.ConvergenceWarning, match="has changed"):
        assert pickle.loads(pickle.dumps(r)).error > 0


def test_a_part_or_a_transpose_defers_its_error_too(seed):
    M = Counted(1 / np.arange(1.0, 501))
    r = sl.svd(M, 3, rng=seed)
    spent = M.products
    part, flipped = r.truncate(1), r.T
    assert M.products == spent
    assert part.error == r.truncate(1).error > flipped.error == r.error
    assert M.products < spent + 2 * 64
