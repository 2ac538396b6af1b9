"""The Nyström approximation, whose large parts are computed only when they are read."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchlin._linalg.checks import check_finite, check_real
from sketchlin._linalg.display import Summarized
from sketchlin._linalg.small import adjoint, descending_eigh, thin_svd
from sketchlin._linalg.types import Array, Matrix, Rows, double_dtype, epsilon, real_dtype
from sketchlin._operands import Operand, as_operand, blocks, show_progress
from sketchlin._operands.columns import check_same_width
from sketchlin._operands.signs import column_signs
from sketchlin.kernels.functions import as_points, block_rows
from sketchlin.kernels.nystrom_features import FeatureMap


class _Deferred:
    """A dataclass field that may be given as a function, which the first read calls."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __set__(self, instance: object, value: Any) -> None:
        vars(instance)[self.name] = value

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        if instance is None:
            return self
        if callable(value := vars(instance)[self.name]):
            value = vars(instance)[self.name] = value()
        return value


@dataclass(repr=False, eq=False)
class NystromResult(Summarized):
    """K ≈ factor factorᴴ, as returned by `nystrom`.

    Below, r is `rank`, or `size` if no rank was given. Where K has a lower numerical rank, the last
    columns of the factor and the last eigenvalues are zero. For a kernel of a Dask array, the
    factor and the eigenvectors are Dask arrays.

    Attributes
    ----------
    factor : ndarray of shape (n, r)
        Features whose inner products approximate K. For a built-in kernel, the first read
        computes it from the data.
    eigenvalues : ndarray of shape (r,)
        Of the approximation, in descending order; none exceeds that of K.
    eigenvectors : ndarray of shape (n, r)
        Orthonormal columns, computed on the first read. In each, the first entry within 1% of the
        largest magnitude is real and positive.
    landmarks : ndarray of shape (size,) or None
        The indices of the chosen columns; None for a Gaussian sketch.
    trace_error : float
        trace(K − factor factorᴴ) / trace(K). The residual is positive semidefinite, so this bounds
        its spectral and Frobenius norms too. For a `LinearOperator` it is an estimate.
    """

    landmarks: Array | None
    _order: int
    _mean_diagonal: float
    _features: FeatureMap
    factor: _Deferred = _Deferred()

    @functools.cached_property
    def trace_error(self) -> float:
        if not self._mean_diagonal:
            return 0.0
        dtype, unit = double_dtype(self._features.weights.dtype), self._mean_diagonal**-0.5
        captured = as_operand(self.factor).sum_blocks(
            lambda block, _: blocks.squared_norm(np.multiply(block, unit, dtype=dtype))
        )
        return max(0.0, 1 - float(captured) / self._order)

    @functools.cached_property
    def eigenvalues(self) -> Array:
        values = np.zeros(self._features.weights.shape[1], real_dtype(self._features.weights.dtype))
        found = self._gram_eigenpairs[0]
        values[: len(found)] = np.maximum(found, 0) * self._mean_diagonal
        return values

    @functools.cached_property
    def eigenvectors(self) -> Rows:
        factor = as_operand(self.factor)
        return _left_vectors(factor, *self._gram_eigenpairs, self._mean_diagonal)

    @functools.cached_property
    def _gram_eigenpairs(self) -> tuple[Array, Array]:
        """Of factorᴴ factor over the mean diagonal, without the factor's zero columns."""
        weights = self._features.weights
        used = int(weights.any(axis=0).sum())
        dtype, unit = double_dtype(weights.dtype), (self._mean_diagonal or 1) ** -0.5
        return descending_eigh(
            as_operand(self.factor).sum_blocks(
                lambda block, _: blocks.gram(np.multiply(block[:, :used], unit, dtype=dtype))
            )
        )

    def transform(self, X: Matrix, *, progress: bool = False) -> Rows:
        """Features of new points, whose products with `factor` approximate the kernel.

        Parameters
        ----------
        X : matrix of shape (p, d)
            New points. If K was not a `KernelMatrix`, the p×n entries between the new points and
            the original ones; only the landmarks' columns are used.
        progress : bool, default False
            Show a progress bar.

        Returns
        -------
        ndarray of shape (p, r)
            For the original points, `factor`. A Dask array if `X` is one.
        """
        if self._features.kernel is None:
            rows = as_operand(X, "X", batch=True)
            check_same_width(rows.shape[1], self._features.input_width, "X")
        else:
            rows = as_points(X, width=self._features.input_width)
        with show_progress(progress, "transform"):
            return self._features.apply(rows)

    def solve(self, b: Matrix, *, shift: float = 0.0) -> Rows:
        """Solve (factor factorᴴ + shift I) x = b, in O(nr) for each right-hand side.

        Parameters
        ----------
        b : array of shape (n,) or (n, p)
        shift : float, default 0.0
            The ridge of kernel regression, or the noise variance of a Gaussian process. Zero gives
            the least-squares solution of least norm. The result is close to the solution for K
            itself once `shift` is well above ``trace_error * trace(K)``.

        Returns
        -------
        ndarray with the shape of `b`
        """
        shift = check_real("shift", shift, include_low=True)
        if np.ndim(b) not in (1, 2) or np.shape(b)[0] != self._order:
            raise ValueError(
                f"b has shape {np.shape(b)}; pass a vector or matrix with {self._order} rows."
            )
        right = as_operand(np.reshape(b, (self._order, -1)) if np.ndim(b) == 1 else b, "b")
        B = right.map_rows(
            lambda block, _, out: np.copyto(out, blocks.to_dense(block)),
            right.shape[1],
            right.dtype,
        )
        U, values = self.eigenvectors, self.eigenvalues[:, None]
        with np.errstate(invalid="ignore"):
            coordinates = np.asarray(adjoint(U) @ B)
        check_finite(coordinates, "b")
        if shift:
            x = (B - U @ (coordinates * (values / (values + shift)))) / shift
        else:
            kept = values > len(values) * epsilon(values.dtype) * values[0]
            x = U @ np.divide(coordinates, values, out=np.zeros_like(coordinates), where=kept)
        return x[:, 0] if np.ndim(b) == 1 else x

    def __getstate__(self) -> dict[str, Any]:
        # The factor itself, because the data behind it may be an open file.
        return {**vars(self), "factor": self.factor}

    def _summary(self) -> dict[str, object]:
        facts: dict[str, object] = {
            "shape": (self._order, self._order),
            "rank": self._features.weights.shape[1],
            "landmarks": self.landmarks,
        }
        if isinstance(vars(self)["factor"], np.ndarray):
            facts["trace_error"] = self.trace_error
        return facts


