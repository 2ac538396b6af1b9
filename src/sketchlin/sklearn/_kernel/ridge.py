"""`KernelRidge`."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_array, check_is_fitted

from sketchlin._linalg.blocks import Block
from sketchlin._linalg.types import Array, Matrix
from sketchlin._operands import Operand, as_operand, forms
from sketchlin._runtime.checks import check_finite, check_real
from sketchlin.equations.kernel_ridge import kernel_ridge
from sketchlin.kernels.products import cross_times
from sketchlin.sklearn._base import Estimator
from sketchlin.sklearn._components import sample_weights
from sketchlin.sklearn._input import as_samples, check_square
from sketchlin.sklearn._kernel.choice import KernelChoice

# The relative residual. It also bounds the error of the training predictions, relative to y.
_TOL = 1e-6
# A weight under this share of the largest changes nothing, and its ridge could overflow.
_LEAST_WEIGHT = 1e-100


class KernelRidge(MultiOutputMixin, RegressorMixin, Estimator):
    """Ridge regression in a kernel's feature space, by `sketchlin.solve`.

    It stands in for `sklearn.kernel_ridge.KernelRidge`. A large kernel is solved by iteration, to
    a residual of 1e-6 of `y`, and evaluated in blocks if it cannot be held. A fit always repeats.

    Parameters
    ----------
    alpha : float or array of shape (n_targets,), default 1
        The ridge, for all targets or for each.
    kernel : str or callable, default "linear"
        A kernel of `sklearn.metrics.pairwise_kernels`, a function of two rows, or "precomputed".
        One that proves indefinite or singular is formed whole, in n_samples² memory.
    gamma : float, optional
        By default 1 / n_features.
    degree, coef0 : float, default 3 and 1
        For the kernels that have them.
    kernel_params : dict, optional
        The arguments of a function.

    Attributes
    ----------
    dual_coef_ : ndarray of shape (n_samples,) or (n_samples, n_targets)
        It is float64 even for float32 data where rounding it would spoil the predictions.
    X_fit_ : matrix of shape (n_samples, n_features)

    Examples
    --------
    >>> import numpy as np
    >>> from sketchlin.sklearn import KernelRidge
    >>> X = np.linspace(0, 6, 200)[:, None]
    >>> KernelRidge(1e-3, kernel="rbf").fit(X, np.sin(X[:, 0])).predict([[1.0]]).round(2)
    array([0.84])
    """

    def __init__(
        self,
        alpha: float | Array = 1,
        *,
        kernel: str | Callable[..., float] = "linear",
        gamma: float | None = None,
        degree: float = 3,
        coef0: float = 1,
        kernel_params: dict[str, Any] | None = None,
    ) -> None:
        self.alpha = alpha
        self.kernel = kernel
        self.gamma = gamma
        self.degree = degree
        self.coef0 = coef0
        self.kernel_params = kernel_params

    def fit(self, X: Matrix, y: Matrix, sample_weight: Matrix | None = None) -> Self:
        """Fit `y`, of shape (n_samples,) or (n_samples, n_targets)."""
        with self._fitting(X) as samples:
            y = _checked_targets(y, samples.shape[0])
            Y = y.reshape(len(y), -1)
            alphas, weights = _alphas(self.alpha, Y.shape[1]), sample_weights(sample_weight, len(Y))
            weights = np.ones(len(Y)) if weights is None else weights
            self._choice = self._chosen_kernel(samples)
            rows = forms.loaded(samples)
            check_finite(rows, "X")
            # A weight divides its row's ridge, so a sample without one drops out.
            is_kept = weights > _LEAST_WEIGHT * weights.max()
            kept = slice(None) if is_kept.all() else is_kept
            K, self._dtype = self._kernel_matrix(rows, kept), np.result_type(rows.dtype, y)
            coefficients = np.zeros(Y.shape, self._dtype)
            for alpha in np.unique(alphas):
                b = Y[kept][:, alphas == alpha].astype(self._dtype)
                x = kernel_ridge(K, b, alpha, _TOL, 0, weights[kept, None])
                coefficients = coefficients.astype(np.result_type(coefficients, x), copy=False)
                coefficients[np.ix_(is_kept, alphas == alpha)] = x
            self.dual_coef_, self.X_fit_ = coefficients.reshape(y.shape), rows
        return self

    def predict(self, X: Matrix) -> Array:
        """The predictions for `X`. A precomputed `X` has a column for each fitted sample."""
        check_is_fitted(self, "dual_coef_")
        samples, V = self._checked(X), self.dual_coef_.reshape(len(self.dual_coef_), -1)
        if self.kernel == "precomputed":
            found = np.asarray(samples.times(V.T, name="X"))
        else:
            assert self._choice is not None
            found = cross_times(self._choice.kernel, samples, as_samples(self.X_fit_), V)
        found = found.astype(np.result_type(samples.dtype, self._dtype), copy=False)
        return found[:, 0] if self.dual_coef_.ndim == 1 else found

    def _chosen_kernel(self, samples: Operand) -> KernelChoice | None:
        if self.kernel == "precomputed":
            check_square(samples, "kernel")
            return None
        named = {"gamma": self.gamma, "degree": self.degree, "coef0": self.coef0}
        arguments = (self.kernel_params or {}) if callable(self.kernel) else named
        return KernelChoice.of("kernel", self.kernel, arguments, samples)

    def _kernel_matrix(self, rows: Block, kept: slice | Array) -> Operand:
        if self._choice is None:
            return as_operand(rows[kept][:, kept], "X")
        return self._choice.matrix(rows[kept])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = self.kernel == "precomputed"
        return tags


def _checked_targets(y: Matrix, n: int) -> Array:
    if y is None:
        raise ValueError("KernelRidge requires y to be passed, but the target y is None.")
    targets: Array = check_array(y, ensure_2d=False, dtype=["f8", "f4"], input_name="y")
    if len(targets) != n:
        raise ValueError(f"y has {len(targets)} rows, and X {n}; pass a target for each sample.")
    return targets


def _alphas(alpha: Any, count: int) -> Array:
    if np.shape(alpha) not in ((), (1,), (count,)):
        raise ValueError(f"alpha has shape {np.shape(alpha)}; pass one value, or one a target.")
    return np.resize([check_real("alpha", x, include_low=True) for x in np.ravel(alpha)], count)
