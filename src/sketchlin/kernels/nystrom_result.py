"""The Nyström approximation, whose large parts are computed only when they are read."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchlin._linalg import blocks
from sketchlin._linalg.small import adjoint, descending_eigh, thin_svd
from sketchlin._linalg.types import (
    Array,
    DType,
    Matrix,
    Rows,
    double_dtype,
    epsilon,
    is_single,
    real_dtype,
)
from sketchlin._operands import Operand, as_operand
from sketchlin._operands.dispatch import as_columns, is_one_row
from sketchlin._operands.signs import column_signs
from sketchlin._runtime.checks import check_finite, check_real, warn_not_converged
from sketchlin._runtime.progress import show_progress
from sketchlin._runtime.result import Result, deferring
from sketchlin.kernels.core_matrix import factor_scale, noise_level
from sketchlin.kernels.functions import block_rows

# Rounding a solution may move its product with the matrix by this share of b.
_HARMLESS = 1e-3
# Components lost to rounding may move it by this share. The bound on that is seldom reached.
_HARMLESS_LOSS = 1e-2


@deferring("landmarks", "_mean_diagonal", "_features", "factor")
@dataclass(repr=False, eq=False)
class NystromResult(Result):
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

    landmarks: Any
    _order: int
    _mean_diagonal: Any
    _features: Any
    factor: Any

    @classmethod
    def _postponed(
        cls, order: int, work: Callable[[], "NystromResult"], check_factor: Callable[[], None]
    ) -> "NystromResult":
        """The result of `work`, which is done only once a part of it is read."""
        found = functools.cache(work)

        def factor() -> Rows:
            check_factor()
            return found().factor

        return cls(
            lambda: found().landmarks,
            order,
            lambda: found()._mean_diagonal,
            lambda: found()._features,
            factor,
        )

    @functools.cached_property
    def trace_error(self) -> float:
        factor = as_operand(self.factor)
        if not self._mean_diagonal:
            return 0.0
        dtype, c = double_dtype(self._features.weights.dtype), self._scale
        captured = factor.sum_blocks(
            lambda block, _: blocks.squared_norm(np.multiply(block, c, dtype=dtype))
        )
        return max(0.0, 1 - float(captured) / (c * self._mean_diagonal * c * self._order))

    @functools.cached_property
    def eigenvalues(self) -> Array:
        found, weights = self._double_eigenvalues, self._features.weights
        values = np.zeros(weights.shape[1], real_dtype(weights.dtype))
        values[: len(found)] = found
        return values

    @functools.cached_property
    def eigenvectors(self) -> Rows:
        factor = as_operand(self.factor)
        return _left_vectors(factor, *self._gram_eigenpairs, self._scale, factor.dtype)

    @property
    def _scale(self) -> float:
        """c, which keeps the squares of the factor F in range."""
        return factor_scale(self._mean_diagonal)

    @property
    def _double_eigenvalues(self) -> Array:
        """Without those of the factor's zero columns."""
        scaled = self._gram_eigenpairs[0]  # First, so that a factor too large is refused unread.
        values: Array = np.maximum(scaled, 0) / self._scale / self._scale
        return values

    @functools.cached_property
    def _double_eigenvectors(self) -> Rows:
        """A solve takes their span from b and divides by the shift, which magnifies any error."""
        factor = as_operand(self.factor)
        if not is_single(factor.dtype):
            return self.eigenvectors
        double = double_dtype(factor.dtype)
        return _left_vectors(factor, *self._gram_eigenpairs, self._scale, double)

    @functools.cached_property
    def _gram_eigenpairs(self) -> tuple[Array, Array]:
        """Of c²FᴴF, without the factor's zero columns."""
        factor, weights = as_operand(self.factor), self._features.weights
        used = np.count_nonzero(weights.any(axis=0))
        dtype, c = double_dtype(weights.dtype), self._scale
        return descending_eigh(
            factor.sum_blocks(
                lambda block, _: blocks.gram(np.multiply(block[:, :used], c, dtype=dtype))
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
        with show_progress(progress, "transform"):
            return self._features.transform(X)

    def solve(self, b: Matrix, *, shift: float = 0.0) -> Rows:
        """Solve (factor factorᴴ + shift I) x = b, in O(nr) for each right-hand side.

        Parameters
        ----------
        b : array of shape (n,) or (n, p)
        shift : float, default 0.0
            The ridge of kernel regression, or the noise variance of a Gaussian process. Zero gives
            the approximation's least-squares solution of least norm. Otherwise the relative
            distance from the solution for K itself is at most ``trace_error * trace(K) / shift``,
            and typically a tenth of that or less. If that bound exceeds 1, there is a
            `ConvergenceWarning`.

        Returns
        -------
        ndarray with the shape of `b`
            It is found in double precision. If the factor and `b` are single, so is the result,
            with a `ConvergenceWarning` if that is too coarse to hold it. A single factor also
            warns if its rounding hid components of K that may matter at this `shift`.
        """
        shift = check_real("shift", shift, include_low=True)
        right, is_vector = as_columns(b, "b"), is_one_row(b)
        if right.shape[0] != self._order:
            shape = right.shape[:1] if is_vector else right.shape
            raise ValueError(
                f"b has shape {shape}; pass a vector or matrix with {self._order} rows."
            )
        B = right.map_rows(
            lambda block, _, out: np.copyto(out, blocks.to_dense(block)),
            right.shape[1],
            right.dtype,
        )
        x = self._inverse_times(B, shift)
        self._warn_if_shift_is_swallowed(shift)
        if is_single(self.factor.dtype):
            dtype = np.result_type(self.factor.dtype, right.dtype)
            self._warn_if_too_coarse(x, B, shift, dtype)
            x = x.astype(dtype, copy=False)
        return x[:, 0] if is_vector else x

    def _inverse_times(self, B: Rows, shift: float) -> Rows:
        """(FFᴴ + shift I)⁺ B, however far FFᴴ is from K."""
        U, found = self._double_eigenvectors, self._double_eigenvalues
        values = np.zeros((U.shape[1], 1))
        values[: len(found), 0] = found
        with np.errstate(invalid="ignore"):
            coordinates = np.asarray(adjoint(U) @ B)
        check_finite(coordinates, "b")
        if shift:  # (UΛUᴴ + μI)⁻¹ = (I − UΛ(Λ + μI)⁻¹Uᴴ) / μ
            return (B - U @ (coordinates * (values / (values + shift)))) / shift
        noise = max(len(values) * epsilon(values.dtype), epsilon(self.factor.dtype))
        kept = values > noise * values[0]
        return U @ np.divide(coordinates, values, out=np.zeros_like(coordinates), where=kept)

    def _warn_if_shift_is_swallowed(self, shift: float) -> None:
        """With E = K − FFᴴ, x errs by (FFᴴ + μI)⁻¹E times the solution for K, and ‖E‖₂ ≤ tr E."""
        dtype, share = self.factor.dtype, max(self.trace_error, epsilon(np.dtype(np.float64)))
        if is_single(dtype) and share <= noise_level(self.factor.shape[1], dtype):
            return  # That is rounding, which `_warn_if_too_coarse` judges.
        if 0 < shift < (left_out := share * self._mean_diagonal * self._order):
            warn_not_converged(
                f"The approximation leaves out a trace of {left_out:.3g}, more than "
                f"shift={shift:g}, so x may be far from the solution for K itself. Call "
                f"sketchlin.solve(K, b, shift={shift:g}) for that, or nystrom with a larger size "
                f"and no rank (size={self._order} leaves only rounding)."
            )

    def _warn_if_too_coarse(self, x: Rows, B: Rows, shift: float, dtype: DType) -> None:
        """Single precision may have spoilt the factor, or may spoil x once that is `dtype`."""
        values = self._double_eigenvalues
        x_norms, b_norms = (
            np.asarray((abs(M).astype(float) ** 2).sum(axis=0)) ** 0.5 for M in (x, B)
        )
        # If rounding cut the factor short, `hidden` bounds the eigenvalues that it lost, as far as
        # they can matter: they cannot explain more of b than the residual shift·x.
        kernel, width = self._features.kernel, self._features.input_width
        hidden = 0.0
        if len(values) < min(self.factor.shape[1], kernel.most_rank(width) if kernel else width):
            # Any more than rounding leaves on each diagonal entry is the fault of the landmarks.
            most = self._order * noise_level(self.factor.shape[1], self.factor.dtype)
            share = min(max(self.trace_error, epsilon(self.factor.dtype)), most)
            hidden = min(share * self._mean_diagonal * self._order, shift, *values[-1:])
        # Rounding errs alike in all n directions of x, and the eigenvalues magnify some of them.
        gain = epsilon(dtype) * float(np.linalg.norm(values)) / math.sqrt(len(x))
        if (hidden * x_norms > _HARMLESS_LOSS * b_norms).any():
            warn_not_converged(
                f"With shift={shift:g}, {self.factor.dtype} is too coarse for K: its rounding "
                f"hides components beyond the first {len(values)}, which may matter. Pass a larger "
                "shift, centre and scale the points, or give nystrom double precision."
            )
        elif (gain * x_norms > _HARMLESS * b_norms).any():
            warn_not_converged(
                f"With shift={shift:g}, {dtype} is too coarse for the solution: its rounding shows "
                "in products with the factor. Pass a larger shift, or b in double precision."
            )

    def __getstate__(self) -> dict[str, Any]:
        # The factor itself, because the data behind it may be an open file.
        parts = ("factor", "landmarks", "_mean_diagonal", "_features")
        state = vars(self) | {name: getattr(self, name) for name in parts}
        state.pop("_double_eigenvectors", None)
        return state

    def _summary(self) -> dict[str, object]:
        facts: dict[str, object] = {
            "shape": (self._order, self._order),
            "rank": self._features.weights.shape[1],
            "landmarks": self.landmarks,
        }
        if isinstance(vars(self)["factor"], np.ndarray):
            facts["trace_error"] = self.trace_error
        return facts


def _left_vectors(factor: Operand, values: Array, vectors: Array, c: float, dtype: DType) -> Rows:
    """The factor's left singular vectors, from the eigenpairs of c²FᴴF.

    A Gram matrix loses the directions with small values, so a second one corrects the first.
    """
    used, width, rows = len(values), factor.shape[1], block_rows(factor, factor.shape[1] // 4 + 1)
    factor.check_output_fits(width, dtype, "pass nystrom a smaller rank")
    noise = epsilon(values.dtype)
    lengths = np.sqrt(np.maximum(values, noise * values.max(initial=0)))
    first = c * vectors / lengths
    gram = factor.sum_blocks(lambda block, _: blocks.gram(block[:, :used] @ first), rows=rows)
    squares, rotation = descending_eigh(gram)
    rotation, roots = rotation[:, squares > noise**0.5], np.sqrt(squares[squares > noise**0.5])
    second = rotation / roots @ thin_svd(roots[:, None] * adjoint(rotation) * lengths)[0]
    rank = second.shape[1]
    # Complete the basis by vectors that are zero below the first `width` rows.
    spare = np.empty((0, 0))
    if rank < width:
        head = factor.read(0, width)[:, :used] @ first @ second
        spare = np.linalg.qr(head, mode="complete")[0][:, rank:]

    def fill(block: Array, start: int, out: Array) -> None:
        out[:, :rank] = block[:, :used] @ first @ second
        out[:, rank:] = 0
        if len(part := spare[start : start + len(block)]):
            out[: len(part), rank:] = part

    U = factor.keep(factor.map_rows(fill, width, dtype, rows=rows))
    U *= column_signs(as_operand(U))
    return U
