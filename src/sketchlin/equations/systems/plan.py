"""The attempts of `solve`, and when each gives way to the next.

How many steps CG needs is not known beforehand. So it goes on until its steps have cost as much as
setting up the next attempt would, which at worst doubles the time of the better one.
Costs are in the nominal seconds of `_plan/costs.py`.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from sketchlin._linalg.scaling import is_moderate
from sketchlin._linalg.types import DType, epsilon, is_single, single_dtype
from sketchlin._runtime.memory import can_spare, has_room_for
from sketchlin.equations.systems.system import System
from sketchlin.kernels.preconditioner import preconditioner_size

# One operation in double precision, reading one byte, and Python's share of a step of CG.
_FLOP, _BYTE, _CALLS = 1 / 70e9, 1 / 25e9, 4e-5


@dataclass(frozen=True)
class Attempt:
    method: Literal["cholesky", "cg", "nystrom"]
    #: Of the factor, or of the products.
    dtype: DType
    #: The columns of the Nyström approximation.
    size: int = 0
    #: Pivoting finds small clusters, but takes several times as long.
    landmarks: Literal["uniform", "rpcholesky"] = "rpcholesky"
    #: Whether a kernel's tiles are kept from one product to the next.
    hold: bool = False
    #: The share of the diagonal that is added, so that a singular matrix can be factored.
    jitter: float = 0.0
    #: The CG attempt that this one gives way to. Without one, it gives way to Cholesky.
    successor: "Attempt | None" = None


# About the fewest steps that a preconditioned iteration takes.
_FEW_STEPS = 25
# A second preconditioner is worth trying if it is this many times cheaper than factoring.
_WORTHWHILE = 3
# Below these sizes, factoring takes less time than deciding whether to.
_SMALL_ORDER, _FEW_NONZEROS = 100, 5000
# With this many right-hand sides, pricing a sparse factor costs no more than a few steps.
_MANY_COLUMNS = 8


def plan(A: System, count: int) -> list[Attempt]:
    """For `count` right-hand sides."""
    exact = Attempt("cholesky", A.dtype)
    direct = [exact, replace(exact, jitter=A.noise)]
    if A.sparse is not None:
        cg = Attempt("cg", A.dtype)
        is_cheap = count >= _MANY_COLUMNS and most_steps(A, cg, count) < _FEW_STEPS
        return direct if is_cheap or A.sparse.nnz <= _FEW_NONZEROS else [cg, *direct]
    if is_single(A.K.dtype):
        direct.insert(0, replace(exact, dtype=A.K.dtype))
    first, *later = _iterations(A)
    seconds = factoring_seconds(A, count)
    least = _setup_seconds(A, first) + _FEW_STEPS * _step_seconds(A, first, count)
    if A.n <= _SMALL_ORDER or seconds < least:
        return direct
    later = [each for each in later if _WORTHWHILE * _setup_seconds(A, each) < seconds]
    attempts = [first, *later]
    for i, (attempt, following) in enumerate(itertools.pairwise(attempts.copy())):
        # More steps are no reason for a finer precision, only for a better preconditioner.
        if following.size and following.dtype == attempt.dtype:
            attempts[i] = replace(attempt, successor=following)
    return [*attempts, *direct]


# A product with a kernel that is not held costs many times more, so it repays more columns.
_LARGER_IF_EVALUATED = 2
# The usual size suits a shift of this share of the diagonal. It grows with the fourth root of a
# smaller one, up to a limit. The second preconditioner is larger again.
_USUAL_SHIFT, _MOST_FOR_SHIFT, _GROWTH = 0.1, 3, 2
_MOST_HELD_BYTES = 2**30


def _iterations(A: System) -> list[Attempt]:
    def attempt(dtype: DType, times: float) -> Attempt:
        held = A.n**2 / 2 * dtype.itemsize
        hold = A.kernel is not None and held <= _MOST_HELD_BYTES and can_spare(held)
        if not A.has_low_rank_part:
            return Attempt("cg", dtype, hold=hold)
        times *= _LARGER_IF_EVALUATED if A.kernel is not None and not hold else 1
        return Attempt("nystrom", dtype, preconditioner_size(A.K, times), hold=hold)

    if A.K.residence == "operator":  # Each column of the approximation costs a product.
        plain = Attempt("cg", A.dtype)
        sizes = (1, _MOST_FOR_SHIFT) if A.has_low_rank_part else ()
        return [plain, *(attempt(A.dtype, times) for times in sizes)]
    single = single_dtype(A.dtype)
    is_in_range = A.kernel is not None and is_moderate(A.diagonal, single).all()
    may_be_single = is_in_range or is_single(A.K.dtype)
    dtype = single if may_be_single and attainable(A, single) < _LEAST_GAIN else A.dtype
    share = np.clip(_least_share(A), _USUAL_SHIFT / _MOST_FOR_SHIFT**4, _USUAL_SHIFT)
    times = (_USUAL_SHIFT / share) ** 0.25
    first = replace(attempt(dtype, times), landmarks="uniform")
    return [first, *(attempt(each, _GROWTH * times) for each in dict.fromkeys([dtype, A.dtype]))]


# Single precision serves if each refinement should cut the residual to this share.
_LEAST_GAIN = 0.1


def attainable(A: System, dtype: DType) -> float:
    """The share of a residual that products in `dtype` leave: their error over the least value."""
    if not is_single(dtype):
        return 0.0
    error, least = epsilon(dtype) / 4 * math.sqrt(A.n), _least_share(A)
    return error / least if least else math.inf


def _least_share(A: System) -> float:
    """A bound under the eigenvalues of A, once that is scaled to a unit diagonal."""
    return float(np.min(A.shift / A.diagonal))


# In exact arithmetic n steps would do. This is SciPy's allowance for rounding.
_STEPS_PER_ROW = 10
# With a preconditioner, each step is expensive, and beyond these a larger shift is the remedy.
_MOST_PRECONDITIONED_STEPS = 1000


def most_steps(A: System, attempt: Attempt, count: int) -> float:
    """For a sparse matrix, this costs as much as some steps do."""
    rival = attempt.successor
    seconds = _setup_seconds(A, rival) if rival else factoring_seconds(A, count)
    steps = seconds / _step_seconds(A, attempt, count)
    if A.kernel is not None and math.isinf(steps):
        return _MOST_PRECONDITIONED_STEPS
    return min(steps, _STEPS_PER_ROW * A.n)


# Beyond this order, a matrix that is not in memory as an array is taken to be so for a reason.
_MOST_DENSIFIED = 2**14


def factoring_seconds(A: System, count: int) -> float:
    """With the solves; infinite if there is no room."""
    if A.sparse is not None:
        cost = A.sparse_factoring
        return cost.seconds + count * cost.solve_seconds if has_room_for(cost.bytes) else math.inf
    size = A.n**2 * A.dtype.itemsize
    is_array = A.K.residence == "memory" or A.kernel is not None
    if not has_room_for(3 * size) or (A.n > _MOST_DENSIFIED and not is_array):
        return math.inf
    flops = A.n**2 * (A.n / 3 + 4 * count) * A.K.dtype.itemsize / (4 if A.dtype.kind == "c" else 8)
    return _FLOP * flops + 8 * _BYTE * size + _columns_seconds(A, A.n)


def _setup_seconds(A: System, attempt: Attempt) -> float:
    m, passes = attempt.size, 1 if attempt.landmarks == "uniform" else 3
    return _FLOP * m * m * (5 * passes * A.n + 20 * m) + _columns_seconds(A, m)


def _columns_seconds(A: System, count: int) -> float:
    """Evaluating so many columns of K."""
    if A.K.residence == "operator":
        return count * _step_seconds(A, Attempt("cg", A.dtype), 1)
    return A.n * count * (1.5e-9 + 2 * _FLOP * A.kernel.points.row_entries if A.kernel else 0)


def _step_seconds(A: System, attempt: Attempt, count: int) -> float:
    vectors = _CALLS + 1e-8 * A.n * count + A.n * attempt.size * (16 * _BYTE + 4 * _FLOP * count)
    if A.K.residence == "operator":  # Nothing is known of its products, so they count as cheap.
        return 2 * vectors
    if A.K.is_sparse:
        return vectors + 1.5e-9 * A.K.stored_entries * count
    product = A.n**2 * attempt.dtype.itemsize * (_BYTE + _FLOP * count / 4)
    evaluation = 0 if attempt.hold else _columns_seconds(A, A.n) / 2
    return vectors + product + evaluation
