"""The Nyström preconditioner for K + shift·I (Frangella, Tropp and Udell, 2023).

With K ≈ FFᴴ it is P = FFᴴ + D. Unlike the paper's, D = shift + θ diag(K) also holds the share θ of
K's trace that F leaves out. So P is definite without a shift, suits rows in mixed units, and is
Jacobi's preconditioner where F captures nothing.

With G = D^-½ F and GᴴG = VΛVᴴ, any power (I + GGᴴ)^p is I + G V Λ⁻¹((I + Λ)^p − I) Vᴴ Gᴴ.
"""

import math
from dataclasses import dataclass

import numpy as np

from sketchlin._linalg import blocks
from sketchlin._linalg.small import adjoint, descending_eigh
from sketchlin._linalg.types import Array, double_dtype, epsilon
from sketchlin._operands import Operand, as_operand
from sketchlin._runtime.memory import available_memory
from sketchlin.kernels.core_matrix import Violation
from sketchlin.kernels.kernel_matrix import KernelMatrix, KernelOperand
from sketchlin.kernels.nystrom import COPIES, try_nystrom


@dataclass(frozen=True)
class NystromPreconditioner:
    """Its methods map n×m arrays to n×m arrays, in double precision."""

    #: n×1.
    D: Array
    G: Array
    V: Array
    values: Array

    @property
    def logdet(self) -> float:
        return float(np.log(self.D).sum() + np.log1p(self.values).sum())

    def inverse(self, X: Array) -> Array:
        root = np.sqrt(self.D)
        solution: Array = self._power(X / root, -1) / root
        return solution

    def inverse_root(self, X: Array) -> Array:
        """RX, where P⁻¹ = RRᴴ. So Rᴴ(K + shift·I)R is near I."""
        image: Array = self._power(X, -0.5) / np.sqrt(self.D)
        return image

    def inverse_root_adjoint(self, X: Array) -> Array:
        """RᴴX. It is RX if K's diagonal is constant."""
        return self._power(X / np.sqrt(self.D), -0.5)

    def _power(self, X: Array, p: float) -> Array:
        gains = np.expm1(p * np.log1p(self.values)) / self.values
        coordinates = adjoint(adjoint(X) @ self.G @ self.V)
        image: Array = X + self.G @ (self.V @ (gains[:, None] * coordinates))
        return image


# With this many times √n columns, building it costs about as much as ten products with a held K.
_COLUMNS_PER_ROOT = 5
_MOST_BYTES = 2**30


def preconditioner_size(K: Operand, times: float = 1.0) -> int:
    """So many `times` the usual number of columns, or as many as there is room for."""
    n, copies = K.shape[0], COPIES if K.residence == "operator" else 1
    room = min(_MOST_BYTES, available_memory() // 2) // (copies * double_dtype(K.dtype).itemsize)
    return max(1, int(min(times * _COLUMNS_PER_ROOT * math.sqrt(n), n // 4, room // n)))


# P⁻¹ errs by eps·tr(K)/D, so D is at least this many times that.
_MARGIN = 100
# A component under this multiple of D changes the condition number too little to pay for itself.
_LEAST_USEFUL = 2.0


def nystrom_preconditioner(
    K: Operand,
    shift: float | Array,
    generator: np.random.Generator,
    size: int | None = None,
    landmarks: str = "rpcholesky",
) -> NystromPreconditioner | Violation:
    """Of any semidefinite K. The `shift` may be n×1, with a value for each row."""
    n, is_operator = K.shape[0], K.residence == "operator"
    sketch = try_nystrom(
        KernelMatrix._of(K.points, K.kernel) if isinstance(K, KernelOperand) else K,
        size or preconditioner_size(K),
        landmarks="gaussian" if is_operator else landmarks,
        rng=generator,
    )
    if isinstance(sketch, Violation):
        return sketch
    used = max(1, int(sketch._features.weights.any(axis=0).sum()))
    G = np.asarray(sketch.factor)
    used = used if 2 * used < G.shape[1] else G.shape[1]  # A few zero columns are not worth a copy.
    G = np.ascontiguousarray(G[:, :used], double_dtype(K.dtype))
    diagonal = np.full(n, sketch._mean_diagonal) if is_operator else K.diagonal().real
    share = max(sketch.trace_error, _MARGIN * n * epsilon(G.dtype))
    D = shift + share * diagonal.astype(np.float64)[:, None]
    D[D <= 0] = D.max() or 1.0
    G /= np.sqrt(D)
    gram = as_operand(G).sum_blocks(lambda block, _: blocks.gram(block), rows=max(4096, used))
    values, V = descending_eigh(gram)
    useful = int(np.count_nonzero(values > _LEAST_USEFUL))
    if 2 * useful < used:
        return NystromPreconditioner(D, G @ V[:, :useful], np.eye(useful), values[:useful])
    return NystromPreconditioner(D, G, V[:, values > 0], values[values > 0])
