"""A truncated SVD on its way to a result."""

from dataclasses import dataclass, replace

import numpy as np

from sketchlin._linalg.scaling import UNSCALED, Scale
from sketchlin._linalg.types import Array, Rows


@dataclass(frozen=True)
class Factors:
    """Of A times `scale`, in whatever precision they were computed."""

    U: Rows | None
    s: Array
    Vh: Array
    #: ‖A − U diag(s) Vh‖_F², and what it might be at most if it is only an estimate.
    #: NaN if the caller defers it.
    tail: float
    tail_ceiling: float
    scale: Scale
    method: str = "exact"
    converged: bool = True
    #: Whether all products were in double precision, whatever the input's.
    in_double: bool = False

    @property
    def total(self) -> float:
        return self.tail + float(self.s.dot(self.s))

    def truncated(self, rank: int) -> "Factors":
        if rank >= len(self.s):
            return self
        extra = float(self.s[rank:].dot(self.s[rank:]))
        U = None if self.U is None else self.U[:, :rank].copy()
        tail, ceiling = self.tail + extra, self.tail_ceiling + extra
        report = self.scale, self.method, self.converged, self.in_double
        return Factors(U, self.s[:rank], self.Vh[:rank].copy(), tail, ceiling, *report)

    def least_rank(self, tail_share: float) -> int | None:
        """The least that surely leaves out at most this share of ‖A‖_F²; None if none does."""
        # Summed from its end, a tail cannot cancel.
        tails = np.append(np.cumsum(self.s[::-1] ** 2)[::-1], 0.0) + self.tail_ceiling
        is_enough = tails <= tail_share * self.total
        return max(1, int(is_enough.argmax())) if is_enough[-1] else None

    def unscaled(self) -> "Factors":
        """Of A itself, whose squares must be within the range of double precision."""
        squared = self.scale * self.scale
        tail, ceiling = squared.undo(self.tail), squared.undo(self.tail_ceiling)
        s = self.scale.undo(self.s)
        return replace(self, s=s, tail=tail, tail_ceiling=ceiling, scale=UNSCALED)
