"""Lazy kernels against their definitions, and under `svd` and `eigh`."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist

import sketchlin as sl
from sketchlin._operands import as_operand

DEFINITIONS = {
    "rbf": lambda X, gamma: np.exp(-gamma * cdist(X, X, "sqeuclidean")),
    "laplacian": lambda X, gamma: np.exp(-gamma * cdist(X, X, "cityblock")),
    "polynomial": lambda X, gamma: (gamma * X @ X.T + 1) ** 3,
    "linear": lambda X, _: X @ X.T,
    "cosine": lambda X, _: np.nan_to_num(1 - cdist(X, X, "cosine")),
}


def entries(K):
    return as_operand(K).read(0, K.shape[0])


@pytest.mark.parametrize("kernel", DEFINITIONS)
@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array, scipy.sparse.coo_matrix])
@pytest.mark.parametrize(("width", "dtype"), [(3, "f8"), (90, "f8"), (3, "f4"), (90, "f4")])
def test_entries_follow_the_definition(rng, kernel, container, width, dtype):
    X = (rng.standard_normal((40, width)) * (rng.random((40, width)) < 0.4)).astype(dtype)
    X[7] = 0
    K = sl.KernelMatrix(container(X), kernel)
    expected = DEFINITIONS[kernel](X.astype("f8"), K.gamma)
    assert K.shape == (40, 40) and K.dtype == entries(K).dtype == dtype
    np.testing.assert_allclose(
        entries(K), expected, atol=200 * np.finfo(dtype).eps * expected.max()
    )


@pytest.mark.parametrize("gamma", [1e-9, 1.0, 1e9])
def test_double_precision_holds_at_any_bandwidth_and_for_one_row(rng, gamma):
    X = rng.standard_normal((30, 3))
    X[1] = X[0] + 1e-5
    K, expected = sl.KernelMatrix(X, gamma=gamma), DEFINITIONS["rbf"](X, gamma)
    np.testing.assert_allclose(entries(K), expected, rtol=0, atol=1e-10)
    np.testing.assert_allclose(as_operand(K).read(0, 1), expected[:1], rtol=0, atol=1e-10)


@pytest.mark.parametrize("kernel", ["rbf", "laplacian", "polynomial", "cosine"])
@pytest.mark.parametrize(("dtype", "power"), [("f8", -400), ("f8", 400), ("f4", -80), ("f4", 80)])
def test_units_do_not_matter(rng, kernel, dtype, power):
    X = rng.standard_normal((30, 3)).astype(dtype)
    scaled, plain = (entries(sl.KernelMatrix(Y, kernel)) for Y in (np.ldexp(X, power), X))
    np.testing.assert_allclose(scaled, plain, atol=100 * np.finfo(dtype).eps * plain.max())


@pytest.mark.parametrize("kernel", ["rbf", "laplacian"])
def test_translation_in_single_precision_changes_nothing(rng, kernel):
    X = (rng.integers(-64, 64, (50, 4)) / 16).astype("f4")
    far, near = (entries(sl.KernelMatrix(Y, kernel)) for Y in (X + 100_000, X))
    np.testing.assert_allclose(far, near, atol=1e-6)


@pytest.mark.parametrize("dtype", ["u1", "i1", "?", "f2", ">f8"])
@pytest.mark.parametrize("kernel", ["rbf", "linear"])
def test_narrow_types_do_not_overflow(rng, dtype, kernel):
    X = (rng.integers(0, 128, (20, 30)) * rng.integers(0, 2, (20, 30))).astype(dtype)
    expected = entries(sl.KernelMatrix(X.astype("f8"), kernel))
    np.testing.assert_allclose(entries(sl.KernelMatrix(X, kernel)), expected, rtol=1e-5)


@pytest.mark.parametrize("method", ["auto", "krylov", "power", "exact"])
def test_svd_and_eigh(rng, seed, method):
    X = rng.standard_normal((200, 3))
    K = sl.KernelMatrix(X)
    dense = DEFINITIONS["rbf"](X, K.gamma)
    exact = np.linalg.eigvalsh(dense)[::-1][:4]
    np.testing.assert_allclose(sl.svd(K, 4, method=method, rng=seed).s, exact, rtol=1e-3)
    w, V = sl.eigh(K, 4, method=method, rng=seed)
    np.testing.assert_allclose(w, exact, rtol=1e-3)
    np.testing.assert_allclose(V.T @ dense @ V, np.diag(w), atol=1e-10 * w[0])


@pytest.mark.parametrize("decompose", [sl.svd, sl.eigh])
def test_the_matrix_is_never_formed(decompose):
    n = 4000
    K = sl.KernelMatrix(np.random.default_rng(0).standard_normal((n, 2)))
    tracemalloc.start()
    decompose(K, 3, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * n / 3


def test_a_callable_kernel(rng):
    X = rng.random((70, 1))
    K = sl.KernelMatrix(X, lambda A, B: np.minimum(A, B.T))
    np.testing.assert_array_equal(entries(K), np.minimum(X, X.T))
    assert sl.nystrom(K, 70).trace_error < 1e-10
    with pytest.raises(ValueError, match="one value for each pair"):
        sl.nystrom(sl.KernelMatrix(X, lambda A, B: 1.0), 3)
    with pytest.raises(ValueError, match="not positive semidefinite"):
        sl.nystrom(sl.KernelMatrix(X, lambda A, B: 1 + cdist(A, B)), 5)


@pytest.mark.parametrize(
    ("X", "options", "error", "message"),
    [
        (np.eye(3), {"kernel": "sigmoid"}, ValueError, "kernel='sigmoid'"),
        (np.eye(3), {"gamma": 0}, ValueError, "gamma=0"),
        (np.eye(3), {"kernel": "linear", "gamma": 1}, ValueError, "no effect"),
        (np.eye(3), {"degree": 1.5}, TypeError, "degree=1.5"),
        (np.eye(3), {"coef0": -1}, ValueError, "coef0=-1"),
        (np.eye(3) * 1j, {}, TypeError, "must be real"),
        (np.eye(3) * np.nan, {}, ValueError, "NaN"),
        (np.eye(3) * 1e200, {}, ValueError, "rescale X"),
        (np.ones((0, 3)), {}, ValueError, "empty"),
        (np.ones(3), {}, ValueError, "two axes"),
    ],
)
def test_bad_arguments(X, options, error, message):
    with pytest.raises(error, match=message):
        sl.KernelMatrix(X, **options)


@pytest.mark.parametrize("container", [np.array, scipy.sparse.csr_array])
def test_a_kernel_may_overwrite_its_arguments(container, rng, seed):
    def kernel(a, b):
        a *= 2
        b *= 3
        return a @ b.T

    X = rng.standard_normal((40, 3))
    given = container(X)
    result = sl.nystrom(sl.KernelMatrix(given, kernel), 3, rng=seed)
    for _ in range(2):
        np.testing.assert_allclose(
            result.transform(given) @ result.factor.T, 6 * X @ X.T, atol=1e-9
        )
    np.testing.assert_array_equal(scipy.sparse.csr_array(given).toarray(), X)


def test_the_diagonal_costs_few_entries_a_point(rng):
    X, entries = rng.standard_normal((2000, 3)), []

    def kernel(A, B):
        entries.append(len(A) * len(B))
        return A @ B.T

    diagonal = sl.KernelMatrix(X, kernel)._as_operand().diagonal()
    np.testing.assert_allclose(diagonal, (X**2).sum(axis=1))
    assert sum(entries) < 50 * len(X)


@pytest.mark.parametrize("remote", [np.s_[:, 0], np.s_[:2], np.s_[::2, 0]])
def test_wide_sparse_points_far_from_the_origin(rng, remote):
    X = rng.poisson(0.2, (30, 100)).astype(float)
    X[remote] += 1.7e9
    exact = np.exp(-0.02 * ((X[:, None] - X) ** 2).sum(axis=2))
    result = sl.nystrom(sl.KernelMatrix(scipy.sparse.csr_array(X), gamma=0.02), 30, rng=0)
    np.testing.assert_allclose(result.factor @ result.factor.T, exact, atol=1e-6)
    np.testing.assert_allclose(result.transform(X), result.factor, atol=1e-6)


def test_a_tiny_shift_gets_entries_that_are_accurate_beside_it(rng):
    t, shift = np.linspace(0, 150, 700)[:, None], 1e-10
    K, A = sl.KernelMatrix(t, length_scale=1.0), DEFINITIONS["rbf"](t, 0.5) + shift * np.eye(700)
    b = np.sin(t[:, 0]) + 1e-3 * rng.standard_normal(700)
    x = sl.solve(K, b, shift=shift).x
    assert np.linalg.norm(A @ x - b) <= 1e-6 * np.linalg.norm(b)
    value = sl.logdet(K, shift=shift, tol=0, atol=0.01).value
    assert abs(value - np.linalg.slogdet(A)[1]) <= 0.01


def test_named_length_scales_in_another_order_are_refused(rng):
    X = pytest.importorskip("pandas").DataFrame(rng.random((9, 2)), columns=["age", "mass"])
    sl.KernelMatrix(X, length_scale=X.std())
    with pytest.raises(ValueError, match="length_scale has the column 'mass'"):
        sl.KernelMatrix(X, length_scale=X.std()[::-1])
