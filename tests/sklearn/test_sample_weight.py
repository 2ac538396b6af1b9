"""`PCA` with `sample_weight`. scikit-learn's own checks of it are in test_conventions.py."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose

from sketchlin.sklearn import PCA


def test_the_model_is_the_weighted_normal_distribution(rng):
    X, w = rng.standard_normal((80, 5)) * np.arange(1, 6), rng.exponential(size=80)
    model, covariance = PCA().fit(X, sample_weight=w), np.cov(X.T, aweights=w)
    assert_allclose(model.get_covariance(), covariance, atol=1e-12)
    densities = scipy.stats.multivariate_normal(np.average(X, 0, w), covariance).logpdf(X)
    assert_allclose(model.score_samples(X), densities)
    assert_allclose(model.score(X, sample_weight=w), np.average(densities, weights=w))


def test_rows_without_weight_do_not_hide_a_singular_model(rng):
    X = rng.standard_normal((60, 2)) @ rng.standard_normal((2, 6))
    X[:10] = rng.standard_normal((10, 6))
    w = np.arange(60) >= 10
    assert PCA(2).fit(X, sample_weight=w).score(X, sample_weight=w) == -np.inf
    assert PCA("mle").fit(X, sample_weight=w).n_components_ == 2


def test_light_rows_are_no_evidence_for_a_rank(rng):
    X = rng.standard_normal((2000, 8)) * [9, 5, 1, 1, 1, 1, 1, 1]
    w = np.where(np.arange(2000) < 100, 1, 1e-9)
    expected = PCA("mle").fit(X[:100]).n_components_
    assert PCA("mle").fit(X, sample_weight=w).n_components_ == expected


def test_weights_go_by_position_and_are_named_in_errors(rng):
    X, w = pd.DataFrame(rng.standard_normal((20, 4))), rng.random(20)
    scores = PCA(2).fit_transform(X, sample_weight=pd.Series(w, X.index[::-1]))
    assert_allclose(scores, PCA(2).fit(X, sample_weight=w).transform(X))
    with pytest.raises(ValueError, match="sample_weight has a negative"):
        PCA(2).fit(X, sample_weight=-w)
