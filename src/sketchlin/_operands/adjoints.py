"""A strict test of an operator's adjoint, for methods that even a slightly false one misleads."""

import numpy as np

from sketchlin._linalg.small import adjoint
from sketchlin._linalg.types import double_dtype
from sketchlin._operands.operand import Operand
from sketchlin._operands.row_source import Tally

_PROBES = 4
# Far above rounding, since an operator may subtract large terms or solve a system roughly.
_MISMATCH = 1e-3


def check_adjoint(operand: Operand) -> None:
    """Yᴴ(AX) must be (AᴴY)ᴴX. Products that are not finite are left for the caller to refuse."""
    if operand.residence != "operator":
        return
    (n, d), dtype = operand.shape, double_dtype(operand.dtype)
    # Long `fixed_probes` would take as long as dozens of sparse products.
    draw = np.random.default_rng(0).uniform
    Xh, Yh = ((draw(-1, 1, (_PROBES, k)) * (3 / k) ** 0.5).astype(operand.dtype) for k in (d, n))
    with np.errstate(all="ignore"):
        AX, YhA = np.asarray(operand.times(Xh), dtype), operand.left_times(adjoint(Yh))
        mismatch = np.abs(Yh @ AX - YhA.astype(dtype) @ adjoint(Xh)).max()
        # The entries of either product are about as large as those that are compared.
        size = max(np.abs(AX).max(), np.abs(YhA).max())
    if mismatch > mismatch_allowed(operand.tally) * size:
        raise false_adjoint("A")


def mismatch_allowed(tally: Tally) -> float:
    return max(_MISMATCH, tally.tol)


def false_adjoint(name: str) -> ValueError:
    return ValueError(
        f"The rmatvec or rmatmat of {name} is not the adjoint of its matvec or matmat; it must "
        "multiply by the conjugate transpose."
    )
