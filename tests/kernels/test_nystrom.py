"""The Nyström approximation against exact eigendecompositions, and on hard inputs."""

import itertools
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator
from scipy.spatial.distance import cdist

import sketchlin as sl
from tests.lowrank.checks import normal

METHODS = ["rpcholesky", "uniform", "gaussian"]


def rbf(X, Y, gamma):
    return np.exp(-gamma * cdist(X, Y, "sqeuclidean"))


def semidefinite(rng, values, dtype="f8"):
    Q = np.linalg.qr(normal(rng, (len(values),) * 2, np.result_type(dtype, "f8")))[0]
    K = (Q * values) @ Q.conj().T
    return ((K + K.conj().T) / 2).astype(dtype)


def assert_nystrom(result, K):
    """What holds for any landmarks. W⁺ amplifies rounding, so half the digits are asked for."""
    F, U, values = np.asarray(result.factor), np.asarray(result.eigenvectors), result.eigenvalues
    eps, exact = np.finfo(F.dtype).eps, np.linalg.eigvalsh(K)[::-1]
    approximation = F @ F.conj().T
    assert F.dtype == U.dtype == K.dtype and F.shape == U.shape == (len(K), len(values))
    np.testing.assert_allclose(U.conj().T @ U, np.eye(len(values)), atol=200 * eps)
    np.testing.assert_allclose((U * values) @ U.conj().T, approximation, atol=200 * eps * exact[0])
    assert (np.diff(values) <= 0).all() and values[-1] >= 0
    assert np.linalg.eigvalsh(K - approximation)[0] >= -(eps**0.5) * exact[0]
    lost = np.trace(K - approximation).real
    assert abs(result.trace_error * exact.sum() - lost) <= eps**0.5 * exact.sum()
    leading = (np.abs(U) >= 0.99 * np.abs(U).max(axis=0)).argmax(axis=0)
    pivots = U[leading, np.arange(len(values))]
    np.testing.assert_allclose(pivots, np.abs(pivots), atol=10 * eps)


@given(
    data_seed=st.integers(0, 2**32),
    n=st.integers(1, 100),
    shares=st.tuples(st.floats(0, 1), st.none() | st.floats(0, 1)),
    decay=st.sampled_from([1.0, 0.9, 0.3, 1e-3, 0.0]),
    dtype=st.sampled_from(["f4", "f8", "c8", "c16"]),
    container=st.sampled_from([np.asarray, np.asfortranarray, scipy.sparse.csc_array]),
)
@pytest.mark.parametrize("landmarks", METHODS)
def test_any_semidefinite_matrix(landmarks, data_seed, n, shares, decay, dtype, container):
    K = semidefinite(np.random.default_rng(data_seed), decay ** np.arange(n), dtype)
    size = max(1, round(shares[0] * n))
    rank = shares[1] and max(1, round(shares[1] * size))
    result = sl.nystrom(container(K), size, rank=rank or None, landmarks=landmarks, rng=data_seed)
    assert_nystrom(result, K)
    assert result.factor.shape == (n, rank or size)
    if landmarks != "gaussian":
        assert len(set(result.landmarks)) == size
    slack = np.finfo(dtype).eps ** 0.5
    np.testing.assert_allclose(result.transform(K), result.factor, atol=10 * slack)


@pytest.mark.parametrize("landmarks", ["rpcholesky", "uniform", [3, 50, 7, 11, 20, 9]])
def test_it_is_the_textbook_formula(rng, seed, landmarks):
    X, new = rng.standard_normal((60, 4)), rng.standard_normal((5, 4))
    result = sl.nystrom(sl.KernelMatrix(X, gamma=0.3), 6, landmarks=landmarks, rng=seed)
    chosen = X[result.landmarks]
    extension = np.linalg.solve(rbf(chosen, chosen, 0.3), rbf(chosen, X, 0.3))
    for points, features in ((X, result.factor), (new, result.transform(new))):
        expected = rbf(points, chosen, 0.3) @ extension
        np.testing.assert_allclose(features @ result.factor.T, expected, atol=1e-10)
    assert_nystrom(result, rbf(X, X, 0.3))
    assert result.transform(new[0]).shape == (1, 6) and result.transform(new[:0]).shape == (0, 6)


@pytest.mark.parametrize(("dtype", "slack"), [("f8", 1e-10), ("f4", 1e-4)])
def test_many_points_and_few_get_the_same_features(dtype, slack):
    X = np.random.default_rng(0).standard_normal((5000, 20)).astype(dtype)
    result = sl.nystrom(sl.KernelMatrix(X), 200, landmarks="uniform", rng=0)
    np.testing.assert_allclose(result.factor[::50], result.transform(X[::50]), atol=slack)


