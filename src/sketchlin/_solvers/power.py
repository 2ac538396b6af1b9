"""The power method on a block of vectors, iterated until it converges."""

import numpy as np

from sketchlin._linalg.orthonormal import combine, inner_products, orthonormalize, project_out
from sketchlin._linalg.small import adjoint, descending_eigh
from sketchlin._linalg.types import Array, double_dtype
from sketchlin._solvers.accuracy import RitzPairs
from sketchlin._solvers.gram import Gram


class SubspaceIteration:
    """Applies AᴴA again and again to the span of `start`, outside the `locked` rows."""

    most_steps = 500

    def __init__(
        self, gram: Gram, start: Array, locked: Array, generator: np.random.Generator
    ) -> None:
        self.gram = gram
        self.generator = generator
        self.block = self.size = len(start)
        self.is_complete = len(start) + len(locked) == gram.size
        self._locked = locked
        self._start = self._next = self._vectors = self._orthonormal(start)
        self._pairs = RitzPairs(np.zeros(0), np.zeros(0), np.zeros(0), self.block)

    def step(self, rank: int) -> None:
        product = self.gram.apply(self._next)
        if len(self._locked):
            project_out(product, self._locked)
        projected = inner_products(product, self._next).astype(double_dtype(product.dtype))
        values, rotation = descending_eigh(projected)
        self._vectors = combine(adjoint(rotation), self._next)
        product = combine(adjoint(rotation), product)
        self._next = self._orthonormal(product.copy())
        project_out(product, self._vectors)
        overlaps = np.linalg.norm(inner_products(self._vectors, self._start), axis=1)
        crowding = overlaps**2 * (self.gram.size - len(self._locked)) / self.block
        self._pairs = RitzPairs(values, np.linalg.norm(product, axis=1), crowding, self.block)

    def ritz_pairs(self) -> RitzPairs:
        return self._pairs

    def ritz_vectors(self, count: int) -> Array:
        return self._vectors[:count]

    def _orthonormal(self, rows: Array) -> Array:
        return orthonormalize(rows, self.generator, against=self._locked)[0]
