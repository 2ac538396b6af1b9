"""What scikit-learn's decompositions and projections document, ours do too."""

import inspect
import pickle

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import (
    cluster,
    decomposition,
    kernel_approximation,
    kernel_ridge,
    manifold,
    random_projection,
)
from sklearn.utils import extmath

import sketchlin as sl
from sketchlin import sklearn as ours

HOMES = (
    cluster,
    decomposition,
    kernel_approximation,
    kernel_ridge,
    manifold,
    random_projection,
    extmath,
)
NAMESAKES = {
    name: vars(home)[name] for home in HOMES for name in ours.__all__ if name in vars(home)
}
RELEASED = {"PCA", "TruncatedSVD", "Nystroem", "SpectralClustering"}
PROJECTIONS = [ours.GaussianRandomProjection, ours.SparseRandomProjection]


@pytest.fixture
def X(rng):
    return 5 + rng.standard_normal((200, 12)) * 0.8 ** np.arange(12)


@pytest.mark.parametrize("name", sorted(set(ours.__all__) - {"RandomProjection", "StreamingPCA"}))
def test_takes_every_argument_and_has_every_method(name):
    mine, theirs = getattr(ours, name), NAMESAKES[name]
    given, wanted = (inspect.signature(each).parameters for each in (mine, theirs))
    assert wanted.keys() <= given.keys()
    if name not in RELEASED:
        assert [(p.name, p.kind, p.default) for p in given.values()] == [
            (p.name, p.kind, p.default) for p in wanted.values()
        ]
    methods = {each for each in dir(theirs) if not each.startswith(("_", "set_"))}
    assert methods <= set(dir(mine))


@pytest.mark.parametrize("solver", ["auto", "arpack"])
@pytest.mark.parametrize(("dtype", "accuracy"), [("f8", 1e-6), ("f4", 2e-3)])
def test_sparse_components_are_exact_where_scikit_learns_are(solver, dtype, accuracy, rng, seed):
    X = scipy.sparse.random_array(
        (1500, 1200), density=0.01, random_state=rng, format="csr"
    ).astype(dtype)
    exact = decomposition.PCA(4, random_state=seed).fit(X.astype("f8"))
    found = ours.PCA(4, svd_solver=solver, random_state=seed).fit(X)
    assert_allclose(abs(found.components_), abs(exact.components_), atol=accuracy)
    loose = ours.PCA(4, svd_solver=solver, tol=0.1, random_state=seed).fit(X)
    assert loose.result_.passes < found.result_.passes


def test_an_exact_answer_repeats_without_a_seed(rng):
    X = scipy.sparse.random_array((900, 700), density=0.01, random_state=rng, format="csr")
    first, second = (ours.PCA(2).fit(X) for _ in range(2))
    assert first.result_.method == "krylov"
    assert_allclose(first.components_, second.components_, rtol=0, atol=1e-13)


def test_a_share_of_tall_data_takes_one_pass(rng, seed):
    X = rng.standard_normal((8000, 150)) / np.arange(1, 151)
    mine, theirs = ours.PCA(0.99, random_state=seed).fit(X), decomposition.PCA(0.99).fit(X)
    assert mine.result_.passes == 1
    assert_allclose(mine.components_, theirs.components_, atol=1e-6)


@pytest.mark.parametrize("kind", [ours.PCA, ours.TruncatedSVD, ours.IncrementalPCA])
def test_the_largest_entry_of_a_component_is_positive(kind):
    direction = np.array([-0.999, 1.0])  # The library's rule takes the first of a near tie.
    model = kind(1).fit(np.outer([-1, 0, 1], direction))
    assert_allclose(model.components_[0], direction / np.linalg.norm(direction))


def test_a_released_stream_keeps_its_signs():
    rows = np.outer([-1, 0, 1], [-0.999, 1.0])
    model = ours.StreamingPCA(1).partial_fit(rows)
    del model._stream.has_new_signs
    assert pickle.loads(pickle.dumps(model)).partial_fit(rows).components_[0, 0] > 0


@pytest.mark.parametrize("n_components", [0, 3, 12])
def test_covariance_precision_and_score(n_components, X):
    mine, theirs = (
        each.PCA(n_components, svd_solver="full").fit(X) for each in (ours, decomposition)
    )
    assert_allclose(mine.get_covariance(), theirs.get_covariance(), atol=1e-12)
    assert_allclose(mine.get_precision(), theirs.get_precision(), atol=1e-9)
    assert_allclose(mine.score_samples(X), theirs.score_samples(X))
    scores = mine.transform(X)
    assert_allclose(scores, theirs.transform(X), atol=1e-10)
    assert_allclose(mine.inverse_transform(scores), scores @ theirs.components_ + theirs.mean_)


def test_a_singular_model_has_no_precision(X):
    with pytest.raises(np.linalg.LinAlgError, match="no inverse"):
        ours.PCA().fit(X[:, [0, 1, 1]]).get_precision()


@pytest.mark.parametrize("noise", [0.0, 0.1, 1.0, 3.0])
def test_mle_picks_scikit_learns_rank_in_any_units(noise, rng):
    X = rng.standard_normal((80, 6)) * 0.7 ** np.arange(6) @ rng.standard_normal((6, 15))
    X += noise * rng.standard_normal(X.shape)
    theirs = decomposition.PCA("mle").fit(X)
    for unit in 1e-20, 1:
        mine = ours.PCA("mle").fit(unit * X)
        assert mine.n_components_ == theirs.n_components_
    assert_allclose(mine.noise_variance_, theirs.noise_variance_, atol=1e-14)
    with pytest.raises(ValueError, match="as many samples as features"):
        mine.fit(X.T)