@pytest.mark.parametrize("landmarks", METHODS)
def test_all_columns_give_the_exact_eigenpairs(rng, seed, landmarks):
    X = rng.standard_normal((40, 5))
    result = sl.nystrom(sl.KernelMatrix(X, gamma=0.2), 40, rank=5, landmarks=landmarks, rng=seed)
    K, U = rbf(X, X, 0.2), result.eigenvectors
    np.testing.assert_allclose(result.eigenvalues, np.linalg.eigvalsh(K)[::-1][:5], rtol=1e-9)
    np.testing.assert_allclose(K @ U, U * result.eigenvalues, atol=1e-8)
    np.testing.assert_allclose(result.transform(X), result.factor, atol=1e-8)


@pytest.mark.parametrize("landmarks", METHODS)
def test_the_randomized_inner_decomposition(rng, seed, landmarks):
    values = 0.7 ** np.arange(120)
    K = semidefinite(rng, values)
    result = sl.nystrom(K, 120, rank=5, landmarks=landmarks, rng=seed)
    assert_nystrom(result, K)
    # Three products and ten spare vectors leave an error of order (λ₁₆ / λ₅)⁶, or 6e-11.
    np.testing.assert_allclose(result.eigenvalues, values[:5], rtol=1e-6)


def test_the_bound_for_uniform_landmarks(rng):
    # At this size the bound is below ‖K‖₂, so that it says something.
    n, size, rank = 250, 100, 10
    X = rng.standard_normal((n, 3))
    K = rbf(X, X, 0.15)
    exact = np.linalg.eigvalsh(K)[::-1]
    factors = [
        sl.nystrom(K, size, rank=rank, landmarks="uniform", rng=rng).factor for _ in range(4)
    ]
    mean = np.mean([np.linalg.eigvalsh(K - F @ F.T)[-1] for F in factors])
    assert exact[rank] * (1 - 1e-9) <= mean <= exact[rank] + 2 * n / size**0.5 < exact[0]


def test_pivots_are_drawn_in_proportion_to_the_residual_diagonal():
    rng = np.random.default_rng(0)
    B = np.array([[2, 0, 0], [1.8, 0.6, 0], [0, 1, 0], [1, 0.5, 1]])
    K, pairs, runs = B @ B.T, list(itertools.permutations(range(4), 2)), 600
    residuals = K.diagonal() - K**2 / K.diagonal()[:, None]
    chances = (K.diagonal() / K.trace() / residuals.sum(axis=1))[:, None] * residuals
    drawn = [tuple(sl.nystrom(K, 2, rng=rng).landmarks) for _ in range(runs)]
    counts, expected = zip(*((drawn.count(p), runs * chances[p]) for p in pairs), strict=True)
    assert scipy.stats.chisquare(counts, expected).pvalue > 1e-6


def test_default_landmarks_beat_uniform_ones_on_a_flat_spectrum():
    K = sl.KernelMatrix(np.random.default_rng(0).standard_normal((2000, 50)))
    default, uniform = (
        np.mean([sl.nystrom(K, 100, landmarks=method, rng=run).trace_error for run in range(5)])
        for method in METHODS[:2]
    )
    assert default < uniform


def test_default_landmarks_find_small_clusters(rng, seed):
    X = np.repeat(10.0 * np.arange(21), [1900] + [5] * 20)[:, None]
    K = sl.KernelMatrix(X + 0.01 * rng.standard_normal(X.shape), gamma=1)
    default, uniform = (sl.nystrom(K, 40, landmarks=m, rng=seed).trace_error for m in METHODS[:2])
    assert default < uniform / 2


@pytest.mark.parametrize("landmarks", ["rpcholesky", "uniform"])
def test_only_the_diagonal_and_the_chosen_columns_are_read(rng, seed, landmarks):
    if landmarks == "uniform":
        K = semidefinite(rng, np.linspace(1, 2, 50))
        first = sl.nystrom(K, 8, landmarks=landmarks, rng=seed)
        holed = np.full_like(K, np.nan)
        holed[:, first.landmarks] = K[:, first.landmarks]
        np.fill_diagonal(holed, K.diagonal())
        second = sl.nystrom(holed, 8, landmarks=landmarks, rng=seed)
        np.testing.assert_array_equal(second.factor, first.factor)
    evaluated = []

    def counted(A, B):
        evaluated.append(len(A) * len(B))
        return rbf(A, B, 1)

    X = rng.standard_normal((3000, 2))
    sl.nystrom(sl.KernelMatrix(X, counted), 8, landmarks=landmarks, rng=seed)
    assert sum(evaluated) < len(X) ** 2 / 30


