"""How many singular values a call wants: a number, or enough to leave a given error."""

from dataclasses import dataclass

import numpy as np

from sketchlin._linalg.types import Array


@dataclass(frozen=True)
class Goal:
    #: The rank; with `tail_share`, the least rank.
    rank: int
    #: The most of ‖A‖_F² that may be left out, if the rank is to follow from that.
    tail_share: float | None = None

    def rank_for(self, values: Array, total: float | None, most: int) -> int:
        """The rank that these squared singular values call for; one more if they fall short."""
        if self.tail_share is None or total is None:
            return self.rank
        captured = np.cumsum(np.maximum(values, 0), dtype=np.float64)
        enough = int(np.searchsorted(captured, (1 - self.tail_share) * total)) + 1
        return min(max(enough, self.rank), most)
