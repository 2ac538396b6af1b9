"""`score` is −∞ for a singular model, and only then."""

import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from numpy.testing import assert_allclose
from sklearn.datasets import load_breast_cancer

from sketchlin.sklearn import PCA, StreamingPCA

pytestmark = pytest.mark.parametrize("kind", [PCA, StreamingPCA])


@pytest.mark.parametrize("hold", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(
    ("shape", "rank", "offset", "units"),
    [
        ((50, 5), 2, 0, 1),
        ((50, 5), 3, 0, 1),
        ((50, 5), 5, 0, 1),
        ((50, 5), 2, 1e3, 1),
        ((50, 5), 2, 0, 10.0 ** np.arange(5)),
        ((50, 5), 5, 0, 10.0 ** np.arange(5)),
        ((20, 300), 2, 0, 1),
        ((1500, 400), 2, 0, 1),
    ],
)
def test_a_singular_model_has_no_density(kind, hold, dtype, shape, rank, offset, units, rng):
    X = rng.standard_normal((shape[0], 2)) @ rng.standard_normal((2, shape[1])) * units + offset
    model = kind(rank).fit(hold(X.astype(dtype)))
    assert model.score(rng.standard_normal((5, shape[1]))) == -np.inf
    with pytest.raises(ValueError, match="NaN"):
        model.score(np.full((1, shape[1]), np.nan))


def exact_score(X, rank):
    centred = X - X.mean(axis=0)
    _, s, Vh = np.linalg.svd(centred / np.sqrt(len(X) - 1), full_matrices=False)
    if rank < len(s):
        s[rank:] = np.sqrt(np.mean(s[rank:] ** 2))
    return scipy.stats.norm.logpdf(centred @ Vh.T, scale=s).sum(axis=1).mean()


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("rank", [5, 29, 30])
def test_mixed_units_are_not_singular(kind, dtype, rank):
    X = load_breast_cancer().data
    score = kind(rank).fit(X.astype(dtype)).score(X.astype(dtype))
    assert_allclose(score, exact_score(X, rank), rtol=1e-3)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("rank", [1, 2, 4])
@pytest.mark.parametrize("units", [[1e5, 1, 1, 0.1], [1e25] * 4, [1e-25] * 4])
def test_units_may_be_extreme(kind, dtype, rank, units, rng):
    X = rng.standard_normal((200, 4)) * units
    score = kind(rank).fit(X.astype(dtype)).score(X.astype(dtype))
    assert_allclose(score, exact_score(X, rank), rtol=1e-3)
