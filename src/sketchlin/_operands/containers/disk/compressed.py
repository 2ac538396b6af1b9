"""CSR and CSC matrices whose three arrays are in a file, as AnnData's are."""

import itertools
from typing import Any

import numpy as np
import scipy.sparse

from sketchlin._linalg.blocks import Block, cast, compressed, with_data
from sketchlin._linalg.types import Array, floating_dtype
from sketchlin._operands.containers.disk.scratch import ScratchArray
from sketchlin._operands.containers.disk.stored import StoredOperand, TransposedOperand
from sketchlin._operands.containers.sparse import canonical_csr, even_edges, sparse_row_ranges
from sketchlin._operands.operand import Operand
from sketchlin._operands.witness import Witness, check_block_shape

# The entries of one read: enough that the cost of starting it is small.
_READ_ENTRIES = 2**20


def compressed_operand(group: Any, shape: tuple[int, int], layout: str, name: str) -> Operand:
    """`group` maps "data", "indices" and "indptr" to arrays that slice."""
    parts = group["data"], group["indices"], group["indptr"][:]
    if layout == "csr":
        return _CompressedOperand(shape, *parts, name)
    return _CompressedOperand(shape[::-1], *parts, name, conjugated=True).adjoint()


class _CompressedOperand(StoredOperand):
    is_sparse = True

    def __init__(
        self,
        shape: tuple[int, int],
        data: Any,
        indices: Any,
        indptr: Array,
        name: str,
        *,
        conjugated: bool = False,
    ) -> None:
        super().__init__(shape, floating_dtype(data.dtype, name))
        self.data, self.indices, self.indptr = data, indices, indptr.astype(np.int64)
        self.name = name
        self.conjugated = conjugated and self.dtype.kind == "c"
        check_block_shape((len(indptr) - 1, shape[1]), shape, name)
        self._witness = Witness(shape[0], self.stored_entries, name)

    @property
    def stored_entries(self) -> int:
        return int(self.indptr[-1])

    def row_ranges(self, rows: int | None = None) -> list[tuple[int, int]]:
        return sparse_row_ranges(self.indptr, _block_count(self.indptr, self.shape[1]), rows)

    def read(self, start: int, stop: int) -> Block:
        low, high = int(self.indptr[start]), int(self.indptr[stop])
        data, indices = (self.fetch(part, slice(low, high)) for part in (self.data, self.indices))
        check_block_shape((min(len(data), len(indices)),), (high - low,), self.name)
        index = _index_dtype(high - low, *self.shape)
        block = compressed(
            scipy.sparse.csr_array,
            (stop - start, self.shape[1]),
            # Booleans stay so until their duplicates are merged, as they do in memory.
            data if data.dtype == bool else data.astype(self.dtype, copy=False),
            indices.astype(index, copy=False),
            (self.indptr[start : stop + 1] - low).astype(index),
        )
        block = cast(canonical_csr(block, self.name), self.dtype)
        self._witness.check(block, start, self.tally.tol)
        return with_data(block, block.data.conj()) if self.conjugated else block

    def adjoint(self) -> Operand:
        return TransposedOperand(self, _transposed)


def _transposed(base: _CompressedOperand) -> Operand:
    """The adjoint as CSR in temporary files: a bucket sort, from two readings of `base`."""
    d, n = base.shape
    indptr = np.zeros(n + 1, np.int64)
    for start, stop in base.row_ranges():
        indptr[1:] += np.bincount(base.read(start, stop).indices, minlength=n)
    np.cumsum(indptr, out=indptr)
    edges, index = even_edges(indptr, _block_count(indptr, d)), _index_dtype(n, d)
    files = data, rows, columns = ScratchArray(base.dtype), ScratchArray(index), ScratchArray(index)

    ends = indptr[edges[:-1]].tolist()

    def deal(start: int, stop: int) -> None:
        tile = base.read(start, stop).T.tocsr().tocoo(copy=False).conj(copy=False)
        parts = tile.data, tile.row, np.add(tile.col, start, dtype=index)
        cuts = np.searchsorted(tile.row, np.array(edges, tile.row.dtype)).tolist()
        for bucket, (low, high) in enumerate(itertools.pairwise(cuts)):
            for file, part in zip(files, parts, strict=True):
                file.write(ends[bucket], part[low:high])
            ends[bucket] += high - low

    for start, stop in base.row_ranges():
        deal(start, stop)
    for start, stop in itertools.pairwise(edges):
        span = slice(int(indptr[start]), int(indptr[stop]))
        triplets = data[span], (rows[span] - start, columns[span])
        block = scipy.sparse.csr_array(triplets, shape=(stop - start, d))
        data.write(span.start, block.data)
        columns.write(span.start, block.indices)
    return _CompressedOperand((n, d), data, columns, indptr, base.name)


def _block_count(indptr: Array, width: int) -> int:
    """A block's product has `width` columns to add up, so wide blocks get more entries."""
    return -(-int(indptr[-1]) // max(_READ_ENTRIES, min(16 * width, 4 * _READ_ENTRIES)))


def _index_dtype(*sizes: int) -> np.dtype[Any]:
    return np.dtype(np.int32 if max(sizes) < 2**31 else np.int64)
