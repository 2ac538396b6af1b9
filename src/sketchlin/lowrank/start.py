"""The `start` of `svd`, `pca` and `eigh`: an earlier result, or its vectors."""

from dataclasses import replace
from typing import Any

import numpy as np

from sketchlin._linalg.small import adjoint
from sketchlin._linalg.types import Array
from sketchlin._operands import Operand, as_operand, forms, is_stream
from sketchlin._operands.dispatch import as_columns
from sketchlin._operands.layout import Layout
from sketchlin._plan.options import Options
from sketchlin._runtime.result import Result
from sketchlin.lowrank.svd_result import SVDResult


def with_start(
    options: Options, start: Any, A: Any, layout: Layout | None = None, *, is_columns: bool = False
) -> Options:
    """Check `start` against the operand. Bare vectors are rows, unless they are `is_columns`."""
    if start is None:
        return options
    if is_stream(A):
        raise TypeError("A stream is read once, so start would save nothing; leave it out.")
    if options.power_iterations is not None:
        raise ValueError("start does not apply with power_iterations; pass only one of them.")
    if isinstance(start, Result):
        Vh = _of_result(start, A)
        if isinstance(start, SVDResult) and isinstance(U := start._plain().U, np.ndarray):
            options = replace(options, left_start=adjoint(U))
    elif is_columns:
        Vh = adjoint(forms.dense(as_columns(start, "start")))
    elif layout:  # Labelled components are NaN where nothing was known.
        Vh = forms.dense(layout.with_rows_first().conform(start, "start", allow_missing=True)[0])
        Vh = np.where(np.isnan(Vh), 0, Vh)
    else:
        Vh = forms.dense(as_operand(start, "start", batch=True))
    if Vh.shape[1] != A.shape[1]:
        raise ValueError(
            f"start has vectors of length {Vh.shape[1]}, but a matrix of shape {A.shape} needs "
            f"{'columns' if is_columns else 'rows'} of length {A.shape[1]}."
        )
    if not np.isfinite(Vh).all():
        raise ValueError("start has NaN or infinity; pass an earlier result, or its vectors.")
    if Vh.dtype.kind == "c" and A.dtype.kind != "c":
        raise TypeError("start is complex, but the matrix is real; pass its real part.")
    largest = np.abs(Vh).max(axis=1)
    rows: Array = Vh[largest > 0] / largest[largest > 0, None]
    return replace(options, start=rows) if len(rows) else options


def _of_result(result: Any, A: Operand) -> Array:
    if not hasattr(result, "_right_vectors"):
        raise TypeError(f"start is a {type(result).__name__}; pass a result of svd, pca or eigh.")
    if getattr(result, "shape", A.shape) != A.shape:
        raise ValueError(
            f"start is the SVD of a matrix of shape {result.shape}, and this one has shape "
            f"{A.shape}. If only the rows have changed in number, pass start=result.Vh."
        )
    return np.asarray(result._right_vectors())
