"""The one view that centres, scales, weights and guards the range: c Dr (A − 1μᵀ) Dc.

Blocks are changed before they are multiplied, so that a large mean cancels nothing. An operator
has no blocks, so there the same formula is applied around each product.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from sketchlin._linalg.block_moments import block_mean
from sketchlin._linalg.blocks import Block, ShiftedSparse, subtract, with_data
from sketchlin._linalg.scaling import UNSCALED, Scale
from sketchlin._linalg.small import conjugate
from sketchlin._linalg.types import Array, real_dtype
from sketchlin._operands.by_products import Multiply, ProductOperand
from sketchlin._operands.operand import Operand


@dataclass(frozen=True)
class Affine:
    """The parts of the formula. One that is None is left out."""

    #: μ.
    mean: Array | None = None
    #: The diagonal of Dc⁻¹. Its reciprocal could overflow.
    spread: Array | None = None
    #: The diagonal of Dr: the square roots of the rows' weights.
    row_factors: Array | None = None
    #: c.
    scale: Scale = UNSCALED
    #: Columns whose means are subtracted from a sparse block's entries. The other means are a
    #: correction to each product, which keeps the block sparse but would cancel in these.
    far: Array | None = None
    #: Whether μ is the weighted mean of A itself. An operator's products are then centred directly,
    #: as a μ from the user's long sums carries rounding errors that can pass for a component.
    is_own_mean: bool = False

    def of(self, A: Operand) -> Operand:
        parts = self.mean, self.spread, self.row_factors
        if all(part is None for part in parts) and not (self.scale or self.is_own_mean):
            return A
        if isinstance(A, ProductOperand):
            forward = functools.partial(_times, self, A.forward)
            return A.with_products(forward, functools.partial(_adjoint_times, self, A.backward))
        return A.mapped(_OnBlocks(self))


def standardized(A: Operand, mean: Array | None, spread: Array | None) -> Operand:
    """``(A - mean) / spread``, by column."""
    return Affine(mean, spread).of(A)


def centred_block(block: Block, mean: Array, far: Array | None, factors: Array | None) -> Block:
    return _OnBlocks(Affine(mean, row_factors=factors, far=far))(block, 0)


def _times(view: Affine, forward: Multiply, V: Array) -> Array:
    # Half of c goes before the user's product and half after, so that neither leaves the range.
    before, after = view.scale.halves()
    V = before.apply(V)
    if view.spread is not None:
        V = V / view.spread.astype(real_dtype(V.dtype))[:, None]
    Y = forward(V)
    if view.is_own_mean:
        Y -= block_mean(Y, _relative_weights(view)).astype(Y.dtype)
    elif view.mean is not None:
        Y -= view.mean.astype(Y.dtype) @ V
    if view.row_factors is not None:
        Y *= view.row_factors[:, None]
    return np.asarray(after.apply(Y))


def _adjoint_times(view: Affine, backward: Multiply, Y: Array) -> Array:
    before, after = view.scale.halves()
    Y = before.apply(Y)
    if view.row_factors is not None:
        Y = Y * view.row_factors.astype(real_dtype(Y.dtype))[:, None]
    if view.is_own_mean:
        weights, mean = _relative_weights(view), block_mean(Y)
        Y = Y - (mean if weights is None else np.outer(weights, mean)).astype(Y.dtype)
    V = backward(Y)
    if view.mean is not None and not view.is_own_mean:
        V -= np.outer(conjugate(view.mean).astype(V.dtype), Y.sum(axis=0))
    if view.spread is not None:
        V /= view.spread.astype(real_dtype(V.dtype))[:, None]
    return np.asarray(after.apply(V))


def _relative_weights(view: Affine) -> Array | None:
    """The rows' weights, over their mean."""
    return None if view.row_factors is None else view.row_factors**2 / np.mean(view.row_factors**2)


@dataclass(frozen=True)
class _OnBlocks:
    view: Affine
    #: Whether the blocks are rows of Aᴴ.
    is_adjoint: bool = False

    def adjoint(self) -> "_OnBlocks":
        return _OnBlocks(self.view, not self.is_adjoint)

    def __call__(self, block: Block, start: int) -> Block:
        view = self._part(slice(start, start + block.shape[0]))
        if any(part is not None for part in (view.mean, view.spread, view.row_factors)):
            change = _dense if isinstance(block, np.ndarray) else _sparse
            block = change(view, block, self.is_adjoint)
        return view.scale.apply(block)

    def _part(self, span: slice) -> Affine:
        """The view of those rows of A, or of those columns with μ conjugated."""

        def cut(vector: Array | None) -> Array | None:
            return None if vector is None else conjugate(vector[span])

        view = self.view
        if self.is_adjoint:
            return replace(view, mean=cut(view.mean), spread=cut(view.spread), far=cut(view.far))
        return (
            view if view.row_factors is None else replace(view, row_factors=cut(view.row_factors))
        )


def _dense(view: Affine, block: Array, is_adjoint: bool) -> Array:
    real, result = real_dtype(block.dtype), np.empty_like(block)
    source, out = (block.T, result.T) if is_adjoint else (block, result)
    if view.mean is not None:
        source = subtract(source, view.mean, out)
    if view.spread is not None:
        source = np.divide(source, view.spread.astype(real), out=out)
    if view.row_factors is not None:
        np.multiply(source, view.row_factors.astype(real)[:, None], out=out)
    return result


def _sparse(view: Affine, block: Block, is_adjoint: bool) -> Block:
    dtype, real, mean = block.dtype, real_dtype(block.dtype), view.mean
    ones = np.ones(block.shape[is_adjoint], dtype)
    if mean is not None and view.far is not None and view.far.any():
        far_means = scipy.sparse.csr_array(np.where(view.far, mean, 0)[None, :])
        means = scipy.sparse.csr_array(ones[:, None]) @ far_means
        block = block - (means.T.tocsr() if is_adjoint else means)
        mean = np.where(view.far, 0, mean)
    data = block.data
    if view.spread is not None:
        data = data / _for_each_entry(block, view.spread.astype(real), by_row=is_adjoint)
    if view.row_factors is not None:
        data = data * _for_each_entry(block, view.row_factors.astype(real), by_row=not is_adjoint)
    block = with_data(block, data.astype(dtype, copy=False))
    if mean is None:
        return block
    weights = ones if view.row_factors is None else view.row_factors.astype(dtype)
    shift = (mean if view.spread is None else mean / view.spread).astype(dtype)
    return ShiftedSparse(block, *((shift, weights) if is_adjoint else (weights, shift)))


def _for_each_entry(block: Block, vector: Array, *, by_row: bool) -> Array:
    """The value of `vector` at each stored entry's row, or at its column."""
    return np.repeat(vector, np.diff(block.indptr)) if by_row else vector.take(block.indices)
