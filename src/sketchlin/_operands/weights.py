"""Weights of rows and of columns. Each multiplies squares, so a view applies its square root."""

from dataclasses import dataclass

import numpy as np

from sketchlin._linalg.types import Array, DType, real_dtype


@dataclass(frozen=True)
class Weights:
    """Finite, not negative, and in double precision. None stands for ones."""

    #: As `normalized` leaves them.
    rows: Array | None = None
    columns: Array | None = None

    def __bool__(self) -> bool:
        return self.rows is not None or self.columns is not None

    def row_count(self, n: int) -> int:
        """How many of the `n` rows have any weight."""
        return n if self.rows is None else int(np.count_nonzero(self.rows))

    def at(self, rows: Array | slice, columns: Array | slice = slice(None)) -> "Weights":
        """Those of a part of the matrix."""
        return Weights(normalized(cut(self.rows, rows)), cut(self.columns, columns))


UNWEIGHTED = Weights()


def normalized(w: Array | None) -> Array | None:
    """Scaled so that Σw − Σw²/Σw, which `numpy.cov` divides by, is m − 1 for m positive weights.

    So variances follow from singular values as they do without weights, and equal weights are ones.
    """
    if w is None or not w[heaviest := w.argmax()]:
        return w
    w = np.asarray(w / w[heaviest])
    # The heaviest weight is summed apart, as it could cancel all the others.
    w[heaviest] = 0
    rest, others = w.sum(), np.count_nonzero(w > 0)
    divisor = (rest * (2 + rest) - np.einsum("i,i", w, w)) / (1 + rest)
    w[heaviest] = 1
    w *= others / divisor if others else 1
    return w


def cut(weights: Array | None, places: Array | slice) -> Array | None:
    return None if weights is None else weights[places]


def roots(weights: Array | None) -> Array | None:
    return None if weights is None else np.sqrt(weights)


def weighted_spread(
    scale: Array | None, column_weights: Array | None, dtype: DType
) -> Array | None:
    """The diagonal of Dc⁻¹. A column without weight is divided by infinity."""
    if column_weights is None:
        return scale
    with np.errstate(divide="ignore", over="ignore"):
        spread: Array = (1 if scale is None else scale) / np.sqrt(column_weights)
        return spread.astype(real_dtype(dtype))


def finite_spread(spread: Array | None) -> Array | float:
    """The factors that undo a division by `spread`. A column without weight comes back as zeros."""
    return 1 if spread is None else np.where(np.isinf(spread), 0, spread)
