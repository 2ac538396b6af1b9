"""`StreamingPCA` and `IncrementalPCA`."""

from dataclasses import dataclass, replace
from typing import Self

from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted

from sketchlin._linalg.types import Array, Matrix
from sketchlin._operands import Operand
from sketchlin._plan.accuracy import RankRule
from sketchlin._plan.options import check_rank_rule
from sketchlin._runtime.checks import check_flag, check_integer, warn_not_converged
from sketchlin._runtime.exclusive import exclusive
from sketchlin.lowrank.pca import pca
from sketchlin.lowrank.pca_result import PCAResult
from sketchlin.lowrank.streams.intake import default_size
from sketchlin.lowrank.streams.pca import OnePassPCA
from sketchlin.sklearn._components import CentredComponents, rank_or_variance, signed
from sketchlin.sklearn._solver import DEFAULT_TOL


@dataclass
class _Stream:
    """The rows so far. Their components are found when first read, not after every batch."""

    summary: OnePassPCA
    result: PCAResult | None = None
    #: A stream that was begun under the library's sign rule stays under it.
    has_new_signs: bool = False


class StreamingPCA(CentredComponents):
    """PCA in one pass over batches of any size, in memory that does not grow with the stream.

    It is `IncrementalPCA` with the choice of a `size`. Up to 4,096 features each variance is
    within 4e-15 of the largest, whatever the batches. Of wider rows it keeps the leading
    directions. ``result_.error_bound`` gives the most by which an explained variance can be off.
    If a singular value may be off by more than 0.1%, `fit` reads the data again until it is
    not, and after `partial_fit` a `sketchlin.ConvergenceWarning` says so.

    Parameters
    ----------
    n_components : int, float or None, default None
        A count, or the share of the variance to explain, or None for all components. None is
        exact at any width, in memory that grows up to a few times n_features².
    whiten : bool, default False
        Scale the scores to unit variance.
    copy : bool, default True
        Has no effect: the input is never written to.
    batch_size : int, optional
        The most rows that `fit` adds at a time. By default it picks that itself.
    size : int, optional
        The directions to keep of wide rows. Raise it to lower the error. By default four times
        `n_components` and at least 64, or 256 for a share of the variance.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_features)
    explained_variance_, explained_variance_ratio_, singular_values_ : ndarray
    mean_, var_ : ndarray of shape (n_features,)
    noise_variance_ : float
    n_components_, n_samples_seen_, n_features_in_ : int
    result_ : PCAResult
        The library's own result, with its `error_bound`.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.datasets import load_digits
    >>> from sketchlin.sklearn import StreamingPCA
    >>> model = StreamingPCA(2)
    >>> for batch in np.array_split(load_digits().data, 20):
    ...     _ = model.partial_fit(batch)
    >>> model.explained_variance_ratio_.round(3)
    array([0.149, 0.136])
    """

    def __init__(
        self,
        n_components: int | float | None = None,
        *,
        whiten: bool = False,
        copy: bool = True,
        batch_size: int | None = None,
        size: int | None = None,
    ) -> None:
        self.n_components = n_components
        self.whiten = whiten
        self.copy = copy
        self.batch_size = batch_size
        self.size = size

    @exclusive
    def fit(self, X: Matrix, y: object = None) -> Self:
        """Forget everything, then find the components of `X`, of shape (n_samples, n_features)."""
        with self._fitting(X) as samples:
            self._stream = self._new_stream(min(samples.shape))
            summary = self._stream.summary
            if self.batch_size is None:
                summary.update(samples)
            else:
                summary.column_names, summary.column_eps = samples.column_names, samples.column_eps
                for batch, _ in samples.blocks(rows=check_integer("batch_size", self.batch_size)):
                    summary.update(batch)
            result = self._of_one_pass()
            if not result.converged:
                result = self._of_more_passes(samples)
            self._stream.result = signed(result)
        return self

    @exclusive
    def partial_fit(self, X: Matrix, y: object = None) -> Self:
        """Add a batch of rows, however short. A refused batch changes nothing."""
        if self.__sklearn_is_fitted__():
            stream, seen = self._stream, self.n_samples_seen_
            try:
                stream.summary.update(self._checked(X, may_be_empty=True))
            finally:  # Ctrl-C may leave a part of the batch added.
                if stream.summary.n_rows != seen:
                    stream.result = None
            return self
        with self._fitting(X) as samples:
            self._stream = self._new_stream(samples.shape[1])
            self._stream.summary.update(samples)
        return self

    @property
    def n_samples_seen_(self) -> int:
        """The number of rows so far."""
        check_is_fitted(self)
        return self._stream.summary.n_rows

    @property
    @exclusive
    def var_(self) -> Array:
        """The variance of each feature, with ddof = 0."""
        check_is_fitted(self)
        return self._stream.summary.variances

    @property
    @exclusive
    def result_(self) -> PCAResult:
        """The library's own result, with `error_bound`; `sketchlin.save` takes it."""
        check_is_fitted(self)
        if self._stream.result is None:
            result = self._of_one_pass()
            self._stream.result = signed(result) if self._stream.has_new_signs else result
            if not result.converged:
                self._warn_of_error_bound(result)
        return self._stream.result

    def _warn_of_error_bound(self, result: PCAResult) -> None:
        remedy = (
            "larger batches, StreamingPCA with a larger size"
            if self._stream.summary.is_sketched
            else "fewer components, sketchlin.pca of the batches with method='exact'"
        )
        warn_not_converged(
            f"Each explained variance may be too low by {result.error_bound:.3g}. The last of "
            f"{result.rank} is {result.explained_variance[-1]:.3g}, and together they explain "
            f"{1 - result.error**2:.1%}. Use {remedy}, or fit, which reads data on disk in blocks."
        )

    def _of_one_pass(self) -> PCAResult:
        seen, d = self.n_samples_seen_, self.n_features_in_
        rule = self._rank_rule(d if self.n_components else min(seen, d))
        if rule.rank > seen:
            raise NotFittedError(
                f"n_components={rule.rank} needs as many rows, but only {seen} have been "
                "seen; call partial_fit with more."
            )
        summary = self._stream.summary
        return summary.result(rule, whiten=bool(self.whiten), tol=DEFAULT_TOL, warn=False)

    def _of_more_passes(self, samples: Operand) -> PCAResult:
        rank, variance = rank_or_variance(self.n_components, min(samples.shape))
        tol = DEFAULT_TOL
        result = pca(samples, rank, variance=variance, whiten=bool(self.whiten), tol=tol, rng=0)
        return replace(result, error_bound=tol * (2 + tol) * float(result.explained_variance[0]))

    def _keep(self, result: PCAResult) -> None:
        self._stream.result = result

    def _rank_rule(self, most: int) -> RankRule:
        rank, variance = rank_or_variance(self.n_components, most)
        return check_rank_rule(rank, "variance", variance)

    def _new_stream(self, most: int) -> _Stream:
        check_flag("whiten", self.whiten)
        rule = self._rank_rule(most)
        if self.n_components is None:
            size = None
        elif self.size is not None:
            size = check_integer("size", self.size, least=rule.rank)
        else:
            size = default_size(rule)
        return _Stream(OnePassPCA(size), has_new_signs=True)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_stream")


