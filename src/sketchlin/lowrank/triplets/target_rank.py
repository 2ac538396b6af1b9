"""Refuse early a target error or variance whose rank could not be held.

Let P project off any orthonormal vectors, and let them leave `excess` more of ‖A‖_F² than the
target allows. By Ky Fan's inequality, the rank k that meets the target must take that much from the
eigenvalues of PAᴴAP. By Cauchy and Schwarz, k of those add up to at most √k ‖PAᴴAP‖_F. So

    k ≥ (excess / ‖PAᴴAP‖_F)²,

and one product with a few probes estimates the norm.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from sketchlin._linalg import blocks
from sketchlin._linalg.orthonormal import project_out
from sketchlin._linalg.seeds import fixed_probes
from sketchlin._linalg.types import Array, double_dtype
from sketchlin._operands import Operand
from sketchlin._plan.accuracy import RankRule
from sketchlin._runtime.checks import check_fits_in_memory
from sketchlin._runtime.memory import has_room_for

_PROBES = 16


def may_not_fit(A: Operand, excess: float, value: float) -> bool:
    """Whether the factors would be too large, if every further eigenvalue had this `value`."""
    rank = min(*A.shape, excess / value if value > 0 else np.inf)
    return not has_room_for(rank * sum(A.shape) * A.dtype.itemsize)


def check_target_fits(A: Operand, Vh: Array, excess: float, with_left: bool) -> None:
    (n, d), remedy = A.shape, "ask for a smaller rank"
    project_out(probes := fixed_probes(_PROBES, d, Vh.dtype), Vh)
    project_out(image := A.gram_times(probes, Vh.dtype).astype(double_dtype(Vh.dtype)), Vh)
    squared_norm = blocks.squared_norm(image) * d / _PROBES
    rank = int(min(max(excess, 0) ** 2 / squared_norm, n, d)) if squared_norm else 0
    check_fits_in_memory(f"The factors, of rank {rank:,} or more,", (rank, d), A.dtype, remedy)
    if with_left:
        A.check_output_fits(rank, A.dtype, remedy)


@contextmanager
def naming_the_target(rule: RankRule) -> Iterator[None]:
    """A refusal asks for a smaller size. If a target has chosen that size, it names the target."""
    try:
        yield
    except ValueError as refusal:
        need, asks, _ = str(refusal).partition(" of memory; ask for ")
        if asks and rule.tail_share is not None:
            looser = "larger" if rule.target == "error" else "smaller"
            refusal.args = (f"{need}{asks}a {looser} {rule.target}, or pass a rank in its place.",)
        raise
