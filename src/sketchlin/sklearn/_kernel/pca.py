"""`KernelPCA`."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import scipy.sparse
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted

from sketchlin._linalg.small import largest_entry_signs
from sketchlin._linalg.types import Array, Matrix, epsilon
from sketchlin._operands import Operand, as_operand, forms
from sketchlin._runtime.checks import check_choice, check_flag, check_integer, check_real
from sketchlin.equations.kernel_ridge import kernel_ridge
from sketchlin.kernels.pca import Spectrum, kernel_spectrum, linear_spectrum
from sketchlin.kernels.products import cross_times
from sketchlin.lowrank.pca import pca
from sketchlin.sklearn._base import Transformer, as_seed
from sketchlin.sklearn._input import as_samples, check_all_finite, check_square, check_width
from sketchlin.sklearn._kernel.choice import KernelChoice
from sketchlin.sklearn._solver import DEFAULT_TOL, Solver, tightest_tol


class KernelPCA(Transformer):
    """PCA in a kernel's feature space, in memory that is linear in the number of samples.

    It stands in for `sklearn.decomposition.KernelPCA`, and calls `sketchlin.eigh`. Beyond 4,096
    samples the kernel is not held, but evaluated a strip at a time on each pass. The linear kernel
    takes only a `sketchlin.pca`.

    Parameters
    ----------
    n_components : int, optional
        At most n_samples are found. By default, all whose eigenvalue is not zero: for a kernel
        that is not linear, that takes n_samples² memory.
    kernel : str or callable, default "linear"
        A kernel of `sklearn.metrics.pairwise_kernels`, a function of two rows, or "precomputed".
    gamma : float, optional
        By default 1 / n_features.
    degree, coef0 : float, default 3 and 1
        For the kernels that have them.
    kernel_params : dict, optional
        The arguments of a function.
    alpha : float, default 1.0
        The ridge of the regression that `inverse_transform` uses.
    fit_inverse_transform : bool, default False
        Fit that regression, from the scores to the samples.
    tol : float, default 0
        The relative accuracy of each eigenvalue; 0 is the most that can be promised. If it is
        missed, `fit` issues a `sketchlin.ConvergenceWarning`.
    remove_zero_eig : bool, default False
        Drop the components whose eigenvalue is zero. Otherwise their scores are zero.
    random_state : None, int, RandomState or Generator
    copy_X : bool, default True
        Keep a copy of the samples. Data on disk and a precomputed kernel are never copied.
    eigen_solver, max_iter, iterated_power, n_jobs : optional
        Hints about speed, which have no effect.

    Attributes
    ----------
    eigenvalues_ : ndarray of shape (n_components,)
    eigenvectors_ : ndarray of shape (n_samples, n_components)
        Of the centred kernel matrix.
    X_fit_ : matrix of shape (n_samples, n_features)
    gamma_ : float
    dual_coef_, X_transformed_fit_ : ndarray
        With `fit_inverse_transform`: the regression's coefficients, and the samples' scores.

    Examples
    --------
    >>> from sklearn.datasets import make_circles
    >>> from sketchlin.sklearn import KernelPCA
    >>> X, ring = make_circles(400, factor=0.3, noise=0.05, random_state=0)
    >>> side = KernelPCA(1, kernel="rbf", gamma=4).fit_transform(X)[:, 0] > 0
    >>> len(set(zip(ring, side)))  # One component tells the rings apart.
    2
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        kernel: str | Callable[..., float] = "linear",
        gamma: float | None = None,
        degree: float = 3,
        coef0: float = 1,
        kernel_params: dict[str, Any] | None = None,
        alpha: float = 1.0,
        fit_inverse_transform: bool = False,
        eigen_solver: str = "auto",
        tol: float = 0,
        max_iter: int | None = None,
        iterated_power: int | str = "auto",
        remove_zero_eig: bool = False,
        random_state: Any = None,
        copy_X: bool = True,
        n_jobs: int | None = None,
    ) -> None:
        self.n_components = n_components
        self.kernel = kernel
        self.gamma = gamma
        self.degree = degree
        self.coef0 = coef0
        self.kernel_params = kernel_params
        self.alpha = alpha
        self.fit_inverse_transform = fit_inverse_transform
        self.eigen_solver = eigen_solver
        self.tol = tol
        self.max_iter = max_iter
        self.iterated_power = iterated_power
        self.remove_zero_eig = remove_zero_eig
        self.random_state = random_state
        self.copy_X = copy_X
        self.n_jobs = n_jobs

    def fit(self, X: Matrix, y: object = None) -> Self:
        """Find the components of `X`, of shape (n_samples, n_features)."""
        self._check_options()
        with self._fitting(X) as samples:
            self._fit_spectrum(samples)
            self.X_fit_ = self._kept(X, samples)
            for stale in "dual_coef_", "X_transformed_fit_":
                self.__dict__.pop(stale, None)
            if self.fit_inverse_transform:
                self._fit_inverse(samples)
        return self

    def fit_transform(self, X: Matrix, y: object = None) -> Array:
        """Fit, and return the scores of `X`, for which no kernel is evaluated."""
        return self.fit(X)._training_scores()

    def transform(self, X: Matrix) -> Array:
        """The scores of `X`, of shape (n_samples, n_components)."""
        check_is_fitted(self, "eigenvalues_")
        samples = self._checked(X)
        if not self._n_features_out:
            check_all_finite(samples)
            return np.empty((samples.shape[0], 0), samples.dtype)
        if self._choice is None or self._choice.kernel.function == "linear":
            return self._spectrum.scores_of_entries(samples)
        return self._spectrum.scores_of_points(
            samples, self._choice.kernel, as_samples(self.X_fit_)
        )

    def inverse_transform(self, X: Matrix) -> Array:
        """Rows whose scores are about `X`, by the regression of `fit_inverse_transform`."""
        if not hasattr(self, "dual_coef_") or self._choice is None:
            raise NotFittedError("There is no inverse; fit with fit_inverse_transform=True.")
        scores = check_width(as_samples(X), self._n_features_out)
        fitted = as_operand(self.X_transformed_fit_)
        rows = cross_times(self._choice.kernel, scores, fitted, self.dual_coef_)
        return rows.astype(np.result_type(scores.dtype, fitted.dtype), copy=False)

    def _check_options(self) -> None:
        check_choice("eigen_solver", self.eigen_solver, ("auto", "dense", "arpack", "randomized"))
        check_real("alpha", self.alpha, include_low=True)
        for flag in "fit_inverse_transform", "remove_zero_eig", "copy_X":
            check_flag(flag, getattr(self, flag))
        if self.fit_inverse_transform and self.kernel == "precomputed":
            raise ValueError(
                "fit_inverse_transform=True needs the samples, but kernel='precomputed' has none; "
                "pass the samples and their kernel's name or function."
            )

    def _fit_spectrum(self, samples: Operand) -> None:
        (n, d), count = samples.shape, self.n_components
        count = None if count is None else min(check_integer("n_components", count), n)
        tol = check_real("tol", self.tol, high=1.0, include_low=True)
        self.gamma_ = 1 / d if self.gamma is None else self.gamma
        self._choice: KernelChoice | None = None
        if self.kernel == "precomputed":
            check_square(samples, "kernel")
        else:
            named = {"gamma": self.gamma_, "degree": self.degree, "coef0": self.coef0}
            arguments = (self.kernel_params or {}) if callable(self.kernel) else named
            self._choice = KernelChoice.of("kernel", self.kernel, arguments, samples)
        found = self._solve(samples, count, tol)
        found = found.with_signs(largest_entry_signs(found.vectors.T))
        if self.remove_zero_eig or count is None:
            found = found.leading(int(np.count_nonzero(found.values)))
        self._spectrum, self._n_features_out = found, len(found.values)
        self.eigenvalues_, self.eigenvectors_ = found.values, found.vectors

    def _solve(self, samples: Operand, count: int | None, tol: float) -> Spectrum:
        if self.kernel == "linear":
            rank = min(count or samples.shape[1], *samples.shape)
            samples.check_output_fits(count or rank, samples.dtype, "lower n_components")
            options = Solver("arpack", tol, None, 0, self.random_state).options(samples, rank)
            return linear_spectrum(pca(samples, rank, **options), samples, count)
        return kernel_spectrum(
            None if self._choice is None else self._choice.kernel,
            samples,
            count,
            as_seed(self.random_state),
            tol=tol or tightest_tol(samples.dtype),
            rounding_tol=tol or DEFAULT_TOL,
        )

    def _kept(self, X: Matrix, samples: Operand) -> Matrix:
        held = None if self._choice is None else forms.held(samples, samples.stored_entries)
        if held is None:
            return X
        held = held.copy() if self.copy_X else held
        return scipy.sparse.csr_matrix(held) if isinstance(X, scipy.sparse.spmatrix) else held

    def _fit_inverse(self, samples: Operand) -> None:
        assert self._choice is not None
        if not self._n_features_out:
            raise ValueError("fit_inverse_transform=True, but X has no variance; leave it out.")
        samples.check_output_fits(8 * samples.shape[1], "f8", "leave out fit_inverse_transform")
        self.X_transformed_fit_ = scores = self._training_scores()
        K = self._choice.matrix(scores)
        # That is 7e-5 for single precision, and 4e-10 for double.
        tol, seed = epsilon(samples.dtype) ** 0.6, as_seed(self.random_state)
        self.dual_coef_ = kernel_ridge(K, forms.dense(samples), self.alpha, tol, seed)

    def _training_scores(self) -> Array:
        scores: Array = self.eigenvectors_ * np.sqrt(self.eigenvalues_)
        return scores

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = self.kernel == "precomputed"
        return tags
