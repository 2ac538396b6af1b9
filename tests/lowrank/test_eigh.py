import numpy as np
import pytest
import scipy.sparse
import scipy.spatial
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import sketchlin as sl
from benchmarks.spectra import SPECTRA
from tests.lowrank.checks import (
    CONTAINERS,
    FLOOR,
    METHODS,
    assert_orthonormal_rows,
    assert_sign_rule,
    in_double,
    normal,
    probed_rtol,
)


def hermitian(rng, values, dtype=float):
    Q = np.linalg.qr(normal(rng, (len(values),) * 2, np.result_type(dtype, float)))[0]
    return ((Q * values) @ Q.conj().T).astype(dtype)


@pytest.mark.parametrize("method", METHODS)
@given(
    n=st.integers(1, 160),
    dtype=st.sampled_from(["f8", "f4", "c16"]),
    container=st.sampled_from(sorted(CONTAINERS)),
    data=st.data(),
)
def test_against_the_known_spectrum(seed, method, n, dtype, container, data):
    rng = np.random.default_rng([seed, n])
    rank = data.draw(st.integers(1, min(n, 20)))
    values = rng.choice([-1, 1], n) / np.arange(1, n + 1)
    M = hermitian(rng, values, dtype)
    w, V = result = sl.eigh(CONTAINERS[container](M), rank, method=method, rng=seed)
    assert V.dtype == M.dtype and w.dtype == M.real.dtype and result.converged
    np.testing.assert_allclose(w, values[:rank], rtol=1e-3)
    assert_orthonormal_rows(V.conj().T)
    assert_sign_rule(V.conj().T)
    error = np.linalg.norm(M - (V * w) @ V.conj().T) / np.linalg.norm(M)
    assert result.error == pytest.approx(error, rel=probed_rtol(container), abs=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_opposite_eigenvalues_are_told_apart(rng, seed, method):
    M = hermitian(rng, np.r_[3, -3, 2, -2, 1 / np.arange(1, 97)])
    w, V = sl.eigh(M, 3, tol=1e-10, method=method, rng=seed)
    np.testing.assert_allclose([*np.sort(w[:2]), abs(w[2])], [-3, 3, 2])
    np.testing.assert_allclose(M @ V, V * w, atol=1e-4)


def test_an_operator_needs_no_adjoint(seed):
    values = -1 / np.arange(1, 501)
    M = LinearOperator((500, 500), lambda x: values * x.ravel(), dtype=float)
    np.testing.assert_allclose(sl.eigh(M, 3, rng=seed).eigenvalues, values[:3], rtol=1e-3)


def test_zeros():
    w, V = sl.eigh(np.zeros((30, 30)), 3)
    assert not w.any()
    assert_orthonormal_rows(V.T)


def test_other_matrices_are_refused(rng):
    for M in ([[1, 2], [0, 1]], np.triu(normal(rng, (200, 200))), [[1, 1j], [1j, 1]]):
        with pytest.raises(ValueError, match="not symmetric"):
            sl.eigh(M, 1)
    with pytest.raises(ValueError, match="not square"):
        sl.eigh(np.ones((3, 2)), 1)
    with pytest.raises(TypeError, match="tol"):
        sl.eigh(np.eye(2), 1, tol=None)


def assert_end(result, M, rank, which, tol=1e-3):
    exact = np.linalg.eigvalsh(in_double(M))
    wanted = exact[:rank] if which == "smallest" else exact[::-1][:rank]
    w, V = result
    floor = FLOOR * np.finfo(w.dtype).eps * np.abs(exact).max()
    assert result.converged and V.dtype == M.dtype
    np.testing.assert_allclose(w, wanted, rtol=tol, atol=floor)
    assert_orthonormal_rows(V.conj().T)
    assert_sign_rule(V.conj().T)
    quotients = np.vecdot(in_double(V), in_double(M) @ V, axis=0).real
    np.testing.assert_allclose(quotients, w, rtol=0, atol=floor)


@pytest.mark.parametrize("method", ["auto", "krylov", "exact"])
@settings(max_examples=40)
@given(
    n=st.integers(1, 300),
    dtype=st.sampled_from(["f8", "f4", "c16"]),
    container=st.sampled_from(sorted(CONTAINERS)),
    spectrum=st.sampled_from(sorted(SPECTRA)),
    which=st.sampled_from(["largest", "smallest"]),
    shift=st.sampled_from([0, 0.5, 1, 3]),
    digits=st.integers(2, 10),
    data=st.data(),
)
def test_either_end(seed, method, n, dtype, container, spectrum, which, shift, digits, data):
    rng = np.random.default_rng([seed, n])
    rank = data.draw(st.integers(1, min(n, 20)))
    tol = 10.0 ** -min(digits, np.finfo(dtype).precision)
    values = SPECTRA[spectrum](n, rank, tol, rng)
    values = (values - shift * values.max()) * (1 if which == "largest" else -1)
    M = hermitian(rng, values, dtype)
    result = sl.eigh(CONTAINERS[container](M), rank, which=which, tol=tol, method=method, rng=seed)
    assert_end(result, M, rank, which, tol)
    w, V = result
    error = np.linalg.norm(M - (V * w) @ V.conj().T) / (np.linalg.norm(M) or 1)
    assert result.error == pytest.approx(error, rel=probed_rtol(container), abs=1e-5)


def grid_laplacian(side, copies):
    path = scipy.sparse.diags_array([np.ones(side - 1)] * 2, offsets=[1, -1])
    grids = scipy.sparse.block_diag([scipy.sparse.kronsum(path, path)] * copies, format="csr")
    values = 2 - 2 * np.cos(np.pi * np.arange(side) / side)
    exact = np.sort(np.tile(np.add.outer(values, values).ravel(), copies))
    return scipy.sparse.csr_array(scipy.sparse.csgraph.laplacian(grids)), exact


@pytest.mark.parametrize("form", [lambda L: L, aslinearoperator], ids=["sparse", "operator"])
@pytest.mark.parametrize(
    ("side", "copies", "rank"), [(80, 1, 12), (40, 3, 3), (14, 30, 40), (80, 1, 1)]
)
def test_the_small_end_of_a_laplacian(seed, form, side, copies, rank):
    """Too large for LAPACK, with repeated values and a zero for each component."""
    L, exact = grid_laplacian(side, copies)
    w, V = result = sl.eigh(form(L), rank, which="smallest", method="krylov", rng=seed)
    assert result.converged and result.method == "krylov"
    np.testing.assert_allclose(w, exact[:rank], rtol=1e-3, atol=FLOOR * 2.0**-52 * 8)
    np.testing.assert_allclose(V.T @ (L @ V), np.diag(w), atol=1e-12)


@pytest.mark.parametrize("which", ["largest", "smallest"])
def test_the_power_method_reaches_the_end_asked_for(rng, seed, which):
    M = hermitian(rng, np.r_[9, 8, 7, -5, -4, -3, rng.uniform(-1, 1, 194)])
    assert_end(sl.eigh(M, 3, which=which, method="power", rng=seed), M, 3, which)


@pytest.mark.parametrize("method", ["auto", "krylov"])
def test_a_kernel_at_its_large_end(rng, seed, method):
    X = normal(rng, (400, 3))
    M = np.exp(-0.3 * scipy.spatial.distance.cdist(X, X, "sqeuclidean"))
    result = sl.eigh(sl.KernelMatrix(X, gamma=0.3), 5, which="largest", method=method, rng=seed)
    np.testing.assert_allclose(result.eigenvalues, np.linalg.eigvalsh(M)[:-6:-1], rtol=1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_the_positive_one_of_a_tie_comes_first(rng, method, dtype):
    star = np.zeros((101, 101), dtype)
    star[0, 1:] = star[1:, 0] = 1
    halves = normal(rng, (90, 70), dtype) / np.arange(1, 71, dtype=dtype)
    bipartite = scipy.sparse.block_array([[None, scipy.sparse.csr_array(halves)], [halves.T, None]])
    pairs = np.outer(np.linalg.svdvals(halves), [1, -1]).ravel()
    for _ in range(5):
        assert sl.eigh(star, 1, method=method, rng=rng).eigenvalues == pytest.approx([10], 1e-3)
        w = sl.eigh(bipartite, 5, method=method, rng=rng).eigenvalues
        np.testing.assert_allclose(w, pairs[:5], rtol=1e-3)
        assert (np.diff(np.abs(w)) <= 0).all()


def test_an_end_that_cannot_be_reached_is_not_claimed(seed):
    M = scipy.sparse.diags_array(np.logspace(0, -9, 600))
    with pytest.warns(sl.ConvergenceWarning, match="power"):
        assert not sl.eigh(M, 2, which="smallest", method="power", rng=seed).converged
    assert_end(sl.eigh(M, 2, which="smallest", rng=seed), M.toarray(), 2, "smallest")


@pytest.mark.parametrize("which", ["magnitude", "largest", "smallest"])
def test_asymmetry_is_refused_before_iterating(which):
    L = grid_laplacian(80, 1)[0].tolil()
    L[3, 900] = 1
    with pytest.raises(ValueError, match="not symmetric"):
        sl.eigh(L.tocsr(), 2, which=which)
    with pytest.raises(ValueError, match="which='SA'"):
        sl.eigh(L, 2, which="SA")


@pytest.mark.parametrize("which", ["magnitude", "largest"])
@pytest.mark.parametrize("unit", [1e-20, 1e20, 1e30])
def test_a_single_precision_operator_at_any_scale(seed, which, unit):
    values = (unit / np.arange(1, 5001)).astype("f4")
    M = aslinearoperator(scipy.sparse.diags_array(values))
    np.testing.assert_allclose(sl.eigh(M, 3, which=which, rng=seed).eigenvalues, values[:3], 1e-3)


def test_every_positive_copy_of_a_tie_comes_first(seed):
    M = scipy.sparse.diags_array(np.tile([1.0, -1.0], 2500))
    np.testing.assert_allclose(sl.eigh(M, 12, rng=seed).eigenvalues, 1)


def path_adjacency(n):
    matrix = scipy.sparse.diags_array([np.ones(n - 1)] * 2, offsets=[1, -1], format="csr")
    return matrix, 2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1))


