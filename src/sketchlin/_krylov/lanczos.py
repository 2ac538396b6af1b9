"""Block Lanczos, with full reorthogonalization and thick restarts.

With the basis Q as columns, each step keeps the relation

    M Q = Q T + Qₙ Bᴴ Eᴴ,

where T = QᴴMQ, Qₙ is the next block, B the off-diagonal block that leads to it, and E selects the
last block of Q. An eigenpair (θ, s) of T gives the Ritz pair (θ, Qs), whose residual has the norm
‖BᴴEᴴs‖. A restart keeps the leading Ritz vectors as Q, so that T is diagonal, and goes on from Qₙ.
The code holds vectors as rows.
"""

import numpy as np

from sketchlin._krylov.product import HermitianProduct, sorted_eigh
from sketchlin._krylov.ritz import RitzPairs
from sketchlin._krylov.subspace import Start, Subspace
from sketchlin._linalg.orthonormal import combine, orthonormalize, project_out
from sketchlin._linalg.seeds import gaussian
from sketchlin._linalg.small import adjoint
from sketchlin._linalg.types import Array, double_dtype, epsilon
from sketchlin._runtime.checks import check_fits_in_memory
from sketchlin._runtime.threads import single_threaded_blas

# Singular values of B under this many times eps·‖T‖ may be rounding errors.
_RANK_NOISE = 64


def basis_limit(rank: int, block: int) -> int:
    """The most vectors kept before a restart: up to a dozen blocks beyond four times the rank."""
    return 4 * rank + min(12 * block, 256 + 4 * block)


class BlockLanczos(Subspace):
    """Grows an orthonormal basis of the Krylov space of the start."""

    most_steps = 1000

    def __init__(
        self, product: HermitianProduct, locked: Array, start: Start, generator: np.random.Generator
    ) -> None:
        super().__init__(product, locked, start, generator)
        dtype = double_dtype(product.dtype)
        self.size = 0
        self._rows = locked  # The locked vectors, then Q, then space to grow into.
        self._next = start.Vh
        self._T = np.zeros((0, 0), dtype)  # Only its lower triangle is kept.
        self._start_in_Q = np.zeros((self.block, 0), dtype)
        self._coupled_from = 0  # Rows of Q before this have no part in the next product.
        self._has_restarted = False
        self._reserve(self.block)
        self._extend(start.image)

    @property
    def is_complete(self) -> bool:
        return self.size == self.room

    @property
    def is_nearly_invariant(self) -> bool:
        """B has lost at least half its rank, but not all: then the space would be invariant, and
        hold every value that the start has a part of."""
        noise = _RANK_NOISE * epsilon(self.product.dtype) * np.abs(self._T.diagonal()).max()
        rank = np.count_nonzero(np.linalg.svdvals(self._B) > noise)
        return bool(0 < rank <= self.block // 2)

    def is_short_of(self, count: int) -> bool:
        return self.size < count

    def review_cost(self, cheap_size: float) -> float:
        return (self.size / cheap_size) ** 3

    def step(self, rank: int) -> None:
        self.steps += 1
        limit = basis_limit(rank, self.block)
        if self.size + len(self._next) > limit:
            self._restart(keep=rank + self.block + (limit - rank) // 4)
        if len(self.locked) + self.size + len(self._next) > len(self._rows):
            self._reserve(max(limit, 3 * (self.size + len(self._next)) // 2))
        self._extend(self.product.apply(self._next))

    def ritz_pairs(self) -> RitzPairs:
        with single_threaded_blas():
            self._theta, self._S = sorted_eigh(self._T, self.product.tie)
        residuals = np.linalg.norm(self._residuals_in_next(self.size), axis=1)
        return self._pairs(self._theta, residuals, (self._start_in_Q @ self._S).T)

    def ritz_vectors(self, count: int) -> Array:
        vectors = combine(adjoint(self._S[:, :count]), self._Q)
        if self.product.is_filter:  # M y / θ = y + r / θ, so one more product is free.
            theta = np.maximum(self._theta[:count, None], 1 / self._unit)
            vectors += combine(self._residuals_in_next(count) / theta, self._next)
        return vectors

    @property
    def _Q(self) -> Array:
        return self._rows[len(self.locked) : len(self.locked) + self.size]

    def _residuals_in_next(self, count: int) -> Array:
        """The residuals of the leading Ritz pairs, as combinations of the next block."""
        residuals: Array = adjoint(self._S[self.size - len(self._B) :, :count]) @ self._B
        return residuals

    def _extend(self, image: Array) -> None:
        """Add the next block to Q, given its product with M; T gains a block row."""
        old, inner = self.size, self.product.inner
        self.size += len(self._next)
        self._Q[old:] = self._next
        W = self._deflated(image)
        with single_threaded_blas():  # Even where the product itself needs BLAS's threads.
            T = np.zeros((self.size, self.size), self._T.dtype)
            T[:old, :old] = self._T
            # The three-term recurrence, then once more against everything.
            T[old:, self._coupled_from :] = project_out(W, self._Q[self._coupled_from :], inner)
            following, corrections = self._orthonormal_rest(W)
            T[old:] += corrections[:, len(self.locked) :]
            self._B = inner(W, following)
            overlap = np.eye(self.block, len(W), old)
            if self._has_restarted:
                overlap = inner(self._start, self._next)
        self._start_in_Q = np.hstack([self._start_in_Q, overlap])
        self._T, self._next, self._coupled_from = T, following, old

    def _orthonormal_rest(self, W: Array) -> tuple[Array, Array]:
        """A block that spans W outside all the rows held, and W's weights along those rows."""
        held, inner = self._rows[: len(self.locked) + self.size], self.product.inner
        width = min(self.block, self.room - self.size)
        if width == len(W):
            return orthonormalize(W.copy(), self.generator, against=held, inner=inner)
        if not width:
            return W[:0], np.zeros((len(W), len(held)))
        # Less than a block is left of the space, so any basis of the rest will do.
        weights = project_out(W, held, inner)
        rest = gaussian(self.generator, (width, self.product.size), self.product.dtype)
        return orthonormalize(rest, self.generator, against=held, inner=inner)[0], weights

    def _restart(self, keep: int) -> None:
        self.ritz_pairs()
        self._Q[:keep] = combine(adjoint(self._S[:, :keep]), self._Q)
        self._start_in_Q = self._start_in_Q @ self._S[:, :keep]
        self._T = np.diag(self._theta[:keep]).astype(self._T.dtype)
        self.size, self._coupled_from, self._has_restarted = keep, 0, True

    def _reserve(self, capacity: int) -> None:
        shape, dtype = (
            (len(self.locked) + min(capacity, self.room), self.product.size),
            self.product.dtype,
        )
        check_fits_in_memory("The Krylov basis", shape, dtype, "ask for a smaller rank")
        rows, used = np.empty(shape, dtype), len(self.locked) + self.size
        rows[:used] = self._rows[:used]
        self._rows = rows
