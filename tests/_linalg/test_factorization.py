import numpy as np
import pytest
import scipy.sparse

from sketchlin._linalg.factorization import cholesky, factoring_cost, pivoted_solver


def grid(*sides):
    paths = [scipy.sparse.diags([-1.0, 2, -1], [-1, 0, 1], shape=(n, n)) for n in sides]
    return scipy.sparse.csr_array(paths[0] if len(paths) == 1 else scipy.sparse.kronsum(*paths))


@pytest.mark.parametrize("sides", [(50,), (4, 10), (40, 3)])
@pytest.mark.parametrize("is_dense", [False, True])
@pytest.mark.parametrize("is_complex", [False, True])
def test_factors_agree_with_lapack(sides, is_dense, is_complex):
    M = grid(*sides).toarray()
    n, lowest = len(M), np.linalg.eigvalsh(M)[0]
    if is_complex:
        phases = np.exp(1j * np.arange(n) ** 2)
        M = phases[:, None] * M * phases.conj()
    given, b = np.asarray if is_dense else scipy.sparse.csr_array, np.eye(n, 3)
    definite, indefinite = (M - share * lowest * np.eye(n) for share in (0.99, 1.01))
    factor = cholesky(given(definite))
    assert np.log(factor.pivots).sum() == pytest.approx(np.linalg.slogdet(definite)[1])
    np.testing.assert_allclose(definite @ factor.solve(b), b, atol=1e-10)
    assert cholesky(given(indefinite)) is None
    np.testing.assert_allclose(indefinite @ pivoted_solver(given(indefinite))(b), b, atol=1e-10)


@pytest.mark.parametrize("given", [np.asarray, scipy.sparse.csr_array])
def test_a_zero_pivot_is_no_factor(given):
    assert cholesky(given(np.eye(40)[::-1])) is None
    for singular in (np.zeros((40, 40)), np.ones((40, 40))):
        assert cholesky(given(singular)) is None
        assert pivoted_solver(given(singular)) is None


def test_a_mesh_in_any_order_is_far_cheaper_than_a_random_graph():
    generator = np.random.default_rng(0)
    order = generator.permutation(10_000)
    ends = generator.integers(10_000, size=(2, 20_000))
    links = scipy.sparse.csr_array((np.ones(20_000), tuple(ends)), shape=(10_000, 10_000))
    mesh, graph = factoring_cost(grid(100, 100)[order][:, order]), factoring_cost(links + links.T)
    assert 30 * mesh.seconds < graph.seconds
    assert 10 * mesh.bytes < graph.bytes


def test_a_tree_is_priced_without_fill():
    children = np.arange(1, 4000)
    links = scipy.sparse.coo_array((np.ones(3999), (children, children // 3)), shape=(4000, 4000))
    M = links + links.T + 5 * scipy.sparse.eye_array(4000)
    assert factoring_cost(M).bytes < 100 * M.nnz
