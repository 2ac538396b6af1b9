"""scikit-learn's view of a `PCAResult`."""

import numbers
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from sketchlin._linalg.checks import check_integer, check_real
from sketchlin._linalg.types import Array, Matrix
from sketchlin.lowrank.pca_result import PCAResult
from sketchlin.sklearn._base import Transformer
from sketchlin.sklearn._input import as_samples, check_all_finite
from sketchlin.sklearn._likelihood import is_singular, log_likelihoods, noise_deviation


class Components(Transformer):
    """A transformer whose fitted attributes all follow from `result_`."""

    _result: PCAResult

    @property
    def result_(self) -> PCAResult:
        """The library's own result, with `error` and `converged`; `sketchlin.save` takes it."""
        check_is_fitted(self)
        return self._result

    @property
    def components_(self) -> Array:
        """Orthonormal rows, of shape (n_components, n_features)."""
        return self.result_.components

    @property
    def singular_values_(self) -> Array:
        """One for each component, in descending order."""
        return self.result_.singular_values

    @property
    def n_components_(self) -> int:
        """The number of components found."""
        return self.result_.rank

    @property
    def _n_features_out(self) -> int:
        return self.result_.rank

    def transform(self, X: Matrix) -> Array:
        """The scores of `X`, dense or sparse, of shape (n_samples, n_components)."""
        return np.asarray(self.result_.transform(self._checked(X)))

    def inverse_transform(self, X: Matrix) -> Array:
        """Map the scores `X` back to shape (n_samples, n_features)."""
        return np.asarray(self.result_.inverse_transform(as_samples(X)))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_result")


class CentredComponents(Components):
    """Principal components, with the probabilistic model of Tipping and Bishop."""

    # Where the fit could resolve a tiny `result_.error` further.
    _resolved_error: float | None = None

    @property
    def mean_(self) -> Array:
        """The mean of each feature."""
        return self.result_.mean

    @property
    def explained_variance_(self) -> Array:
        """The variance along each component, with ddof = 1."""
        return self.result_.explained_variance

    @property
    def explained_variance_ratio_(self) -> Array:
        """Each component's share of the total variance."""
        return self.result_.explained_variance_ratio

    @property
    def noise_variance_(self) -> float:
        """The mean variance along the components that were left out."""
        deviation = noise_deviation(self.result_)
        return deviation * deviation

    def score_samples(self, X: Matrix) -> Array:
        """The log-likelihood of each row under probabilistic PCA; −∞ if the model is singular."""
        result, samples = self.result_, self._checked(X)
        error = result.error if self._resolved_error is None else self._resolved_error
        if not is_singular(result, error):
            return log_likelihoods(result, samples)
        check_all_finite(samples)
        return np.full(samples.shape[0], -np.inf, np.result_type(samples.dtype, result.mean.dtype))

    def score(self, X: Matrix, y: object = None) -> float:
        """The mean of `score_samples`."""
        return float(self.score_samples(X).mean(dtype=np.float64))


def rank_or_variance(n_components: Any, most: int | None) -> tuple[int | None, float | None]:
    """Read `n_components` as a count of at most `most`, a share of the variance, or None."""
    if n_components is None:
        return most, None
    if isinstance(n_components, numbers.Integral):
        return check_integer("n_components", n_components, most=most), None
    if isinstance(n_components, numbers.Real):
        return None, check_real("n_components", n_components, high=1.0)
    raise ValueError(
        f"n_components={n_components!r} is not supported; pass a count, a share of the variance "
        "between 0 and 1, or None."
    )
