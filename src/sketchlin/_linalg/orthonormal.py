"""Products and orthonormalization for a few long vectors, held as rows unless so named."""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from sketchlin._linalg.seeds import gaussian
from sketchlin._linalg.small import adjoint, conjugate
from sketchlin._linalg.thin import thin_product
from sketchlin._linalg.types import Array, double_dtype, epsilon
from sketchlin._runtime.threads import (
    PARALLEL_WORK,
    parallel_map,
    single_threaded_blas,
    split_evenly,
    thread_count,
)

#: The inner product of each of some rows with each of some others, as ``rows @ B @ othersᴴ``.
InnerProduct = Callable[[Array, Array], Array]

# A step that magnifies rounding errors by more than this is repeated.
_HARMLESS_GROWTH = 8.0
_MOST_ROUNDS = 8


def _column_spans(rows: int, basis: Array) -> list[slice]:
    parts = thread_count() if max(rows, 16) * basis.size > PARALLEL_WORK else 1
    return [slice(*span) for span in split_evenly(basis.shape[1], parts)]


def inner_products(rows: Array, basis: Array) -> Array:
    """``rows @ basisᴴ``."""

    def part(span: slice) -> Array:
        return thin_product(conjugate(rows[:, span]), basis[:, span].T)

    parts = parallel_map(part, _column_spans(len(rows), basis))
    return conjugate(sum(parts[1:], parts[0]))


def column_dots(U: Array, V: Array) -> Array:
    """Re uᴴv for each pair of columns."""
    dots: Array = np.vecdot(U.T, V.T).real
    return dots


def column_norms(V: Array) -> Array:
    """For columns that are scaled already: nothing guards their squares against overflow."""
    norms: Array = np.sqrt(column_dots(V, V))
    return norms


def combine(weights: Array, basis: Array) -> Array:
    """``weights @ basis``, in the precision of `basis`."""
    weights = weights.astype(basis.dtype)
    result = np.empty((len(weights), basis.shape[1]), basis.dtype)
    parallel_map(
        lambda span: np.matmul(weights, basis[:, span], out=result[:, span]),
        _column_spans(len(weights), basis),
    )
    return result


def project_out(rows: Array, basis: Array, inner: InnerProduct = inner_products) -> Array:
    """Subtract from `rows`, in place, their part along an orthonormal basis; return its weights."""
    weights = inner(rows, basis)

    def subtract(span: slice) -> None:
        rows[:, span] -= thin_product(weights, basis[:, span])

    parallel_map(subtract, _column_spans(len(rows), basis))
    return weights


# Up to this order, holding the threads takes longer than NumPy's general inverse.
_SMALL_TRIANGLE = 48


def triangular_inverse(L: Array) -> Array:
    """Of a lower triangle with no zero on its diagonal; a sixth of a general inverse's work."""
    if len(L) <= _SMALL_TRIANGLE:
        return np.linalg.inv(L)
    # SciPy has its own BLAS, whose idle threads would spin through the next pass.
    with single_threaded_blas():
        inverse: Array = scipy.linalg.get_lapack_funcs("trtri", (L,))(L, lower=True)[0]
    return inverse


def orthonormalizer(Vh: Array) -> Array:
    """The triangular C that makes ``C @ Vh`` orthonormal, for rows that nearly are."""
    return triangular_inverse(np.linalg.cholesky(inner_products(Vh, Vh)))


def orthonormal_rows(Vh: Array) -> Array:
    """Make nearly orthonormal rows so to the rounding of double precision."""
    Vh = Vh.astype(double_dtype(Vh.dtype), copy=False)
    return combine(orthonormalizer(Vh), Vh)


def unit_cholesky(gram: Array) -> tuple[Array, Array | None]:
    """Split a Gram matrix into its vectors' norms and the Cholesky factor for the unit vectors.

    The factor is None if the vectors are dependent to rounding.
    """
    gram = gram.astype(double_dtype(gram.dtype))
    norms = np.sqrt(gram.diagonal().real)
    if not norms.all():
        return norms, None
    try:
        return norms, np.linalg.cholesky(gram / norms / norms[:, None])
    except np.linalg.LinAlgError:
        return norms, None


def growth(inverse_factor: Array) -> float:
    """How much a row of this matrix can magnify independent rounding errors."""
    with np.errstate(over="ignore"):
        return float(np.linalg.norm(inverse_factor, axis=1).max())


def orthonormalize(
    rows: Array,
    generator: np.random.Generator,
    *,
    against: Array | None = None,
    inner: InnerProduct = inner_products,
) -> tuple[Array, Array]:
    """Return orthonormal rows that span `rows` outside the orthonormal basis `against`.

    Also returns the weights of `rows` along `against`. `rows` is overwritten. Row i of the result
    depends on rows 0 to i only, so a graded block stays graded. Random directions stand in for
    dependent rows.
    """
    basis = rows[:0] if against is None else against
    eps = epsilon(rows.dtype)
    first_weights = None
    for earlier_rounds in range(_MOST_ROUNDS):
        weights = (
            project_out(rows, basis, inner) if len(basis) else np.zeros((len(rows), 0), rows.dtype)
        )
        first_weights = weights if first_weights is None else first_weights
        norms, factor = unit_cholesky(inner(rows, rows))
        before = np.hypot(norms, np.linalg.norm(weights, axis=1))
        # A unit row that is projected away was only rounding, and its rounding may go the same way.
        is_lost = earlier_rounds > 0 and (norms < eps**0.5 * before).any()
        if (
            not is_lost
            and factor is not None
            and growth(inverse := triangular_inverse(factor)) < eps**-0.25
        ):
            rows = combine(inverse / norms, rows)
            if growth(inverse * (before / norms)) <= _HARMLESS_GROWTH:
                return rows, first_weights
        else:
            # Noise at the level of rounding makes Householder's completion a random one.
            sizes = np.where(norms > 0, eps * (before if is_lost else norms), 1.0)
            sizes /= math.sqrt(rows.shape[1])
            rows += sizes[:, None] * gaussian(generator, (len(rows), rows.shape[1]), rows.dtype)
            rows = np.ascontiguousarray(adjoint(np.linalg.qr(adjoint(rows))[0]))
    raise np.linalg.LinAlgError("Orthonormalization failed; the input's products are not finite.")
