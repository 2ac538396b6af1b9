"""The three ways to solve a problem. Each may fall short, and leave it to the next."""

import math
from dataclasses import dataclass, replace

import numpy as np

from sketchlin._linalg.rounding import ROUNDINGS
from sketchlin._linalg.small import adjoint
from sketchlin._linalg.types import Array, DType, epsilon
from sketchlin._operands import as_operand
from sketchlin._operands.views.rescaled import is_moderate
from sketchlin.lstsq.equations import Equations, Tall, Wide
from sketchlin.lstsq.plan import Attempt, steps_for
from sketchlin.lstsq.preconditioner import (
    MOST_MAGNIFIED,
    Directions,
    keeps_null_space,
    least_norm_preconditioner,
    split_directions,
)
from sketchlin.lstsq.refinement import Preconditioner, refine
from sketchlin.lstsq.ridged import Ridged
from sketchlin.sketches.projections.products import shorten_columns_in_double
from sketchlin.sketches.projections.sparse import SparseProjection

_MOST_GRAM_STEPS = 30


class OutOfRange(Exception):
    """T's squares overflow, underflow or are NaN."""


@dataclass(frozen=True)
class Task:
    T: Ridged
    B: Array
    #: Whether T is Aᴴ.
    is_wide: bool
    #: The dtype of A's entries, and the backward error to reach.
    stored: DType
    eps: float
    tol: float
    generator: np.random.Generator
    #: Whether T's scale is known to be safe, so that zero means zero.
    is_normalized: bool = False

    def equations(self) -> Equations:
        return (Wide if self.is_wide else Tall)(self.T, self.B)

    def check_range(self, squares: Array) -> None:
        largest = squares.real.max()
        if not (is_moderate(largest, self.T.dtype) or (self.is_normalized and largest < math.inf)):
            raise OutOfRange


@dataclass(frozen=True)
class Outcome:
    x: Array
    residual: Array
    rank: int
    #: What keeps x from the accuracy asked for, if anything.
    shortfall: str | None = None


def make(attempt: Attempt, task: Task) -> Outcome | None:
    if attempt.method == "exact":
        return _by_lapack(task)
    return _by_gram(task) if attempt.method == "gram" else _by_sketch(task, attempt)


def _by_lapack(task: Task) -> Outcome | None:
    """Gives up near a deficient rank, where LAPACK's own rounding could pass for a direction."""
    tall, B = task.T.operand.whole().astype(task.T.dtype, copy=False), task.B
    n, d = tall.shape
    T = np.vstack([tall, task.T.ridge**0.5 * np.eye(d)]) if task.T.ridge else tall
    with np.errstate(all="ignore"):
        task.check_range(squares := np.vecdot(T.T, T.T).real)
    if not is_moderate(squares.min(), T.dtype):
        return None
    norms = np.sqrt(squares)
    cut = MOST_MAGNIFIED * ROUNDINGS * epsilon(task.stored)
    if task.is_wide:
        x, _, rank, _ = np.linalg.lstsq(adjoint(T / norms), B / norms[:, None], rcond=cut)
        x, A = x[:n], adjoint(tall)
    else:
        padded = np.vstack([B, np.zeros((len(T) - n, B.shape[1]))])
        x, _, rank, _ = np.linalg.lstsq(T / norms, padded, rcond=cut)
        x, A = x / norms[:, None], tall
    return Outcome(x, np.linalg.norm(B - A @ x, axis=0), d) if rank == d else None


def _by_gram(task: Task) -> Outcome:
    found = _directions(task, task.T)
    by, is_least = _preconditioner(found, task.T, _MOST_GRAM_STEPS)
    return _refined(task, task.equations(), by, is_least)


def _by_sketch(task: Task, attempt: Attempt) -> Outcome | None:
    """Gives up if the sketch lost a direction, or distorts so much that the steps run out."""
    (n, d), size = task.T.operand.shape, attempt.size
    S = SparseProjection(size, nonzeros=attempt.nonzeros, rng=task.generator)._random_matrix(n)
    sketch = Ridged(as_operand(shorten_columns_in_double(S, task.T.operand)), task.T.ridge)
    # Each entry of the sketch is a long sum.
    added = epsilon(sketch.dtype) * math.sqrt(attempt.nonzeros * n / size) / 2
    found = _directions(task, sketch, added)
    if not keeps_null_space(task.T, found, task.generator):
        return None
    most_steps = round(1.5 * steps_for(-math.log10(task.eps), d, size)) + 8
    by, is_least = _preconditioner(found, sketch, most_steps)
    equations = task.equations()
    if not task.is_wide:  # The sketched problem's solution is within about ‖r‖ already.
        sketched = Tall(sketch, shorten_columns_in_double(S, as_operand(task.B)))
        refine(sketched, by, task.eps, tol=0.1)
        equations.advance(sketched.x)
    outcome = _refined(task, equations, replace(by, distortion=1.0), is_least)
    return None if outcome.shortfall else outcome


def _directions(task: Task, T: Ridged, added: float = 0.0) -> Directions:
    with np.errstate(all="ignore"):
        gram = T.gram()
    task.check_range(gram.diagonal())
    return split_directions(T, gram, task.stored, task.generator, added)


def _preconditioner(found: Directions, T: Ridged, most_steps: int) -> tuple[Preconditioner, bool]:
    P, is_least = least_norm_preconditioner(found)
    reach = np.linalg.norm(found.norms[:, None] * P, axis=0)
    distortion = min(1.0, 8 * epsilon(T.operand.finest_dtype) * float(reach @ reach))
    return Preconditioner(P, found.norms, reach, distortion, most_steps), is_least


def _refined(task: Task, equations: Equations, by: Preconditioner, is_least: bool) -> Outcome:
    shortfall = None
    if not refine(equations, by, task.eps, task.tol):
        shortfall = "stalled short of its accuracy; A may be nearly singular, so try a ridge"
    elif not is_least:
        shortfall = "could not find the solution of least norm; bring A's columns to like units"
    return Outcome(equations.x, equations.residual, by.P.shape[1], shortfall)