@pytest.mark.parametrize("landmarks", ["rpcholesky", "uniform"])
def test_memory_follows_the_rank(landmarks):
    n, size = 40_000, 300
    K = sl.KernelMatrix(np.random.default_rng(0).standard_normal((n, 8)))
    tracemalloc.start()
    result = sl.nystrom(K, size, rank=5, landmarks=landmarks, rng=0)
    shape, peak = result.eigenvectors.shape, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert shape == (n, 5) and peak < 8 * n * size / 2


def test_an_operator(rng, seed):
    K = semidefinite(rng, 0.5 ** np.arange(60), "c16")
    result = sl.nystrom(aslinearoperator(K), 50, landmarks="gaussian", rng=seed)
    assert_nystrom(result, K)
    assert result.landmarks is None and result.trace_error < 1e-9
    with pytest.raises(TypeError, match='landmarks="gaussian"'):
        sl.nystrom(aslinearoperator(K), 5)


@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_solve(rng, seed, dtype):
    result = sl.nystrom(semidefinite(rng, np.linspace(1, 2, 30), dtype), 8, rng=seed)
    approximation, b = result.factor @ result.factor.conj().T, normal(rng, (30, 2), dtype)
    expected = np.linalg.solve(approximation + 1e-3 * np.eye(30), b)
    for right, x in (b, expected), (b[:, 0].tolist(), expected[:, 0]):
        with pytest.warns(sl.ConvergenceWarning, match="leaves out"):
            np.testing.assert_allclose(result.solve(right, shift=1e-3), x, atol=1e-7)
    np.testing.assert_allclose(result.solve(b), np.linalg.pinv(approximation, 1e-9) @ b, atol=1e-9)
    for bad, shift, message in ((b[1:], 1, "30 rows"), (b * np.nan, 1, "NaN"), (b, -1, "shift")):
        with pytest.raises(ValueError, match=message):
            result.solve(bad, shift=shift)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("options", [{}, {"rank": 50}, {"landmarks": "gaussian"}])
def test_a_shift_that_the_approximation_error_swallows_is_flagged(rng, seed, dtype, options):
    X, y = 2 * rng.random((300, 4)), rng.standard_normal(300)
    r = 3**0.5 * np.linalg.norm(X[:, None] - X, axis=2)
    K = ((1 + r) * np.exp(-r)).astype(dtype)  # Matérn, with nu = 3/2.

    def error(result, shift):
        exact = np.linalg.solve(K + shift * np.eye(300), y)
        return np.linalg.norm(result.solve(y, shift=shift) - exact) / np.linalg.norm(exact)

    result = sl.nystrom(K, 75, rng=seed, **options)
    with pytest.warns(sl.ConvergenceWarning, match=r"sketchlin\.solve.*larger size"):
        assert error(result, 0.0025) > 1
    assert error(result, 10 * result.trace_error * 300) < 0.1
    assert error(sl.nystrom(K, 300, rng=seed), 0.0025) < 1e-2


@pytest.mark.parametrize("landmarks", METHODS)
@pytest.mark.parametrize("rank", [None, 3])
@pytest.mark.parametrize("K", [np.zeros((9, 9)), np.ones((9, 9)), np.ones((9, 9), "f4")])
def test_fewer_components_than_asked(seed, landmarks, rank, K):
    result = sl.nystrom(K, 4, rank=rank, landmarks=landmarks, rng=seed)
    assert_nystrom(result, K)
    assert result.trace_error < 1e-4 and np.isfinite(result.solve(np.ones(9))).all()


@pytest.mark.parametrize("landmarks", METHODS)
@pytest.mark.parametrize(
    ("dtype", "power"), [("f8", -900), ("f8", 1000), ("f4", -100), ("f4", 120)]
)
def test_scaling_only_scales_the_eigenvalues(rng, seed, landmarks, dtype, power):
    K = semidefinite(rng, np.linspace(1, 2, 20), dtype)
    plain, scaled = (
        sl.nystrom(M, 6, rank=4, landmarks=landmarks, rng=seed) for M in (K, np.ldexp(K, power))
    )
    np.testing.assert_allclose(np.ldexp(scaled.eigenvalues, -power), plain.eigenvalues, rtol=1e-4)
    assert scaled.trace_error == pytest.approx(plain.trace_error, abs=1e-5)
    assert np.isfinite(scaled.eigenvectors).all()


