"""`PCA` and `TruncatedSVD`."""

import math
from typing import Any, Self

import numpy as np

from sketchlin._linalg.types import Array, Matrix
from sketchlin._operands.views.filled import find_pattern
from sketchlin._operands.weights import normalized
from sketchlin._runtime.checks import check_integer
from sketchlin.lowrank.missing.option import fits_missing, offering_fit
from sketchlin.lowrank.null_components import with_null_components
from sketchlin.lowrank.pca import pca
from sketchlin.lowrank.probabilistic_pca import likeliest_rank, resolved_error
from sketchlin.lowrank.uncentred import score_variances
from sketchlin.sklearn._components import (
    CentredComponents,
    Components,
    rank_or_variance,
    sample_weights,
    signed,
)
from sketchlin.sklearn._input import at_most_samples
from sketchlin.sklearn._solver import DEFAULT_TOL, Solver


class PCA(CentredComponents):
    """Principal component analysis to a stated accuracy, of dense or sparse data.

    It stands in for `sklearn.decomposition.PCA`, and calls `sketchlin.pca`.

    Parameters
    ----------
    n_components : int, float, "mle" or None, default None
        A count, or the share of the variance to explain, or None for all components. "mle" picks
        the count by Minka's rule, and needs at least as many samples as features.
    copy : bool, default True
        Has no effect: the input is never written to.
    whiten : bool, default False
        Scale the scores to unit variance.
    svd_solver : str, default "auto"
        "auto", "randomized" and "arpack" take the cheapest method that meets `tol`. "full" and
        "covariance_eigh" are "exact"; "krylov" and "power" are the library's iterations.
    tol : float, default 1e-3
        The relative accuracy of each singular value. 0 asks for the most that can be promised.
        So does the default, wherever scikit-learn's answer is exact: with "arpack", and with
        "auto" on small, sparse or tall data, or for a share or nearly all of the components.
    iterated_power : int or "auto", default "auto"
        With ``svd_solver="randomized"``, an integer runs that many power iterations and, as in
        scikit-learn, leaves the accuracy unchecked.
    n_oversamples : int, default 10
        The extra vectors of those power iterations.
    power_iteration_normalizer : str, default "auto"
        Has no effect: the iterations are always kept stable.
    random_state : None, int, RandomState or Generator
    missing : {"raise", "fit", "unstored"}, default "raise"
        "fit" takes NaN, nulls and masked entries for missing values, as `sketchlin.pca` does.
        `transform` and `score` then use each row's known entries, and ``result_.fill`` imputes.
        "unstored" does the same for all that a sparse matrix does not store.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_features)
    explained_variance_, explained_variance_ratio_, singular_values_ : ndarray
    mean_ : ndarray of shape (n_features,)
    noise_variance_ : float
    n_components_, n_samples_, n_features_in_ : int
    result_ : PCAResult
        The library's own result, with its `error` and `converged`.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from sketchlin.sklearn import PCA
    >>> PCA(0.9, random_state=0).fit_transform(load_digits().data).shape
    (1797, 21)
    """

    def __init__(
        self,
        n_components: int | float | str | None = None,
        *,
        copy: bool = True,
        whiten: bool = False,
        svd_solver: str = "auto",
        tol: float = DEFAULT_TOL,
        iterated_power: int | str = "auto",
        n_oversamples: int = 10,
        power_iteration_normalizer: str = "auto",
        random_state: Any = None,
        missing: str = "raise",
    ) -> None:
        self.n_components = n_components
        self.copy = copy
        self.whiten = whiten
        self.svd_solver = svd_solver
        self.tol = tol
        self.iterated_power = iterated_power
        self.n_oversamples = n_oversamples
        self.power_iteration_normalizer = power_iteration_normalizer
        self.random_state = random_state
        self.missing = missing

    def _takes_missing(self) -> bool:
        return isinstance(self.missing, str) and self.missing in ("fit", "unstored")

    def fit(self, X: Matrix, y: object = None, sample_weight: Matrix | None = None) -> Self:
        """Find the components of `X`, of shape (n_samples, n_features).

        `sample_weight` goes by position, and acts as `row_weights` in `sketchlin.pca`.
        """
        takes_missing = fits_missing(self.missing)
        with offering_fit(not takes_missing), self._fitting(X) as samples:
            weights = normalized(given := sample_weights(sample_weight, samples.shape[0]))
            has_missing = self.missing == "unstored" or (
                takes_missing and find_pattern(samples, "X") is not None
            )
            solver = Solver.of(self.__dict__, "svd_solver", "iterated_power")
            is_mle, (n, d) = self.n_components == "mle", samples.shape
            if is_mle and n < d:
                raise ValueError(
                    f"n_components='mle' needs at least as many samples as features, and X has "
                    f"shape {samples.shape}; pass a count or a share of the variance."
                )
            if is_mle and has_missing:
                raise ValueError(
                    "n_components='mle' needs every entry, and X has missing ones; pass a count, "
                    "which cross-validation of score can choose."
                )
            wanted = None if is_mle else self.n_components
            rank, variance = rank_or_variance(wanted, min(n, d), least=0)
            count = _count_of_all(n, d, given) if self.n_components is None else None
            rank = min(count, n) if count else rank
            if variance:  # The share must be exceeded, whichever way a tie is rounded.
                variance = min(variance + 16 * math.ulp(1.0), 1.0)
            found = 1 if rank == 0 else rank
            options = solver.options(samples, found, has_missing=has_missing)
            options |= {"missing": self.missing, "row_weights": weights}
            result = pca(samples, found, variance=variance, whiten=self.whiten, **options)
            result = signed(
                with_null_components(result, count) if count and not has_missing else result
            )
            result = result.truncate(likeliest_rank(result, weights)) if is_mle else result
            self._resolved_error = None if has_missing else resolved_error(result, samples, weights)
            self._first_component = result if rank == 0 else None
            self._result = result.truncate(0) if rank == 0 else result
            self.n_samples_: int = samples.shape[0]
        return self


