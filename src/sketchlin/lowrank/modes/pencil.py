"""The problem Kv = λBv in double precision, and the last look at its eigenpairs."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from sketchlin._krylov.product import HermitianProduct
from sketchlin._linalg import blocks
from sketchlin._linalg.orthonormal import inner_products
from sketchlin._linalg.seeds import random_probes
from sketchlin._linalg.small import adjoint
from sketchlin._linalg.symmetry import Skew, check_random_product, hermitian_part
from sketchlin._linalg.types import Array, DType, double_dtype, epsilon, is_single, single_dtype
from sketchlin._operands import Operand, as_operand, forms
from sketchlin._operands.scaled import ScaledOperand, first_product
from sketchlin._plan.accuracy import FLOOR
from sketchlin.lowrank.last_look import typical_row_norm

# A shift keeps this many roundings of a row away from a value, so that its factor is sound.
_CLEARANCE = 4096
# A few heavy rows, such as those of a penalty, must not count as typical; nor must most.
_LIGHT_SHARE = 0.1
# An operator's entries are unknown. |K| is taken to be this many times the norm of a typical row.
_OPERATOR_SIZE = 4


@dataclass(frozen=True)
class Modes:
    """B-orthonormal rows, and what K and B themselves say of them."""

    #: The Rayleigh quotients.
    values: Array
    Vh: Array
    #: ‖Kv − λBv‖/‖Bv‖, less the rounding of those products.
    residuals: Array
    #: eps·|v|ᵀ(|K| + |λ||B|)|v|: how far the rounding of the entries could move each value.
    rounding: Array
    converged: bool = True

    def allowed(self, tol: float) -> Array:
        allowed: Array = tol * np.abs(self.values) + FLOOR * self.rounding
        return allowed

    def judged(self, claimed: Array, gaps: Array | float, tol: float, most: float) -> "Modes":
        """Converged if each residual r is within `most` and shows that its value meets `tol`.

        The error is at most r. It is about r² over a gap, if the value is the one `claimed`.
        """
        r, allowed = self.residuals, self.allowed(tol)
        agrees = (np.abs(self.values - claimed) <= allowed) & (r**2 <= allowed * gaps)
        is_right = ((r <= allowed) | agrees) & (r <= most)
        return replace(self, converged=self.converged and bool(is_right.all()))

    def nearest_to(self, point: float) -> "Modes":
        return self[nearest_first(self.values, point)]

    def __getitem__(self, which: Any) -> "Modes":
        parts = self.values, self.Vh, self.residuals, self.rounding
        values, Vh, residuals, rounding = (part[which] for part in parts)
        return Modes(values, Vh, residuals, rounding, self.converged)


@dataclass(frozen=True)
class Pencil:
    """K and B are arrays, CSR arrays or `LinearOperator`s. B is None for the identity."""

    K: Any
    B: Any

    @property
    def eps(self) -> float:
        """That of the products, which an operator may have in single precision."""
        return max(epsilon(M.dtype) for M in (self.K, self.B) if M is not None)

    @functools.cached_property
    def norm(self) -> float:
        """A lower bound on ‖K‖₂."""
        image = self.K @ random_probes(1, self.size, self.dtype)[0]
        return float(scipy.linalg.norm(image)) or 1.0  # BLAS's squares cannot overflow.

    @property
    def size(self) -> int:
        return int(self.K.shape[0])

    @property
    def dtype(self) -> DType:
        return double_dtype(self.K.dtype)

    def shifted(self, shift: float) -> Any:
        """K − shift·B."""
        B = scipy.sparse.eye_array(self.size, format="csr") if self.B is None else self.B
        if isinstance(self.K, LinearOperator) or isinstance(B, LinearOperator):
            return aslinearoperator(self.K) - shift * aslinearoperator(B)
        return self.K - shift * B

    def weighted(self, V: Array) -> Array:
        return V if self.B is None else self.B @ V

    def inner(self, rows: Array, others: Array) -> Array:
        return inner_products(adjoint(self.weighted(adjoint(rows))), others)

    def product(self, multiply: Callable[[Array], Array], tie: float | None) -> HermitianProduct:
        """From a function of columns that is self-adjoint in B's inner product."""
        return HermitianProduct(
            lambda Vh: adjoint(multiply(adjoint(Vh))), self.size, self.dtype, tie, inner=self.inner
        )

    @functools.cached_property
    def _absolute(self) -> tuple[Any, Any]:
        return _absolute(self.K), None if self.B is None else _absolute(self.B)

    @functools.cached_property
    def row_sums(self) -> Array:
        """Those of |K|. A zero row counts as the lightest of the others."""
        sums: Array = self._absolute[0] @ np.ones(self.size)
        return np.maximum(sums, sums[sums > 0].min() if sums.any() else 1.0)

    @property
    def least_rounding(self) -> float:
        return self.eps * float(self.row_sums.min())

    @functools.cached_property
    def typical_row(self) -> float:
        return float(np.quantile(self.row_sums, _LIGHT_SHARE, method="lower"))

    def clearance(self, shift: float = 0.0) -> float:
        return _CLEARANCE * epsilon(self.dtype) * (self.typical_row + abs(shift))

    @functools.cached_property
    def bounds(self) -> tuple[float, float]:
        """Gershgorin's, with each row's clearance; infinite for an operator, or with B."""
        if self.B is not None or isinstance(self.K, LinearOperator):
            return -np.inf, np.inf
        centres = self.K.diagonal().real
        radii = (1 + _CLEARANCE * self.eps) * self.row_sums - np.abs(centres)
        return float((centres - radii).min()), float((centres + radii).max())

    def look_at(self, Vh: Array, converged: bool = True) -> Modes:
        V = np.ascontiguousarray(adjoint(Vh))
        KV, BV, (abs_K, abs_B) = self.K @ V, self.weighted(V), self._absolute
        values, W = _dots(V, KV) / _dots(V, BV), np.abs(V)
        sizes = abs_K @ W + np.abs(values) * (W if abs_B is None else abs_B @ W)
        KV -= BV * values
        with np.errstate(over="ignore", invalid="ignore"):  # A NaN passes no test.
            excess = np.sqrt(_dots(KV, KV)) - FLOOR * self.eps * np.sqrt(_dots(sizes, sizes))
        residuals = np.maximum(excess, 0) / np.sqrt(_dots(BV, BV))
        rounding = np.maximum(self.eps * _dots(W, sizes), self.least_rounding)
        return Modes(values, Vh, residuals, rounding, converged)


