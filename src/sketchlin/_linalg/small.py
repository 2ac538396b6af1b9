"""Factorizations of matrices that fit in memory, and the sign rule."""

import contextlib

import numpy as np
import scipy.linalg

from sketchlin._linalg.types import Array, is_single
from sketchlin._runtime.threads import single_threaded_blas

# Entries this close in size count as tied, so that rounding cannot choose between them.
SIGN_TIE = 0.01


def adjoint(matrix: Array) -> Array:
    """The conjugate transpose: a view for real input."""
    return conjugate(matrix).T


def conjugate(matrix: Array) -> Array:
    return matrix.conj() if matrix.dtype.kind == "c" else matrix


def thin_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin SVD; if divide and conquer fails to converge, QR iteration has a second try."""
    if matrix.shape[0] < matrix.shape[1]:  # LAPACK is faster on the tall form.
        left, values, right = thin_svd(matrix.T)
        return right.T, values, left.T
    try:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        left, values, right = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return left, values, right


def r_factor(matrix: Array) -> Array:
    """The R of a Householder QR factorization, by a tree: long sums would lose digits."""
    width = matrix.shape[1]
    tile = max(256, 8 * width)
    while len(matrix) > 2 * tile:
        rest = len(matrix) % tile
        tops = np.asarray(np.linalg.qr(matrix[rest:].reshape(-1, tile, width), mode="r"))
        matrix = np.concatenate([matrix[:rest], tops.reshape(-1, width)])
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def stacked_r_factor(upper: Array, lower: Array) -> Array:
    """The step of a streamed QR. NaN passes through, for the caller to find."""
    with np.errstate(all="ignore"):
        return r_factor(np.concatenate([upper, lower]))


# From this order, the 2n² + 6n + 1 entries of divide and conquer's workspace overflow 32 bits.
_OVERFLOWING_ORDER = 32_767


def descending_eigh(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues, largest first, and eigenvectors as columns. Reads the lower triangle."""
    try:
        if len(matrix) < _OVERFLOWING_ORDER:
            values, vectors = np.linalg.eigh(matrix)
        else:
            values, vectors = scipy.linalg.eigh(matrix, driver="evr", check_finite=False)
    except np.linalg.LinAlgError:
        values, vectors = scipy.linalg.eigh(matrix, driver="ev")
    return values[::-1].copy(), vectors[:, ::-1].copy()


def partial_eigh(matrix: Array, count: int | None) -> tuple[Array, Array]:
    """`descending_eigh`, but it may stop after `count` pairs and work in single precision."""
    size = len(matrix)
    subset = (size - count, size - 1) if count and 6 * count < size else None
    # NumPy finds every pair, and always in double precision.
    if size > 100 and (subset or (is_single(matrix.dtype) and size < _OVERFLOWING_ORDER)):
        # SciPy has its own BLAS, whose idle threads would spin through the next pass.
        with contextlib.suppress(np.linalg.LinAlgError), single_threaded_blas():
            values, vectors = scipy.linalg.eigh(
                matrix,
                subset_by_index=subset,
                driver="evx" if subset else "evd",
                check_finite=False,
            )
            if len(values) >= (count or size):
                if subset:  # Inverse iteration leaves them less orthogonal than rounding would.
                    vectors = np.linalg.qr(vectors)[0]
                return values[::-1], vectors[:, ::-1]
    return descending_eigh(matrix)


def sign_factors(rows: Array) -> Array:
    """Return the unit factor that puts each row under the sign rule.

    The rule: the first entry within 1% of the row's largest magnitude is real and positive.
    """
    sizes = np.abs(rows, order="C")
    largest = np.maximum.reduce(sizes, axis=1, keepdims=True)
    leading = (sizes >= (1 - SIGN_TIE) * largest).argmax(axis=1)
    return unit_factors(rows[np.arange(len(rows)), leading])


def largest_entry_signs(rows: Array) -> Array:
    """scikit-learn's sign rule: the unit factor that makes each row's largest entry positive."""
    return unit_factors(rows[np.arange(len(rows)), np.abs(rows).argmax(axis=1)])


def unit_factors(pivots: Array) -> Array:
    """The factors of size 1 that make these numbers real and positive; 1 for a zero."""
    if pivots.dtype.kind != "c":
        signs: Array = np.copysign(1, pivots + 0, dtype=pivots.dtype)  # Adding 0 turns -0 into 0.
        return signs
    factors = np.ones_like(pivots)
    np.divide(pivots.conj(), np.abs(pivots), out=factors, where=pivots != 0)
    return factors
