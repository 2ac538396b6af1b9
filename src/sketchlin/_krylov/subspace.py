"""What the eigensolver asks of a growing subspace, and the simplest one: subspace iteration."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from sketchlin._krylov.product import HermitianProduct, deflated, sorted_eigh, unit_of
from sketchlin._krylov.ritz import RitzPairs
from sketchlin._linalg.orthonormal import combine, orthonormalize, project_out
from sketchlin._linalg.small import adjoint
from sketchlin._linalg.types import Array, double_dtype

# The last few vectors of a block hardly converge, so they do not count as room.
_SPARE_VECTORS = 4


@dataclass(frozen=True)
class Start:
    """Orthonormal rows, and their product with M."""

    Vh: Array
    image: Array
    #: Whether they are the leading eigenvectors, to be locked. If not, they have a random part.
    is_converged: bool = False
    #: How many of the first rows come from an earlier answer, and are not random.
    warm: int = 0


class Subspace(ABC):
    """Works outside the `locked` eigenvectors. It is made with its first step taken."""

    most_steps: int

    def __init__(
        self, product: HermitianProduct, locked: Array, start: Start, generator: np.random.Generator
    ) -> None:
        self.product, self.locked, self.generator = product, locked, generator
        self.block, self.warm, self.steps = len(start.Vh), start.warm, 1
        #: The dimension of the space that the locked vectors leave.
        self.room = product.size - len(locked)
        self._start, self._unit, self._norm = start.Vh, unit_of(start.image), 0.0

    @abstractmethod
    def step(self, rank: int) -> None:
        """Multiply one more block, on the way to `rank` pairs."""

    @abstractmethod
    def ritz_pairs(self) -> RitzPairs: ...

    @abstractmethod
    def ritz_vectors(self, count: int) -> Array:
        """The leading vectors of the latest `ritz_pairs`, as rows."""

    @property
    @abstractmethod
    def is_complete(self) -> bool:
        """Whether it is the whole space, so that its Ritz pairs are eigenpairs."""

    @property
    def is_nearly_invariant(self) -> bool:
        """Whether a step or two would exhaust all that the start can reach."""
        return False

    def is_short_of(self, count: int) -> bool:
        """Whether it has fewer than `count` vectors, and more steps would bring them."""
        return False

    def has_room_for(self, count: int) -> bool:
        return True

    def review_cost(self, cheap_size: float) -> float:
        """The cost of `ritz_pairs` in steps, if an eigenproblem of `cheap_size` costs one."""
        return 0.0

    def _deflated(self, image: Array) -> Array:
        return deflated(image, self.product, self.locked, self._unit)

    def _pairs(self, values: Array, residuals: Array, overlaps: Array) -> RitzPairs:
        """`overlaps` has a row for each Ritz vector: its inner products with the start."""
        values, residuals = self._unit * values, self._unit * residuals
        self._norm = max(self._norm, float(np.abs(values).max()))
        on_random = np.abs(overlaps[:, self.warm :]) ** 2
        multiplicities = on_random.mean(axis=1) * self.room
        pairs = RitzPairs.of(
            values, residuals, multiplicities, on_random.shape[1], self._norm, self.product.tie
        )
        return replace(pairs, warm=self.warm)


class SubspaceIteration(Subspace):
    """The power method on a block, with a Rayleigh-Ritz step after each product."""

    def __init__(
        self, product: HermitianProduct, locked: Array, start: Start, generator: np.random.Generator
    ) -> None:
        super().__init__(product, locked, start, generator)
        # On a matrix that is not squared, where both ends compete, steps do far less.
        self.most_steps = 500 if product.tie is None else 2000
        #: The orthonormal rows Q, and their images W.
        self._Q, self._W = start.Vh, self._deflated(start.image)

    @property
    def is_complete(self) -> bool:
        return self.block == self.room

    def has_room_for(self, count: int) -> bool:
        return count + _SPARE_VECTORS <= self.block

    def step(self, rank: int) -> None:
        self.steps += 1
        self._Q = self._orthonormal(self._W)
        self._W = self._times(self._Q)

    def ritz_pairs(self) -> RitzPairs:
        """This also rotates Q to the Ritz vectors."""
        inner, double = self.product.inner, double_dtype(self.product.dtype)
        theta, S = sorted_eigh(inner(self._W, self._Q).astype(double), self.product.tie)
        self._Q, self._W = combine(adjoint(S), self._Q), combine(adjoint(S), self._W)
        project_out(R := self._W.copy(), self._Q, inner)
        residuals = np.sqrt(inner(R, R).diagonal().real.astype(np.float64))
        return self._pairs(theta, residuals, inner(self._Q, self._start))

    def ritz_vectors(self, count: int) -> Array:
        return self._Q[:count]

    def _times(self, Vh: Array) -> Array:
        return self._deflated(self.product.apply(Vh))

    def _orthonormal(self, rows: Array) -> Array:
        inner = self.product.inner
        return orthonormalize(rows, self.generator, against=self.locked, inner=inner)[0]