def _left_vectors(factor: Operand, values: Array, vectors: Array, scale: float) -> Rows:
    """The factor's left singular vectors, from the eigenpairs of its Gram matrix over `scale`.

    A Gram matrix loses the directions with small values, so a second one corrects the first.
    """
    used, width, rows = len(values), factor.shape[1], block_rows(factor, factor.shape[1] // 4 + 1)
    noise = epsilon(values.dtype)
    lengths = np.sqrt(np.maximum(values, noise * values.max(initial=0)))
    first = vectors / (lengths * scale**0.5)
    gram = factor.sum_blocks(lambda block, _: blocks.gram(block[:, :used] @ first), rows=rows)
    squares, rotation = descending_eigh(gram)
    rotation, roots = rotation[:, squares > noise**0.5], np.sqrt(squares[squares > noise**0.5])
    second = rotation / roots @ thin_svd(roots[:, None] * adjoint(rotation) * lengths)[0]
    rank = second.shape[1]
    # Vectors that live in the first rows, and are orthogonal to the others there, fill the rest.
    spare = np.empty((0, 0))
    if rank < width:
        head = factor.read(0, width)[:, :used] @ first @ second
        spare = np.linalg.qr(head, mode="complete")[0][:, rank:]

    def fill(block: Array, start: int, out: Array) -> None:
        out[:, :rank] = block[:, :used] @ first @ second
        out[:, rank:] = 0
        if len(part := spare[start : start + len(block)]):
            out[: len(part), rank:] = part

    U = factor.keep(factor.map_rows(fill, width, factor.dtype, rows=rows))
    U *= column_signs(as_operand(U))
    return U
