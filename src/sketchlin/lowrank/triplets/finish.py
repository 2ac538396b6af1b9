"""From eigenvectors of AᴴA to singular triplets of A: the SVD of A V, which squares nothing."""

import math
from dataclasses import replace

import numpy as np

from sketchlin._krylov.eigensolver import Eigenpairs
from sketchlin._linalg import blocks
from sketchlin._linalg.orthonormal import combine, orthonormalize, orthonormalizer
from sketchlin._linalg.small import adjoint, thin_svd
from sketchlin._linalg.types import Array, DType, Rows, double_dtype
from sketchlin._operands import Operand, forms
from sketchlin._operands.scaled import ScaledOperand
from sketchlin._operands.tall import safe_cholesky, tall_qr
from sketchlin._plan.accuracy import RankRule
from sketchlin._plan.request import Request
from sketchlin.lowrank.last_look import could_lead
from sketchlin.lowrank.tail import measure_tail, tail_by_subtraction
from sketchlin.lowrank.triplets.factors import Factors

# Single precision blurs ‖A‖_F² by about 1e-7, so a pass in it gives three digits of this share.
_TAIL_FOR_SINGLE_PASS = 1e-4
# Under this share of ‖A‖_F², the rounding of vectors in single precision adds to the tail.
_TAIL_FOR_SINGLE_VECTORS = 1e-5


def finish(
    A: ScaledOperand,
    pairs: Eigenpairs,
    dtype: DType,
    rule: RankRule,
    request: Request,
    noise: float = 0.0,
) -> Factors:
    """One more pass, for `pairs` found in `dtype`. It must bear out their values, up to `noise`."""
    factors = _in_needed_precision(A, pairs, dtype, rule, request)
    values = factors.s**2
    # Both are within the tolerance of the truth, if all is well.
    slack = 2 * request.tolerance.slack(values, values[0]) + noise
    agrees = bool((np.abs(values - pairs.values) <= slack).all())
    return replace(factors, converged=factors.converged and pairs.converged and agrees)


def _in_needed_precision(
    A: ScaledOperand, pairs: Eigenpairs, dtype: DType, rule: RankRule, request: Request
) -> Factors:
    own = A.operand.dtype
    if dtype.itemsize >= own.itemsize:
        return _rayleigh_ritz(A, A.operand, pairs.Vh, dtype, request)
    values = pairs.values
    if (
        values[-1] > request.tolerance.sure_value(values[0], dtype)
        and rule.tail_share is None
        and A.total
        and 1 - values.sum() / A.total > _TAIL_FOR_SINGLE_PASS
    ):
        return _rayleigh_ritz(A, A.working, pairs.Vh, dtype, request)
    factors = _rayleigh_ritz(A, A.operand, pairs.Vh, own, request)
    if factors.tail >= _TAIL_FOR_SINGLE_VECTORS * factors.total:
        return factors
    # A has nearly this very rank, so one power step in its own precision removes that rounding.
    image = A.operand.gram_times(factors.Vh) / factors.total  # So that its squares stay in range.
    return _rayleigh_ritz(A, A.operand, orthonormalize(image, request.generator)[0], own, request)


def with_tail(A: ScaledOperand, U: Rows | None, s: Array, Vh: Array, request: Request) -> Factors:
    """The factors, converged if they pass the last look."""
    if (tail := tail_by_subtraction(A, s)) is not None:
        ceiling = tail
    elif len(Vh) == A.operand.shape[1]:  # Nothing is left, so no generator need be seeded.
        tail = ceiling = 0.0
    elif A.total is None and request.options.defers_error:
        return Factors(U, s, Vh, math.nan, math.nan, A.scale)
    else:
        tail, ceiling = measure_tail(A.operand, Vh, request.generator)
    least_tail = tail - 2 * (ceiling - tail)  # Twice the ceiling's margin, as this refuses answers.
    converged = could_lead(A, s, request.tolerance.relative, least_tail)
    return Factors(U, s, Vh, tail, ceiling, A.scale, converged=converged)


def _rayleigh_ritz(
    A: ScaledOperand, source: Operand, Vh: Array, precision: DType, request: Request
) -> Factors:
    """The SVD of A restricted to the span of nearly orthonormal rows; one pass over `source`.

    With C Vᴴ orthonormal and A V = QR, the values are those of R Cᴴ. They are lower bounds, to
    within the `precision` of the pass.
    """
    double = double_dtype(precision)
    Vh = Vh.astype(double, copy=False)
    C = orthonormalizer(Vh)
    cholesky = U = None
    if not request.with_left:  # Then A V need not be held, if its columns are orthogonal enough.
        factor = Vh.astype(precision)
        cholesky = safe_cholesky(
            forms.sum_images(source, factor, lambda Y: blocks.gram(Y.astype(double)))
        )
    if cholesky:
        _, s, right = thin_svd(cholesky[0] @ adjoint(C))
    else:
        factor = Vh.astype(np.result_type(precision, A.operand.dtype), copy=False)
        image = tall_qr(source.keep(source.times(factor, precision)), request.generator)
        left, s, right = thin_svd(image.R @ adjoint(C))
        U = image.q_times(left) if request.with_left else None
    return with_tail(A, U, s, combine(right @ C, Vh), request)
