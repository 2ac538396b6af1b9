"""`PCA`, `TruncatedSVD` and `StreamingPCA` against scikit-learn's exact solvers."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import decomposition
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV

from sketchlin.sklearn import PCA, StreamingPCA, TruncatedSVD

SPECTRUM = ("singular_values_", "explained_variance_", "explained_variance_ratio_")


@pytest.fixture
def X(rng):
    return 5 + rng.standard_normal((200, 30)) * 0.8 ** np.arange(30)


def assert_same_model(ours, theirs, X, attributes):
    signs = np.sign(np.sum(ours.components_ * theirs.components_, axis=1))
    assert_allclose(ours.components_ * signs[:, None], theirs.components_, atol=1e-7)
    assert_allclose(ours.transform(X) * signs, theirs.transform(X), atol=1e-6)
    restored = ours.inverse_transform(ours.transform(X))
    assert_allclose(restored, theirs.inverse_transform(theirs.transform(X)), atol=1e-6)
    for name in attributes:
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-6, err_msg=name)


@pytest.mark.parametrize("kind", [PCA, StreamingPCA])
@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csc_matrix])
@pytest.mark.parametrize("n_components", [None, 4, 0.9])
@pytest.mark.parametrize("whiten", [False, True])
def test_pca_matches_scikit_learn(kind, container, n_components, whiten, X):
    ours = kind(n_components, whiten=whiten).fit(container(X))
    theirs = decomposition.PCA(n_components, whiten=whiten, svd_solver="full").fit(X)
    assert_same_model(ours, theirs, X, [*SPECTRUM, "mean_", "noise_variance_", "n_components_"])
    # Whitening changes the scores, not the model.
    assert_allclose(ours.score_samples(X), theirs.set_params(whiten=False).score_samples(X), 1e-6)


@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("is_wide", [False, True])
def test_truncated_svd_matches_scikit_learn(container, is_wide, X, seed):
    X = X.T if is_wide else X
    ours = TruncatedSVD(4, algorithm="exact").fit(container(X))
    theirs = decomposition.TruncatedSVD(4, algorithm="arpack", random_state=seed).fit(X)
    assert_same_model(ours, theirs, X, SPECTRUM)


@pytest.mark.parametrize(
    ("solver", "method"), [("full", "exact"), ("krylov", "krylov"), ("power", "power")]
)
@pytest.mark.parametrize(("tol", "accuracy"), [(1e-3, 1e-3), (0.0, 1e-10)])
def test_each_solver_meets_tol(solver, method, tol, accuracy, rng, seed):
    X = rng.standard_normal((300, 150)) / np.arange(1, 151)
    model = PCA(5, svd_solver=solver, tol=tol, random_state=seed).fit(X)
    assert (model.result_.method, model.result_.converged) == (method, True)
    assert_allclose(model.singular_values_, np.linalg.svdvals(X - X.mean(0))[:5], rtol=accuracy)


def test_truncated_svd_of_few_rows_has_a_component_for_each(rng):
    X = rng.random((5, 12))
    with pytest.warns(UserWarning, match="n_components=8 exceeds n_samples=5"):
        ours = TruncatedSVD(8).fit(X)
    assert_same_model(ours, decomposition.TruncatedSVD(8).fit(X), X, SPECTRUM)
    with pytest.raises(ValueError, match="n_components=13"):
        TruncatedSVD(13).fit(X)


def test_a_fixed_iteration_count_is_run_as_given(rng, seed):
    X = rng.standard_normal((300, 150))
    few, many = (TruncatedSVD(5, n_iter=count, random_state=seed).fit(X) for count in (0, 7))
    assert many.result_.passes > few.result_.passes
    assert (few.singular_values_ < many.singular_values_).all()


def test_the_likelihood_picks_the_rank(rng):
    X = 10 * rng.standard_normal((400, 3)) @ np.eye(3, 20) + rng.standard_normal((400, 20))
    search = GridSearchCV(PCA(), {"n_components": [1, 3, 15]}, cv=2).fit(X)
    assert search.best_params_ == {"n_components": 3}


@pytest.mark.parametrize("kind", [PCA, StreamingPCA, TruncatedSVD])
def test_constant_data_explains_no_variance(kind):
    model = kind(2).fit(np.zeros((9, 4), np.uint8))
    assert_array_equal(model.explained_variance_ratio_, [0, 0])


@pytest.mark.parametrize("kind", [PCA, StreamingPCA, TruncatedSVD])
@pytest.mark.parametrize("scale", [1e200, 1e-200, np.float32(1e25), np.float32(1e-25)])
def test_shares_of_the_variance_ignore_the_scale(kind, scale):
    X = np.random.default_rng(0).random((40, 5)).astype(type(scale))
    plain, scaled = (kind(2).fit(data).explained_variance_ratio_ for data in (X, scale * X))
    assert_allclose(scaled, plain, rtol=2e-3)


def test_batches_of_any_length_give_the_exact_answer(X):
    model = StreamingPCA(5).partial_fit(X[:1])
    with pytest.raises(NotFittedError, match="only 1 have been seen"):
        model.transform(X)
    for batch in np.split(X[1:], [2, 2, 50, 51]):
        model = pickle.loads(pickle.dumps(model.partial_fit(batch)))
        if model.n_samples_seen_ >= 5:
            assert_allclose(model.mean_, X[: model.n_samples_seen_].mean(axis=0))
    exact = decomposition.PCA(5, svd_solver="full").fit(X)
    assert_same_model(model, exact, X, SPECTRUM)
    assert_same_model(model.set_params(batch_size=7).fit(X), exact, X, SPECTRUM)


def test_a_refused_batch_changes_nothing(X):
    model = StreamingPCA(3)
    with pytest.raises(ValueError, match="NaN"):
        model.partial_fit(np.full((4, 7), np.nan))
    before = model.partial_fit(X).singular_values_
    for batch, message in [(X[:, 1:], "29 features"), (np.vstack([X, X[0] * np.inf]), "infinity")]:
        with pytest.raises(ValueError, match=message):
            model.partial_fit(batch)
    assert model.n_samples_seen_ == len(X)
    assert_array_equal(model.singular_values_, before)


def test_wide_rows_are_sketched_within_the_bound(rng):
    X = rng.standard_normal((80, 4200)) / np.arange(1, 4201)
    model = StreamingPCA(3, size=10, batch_size=20).fit(X)
    centred = X - X.mean(axis=0)
    exact = np.linalg.eigvalsh(centred @ centred.T)[::-1][:3] / 79
    assert np.abs(model.explained_variance_ - exact).max() <= model.result_.error_bound
    assert 0 < model.result_.error_bound <= X.var(axis=0, ddof=1).sum() / 10


def test_all_components_of_a_few_wide_rows_are_exact(rng):
    X = rng.standard_normal((6, 200_000))
    exact = np.linalg.svdvals(X - X.mean(axis=0))
    assert_allclose(StreamingPCA().fit(X).singular_values_, exact, atol=1e-7 * exact[0])