@pytest.mark.parametrize("form", [lambda M: M, aslinearoperator], ids=["sparse", "operator"])
@pytest.mark.parametrize(("rank", "dtype"), [(1, "f8"), (6, "f4"), (9, "c16")])
def test_both_crowded_ends_of_a_bipartite_graph(seed, form, rank, dtype):
    (rows, of_rows), (columns, of_columns) = path_adjacency(41), path_adjacency(26)
    M = scipy.sparse.kronsum(rows, columns, format="csr").astype(dtype)
    top = np.sort(np.add.outer(of_rows, of_columns), axis=None)[::-1]
    w, V = result = sl.eigh(form(M), rank, method="krylov", rng=seed)
    assert result.converged
    np.testing.assert_allclose(w, np.outer(top, [1, -1]).ravel()[:rank], rtol=1e-3)
    assert_orthonormal_rows(V.conj().T)
    np.testing.assert_allclose(V.conj().T @ (M @ V), np.diag(w), atol=4e-4)


def test_magnitudes_that_are_all_tied_are_each_an_eigenvalue(seed):
    """The ends of a long path are closer together than `tol`, and only a filter parts them."""
    M, exact = path_adjacency(1500)
    w, V = result = sl.eigh(M, 8, method="krylov", rng=seed)
    assert result.converged
    np.testing.assert_allclose(np.abs(w), np.repeat(exact[:4], 2), rtol=1e-3)
    assert np.linalg.norm(M @ V - V * w, axis=0).max() < 2e-3


@pytest.mark.parametrize(
    ("which", "first", "tol"), [("magnitude", 3000, 1e-3), ("largest", 2.5, 1e-5)]
)
def test_a_cluster_hides_no_value_in_single_precisions_rounding(rng, seed, which, first, tol):
    cluster = 1 - tol * np.linspace(0, 0.3, 300)
    values = np.r_[first, 1 + 3 * tol, cluster, rng.uniform(0, 0.5, 14_000)]
    values[-1] = -0.9
    result = sl.eigh(scipy.sparse.diags_array(values), 2, which=which, tol=tol, rng=seed)
    assert result.converged
    np.testing.assert_allclose(result.eigenvalues, values[:2], rtol=tol)


def test_a_hub_does_not_stretch_the_filter(seed):
    """Against the whole spectrum the gaps are a millionth, which takes thousands of passes."""
    values = np.r_[np.linspace(1, 2, 4999) ** 0.5, 1e6]
    result = sl.eigh(scipy.sparse.diags_array(values), 4, which="smallest", rng=seed)
    np.testing.assert_allclose(result.eigenvalues, values[:4], rtol=1e-3)
    assert result.passes < 1000
