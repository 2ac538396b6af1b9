"""`PCA` and `TruncatedSVD`."""

from typing import Any, Self

import numpy as np

from sketchlin._linalg.checks import check_choice, check_integer, check_real
from sketchlin._linalg.types import Array, Matrix, epsilon
from sketchlin._operands import Operand
from sketchlin._operands.moments import column_moments
from sketchlin._solvers.accuracy import TIGHTEST_TOL
from sketchlin.lowrank.pca import pca
from sketchlin.sklearn._base import as_seed
from sketchlin.sklearn._components import CentredComponents, Components, rank_or_variance
from sketchlin.sklearn._likelihood import resolved_error

# scikit-learn's solvers and the library's own, as the library's methods.
_METHODS = {
    "auto": "auto",
    "randomized": "auto",
    "full": "exact",
    "covariance_eigh": "exact",
    "arpack": "krylov",
    "exact": "exact",
    "krylov": "krylov",
    "power": "power",
}


class PCA(CentredComponents):
    """Principal component analysis to a stated accuracy, of dense or sparse data.

    It stands in for `sklearn.decomposition.PCA`, and calls `sketchlin.pca`.

    Parameters
    ----------
    n_components : int, float or None, default None
        A count, or the share of the variance to explain, or None for all components.
    copy : bool, default True
        Has no effect: the input is never written to.
    whiten : bool, default False
        Scale the scores to unit variance.
    svd_solver : str, default "auto"
        "auto" and "randomized" take the cheapest method that meets `tol`. "full" and
        "covariance_eigh" are "exact", "arpack" is "krylov", and "power" is the power method.
    tol : float, default 1e-3
        The relative accuracy of each singular value. 0 asks for the most that can be promised.
    iterated_power : int or "auto", default "auto"
        With ``svd_solver="randomized"``, an integer runs that many power iterations and, as in
        scikit-learn, leaves the accuracy unchecked.
    n_oversamples : int, default 10
        The extra vectors of those power iterations.
    random_state : None, int, RandomState or Generator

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
        n_components: int | float | None = None,
        *,
        copy: bool = True,
        whiten: bool = False,
        svd_solver: str = "auto",
        tol: float = 1e-3,
        iterated_power: int | str = "auto",
        n_oversamples: int = 10,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.copy = copy
        self.whiten = whiten
        self.svd_solver = svd_solver
        self.tol = tol
        self.iterated_power = iterated_power
        self.n_oversamples = n_oversamples
        self.random_state = random_state

    def fit(self, X: Matrix, y: object = None) -> Self:
        """Find the components of `X`, of shape (n_samples, n_features)."""
        with self._fitting(X) as samples:
            rank, variance = rank_or_variance(self.n_components, min(samples.shape))
            options = _solver_options(self, samples, "svd_solver", "iterated_power")
            self._result = pca(samples, rank, variance=variance, whiten=self.whiten, **options)
            self._resolved_error = resolved_error(self._result, samples)
            self.n_samples_: int = samples.shape[0]
        return self


class TruncatedSVD(Components):
    """The truncated SVD to a stated accuracy, without centring, as in latent semantic analysis.

    It stands in for `sklearn.decomposition.TruncatedSVD`.

    Parameters
    ----------
    n_components : int, default 2
        At most min(n_samples, n_features).
    algorithm : str, default "randomized"
        As `svd_solver` in `PCA`.
    n_iter : int or "auto", default "auto"
        With ``algorithm="randomized"``, an integer runs that many power iterations and, as in
        scikit-learn, leaves the accuracy unchecked. "auto" iterates until `tol` is met.
    n_oversamples : int, default 10
        The extra vectors of those power iterations.
    random_state : None, int, RandomState or Generator
    tol : float, default 1e-3
        The relative accuracy of each singular value. 0 asks for the most that can be promised.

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
        random_state: Any = None,
        tol: float = 1e-3,
    ) -> None:
        self.n_components = n_components
        self.algorithm = algorithm
        self.n_iter = n_iter
        self.n_oversamples = n_oversamples
        self.random_state = random_state
        self.tol = tol

    def fit(self, X: Matrix, y: object = None) -> Self:
        """Find the components of `X`, of shape (n_samples, n_features)."""
        self.fit_transform(X)
        return self

    def fit_transform(self, X: Matrix, y: object = None) -> Array:
        """Fit, and return the scores of `X`."""
        with self._fitting(X) as samples:
            rank = check_integer("n_components", self.n_components, most=min(samples.shape))
            options = _solver_options(self, samples, "algorithm", "n_iter")
            self._result = pca(samples, rank, center=False, **options)
            scores = np.asarray(self._result.transform(samples))
            unit = float(self.singular_values_[0]) or 1.0  # Keeps the squares in range.
            variances = (scores / unit).var(axis=0, dtype=np.float64)
            with np.errstate(over="ignore"):
                self.explained_variance_ = (variances * unit * unit).astype(scores.dtype)
            ratios = variances / (_variance(samples, unit) or 1)
            self.explained_variance_ratio_ = ratios.astype(scores.dtype)
        return scores


def _solver_options(
    estimator: PCA | TruncatedSVD, samples: Operand, solver: str, iterations: str
) -> dict[str, Any]:
    """The options of `pca`, from the estimator's parameters with these names."""
    choice = check_choice(solver, getattr(estimator, solver), _METHODS)
    tol = check_real("tol", estimator.tol, high=1.0, include_low=True)
    tightest = max(TIGHTEST_TOL, 100 * epsilon(samples.dtype))
    options = {
        "method": _METHODS[choice],
        "tol": tol or tightest,
        "rng": as_seed(estimator.random_state),
    }
    oversample = check_integer("n_oversamples", estimator.n_oversamples, least=0)
    if (count := getattr(estimator, iterations)) != "auto":
        count = check_integer(iterations, count, least=0)
        if choice == "randomized":
            return options | {"tol": None, "power_iterations": count, "oversample": oversample}
    return options


def _variance(samples: Operand, unit: float) -> float:
    """The sum of the variances of the columns of ``samples / unit``, without a centred copy."""
    norms = column_moments(samples, "X", with_norms=True).norms
    assert norms is not None
    return float(np.sum((norms / unit) ** 2)) / samples.shape[0]
