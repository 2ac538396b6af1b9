"""The way back to the user's container: its labels, its kind and its data."""

import sys
import warnings
from typing import Any

import numpy as np

from sketchlin._linalg.types import Array, Matrix, Rows
from sketchlin._operands import forms
from sketchlin._operands.columns import Names, as_names
from sketchlin._operands.containers.operator import UserOperator
from sketchlin._operands.containers.sparse import SparseOperand
from sketchlin._operands.dispatch import adapter_of
from sketchlin._operands.operand import Operand
from sketchlin._operands.views.complete import RefuseMissing


def row_names(given: Matrix, indices: Array) -> Names:
    """The labels of these rows, if the container has any."""
    labels = adapter_of(given).rows().labels
    return None if labels is None else as_names(labels[indices])


def warn_if_rows_reordered(A: Matrix, b: Matrix) -> None:
    """Rows are matched by place, which is rarely meant where only their labels' order differs."""
    if type(A) is type(b) is np.ndarray:
        return
    left, right = adapter_of(A), adapter_of(b)
    if left.may_mismatch(right) or right.may_mismatch(left):
        warnings.warn(
            "Dask gives shuffled or merged rows in another order on each compute(), so those of A "
            "and b may not match. Pass both as lazy columns of one frame, or persist it first.",
            stacklevel=3,
        )
    if (ours := left.rows().labels) is None:
        return
    theirs = (right.columns() if right.ndim() == 1 else right.rows()).labels
    if theirs is not None and _is_reordering(ours, theirs):
        warnings.warn(
            "The index of b has the labels of A's rows in another order, but rows are matched by "
            "position. Pass b.loc[A.index] to match by label, or b.to_numpy() to keep this order.",
            stacklevel=3,
        )


def _is_reordering(*labels: Any) -> bool:
    """Judged by hashes, which are quick for any kind of label, and equal for missing ones."""
    pandas = sys.modules["pandas"]  # Whatever labels rows has imported it.
    ours, theirs = (pandas.DataFrame(index=each).index for each in labels)
    if ours.dtype.kind != theirs.dtype.kind or ours.equals(theirs):
        return False
    first, second = (pandas.util.hash_pandas_object(each).to_numpy() for each in (ours, theirs))
    return bool(first.sum() == second.sum() and (first != second).any())


def labelled_like(given: Matrix, values: Rows) -> Any:
    """`values` in the kind of table that was `given`; for other containers, as they are."""
    return adapter_of(given).with_values(values)


def bare_container(A: Operand) -> Any:
    """The data behind a result of `as_operand`, without labels, for `as_operand` to read again.

    What is lazy stays so, and only a table is copied. The operand of an open file is left as it is.
    """
    view: Any = A
    if isinstance(getattr(view, "change", None), RefuseMissing):
        return bare_container(view.base)
    if isinstance(A, UserOperator):
        return A.operator
    if isinstance(A, SparseOperand):
        return A.given
    if hasattr(A, "array"):  # NumPy's, or Dask's, whose operand's class would import Dask.
        return A.array
    return forms.dense(A) if A.residence == "memory" else A
