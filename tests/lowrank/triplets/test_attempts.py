"""What one attempt hands to the next, and which ones are never made."""

import dask.array
import numpy as np
import pytest
import scipy.sparse

import sketchlin as sl
from sketchlin._krylov.eigensolver import leading_eigenpairs
from sketchlin._plan.options import Options
from sketchlin._plan.problem import Problem
from sketchlin._plan.routes import plan
from sketchlin.lowrank.triplets import attempts, gram


@pytest.mark.parametrize("head", [1, 40])
def test_double_precision_goes_on_from_what_single_precision_found(seed, monkeypatch, head):
    values = np.r_[np.linspace(1, 0.5, head), 1e-6 * 0.7 ** np.arange(20_000 - head)]
    starts = []

    def spied(product, criterion, search, start):
        starts.append((product.dtype.name, len(start.Vh) if start.is_converged else None))
        return leading_eigenpairs(product, criterion, search, start)

    monkeypatch.setattr(attempts, "leading_eigenpairs", spied)
    result = sl.svd(scipy.sparse.diags_array(values), head + 2, rng=seed)
    assert starts == [("float32", None), ("float64", head)]
    np.testing.assert_allclose(result.s, values[: head + 2], rtol=1e-3)


def test_a_gram_matrix_that_would_drown_the_last_value_is_not_formed(seed, monkeypatch):
    """Columns that hardly meet make its diagonal as large as its values, and so its rounding."""
    columns = np.arange(6000) % 1000
    A = scipy.sparse.csr_array(((1.0 + columns) ** -0.55, columns, np.arange(6001)))
    first = plan(Problem(A.shape, A.dtype, 100, 1e-3, nonzeros=A.nnz), Options(1e-3, "auto"))[0]
    assert (first.method, first.dtype) == ("gram", np.float32)
    formed, eigenpairs = [], gram._eigenpairs

    def spied(G, *others):
        formed.append(G.dtype)
        return eigenpairs(G, *others)

    monkeypatch.setattr(gram, "_eigenpairs", spied)
    assert sl.svd(A, 100, rng=seed).converged and np.float32 not in formed


def test_an_r_factor_beyond_the_range_of_single_precision_keeps_its_units(rng):
    """Two passes are promised, the values are too steep for AᴴA, and R is iterated on."""
    U, V = (np.linalg.qr(rng.standard_normal((side, 70)))[0] for side in (1300, 1200))
    X = U * (1e20 * 0.7 ** np.arange(70)) @ V.T
    result = sl.pca(dask.array.from_array(X, chunks=(700, -1)), 60, center=False, rng=rng)
    assert (result.method, result.passes) == ("krylov", 2)
    np.testing.assert_allclose(result.singular_values, 1e20 * 0.7 ** np.arange(60), rtol=1e-3)


def test_a_value_from_single_precision_that_meets_the_error_alone():
    A = scipy.sparse.random_array((5000, 3000), density=0.002, random_state=0, format="csr")
    A.data[0] = 1e8
    for seed in range(6):  # About half of all starts hand on that one vector.
        result = sl.svd(A, error=1e-4, rng=seed)
        assert result.rank == 1 and result.converged and result.s[0] == pytest.approx(1e8)


@pytest.mark.parametrize(("tol", "residual_tol"), [(1e-3, None), (1e-10, None), (1e-3, 1e-9)])
def test_crowded_values_of_a_very_sparse_matrix_are_filtered(seed, monkeypatch, tol, residual_tol):
    values, degrees = np.r_[np.linspace(1, 0.5, 3000), np.zeros(3000)], []

    def spied(product, criterion, search, start):
        degrees.append(criterion.filter.degree)
        return leading_eigenpairs(product, criterion, search, start)

    monkeypatch.setattr(attempts, "leading_eigenpairs", spied)
    A = scipy.sparse.diags_array(values)
    result = sl.svd(A, 4, tol=tol, residual_tol=residual_tol, rng=seed)
    assert len(degrees) == 1 and degrees[0] > 1 and result.converged
    np.testing.assert_allclose(result.s, values[:4], rtol=tol)
    assert result.residuals(A).max() <= (residual_tol or 1)


@pytest.mark.parametrize(("next_share", "needs_qr"), [(0.5, False), (1 - 1e-6, True)])
def test_a_gap_lets_one_pass_mend_the_gram_matrix(next_share, needs_qr, rng, seed, monkeypatch):
    values = np.r_[np.geomspace(1, 1e-4, 20), 1e-4 * next_share * 0.7 ** np.arange(20)]
    U, V = (np.linalg.qr(rng.standard_normal((n, 40)))[0] for n in (5000, 40))
    factored, r_form = [], attempts.r_form
    monkeypatch.setattr(attempts, "r_form", lambda *given: factored.append(1) or r_form(*given))
    result = sl.svd(U * values @ V.T, 20, tol=1e-10, rng=seed)
    assert bool(factored) == needs_qr
    np.testing.assert_allclose(result.s, values[:20], rtol=1e-10)