class IncrementalPCA(StreamingPCA):
    """PCA in one pass over batches, which is exact up to 4,096 features.

    It stands in for `sklearn.decomposition.IncrementalPCA`. Its parameters and attributes are those
    of `StreamingPCA`, with the default `size`.

    Attributes
    ----------
    batch_size_ : int
        After `fit`: `batch_size`, or five times the number of features, as in scikit-learn.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from sketchlin.sklearn import IncrementalPCA
    >>> IncrementalPCA(2, batch_size=100).fit(load_digits().data).explained_variance_.round(1)
    array([179. , 163.7])
    """

    size = None

    def __init__(
        self,
        n_components: int | float | None = None,
        *,
        whiten: bool = False,
        copy: bool = True,
        batch_size: int | None = None,
    ) -> None:
        self.n_components = n_components
        self.whiten = whiten
        self.copy = copy
        self.batch_size = batch_size

    def fit(self, X: Matrix, y: object = None) -> Self:
        """Forget everything, then find the components of `X`, of shape (n_samples, n_features)."""
        super().fit(X)
        self.batch_size_: int = self.batch_size or 5 * self.n_features_in_
        return self

    def partial_fit(self, X: Matrix, y: object = None, check_input: bool = True) -> Self:
        """Add a batch of rows, however short. It is checked whatever `check_input` says."""
        return super().partial_fit(X)
