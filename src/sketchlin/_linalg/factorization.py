"""Direct solvers for a Hermitian matrix, and what they would cost on a sparse one.

A mesh has small separators, so its factor stays sparse. A neighbour graph of points in many
dimensions has none, and fills in. The fronts of a reverse Cuthill-McKee ordering are separators,
and tell the two apart for the price of a few products.
"""

import functools
import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from sketchlin._linalg.types import Array
from sketchlin._runtime.threads import single_threaded_blas

#: M⁻¹b, for a vector or columns. They may be complex only if M is.
Solve = Callable[[Array], Array]


@dataclass(frozen=True)
class FactoringCost:
    """Estimates, good to a small factor, in the nominal seconds of `_plan/costs.py`."""

    seconds: float
    #: Of a solve with one vector.
    solve_seconds: float
    bytes: float


@dataclass(frozen=True)
class Cholesky:
    """A matrix as L D Lᴴ, in some order of its rows."""

    solve: Solve
    #: The diagonal of D.
    pivots: Array


# LAPACK's band solver beats SuperLU up to this many diagonals on each side.
_NARROW_BAND = 32


def factoring_cost(M: Any) -> FactoringCost:
    """That of `cholesky`, for a sparse M with a symmetric pattern. Only the pattern is read."""
    M, n = scipy.sparse.csr_array(M), M.shape[0]
    scale = 3 if M.dtype.kind == "c" else 1
    if (width := _bandwidth(M)) <= _NARROW_BAND:
        entries = n * (width + 1)
        seconds, solve = 2e-8 * (n + M.nnz) + 3e-10 * entries * width, 2e-8 * n + 1e-9 * entries
        return FactoringCost(scale * seconds, scale * solve, 2 * entries * M.dtype.itemsize)
    fronts = np.minimum(_fronts(M), _cycles(M) + 1)
    widest, profile = float(fronts.max()), float(fronts.sum())
    # Minimum degree does about as well as nested dissection, whose work is in the top separators.
    entries = n + min(profile, widest**2 + M.nnz / 2 * math.log2(2 + widest))
    flops = min(float(fronts @ fronts), 2 * widest**3 + 30 * profile)
    seconds = 6e-7 * n + 6e-8 * entries + 3e-10 * flops
    solve = 2e-8 * n + 2e-9 * entries
    # SuperLU holds L and U with their indices, and copies both to show the pivots.
    return FactoringCost(scale * seconds, scale * solve, 4 * entries * (M.dtype.itemsize + 4))


# OpenBLAS's threaded potrf has crashed the process at order 20,000.
_MOST_THREADED = 15_000


def cholesky(M: Any, *, overwrite: bool = False) -> Cholesky | None:
    """Of a finite array or sparse matrix, in its own dtype; None unless it is positive definite."""
    if not (M.diagonal().real > 0).all():
        return None
    try:
        if not scipy.sparse.issparse(M):
            with single_threaded_blas() if len(M) > _MOST_THREADED else nullcontext():
                factor = scipy.linalg.cho_factor(
                    M, lower=True, overwrite_a=overwrite, check_finite=False
                )
            solve = functools.partial(scipy.linalg.cho_solve, factor, check_finite=False)
            return Cholesky(solve, factor[0].diagonal().real ** 2)
        M = scipy.sparse.csr_array(M)
        if (width := _bandwidth(M)) <= _NARROW_BAND:
            return _band_cholesky(M, width)
    except np.linalg.LinAlgError:
        return None
    factor = unpivoted_ldl(M)
    return factor if factor and (factor.pivots > 0).all() else None


def unpivoted_ldl(M: Any) -> Cholesky | None:
    """By LU with all pivots on the diagonal, or None. They have the signs of M's eigenvalues."""
    symmetric = {"SymmetricMode": True}
    factor = _superlu(M, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=symmetric)
    if factor is None or (factor.perm_r != factor.perm_c).any():
        return None
    return Cholesky(factor.solve, factor.U.diagonal().real)


def pivoted_solver(M: Any) -> Solve | None:
    """By LU with row exchanges, for an M that may be indefinite; None if a pivot is zero."""
    if scipy.sparse.issparse(M):
        sparse = _superlu(M)
        return None if sparse is None else sparse.solve
    *factor, zero_at = scipy.linalg.get_lapack_funcs("getrf", (M,))(M)
    return None if zero_at else functools.partial(scipy.linalg.lu_solve, factor, check_finite=False)


def _bandwidth(M: Any) -> int:
    return int((np.arange(M.shape[0]) - _first_in_rows(M, M.indices)).max())


def _first_in_rows(M: Any, columns: Array) -> Array:
    """The least of each row's `columns`, or n if it has none."""
    first, is_filled = np.full(M.shape[0], M.shape[0]), np.diff(M.indptr) > 0
    first[is_filled] = np.minimum.reduceat(columns[: M.nnz], M.indptr[:-1][is_filled])
    return first


def _fronts(M: Any) -> Array:
    """How many later rows each step of the elimination could change."""
    n = M.shape[0]
    place = np.empty(n, M.indices.dtype)
    place[reverse_cuthill_mckee(M, symmetric_mode=True)] = np.arange(n)
    first = np.minimum(_first_in_rows(M, place[M.indices]), place)
    fronts: Array = np.cumsum(np.bincount(first, minlength=n) - 1.0)
    return fronts


def _cycles(M: Any) -> float:
    """The links beyond a spanning forest. A tree has wide fronts, but factors without fill."""
    n = M.shape[0]
    if (links := (M.nnz - n) / 2) >= 2 * n:  # No front is as wide as that would allow.
        return math.inf
    pattern = scipy.sparse.csr_array((np.ones(M.nnz), M.indices[: M.nnz], M.indptr), M.shape)
    return max(0.0, links - n + int(connected_components(pattern, connection="strong")[0]))


def _band_cholesky(M: Any, width: int) -> Cholesky | None:
    n = M.shape[0]
    band = np.zeros((width + 1, n), M.dtype, order="F")
    for offset, diagonal in enumerate(band):
        diagonal[: n - offset] = M.diagonal(-offset)
    if width == 1 and M.dtype.kind != "c":  # Its own routines are several times faster.
        pttrf, pttrs = scipy.linalg.get_lapack_funcs(("pttrf", "pttrs"), (band,))
        d, e, fails_at = pttrf(band[0], band[1, :-1])
        return None if fails_at else Cholesky(lambda b: pttrs(d, e, b)[0], d)
    L = scipy.linalg.cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)
    solve = functools.partial(scipy.linalg.cho_solve_banded, (L, True), check_finite=False)
    return Cholesky(solve, L[0].real ** 2)


def _superlu(M: Any, **settings: Any) -> Any:
    M = scipy.sparse.csc_array(M, copy=True)
    M.indices, M.indptr = M.indices.astype(np.intc), M.indptr.astype(np.intc)
    try:
        return splu(M, **settings)
    except RuntimeError as error:
        if "singular" not in str(error):
            raise
        return None
