"""`GaussianRandomProjection` and `SparseRandomProjection`, which hold their random matrices."""

import functools
import math
import warnings
from typing import Any, Self

import numpy as np
import scipy.sparse
from sklearn.exceptions import DataDimensionalityWarning
from sklearn.random_projection import johnson_lindenstrauss_min_dim
from sklearn.utils.validation import check_is_fitted

from sketchlin._linalg import blocks
from sketchlin._linalg.seeds import as_generator
from sketchlin._linalg.types import Array, Matrix
from sketchlin._operands import Block, Operand
from sketchlin._operands.row_source import BLOCK_ENTRIES, stack
from sketchlin._runtime.checks import (
    check_choice,
    check_finite,
    check_fits_in_memory,
    check_flag,
    check_integer,
    check_real,
    warn_not_converged,
)
from sketchlin.sketches.projections.products import overflow_error, right_product
from sketchlin.sketches.projections.project import projection_for_distances
from sketchlin.sketches.projections.sparse import SparseProjection
from sketchlin.sketches.projections.sparse_sections import SparseSection
from sketchlin.sklearn._base import Transformer, as_seed
from sketchlin.sklearn._input import as_configured_csr, as_samples, check_all_finite, check_width


class _StoredProjection(Transformer):
    n_components: int | str
    eps: float
    compute_inverse_components: bool
    random_state: Any

    def fit(self, X: Matrix, y: object = None) -> Self:
        """Draw the projection for data of the shape of `X`, (n_samples, n_features)."""
        inverts = check_flag("compute_inverse_components", self.compute_inverse_components)
        with self._fitting(X) as samples:
            size = self._size(*samples.shape)
            check_all_finite(samples)
            self.components_ = self._draw(size, samples, as_generator(as_seed(self.random_state)))
            self.n_components_ = self._n_features_out = size
            self.__dict__.pop("inverse_components_", None)
            if inverts:
                self.inverse_components_ = self._inverse()
        return self

    def inverse_transform(self, X: Matrix) -> Array:
        """The shortest rows that project to `X`, as a dense array."""
        check_is_fitted(self, "components_")
        projected = check_width(as_samples(X), self.n_components_)
        inverse = vars(self).get("inverse_components_")
        return np.asarray(
            projected.times(self._inverse() if inverse is None else inverse, name="X")
        )

    def _size(self, n: int, d: int) -> int:
        eps = check_real("eps", self.eps)
        if self.n_components != "auto":
            size = check_integer("n_components", self.n_components)
            if size > d:
                warnings.warn(
                    f"n_components={size} exceeds the {d} features, so the rows get longer.",
                    DataDimensionalityWarning,
                    stacklevel=3,
                )
            return size
        size = int(johnson_lindenstrauss_min_dim(n, eps=check_real("eps", eps, high=1.0)))
        if not 0 < size <= d:
            raise ValueError(
                f"eps={eps!r} calls for {size:,} components with n_samples={n}, and X has "
                f"n_features={d}; pass a larger eps, or a count as n_components."
            )
        return size

    def _inverse(self) -> Array:
        shape = self.components_.shape
        check_fits_in_memory("The pseudo-inverse", (4, *shape), "f8", "lower n_components")
        dense = blocks.to_dense(self.components_)
        return np.linalg.pinv(dense, rtol=max(shape) * np.finfo(dense.dtype).eps)

    def _draw(self, size: int, samples: Operand, generator: np.random.Generator) -> Any:
        raise NotImplementedError

    def _dense_product(self, samples: Operand) -> Array:
        components = blocks.cast(self.components_, samples.dtype)
        fill = functools.partial(_fill, components)
        return np.asarray(
            right_product(samples, fill, components.shape[0], lambda: blocks.to_dense(components))
        )


