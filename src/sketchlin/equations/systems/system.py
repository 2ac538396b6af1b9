"""The matrix A = K + shift·I of a system: its products, its diagonal and its explicit form."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from sketchlin._linalg import blocks
from sketchlin._linalg.factorization import FactoringCost, factoring_cost
from sketchlin._linalg.scaling import Scale, largest_entry
from sketchlin._linalg.seeds import random_probes
from sketchlin._linalg.small import adjoint
from sketchlin._linalg.symmetry import check_random_product
from sketchlin._linalg.types import Array, DType, double_dtype, epsilon
from sketchlin._operands import Operand, forms
from sketchlin.kernels.kernel_matrix import KernelOperand, at_hand, is_built_in_kernel


class NotSemidefiniteError(ValueError):
    """So that a caller with another way for such a matrix can take it."""


def indefinite(evidence: str) -> NotSemidefiniteError:
    return NotSemidefiniteError(
        f"K + shift·I is indefinite, not positive semidefinite: {evidence}. Pass a larger shift "
        "if rounding made it so; otherwise use SciPy's solve, spsolve or minres."
    )


# Entries that come from distances may err by this share even in double precision.
_LEAST_NOISE = 1e-13
# ‖K‖_F/√n is at least this many times the mean eigenvalue of A if a few values tower over the rest.
_TOWERING = 3


class System:
    """The `shift` is a number, or n×1 with one for each row."""

    def __init__(self, K: Operand, shift: float | Array, tol: float) -> None:
        self.K, self.shift, self.n = at_hand(K, tol * np.min(shift)), shift, K.shape[0]
        self.kernel = self.K if isinstance(self.K, KernelOperand) else None
        self.dtype = double_dtype(K.dtype)
        #: How far rounding may have moved an eigenvalue, as a share of the diagonal.
        self.noise = self.K.row_entries * max(epsilon(self.K.dtype), _LEAST_NOISE)
        self.sparse: Any = None
        if self.K.is_sparse and self.K.residence == "memory":
            self.sparse = blocks.cast(forms.loaded(self.K), self.dtype)
        norm, mean = (math.inf, 0.0) if is_built_in_kernel(self.K) else self._probe(tol)
        #: Positive, n×1, and standing for A's diagonal.
        self.diagonal = self._diagonal(norm)
        self.has_low_rank_part = norm > _TOWERING * (mean + np.mean(shift))

    def times(self, V: Array, precision: DType | None = None) -> Array:
        """AV in double precision, though K's part may be computed in a lower one."""
        if self.sparse is None:
            return self._shifted(np.asarray(self.K.times(adjoint(V), precision)), V)
        self.K.tally.passes += 1
        return self._shifted(self.sparse @ V, V)

    def product(self, precision: DType, *, hold: bool) -> Callable[[Array], Array]:
        """`times` for an iteration. It may `hold` a kernel's tiles for as long as it lives."""
        if not hold or (K := self.kernel) is None:
            return functools.partial(self.times, precision=precision)
        times_K = K.product(precision, hold=True)

        def times(V: Array) -> Array:
            K.tally.passes += 1
            return self._shifted(times_K(V), V)

        return times

    def explicit(self, dtype: DType, jitter: float = 0.0) -> Any:
        """A new sparse matrix or array, with that share of the diagonal added to it."""
        added = (self.shift + jitter * self.diagonal)[:, 0]
        if self.sparse is not None:
            return (self.sparse + scipy.sparse.diags_array(added)).astype(dtype, copy=False)
        K = forms.dense(self.K)
        # LAPACK reads columns, and the adjoint has them in place without a slow transposition.
        A = np.array(K if K.flags.f_contiguous else adjoint(K), dtype, order="F")
        A[np.diag_indices(self.n)] += added
        return A

    @functools.cached_property
    def sparse_factoring(self) -> FactoringCost:
        return factoring_cost(self.sparse)

    def _shifted(self, KV: Array, V: Array) -> Array:
        AV: Array = KV + self.shift * V if np.ndim(self.shift) or self.shift else KV
        return AV

    def _probe(self, tol: float) -> tuple[float, float]:
        """Estimate ‖K‖_F/√n and tr(K)/n. Refuse a K that is not finite or not Hermitian."""
        Vh = random_probes(2, self.n, self.dtype)
        with np.errstate(invalid="ignore", over="ignore"):
            if self.sparse is None:
                image = adjoint(np.asarray(self.K.times(Vh)))
            else:  # SciPy's product with one vector is by far its fastest.
                image = np.array([self.sparse @ v.conj() for v in Vh]).conj()
        scale = Scale.to_unit(largest_entry(image, "K"))
        image = scale.apply(image)
        skew = check_random_product(Vh, image, "", math.inf)
        norm = skew.size / math.sqrt(self.n)
        if skew.noise > tol * norm:
            raise NotSemidefiniteError(
                "K is not symmetric or Hermitian; pass (K + K.conj().T) / 2, or use lstsq."
            )
        return scale.undo(norm), scale.undo(float(np.vdot(Vh, image).real) / 2)

    def _diagonal(self, norm: float) -> Array:
        if self.K.residence == "operator":
            own = np.full(self.n, norm)
        else:
            own = (self.K if self.sparse is None else self.sparse).diagonal().real
        diagonal: Array = own.astype(np.float64)[:, None] + self.shift
        least, largest = diagonal.min(), diagonal.max()
        if least < -self.noise * largest or largest < 0:
            raise indefinite(f"its diagonal has the entry {least:.3g}")
        diagonal[diagonal <= 0] = largest or norm or 1.0
        return diagonal