def test_a_share_of_the_variance_must_be_exceeded():
    assert ours.PCA(0.5).fit(np.vstack([np.eye(4), -np.eye(4)])).n_components_ == 3


@pytest.mark.parametrize("kind", [ours.PCA, ours.IncrementalPCA])
def test_components_and_mean_can_be_assigned(kind, X):
    model = kind(2).fit(X)
    expected = -X @ model.components_.T
    model.components_, model.mean_ = -model.components_, np.zeros(12)
    assert_allclose(model.transform(X), expected)
    with pytest.raises(ValueError, match=r"shape \(2, 12\)"):
        model.components_ = model.components_[:1]


@pytest.mark.parametrize("kind", [ours.PCA, ours.IncrementalPCA])
@pytest.mark.parametrize("whiten", [False, True])
def test_whiten_can_change_after_the_fit(kind, whiten, X):
    model = kind(2, whiten=not whiten).fit(X).set_params(whiten=whiten)
    theirs = decomposition.PCA(2, whiten=whiten).fit(X)
    scores = theirs.transform(X)
    assert_allclose(model.transform(X), scores, atol=1e-9)
    assert_allclose(model.inverse_transform(scores), theirs.inverse_transform(scores))


@pytest.mark.parametrize("unit", [1, 1e-120, 1e120])
def test_incremental_pca_has_variances_and_a_batch_size(unit, X):
    model = (
        ours.IncrementalPCA(2).fit(unit * X[:150]).partial_fit(unit * X[150:], check_input=False)
    )
    assert_allclose(model.var_, X.var(axis=0) * unit**2)
    assert model.batch_size_ == 60


def test_incremental_pca_of_few_wide_rows_is_exact(rng):
    X = rng.standard_normal((150, 4100))
    exact = ours.PCA(3, svd_solver="full").fit(X).explained_variance_
    assert_allclose(ours.IncrementalPCA(3, batch_size=10).fit(X).explained_variance_, exact)


@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize("n_components", [3, 20])
def test_randomized_svd_matches_scikit_learn(is_wide, n_components, X, seed):
    M = X.T if is_wide else X
    theirs = extmath.randomized_svd(M, n_components, random_state=seed)
    for found, expected in zip(ours.randomized_svd(M, n_components), theirs, strict=True):
        assert_allclose(found, expected, atol=1e-7)


def test_randomized_svd_takes_complex_data_and_a_count_of_iterations(X, seed):
    M = X[:100] + 1j * X[100:]
    U, s, Vh = ours.randomized_svd(M, 12, n_iter=1, random_state=seed)
    assert_allclose(U * s @ Vh, M)
    assert_allclose(U[abs(U).argmax(axis=0), range(12)], abs(U).max(axis=0))


@pytest.mark.parametrize("kind", PROJECTIONS)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("hold", [np.asarray, scipy.sparse.csc_array, scipy.sparse.csr_matrix])
def test_a_stored_projection_is_its_components(kind, dtype, hold, rng, seed):
    X = rng.standard_normal((20, 300)).astype(dtype)
    model = kind(8, compute_inverse_components=True, random_state=seed).fit(hold(X))
    Y, S = model.transform(hold(X)), model.components_
    assert Y.dtype == S.dtype == model.inverse_components_.dtype == dtype
    assert scipy.sparse.issparse(Y) == (scipy.sparse.issparse(S) and hold is not np.asarray)
    assert scipy.sparse.isspmatrix(Y) == (
        scipy.sparse.issparse(Y) and scipy.sparse.isspmatrix(hold(X))
    )
    assert_allclose(model.transform(model.inverse_transform(Y)), X @ S.T, atol=1e-3)
    model.set_params(compute_inverse_components=False).fit(X)
    assert not hasattr(model, "inverse_components_")


@pytest.mark.parametrize("kind", PROJECTIONS)
def test_a_projection_that_overflows_is_refused(kind, seed):
    model = kind(1, random_state=seed).fit(np.ones((1, 400), "f4"))
    row = scipy.sparse.csr_array(model.components_).sign() * np.float32(3e38)
    with pytest.raises(ValueError, match="overflows float32"):
        model.transform(row)


def test_sparse_components_are_spread_evenly(seed):
    X = scipy.sparse.eye_array(100, format="csr")
    model = ours.SparseRandomProjection(25, dense_output=True, random_state=seed)
    Y = model.fit_transform(X)
    assert model.density_ == 0.1
    assert_array_equal(np.bincount(np.count_nonzero(Y, axis=1)), [0, 0, 50, 50])
    assert_allclose(abs(Y[Y != 0]), 2.5**-0.5)


@pytest.mark.parametrize("kind", PROJECTIONS)
def test_an_automatic_size_keeps_eps_or_is_refused(kind, rng, seed):
    X = rng.standard_normal((10, 2000))
    Y = kind(eps=0.3, random_state=seed).fit_transform(X)
    assert Y.shape[1] == random_projection.johnson_lindenstrauss_min_dim(10, eps=0.3)
    assert abs((Y**2).sum() / (X**2).sum() - 1) < 0.15
    with pytest.raises(ValueError, match=r"eps=0\.1 calls for 1,973 components"):
        kind().fit(X[:, :100])


def test_rows_too_sparse_for_the_density_are_reported():
    with pytest.warns(sl.ConvergenceWarning, match="only 1 non-zeros"):
        ours.SparseRandomProjection(eps=0.3).fit(scipy.sparse.eye_array(50, 5000))
