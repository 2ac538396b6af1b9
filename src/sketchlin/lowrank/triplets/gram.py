"""The attempt that forms G = AᴴA in one pass, and finds its leading eigenpairs in memory.

Rounding moves every eigenvalue of G by up to `gram_noise`. A share tol of σ is 2·tol of λ = σ², so
the attempt stands only if that noise is under 2·tol·λₖ. One more pass, over the eigenvectors' span,
leaves only noise²/(λₖ − λₖ₊₁), which may do instead.
"""

import math
from dataclasses import replace

import numpy as np

from sketchlin._krylov.eigensolver import Eigenpairs, PartialSpectrum, leading_eigenpairs
from sketchlin._krylov.product import HermitianProduct
from sketchlin._linalg import blocks
from sketchlin._linalg.orthonormal import inner_products, orthonormal_rows
from sketchlin._linalg.small import adjoint, partial_eigh
from sketchlin._linalg.types import Array, DType, epsilon, is_single
from sketchlin._operands.scaled import gram_form
from sketchlin._operands.standardization import Standardization
from sketchlin._plan.accuracy import (
    GRAM_NOISE,
    MARGIN,
    ROUNDING_SHARE,
    GramValues,
    RankRule,
    gram_noise,
    least_gram_share,
)
from sketchlin._plan.loop import Shortfall
from sketchlin._plan.problem import Problem
from sketchlin._plan.request import Request
from sketchlin._plan.routes import Attempt
from sketchlin._runtime.threads import single_threaded_blas
from sketchlin.lowrank.tail import rank_counter
from sketchlin.lowrank.triplets.factors import Factors
from sketchlin.lowrank.triplets.finish import finish, with_tail


def by_gram(
    matrix: Standardization,
    rule: RankRule,
    request: Request,
    attempt: Attempt,
    learnt: PartialSpectrum,
) -> Factors | Shortfall[PartialSpectrum]:
    dtype, problem = attempt.dtype, request.problem(matrix.source, rule)
    tol = min(attempt.tol, request.tolerance.relative)
    allowed = 2 * tol * (ROUNDING_SHARE if attempt.block else 1)  # As a share of λₖ.
    if learnt.ratio < GRAM_NOISE * epsilon(dtype) / allowed:
        return Shortfall(learnt)
    if is_single(dtype) and _foreseen_noise(matrix, problem.rank, dtype) > allowed:
        return Shortfall(learnt)

    with np.errstate(all="ignore"):
        G = matrix.gram(dtype)
    G, A = gram_form(matrix.operand, matrix.name, dtype, G)
    G = G.astype(dtype, copy=False)
    count = rank_counter(rule, A, least_gram_share(dtype))
    criterion = GramValues(count, replace(request.tolerance, relative=tol), G.diagonal())
    pairs, method = _eigenpairs(G, criterion, attempt, problem, request)
    values, noise = pairs.values, gram_noise(G.diagonal(), pairs.values[0], dtype)
    # Each column of zeros gives LAPACK an exact zero, which rounding cannot put in doubt.
    nonzero = np.count_nonzero(G.diagonal()) if method == "exact" else len(values)
    values[nonzero:] = 0
    if noise > allowed * values[:nonzero].min(initial=np.inf):
        # An attempt with a tolerance of its own stands in for LAPACK, whose vectors are finer.
        may_refine = rule.is_fixed and attempt.tol == math.inf and not is_single(dtype)
        if may_refine and (apart := _pairs_before_gap(G, values, noise, allowed)):
            return replace(finish(A, apart, dtype, rule, request, noise), method="exact")
        sure = np.count_nonzero(MARGIN * noise < allowed * values)
        ratio = (max(values[-1], 0) + noise) / values[0]
        return Shortfall(replace(learnt, known=pairs.Vh[:sure], ratio=ratio))
    if request.with_left:
        return replace(finish(A, pairs, dtype, rule, request), method=method)
    is_orthonormal = method == "exact" and not is_single(dtype)
    Vh = pairs.Vh.copy() if is_orthonormal else orthonormal_rows(pairs.Vh)
    return replace(with_tail(A, None, np.sqrt(values), Vh, request), method=method)


def _eigenpairs(
    G: Array, criterion: GramValues, attempt: Attempt, problem: Problem, request: Request
) -> tuple[Eigenpairs, str]:
    """By iteration, if the plan says so and it stays within its budget; otherwise by LAPACK."""
    if attempt.block:
        times = np.matmul if attempt.is_filtered else inner_products  # The same, as G is Hermitian.
        product = HermitianProduct(lambda Vh: times(Vh, G), len(G), attempt.dtype)
        search = request.search(attempt, problem.on_its_gram())
        pairs = leading_eigenpairs(product, criterion, search)
        if isinstance(pairs, Eigenpairs) and pairs.converged:
            return pairs, "krylov"
    values, vectors = partial_eigh(G, problem.rank if problem.is_rank_known else None)
    rank = criterion.count(values)
    return Eigenpairs(values[:rank].astype(np.float64), adjoint(vectors[:, :rank])), "exact"


def _pairs_before_gap(G: Array, values: Array, noise: float, allowed: float) -> Eigenpairs | None:
    """As many pairs as `values`, if A's own values on their span are within the `allowed` share."""
    rank, least = len(values), values[-1] - noise
    if rank == len(G) or least * allowed**0.5 <= noise:  # No gap could be wide enough.
        return None
    values, vectors = partial_eigh(G, rank + 1)
    gap = values[rank - 1] - values[rank] - 2 * noise
    if noise / least * noise > allowed * gap:
        return None
    return Eigenpairs(values[:rank], adjoint(vectors[:, :rank]))


def _foreseen_noise(matrix: Standardization, rank: int, dtype: DType) -> float:
    """Guess from a few rows the rounding of G, as a share of its value at `rank`."""
    # BLAS's threads would go on spinning through the pass that follows.
    with np.errstate(all="ignore"), single_threaded_blas():
        if (sample := matrix.sample(min(2 * rank + 64, 256))) is None:
            return 0.0
        gram = blocks.gram(min(sample, adjoint(sample), key=lambda each: each.shape[1]))
        if not 0 < abs(gram.trace()) < math.inf:
            return 0.0
        values = np.linalg.eigvalsh(gram)[::-1]
        place = min(rank, len(values) // 2)
        # Beyond that, a power law λᵢ = λ₁(i + 1)^−a is assumed, with i counted from 1.
        ratio = abs(values[place] / values[0]) ** math.log(rank + 2, place + 2)
        diagonal = np.einsum("ij,ij->j", sample.conj(), sample) / values[0]
        return float(gram_noise(diagonal, 1.0, dtype) / ratio)
