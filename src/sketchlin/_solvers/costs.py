"""A problem without its matrix, and what each route would cost on it.

Costs are seconds on a nominal two-core machine. Only their ratios matter: the coefficients are
fitted roughly, and `python -m benchmarks sweep` shows where a choice that follows from them loses.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal

from sketchlin._linalg.types import DType
from sketchlin._operands import Operand, blocks
from sketchlin._solvers.accuracy import Goal
from sketchlin._solvers.eigen.lanczos import basis_limit
from sketchlin._solvers.eigen.solver import LEAST_BLOCK

_FLOP = 1 / 70e9  # In double precision; single precision halves it.
# Before it multiplies, BLAS packs the block, which costs as much as this many more vectors.
_PACKING = 22
_ENTRY = 1e-9  # Writing one to memory.
_CALLS = 4e-4  # Python's share of a step.
_EIGH, _SVD = 1.6e-10, 3.3e-10  # Times size³.


@dataclass(frozen=True)
class Problem:
    shape: tuple[int, int]
    dtype: DType
    rank: int
    tol: float
    #: Whether the left vectors are wanted too.
    with_left: bool = True
    #: None if the matrix is dense.
    nonzeros: int | None = None
    #: "workers" is a persisted Dask array; "storage" is read or computed anew on each pass.
    source: Literal["memory", "operator", "workers", "storage"] = "memory"
    #: If not, the rank is a guess, and the true one follows from an error.
    is_rank_known: bool = True

    @classmethod
    def of(cls, operand: Operand, goal: Goal, tol: float, with_left: bool) -> "Problem":
        is_known = goal.tail_share is None
        rank = goal.rank if is_known else min(20, *operand.shape)
        nonzeros = operand.stored_entries if operand.is_sparse else None
        source: Literal["memory", "operator", "workers", "storage"] = "memory"
        if not operand.has_entries:
            source = "operator"
        elif not operand.in_memory:
            source = "workers" if operand.is_persisted else "storage"
        return cls(operand.shape, operand.dtype, rank, tol, with_left, nonzeros, source, is_known)

    @property
    def has_dear_passes(self) -> bool:
        return self.source in ("workers", "storage")

    def on_its_gram(self) -> "Problem":
        """Iterating on a formed Gram matrix costs what it does on a matrix of half its rows."""
        d = self.shape[1]
        # No pass is at stake here, so an unknown rank is better guessed high.
        rank = self.rank if self.is_rank_known else min(100, d)
        return Problem((d // 2, d), self.dtype, rank, self.tol)


def block(problem: Problem) -> int:
    """The Lanczos block: narrow blocks need fewer products, and wide ones fewer passes."""
    is_dense = problem.nonzeros is None and problem.source != "operator"
    if problem.has_dear_passes:
        return max(48, 2 * problem.rank + 16) if is_dense else max(32, problem.rank + 12)
    if is_dense:
        return max(2 * LEAST_BLOCK, 8 * round(math.sqrt(10 * problem.rank) / 8))
    # A sparse product costs little more for 16 vectors than for 8; an operator's may cost twice.
    return 8 * max(1, round(problem.rank**0.25 / (2.2 if problem.source == "operator" else 1.3)))


def step(problem: Problem, width: int, dtype: DType) -> float:
    """One fused product, and the orthogonalization that goes with it."""
    d = problem.shape[1]
    upkeep = 4 * _FLOP * d * min(2 * problem.rank + 4 * width, d) * (width + _PACKING)
    return 2 * _product(problem, width, dtype) + _fetch(problem) + upkeep * _scale(dtype) + _CALLS


def cheap_size(problem: Problem, width: int, dtype: DType) -> float:
    """The order of an eigenproblem that costs as much as a step."""
    return float((step(problem, width, dtype) / _EIGH) ** (1 / 3))


def flatness(problem: Problem) -> float:
    """Dense data's values fall steadily; sparse counts soon reach a bulk that takes more steps."""
    return 1.0 if problem.nonzeros is None else 1 + min(problem.rank / 32, 1)


