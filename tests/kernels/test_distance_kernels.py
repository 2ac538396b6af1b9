"""Matérn kernels, length scales and products, against scikit-learn's Gaussian-process kernels."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator
from scipy.spatial.distance import cdist
from sklearn.gaussian_process.kernels import RBF, Matern

import sketchlin as sl


def exact(kernel, nu, scale, X, Y):
    if kernel == "laplacian":
        return np.exp(-cdist(X / scale, Y / scale, "cityblock"))
    return (RBF(scale) if kernel == "rbf" else Matern(scale, nu=nu))(X, Y)


KERNELS = [("rbf", None), ("laplacian", None), *(("matern", nu) for nu in (0.5, 1.5, 2.5, 0.8, 7))]


@pytest.mark.parametrize(("kernel", "nu"), KERNELS)
@pytest.mark.parametrize(("container", "d"), [(np.asarray, 3), (scipy.sparse.csr_array, 70)])
def test_entries(rng, kernel, nu, container, d):
    X, new = rng.random((30, d)) * (rng.random((30, d)) < 0.7), rng.random((4, d))
    X[1], X[2, 0] = X[0], 1e6
    for scale in d**0.5, rng.uniform(0.5, 2, d) * d**0.5:
        K = sl.KernelMatrix(container(X), kernel, nu=nu, length_scale=scale)
        assert_allclose(K @ np.eye(30), exact(kernel, nu, scale, X, X), atol=1e-11)
        expected = exact(kernel, nu, scale, new, X)
        assert_allclose(K.cross(new) @ np.eye(30), expected, atol=1e-11)
        assert_allclose(K.cross(new).T @ np.eye(4), expected.T, atol=1e-11)


@pytest.mark.parametrize("nu", [0.5, 1.5, 3.0])
def test_single_precision_far_from_the_origin(rng, nu):
    X, scale = (1e4 + rng.random((30, 2))).astype("f4"), np.array([0.3, 0.7])
    K = sl.KernelMatrix(X, "matern", nu=nu, length_scale=scale)
    expected = exact("matern", nu, scale, X, X)
    found = K @ np.eye(30, dtype="f4")
    assert found.dtype == np.float32
    assert_allclose(found, expected, atol=1e-5)
    assert_allclose(K @ np.eye(30), expected, atol=1e-10)


def test_products_keep_the_shape_and_kind_of_their_argument(rng):
    X, V = rng.random((600, 2)), rng.random((600, 2)) + 1j * rng.random((600, 2))
    K, dense = sl.KernelMatrix(X, "matern", length_scale=0.5), Matern(0.5)(X)
    for product in K, aslinearoperator(K), aslinearoperator(K).H, K.cross(X):
        assert_allclose(product @ V, dense @ V)
        assert_allclose(product @ V[:, 0].real, dense @ V[:, 0].real)
    assert_allclose(V.T @ K, V.T @ dense)
    assert (K.cross(X[:0]) @ V).shape == (0, 2)
    with pytest.raises(ValueError, match="v has 5 rows"):
        K @ V[:5]


def test_files_and_pickles(rng, tmp_path):
    X = pd.DataFrame(rng.random((20, 2)), columns=["a", "b"])
    K = sl.KernelMatrix(X, "matern", nu=2.5, length_scale=[0.3, 2.0])
    sl.save(K, tmp_path / "K.npz")
    sl.save(sketch := sl.nystrom(K, 5, rng=0), tmp_path / "sketch.npz")
    assert_allclose(sl.load(tmp_path / "sketch.npz").transform(X), sketch.factor, atol=1e-12)
    for twin in sl.load(tmp_path / "K.npz"), pickle.loads(pickle.dumps(K)):
        assert_array_equal(twin @ np.eye(20), K @ np.eye(20))
        with pytest.raises(ValueError, match="order"):
            twin.cross(X[["b", "a"]])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"length_scale": [1, 2, 3]}, "length_scale has shape"),
        ({"length_scale": [1, 0]}, "length_scale=0"),
        ({"length_scale": np.nan}, "length_scale=nan"),
        ({"length_scale": 1, "gamma": 1}, "both"),
        ({"kernel": "linear", "length_scale": 1}, "no effect"),
        ({"nu": 1.5}, "no effect"),
        ({"kernel": "matern", "nu": 0}, "nu=0"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(ValueError, match=words):
        sl.KernelMatrix(np.eye(2), **options)


def test_sparse_manhattan_distances_do_not_cancel(rng):
    X = rng.standard_normal((30, 100)) * (rng.random((30, 100)) < 0.3)
    X[3] *= 1e14
    X[10:, 0] = 1.7e18
    K = sl.KernelMatrix(scipy.sparse.csr_array(X), "laplacian", gamma=0.05)
    assert_allclose(K @ np.eye(30), np.exp(-0.05 * cdist(X, X, "cityblock")), atol=1e-7)
