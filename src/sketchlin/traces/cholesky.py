"""log det A from a Cholesky factor of H = D^-½ A D^-½, where D is A's diagonal.

Cholesky's rounding is small beside H's entries, whatever the units of A's rows. A change E to H
moves the answer by tr H⁻¹E, so the last look is at H⁻¹.
"""

import itertools
import math
from typing import Any

import numpy as np
import scipy.sparse

from sketchlin._linalg import blocks
from sketchlin._linalg.factorization import cholesky
from sketchlin._linalg.rounding import ROUNDINGS
from sketchlin._linalg.seeds import fixed_probes
from sketchlin._linalg.symmetry import Skew
from sketchlin._linalg.types import Array, DType, double_dtype, epsilon
from sketchlin._operands import Operand, forms
from sketchlin._runtime.checks import check_finite
from sketchlin.traces.forms import Estimate
from sketchlin.traces.function import RESOLUTION, NotDefiniteError
from sketchlin.traces.samples import Tolerance
from sketchlin.traces.spectrum import BLURRED

_IF_NOT_HERMITIAN = "use numpy.linalg.slogdet"
# A tile and its mirror image stay in the cache.
_TILE = 192


def sparse_unit_form(K: Operand, shift: float, name: str) -> tuple[Any, Array]:
    """H and D's diagonal, for A = K + shift·I."""
    A = scipy.sparse.csr_array(forms.loaded(K), dtype=double_dtype(K.dtype))
    check_finite(A, name)
    A = A + shift * scipy.sparse.eye_array(K.shape[0], format="csr") if shift else A
    s = (diagonal := _positive(A.diagonal().real)) ** -0.5
    return blocks.with_data(A, A.data * s[A.indices] * np.repeat(s, np.diff(A.indptr))), diagonal


def by_sparse_cholesky(H: Any, diagonal: Array, dtype: DType, tol: Tolerance) -> Estimate:
    skew = (H.conj().T.tocsr() - H) / 2
    _check_symmetry(blocks.squared_norm(skew), blocks.squared_norm(H), len(diagonal), tol)
    return _factored(H + skew if skew.nnz else H, diagonal, dtype, tol)


def by_dense_cholesky(K: Operand, shift: float, name: str, tol: Tolerance) -> Estimate:
    """In one copy of K, whose upper triangle becomes that of H's Hermitian part."""
    n, dtype = K.shape[0], double_dtype(K.dtype)

    def fill(block: blocks.Block, _: int, out: Array) -> None:
        check_finite(block, name)
        out[:] = blocks.to_dense(block)

    H = np.ascontiguousarray(K.map_rows(fill, n, dtype))
    H.flat[:: n + 1] += shift
    s = (diagonal := _positive(H.diagonal().real)) ** -0.5
    skew = size = 0.0
    tiles = [slice(start, start + _TILE) for start in range(0, n, _TILE)]
    for i, j in itertools.combinations_with_replacement(tiles, 2):
        halves, copies = s[i, None] / 2, 1 if i == j else 2
        upper, lower = H[i, j] * halves * s[j], H[j, i].conj().T * halves * s[j]
        skew += copies * blocks.squared_norm(upper - lower)
        H[i, j] = upper = upper + lower
        size += copies * blocks.squared_norm(upper)
    _check_symmetry(skew, size + skew, n, tol)
    return _factored(H.T, diagonal, K.dtype, tol)


def _positive(diagonal: Array) -> Array:
    if not diagonal.min() > 0:
        raise NotDefiniteError
    return diagonal.copy()


def _check_symmetry(skew: float, size: float, n: int, tol: Tolerance) -> None:
    """From the squared norms of H's skew part and of H."""
    if not math.isfinite(size):  # No entry of a definite H exceeds 1.
        raise NotDefiniteError
    Skew(math.sqrt(skew), math.sqrt(size), n, _IF_NOT_HERMITIAN).check(
        tol.relative, largest=math.sqrt(size / n)
    )


def _factored(H: Any, diagonal: Array, dtype: DType, tol: Tolerance) -> Estimate:
    """H is overwritten. Its entries were rounded to `dtype`."""
    if (factor := cholesky(H, overwrite=True)) is None:
        raise NotDefiniteError
    n, probes = len(diagonal), fixed_probes(2, len(diagonal), H.dtype).T
    x = factor.solve(probes)
    # Two steps of inverse iteration find an eigenvalue that lies far below the others.
    least = np.linalg.norm(x) / np.linalg.norm(factor.solve(x))
    if not least > 2 * epsilon(dtype) + RESOLUTION:
        raise NotDefiniteError
    inverse_trace = n * np.vdot(probes, x).real / np.vdot(probes, probes).real
    rounding = ROUNDINGS * epsilon(H.dtype) * max(inverse_trace, 1 / least)
    logs = np.log(diagonal) + np.log(factor.pivots)
    if rounding <= max(tol.at(np.abs(logs).sum()), n * RESOLUTION):
        return Estimate(logs.sum(), n)
    return Estimate(logs.sum(), n, float(rounding), BLURRED)
