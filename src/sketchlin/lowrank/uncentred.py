"""What components of data that was not centred explain, as scikit-learn and scanpy report it."""

import numpy as np

from sketchlin._linalg.scaling import Scale, largest_entry
from sketchlin._linalg.types import Array
from sketchlin._operands import Operand
from sketchlin._operands.moments import column_moments


def score_variances(scores: Array, X: Operand) -> tuple[Array, Array]:
    """The variance (ddof = 0) of each column of `scores`, and its share of that of `X`."""
    scale, norms = (
        Scale.to_unit(largest_entry(scores)),
        column_moments(X, "X", with_norms=True).norms,
    )
    variances = scale.apply(scores).var(axis=0, dtype=np.float64)
    total = float(np.sum(scale.apply(norms) ** 2)) / X.shape[0]
    with np.errstate(over="ignore"):
        unscaled = scale.undo(scale.undo(variances)).astype(scores.dtype)
    return unscaled, (variances / (total or 1)).astype(scores.dtype)