def lanczos(problem: Problem, dtype: DType) -> float:
    """A whole run."""
    width, digits = block(problem), -math.log10(problem.tol)
    steps = (1.6 + 0.2 * digits) * problem.rank / width + 2 + 0.8 * digits
    steps *= flatness(problem)
    basis = min(steps * width, basis_limit(problem.rank, width), problem.shape[1])
    # A direct route's cost is certain, whereas a flat spectrum would multiply this one.
    return 1.25 * (steps * step(problem, width, dtype) + 3 * _EIGH * basis**3)


def gram(problem: Problem, dtype: DType) -> float:
    """Forming AᴴA; infinite if it would be large beside both the factors and the data."""
    n, d = problem.shape
    is_held_dense = problem.source == "memory" and problem.nonzeros is None
    if d * d > max(2**21, 4 * (n + d) * (problem.rank + 32), n * d * is_held_dense):
        return math.inf
    if problem.source == "operator":
        return 2 * _product(problem, d, dtype) * (1 if d <= 128 else 4)
    if problem.nonzeros is None or blocks.is_worth_densifying(problem.nonzeros, problem.shape):
        work = _FLOP * n * d * (d + 2 * _PACKING) + 10 * _ENTRY * d * d
        return work * _scale(dtype) + _fetch(problem)
    terms = problem.nonzeros**2 / n
    return _ENTRY * (6 * terms + 20 * (problem.nonzeros + d * d)) + _fetch(problem)


def eigh(problem: Problem, dtype: DType) -> float:
    """LAPACK on the Gram matrix."""
    d = problem.shape[1]
    share = min(1.0, 0.5 + 2.5 * problem.rank / d)
    return (_EIGH * d**3 + 6e-8 * d**2) * share * _scale(dtype)


def whole_eigh(problem: Problem, dtype: DType) -> float:
    """LAPACK on a Hermitian matrix; infinite if a dense copy would be large beside the data."""
    n = problem.shape[0]
    if n > 4096 and math.isinf(gram(problem, dtype)):
        return math.inf
    reading = _product(problem, n, dtype) if problem.source == "operator" else _fetch(problem)
    return reading + eigh(replace(problem, rank=n), dtype)


def finish(problem: Problem, dtype: DType) -> float:
    """Turning right vectors into triplets. Only at a high rank does this sway a choice."""
    work = _FLOP * problem.rank**2 * 3 * sum(problem.shape) + 1.5 * _SVD * problem.rank**3
    return _product(problem, problem.rank, dtype) + work * _scale(dtype)


def svd(problem: Problem, dtype: DType, *, is_streamed: bool) -> float:
    """LAPACK on the whole matrix or on a streamed R; infinite where a Gram matrix is too large."""
    if math.isinf(gram(problem, dtype)):
        return math.inf
    n, d = problem.shape
    reducing = 8 * n * d * (d + 8 * _PACKING) if is_streamed else 14 * abs(n - d) * d * d
    return (_FLOP * reducing + _SVD * d**3 + 6e-8 * d**2) * _scale(dtype) + _fetch(problem)


def _product(problem: Problem, width: int, dtype: DType) -> float:
    """One product with A, or with Aᴴ."""
    n, d = problem.shape
    if problem.nonzeros is None:
        return 2 * _FLOP * n * d * (width + _PACKING) * _scale(dtype)
    return _ENTRY * (problem.nonzeros * (width + 8) / 3 + (n + d) * width) * _scale(dtype)


def _fetch(problem: Problem) -> float:
    """What a pass costs before any arithmetic: scheduling it, or reading each entry."""
    entries = problem.nonzeros or math.prod(problem.shape)
    return {"workers": 0.1, "storage": 8 * _ENTRY * entries}.get(problem.source, 0.0)


def _scale(dtype: DType) -> float:
    """The cost of arithmetic in `dtype`, against real double precision."""
    return dtype.itemsize / 8 * (2 if dtype.kind == "c" else 1)
