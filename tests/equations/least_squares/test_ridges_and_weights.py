"""A sequence of ridges, and weights for the rows."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import sketchlin as sl
from tests.equations.least_squares.problems import (
    backward_error,
    conditioned,
    distance,
    normal,
    with_dummies,
)


@settings(max_examples=25)
@given(
    seed=st.integers(0, 2**32),
    ridges=st.lists(
        st.just(0.0) | st.integers(-25, 25).map((10.0).__pow__), min_size=2, max_size=6
    ),
    condition=st.sampled_from([1, 1e4, 1e10]),
    residual=st.sampled_from([0, 1e-4, 1]),
    decades=st.sampled_from([0, 6]),
    dtype=st.sampled_from(["f8", "c16"]),
)
def test_each_ridge_is_backward_stable(seed, ridges, condition, residual, decades, dtype):
    rng = np.random.default_rng(seed)
    A, b = conditioned(rng, 100, 12, condition, residual, dtype)
    A = A * 10 ** rng.uniform(-decades, decades, 12)
    fit = sl.lstsq(A, b, ridge=ridges, rng=seed)
    for x, ridge in zip(fit.x, ridges, strict=True):
        T = np.vstack([A, ridge**0.5 * np.eye(12)])
        norms = np.linalg.norm(T, axis=0)
        assert backward_error(T / norms, np.pad(b, (0, 12)), x * norms) < 1e-15


@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize(("dtype", "error"), [("f8", 1e-11), ("f4", 1e-5)])
def test_each_ridge_is_as_a_call_of_its_own(rng, is_wide, dtype, error):
    ridges = [1, 0, 1e-12, 1e30, 1e-3, 1, 1e9]
    for A in with_dummies(rng, 60), normal(rng, (60, 9)):
        A = (A.T if is_wide else A).astype(dtype)
        b = normal(rng, (len(A), 2)).astype(dtype)
        fit, alone = sl.lstsq(A, b, ridge=ridges), [sl.lstsq(A, b, ridge=each) for each in ridges]
        assert (fit.x.dtype, fit.rank) == (dtype, alone[1].rank)
        for x, residual, own in zip(fit.x, fit.residual, alone, strict=True):
            assert distance(x / abs(own.x).max(), own.x / abs(own.x).max()) < error
            np.testing.assert_allclose(residual, own.residual, atol=10 * error)


def test_ridges_share_their_passes(rng):
    A, b = normal(rng, (3000, 50)), normal(rng, 3000)
    assert sl.lstsq(A, b, ridge=np.geomspace(1e-3, 1e5, 20)).passes <= sl.lstsq(A, b).passes + 1


def test_ridges_share_an_iteration(rng):
    scales, b = rng.uniform(1, 100, 5000), normal(rng, 5000)
    ridges = np.array([0, 1e3, 1e-9, 1])
    fit = sl.lstsq(scipy.sparse.diags_array(scales), b, ridge=ridges, rng=rng)
    assert fit.method == "iterative"
    np.testing.assert_allclose(fit.x, b * scales / (scales**2 + ridges[:, None]), rtol=1e-12)


@pytest.mark.parametrize("columns", [(), (1,), (3,)])
@pytest.mark.parametrize("ridges", [[1], [2, 0, 1]])
def test_a_sequence_is_saved_and_pickled(rng, tmp_path, columns, ridges):
    fit = sl.lstsq(normal(rng, (9, 3)), normal(rng, (9, *columns), "c16"), ridge=ridges)
    assert (fit.x.shape, fit.residual.shape) == (
        (len(ridges), 3, *columns),
        (len(ridges), *columns),
    )
    sl.save(fit, tmp_path / "fit.npz")
    for copy in sl.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(fit)):
        np.testing.assert_array_equal(copy.x, fit.x, strict=True)
        np.testing.assert_array_equal(copy.residual, fit.residual, strict=True)


@pytest.mark.parametrize("shape", [(40, 6), (6, 40)])
@pytest.mark.parametrize("size", [1e-200, 1e200])
@pytest.mark.parametrize(
    "container", [np.asarray, scipy.sparse.csc_array, aslinearoperator, da.from_array]
)
def test_whole_weights_repeat_rows(rng, container, shape, size):
    A, b, w = normal(rng, shape), normal(rng, shape[0]), np.arange(shape[0]) % 4
    fit = sl.lstsq(container(A), b, ridge=[0, 2 * size], row_weights=size * w)
    repeated = sl.lstsq(A.repeat(w, axis=0), b.repeat(w), ridge=[0, 2])
    assert fit.rank == repeated.rank
    assert distance(fit.x, repeated.x) < 1e-13
    assert distance(fit.residual / size**0.5, repeated.residual) < 1e-13


def test_a_row_without_weight_leaves_no_trace(rng):
    A, b = normal(rng, (30, 3)).astype("f4"), normal(rng, 30).astype("f4")
    A[0] = b[0] = 1e38
    fit = sl.lstsq(A, b, row_weights=np.arange(30) > 0)
    assert fit.x.dtype == "f4"
    assert distance(fit.x, np.linalg.lstsq(A[1:], b[1:])[0]) < 1e-5


def test_labelled_weights_align(rng):
    A, b, w = pd.DataFrame(normal(rng, (20, 3))), normal(rng, 20), pd.Series(rng.random(20))
    expected = sl.lstsq(A, b, row_weights=w.to_numpy()).x
    np.testing.assert_array_equal(sl.lstsq(A, b, row_weights=w[::-1]).x, expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ridge": []}, "empty"),
        ({"ridge": [1, np.nan]}, "ridge=nan"),
        ({"ridge": np.ones((2, 2))}, "not a real number"),
        ({"row_weights": [1, -1, 1]}, "negative"),
        ({"row_weights": [1, 1]}, "shape"),
        ({"row_weights": [0, 0, 0]}, "zero"),
        ({"row_weights": [1e-300] * 3, "ridge": 1e300}, "overflows"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sl.lstsq(np.eye(3), np.ones(3), **options)


@pytest.mark.parametrize(("module", "maker"), [("torch", "tensor"), ("dask.array", "from_array")])
def test_ridges_come_in_any_array(rng, module, maker):
    ridges, b = np.array([1.0, 3.0]), normal(rng, 4)
    fit = sl.lstsq(np.eye(4), b, ridge=getattr(pytest.importorskip(module), maker)(ridges))
    np.testing.assert_allclose(fit.x, b / (1 + ridges[:, None]))
