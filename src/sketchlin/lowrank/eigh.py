"""Eigenpairs of a Hermitian matrix, from its singular vectors."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sketchlin._linalg.checks import check_integer
from sketchlin._linalg.display import Summarized
from sketchlin._linalg.orthonormal import combine, orthonormalize
from sketchlin._linalg.seeds import as_generator, gaussian
from sketchlin._linalg.small import adjoint, descending_eigh, sign_factors
from sketchlin._linalg.types import Array, Matrix, Seed, double_dtype, epsilon
from sketchlin._operands import Operand, as_operand, show_progress
from sketchlin._operands.standardization import Standardization
from sketchlin._solvers.accuracy import Goal
from sketchlin._solvers.finish import is_resolved, orthonormal_rows
from sketchlin._solvers.options import check_options
from sketchlin.lowrank.decomposition import Decomposition, decompose

# Asymmetry up to this share of the norm is rounding: any dtype may hold single-precision results.
_ASYMMETRY = 100 * epsilon(np.dtype(np.float32))
_SYMMETRY_PROBES = 2


@dataclass(frozen=True, eq=False, repr=False)
class EighResult(Summarized):
    """M ≈ V diag(w) Vᴴ, as returned by `eigh`. It unpacks as ``w, V``.

    Attributes
    ----------
    eigenvalues : ndarray of shape (k,)
        Real, with their signs, largest magnitude first.
    eigenvectors : ndarray of shape (n, k)
        Orthonormal columns, under the sign rule of `SVDResult.Vh`.
    error : float
        ‖M − V diag(w) Vᴴ‖_F / ‖M‖_F.
    converged, method, passes
        As in `SVDResult`.
    """

    eigenvalues: Array
    eigenvectors: Array
    error: float
    converged: bool
    method: str
    passes: int

    def __iter__(self) -> Iterator[Array]:
        return iter((self.eigenvalues, self.eigenvectors))

    def _summary(self) -> dict[str, object]:
        shown = ("eigenvalues", "error", "converged", "method", "passes")
        return {"rank": len(self.eigenvalues)} | {name: getattr(self, name) for name in shown}


def eigh(
    M: Matrix,
    rank: int,
    *,
    tol: float = 1e-3,
    method: str = "auto",
    rng: Seed = None,
    progress: bool = False,
) -> EighResult:
    """The eigenvalues of largest magnitude of a Hermitian matrix, and their eigenvectors.

    Parameters
    ----------
    M : matrix of shape (n, n)
        Symmetric or Hermitian, with both triangles filled; it need not be definite. Any container
        that `svd` takes will do, and a `LinearOperator` needs no adjoint.
    rank : int
        How many eigenpairs to find, from 1 to n.
    tol, method, rng, progress
        As in `svd`. `tol` applies to each eigenvalue's magnitude.

    Returns
    -------
    EighResult
        Unpacks as ``w, V``.

    Examples
    --------
    >>> import numpy as np, sketchlin as sl
    >>> w, V = sl.eigh(np.diag([1.0, -3.0, 2.0]), 2)
    >>> w
    array([-3.,  2.])
    """
    goal = Goal(check_integer("rank", rank))
    options = check_options(tol, method, None, None, "gaussian")
    generator = as_generator(rng)
    operand = as_operand(M, "M")
    if operand.shape[0] != operand.shape[1]:
        raise ValueError(f"M has shape {operand.shape}, which is not square; use svd instead.")
    operand = operand.as_hermitian()
    with show_progress(progress, "eigh"):
        found = decompose(Standardization(operand, "M"), goal, options, generator)
        values, Vh = _eigenpairs(operand, found, generator)
    error = found.error
    if found.s[0] and is_resolved(error**2, operand.dtype):
        gained = found.shares[0] * np.sum((values / found.s[0]) ** 2) - found.shares.sum()
        error = math.sqrt(max(error**2 - gained, 0.0))
    V = adjoint(Vh * sign_factors(Vh)[:, None]).astype(operand.dtype)
    report = error, found.converged, found.method, operand.tally.passes
    return EighResult(values.astype(found.s.dtype), V, *report)


def _eigenpairs(
    operand: Operand, found: Decomposition, generator: np.random.Generator
) -> tuple[Array, Array]:
    """Rayleigh-Ritz on the span of both V and MV.

    A singular vector may mix the eigenvectors of λ and −λ; this span separates them. Its Ritz
    values lie between the singular values found and the true ones, so they inherit `tol`.
    """
    rank, n = found.Vh.shape
    dtype = double_dtype(operand.dtype)
    basis = orthonormal_rows(found.Vh, dtype)
    if rank < n:
        extra = gaussian(generator, (min(rank + _SYMMETRY_PROBES, n - rank), n), dtype)
        if len(extra) >= rank:  # Otherwise the basis is complete anyway.
            extra[:rank] = adjoint(np.asarray(found.U))
        basis = np.concatenate([basis, orthonormalize(extra, generator, against=basis)[0]])
    projected = basis @ np.asarray(operand.times(basis))
    asymmetry = np.abs(projected / 2 - adjoint(projected) / 2).max()
    if asymmetry > _ASYMMETRY * found.s[0]:
        raise ValueError("M is not symmetric or Hermitian; pass (M + M.conj().T) / 2, or use svd.")
    values, rotation = descending_eigh(projected / 2 + adjoint(projected) / 2)
    leading = np.argsort(-np.abs(values), kind="stable")[:rank]
    return np.where(found.s > 0, values[leading], 0.0), combine(
        adjoint(rotation[:, leading]), basis
    )
