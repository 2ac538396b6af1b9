"""`Nystroem`."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import scipy.sparse
from sklearn.metrics.pairwise import kernel_metrics, pairwise_kernels
from sklearn.utils.validation import check_is_fitted

from sketchlin._linalg.checks import check_choice, check_finite, check_integer
from sketchlin._linalg.types import Array, Matrix
from sketchlin._operands import Block, Operand, blocks
from sketchlin.kernels.kernel_matrix import KernelMatrix
from sketchlin.kernels.nystrom import nystrom
from sketchlin.sklearn._base import Transformer, as_seed
from sketchlin.sklearn._input import check_all_finite


class Nystroem(Transformer):
    """Features whose inner products approximate a kernel, from well-chosen landmarks.

    It stands in for `sklearn.kernel_approximation.Nystroem`, and calls `sketchlin.nystrom`.

    Parameters
    ----------
    kernel : str or callable, default "rbf"
        "rbf", "laplacian", "poly", "linear" and "cosine" take the library's fast path. Any other
        positive semidefinite kernel of `sklearn.metrics.pairwise_kernels` works too, as does a
        function of two rows, or "precomputed".
    gamma : float, "median" or None, default None
        None is 1 / n_features, as in scikit-learn. "median" scales it to the data, as
        `sketchlin.KernelMatrix` does.
    coef0, degree : optional
        For the polynomial kernel; by default 1 and 3.
    kernel_params : dict, optional
        Further arguments of the kernel.
    n_components : int, default 100
        The number of landmarks and of features. Above n_samples, `fit` warns and uses them all.
    landmarks : {"rpcholesky", "uniform"}, default "rpcholesky"
        "uniform" is scikit-learn's choice: quicker to fit, but it misses small clusters.
    random_state : None, int, RandomState or Generator
    n_jobs : optional
        Has no effect: the BLAS thread limit sets the number of threads.

    Attributes
    ----------
    components_ : matrix of shape (n_components, n_features)
        The landmarks.
    component_indices_ : ndarray of shape (n_components,)
        Their places in the training data.
    normalization_ : ndarray of shape (n_components, n_components)
        The features are ``kernel(X, components_) @ normalization_.T``.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from sketchlin.sklearn import Nystroem
    >>> Nystroem(gamma="median", random_state=0).fit_transform(load_digits().data).shape
    (1797, 100)
    """

    def __init__(
        self,
        kernel: str | Callable[..., float] = "rbf",
        *,
        gamma: float | str | None = None,
        coef0: float | None = None,
        degree: int | None = None,
        kernel_params: dict[str, Any] | None = None,
        n_components: int = 100,
        landmarks: str = "rpcholesky",
        random_state: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        self.kernel = kernel
        self.gamma = gamma
        self.coef0 = coef0
        self.degree = degree
        self.kernel_params = kernel_params
        self.n_components = n_components
        self.landmarks = landmarks
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(self, X: Matrix, y: object = None) -> Self:
        """Choose landmarks among the rows of `X`, of shape (n_samples, n_features)."""
        size = check_integer("n_components", self.n_components)
        landmarks = check_choice("landmarks", self.landmarks, ("rpcholesky", "uniform"))
        with self._fitting(X) as samples:
            check_all_finite(samples)
            if size > samples.shape[0]:
                warnings.warn(
                    f"n_components={size} exceeds n_samples={samples.shape[0]}, so every sample is "
                    "a landmark and there are only that many features.",
                    stacklevel=2,
                )
                size = samples.shape[0]
            kernel = None if self.kernel == "precomputed" else self._kernel_arguments(samples)
            K = samples if kernel is None else KernelMatrix(samples, **kernel)
            seed = as_seed(self.random_state)
            indices = np.asarray(nystrom(K, size, landmarks=landmarks, rng=seed).landmarks)
            chosen = samples.take_rows(indices)
            # The landmarks' own kernel gives the same features, and keeps no hold on the data.
            crossing = chosen[:, indices] if kernel is None else KernelMatrix(chosen, **kernel)
            self._approximation = nystrom(crossing, landmarks=np.arange(size))
            if isinstance(X, scipy.sparse.spmatrix):  # Whose `*` is not that of a sparse array.
                chosen = scipy.sparse.csr_matrix(chosen)
            self.components_, self.component_indices_, self._n_features_out = chosen, indices, size
        return self

    def transform(self, X: Matrix) -> Array:
        """The features of `X`, dense or sparse, of shape (n_samples, n_components)."""
        check_is_fitted(self, "components_")
        rows: Matrix = self._checked(X)
        if self.kernel == "precomputed":
            pick = functools.partial(_pick_columns, self.component_indices_)
            rows = rows.map_rows(pick, self._n_features_out, rows.dtype)
        return np.asarray(self._approximation.transform(rows))

    @property
    def normalization_(self) -> Array:
        """The map from a row's kernel values to its features, computed on every read."""
        check_is_fitted(self, "components_")
        return np.linalg.pinv(self._approximation.factor)

    def _kernel_arguments(self, samples: Operand) -> dict[str, Any]:
        """The arguments of `KernelMatrix`, with scikit-learn's defaults filled in."""
        named = {"gamma": self.gamma, "coef0": self.coef0, "degree": self.degree}
        named = {name: value for name, value in named.items() if value is not None}
        given = (self.kernel_params or {}) | named
        if callable(self.kernel):
            if named:
                raise ValueError(f"{named} cannot reach a callable kernel; use kernel_params.")
            return {"kernel": functools.partial(pairwise_kernels, metric=self.kernel, **given)}
        name = check_choice("kernel", self.kernel, [*kernel_metrics(), "precomputed"])
        name = "polynomial" if name == "poly" else name
        if name in ("linear", "cosine"):
            return {"kernel": name}
        if name not in ("rbf", "laplacian", "polynomial"):
            function = functools.partial(pairwise_kernels, metric=name, filter_params=True, **given)
            return {"kernel": function}
        given = {key: value for key, value in given.items() if value is not None}
        gamma = given.get("gamma", 1 / samples.shape[1])
        if isinstance(gamma, str):
            check_choice("gamma", gamma, ["median"])
            gamma = KernelMatrix(samples, name).gamma
        shape = {key: given[key] for key in ("degree", "coef0") if key in given}
        return {"kernel": name, "gamma": gamma} | (shape if name == "polynomial" else {})

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = self.kernel == "precomputed"
        return tags


def _pick_columns(indices: Array, block: Block, _: int, out: Array) -> None:
    check_finite(block, "X")
    out[...] = blocks.to_dense(block[:, indices])
