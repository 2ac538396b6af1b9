"""The ways to find a trace. Only probing may fall short, and leave it to an exact one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sketchlin._linalg.scaling import UNSCALED, Scale
from sketchlin._linalg.seeds import as_generator
from sketchlin._linalg.types import Array, Seed, double_dtype
from sketchlin._operands import Operand
from sketchlin._operands.row_source import BLOCK_ENTRIES, own_threads
from sketchlin._plan.loop import Shortfall
from sketchlin._runtime.checks import check_finite
from sketchlin.traces.entries import EntryProbing, start_entries
from sketchlin.traces.forms import Estimate, start_products
from sketchlin.traces.function import Function
from sketchlin.traces.plan import Attempt
from sketchlin.traces.probing import Probing
from sketchlin.traces.quadrature import start_quadrature
from sketchlin.traces.samples import Tolerance
from sketchlin.traces.spectrum import exact_spectrum, exact_sum


@dataclass(frozen=True)
class TraceProblem:
    """tr f(M); or if `f` is None, tr M or its terms."""

    M: Operand
    f: Callable[[Any], Any] | None
    tol: float
    rng: Seed
    atol: float = 0.0
    #: If positive, no eigenvalue is below it.
    least: float = 0.0
    #: Whether the diagonal is wanted, and not its sum.
    is_entrywise: bool = False
    #: What earlier attempts have multiplied the user's matrix by, and the products they took.
    scale: Scale = UNSCALED
    products: int = 0


def make(attempt: Attempt, problem: TraceProblem) -> Estimate | Shortfall[TraceProblem]:
    tally = problem.M.tally
    tally.tol = problem.tol
    outcome = _outcome(attempt, problem)
    if isinstance(outcome, Shortfall) or outcome.products == problem.M.shape[0]:
        return outcome  # Reading all of M counts as n.
    return replace(outcome, products=outcome.products + tally.probes)


def _outcome(attempt: Attempt, problem: TraceProblem) -> Estimate | Shortfall[TraceProblem]:
    if attempt.method == "diagonal":
        return _by_diagonal(problem, attempt)
    if attempt.method == "probing":
        return _by_probing(problem, attempt)
    return _by_lapack(problem) if attempt.method == "lapack" else _by_unit_vectors(problem)


def _by_diagonal(problem: TraceProblem, attempt: Attempt) -> Estimate:
    M = problem.M
    if attempt.scans_entries and not problem.is_entrywise:
        M.sum_blocks(lambda block, _: check_finite(block, "M"))
    diagonal = np.asarray(M.diagonal())
    check_finite(diagonal, "M")
    return Estimate(_wanted_of(diagonal, problem), products=0)


def _by_unit_vectors(problem: TraceProblem) -> Estimate:
    M, n = problem.M, problem.M.shape[0]
    diagonal, width = np.empty(n, M.finest_dtype), max(16, BLOCK_ENTRIES // n)
    for start in range(0, n, width):
        rows = np.eye(min(width, n - start), n, start, M.finest_dtype, order="F")
        diagonal[start : start + width] = M.times(rows, name="M").diagonal(-start)
    return Estimate(_wanted_of(diagonal, problem), problem.products + n)


def _wanted_of(diagonal: Array, problem: TraceProblem) -> Any:
    diagonal = diagonal.astype(double_dtype(diagonal.dtype), copy=False)
    return problem.scale.undo(diagonal if problem.is_entrywise else diagonal.sum())


def _by_probing(problem: TraceProblem, attempt: Attempt) -> Estimate | Shortfall[TraceProblem]:
    M, f, tolerance = problem.M, problem.f, Tolerance(problem.tol, problem.atol)
    kind, start = Probing, partial(start_products, M)
    if problem.is_entrywise:
        kind, start = EntryProbing, partial(start_entries, M)
    elif f is not None:
        start = partial(start_quadrature, M, f, tolerance, attempt, problem.least)
    with own_threads(M):
        probing = kind(M, start, tolerance, attempt, as_generator(problem.rng))
        estimate = probing.run()
    if estimate.converged or not attempt.has_fallback:
        return estimate
    scaled = probing.forms.M
    return Shortfall(
        replace(problem, M=scaled.operand, scale=scaled.scale, products=estimate.products)
    )


def _by_lapack(problem: TraceProblem) -> Estimate:
    assert problem.f is not None
    eigenvalues, precision = exact_spectrum(problem.M, problem.tol)
    precision = replace(precision, scale=problem.scale * precision.scale)
    f = Function(problem.f, precision, float(np.abs(eigenvalues).max()))
    estimate = exact_sum(f, eigenvalues, problem.tol)
    return replace(estimate, products=problem.products + len(eigenvalues))