def _count_of_all(n: int, d: int, weights: Array | None) -> int:
    """To scikit-learn, weights that are whole numbers stand for repeated rows."""
    return int(min(n if weights is None or (weights % 1).any() else weights.sum(), d))


class TruncatedSVD(Components):
    """The truncated SVD to a stated accuracy, without centring, as in latent semantic analysis.

    It stands in for `sklearn.decomposition.TruncatedSVD`.

    Parameters
    ----------
    n_components : int, default 2
        At most n_features. Above n_samples, `fit` warns and finds only that many.
    algorithm : str, default "randomized"
        As `svd_solver` in `PCA`.
    n_iter : int or "auto", default "auto"
        With ``algorithm="randomized"``, an integer runs that many power iterations and, as in
        scikit-learn, leaves the accuracy unchecked. "auto" iterates until `tol` is met.
    n_oversamples : int, default 10
        The extra vectors of those power iterations.
    power_iteration_normalizer : str, default "auto"
        Has no effect: the iterations are always kept stable.
    random_state : None, int, RandomState or Generator
    tol : float, default 1e-3
        The relative accuracy of each singular value. 0 asks for the most that can be promised.
        With "arpack", so does the default.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_features)
    singular_values_ : ndarray of shape (n_components,)
    explained_variance_, explained_variance_ratio_ : ndarray of shape (n_components,)
        The variance (ddof = 0) of each column of scores, and its share of that of the data.
    result_ : PCAResult
        The library's own result, with its `error` and `converged`.

    Examples
    --------
    >>> import scipy.sparse
    >>> from sketchlin.sklearn import TruncatedSVD
    >>> counts = scipy.sparse.diags_array([1.0, 5.0, 2.0, 7.0])
    >>> TruncatedSVD(2).fit(counts).singular_values_
    array([7., 5.])
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        algorithm: str = "randomized",
        n_iter: int | str = "auto",
        n_oversamples: int = 10,
        power_iteration_normalizer: str = "auto",
        random_state: Any = None,
        tol: float = DEFAULT_TOL,
    ) -> None:
        self.n_components = n_components
        self.algorithm = algorithm
        self.n_iter = n_iter
        self.n_oversamples = n_oversamples
        self.power_iteration_normalizer = power_iteration_normalizer
        self.random_state = random_state
        self.tol = tol

    def fit(self, X: Matrix, y: object = None) -> Self:
        """Find the components of `X`, of shape (n_samples, n_features)."""
        self.fit_transform(X)
        return self

    def fit_transform(self, X: Matrix, y: object = None) -> Array:
        """Fit, and return the scores of `X`."""
        with self._fitting(X) as samples:
            rank = check_integer("n_components", self.n_components, most=samples.shape[1])
            rank = at_most_samples(rank, samples)
            options = Solver.of(self.__dict__, "algorithm", "n_iter").options(samples, rank)
            self._result = signed(pca(samples, rank, center=False, **options))
            scores = np.asarray(self._result.transform(samples))
            self.explained_variance_, self.explained_variance_ratio_ = score_variances(
                scores, samples
            )
        return scores
