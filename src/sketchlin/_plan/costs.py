"""What each route would cost on a problem.

Costs are seconds on a nominal two-core machine. Mostly their ratios matter; a few savings are
weighed in milliseconds. The coefficients are fitted roughly, and
`python -m benchmarks sweep` shows where a choice that follows from them loses.
"""

import math
from dataclasses import replace

from sketchlin._krylov.eigensolver import LEAST_BLOCK
from sketchlin._krylov.lanczos import basis_limit
from sketchlin._linalg import blocks, fused
from sketchlin._linalg.factorization import FactoringCost
from sketchlin._linalg.thin import THIN
from sketchlin._linalg.types import DType, double_dtype
from sketchlin._plan.problem import Problem

_FLOP = 1 / 70e9  # In double precision; single precision halves it.
# Before it multiplies, BLAS packs the block, which costs as much as this many more vectors.
_PACKING = 22
_ENTRY = 1e-9  # Writing one to memory.
_CALLS = 7e-4  # Python's share of a step.
_EIGH, _SVD = 1.6e-10, 3.3e-10  # Times size³.


def block(problem: Problem) -> int:
    """The Lanczos block: narrow blocks need fewer products, and wide ones fewer passes."""
    is_dense = problem.nonzeros is None and problem.residence != "operator"
    if problem.has_expensive_passes:
        return max(48, 2 * problem.rank + 16) if is_dense else max(32, problem.rank + 12)
    if is_dense:
        return max(2 * LEAST_BLOCK, 8 * round(math.sqrt(10 * problem.rank) / 8))
    if problem.is_fused:  # A kernel takes 16 vectors as fast as 8, but they cost twice to keep.
        has_short_rows = (problem.nonzeros or 0) < 8 * sum(problem.shape)
        return LEAST_BLOCK if has_short_rows and problem.rank <= 14 else fused.LANES
    # A sparse product costs little more for 16 vectors than for 8; an operator's may cost twice.
    return 8 * max(1, round(problem.rank**0.25 / (2.2 if problem.residence == "operator" else 1.3)))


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
    is_held_dense = problem.residence == "memory" and problem.nonzeros is None
    if d * d > max(2**21, 4 * (n + d) * (problem.rank + 32), n * d * is_held_dense):
        return math.inf
    if problem.residence == "operator":
        return 2 * _product(problem, d, dtype) * (1 if d <= 128 else 4)
    if problem.nonzeros is None or blocks.is_worth_densifying(problem.nonzeros, problem.shape):
        work = _FLOP * n * d * (d + 2 * _PACKING) + 10 * _ENTRY * d * d
        return work * _scale(dtype) + _fetch(problem)
    terms = problem.nonzeros**2 / n
    return _ENTRY * (6 * terms + 20 * (problem.nonzeros + d * d)) + _fetch(problem)


# A sample is held in memory, and past a quarter of the rows it saves too little.
_MOST_SAMPLE_BYTES, _MOST_SAMPLE_SHARE = 2**28, 1 / 4


def sample_width(problem: Problem) -> int:
    """The basis that a sample gives. Its bounds need a gap from the rank to the basis's end."""
    return 16 * math.ceil((2 * problem.rank + 8) / 16)


def typical_sample_size(problem: Problem) -> int:
    """A pass leaves errors of order k/m after a sample of m rows."""
    return round(0.4 * (problem.rank + 4) / problem.tol)


