"""`KernelRidge` against scikit-learn's."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import kernel_ridge

from sketchlin import ConvergenceWarning
from sketchlin.sklearn import KernelRidge


def closeness(x, y, width):
    return np.exp(-abs(x - y).sum() / width)


@pytest.mark.parametrize(
    "options",
    [
        *({"kernel": name} for name in ("linear", "rbf", "poly", "laplacian", "cosine")),
        {"kernel": "chi2", "gamma": 0.5},
        {"kernel": closeness, "kernel_params": {"width": 2.0}},
        {"kernel": "precomputed"},
        {"kernel": "additive_chi2", "alpha": 0.1},
        {"kernel": "sigmoid", "gamma": 2.0, "coef0": -1.0, "alpha": 0.01},
        {"kernel": "rbf", "alpha": [0.1, 3.0, 0.1]},
    ],
    ids=lambda options: str(options.get("kernel")).partition(" at ")[0],
)
@pytest.mark.filterwarnings("ignore:Singular matrix")
def test_it_agrees(rng, options):
    X, Y, weights = rng.random((25, 3)), rng.standard_normal((25, 3)), rng.integers(0, 4, 25) / 2
    X = X @ X.T if options["kernel"] == "precomputed" else X
    for given in None, weights, 2.5:
        ours = KernelRidge(**options).fit(X, Y, given)
        theirs = kernel_ridge.KernelRidge(**options).fit(X, Y, given)
        assert_allclose(ours.dual_coef_, theirs.dual_coef_, rtol=1e-7, atol=1e-9)
    twin = pickle.loads(pickle.dumps(ours))
    assert_allclose(twin.predict(X[:5] + 0.1), theirs.predict(X[:5] + 0.1), atol=1e-8)


def test_a_large_sparse_fit_iterates_and_repeats(rng):
    X = scipy.sparse.random_array((1600, 4), density=0.7, random_state=rng, format="csr")
    y, weights = rng.standard_normal(1600), 10 ** rng.uniform(-3, 1, 1600)
    ours, again, theirs = (
        kind(0.1, kernel="rbf").fit(X, y, weights)
        for kind in (KernelRidge, KernelRidge, kernel_ridge.KernelRidge)
    )
    assert_array_equal(ours.dual_coef_, again.dual_coef_)
    assert_allclose(ours.predict(X[:50]), theirs.predict(X[:50]), atol=1e-6 * np.linalg.norm(y))


def test_single_precision_stays(rng):
    X = rng.random((20, 2), "f4")
    assert KernelRidge(kernel="rbf").fit(X, X[:, 0]).predict(X).dtype == np.float32


@pytest.mark.parametrize(
    ("alpha", "weights"), [(-1, None), ([1, 2], None), (1, [1, -1, 1]), (1, [1, np.nan, 1])]
)
def test_bad_arguments(alpha, weights):
    with pytest.raises(ValueError, match="alpha" if weights is None else "sample_weight"):
        KernelRidge(alpha).fit(np.eye(3), np.ones(3), weights)


def test_coefficients_that_cancel_are_not_rounded_to_single_precision(rng):
    X, y = 100 * rng.random((60, 3), "f4"), rng.random(60, "f4")
    found = pickle.loads(pickle.dumps(KernelRidge(1e-3).fit(X, y))).predict(X)
    exact = kernel_ridge.KernelRidge(1e-3).fit(X.astype(float), y).predict(X.astype(float))
    assert found.dtype == np.float32
    assert_allclose(found, exact, atol=1e-4)


def test_a_singular_fit_keeps_its_weights(rng):
    X, y, weights = rng.random((30, 2)), rng.random(30), rng.random(30) ** 2
    with pytest.warns(ConvergenceWarning, match="singular"):
        found = KernelRidge(0).fit(X, y, weights).predict(X)
    root = np.sqrt(weights)
    assert_allclose(found, X @ np.linalg.lstsq(root[:, None] * X, root * y)[0])


def test_weights_may_fade_to_nothing(rng):
    X, y, weights = rng.random((100, 2)), rng.random(100), np.exp(-8.0 * np.arange(100))
    ours, theirs = (kind().fit(X, y, weights) for kind in (KernelRidge, kernel_ridge.KernelRidge))
    assert_allclose(ours.predict(X), theirs.predict(X))
