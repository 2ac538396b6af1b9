"""From a basis of right vectors to singular triplets, and the error that they leave."""

import math
from dataclasses import dataclass

import numpy as np

from sketchlin._linalg.orthonormal import combine, inner_products, orthonormalize
from sketchlin._linalg.seeds import uniform
from sketchlin._linalg.small import adjoint, thin_svd
from sketchlin._linalg.types import Array, DType, Rows, double_dtype, epsilon
from sketchlin._operands import Operand, blocks
from sketchlin._operands.tall import safe_cholesky, tall_qr
from sketchlin._solvers.accuracy import MARGIN, Tolerance
from sketchlin._solvers.eigen.solver import Eigenpairs
from sketchlin._solvers.subject import Subject

_PROBES = 64


@dataclass
class Factors:
    """A truncated SVD on its way to a result, in whatever precision it was computed."""

    U: Rows | None
    s: Array
    Vh: Array
    #: ‖A − U diag(s) Vh‖_F², and what it might be at most if it is only an estimate.
    tail: float
    tail_ceiling: float
    method: str
    converged: bool = True
    #: Whether all products were in double precision, whatever the input's.
    in_double: bool = False

    @property
    def total(self) -> float:
        return self.tail + float(self.s @ self.s)

    def tails(self) -> Array:
        """What leaving out the values from each position on would add to the tail."""
        return np.append(np.cumsum(self.s[::-1] ** 2)[::-1], 0.0)

    def truncated(self, rank: int) -> "Factors":
        if rank == len(self.s):
            return self
        extra = float(self.s[rank:] @ self.s[rank:])
        U = None if self.U is None else self.U[:, :rank].copy()
        tail, ceiling = self.tail + extra, self.tail_ceiling + extra
        s, Vh = self.s[:rank], self.Vh[:rank].copy()
        return Factors(U, s, Vh, tail, ceiling, self.method, self.converged, self.in_double)


def finish(
    subject: Subject,
    pairs: Eigenpairs,
    dtype: DType,
    generator: np.random.Generator,
    tolerance: Tolerance | None = None,
    with_left: bool = True,
    *,
    tail: tuple[float, float] | None = None,
) -> Factors:
    """One more pass turns eigenpairs of AᴴA, found in `dtype`, into singular triplets of A.

    That pass stays in a lower precision than A's only if it is safely within a given `tolerance`.
    """
    operand, Vh, total = subject.operand, pairs.Vh, subject.total
    final = precision = np.result_type(dtype, subject.dtype)
    source, captured = operand, float(pairs.values.sum())
    if dtype != final and captured:
        if total is None:  # Probes tell what is left out, and the last pass keeps this span.
            tail = measure_tail(operand, orthonormal_rows(Vh, dtype), generator)
        tail_share = 1 - captured / (total or captured + (tail or (0, 0))[0])
        least = MARGIN**2 * tolerance.least_value(pairs.values[0], dtype) if tolerance else math.inf
        if pairs.values[-1] > least and is_resolved(10 * tail_share, dtype):
            source, precision = subject.working or operand, dtype
        elif not is_resolved(100 * tail_share, dtype):
            # A has nearly this very rank, so the vectors' rounding would be all of its error.
            Vh, tail = orthonormalize(operand.gram_times(Vh) / captured, generator)[0], None
    U, s, Vh = _rayleigh_ritz(source, Vh, final, precision, generator, with_left)
    return Factors(U, s, Vh, *(tail or left_out(subject, s, Vh, generator)), "exact")


def finish_without_a_pass(
    subject: Subject, pairs: Eigenpairs, dtype: DType, generator: np.random.Generator, method: str
) -> Factors:
    """For eigenpairs that are accurate as they are, if no left vectors are wanted."""
    s, Vh = np.sqrt(pairs.values), orthonormal_rows(pairs.Vh, dtype)
    return Factors(None, s, Vh, *left_out(subject, s, Vh, generator), method)


def orthonormal_rows(Vh: Array, dtype: DType) -> Array:
    """Make nearly orthonormal rows so to the rounding of double precision."""
    Vh = Vh.astype(double_dtype(dtype), copy=False)
    return combine(_to_orthonormal(Vh), Vh)


def _to_orthonormal(Vh: Array) -> Array:
    return np.linalg.inv(np.linalg.cholesky(inner_products(Vh, Vh)))


def _rayleigh_ritz(
    operand: Operand,
    Vh: Array,
    dtype: DType,
    precision: DType,
    generator: np.random.Generator,
    with_left: bool,
) -> tuple[Rows | None, Array, Array]:
    """The SVD in `dtype` of A restricted to the span of nearly orthonormal rows; one pass.

    Nothing is squared, so the values are lower bounds to within the `precision` of that pass.
    """
    double = double_dtype(dtype)
    Vh = Vh.astype(double, copy=False)
    to_orthonormal = _to_orthonormal(Vh)
    triangles = image = None
    if not with_left:  # Then A V need not be held, if its columns are orthogonal enough.
        gram = operand.sum_images(Vh.astype(precision), lambda Y: blocks.gram(Y.astype(double)))
        triangles = safe_cholesky(gram)
    if triangles is None:
        factor = Vh.astype(dtype, copy=False)
        image = tall_qr(operand.keep(operand.times(factor, precision)), generator)
    R = image.R if image else triangles[0]  # type: ignore[index]
    left, s, right = thin_svd(R @ adjoint(to_orthonormal))
    U = image.q_times(left) if image and with_left else None
    return U, s, combine(right @ to_orthonormal, Vh)


def left_out(
    subject: Subject, s: Array, Vh: Array, generator: np.random.Generator
) -> tuple[float, float]:
    """`Factors.tail` and its ceiling: from the total, unless that cancels."""
    total, dtype = subject.total, subject.total_dtype
    if total == 0:
        return 0.0, 0.0
    if total is not None and is_resolved((tail := total - float(s @ s)) / total, dtype):
        return tail, tail
    return measure_tail(subject.operand, Vh, generator)


def is_resolved(tail_share: float, dtype: DType) -> bool:
    """Whether ‖A‖_F² − Σσ² keeps a few digits at this size, when computed in `dtype`."""
    return tail_share > 1e4 * epsilon(dtype)


def measure_tail(
    operand: Operand, Vh: Array, generator: np.random.Generator
) -> tuple[float, float]:
    """‖A − A V Vᴴ‖_F² without cancellation, and a ceiling on it; one pass.

    It is exact for dense entries. Sparse matrices and operators get fresh random probes.
    """
    d, dtype = operand.shape[1], double_dtype(operand.dtype)
    if len(Vh) == d:
        return 0.0, 0.0
    if (tail := operand.squared_residual(Vh.astype(dtype, copy=False))) is not None:
        return tail, tail
    is_exact = d <= 2 * _PROBES
    probes = np.eye(d, dtype=dtype) if is_exact else uniform(generator, (_PROBES, d), dtype)
    probes -= inner_products(probes, Vh) @ Vh
    samples = operand.sum_images(probes, lambda Y: np.einsum("ij,ij->j", Y.conj(), Y).real)
    if is_exact:
        return float(samples.sum()), float(samples.sum())
    return float(samples.mean()), float(samples.mean() + 4 * samples.std() / math.sqrt(_PROBES))