class GaussianRandomProjection(_StoredProjection):
    """Shorten rows by a matrix of independent normal entries, nearly keeping their distances.

    It stands in for `sklearn.random_projection.GaussianRandomProjection`. `RandomProjection` is
    faster, and stores no matrix.

    Parameters
    ----------
    n_components : int or "auto", default "auto"
        "auto" is the number that keeps the squared distances of n_samples rows within `eps`.
    eps : float, default 0.1
    compute_inverse_components : bool, default False
        Find the pseudo-inverse in `fit`, not in each call of `inverse_transform`.
    random_state : None, int, RandomState or Generator

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_features)
    inverse_components_ : ndarray of shape (n_features, n_components)
        Only with `compute_inverse_components`.
    n_components_, n_features_in_ : int

    Examples
    --------
    >>> import numpy as np
    >>> from sketchlin.sklearn import GaussianRandomProjection
    >>> GaussianRandomProjection(eps=0.5).fit_transform(np.ones((100, 5000))).shape
    (100, 221)
    """

    def __init__(
        self,
        n_components: int | str = "auto",
        *,
        eps: float = 0.1,
        compute_inverse_components: bool = False,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.eps = eps
        self.compute_inverse_components = compute_inverse_components
        self.random_state = random_state

    def transform(self, X: Matrix) -> Array:
        """Project `X`, dense or sparse, to shape (n_samples, n_components)."""
        check_is_fitted(self, "components_")
        return self._dense_product(self._checked(X))

    def _draw(self, size: int, samples: Operand, generator: np.random.Generator) -> Array:
        shape, rows = (samples.shape[1], size), max(1, BLOCK_ENTRIES // size)
        check_fits_in_memory("The random matrix", shape, samples.dtype, "use RandomProjection")
        transposed = np.empty(shape, samples.dtype)  # Sparse data would copy the other order.
        for part in np.split(transposed, range(rows, len(transposed), rows)):
            np.multiply(generator.standard_normal(part.shape), size**-0.5, out=part)
        return transposed.T


class SparseRandomProjection(_StoredProjection):
    """Shorten rows by a sparse matrix of random signs, nearly keeping their distances.

    It stands in for `sklearn.random_projection.SparseRandomProjection`. The non-zeros are shared
    out evenly among the features, so none is dropped if there are enough to go round.

    Parameters
    ----------
    n_components : int or "auto", default "auto"
        "auto" is the number that keeps the squared distances of n_samples rows within `eps`. If
        some rows are too sparse for that at this `density`, `fit` warns.
    density : float or "auto", default "auto"
        The share of non-zero entries; "auto" is 1 / √n_features.
    eps : float, default 0.1
    dense_output : bool, default False
        Otherwise a SciPy sparse input gives a sparse output.
    compute_inverse_components : bool, default False
        Find the pseudo-inverse in `fit`, not in each call of `inverse_transform`.
    random_state : None, int, RandomState or Generator

    Attributes
    ----------
    components_ : csr_matrix or csr_array of shape (n_components, n_features)
    inverse_components_ : ndarray of shape (n_features, n_components)
        Only with `compute_inverse_components`.
    density_ : float
    n_components_, n_features_in_ : int

    Examples
    --------
    >>> import numpy as np
    >>> from sketchlin.sklearn import SparseRandomProjection
    >>> model = SparseRandomProjection(200).fit(np.ones((5, 10_000)))
    >>> model.density_, model.components_.nnz
    (0.01, 20000)
    """

    def __init__(
        self,
        n_components: int | str = "auto",
        *,
        density: float | str = "auto",
        eps: float = 0.1,
        dense_output: bool = False,
        compute_inverse_components: bool = False,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.density = density
        self.eps = eps
        self.dense_output = dense_output
        self.compute_inverse_components = compute_inverse_components
        self.random_state = random_state

    def transform(self, X: Matrix) -> Any:
        """Project `X`, dense or sparse, to shape (n_samples, n_components)."""
        check_is_fitted(self, "components_")
        samples = self._checked(X)
        if self.dense_output or not scipy.sparse.issparse(X):
            return self._dense_product(samples)
        transposed = self.components_.T.tocsr().astype(samples.dtype, copy=False)

        parts = samples.collect(lambda block, _: _checked_product(block, block @ transposed))
        product = stack(parts) if len(parts) > 1 else parts[0]
        return as_configured_csr(product) if isinstance(X, scipy.sparse.spmatrix) else product

    def _draw(self, size: int, samples: Operand, generator: np.random.Generator) -> Any:
        check_flag("dense_output", self.dense_output)
        d = samples.shape[1]
        if isinstance(self.density, str):
            check_choice("density", self.density, ["auto"])
            self.density_ = 1 / math.sqrt(d)
        else:
            self.density_ = check_real("density", self.density, high=1.0, include_high=True)
        total = max(1, round(self.density_ * size * d))
        check_fits_in_memory("The random matrix", (6, total), "f8", "use RandomProjection")
        if self.n_components == "auto":
            self._check_eps(samples, size)
        return _even_signs((size, d), total, (self.density_ * size) ** -0.5, samples, generator)

    def _check_eps(self, samples: Operand, size: int) -> None:
        """Each row must meet as many non-zeros as a one-hot row would need."""
        safe = projection_for_distances("sparse", samples.shape[0], self.eps, 0)
        assert isinstance(safe, SparseProjection)
        needed = min(safe.nonzeros / size, 1.0)
        fewest = samples.fold(lambda: math.inf, lambda m, block, _: min(m, _fewest(block)), min)
        if fewest * self.density_ < needed:
            warn_not_converged(
                f"density={self.density!r} may not keep the distances of rows with only {fewest} "
                f"non-zeros within eps={self.eps!r}; pass density={min(1.01 * needed, 1):.3g}, or "
                "use RandomProjection."
            )


def _even_signs(
    shape: tuple[int, int],
    total: int,
    magnitude: float,
    samples: Operand,
    generator: np.random.Generator,
) -> Any:
    """`total` entries. A column cuts the rows into a band for each of its own, so none collide."""
    size, d = shape
    counts = np.full(d, total // d)
    counts[generator.choice(d, total % d, replace=False)] += 1
    pointers = np.concatenate([[0], np.cumsum(counts)])
    band, bands = np.arange(total) - pointers[:-1].repeat(counts), counts.repeat(counts)
    low, high = band * size // bands, (band + 1) * size // bands
    rows = low + (generator.random(total) * (high - low)).astype(np.intp)
    # Bands differ in height, so without a random turn some rows would be denser than others.
    rows = (rows + generator.integers(size, size=d).repeat(counts)) % size
    values = np.array([magnitude, -magnitude], samples.dtype)[generator.integers(2, size=total)]
    return as_configured_csr(scipy.sparse.csc_matrix((values, rows, pointers), shape=shape))


def _fewest(block: Block) -> float:
    """The fewest non-zeros in a row that has any."""
    counts = np.asarray((block != 0).sum(axis=1))
    return int(counts[counts > 0].min()) if counts.any() else math.inf


def _fill(components: Block, block: Block, _: int, out: Array) -> None:
    with np.errstate(all="ignore"):
        if isinstance(components, np.ndarray):
            blocks.times(block, components, out)
        elif isinstance(block, np.ndarray):
            SparseSection(components.T).multiply(block.T, out.T, add=False)
        else:
            (block @ components.T).toarray(out=out)
    _checked_product(block, out)


def _checked_product(block: Block, product: Block) -> Block:
    check_finite(block, "X")
    if not np.isfinite(product if isinstance(product, np.ndarray) else product.data).all():
        raise overflow_error("X", product.dtype)
    return product
