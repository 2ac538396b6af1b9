"""Centre and rescale an operand block by block, leaving sparse data sparse."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from sketchlin._linalg.small import conjugate
from sketchlin._linalg.types import Array, real_dtype
from sketchlin._operands.base import Operand
from sketchlin._operands.block_moments import block_mean
from sketchlin._operands.blocks import Block, ShiftedSparse, subtract, with_data
from sketchlin._operands.containers.operator import OperatorOperand


def standardized(
    operand: Operand, mean: Array | None, scale: Array | None, far: Array | None = None
) -> Operand:
    """``(A - mean) / scale``, by column.

    In a sparse matrix, the columns marked as `far` from zero are centred explicitly, so that
    nothing cancels; the rest of the mean is a correction to each product.
    """
    if mean is None and scale is None:
        return operand
    if isinstance(operand, OperatorOperand):
        return StandardizedOperator(operand, mean, scale)
    return operand.mapped(_Standardize(mean, scale, far))


def centred_block(block: Block, mean: Array, far: Array | None) -> Block:
    return _Standardize(mean, None, far)(block, 0)


@dataclass(frozen=True)
class _Standardize:
    mean: Array | None
    scale: Array | None
    far: Array | None
    #: Whether the features are the blocks' rows, as they are for the adjoint.
    by_row: bool = False

    def adjoint(self) -> "_Standardize":
        mean = None if self.mean is None else conjugate(self.mean)
        return replace(self, mean=mean, by_row=not self.by_row)

    def __call__(self, block: Block, start: int) -> Block:
        features = slice(start, start + block.shape[0]) if self.by_row else slice(None)
        mean, scale, far = (
            None if values is None else values[features]
            for values in (self.mean, self.scale, self.far)
        )
        if isinstance(block, np.ndarray):
            return self._dense(block, mean, scale)
        return self._sparse(block, mean, scale, far)

    def _dense(self, block: Array, mean: Array | None, scale: Array | None) -> Array:
        shape = (-1, 1) if self.by_row else (1, -1)
        result = np.empty_like(block)
        if mean is not None:
            block = subtract(block, mean.reshape(shape), result)
        if scale is not None:
            np.divide(block, scale.astype(real_dtype(block.dtype)).reshape(shape), out=result)
        return result

    def _sparse(
        self, block: Block, mean: Array | None, scale: Array | None, far: Array | None
    ) -> Block:
        dtype = block.dtype
        ones = np.ones(block.shape[self.by_row], dtype)
        if mean is not None and far is not None and far.any():
            explicit = scipy.sparse.csr_array(np.where(far, mean, 0)[None, :])
            means = scipy.sparse.csr_array(ones[:, None]) @ explicit
            block = block - (means.T.tocsr() if self.by_row else means)
            mean = np.where(far, 0, mean)
        data = block.data
        if scale is not None:
            spread = scale.astype(real_dtype(dtype))
            counts = np.diff(block.indptr)
            data = data / (np.repeat(spread, counts) if self.by_row else spread.take(block.indices))
        block = with_data(block, data.astype(dtype, copy=False))
        if mean is None:
            return block
        shift = (mean if scale is None else mean / scale).astype(dtype)
        return ShiftedSparse(block, *((shift, ones) if self.by_row else (ones, shift)))


class StandardizedOperator(OperatorOperand):
    """Subtracts a given `mean` or, if it `centres`, the operator's own.

    Its own is taken from each product. A mean from the user's long sums would carry their rounding
    errors, and those can pass for a component.
    """

    def __init__(
        self,
        base: OperatorOperand,
        mean: Array | None,
        scale: Array | None,
        *,
        centres: bool = False,
    ) -> None:
        Operand.__init__(self, base.shape, base.dtype, base.tally)
        self.base, self.name, self.centres = base, base.name, centres
        self.mean = None if mean is None else mean.astype(base.dtype)
        spread = np.ones(base.shape[1]) if scale is None else scale
        self.scale = spread.astype(real_dtype(base.dtype))[:, None]

    def forward(self, V: Array) -> Array:
        V = V / self.scale
        product = self.base.forward(V)
        if self.mean is not None:
            product -= self.mean @ V
        if self.centres:
            product -= block_mean(product).astype(product.dtype)
        return product

    def backward(self, Y: Array) -> Array:
        if self.centres:
            Y = Y - block_mean(Y).astype(Y.dtype)
        product = self.base.backward(Y)
        if self.mean is not None:
            product -= np.outer(conjugate(self.mean), Y.sum(axis=0))
        product /= self.scale
        return product
