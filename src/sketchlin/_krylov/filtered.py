"""Subspace iteration on Chebyshev polynomials of a semidefinite matrix whose products are cheap.

Where Lanczos would spend its time on a large projected eigenproblem, this needs only matrix
products and Cholesky QR, and one small eigenproblem a step. Each round of a step damps the values
from zero to the block's lowest Rayleigh quotient. All arrays are small, so it calls BLAS directly.
"""

import math

import numpy as np

from sketchlin._krylov.chebyshev import Chebyshev
from sketchlin._krylov.product import HermitianProduct
from sketchlin._krylov.ritz import RitzPairs
from sketchlin._krylov.subspace import SubspaceIteration
from sketchlin._linalg.orthonormal import growth, triangular_inverse, unit_cholesky
from sketchlin._linalg.small import adjoint, descending_eigh
from sketchlin._linalg.types import Array, double_dtype, epsilon

# What a step multiplies the last wanted vector by, beside the unwanted ones. A random start needs
# far more, as its first rounds cut too low.
_FIRST_GAIN, _GAIN = 1000.0, 6.0
# Past these, a step ends with less gain: the block ends inside a cluster.
_MOST_DEGREE, _MOST_ROUNDS = 8, 8


class FilteredIteration(SubspaceIteration):
    """For the plain inner product, and with no locked vectors."""

    def is_short_of(self, count: int) -> bool:
        """The random start is not worth a review."""
        return self.steps == 1

    def step(self, rank: int) -> None:
        gain = math.log(_FIRST_GAIN if self.steps == 1 else _GAIN)
        self.steps += 1
        M = HermitianProduct(self._times, self.product.size, self.product.dtype)
        for later_rounds in reversed(range(_MOST_ROUNDS)):
            Q, W = self._Q, self._W
            quotients = -np.sort(-np.vecdot(Q, W).real.astype(np.float64))
            wanted = quotients[:rank][-1]
            # Random vectors have quotients far under λ₁, but ‖Mq‖²/qᴴMq comes near it.
            first = max(quotients[0], np.vecdot(W, W).real.sum() / (quotients.sum() or 1))
            p = _filter(first, wanted, quotients[-1], gain, epsilon(M.dtype))
            gain -= math.log(max(float(p(np.array(wanted))), 1))
            is_last = gain <= 0 or not later_rounds
            self._Q = _cholesky_qr(p.times(M, Q, W))
            if is_last:  # Twice is enough to be orthonormal to rounding.
                self._Q = _cholesky_qr(self._Q)
            self._W = self._times(self._Q)
            if is_last:
                return

    def ritz_pairs(self) -> RitzPairs:
        Q, W = self._Q, self._W
        theta, S = descending_eigh(W @ adjoint(Q))
        self._Q, self._W = Q, W = adjoint(S) @ Q, adjoint(S) @ W
        residuals = np.linalg.norm(W - theta[:, None] * Q, axis=1).astype(np.float64)
        return self._pairs(theta.astype(np.float64), residuals, Q @ adjoint(self._start))


# As a share of the last wanted value. At that value itself, a cut would damp nothing.
_HIGHEST_CUT = 0.97


def _filter(first: float, wanted: float, cut: float, gain: float, eps: float) -> Chebyshev:
    """Of the degree that has this log `gain`, unless the first vector would drown the others."""
    cut = max(min(cut, _HIGHEST_CUT * wanted), eps * abs(first)) or 1.0
    # Tₘ(x) ≈ exp(m·acosh x)/2.
    at_first, at_wanted = (math.acosh(max(2 * x / cut - 1, 1 + eps)) for x in (first, wanted))
    degree = min((gain + math.log(2)) / at_wanted + 1, -math.log(eps) / at_first, _MOST_DEGREE)
    return Chebyshev(max(int(degree), 1), cut / 2, cut / 2)


def _cholesky_qr(rows: Array) -> Array:
    """Nearly orthonormal rows with the same span, from the lowest precision that parts them."""
    for dtype in (rows.dtype, double_dtype(rows.dtype)):
        X = np.ascontiguousarray(rows, dtype)
        with np.errstate(over="ignore", invalid="ignore"):  # The growth then shows it.
            norms, L = unit_cholesky(X @ adjoint(X))
        # They come out orthonormal to about eps times the square of the growth.
        if L is not None and growth(inverse := triangular_inverse(L)) ** 2 * epsilon(dtype) < 0.01:
            return np.asarray((inverse / norms).astype(dtype) @ X, rows.dtype)
    return np.ascontiguousarray(adjoint(np.linalg.qr(adjoint(X))[0]), rows.dtype)