def test_repeated_landmarks_and_single_precision_far_from_the_origin(rng):
    X = (rng.integers(-64, 64, (80, 3)) / 16).astype("f4")
    near = sl.nystrom(sl.KernelMatrix(X), landmarks=[0, 1, 2, 3])
    far = sl.nystrom(sl.KernelMatrix(X + 100_000), landmarks=[0, 1, 1, 2, 3, 0])
    np.testing.assert_allclose(far.factor @ far.factor.T, near.factor @ near.factor.T, atol=1e-3)
    assert far.factor.dtype == "f4" and not far.eigenvalues[4:].any()


@pytest.mark.parametrize("landmarks", METHODS)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_kernel_of_low_numerical_rank(rng, seed, landmarks, dtype):
    X = rng.standard_normal((200, 1)).astype(dtype)
    result = sl.nystrom(sl.KernelMatrix(X, gamma=0.05), 100, landmarks=landmarks, rng=seed)
    assert_nystrom(result, rbf(X, X, 0.05).astype(dtype))
    assert result.trace_error < 1e-3


@pytest.mark.parametrize("landmarks", METHODS)
@pytest.mark.parametrize("container", [np.array, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    ("K", "message"),
    [
        ([[1, 3], [3, 1]], "not positive semidefinite"),
        ([[1, 0], [0, -1]], "not positive semidefinite"),
        ([[0, 1], [1, 0]], "not positive semidefinite"),
        ([[2, 1], [0, 2]], "not symmetric"),
        ([[1, np.nan], [np.nan, 1]], "NaN"),
        ([[1, 0], [0, np.inf]], "NaN or infinity"),
        ([[1, 0, 0], [0, 1, 0]], "not square"),
    ],
)
def test_bad_matrices(seed, landmarks, container, K, message):
    with pytest.raises(ValueError, match=message):
        sl.nystrom(container(K), 2, landmarks=landmarks, rng=seed)


@pytest.mark.parametrize("landmarks", ["rpcholesky", "uniform"])
def test_one_column_can_show_an_indefinite_matrix(landmarks):
    with pytest.raises(ValueError, match="not positive semidefinite"):
        sl.nystrom([[1, 3], [3, 1]], 1, landmarks=landmarks)


@pytest.mark.parametrize("landmarks", METHODS)
def test_negative_rounding_errors_are_clipped(rng, seed, landmarks):
    K = semidefinite(rng, np.r_[3, 2, 1, np.full(17, -1e-14)])
    values = sl.nystrom(K, 10, landmarks=landmarks, rng=seed).eigenvalues
    np.testing.assert_allclose(values, [3, 2, 1] + [0] * 7, atol=1e-8)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, TypeError, "size=None"),
        ({"size": 0}, ValueError, "size=0"),
        ({"size": 6}, ValueError, "size=6"),
        ({"size": 2, "rank": 3}, ValueError, "rank=3"),
        ({"size": 2, "landmarks": "best"}, ValueError, "landmarks='best'"),
        ({"landmarks": [0, 5]}, ValueError, "index 5"),
        ({"landmarks": [0.5]}, TypeError, "row indices"),
        ({"size": 3, "landmarks": [0, 1]}, ValueError, "omit size"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        sl.nystrom(np.eye(5), **options)


def test_bad_points_and_impossible_sizes(rng):
    X = rng.standard_normal((2000, 2))
    result = sl.nystrom(sl.KernelMatrix(X), 5)
    with pytest.raises(ValueError, match="3 columns"):
        result.transform(np.ones((2, 3)))
    X[1234, 1] = np.nan
    for call in (lambda: sl.nystrom(sl.KernelMatrix(X, gamma=1), 5), lambda: result.transform(X)):
        with pytest.raises(ValueError, match="NaN"):
            call()
    with pytest.raises(ValueError, match="bytes"):
        sl.nystrom(sl.KernelMatrix(np.broadcast_to(1.0, (10**7, 1))), 10**7)


def test_the_sketch_and_pickling(rng, seed):
    X = rng.standard_normal((80, 2))
    K = sl.KernelMatrix(X, gamma=0.5)
    sketch, dense = sl.Nystrom(12, rng=seed).fit(K), rbf(X, X, 0.5)
    lazy = pickle.loads(pickle.dumps(sl.nystrom(K, 12, rng=seed)))
    np.testing.assert_array_equal(lazy.factor, sketch.result.factor)
    B, approximation = sketch.matrix, lazy.factor @ lazy.factor.T
    np.testing.assert_allclose(B.T @ B, approximation @ approximation, atol=1e-9)
    gap = np.linalg.norm(dense @ dense - B.T @ B, 2) / np.sum(dense**2)
    assert isinstance(sketch, sl.Sketch) and sketch.error(K) == pytest.approx(gap, rel=0.05)
