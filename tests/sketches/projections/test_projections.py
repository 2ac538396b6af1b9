"""Every way of multiplying by S gives the product with one and the same matrix."""

import itertools

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import sketchlin as sl
from sketchlin._linalg.hadamard import HadamardTransform
from sketchlin.sketches.projections import products, sections
from tests.lowrank.checks import CONTAINERS, normal
from tests.sketches.kinds import PROJECTIONS, STREAMING_PROJECTIONS, assert_close


def written_out(sketch, n):
    return sketch.project(scipy.sparse.eye_array(n)).T


@pytest.mark.parametrize("kind", PROJECTIONS)
@settings(max_examples=15)
@given(
    size=st.sampled_from([1, 9, 130]),
    length=st.sampled_from([130, 257, 1000, 4097]),
    width=st.sampled_from([1, 5, 37]),
    dtype=st.sampled_from(["f4", "f8", "c8", "c16"]),
    container=st.sampled_from(list(CONTAINERS)),
)
def test_all_products_agree(kind, size, length, width, dtype, container):
    rng, wrap = np.random.default_rng(0), CONTAINERS[container]
    A, Y = normal(rng, (length, width), dtype), normal(rng, (size, width), dtype)
    A[rng.random(A.shape) < 0.7] = 0
    sketch = PROJECTIONS[kind](size, rng=length + width)
    S = written_out(sketch, length)
    expected = (S @ A).astype(dtype)
    assert_close(sketch.fit(wrap(A)).matrix, expected)
    assert_close(sketch.project(wrap(A.T.copy())), expected.T)
    assert_close(sketch.project(A[:, 0]), expected[:, 0])
    operator = sketch.operator(length)
    assert operator.shape == S.shape
    assert_close(operator @ A, expected)
    assert_close(operator.H @ Y, (S.T @ Y).astype(dtype))
    assert_close(operator.rmatvec(Y[:, 0]), (S.T @ Y[:, 0]).astype(dtype))


@pytest.mark.parametrize("kind", STREAMING_PROJECTIONS)
@pytest.mark.parametrize("container", ["dense", "fortran", "csr"])
def test_s_may_come_in_sections_and_from_any_start(kind, container, monkeypatch):
    A, wrap = normal(np.random.default_rng(0), (700, 6)), CONTAINERS[container]
    sketch = PROJECTIONS[kind](140, rng=0)
    S = written_out(sketch, 4500)
    monkeypatch.setattr(sections, "SECTION_ENTRIES", 2**9 if kind == "hadamard" else 2**12)
    monkeypatch.setattr(products, "_MOST_HELD_ENTRIES", 0)
    assert_close(sketch.project(wrap(A.T.copy())), A.T @ S[:, :700].T)
    assert_close(sketch.update(wrap(A), start=3777).matrix, S[:, 3777:4477] @ A)


@pytest.mark.parametrize("order", [32, 256, 2048])
@pytest.mark.parametrize("layout", "CF")
def test_the_transform_is_sylvesters_matrix(order, layout, rng):
    H, transform = scipy.linalg.hadamard(order, "i1"), HadamardTransform(order * 3, np.dtype("f8"))
    anywhere = np.sort(rng.choice(order + 1, 2, replace=False))
    spans = anywhere, (0, order), (1, order - 1), (0, 1), (order - 1, order)
    for width, (low, high) in itertools.product([3, 2, 1], spans):
        tile = np.asarray(normal(rng, (high - low, width)), order=layout)
        assert_close(transform(order, tile, 2.0, low), H[:, low:high] @ (2 * tile))


@pytest.mark.parametrize("length", [200, 4096 + 200])
def test_a_hadamard_run_may_be_shorter_than_the_sketch(length, rng):
    sketch = sl.HadamardProjection(300, rng=rng)
    S, X, Y = written_out(sketch, length), normal(rng, (3, length)), normal(rng, (300, 40))
    assert_close(sketch.project(X), X @ S.T)
    assert_close(sketch.operator(length).T @ Y, S.T @ Y)


def test_the_structure_of_each_s(seed):
    S = written_out(sl.SparseProjection(50, nonzeros=3, rng=seed), 400)
    assert (np.count_nonzero(S, axis=0) == 3).all()
    np.testing.assert_allclose(np.abs(S[S != 0]), 3**-0.5)
    S = written_out(sl.SparseProjection(12, density=1 / 3, rng=seed), 400)
    np.testing.assert_allclose(np.unique(S), [-0.5, 0, 0.5], atol=1e-9)
    for n in 12, 400:
        S = written_out(sl.GaussianProjection(12, orthogonal=True, rng=seed), n)
        np.testing.assert_allclose(S @ S.T, np.eye(12) * n / 12, atol=1e-9)
    S = written_out(sl.HadamardProjection(12, rng=seed), 64)
    np.testing.assert_allclose(S @ S.T, np.eye(12) * 64 / 12, atol=1e-12)


@pytest.mark.parametrize("kind", PROJECTIONS)
def test_an_unseeded_object_maps_later_data_as_earlier_data(kind):
    X, sketch = normal(np.random.default_rng(0), (20, 50)), PROJECTIONS[kind](9)
    earlier = sketch.project(X)
    assert_close(sketch.fit(X).project(X[5:8]), earlier[5:8])
    assert sketch.project(X[:0]).shape == (0, 9)
    assert not np.allclose(PROJECTIONS[kind](9).project(X), earlier)


def test_sparse_input_costs_nothing_for_a_long_s():
    rows = scipy.sparse.csr_array(([2.0], ([0], [5])), shape=(3, 10))
    B = sl.SparseProjection(16, rng=0).update(rows, start=10**15).matrix
    assert np.count_nonzero(B) == 8 and np.linalg.norm(B[:, 5]) == pytest.approx(2)


def test_project_by_name_eps_or_object():
    X = normal(np.random.default_rng(0), (10, 200))
    for name, kind in ("sparse", "sparse sign"), ("gaussian",) * 2, ("hadamard",) * 2:
        sketch = PROJECTIONS[kind](7, rng=3)
        assert_close(sl.project(X, 7, sketch=name, rng=3), sketch.project(X))
        assert_close(sl.project(aslinearoperator(X), sketch=sketch), sketch.project(X))
    assert sl.project(X, eps=0.5).shape == (10, sl.jl_dimension(10, 0.5))


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({}, "pass one"),
        ({"size": 3, "eps": 0.5}, "pass one"),
        ({"eps": 1e-4}, "exceeds the 200"),
        ({"size": 3, "sketch": "fourier"}, "'hadamard'"),
        ({"size": 3, "sketch": sl.SparseProjection(4)}, "size=4"),
        ({"eps": 0.5, "sketch": sl.SparseProjection(4)}, "needs size 111"),
        ({"sketch": sl.GaussianProjection(201, orthogonal=True)}, "at most 200"),
    ],
)
def test_project_explains_a_bad_request(options, reason):
    with pytest.raises(ValueError, match=reason):
        sl.project(np.ones((10, 200)), **options)


def test_an_orthogonal_projection_does_not_stream():
    sketch, A = sl.GaussianProjection(2, orthogonal=True), np.eye(4)
    for call, argument in (sketch.update, A), (sketch.fit, iter([A])), (sketch.merge, sketch):
        with pytest.raises(ValueError, match="orthogonal=False"):
            call(argument)
