"""An operator must repeat itself, have the adjoint that it claims, and give finite products."""

import itertools

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import sketchlin as sl

N = 150
CALLS = {
    "svd": lambda A: sl.svd(A, 3, rng=0).s,
    "krylov": lambda A: sl.svd(A, 3, method="krylov", rng=0).s,
    "pca": lambda A: sl.pca(A, 3, rng=0).singular_values,
    "eigh": lambda A: sl.eigh(A, 3, rng=0).eigenvalues,
    "lstsq": lambda A: sl.lstsq(A, np.ones(N, A.dtype), ridge=0.1, rng=0).x,
    "trace": lambda A: sl.trace(A, rng=0).value,
    "trace of f": lambda A: sl.trace(A, function=np.square, rng=0).value,
    "nystrom": lambda A: sl.nystrom(A, N, rank=3, landmarks="gaussian", rng=0).eigenvalues,
    "project": lambda A: sl.project(A, 5, rng=0),
    "sketch": lambda A: sl.GaussianProjection(5, rng=0).fit(A).matrix,
    "directions": lambda A: sl.FrequentDirections(N).fit(A).directions(3)[0],
    "interpolative": lambda A: sl.interpolative(A, N // 2, rng=0).error > 0.5,
}
each_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


@pytest.fixture
def M(rng):
    Q = np.linalg.qr(rng.standard_normal((N, N)))[0]
    return Q / np.arange(1, N + 1) @ Q.T


def symmetric(times, dtype=float):
    return LinearOperator((N, N), times, times, times, dtype, times)


def assert_close(found, expected, tol):
    assert np.linalg.norm(np.subtract(found, expected, dtype=float)) <= tol * np.linalg.norm(
        expected
    )


@pytest.mark.parametrize("shape", [(5000, 4), (20, 300), (200, 150)])
@pytest.mark.parametrize("call", [sl.svd, sl.pca])
def test_a_false_adjoint_is_refused(call, shape, rng):
    A = rng.standard_normal(shape) + 1j * rng.standard_normal(shape)
    for wrong in A.T.dot, lambda y: (A.conj().T @ y).real, lambda y: (A.T @ y).conj():
        with pytest.raises(ValueError, match="not the adjoint"):
            call(LinearOperator(shape, A.dot, wrong, dtype=complex), 3, rng=0)


@each_call
def test_a_fresh_minibatch_is_refused(call, rng):
    X = rng.standard_normal((1000, N)) / np.arange(1, N + 1)

    def times(V):
        batch = X[rng.choice(1000, 100)]
        return batch.T @ (batch @ V) / 100

    with pytest.raises(ValueError, match=r"operator \w do not repeat"):
        call(symmetric(times))


def test_an_operator_that_changes_on_the_way_is_refused(M):
    blocks = itertools.count()
    drifting = symmetric(lambda V: M @ V * (1 if next(blocks) < 5 else 1.1))
    with pytest.raises(ValueError, match="do not repeat"):
        sl.eigh(drifting, 3, tol=1e-10, method="power", rng=0)


@each_call
def test_rounding_that_differs_is_no_fault(call, M, rng):
    def times(V):
        order = rng.permutation(N)
        return M[:, order].astype("f4") @ V[order].astype("f4")

    assert_close(call(symmetric(times, "f4")), call(symmetric(M.dot)), 2e-3)


@pytest.mark.parametrize(("noise", "tol"), [(1e-4, 1e-3), (1e-2, 1e-1)])
@pytest.mark.parametrize("method", ["auto", "krylov"])
def test_noise_well_under_tol_is_no_fault(noise, tol, method, M, rng):
    noisy = symmetric(lambda V: M @ V * (1 + noise * rng.standard_normal(V.shape)))
    exact = 1 / np.arange(1, 4)
    np.testing.assert_allclose(sl.svd(noisy, 3, tol=tol, method=method, rng=0).s, exact, tol)
    found = sl.eigh(noisy, 3, tol=tol, method=method, rng=0)
    np.testing.assert_allclose(found.eigenvalues, exact, tol)
    found = sl.trace(noisy, function=np.exp, tol=tol, rng=0)
    assert found.value == pytest.approx(np.exp(1 / np.arange(1, N + 1)).sum(), 2 * tol)
    with pytest.raises(ValueError, match="do not repeat"):
        sl.svd(noisy, 3, tol=1e-8, method=method, rng=0)


@pytest.mark.parametrize("method", ["exact", "krylov"])
def test_asymmetry_is_refused_only_if_it_could_move_the_wanted_values(method, M, rng):
    noise = 4e-4 * np.linalg.norm(M) / N * rng.standard_normal(M.shape)
    assert sl.eigh(M + noise, 1, method=method, rng=0).eigenvalues == pytest.approx(1, 1e-3)
    with pytest.raises(ValueError, match="not symmetric"):
        sl.eigh(M + noise - np.eye(N) / 1.0001, 1, which="largest", method=method, rng=0)


@each_call
def test_an_operator_gets_its_own_dtype(call, M):
    single = M.astype("f4")

    def times(V):
        assert V.dtype == "f4"
        return single @ V

    assert_close(call(symmetric(times, "f4")), call(symmetric(M.dot)), 2e-3)


def test_a_part_keeps_the_precision_of_the_whole_unless_it_refuses(M):
    single = M.astype("f4")
    exact = 2 * np.linalg.svdvals(single.astype(float))[:3]
    found = sl.svd(np.float64(2) * symmetric(single.dot, "f4"), 3, tol=1e-10, rng=0)
    np.testing.assert_allclose(found.s, exact, 1e-10)
    strict = symmetric(lambda V: single @ V.astype("f4", casting="no"), "f4")
    np.testing.assert_allclose(sl.svd(2j * strict, 3, rng=0).s, exact, 1e-3)


@each_call
def test_a_product_that_is_not_finite_names_the_operator(call, M):
    def failing_at(last):
        blocks = itertools.count()
        return symmetric(lambda V: M @ V * (np.nan if next(blocks) == last else 1)), blocks

    sound, blocks = failing_at(None)
    call(sound)
    count = next(blocks)
    for last in {1, count - 2}:
        with pytest.raises(ValueError, match=r"the operator \w gave NaN"):
            call(failing_at(last)[0])


def test_the_checks_take_two_vectors_more(M):
    widths = []
    sl.project(symmetric(lambda V: widths.append(V.shape[1]) or M @ V), 5, rng=0)
    assert widths == [1, 5, 1]
