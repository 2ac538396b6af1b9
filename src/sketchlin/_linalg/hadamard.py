"""The Walsh-Hadamard transform, as a few products with small Hadamard matrices.

Sylvester's matrix of order ab is the Kronecker product of those of orders a and b. Applying factors
of order 16 takes eight times the arithmetic of a butterfly, but BLAS does it far faster than NumPy
can do the butterfly.
"""

import functools
from typing import Literal

import numpy as np

from sketchlin._linalg.types import Array, DType

_CACHE_LINE = 64
# Larger factors take more arithmetic; smaller ones more passes, and products too small for BLAS.
_MOST_FACTOR_BITS = 5
#: A transform reads its input in this many equal segments, and skips those that are all zero.
SEGMENTS = 16


def is_negative(rows: Array, columns: Array) -> Array:
    """1 where Sylvester's matrix has −1 and 0 where it has 1; the indices broadcast."""
    parity: Array = np.bitwise_count(rows & columns)
    parity &= 1
    return parity


class HadamardTransform:
    """Multiplies tiles by Sylvester's ±1 matrices, for results of up to `entries` entries.

    It owns its work space, so each thread needs its own.
    """

    def __init__(self, entries: int, dtype: DType) -> None:
        self._buffers = [_aligned_empty(entries, dtype) for _ in range(2)]

    def __call__(self, order: int, tile: Array, weights: Array | float, offset: int) -> Array:
        """``H[:, offset : offset + len(tile)] @ (weights * tile)``, valid until the next call.

        The work, and the result, keep the tile's memory order, so that nothing is transposed.
        """
        length, width = tile.shape
        segment = order // SEGMENTS
        # At least two segments: NumPy does not hand BLAS a product of depth one.
        first = min(offset // segment, SEGMENTS - 2)
        lead = offset - first * segment
        segments = max(2, -(-(lead + length) // segment))
        entries = segments * segment * width
        this, other = self._buffers
        layout: Literal["C", "F"] = "F" if tile.strides[0] < tile.strides[1] else "C"
        padded = this[:entries].reshape((-1, width), order=layout)
        if length < len(padded):
            padded[:lead] = padded[lead + length :] = 0
        np.multiply(tile, weights, out=padded[lead : lead + length])

        *inner, outer = _factors(order, this.dtype)
        if layout == "F" and segments == SEGMENTS:
            # With nothing to skip, each factor can turn a column's slowest axis into its fastest.
            # That takes far fewer calls, and most BLAS kernels pack their operands for each.
            for factor in *inner, outer:
                source = this[:entries].reshape(width, len(factor), -1).mT
                np.matmul(source, factor, out=other[:entries].reshape(source.shape))
                this, other = other, this
            return this[:entries].reshape((order, width), order=layout)

        # How far apart the entries lie that the next factor combines.
        stride = 1 if layout == "F" else width
        for factor in inner:
            source, target = this[:entries], other[:entries]
            if stride == 1:
                shape = width, -1, len(factor)
                np.matmul(source.reshape(shape), factor, out=target.reshape(shape))
            else:
                shape = -1, len(factor), stride
                np.matmul(factor, source.reshape(shape), out=target.reshape(shape))
            this, other, stride = other, this, stride * len(factor)

        result: Array = other[: order * width]
        np.matmul(
            outer[:, first : first + segments],
            this[:entries].reshape(-1, segments, stride),
            out=result.reshape(-1, SEGMENTS, stride),
        )
        return result.reshape((order, width), order=layout)


def _aligned_empty(length: int, dtype: DType) -> Array:
    """Starts on a cache line, without which BLAS's small kernels take half as long again."""
    spare = np.empty(length * dtype.itemsize + _CACHE_LINE, np.uint8)
    return spare[-spare.ctypes.data % _CACHE_LINE :][: length * dtype.itemsize].view(dtype)


@functools.cache
def _factors(order: int, dtype: DType) -> list[Array]:
    """Matrices whose Kronecker product is H: even shares of a segment, then one across segments."""
    bits = (order // SEGMENTS).bit_length() - 1
    count = -(-bits // _MOST_FACTOR_BITS)
    orders = *(2 ** ((bits + i) // count) for i in range(count)), SEGMENTS
    return [_sylvester(factor, dtype) for factor in orders]


def _sylvester(order: int, dtype: DType) -> Array:
    indices = np.arange(order)
    matrix = _aligned_empty(order**2, dtype).reshape(order, order)
    matrix[...] = 1.0 - 2.0 * is_negative(indices[:, None], indices)
    return matrix
