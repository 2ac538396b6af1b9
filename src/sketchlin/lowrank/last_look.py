"""Tests of the values that `svd`, `pca` and `eigh` return, which hold however they were found."""

import math

import numpy as np

from sketchlin._linalg.seeds import fixed_probes
from sketchlin._linalg.small import adjoint
from sketchlin._linalg.types import Array, double_dtype, epsilon
from sketchlin._operands import Operand
from sketchlin._operands.scaled import ScaledOperand
from sketchlin._plan.accuracy import PROMISED_FLOOR, least_resolved_share
from sketchlin._runtime.checks import warn_not_converged


def could_lead(A: ScaledOperand, s: Array, tol: float, tail: float | None = None) -> bool:
    """Whether A's largest singular values could lie within `tol` of `s`, judging by ‖A‖_F.

    Their squares cannot exceed ‖A‖_F². Nor can more be left than the other values could hold,
    none of which is above the last of `s`. For an operator, a least `tail` stands in for ‖A‖_F.
    """
    if not np.isfinite(s).all():
        return False
    total = A.total if A.total is not None else float(s @ s) + max(tail or 0.0, 0.0)
    error = tol * s + PROMISED_FLOOR * epsilon(A.operand.dtype) * s.max()
    least, most = np.maximum(s - error, 0) ** 2, (s + error) ** 2
    rounding = least_resolved_share(A.total_dtype) * total
    others = (min(A.operand.shape) - len(s)) * most.min()
    return bool(least.sum() - rounding <= total <= most.sum() + others + rounding)


# A sentinel or a penalty stands out from all else by a wider step than this.
_STEADY_STEP = 1e3


def fall_steadily(sizes: Array, norm: float, floor: float) -> bool:
    """Whether the values step down from the `norm` to the `floor` without a cliff. Then the matrix
    is of low numerical rank, and what lies under the floor is negligible."""
    steps = np.r_[norm, -np.sort(-sizes[sizes > floor]), floor]
    return bool((steps[:-1] <= _STEADY_STEP * steps[1:]).all())


def typical_row_norm(A: Operand) -> float:
    """About the median of the rows that are not zero, from one product."""
    d = A.shape[1]
    return math.sqrt(d) * _median_size(A.times(fixed_probes(1, d, double_dtype(A.dtype))))


def typical_column_norm(A: Operand) -> float:
    n = A.shape[0]
    probe = A.as_rows(adjoint(fixed_probes(1, n, double_dtype(A.dtype))))
    return math.sqrt(n) * _median_size(A.left_times(probe))


def _median_size(image: Array) -> float:
    sizes = np.abs(np.asarray(image))
    return float(np.quantile(sizes[sizes > 0], 0.5, method="lower")) if sizes.any() else math.inf


def warn_swallowed(count: int, name: str, remedy: str) -> None:
    warn_not_converged(
        f"The floor of rounding hides {count} of the values: they need not be zero, but the "
        f"largest value of {name} is too far above them. {remedy}."
    )
