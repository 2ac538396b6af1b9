"""`PCA(missing="fit")`."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal
from sklearn.model_selection import GridSearchCV
from sklearn.utils import get_tags

import sketchlin as sl
from sketchlin.sklearn import PCA, TruncatedSVD


@pytest.fixture
def whole(rng):
    return 3 * rng.standard_normal((150, 2)) @ rng.standard_normal((2, 10)) + rng.random((150, 10))


@pytest.fixture
def holed(whole, rng):
    return np.where(rng.random(whole.shape) < 0.15, np.nan, whole)


def test_it_agrees_with_the_function(holed):
    model, result = PCA(2, missing="fit"), sl.pca(holed, 2, missing="fit")
    scores = model.fit_transform(pd.DataFrame(holed))
    np.testing.assert_allclose(abs(scores), abs(result.transform(holed)), atol=1e-2)
    np.testing.assert_allclose(model.result_.fill(holed), result.fill(holed), atol=1e-2)
    assert get_tags(model).input_tags.allow_nan
    assert not get_tags(PCA()).input_tags.allow_nan


@pytest.mark.parametrize("count", [None, 0, 2])
def test_without_gaps_nothing_changes(count, whole):
    model, plain = PCA(count, missing="fit").fit(whole), PCA(count).fit(whole)
    np.testing.assert_array_equal(model.transform(whole), plain.transform(whole))
    np.testing.assert_allclose(model.score_samples(whole), plain.score_samples(whole))


@pytest.mark.parametrize("count", [None, 0, 2, 0.99])
def test_the_score_is_the_density_of_the_known_entries(count, holed):
    model = PCA(count, missing="fit").fit(holed)
    covariance, rows = model.get_covariance(), holed[:8]
    expected = [
        multivariate_normal(model.mean_[at], covariance[np.ix_(at, at)]).logpdf(row[at])
        for row, at in zip(rows, ~np.isnan(rows), strict=True)
    ]
    np.testing.assert_allclose(model.score_samples(rows), expected)
    assert model.transform(rows).shape == (8, model.n_components_)


def test_a_search_can_choose_the_rank(holed):
    search = GridSearchCV(PCA(missing="fit"), {"n_components": [1, 2]}, cv=2, error_score="raise")
    assert search.fit(holed).best_params_ == {"n_components": 2}


def test_netcdf_fill_values_are_refused_or_fitted_around(holed, tmp_path):
    with netCDF4.Dataset(tmp_path / "sea.nc", "w") as file:
        axes = file.createDimension("time", 150), file.createDimension("place", 12)
        variable = file.createVariable("sst", "f4", axes)
        variable[:, :10] = np.ma.masked_invalid(holed)
        with pytest.raises(ValueError, match=r'masked.*missing="fit"'):
            PCA(2).fit(variable)
        model, sea = PCA(2, missing="fit").fit(variable), PCA(2, missing="fit").fit(holed)
        np.testing.assert_allclose(model.singular_values_, sea.singular_values_, rtol=2e-3)
        np.testing.assert_allclose(model.score(variable), sea.score(holed), atol=0.05)
        assert not model.components_[:, 10:].any()
        assert model.transform(variable).dtype == np.float32


def test_refusals(holed):
    with pytest.raises(ValueError, match='missing="fit"'):
        PCA(2).fit(holed)
    with pytest.raises(ValueError, match=r"NaN.*first\.$"):
        TruncatedSVD(2).fit(holed)
    with pytest.raises(ValueError, match="missing=True is not known"):
        PCA(2, missing=True).fit(holed)
    with pytest.raises(ValueError, match="'mle' needs every entry"):
        PCA("mle", missing="fit").fit(holed)
