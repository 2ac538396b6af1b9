"""Every estimator behaves as scikit-learn expects."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import make_blobs
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import RidgeClassifier
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

from sketchlin import sklearn as estimators

ESTIMATORS = [getattr(estimators, name) for name in estimators.__all__ if name[0].isupper()]
# With "auto", these refuse data as narrow as that of the checks.
SIZED = (estimators.GaussianRandomProjection, estimators.SparseRandomProjection)
TRANSFORMERS = [kind for kind in ESTIMATORS if hasattr(kind, "transform")]


@pytest.fixture
def blobs(seed):
    return make_blobs(90, centers=30 * np.eye(3, 12), random_state=seed)


def seeded(estimator, random_state):
    has_seed = "random_state" in estimator.get_params()
    return estimator.set_params(random_state=random_state) if has_seed else estimator


@pytest.mark.filterwarnings("ignore::UserWarning:sklearn", "ignore:n_components=100 exceeds")
@pytest.mark.parametrize(
    "estimator",
    [
        *(kind(2) if kind in SIZED else kind() for kind in ESTIMATORS),
        estimators.RandomProjection(2),
        estimators.PCA(2, missing="fit"),
    ],
    ids=repr,
)
def test_passes_every_estimator_check(estimator):
    outcomes = estimator_checks.check_estimator(estimator, on_skip=None)
    assert len(outcomes) >= 40  # The fewest that scikit-learn 1.6 runs.
    unpassed = {outcome["check_name"] for outcome in outcomes if outcome["status"] != "passed"}
    assert unpassed <= {"check_array_api_input"}  # Skipped unless SCIPY_ARRAY_API is set.


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_inherits_no_other_estimator(kind):
    foreign = {base.__module__ for base in kind.__mro__ if base.__module__.startswith("sklearn")}
    assert all(module.startswith(("sklearn.base", "sklearn.utils")) for module in foreign)


@pytest.mark.parametrize("kind", TRANSFORMERS)
def test_is_tuned_in_a_pipeline(kind, blobs, seed):
    pipeline = make_pipeline(seeded(kind(), seed), RidgeClassifier())
    grid = {f"{kind.__name__.lower()}__n_components": [1, 12]}
    search = GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(*blobs)
    assert search.best_score_ > 0.9
    assert search.best_estimator_[:-1].transform(blobs[0]).shape[1] in search.best_params_.values()


def test_clustering_is_tuned_in_a_pipeline(blobs, seed):
    X, y = blobs
    pipeline = make_pipeline(StandardScaler(), estimators.SpectralClustering(random_state=seed))
    everything = np.arange(len(X))
    search = GridSearchCV(
        pipeline,
        {"spectralclustering__n_clusters": [2, 3, 5]},
        scoring=lambda model, X, y: adjusted_rand_score(y, model.fit_predict(X)),
        cv=[(everything, everything)],
    )
    assert search.fit(X[:, :3], y).best_params_ == {"spectralclustering__n_clusters": 3}


@pytest.mark.parametrize("kind", TRANSFORMERS)
def test_gives_and_checks_data_frames(kind, blobs, seed):
    frame = pd.DataFrame(blobs[0], index=np.arange(90) + 500).add_prefix("x")
    model = seeded(kind(n_components=2), seed).set_output(transform="pandas")
    for output in (model.fit_transform(frame), model.transform(frame)):
        assert list(output.columns) == [f"{kind.__name__.lower()}{index}" for index in range(2)]
        assert output.index.equals(frame.index)
    assert list(model.feature_names_in_) == list(frame.columns)
    with pytest.raises(ValueError, match="feature names"):
        model.transform(frame.iloc[:, ::-1])


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_refuses_masked_missing_and_text_entries(kind):
    frame = pd.DataFrame(np.eye(9)).add_prefix("x")
    with pytest.raises(ValueError, match="masked"):
        kind().fit(np.ma.masked_equal(np.eye(9), 1), np.ones(9))
    with pytest.raises(ValueError, match="masked"):
        kind().fit(list(np.ma.masked_equal(np.eye(9), 1)), np.ones(9))
    with pytest.raises(ValueError, match=r"'x3'.*missing"):
        kind().fit(frame.assign(x3=pd.array([None, *range(8)], "Int64")), np.ones(9))
    with pytest.raises(TypeError, match=r"'x3'.*not numeric"):
        kind().fit(frame.assign(x3="text"), np.ones(9))


@pytest.mark.parametrize("kind", TRANSFORMERS)
def test_refuses_use_before_fit(kind, blobs):
    assert not hasattr(kind(), "components_")
    with pytest.raises(NotFittedError):
        kind().transform(blobs[0])


@pytest.mark.parametrize("kind", [estimators.RandomProjection, estimators.Nystroem])
@pytest.mark.parametrize("source", [int, np.random.RandomState, np.random.default_rng])
def test_takes_every_kind_of_random_state(kind, source, blobs, seed):
    first, again, other = (
        kind(n_components=6, random_state=source(each)).fit_transform(blobs[0])
        for each in (seed, seed, seed + 1)
    )
    assert_allclose(first, again)
    assert not np.allclose(first, other)


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("PCA", {"n_components": "all"}),
        ("PCA", {"n_components": 13}),
        ("PCA", {"n_components": 1.5}),
        ("PCA", {"svd_solver": "fast"}),
        ("PCA", {"iterated_power": -1}),
        ("PCA", {"tol": -1.0}),
        ("PCA", {"random_state": "one"}),
        ("TruncatedSVD", {"n_components": 0.5}),
        ("TruncatedSVD", {"n_iter": 2.5}),
        ("StreamingPCA", {"n_components": 13}),
        ("StreamingPCA", {"batch_size": 0}),
        ("StreamingPCA", {"size": 2, "n_components": 3}),
        ("RandomProjection", {"n_components": 0}),
        ("RandomProjection", {"eps": 2.0}),
        ("RandomProjection", {"sketch": "columns"}),
        ("RandomProjection", {"density": 0.5, "sketch": "gaussian"}),
        ("Nystroem", {"kernel": "gauss", "n_components": 5}),
        ("Nystroem", {"gamma": "scale", "n_components": 5}),
        ("Nystroem", {"landmarks": "gaussian"}),
        ("SpectralClustering", {"affinity": "precomputed"}),
        ("SpectralClustering", {"affinity": "near"}),
        ("SpectralClustering", {"assign_labels": "best"}),
        ("SpectralEmbedding", {"n_neighbors": 91}),
        ("SpectralEmbedding", {"n_components": 90}),
        ("KernelPCA", {"kernel": "precomputed"}),
        ("KernelPCA", {"gamma": -1.0, "kernel": "rbf"}),
        ("SparseRandomProjection", {"density": 2.0, "n_components": 3}),
        ("PCA", {"power_iteration_normalizer": "SVD"}),
        ("SpectralClustering", {"n_clusters": 91}),
    ],
)
def test_an_error_names_the_parameter_and_its_value(name, parameters, blobs):
    parameter, value = next(iter(parameters.items()))
    with pytest.raises((ValueError, TypeError), match=f"{parameter}={value!r}"):
        getattr(estimators, name)(**parameters).fit(blobs[0])
