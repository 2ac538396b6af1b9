"""Whether a matrix may be factored, and how to solve with it if not."""

from typing import Any

import numpy as np
import scipy.sparse

from sketchlin._krylov.cg import conjugate_gradients
from sketchlin._linalg.factorization import FactoringCost, Solve, cholesky, factoring_cost
from sketchlin._linalg.orthonormal import column_dots
from sketchlin._linalg.seeds import fixed_probes
from sketchlin._linalg.types import Array, double_dtype, epsilon
from sketchlin._runtime.memory import can_spare

NOT_DEFINITE = (
    "B is not positive definite, or is singular to rounding. Remove any rows and columns without "
    "mass, or add a small multiple of the identity."
)
# A factor is large if it takes this many bytes for each entry of the matrix; a mesh's never does.
_LARGE_FILL = 4000
# Lanczos takes its solves for exact, so their residuals are this share of `tol`.
_INNER_SHARE = 1e-6
# Rounding delays conjugate gradients far beyond the n steps of exact arithmetic.
_STEPS_PER_ROW = 30


class Stalled(ValueError):
    """Conjugate gradients ran out of steps."""


def affordable_factoring(M: Any, *, allows_fill: bool = False) -> FactoringCost | None:
    """The cost for a sparse matrix, unless its factor is large or has no room."""
    if not allows_fill and _has_many_dimensions(M):
        return None
    cost = factoring_cost(M)
    is_small = allows_fill or cost.bytes < _LARGE_FILL * (M.nnz + M.shape[0])
    return cost if is_small and can_spare(cost.bytes) else None


def _has_many_dimensions(M: Any) -> bool:
    """Whether M is a large graph that clearly is no mesh. This saves the time of ordering it."""
    n = M.shape[0]
    if M.nnz < max(2**18, 8 * n):  # A small one is soon ordered, and a thin one may be a tree.
        return False
    ball, sizes = np.zeros(n, bool), []
    ball[n // 8 :: n // 4] = True
    for _ in range(4):
        ball[M[np.flatnonzero(ball)].indices] = True
        sizes.append(int(ball.sum()))
    # In three dimensions, the last two steps grow a ball by at most (7/5)³ and (9/7)³.
    return sizes[2] > 3.5 * sizes[1] and sizes[3] > 2.5 * sizes[2]


def mass_solver(B: Any, tol: float) -> Solve:
    """For a B whose diagonal is about 1. Refuses one that is not positive definite."""
    n = B.shape[0]
    if isinstance(B, np.ndarray) or (scipy.sparse.issparse(B) and affordable_factoring(B)):
        if (factor := cholesky(B)) is None or factor.pivots.min() <= n * epsilon(B.dtype):
            raise ValueError(NOT_DEFINITE)
        return factor.solve
    solve = iterative_solver(B, tol, failure=NOT_DEFINITE, is_definite=True)
    # With positive curvature at each step, a residual's part along a value ≤ 0 could not shrink.
    solve(fixed_probes(1, n, double_dtype(B.dtype)).T)
    return solve


def iterative_solver(
    A: Any, tol: float, *, failure: str, max_steps: float = np.inf, is_definite: bool = False
) -> Solve:
    """Conjugate gradients, which on an indefinite matrix converge too, if less steadily."""
    steps = int(min(max_steps, _STEPS_PER_ROW * A.shape[0]))
    share = max(_INNER_SHARE * tol, epsilon(double_dtype(A.dtype)))

    def multiply(p: Array) -> Array:
        Ap: Array = A @ p
        if is_definite and (column_dots(p, Ap) < 0).any():
            raise ValueError(failure)
        return Ap

    def solve(b: Array) -> Array:
        target = share * np.linalg.norm(b, axis=0)
        x, converged = conjugate_gradients(
            multiply,
            np.ascontiguousarray(b),
            is_solved=lambda r: np.linalg.norm(r, axis=0) <= target,
            max_steps=steps,
        )
        if not converged:
            raise Stalled(failure)
        return x

    return solve
