"""Centre and rescale an operand block by block, leaving sparse data sparse."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from sketchlin._linalg.small import conjugate
from sketchlin._linalg.types import Array, double_dtype, real_dtype
from sketchlin._operands.base import Operand
from sketchlin._operands.blocks import Block, ShiftedSparse, with_data
from sketchlin._operands.containers.operator import OperatorOperand


def standardized(
    operand: Operand,
    mean: Array | None,
    scale: Array | None,
    full: Array | None = None,
    *,
    is_own_mean: bool = False,
) -> Operand:
    """``(A - mean) / scale``, by column.

    `full` marks the columns of a sparse matrix that are almost all stored. They alone can have a
    mean far above their spread, so they are centred explicitly, where nothing cancels.

    With `is_own_mean`, an operator's products are centred once more. Its mean comes from the
    user's own sums, whose rounding errors would otherwise pass for a component.
    """
    if mean is None and scale is None:
        return operand
    if isinstance(operand, OperatorOperand):
        return _StandardizedOperator(operand, mean, scale, is_own_mean and mean is not None)
    return operand.mapped(_Standardize(mean, scale, full))


@dataclass(frozen=True)
class _Standardize:
    mean: Array | None
    scale: Array | None
    full: Array | None
    #: Whether the features are the blocks' rows, as they are for the adjoint.
    by_row: bool = False

    def adjoint(self) -> "_Standardize":
        mean = None if self.mean is None else conjugate(self.mean)
        return replace(self, mean=mean, by_row=not self.by_row)

    def __call__(self, block: Block, start: int) -> Block:
        features = slice(start, start + block.shape[0]) if self.by_row else slice(None)
        mean, scale, full = (
            None if values is None else values[features]
            for values in (self.mean, self.scale, self.full)
        )
        if isinstance(block, np.ndarray):
            return self._dense(block, mean, scale)
        return self._sparse(block, mean, scale, full)

    def _dense(self, block: Array, mean: Array | None, scale: Array | None) -> Array:
        shape = (-1, 1) if self.by_row else (1, -1)
        result = np.empty_like(block)
        # The mean may be in double precision, so that single-precision data loses nothing.
        if mean is not None:
            block = np.subtract(block, mean.reshape(shape), out=result, casting="same_kind")
        if scale is not None:
            np.divide(block, scale.reshape(shape), out=result, casting="same_kind")
        return result

    def _sparse(
        self, block: Block, mean: Array | None, scale: Array | None, full: Array | None
    ) -> Block:
        dtype = block.dtype
        ones = np.ones(block.shape[self.by_row], dtype)
        if mean is not None and full is not None and full.any():
            explicit = scipy.sparse.csr_array(np.where(full, mean, 0)[None, :])
            means = scipy.sparse.csr_array(ones[:, None]) @ explicit
            block = block - (means.T.tocsr() if self.by_row else means)
            mean = np.where(full, 0, mean)
        data = block.data
        if scale is not None:
            spread = (
                np.repeat(scale, np.diff(block.indptr)) if self.by_row else scale[block.indices]
            )
            data = data / spread
        block = with_data(block, data.astype(dtype, copy=False))
        if mean is None:
            return block
        shift = (mean if scale is None else mean / scale).astype(dtype)
        return ShiftedSparse(block, *((shift, ones) if self.by_row else (ones, shift)))


class _StandardizedOperator(OperatorOperand):
    def __init__(
        self, base: OperatorOperand, mean: Array | None, scale: Array | None, recentres: bool
    ) -> None:
        Operand.__init__(self, base.shape, base.dtype, base.tally)
        self.base = base
        self.recentres = recentres
        self.mean = None if mean is None else mean.astype(base.dtype)
        spread = np.ones(base.shape[1]) if scale is None else scale
        self.scale = spread.astype(real_dtype(base.dtype))[:, None]

    def forward(self, V: Array) -> Array:
        V = V / self.scale
        product = self.base.forward(V)
        if self.mean is not None:
            product -= self.mean @ V
        if self.recentres:
            product -= _column_means(product)
        return product

    def backward(self, Y: Array) -> Array:
        if self.recentres:
            Y = Y - _column_means(Y)
        product = self.base.backward(Y)
        if self.mean is not None:
            product -= np.outer(conjugate(self.mean), Y.sum(axis=0))
        product /= self.scale
        return product


def _column_means(thin: Array) -> Array:
    means: Array = thin.mean(axis=0, dtype=double_dtype(thin.dtype))
    return means.astype(thin.dtype)