def nearest_first(values: Array, point: float) -> Array:
    """Their order. Distances from a point far outside them would all round to one number."""
    return np.argsort(np.abs(values - np.clip(point, values.min(), values.max())), kind="stable")


def congruent(M: Any, d: Array) -> Any:
    """diag(d) M diag(d)."""
    D = scipy.sparse.diags_array(d, format="csr")
    if not isinstance(M, LinearOperator):
        return D @ M @ D
    return _operator(lambda V: D @ (M @ (D @ V)), M.shape, M.dtype)


def entries_of(A: Operand) -> Any:
    """The array or CSR array that the matrix is, if it is in memory; else None."""
    block = forms.held(A, A.stored_entries)
    return None if isinstance(block, blocks.ShiftedSparse) else block


def as_matrix(A: Operand, dtype: DType, *, needs_entries: bool = False) -> Any:
    """Its entries in `dtype`, if they are at hand or needed; else an operator of its precision."""
    if (entries := entries_of(A)) is not None or needs_entries:
        return (forms.dense(A) if entries is None else entries).astype(dtype, copy=False)
    own = single_dtype(dtype) if is_single(A.finest_dtype) else dtype
    return _operator(lambda V: np.asarray(A.times(adjoint(V))), A.shape, own)


def _operator(multiply: Callable[[Array], Array], shape: tuple[int, int], dtype: DType) -> Any:
    return LinearOperator(shape, lambda v: multiply(v.reshape(-1, 1)), matmat=multiply, dtype=dtype)


def hermitian_matrix(
    A: Operand, name: str, tol: float, *, needs_entries: bool = False
) -> tuple[Any, ScaledOperand, Skew]:
    """`as_matrix`, checked and scaled into range; and the asymmetry that was let pass."""
    dtype = double_dtype(A.dtype)
    M, damping = as_matrix(A, dtype, needs_entries=needs_entries), 1.0
    if not isinstance(M, LinearOperator):  # A penalty would hide the asymmetry of the other rows.
        diagonal = np.abs(np.nan_to_num(M.diagonal()))
        if typical := np.median(diagonal):
            damping = np.sqrt(typical / np.maximum(diagonal, typical))
    probes = random_probes(4, A.shape[0], dtype)
    image, scaled = first_product(A, name, probes * damping, of_gram=False)
    skew = check_random_product(probes, image * damping, "fill both of its triangles", tol, name)
    if isinstance(M, LinearOperator):
        return as_matrix(scaled.operand, dtype), scaled, skew
    return hermitian_part(scaled.scale.apply(M)), scaled, skew


def _absolute(M: Any) -> Any:
    if not isinstance(M, LinearOperator):
        return abs(M)
    size = _OPERATOR_SIZE * np.nan_to_num(typical_row_norm(as_operand(M)), posinf=0)
    return size * scipy.sparse.eye_array(M.shape[0])


def _dots(X: Array, Y: Array) -> Array:
    """Re xᴴy for each column."""
    dots: Array = np.einsum("ij,ij->j", X.conj(), Y).real
    return dots
