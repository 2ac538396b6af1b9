"""The checks that end `svd`, `pca` and `eigh`, and values that the floor of rounding swallows."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import sketchlin as sl
from sketchlin._krylov.eigensolver import Eigenpairs, leading_eigenpairs
from sketchlin._operands import as_operand
from sketchlin._operands.scaled import measured
from sketchlin.lowrank.last_look import could_lead, typical_column_norm, typical_row_norm
from sketchlin.lowrank.triplets import attempts, gram
from tests.user_data import Table


def path(n, dtype="f8"):
    """The 1-D Laplacian with fixed ends, and its eigenvalues."""
    M = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)).tolil()
    return M.astype(dtype), 4 * np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2)) ** 2


def test_true_values_could_lead_and_others_could_not(rng):
    A = rng.standard_normal((60, 20)) * 0.5 ** np.arange(20)
    s, scaled = np.linalg.svdvals(A), measured(as_operand(A), "A")
    assert all(could_lead(scaled, s[:k], 1e-12) for k in range(1, 21))
    assert not could_lead(scaled, s[1:6], 1e-3)
    assert not could_lead(scaled, 1.1 * s[:5], 1e-3)
    assert not could_lead(scaled, np.array([s[0], np.nan]), 1e-3)


def test_typical_norms_ignore_huge_and_empty_lines(rng):
    A = rng.standard_normal((400, 100))
    A[3] *= 1e30
    A[100:] = 0
    assert 2 < typical_row_norm(as_operand(A)) < 30
    assert 2 < typical_column_norm(as_operand(A.T)) < 30


@pytest.mark.parametrize("module", [attempts, gram])
def test_an_attempt_that_loses_the_first_value_gives_way(module, monkeypatch, rng):
    def without_the_first(product, criterion, *rest):
        count = criterion.count
        pairs = leading_eigenpairs(product, replace(criterion, count=lambda v: count(v) + 1), *rest)
        lost.append(pairs)
        return Eigenpairs(pairs.values[1:], pairs.Vh[1:])

    shape = {attempts: (900, 800), gram: (3000, 400)}[module]
    A, lost = rng.standard_normal(shape) * 0.7 ** np.arange(shape[1]), []
    monkeypatch.setattr(module, "leading_eigenpairs", without_the_first)
    r = sl.svd(A, 12, rng=0)
    assert lost
    assert r.converged
    np.testing.assert_allclose(r.s, np.linalg.svdvals(A)[: r.rank], rtol=1e-3)


@pytest.mark.parametrize("penalty", [1e9, 1e15, 1e30])
@pytest.mark.parametrize("form", [lambda M: M.tocsr(), lambda M: M.toarray(), aslinearoperator])
@pytest.mark.parametrize("place", [0, -1])
def test_values_beside_a_penalty_are_right_or_said_to_be_hidden(penalty, form, place, seed):
    M, _ = path(201)
    M[place, place] = penalty
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        r = sl.eigh(form(M), 3, which="smallest", rng=seed)
    assert r.converged == (not caught)
    if caught:
        assert "floor of rounding hides" in str(caught[0].message)
    else:
        np.testing.assert_allclose(r.eigenvalues, path(200)[1][:3], rtol=1e-3)


def test_small_values_of_a_single_precision_matrix_are_found(seed):
    M, exact = path(2000, "f4")
    r = sl.eigh(M.tocsr(), 3, which="smallest", rng=seed)
    np.testing.assert_allclose(r.eigenvalues, exact[:3], rtol=1e-3)


def test_a_single_precision_operator_says_that_it_hides_them(seed):
    M = path(800, "f4")[0].tocsr()
    operator = scipy.sparse.linalg.LinearOperator(
        M.shape, lambda v: M @ v.astype("f4"), matmat=lambda V: M @ V.astype("f4"), dtype="f4"
    )
    with pytest.warns(sl.ConvergenceWarning, match="floor of rounding"):
        assert not sl.eigh(operator, 3, which="smallest", method="krylov", rng=seed).converged


@pytest.mark.parametrize("method", ["krylov", "exact"])
@pytest.mark.parametrize(("dtype", "heaviest"), [("f4", 1), ("f4", 100), ("f8", 1), ("f8", 1e6)])
def test_a_true_null_space_gives_zeros(dtype, method, heaviest, rng, seed):
    W = scipy.sparse.random_array((100, 100), density=0.2, rng=rng).tolil()
    W[0, 1] = heaviest
    W = scipy.sparse.block_diag([W + W.T, W + W.T, np.zeros((1, 1))], format="csr")
    L = (scipy.sparse.diags_array(np.ravel(W.sum(axis=1))) - W).astype(dtype)
    r = sl.eigh(L, 4, which="smallest", method=method, rng=seed)
    assert r.converged
    assert (
        np.abs(r.eigenvalues[:3]).max() <= 50 * np.finfo(dtype).eps * 2 * L.max() < r.eigenvalues[3]
    )


@pytest.mark.parametrize("call", [sl.svd, sl.pca])
@pytest.mark.parametrize("huge", [np.s_[7, :], np.s_[:, 7], np.s_[7, 7]])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, np.transpose])
def test_values_beside_a_sentinel_are_said_to_be_hidden(call, huge, form, rng):
    A = rng.standard_normal((300, 40))
    A[huge] *= 1e30
    with pytest.warns(sl.ConvergenceWarning, match="floor of rounding hides 2"):
        assert not call(form(A), 3, rng=0).converged


@pytest.mark.parametrize("huge", [np.s_[7, :], np.s_[-1, :], np.s_[:, 7]])
def test_a_sentinel_on_disk_is_noticed(huge, rng, tmp_path):
    X = rng.standard_normal((3000, 20))
    X[huge] *= 1e30
    np.save(tmp_path / "X.npy", X)
    with pytest.warns(sl.ConvergenceWarning, match="floor of rounding hides 2"):
        assert not sl.pca(np.load(tmp_path / "X.npy", mmap_mode="r"), 3, rng=0).converged


def test_a_huge_row_in_single_precision_leaves_the_other_values(rng):
    A = rng.standard_normal((1000, 5)).astype("f4")
    A[3] *= 1e9
    np.testing.assert_allclose(sl.svd(A, 5).s, np.linalg.svdvals(A.astype("f8")), rtol=1e-3)


def test_constant_and_dependent_columns_are_true_zeros(rng):
    X = rng.standard_normal((500, 8)) * [1e6, 1, 1, 1, 1e-3, 0, 0, 1e-17] + [
        0,
        0,
        0,
        0,
        0,
        0.1,
        0,
        0,
    ]
    X[:, 3] = X[:, 1] + X[:, 2]
    r = sl.pca(X, 8)
    assert r.converged
    assert np.count_nonzero(r.singular_values) == 4


@pytest.mark.parametrize("call", [sl.svd, sl.eigh])
def test_values_that_fall_steadily_through_the_floor_are_negligible(call, seed):
    assert call(scipy.sparse.diags_array(0.1 ** np.arange(200)), 20, rng=seed).converged


@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("size", [1e6, 1e10, 1e11, 1e12])
def test_a_huge_row_rounds_the_others_away_when_float32_is_centred(rng, container, size):
    X = (rng.standard_normal((20_000, 10)) / np.arange(1, 11)).astype("f4")
    X[7] = size * rng.uniform(1, 2, 10)
    exact = np.linalg.svdvals(X - X.mean(axis=0, dtype="f8"))[:3]
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("always")
        result = sl.pca(container(X), 3, rng=0)
    assert result.converged or size > 1e6
    assert not result.converged or np.allclose(result.singular_values, exact, rtol=1e-3)


@pytest.mark.parametrize("method", ["auto", "krylov"])
def test_the_rounding_of_a_dragged_mean_is_no_component(method):
    X = Table("counts", ("huge_row", "large_mean"), (7, 12), "f4", "csr", 7).given
    with pytest.warns(sl.ConvergenceWarning, match="floor of rounding"):
        sl.pca(X, 7, whiten=True, method=method, rng=7)


def test_the_entries_of_a_float32_operator_show_its_small_values():
    M, _ = path(200, "f4")
    M = M.tocsr() @ M.tocsr()  # A beam, with a norm of 16.
    M += 6e-6 * scipy.sparse.eye_array(200, dtype="f4")
    expected = np.linalg.eigvalsh(M.toarray().astype("f8"))[:2]
    found = sl.eigh(aslinearoperator(M), 2, which="smallest", rng=0)
    np.testing.assert_allclose(found.eigenvalues, expected, rtol=1e-3)
