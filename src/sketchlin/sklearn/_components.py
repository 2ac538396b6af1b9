"""scikit-learn's view of a `PCAResult`."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from sketchlin._linalg.small import largest_entry_signs
from sketchlin._linalg.types import Array, Matrix
from sketchlin._operands import Operand
from sketchlin._operands.alignment import aligned_weights
from sketchlin._operands.layout import Grid
from sketchlin._operands.views.filled import find_missing
from sketchlin._runtime.checks import check_flag, check_integer, check_real
from sketchlin.lowrank.pca_result import PCAResult
from sketchlin.lowrank.probabilistic_pca import ProbabilisticPCA
from sketchlin.sklearn._base import Transformer
from sketchlin.sklearn._input import as_samples, check_all_finite


class Components(Transformer):
    """A transformer whose fitted attributes all follow from `result_`."""

    _result: PCAResult

    @property
    def result_(self) -> PCAResult:
        """The library's own result, with `error` and `converged`; `sketchlin.save` takes it."""
        if not self.__sklearn_is_fitted__():  # scikit-learn's own check is slow.
            check_is_fitted(self)
        return self._result

    @property
    def components_(self) -> Array:
        """Orthonormal rows, of shape (n_components, n_features)."""
        return self.result_.components

    @components_.setter
    def components_(self, components: Array) -> None:
        self._assign("components", components)

    def _assign(self, field: str, given: Array) -> None:
        before = getattr(self.result_, field)
        if np.shape(given) != before.shape:
            raise ValueError(
                f"{field}_ has shape {before.shape}, not {np.shape(given)}; fit again to change it."
            )
        changes: dict[str, Any] = {field: np.array(given, before.dtype)}
        self._keep(replace(self.result_, **changes))

    def _keep(self, result: PCAResult) -> None:
        self._result = result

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

    @property
    def _whitens(self) -> bool:
        return False

    def transform(self, X: Matrix) -> Array:
        """The scores of `X`, dense or sparse, of shape (n_samples, n_components)."""
        return self._scores(self.result_, self._checked(X))

    def _scores(self, result: PCAResult, samples: Operand) -> Array:
        whiten = self._whitens
        if result.rank:
            return np.asarray(result._scores(samples, whiten))
        self._check_entries(samples)
        return np.empty((samples.shape[0], 0), np.result_type(samples.dtype, result.mean.dtype))

    def _check_entries(self, samples: Operand) -> None:
        """For an answer that does not otherwise read them."""
        if self._takes_missing():
            samples.sum_blocks(lambda block, _: find_missing(block, "X") is not None)
        else:
            check_all_finite(samples)

    def inverse_transform(self, X: Matrix) -> Array:
        """Map the scores `X` back to shape (n_samples, n_features)."""
        if not self.result_.rank and np.shape(X)[1:] == (0,):
            return np.tile(self.result_.mean, (len(X), 1))
        result = replace(self.result_, whiten=self._whitens)
        return np.asarray(result.inverse_transform(as_samples(X)))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_result")


class CentredComponents(Components):
    """Principal components, with the probabilistic model of Tipping and Bishop."""

    whiten: bool
    # Where the fit could resolve a tiny `result_.error` further.
    _resolved_error: float | None = None
    # With no component, `result_` cannot tell the total variance. One component can.
    _first_component: PCAResult | None = None

    @property
    def _whitens(self) -> bool:
        """As in scikit-learn, `whiten` may change after the fit."""
        return check_flag("whiten", self.whiten)

    @property
    def _model(self) -> ProbabilisticPCA:
        result = self.result_
        return ProbabilisticPCA(
            replace(self._first_component or result, mean=result.mean), result.rank
        )

    def _is_singular(self) -> bool:
        error = self.result_.error if self._resolved_error is None else self._resolved_error
        return self._model.is_singular(error)

    @property
    def mean_(self) -> Array:
        """The mean of each feature."""
        return self.result_.mean

    @mean_.setter
    def mean_(self, mean: Array) -> None:
        self._assign("mean", mean)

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
        deviation = self._model.noise
        return deviation * deviation

    def get_covariance(self) -> Array:
        """The covariance under probabilistic PCA, of shape (n_features, n_features)."""
        return self._model.covariance_to_the(1)

    def get_precision(self) -> Array:
        """The inverse of `get_covariance`; a `LinAlgError` if the model is singular."""
        if self._is_singular():
            raise np.linalg.LinAlgError(
                f"With {self.n_components_} components, the model has directions without variance, "
                "so its covariance has no inverse; fit fewer components than the rank of the data."
            )
        return self._model.covariance_to_the(-1)

    def score_samples(self, X: Matrix) -> Array:
        """The log-likelihood of each row under probabilistic PCA; −∞ if the model is singular."""
        result, samples = self.result_, self._checked(X)
        if result._ratings_model:
            return result._ratings_model.log_likelihoods(samples)
        if not self._is_singular():
            return self._model.log_likelihoods(samples, has_missing=self._takes_missing())
        self._check_entries(samples)
        return np.full(samples.shape[0], -np.inf, np.result_type(samples.dtype, result.mean.dtype))

    def score(self, X: Matrix, y: object = None, sample_weight: Matrix | None = None) -> float:
        """The mean of `score_samples`, with these weights."""
        scores = self.score_samples(X).astype(np.float64)
        if (weights := sample_weights(sample_weight, len(scores))) is None:
            return float(scores.mean())
        return float(np.average(scores[weights > 0], weights=weights[weights > 0]))


def sample_weights(given: Matrix | None, count: int) -> Array | None:
    given = np.full(count, given) if isinstance(given, numbers.Real) else given
    return aligned_weights(given, "sample_weight", Grid.unlabelled(count))


def signed(result: PCAResult) -> PCAResult:
    """Put a new result under scikit-learn's sign rule, in place."""
    result.components[...] *= largest_entry_signs(result.components)[:, None]
    return result


def rank_or_variance(
    n_components: Any, most: int | None, *, least: int = 1
) -> tuple[int | None, float | None]:
    """Read `n_components` as a count of at most `most`, a share of the variance, or None."""
    if n_components is None:
        return most, None
    if isinstance(n_components, numbers.Integral):
        return check_integer("n_components", n_components, least=least, most=most), None
    if isinstance(n_components, numbers.Real):
        return None, check_real("n_components", n_components, high=1.0)
    raise ValueError(
        f"n_components={n_components!r} is not supported; pass a count, a share of the variance "
        "between 0 and 1, or None."
    )
