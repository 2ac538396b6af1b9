"""The matrices and ranks on which the choice of method is tried."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy.sparse

from benchmarks.spectra import dense_with_values

_SPIKES = 10


@dataclass(frozen=True)
class Case:
    """One matrix, dense unless it has a `density`, and the ranks to ask of it."""

    shape: tuple[int, int]
    spectrum: Literal["decaying", "flat", "spiked"]
    ranks: tuple[int, ...]
    density: float | None = None

    @property
    def name(self) -> str:
        fill = "" if self.density is None else f"{100 * self.density:g}% non-zero, "
        return f"{self.shape[0]:,}×{self.shape[1]:,}, {fill}{self.spectrum}"

    def build(self) -> Any:
        rng = np.random.default_rng(0)
        n, d = max(self.shape), min(self.shape)
        tall = self._dense(n, d, rng) if self.density is None else self._sparse(n, d, rng)
        A = tall if self.shape == (n, d) else tall.T
        return np.ascontiguousarray(A) if self.density is None else A.tocsr()

    def _dense(self, n: int, d: int, rng: np.random.Generator) -> Any:
        if self.spectrum == "decaying":
            return dense_with_values(np.arange(1, d + 1) ** -0.75, n, False, rng)
        return rng.standard_normal((n, d)) * self._scales(d)

    def _sparse(self, n: int, d: int, rng: np.random.Generator) -> Any:
        A = scipy.sparse.random_array((n, d), density=self.density, random_state=rng, format="csr")
        A.data = rng.standard_normal(A.nnz) * self._scales(d)[A.indices]
        return A

    def _scales(self, d: int) -> Any:
        decay = np.arange(1, d + 1) ** -0.5
        floor = {"decaying": 0, "spiked": decay[_SPIKES], "flat": 1}[self.spectrum]
        return np.maximum(decay, floor)


CASES = [
    Case((30, 10), "decaying", (1, 5)),
    Case((200, 60), "decaying", (1, 10, 30)),
    Case((400, 400), "decaying", (1, 10, 40, 200)),
    Case((400, 400), "flat", (1, 10, 40, 200)),
    Case((1200, 1200), "decaying", (1, 10, 120, 600)),
    Case((1200, 1200), "flat", (1, 10, 120, 600)),
    Case((50_000, 60), "decaying", (1, 10, 30)),
    Case((8000, 500), "decaying", (1, 10, 50, 250)),
    Case((8000, 500), "flat", (1, 10, 50, 250)),
    Case((300, 8000), "decaying", (1, 10, 30, 150)),
    Case((2000, 300), "decaying", (1, 10, 30, 150), 0.01),
    Case((6000, 1000), "decaying", (1, 10, 100, 500), 0.002),
    Case((400, 6000), "decaying", (1, 10, 40, 200), 0.2),
    Case((60_000, 2000), "decaying", (5, 50), 0.001),
    Case((2000, 40_000), "spiked", (5, 50), 0.003),
    Case((30_000, 1500), "spiked", (5, 50), 0.01),
    Case((1500, 20_000), "decaying", (5, 50), 0.03),
    Case((20_000, 1000), "spiked", (5, 50), 0.1),
    Case((8000, 1000), "decaying", (5, 50), 0.3),
    Case((400, 20_000), "spiked", (5, 50), 0.3),
]
