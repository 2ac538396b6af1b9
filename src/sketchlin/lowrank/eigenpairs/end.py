"""Eigenpairs on their way to a result, and the last look at them: a small value may be a zero, a
real value, or one that the floor of rounding has swallowed."""

from dataclasses import dataclass, replace

import numpy as np

from sketchlin._linalg import blocks
from sketchlin._linalg.small import adjoint
from sketchlin._linalg.types import Array, DType, epsilon, is_single
from sketchlin._operands import Block, Operand
from sketchlin._operands.scaled import ScaledOperand
from sketchlin._plan.accuracy import FLOOR, ZERO
from sketchlin.lowrank.last_look import could_lead, fall_steadily, typical_row_norm


@dataclass(frozen=True)
class End:
    """Signed eigenvalues of `M`, the wanted end first, and orthonormal rows in double precision."""

    M: ScaledOperand
    values: Array
    Vh: Array
    #: ‖M vᵢ − λᵢ vᵢ‖, or zeros from LAPACK.
    residuals: Array
    #: A lower bound on ‖M‖₂.
    norm: float
    #: The values are resolved down to a few times ‖M‖₂ times the eps of this.
    precision: DType
    method: str = "exact"
    converged: bool = True
    #: How many values that floor has swallowed.
    swallowed: int = 0


def after_last_look(end: End, which: str, tol: float) -> End:
    """With zeros for the values that rounding could have made, and converged only if all stand."""
    is_swallowed, is_confirmed = _near_the_floor(end, tol)
    is_real = is_confirmed | (np.abs(end.values) > _rounding(end))
    # The magnitudes of a Hermitian matrix's eigenvalues are its singular values.
    is_plausible = which != "magnitude" or could_lead(end.M, np.abs(end.values), tol)
    converged = end.converged and is_plausible and not is_swallowed.any()
    values = np.where(is_real, end.values, 0.0)
    return replace(end, values=values, converged=converged, swallowed=int(is_swallowed.sum()))


def _rounding(end: End) -> float:
    """The size up to which values count as zeros.

    Where only the entries were in single precision, their rounding moves λ by under
    eps·|v|ᵀ|M||v|. A small value is real if it exceeds that; the result lies just under the least.
    """
    M, sizes = end.M.operand, np.abs(end.values)
    least, most = (ZERO * epsilon(dtype) * end.norm for dtype in (end.precision, M.dtype))
    if not (is_small := (least < sizes) & (sizes <= most)).any():
        return most
    sizes = sizes[is_small]
    is_real = sizes > epsilon(M.dtype) * _absolute_forms(M, np.abs(end.Vh[is_small]))
    return float(np.nextafter(sizes[is_real], 0).min(initial=most))


def _absolute_forms(M: Operand, Wh: Array) -> Array:
    """wᵀ|M|w for each row w."""

    def term(block: Block, start: int) -> Array:
        image = blocks.times(abs(blocks.cast(block, np.result_type(block.dtype, Wh.dtype))), Wh)
        return np.asarray(np.vecdot(image.T, Wh[:, start : start + len(image)]))

    return np.asarray(M.sum_blocks(term))


# A value is at risk if the floor exceeds this share of it.
AT_RISK = 0.01
# A matrix is graded if its typical row is under this share of its norm, as with penalty rows.
GRADED_ROW = 1e-5
# In a graded matrix, a Rayleigh quotient under this share of a typical row is a true zero.
_NULL = 1e-10


def _near_the_floor(end: End, tol: float) -> tuple[Array, Array]:
    """Which values the floor has swallowed, and which ones a product confirms in spite of it.

    Users expect that floor where it is only the rounding of a typical row, or that of the values
    which they asked for. It misleads in a graded matrix, and at the small end in single precision.
    """
    M, sizes, eps = end.M.operand, np.abs(end.values), epsilon(end.precision)
    is_at_risk = FLOOR * eps * end.norm > max(tol, AT_RISK) * sizes
    none = np.zeros_like(is_at_risk)
    if not is_at_risk.any() or fall_steadily(sizes, end.norm, FLOOR * eps * end.norm):
        return none, none
    if (typical := typical_row_norm(M)) < GRADED_ROW * end.norm:
        zero = max(_NULL, ZERO * epsilon(M.dtype)) * typical
    elif is_single(end.precision) and sizes.max() < end.norm / 2:
        # Double precision can tell such a value from zero, if it can be had.
        zero = eps * typical if end.precision != M.finest_dtype else ZERO * eps * end.norm
    else:
        return none, none
    quotients = np.vecdot(adjoint(np.asarray(M.times(end.Vh))), end.Vh).real
    is_nonzero = is_at_risk & (np.abs(quotients) > zero)
    is_confirmed = np.abs(end.values - quotients) + end.residuals <= tol * sizes
    return is_nonzero & ~is_confirmed, is_nonzero & is_confirmed