def sample_sizes(problem: Problem, width: int) -> list[int]:
    """That of a first sample, then those that its forecast may call for; none if all are too large.

    If rows can be read without a pass, the first is small, so that giving way costs little.
    """
    n, d = problem.shape
    most = int(min(_MOST_SAMPLE_SHARE * n, _MOST_SAMPLE_BYTES / (d * problem.dtype.itemsize)))
    least = max(1024, 24 * width)
    if most < max(least, typical_sample_size(problem) // 4):
        return []
    if not problem.is_array:
        # Drawing again would take a pass, and a second correction makes up for a small sample.
        size = max(least, 2 * typical_sample_size(problem) // 3)
        return [size] if size <= most else []
    return [round(least * 1.5**i) for i in range(1 + int(math.log(most / least, 1.5)))]


def sampling(problem: Problem, size: int, width: int, dtype: DType) -> float:
    """Drawing a sample, and finding its basis."""
    d = problem.shape[1]
    held = Problem((size, d), dtype, width, 0.05)
    finding = (3 + width / 16) * step(held, THIN, dtype)
    reading = _ENTRY * size * d
    if not problem.is_array:
        reading += _fetch(problem) or _ENTRY * math.prod(problem.shape) / 2
    return reading + finding + 3 * _product(held, width, dtype)


def correcting(problem: Problem, width: int, dtype: DType) -> float:
    """A pass that multiplies a sample's basis, and measures the rows on its way."""
    measuring = 0.5 * _ENTRY * math.prod(problem.shape)
    return 2 * _product(problem, width, dtype) + measuring + _fetch(problem)


def eigh(problem: Problem, dtype: DType) -> float:
    """LAPACK on the Gram matrix."""
    d = problem.shape[1]
    share = min(1.0, 0.5 + 2.5 * problem.rank / d)
    return (_EIGH * d**3 + 6e-8 * d**2) * share * _scale(dtype)


def filtered_block(problem: Problem) -> int:
    """Subspace iteration converges by the gap from the rank to the end of its block."""
    return problem.rank + max(16, problem.rank // 3)


def filtered(problem: Problem, dtype: DType) -> float:
    """Filtered iteration on the Gram matrix: about 14 products and 6 QRs for three digits."""
    d, width = problem.shape[1], filtered_block(problem)
    work = _FLOP * (15 * d * d * (width + _PACKING) + 100 * d * width**2) * _scale(dtype)
    return (work + 2 * _CALLS) * (0.4 - 0.2 * math.log10(problem.tol))


def whole_eigh(problem: Problem, dtype: DType) -> float:
    """LAPACK on a Hermitian matrix; infinite if a dense copy would be large beside the data."""
    n = problem.shape[0]
    if n > 4096 and math.isinf(gram(problem, dtype)):
        return math.inf
    reading = _product(problem, n, dtype) if problem.residence == "operator" else _fetch(problem)
    return reading + eigh(replace(problem, rank=n), dtype)


def dense_factoring(problem: Problem) -> FactoringCost | None:
    """Cholesky on the whole matrix, where LAPACK's eigensolver could have it too."""
    n, dtype = problem.shape[0], double_dtype(problem.dtype)
    if math.isinf(whole_eigh(problem, dtype)):
        return None
    reading = _product(problem, n, dtype) if problem.residence == "operator" else _fetch(problem)
    seconds = reading + (_FLOP * n**3 / 3 + 10 * _ENTRY * n * n) * _scale(dtype)
    return FactoringCost(seconds, _ENTRY * n * n / 4 * _scale(dtype), 4 * n * n * dtype.itemsize)


def shift_invert(problem: Problem) -> float:
    """Factoring, and Lanczos. The end of a matrix that is not stiff takes some trial shifts."""
    if (factoring := problem.factoring) is None:
        return math.inf
    solves = (4 * problem.rank + 32) * factoring.solve_seconds
    run = lanczos(replace(problem, tol=max(problem.tol, 1e-6)), double_dtype(problem.dtype))
    return (factoring.seconds + solves) * (1 if problem.is_stiff else 5) + run


def stiff_iteration(problem: Problem) -> float:
    """The least that a stiff matrix takes without a factor: some hundreds of products."""
    products = 500 * (30 if problem.has_solves else 1)
    return products * _product(problem, block(problem), double_dtype(problem.dtype))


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
    if problem.is_fused:
        panels = -(-width // fused.LANES)
        return _ENTRY * (2 * problem.nonzeros * panels + (n + d) * width / 2) * _scale(dtype)
    return _ENTRY * (problem.nonzeros * (width + 8) / 3 + (n + d) * width) * _scale(dtype)


def _fetch(problem: Problem) -> float:
    """What a pass costs before any arithmetic: scheduling it, or reading each entry."""
    entries = problem.nonzeros or math.prod(problem.shape)
    return {"workers": 0.1, "storage": 8 * _ENTRY * entries}.get(problem.residence, 0.0)


def _scale(dtype: DType) -> float:
    """The cost of arithmetic in `dtype`, against real double precision."""
    return dtype.itemsize / 8 * (2 if dtype.kind == "c" else 1)
