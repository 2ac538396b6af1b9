"""Inputs that trouble libraries of this kind, on `svd`, `pca` and `eigh`."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator
from threadpoolctl import threadpool_info

import sketchlin as sl
from tests.lowrank.checks import (
    CONTAINERS,
    METHODS,
    assert_orthonormal_rows,
    assert_svd,
    assert_values,
    decaying,
    normal,
)

ROUTES = [{"method": method} for method in METHODS] + [{"power_iterations": 2}]
CALLS = [sl.svd, sl.pca, sl.eigh]
every_route = pytest.mark.parametrize("route", ROUTES, ids=[*METHODS, "textbook"])
every_call = pytest.mark.parametrize("call", CALLS)


def values_of(result):
    if isinstance(result, sl.PCAResult):
        return result.singular_values
    return result.s if isinstance(result, sl.SVDResult) else result.eigenvalues


@every_route
@pytest.mark.parametrize("container", ["dense", "csr", "operator"])
@pytest.mark.parametrize("shape", [(300, 40), (40, 300)])
@pytest.mark.parametrize("kind", ["zeros", "constant", "rank one"])
def test_rank_deficient(rng, seed, route, container, shape, kind):
    A = np.full(shape, {"zeros": 0.0, "constant": 0.1}.get(kind, 1.0))
    if kind == "rank one":
        A = normal(rng, (shape[0], 1)) @ normal(rng, (1, shape[1]))
    result = sl.svd(CONTAINERS[container](A), 3, rng=seed, **route)
    assert_svd(result, A, 3)
    if container != "operator" and kind != "rank one":
        components = sl.pca(CONTAINERS[container](A), 3, whiten=True, rng=seed, **route)
        assert_orthonormal_rows(components.components)
        assert not components.explained_variance.any()
        assert not components.explained_variance_ratio.any()
        assert not components.transform(A).any()


@every_route
@pytest.mark.parametrize("shape", [(1, 1), (1, 30), (30, 1), (25, 25), (70, 30), (30, 70)])
def test_full_rank_and_single_rows(rng, seed, route, shape):
    A = normal(rng, shape)
    assert_svd(sl.svd(A, min(shape), rng=seed, **route), A, min(shape))
    centred = np.linalg.svdvals(A - A.mean(axis=0))
    assert_values(sl.pca(A, min(shape), rng=seed, **route).singular_values, centred)


@every_route
@pytest.mark.parametrize("shape", [(200, 50), (50, 200)])
@pytest.mark.parametrize("container", ["dense", "csr", "operator"])
def test_complex_rank_two_comes_back(rng, seed, route, shape, container):
    A = normal(rng, (shape[0], 2), complex) @ normal(rng, (2, shape[1]), complex)
    result = sl.svd(CONTAINERS[container](A), 2, rng=seed, **route)
    assert np.linalg.norm(A - result.to_array()) < 1e-13 * np.linalg.norm(A)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("container", ["dense", "csr", "operator"])
@pytest.mark.parametrize(
    ("dtype", "factor"), [("f8", 1e305), ("f8", 1e-300), ("f4", 1e36), ("f4", 1e-33), ("f8", 1e40)]
)
def test_scaling_only_scales_the_values(rng, seed, method, container, dtype, factor):
    B = decaying(rng, (60, 60), dtype)
    A = B + B.T
    for call in CALLS:
        plain = values_of(call(A, 4, method="exact"))
        scaled = call(CONTAINERS[container](A * factor), 4, method=method, rng=seed)
        np.testing.assert_allclose(abs(values_of(scaled)) / factor, abs(plain), rtol=1e-3)


def test_a_singular_value_that_overflows_is_refused():
    with pytest.raises(ValueError, match="overflows float32"):
        sl.svd(np.full((50, 50), 1e38, np.float32), 1)


@every_call
@pytest.mark.parametrize("dtype", [np.uint8, np.int8, np.bool_, np.float16, ">f8", np.longdouble])
def test_other_dtypes(rng, seed, call, dtype):
    half = rng.integers(0, 2 if dtype is np.bool_ else 127, (60, 60))
    A = np.maximum(half, half.T).astype(dtype)
    found = values_of(call(A, 3, method="krylov", rng=seed))
    assert found.dtype == (np.float32 if dtype is np.float16 else np.float64)
    # The promise is for magnitudes: λ and −λ may tie for the last place.
    np.testing.assert_allclose(abs(found), abs(values_of(call(A.astype(float), 3))), rtol=1e-3)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("method", ["auto", "krylov"])
def test_layouts_give_the_plain_result(rng, seed, method):
    A = decaying(rng, (90, 50))
    frozen = A.copy()
    frozen.flags.writeable = False
    frame = pd.DataFrame(A).astype({0: "Float64"})
    forms = [np.asfortranarray(A), np.repeat(A, 2, axis=1)[:, ::2], A[::-1].copy()[::-1], frozen]
    forms += [A.astype(">f8"), np.matrix(A), A.tolist(), np.ma.array(A), pd.DataFrame(A), frame]
    plain = sl.svd(A, 4, method=method, rng=seed), sl.pca(A, 4, method=method, rng=seed)
    for form in forms:
        np.testing.assert_allclose(
            sl.svd(form, 4, method=method, rng=seed).U, plain[0].U, atol=1e-9
        )
        components = sl.pca(form, 4, method=method, rng=seed).components
        np.testing.assert_allclose(components, plain[1].components, atol=1e-9)


@pytest.mark.parametrize("name", ["bsr", "coo", "csc", "csr", "dia", "dok", "lil", "frame"])
def test_every_sparse_format(rng, seed, name):
    A = decaying(rng, (50, 40))
    if name == "frame":
        sparse = pd.DataFrame(A).astype(pd.SparseDtype(float, 0))
    else:
        sparse = scipy.sparse.coo_array(A).asformat(name)
    assert_svd(sl.svd(sparse, 4, method="krylov", rng=seed), A, 4)
    assert_svd(sl.svd(sparse.T, 4, method="krylov", rng=seed), A.T, 4)


@every_call
def test_frames_name_the_column_at_fault(call):
    frame = pd.DataFrame({"a": [1, 2], "b": pd.array([2, 1], dtype="Int64")})
    assert len(values_of(call(frame, 1))) == 1
    with pytest.raises(TypeError, match="'b'"):
        call(frame.assign(b=["x", "y"]), 1)
    with pytest.raises(ValueError, match="'b'"):
        call(frame.assign(b=pd.array([1, None], dtype="Int64")), 1)


@every_call
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("container", ["dense", "csr", "operator"])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_non_finite_entries_are_refused(call, method, container, bad):
    A = np.eye(70)
    A[69, 69] = bad
    with pytest.raises(ValueError, match="NaN or infinity"):
        call(CONTAINERS[container](A), 2, method=method)


@every_call
@pytest.mark.parametrize(
    ("A", "rank", "error", "message"),
    [
        (np.eye(3), 4, ValueError, "rank=4"),
        (np.eye(3), 0, ValueError, "rank=0"),
        (np.eye(3), 1.5, TypeError, "rank=1.5"),
        (np.empty((0, 3)), 1, ValueError, "empty"),
        (np.ones(3), 1, ValueError, "two axes"),
        ([[1, 2], [3]], 1, ValueError, "unequal length"),
        ([["a"]], 1, TypeError, "numeric"),
        (None, 1, TypeError, "not a matrix"),
        (np.ma.masked_equal(np.eye(3), 1), 1, ValueError, "masked"),
    ],
)
def test_bad_matrices_and_ranks(call, A, rank, error, message):
    with pytest.raises(error, match=message):
        call(A, rank)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"error": 2}, "error=2"),
        ({"tol": 0}, "tol=0"),
        ({"tol": None}, "tol=None"),
        ({"method": "fast"}, "method='fast'"),
        ({"sketch": "rows"}, "sketch='rows'"),
        ({"method": "krylov", "power_iterations": 1}, "power_iterations=1"),
        ({"method": "exact", "oversample": 1}, "oversample"),
        ({"sketch": sl.GaussianProjection(1)}, "size 1"),
        ({"rng": -1}, "rng=-1"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        sl.svd(np.eye(4), 2, **options)


def test_an_operator_without_an_adjoint_is_explained():
    with pytest.raises(TypeError, match="rmatvec"):
        sl.svd(LinearOperator((300, 300), lambda x: x, dtype=float), 2)


def test_lapack_gets_a_second_try(rng, monkeypatch):
    def fail(*args, **kwargs):
        raise np.linalg.LinAlgError

    A = normal(rng, (20, 10))
    exact = np.linalg.svdvals(A)
    monkeypatch.setattr(np.linalg, "svd", fail)
    monkeypatch.setattr(np.linalg, "eigh", fail)
    for method in METHODS:
        assert_values(sl.svd(A, 3, method=method).s, exact)


def test_an_impossible_output_is_refused_with_its_size():
    huge = scipy.sparse.coo_array((10**7, 10**7))
    for call in CALLS:
        with pytest.raises(ValueError, match=r"[\d,]{15} bytes"):
            call(huge, 10**6)
    with pytest.raises(ValueError, match="bytes"):
        sl.svd(huge, 1, method="exact")


@pytest.mark.parametrize("call", [sl.svd, sl.pca])
def test_sparse_input_is_neither_densified_nor_changed(rng, seed, call):
    A = scipy.sparse.random_array((20_000, 5000), density=1e-3, random_state=rng, format="csr")
    A.data /= 1 + A.indices
    before = A.copy()
    tracemalloc.start()
    call(A, 3, rng=seed)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000 * 5000 * 8 / 20
    assert (A != before).nnz == 0  # noqa: SIM300


def test_seeds_repeat_and_global_state_is_untouched(rng):
    A = decaying(rng, (100, 80))
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    seeds = [5, np.int64(5), np.random.SeedSequence(5)]
    first, *others = (sl.svd(A, 3, method="krylov", rng=each).Vh for each in seeds)
    assert all(np.array_equal(first, other) for other in others)
    assert not np.array_equal(first, sl.svd(A, 3, method="krylov").Vh)
    assert np.array_equal(state, np.random.get_state()[1])  # noqa: NPY002


def test_concurrent_calls_agree_and_leave_blas_as_it_was(rng):
    A = normal(rng, (3000, 400)) / np.arange(1, 401)
    before = threadpool_info()

    def work(seed):
        return sl.svd(A, 5, method=("krylov", "auto")[seed % 2], rng=seed).s

    alone = [work(seed) for seed in range(8)]
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_allclose(list(pool.map(work, range(8))), alone, rtol=1e-6)
    assert threadpool_info() == before
