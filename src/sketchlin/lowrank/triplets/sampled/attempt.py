"""The attempt: draw a promising sample, then pass over the rows until the bounds meet."""

import math
from dataclasses import replace

import numpy as np

from sketchlin._krylov.eigensolver import Eigenpairs, PartialSpectrum
from sketchlin._linalg import blocks
from sketchlin._linalg.orthonormal import orthonormal_rows, orthonormalize
from sketchlin._linalg.scaling import UNSCALED
from sketchlin._linalg.small import adjoint, thin_svd
from sketchlin._linalg.types import Array
from sketchlin._operands.scaled import ScaledOperand, is_in_range
from sketchlin._operands.standardization import Standardization
from sketchlin._plan import costs
from sketchlin._plan.accuracy import RankRule
from sketchlin._plan.loop import Shortfall
from sketchlin._plan.problem import Problem
from sketchlin._plan.request import Request
from sketchlin._plan.routes import Attempt
from sketchlin._runtime.memory import can_spare
from sketchlin._runtime.progress import report_errors
from sketchlin.lowrank.triplets.factors import Factors
from sketchlin.lowrank.triplets.finish import finish, with_tail
from sketchlin.lowrank.triplets.sampled.correction import Image, Sums, multiply
from sketchlin.lowrank.triplets.sampled.forecast import foreseen_excess
from sketchlin.lowrank.triplets.sampled.sample import Sample, draw

# The bounds' share of the tolerance; rounding gets the rest.
_SHARE = 0.9
# A third pass is for outliers, whose directions the second has only just met.
_MOST_PASSES = 3


def by_sample(
    matrix: Standardization,
    rule: RankRule,
    request: Request,
    attempt: Attempt,
    learnt: PartialSpectrum,
) -> Factors | Shortfall[PartialSpectrum]:
    problem = request.problem(matrix.source, rule)
    with np.errstate(all="ignore"):
        sample = _promising_sample(matrix, problem, attempt, request)
        found = sample and _corrected(matrix, sample, problem.rank, request)
    if not found:
        return Shortfall(learnt)
    pairs, total = found
    A = ScaledOperand(matrix.operand, UNSCALED, total, attempt.dtype, matrix.operand)
    if request.with_left:
        return replace(finish(A, pairs, attempt.dtype, rule, request), method="krylov")
    return replace(with_tail(A, None, np.sqrt(pairs.values), pairs.Vh, request), method="krylov")


# A forecast is rough, so one pass must promise this much less than is allowed. A second pass
# divides the bounds by about (λₖ/λ̄)², where λ̄ is a typical value outside the basis.
_FOR_ONE_PASS, _FOR_TWO_PASSES = 0.7, 10.0


def _promising_sample(
    matrix: Standardization, problem: Problem, attempt: Attempt, request: Request
) -> Sample | None:
    """The cheapest that should do, by the forecast of a first one; None if none is worth it."""
    n, width, dtype = problem.shape[0], attempt.block, attempt.dtype
    sizes = costs.sample_sizes(problem, width)
    # The rows are held as they are drawn, and again in the attempt's precision.
    row_bytes = problem.shape[1] * (problem.dtype.itemsize + dtype.itemsize)
    while sizes and not can_spare(sizes[-1] * row_bytes):
        sizes.pop()
    sample = draw(matrix, sizes[0], width, dtype, request.generator) if sizes else None
    if sample is None or len(sample.Vh) < problem.rank:
        return None
    shares = np.array(sizes) / n
    excess = foreseen_excess(sample, problem.rank, request.tolerance, shares, request.generator)
    passes = np.select([excess < _FOR_ONE_PASS, excess < _FOR_TWO_PASSES], [1, 2], math.inf)
    drawing = [0.0, *(costs.sampling(problem, size, width, dtype) for size in sizes[1:])]
    seconds = drawing + passes * costs.correcting(problem, width, dtype)
    if not seconds[best := int(seconds.argmin())] < attempt.budget:
        return None
    sample = draw(matrix, sizes[best], width, dtype, request.generator) if best else sample
    return sample if sample and len(sample.Vh) >= problem.rank else None


def _corrected(
    matrix: Standardization, sample: Sample, rank: int, request: Request
) -> tuple[Eigenpairs, float] | None:
    """Eigenpairs of G within the tolerance, and its trace; None if the bounds do not meet."""
    width, dtype, tolerance = len(sample.Vh), sample.S.dtype, request.tolerance
    image, added, outliers = Image.empty(sample.Vh), sample.Vh, None
    for _ in range(_MOST_PASSES):
        sums = multiply(matrix.source, sample.centring, added, width + sample.outlier_count, width)
        if not is_in_range(sums.total, dtype):
            return None
        outliers = outliers or sums.outliers  # A larger basis only brings the rows nearer.
        about_origin, sums = sums.total, _about_the_mean(sums, sample, added, matrix)
        if sums.total < about_origin / 2:  # The sample missed heavy rows, and centring cancels.
            return None
        image = image.extended(added, sums)
        if (form := image.nystrom_form()) is None:
            return None
        theta = form.values[:rank]
        if theta[-1] < form.growth**2 * tolerance.sure_value(theta[0], dtype):
            return None

        # Outside the basis, G is at most the sample's part, plus the held rows H, plus γ.
        FP, HP = image.outside(form.F), image.outside(outliers.rows)
        _, of_held, held_directions = thin_svd(HP)
        gamma = float(outliers.distances[width:].clip(0).sum())
        beta = sample.outside_norm + gamma
        FEFh = sample.outside_form(FP) + blocks.gram(HP @ adjoint(FP)) + gamma * FP @ adjoint(FP)
        upper = form.upper_bounds(FEFh, beta + of_held[0] ** 2, rank)
        allowed = _SHARE * tolerance.slack(theta, theta[0])
        report_errors(upper - theta, allowed)
        if (upper - theta <= allowed).all():
            Vh = orthonormal_rows(form.F[:rank] / np.sqrt(theta)[:, None])
            return Eigenpairs(theta, Vh), sums.total
        if not beta < theta[-1]:  # No larger basis would change that.
            return None

        # The next pass adds the residuals, and the outliers that take much of the gap.
        strong = held_directions[of_held**2 > (theta[-1] - beta) / 4]
        rows = np.vstack([strong, FP[: max(rank, width // 2)]])[:width]
        added = orthonormalize(rows, request.generator, against=image.Vh)[0]
    return None


def _about_the_mean(sums: Sums, sample: Sample, Vh: Array, matrix: Standardization) -> Sums:
    """The pass took the sample's mean from the rows, which has left theirs at δ."""
    origin, spread = sample.centring.offset, sample.centring.spread
    if sums.moments is None:
        return sums
    matrix.note(sums.moments)
    # Times √n, so that its Gram matrix is what centring takes from G.
    delta = (
        math.sqrt(sums.moments.count)
        * (sums.moments.mean - origin)[None]
        / (1 if spread is None else spread)
    )
    y = delta @ adjoint(Vh)
    YhA, YhY = sums.YhA - adjoint(y) @ delta, sums.YhY - blocks.gram(y)
    return replace(sums, YhA=YhA, YhY=YhY, total=sums.total - blocks.squared_norm(delta))
