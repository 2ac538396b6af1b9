"""From a basis of right vectors to singular triplets, and the error that they leave."""

import math
from dataclasses import dataclass, replace

import numpy as np

from sketchlin._linalg.orthonormal import combine, inner_products
from sketchlin._linalg.seeds import gaussian
from sketchlin._linalg.small import adjoint, thin_svd
from sketchlin._linalg.types import Array, DType, Rows, double_dtype, epsilon
from sketchlin._operands import Block, Operand, blocks
from sketchlin._operands.tall import safe_cholesky, tall_qr

_PROBES = 64


@dataclass(frozen=True)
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

    @property
    def total(self) -> float:
        return self.tail + float(self.s @ self.s)

    def tails(self) -> Array:
        """What leaving out the values from each position on would add to the tail."""
        return np.append(np.cumsum(self.s[::-1] ** 2)[::-1], 0.0)

    def truncated(self, rank: int) -> "Factors":
        if rank == len(self.s):
            return self
        extra = float(self.tails()[rank])
        return replace(
            self,
            U=None if self.U is None else self.U[:, :rank].copy(),
            s=self.s[:rank],
            Vh=self.Vh[:rank].copy(),
            tail=self.tail + extra,
            tail_ceiling=self.tail_ceiling + extra,
        )


def orthonormal_rows(Vh: Array, dtype: DType) -> Array:
    """Make nearly orthonormal rows so to the rounding of `dtype`."""
    Vh = Vh.astype(double_dtype(dtype), copy=False)
    factor = np.linalg.cholesky(inner_products(Vh, Vh))
    return combine(np.linalg.inv(factor), Vh)


def rayleigh_ritz(
    operand: Operand,
    Vh: Array,
    dtype: DType,
    generator: np.random.Generator,
    *,
    with_left: bool,
    precision: DType | None = None,
) -> tuple[Rows | None, Array, Array]:
    """The SVD in `dtype` of A restricted to the span of nearly orthonormal rows; one pass.

    Nothing is squared, so the values are lower bounds to within the `precision` of that pass.
    """
    Vh = Vh.astype(double_dtype(dtype), copy=False)
    to_orthonormal = np.linalg.inv(np.linalg.cholesky(inner_products(Vh, Vh)))
    factor = Vh.astype(dtype, copy=False)
    R = None if with_left else _image_triangle(operand, factor, precision or dtype)
    image = None
    if R is None:
        image = tall_qr(operand.keep(operand.times(factor, precision)), generator)
        R = image.R
    left, s, right = thin_svd(R @ adjoint(to_orthonormal))
    U = image.q_times(left) if image and with_left else None
    return U, s, combine(right @ to_orthonormal, Vh)


def _image_triangle(operand: Operand, Vh: Array, precision: DType) -> Array | None:
    """The R of A V, without holding A V; None if that would be inaccurate."""
    if not operand.has_entries:
        return None
    factor, dtype = operand.as_factor(Vh, precision), double_dtype(precision)
    cast = blocks.Caster(precision)

    def term(block: Block) -> Array:
        image = blocks.times(cast(block), factor)
        return blocks.gram(blocks.cast(image, dtype))

    triangles = safe_cholesky(operand.sum_arrays(term))
    return triangles[0] if triangles else None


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
    if operand.has_entries and not operand.is_sparse:

        def squared_residual(block: Block, _: int) -> float:
            block = blocks.cast(block, dtype)
            residual = blocks.times(block, Vh) @ Vh
            residual -= block
            return blocks.squared_norm(residual)

        tail = float(operand.sum_blocks(squared_residual))
        return tail, tail
    is_exact = d <= 2 * _PROBES
    probes = np.eye(d, dtype=dtype) if is_exact else gaussian(generator, (_PROBES, d), dtype)
    probes -= inner_products(probes, Vh) @ Vh
    samples = _squared_image_norms(operand, probes)
    if is_exact:
        return float(samples.sum()), float(samples.sum())
    return float(samples.mean()), float(samples.mean() + 4 * samples.std() / math.sqrt(_PROBES))


def _squared_image_norms(operand: Operand, probes: Array) -> Array:
    def column_sums(image: Array) -> Array:
        sums: Array = np.einsum("ij,ij->j", image.conj(), image).real
        return sums

    if not operand.has_entries:
        return column_sums(operand.times(probes))
    factor = operand.as_factor(probes, probes.dtype)
    return operand.sum_arrays(
        lambda block: column_sums(blocks.times(blocks.cast(block, factor.dtype), factor))
    )
