"""The tail ‖A − A V Vᴴ‖_F² that a basis leaves, from which a result's `error` follows."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sketchlin._linalg import blocks
from sketchlin._linalg.orthonormal import inner_products
from sketchlin._linalg.seeds import fixed_probes, uniform
from sketchlin._linalg.types import Array, DType, double_dtype, epsilon
from sketchlin._operands import Block, Operand, forms
from sketchlin._operands.scaled import ScaledOperand
from sketchlin._plan.accuracy import FLOOR, RankRule, least_resolved_share
from sketchlin._runtime.checks import warn_not_converged

# The mean of this many probes has a standard error of 18% at most, when the tail has rank one.
_PROBES = 64
# A ceiling lies this many standard errors above that mean.
_STANDARD_ERRORS = 4


def tail_by_subtraction(A: ScaledOperand, values: Array) -> float | None:
    """‖A‖_F² − Σ values², which is free; None if it cancels or ‖A‖_F is not known."""
    if not A.total:
        return A.total
    tail = A.total - float(values @ values)
    return tail if is_resolved(tail / A.total, A.total_dtype) else None


def rank_counter(rule: RankRule, A: ScaledOperand, least_share: float) -> Callable[[Array], int]:
    """The rank that eigenvalues of AᴴA call for, if subtraction shows no tail under `least_share`.

    It allows for rounding, as a rank that is too high is cut later, but one too low costs a solve.
    """
    if rule.tail_share is not None:
        share = max(rule.tail_share - FLOOR * epsilon(A.total_dtype), least_share)
        rule = replace(rule, tail_share=share)
    return lambda values: rule.rank_for(values, A.total, min(A.operand.shape))


def is_resolved(tail_share: float, dtype: DType) -> bool:
    return tail_share > least_resolved_share(dtype)


def measure_tail(A: Operand, Vh: Array, generator: np.random.Generator) -> tuple[float, float]:
    """The tail without cancellation, and a ceiling on it; one pass.

    It is exact for dense entries. Sparse matrices and operators get fresh random probes g, for
    which E‖A(I − VVᴴ)g‖² is the tail.
    """
    d, dtype = A.shape[1], double_dtype(A.dtype)
    if len(Vh) == d:
        return 0.0, 0.0
    if not A.is_sparse and A.residence != "operator":
        tail = _squared_residual(A, Vh.astype(dtype, copy=False))
        return tail, tail
    probes = _probes(A, generator)
    probes -= inner_products(probes, Vh) @ Vh
    samples = forms.sum_images(A, probes, lambda Y: np.einsum("ij,ij->j", Y.conj(), Y).real)
    if len(probes) == d:
        return float(samples.sum()), float(samples.sum())
    standard_error = samples.std() / math.sqrt(_PROBES)
    return float(samples.mean()), float(samples.mean() + _STANDARD_ERRORS * standard_error)


def _probes(A: Operand, generator: np.random.Generator) -> Array:
    """Random rows, or all the unit vectors if those are hardly more."""
    d, dtype = A.shape[1], double_dtype(A.dtype)
    return np.eye(d, dtype=dtype) if d <= 2 * _PROBES else uniform(generator, (_PROBES, d), dtype)


def _squared_residual(A: Operand, Vh: Array) -> float:
    def term(block: Block, _: int) -> float:
        block = blocks.cast(block, Vh.dtype)
        residual = blocks.times(block, Vh) @ Vh
        residual -= block
        return blocks.squared_norm(residual)

    return float(A.sum_blocks(term))


# A smaller change of the operator, in itself or beside the error, is lost in the estimate.
_NOTABLE_CHANGE, _NOTABLE_SHARE = 1e-3, 0.1


def deferred_error(
    A: Operand, U: Array, s: Array, Vh: Array, tol: float, generator: np.random.Generator
) -> Callable[[], float]:
    """A function for ‖A − U diag(s) Vh‖_F / ‖A‖_F, as an operator's products may be expensive."""
    unit = float(np.abs(s).max()) or 1.0
    # Copies, as the caller may change the result's own.
    left, right, seed = U * (s / unit), Vh.copy(), int(generator.integers(2**63))
    witness = fixed_probes(1, A.shape[1], double_dtype(A.dtype))
    before = np.asarray(A.times(witness, name="A")) / unit

    def error() -> float:
        A.tally.tol = math.inf  # The result stands, so a change is no longer refused as noise.
        probes = _probes(A, np.random.default_rng(seed))
        images = A.times(np.vstack([witness, probes]), name="A") / unit
        residual = images[:, 1:] - left @ inner_products(right, probes)
        tail = blocks.squared_norm(residual) * A.shape[1] / blocks.squared_norm(probes)
        error = math.sqrt(tail / (tail + blocks.squared_norm(left) or 1))
        notable = max(tol, _NOTABLE_CHANGE, _NOTABLE_SHARE * error) * np.linalg.norm(before)
        if np.linalg.norm(images[:, :1] - before) > notable:
            warn_not_converged(
                "The operator has changed since it was decomposed, so `error` is that for its "
                "present products; read `error` before you change it."
            )
        return error

    return error
