"""Refuse a missing value by the label of its column, whatever the container."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sketchlin._linalg.blocks import Block
from sketchlin._operands.containers.sparse import SparseOperand
from sketchlin._operands.operand import Operand
from sketchlin._runtime.checks import MissingValueError


def refusing_missing(operand: Operand, labels: Sequence[Any], name: str) -> Operand:
    """Data in memory is checked at once. Other data is checked as it is read, to save a pass."""
    check = RefuseMissing(labels, name)
    if operand.residence != "memory":
        return operand.mapped(check)
    if (array := operand.as_array()) is not None:
        check(array, 0)
    elif isinstance(operand, SparseOperand) and operand.given.format in ("coo", "csc", "csr"):
        check(operand.given, 0)  # As it is, since it may never need converting to CSR.
    elif all(operand.shape):
        for start, stop in operand.row_ranges():
            check(operand.read(start, stop), start)
    return operand


@dataclass(frozen=True)
class RefuseMissing:
    """A `BlockMap` that changes nothing. Containers give nulls as NaN, so it looks for that."""

    labels: Sequence[Any]
    name: str
    #: Whether the columns are the blocks' rows, as they are for the adjoint.
    by_row: bool = False

    def adjoint(self) -> "RefuseMissing":
        return replace(self, by_row=not self.by_row)

    def __call__(self, block: Block, start: int) -> Block:
        entries = block if isinstance(block, np.ndarray) else block.data
        with np.errstate(invalid="ignore"):  # A maximum carries NaN along, and needs no memory.
            if entries.dtype.kind not in "fc" or not np.isnan(entries.max(initial=0)):
                return block
        rows, columns = (block != block).nonzero()
        labels = list(self.labels)  # An index gives Python's numbers only when it is iterated over.
        label = labels[start + int(rows.min()) if self.by_row else int(columns.min())]
        raise MissingValueError(
            f"Column {label!r} of {self.name} has a missing value (NaN, null or masked); "
            "drop or fill it first."
        )
