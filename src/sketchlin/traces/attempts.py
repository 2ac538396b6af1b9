"""The ways to find a trace. Only probing may fall short, and leave it to an exact one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sketchlin._linalg.rounding import ROUNDINGS
from sketchlin._linalg.scaling import UNSCALED, Scale
from sketchlin._linalg.seeds import as_generator
from sketchlin._linalg.symmetry import Skew, hermitian_part
from sketchlin._linalg.types import Array, Seed, double_dtype, epsilon, is_single
from sketchlin._operands import Operand
from sketchlin._operands.row_source import BLOCK_ENTRIES, own_threads
from sketchlin._operands.scaled import dense_form
from sketchlin._plan.accuracy import PROMISED_FLOOR
from sketchlin._plan.loop import Shortfall
from sketchlin._runtime.checks import check_finite
from sketchlin.traces.forms import Estimate, start_products
from sketchlin.traces.function import Function
from sketchlin.traces.plan import Attempt
from sketchlin.traces.probing import Probing
from sketchlin.traces.quadrature import IF_NOT_HERMITIAN, start_quadrature


@dataclass(frozen=True)
class TraceProblem:
    """tr f(M), or tr M if `f` is None."""

    M: Operand
    f: Callable[[Any], Any] | None
    tol: float
    rng: Seed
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
        return _by_diagonal(problem.M, attempt)
    if attempt.method == "probing":
        return _by_probing(problem, attempt)
    return _by_lapack(problem) if attempt.method == "lapack" else _by_unit_vectors(problem)


def _by_diagonal(M: Operand, attempt: Attempt) -> Estimate:
    if attempt.scans_entries:
        M.sum_blocks(lambda block, _: check_finite(block, "M"))
    diagonal = np.asarray(M.diagonal())
    check_finite(diagonal, "M")
    return Estimate(diagonal.sum(dtype=double_dtype(M.dtype)), products=0)


def _by_unit_vectors(problem: TraceProblem) -> Estimate:
    M, n = problem.M, problem.M.shape[0]
    total, width = 0.0, max(16, BLOCK_ENTRIES // n)
    for start in range(0, n, width):
        rows = np.eye(min(width, n - start), n, start, M.finest_dtype, order="F")
        total += M.times(rows, name="M").diagonal(-start).sum(dtype=double_dtype(M.dtype))
    return Estimate(problem.scale.undo(total), problem.products + n)


def _by_probing(problem: TraceProblem, attempt: Attempt) -> Estimate | Shortfall[TraceProblem]:
    M, f, tol = problem.M, problem.f, problem.tol
    start = (
        partial(start_products, M) if f is None else partial(start_quadrature, M, f, tol, attempt)
    )
    with own_threads(M):
        probing = Probing(M, start, tol, attempt, as_generator(problem.rng))
        estimate = probing.run()
    if estimate.converged or not attempt.has_fallback:
        return estimate
    scaled = probing.forms.M
    return Shortfall(
        replace(problem, M=scaled.operand, scale=scaled.scale, products=estimate.products)
    )


_BLURRED = "rounding blurs M's eigenvalues; use a larger tol, or add a multiple of the identity"


def _by_lapack(problem: TraceProblem) -> Estimate:
    assert problem.f is not None
    dtype, tol, products = problem.M.dtype, problem.tol, problem.products + problem.M.shape[0]
    M, scaled = dense_form(problem.M, "M")
    M = M.astype(double_dtype(dtype), copy=False)
    skew, M = Skew.of(M, float(np.linalg.norm(M)), IF_NOT_HERMITIAN), hermitian_part(M)
    eigenvalues = np.linalg.eigvalsh(M)
    sizes = np.abs(eigenvalues)
    skew.check(tol, norm := float(sizes.max()))
    scaled = replace(scaled, scale=problem.scale * scaled.scale)
    f = Function(problem.f, scaled, norm, noise=skew.noise)
    if is_single(dtype) and sizes.min() <= f.zero:
        f = replace(f, is_definite=_is_definite(M, epsilon(dtype)))
    values = f.checked(eigenvalues)
    is_inexact = tol * sizes < PROMISED_FLOOR * f.perturbation
    rounding = float(f.rounding(eigenvalues, values)[is_inexact].sum())
    if rounding <= tol * np.abs(values).sum():
        return Estimate(values.sum(), products)
    return Estimate(values.sum(), products, rounding, _BLURRED)


def _is_definite(M: Array, eps: float) -> bool:
    """Whether M is definite by more than its entries' rounding, in whatever units its rows are."""
    if not (diagonal := M.diagonal().real).min() > 0:
        return False
    values = np.linalg.eigvalsh(M / np.sqrt(diagonal) / np.sqrt(diagonal)[:, None])
    return bool(values[0] > ROUNDINGS * eps * values[-1])
