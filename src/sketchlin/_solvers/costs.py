"""The cost model behind ``method="auto"``.

Costs are seconds on a nominal two-core machine. Only their ratios matter.
"""

import math
from dataclasses import dataclass

from sketchlin._linalg.types import DType
from sketchlin._operands import Operand
from sketchlin._solvers.iteration import LEAST_BLOCK
from sketchlin._solvers.krylov import basis_limit

_FLOP = 1 / 70e9  # In double precision; single precision halves it.
# Before it multiplies, BLAS packs the block, which costs as much as this many more vectors.
_PACKING = 22
_SPARSE_FLOP = 0.25e-9
_STREAMED_ENTRY = 1e-9
# Reading an entry from disk or over a network, or computing it.
_FETCHED_ENTRY = 8e-9
_SCHEDULED_PASS = 0.1
_STEP_OVERHEAD = 6e-4
_EIGH = 1.6e-10  # Times size³.
_SVD = 4.5e-10


@dataclass(frozen=True)
class Costs:
    operand: Operand
    rank: int
    tol: float

    def _scale(self, dtype: DType) -> float:
        """The cost of arithmetic in `dtype`, against real double precision."""
        return dtype.itemsize / 8 * (2 if dtype.kind == "c" else 1)

    @property
    def _fetch(self) -> float:
        if self.operand.is_persisted:
            return _SCHEDULED_PASS
        return 0.0 if self.operand.in_memory else _FETCHED_ENTRY * self.operand.stored_entries

    def block(self) -> int:
        """The Krylov block: narrow blocks need fewer products, and wide ones fewer passes."""
        if self.operand.is_persisted:
            return max(32, self.rank + 12)
        if not self.operand.in_memory:
            return (
                max(32, self.rank + 12) if self.operand.is_sparse else max(48, 2 * self.rank + 16)
            )
        if self.operand.is_sparse or not self.operand.has_entries:
            return 8 * max(1, round(math.sqrt(self.rank) / 5))
        return max(2 * LEAST_BLOCK, 8 * round(math.sqrt(10 * self.rank) / 8))

    def product(self, width: int, dtype: DType) -> float:
        """One product with A, or with Aᴴ."""
        n, d = self.operand.shape
        if self.operand.is_sparse:
            work = _SPARSE_FLOP * 2 * self.operand.stored_entries * (width + 4)
            return (work + _STREAMED_ENTRY * (n + d) * width) * self._scale(dtype)
        return 2 * _FLOP * n * d * (width + _PACKING) * self._scale(dtype)

    def step(self, block: int, dtype: DType) -> float:
        """One fused product, and the orthogonalization that goes with it."""
        basis = min(2 * self.rank + 4 * block, self.operand.shape[1])
        upkeep = 4 * _FLOP * self.operand.shape[1] * basis * (block + _PACKING) * self._scale(dtype)
        return 2 * self.product(block, dtype) + self._fetch + upkeep + _STEP_OVERHEAD

    def step_in_checks(self, block: int, dtype: DType) -> float:
        return self.step(block, dtype) / _EIGH

    def krylov(self, block: int, dtype: DType) -> float:
        """A whole run, if the spectrum decays as that of real data does."""
        digits = -math.log10(self.tol)
        steps = (1.6 + 0.2 * digits) * self.rank / block + 2 + 0.8 * digits
        basis = min(steps * block, basis_limit(self.rank, block), self.operand.shape[1])
        return steps * self.step(block, dtype) + 3 * _EIGH * basis**3

    def gram(self, dtype: DType) -> float:
        """Forming AᴴA and finding its leading eigenvectors; infinite if it would be too large."""
        operand = self.operand
        n, d = operand.shape
        allowance = max(2**21, 4 * (n + d) * (self.rank + 32))
        if d * d > allowance and (operand.is_sparse or not operand.in_memory or d > n):
            return math.inf
        forming = _FLOP * n * d * (d + 2 * _PACKING) * self._scale(dtype)
        if not operand.has_entries:
            forming = 2 * self.product(d, dtype) * (1 if d <= 128 else 4)
        elif operand.is_sparse and operand.stored_entries < 0.05 * n * d:
            forming = 4e-9 * operand.stored_entries**2 / n + 2e-8 * (operand.stored_entries + d * d)
        share = min(1.0, 0.5 + 2.5 * self.rank / d)
        solving = (_EIGH * d**3 + 6e-8 * d**2) * share * self._scale(dtype)
        return forming + self._fetch + solving

    def finishing(self, dtype: DType) -> float:
        """Turning right vectors into triplets. Only at a high rank does this sway a choice."""
        n, d = self.operand.shape
        work = _FLOP * self.rank**2 * 3 * (n + d) + 1.5 * _SVD * self.rank**3
        return self.product(self.rank, dtype) + work * self._scale(dtype)

    def whole_svd(self, dtype: DType) -> float:
        """LAPACK on a dense copy, which leaves nothing to finish."""
        n, d = self.operand.shape
        return (_SVD * d**3 + 1e-7 * d**2 + 14 * _FLOP * (n - d) * d * d) * self._scale(dtype)

    def householder(self, dtype: DType) -> float:
        """The backward stable routes; infinite if they would need too much memory."""
        if math.isinf(self.gram(dtype)):
            return math.inf
        n, d = self.operand.shape
        work = 8 * _FLOP * n * d * (d + 8 * _PACKING) + _SVD * d**3 + 1e-7 * d**2
        return work * self._scale(dtype) + self._fetch
