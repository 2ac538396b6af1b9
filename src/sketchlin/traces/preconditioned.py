"""A = K + shift·I as Rᴴ A R, where P⁻¹ = RRᴴ for a preconditioner P whose determinant is known."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchlin._linalg.scaling import is_moderate
from sketchlin._linalg.small import adjoint
from sketchlin._linalg.types import Array, DType, double_dtype, epsilon, single_dtype
from sketchlin._operands import Operand, as_operand
from sketchlin._operands.by_products import ProductOperand
from sketchlin._runtime.memory import can_spare
from sketchlin.kernels.core_matrix import Violation
from sketchlin.kernels.kernel_matrix import KernelOperand, is_built_in_kernel
from sketchlin.kernels.preconditioner import nystrom_preconditioner, preconditioner_size
from sketchlin.traces.plan import MOST_ENTRIES


@dataclass(frozen=True)
class Preconditioned:
    operand: Operand
    #: log det P.
    logdet: float = 0.0
    #: If positive, no eigenvalue of `operand` is below it.
    least: float = 0.0
    #: Those that P took.
    products: int = 0


def by_diagonal(H: Any, diagonal: Array) -> Preconditioned:
    """H is the sparse A, scaled to a unit diagonal. Gershgorin's discs bound its eigenvalues."""
    root = np.sqrt(diagonal)
    least = 2 - float((abs(H) @ root / root).max())
    # Discs that just touch zero, as a Laplacian's do, may miss it by rounding.
    least -= math.sqrt(epsilon(H.dtype))
    return Preconditioned(as_operand(H), float(np.log(diagonal).sum()), max(least, 0.0))


# Each column of an operator's approximation costs a product, which may be spent in vain.
_MOST_OPERATOR_COLUMNS = 200
# The noise of a product stays under this share of `tol`, and may always be as large as the second.
_NOISE_SHARE, _LEAST_NOISE = 0.1, 1e-6


def by_nystrom(
    K: Operand, shift: float, tol: float, generator: np.random.Generator
) -> Preconditioned:
    """P is I unless K could be near a low rank, and proves semidefinite."""
    n, is_operator = K.shape[0], K.residence == "operator"
    if K.is_sparse or shift < 0 or (is_operator and not shift):
        return Preconditioned(_shifted(K, shift))
    size = preconditioner_size(K)
    if is_operator:
        size = min(size, _MOST_OPERATOR_COLUMNS, max(1, MOST_ENTRIES // 4 // n))
    P, products = nystrom_preconditioner(K, shift, generator, size), size * is_operator
    if isinstance(P, Violation):
        return Preconditioned(_shifted(K, shift), products=products)

    # R magnifies the rounding of K's products by about √n times K's diagonal over D.
    noise = max(_NOISE_SHARE * tol, _LEAST_NOISE)
    most_eps = noise / math.sqrt(n) / (1 + P.values.sum() / n)
    if epsilon(K.finest_dtype) > most_eps:
        return Preconditioned(_shifted(K, shift), products=products)
    single = single_dtype(K.dtype)
    may_be_single = epsilon(single) <= most_eps and is_moderate(P.D, single).all()
    times_K = _product(K, single if may_be_single else K.finest_dtype)

    def times(V: Array) -> Array:
        V = P.inverse_root(V)
        return P.inverse_root_adjoint(times_K(V) + shift * V)

    # For a semidefinite K, FFᴴ ≤ K, and so Rᴴ A R ≥ shift / D. Noise takes a little of that.
    least = shift / P.D.max() - noise if is_built_in_kernel(K) else 0.0
    B = ProductOperand(K.shape, double_dtype(K.dtype), times, times, K.tally)
    return Preconditioned(B, P.logdet, max(least, 0.0), products)


def _shifted(K: Operand, shift: float) -> Operand:
    times_K = _product(K, K.finest_dtype)

    def times(V: Array) -> Array:
        return times_K(V) + shift * V

    if not shift and not isinstance(K, KernelOperand):
        return K
    return ProductOperand(K.shape, K.dtype, times, times, K.tally, K.finest_dtype)


_MOST_HELD_BYTES = 2**31


def _product(K: Operand, dtype: DType) -> Callable[[Array], Array]:
    """V ↦ KV. A kernel is evaluated in `dtype`, and only once if there is room for half of it."""
    if not isinstance(K, KernelOperand):
        return lambda V: np.asarray(K.times(adjoint(V)))
    size = K.stored_entries / 2 * dtype.itemsize
    return K.product(dtype, hold=size <= _MOST_HELD_BYTES and can_spare(size))
