"""The last step of an iteration: Rayleigh-Ritz on M itself, in double precision.

Rounding, or an operator that is not linear, may have misled the iteration, and a value near zero
may be too small for its precision. Such a value is in doubt until its residual clears it.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from sketchlin._krylov.chebyshev import Chebyshev
from sketchlin._krylov.eigensolver import Eigenpairs
from sketchlin._krylov.product import HermitianProduct, sorted_eigh
from sketchlin._krylov.stopping import ITERATION_SHARE
from sketchlin._linalg.blocks import row_squares
from sketchlin._linalg.orthonormal import combine, inner_products, orthonormal_rows, orthonormalize
from sketchlin._linalg.small import adjoint
from sketchlin._linalg.symmetry import symmetrized
from sketchlin._linalg.thin import copy_thin
from sketchlin._linalg.types import Array, epsilon
from sketchlin.lowrank.eigenpairs.criterion import FilteredValues

IF_ASYMMETRIC = "use svd"
# One refinement is often enough. Eight cost less than the next attempt, in double precision.
_MOST_REFINEMENTS = 8


@dataclass(frozen=True)
class CheckedPairs:
    #: Signed, and the wanted end first.
    values: Array
    Vh: Array
    #: ‖M vᵢ − λᵢ vᵢ‖.
    residuals: Array
    #: A lower bound on ‖M‖₂.
    norm: float
    converged: bool = True


def checked(
    M: HermitianProduct,
    found: Eigenpairs,
    criterion: FilteredValues,
    generator: np.random.Generator,
) -> CheckedPairs:
    """`found` has eigenpairs of the criterion's filter of M, whose products are now precise."""
    p, norm = criterion.filter, criterion.matrix_norm(found.norm)
    claimed, Vh = p.inverse(found.values[: criterion.rank]), orthonormal_rows(found.Vh)
    is_unresolved = criterion.allowed(claimed, norm) < epsilon(criterion.working) * norm
    if p.is_even:
        Vh = _with_images(M, Vh, generator)
    can_refine, in_doubt = p.degree > 1 and not p.is_even, is_unresolved
    for _ in range(_MOST_REFINEMENTS if can_refine else 1):
        if can_refine and in_doubt.any():
            refiner = _refining_filter(criterion, claimed, in_doubt, norm)
            Vh = _refined(refiner.of(M), Vh, in_doubt, generator)
        pairs = _rayleigh_ritz(M, Vh, criterion.rank, norm, criterion.tol)
        Vh, norm = pairs.Vh, pairs.norm
        values = pairs.values if M.tie is None else np.abs(pairs.values)
        allowed, floor = criterion.allowed(values, norm), criterion.allowed(np.zeros(1), norm)
        is_suspect = is_unresolved | has_moved(
            values, claimed, (1 - ITERATION_SHARE) * allowed + 2 * floor
        )
        in_doubt = is_suspect & ~is_cleared(values, pairs.residuals, allowed, is_suspect.sum())
        if not in_doubt.any():
            break
    return replace(pairs, converged=found.converged and not in_doubt.any())


def has_moved(values: Array, claimed: Array, margin: Array) -> Array:
    """A value should not fall. It may rise by the iteration's own share of the tolerance."""
    rise = margin * ITERATION_SHARE / (1 - ITERATION_SHARE)
    moved: Array = (values < claimed - margin) | (values > claimed + rise)
    return moved


def is_cleared(values: Array, residuals: Array, allowed: Array, count: int) -> Array:
    """An estimate after Kato-Temple: `count` values with like residuals are off by count·r²/g.

    The rest of the spectrum is taken to lie under the last value, so the gap g is the distance to
    that one, which itself is never cleared.
    """
    cleared: Array = count * residuals**2 < allowed * (values - values[-1])
    return cleared


def _with_images(M: HermitianProduct, Vh: Array, generator: np.random.Generator) -> Array:
    """A basis of V and M V, which parts λ from −λ and loses nothing of any magnitude."""
    images = np.ascontiguousarray(M.apply(Vh)[: M.size - len(Vh)], Vh.dtype)
    return np.concatenate([Vh, orthonormalize(images, generator, against=Vh)[0]])


def _refining_filter(
    criterion: FilteredValues, claimed: Array, in_doubt: Array, norm: float
) -> Chebyshev:
    """One that shrinks a vector's error by the square root of what its value must gain."""
    far, cut = criterion.filter.interval
    gain = epsilon(criterion.working) * norm / criterion.allowed(claimed[in_doubt], norm).min()
    growth = max(math.log(gain) / 2, 4)
    return Chebyshev.damping(far, (cut + claimed[-1]) / 2, claimed[in_doubt][-1], growth)


def _refined(
    refiner: HermitianProduct, Vh: Array, in_doubt: Array, generator: np.random.Generator
) -> Array:
    rows, others = np.ascontiguousarray(refiner.apply(Vh[in_doubt])), Vh[~in_doubt]
    return np.concatenate([others, orthonormalize(rows, generator, against=others)[0]])


def _rayleigh_ritz(
    M: HermitianProduct, Vh: Array, rank: int, norm: float, tol: float
) -> CheckedPairs:
    W = copy_thin(M.apply(Vh), np.empty(Vh.shape, Vh.dtype))
    norm = max(norm, math.sqrt(row_squares(W).max()))
    projected = symmetrized(inner_products(W, Vh), len(Vh) ** 0.5 * norm, IF_ASYMMETRIC, tol)
    values, S = sorted_eigh(projected, M.tie)
    values, weights = values[:rank], adjoint(S[:, :rank])
    Vh, W = combine(weights, Vh), combine(weights, W)
    for row, value, vector in zip(W, values, Vh, strict=True):  # By rows, to need no more memory.
        row -= value * vector
    return CheckedPairs(values, Vh, np.sqrt(np.vecdot(W, W).real), norm)
