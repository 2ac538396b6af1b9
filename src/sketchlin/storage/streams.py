"""What a pickle holds for a PCA in one pass that is still under way. No file holds it."""

import math
from dataclasses import replace
from typing import Any

from sketchlin._linalg.blocks import ShiftedSparse
from sketchlin._linalg.scaling import Scale
from sketchlin.lowrank.streams.discards import Discards
from sketchlin.lowrank.streams.pca import OnePassPCA
from sketchlin.lowrank.streams.scatter import Truncated, _GramSum, _RFactor, _Sketched
from sketchlin.lowrank.streams.truncation import Truncation
from sketchlin.storage.fields import Schema, pickled


def _export_one_pass(summary: OnePassPCA) -> dict[str, Any]:
    return {"exponent": summary._scale.exponent if summary._is_scale_fixed else None}


def _build_one_pass(
    size: int | None,
    n_rows: int,
    dtype: Any,
    column_names: Any,
    column_eps: Any,
    exponent: int | None,
    **private: Any,
) -> OnePassPCA:
    summary = OnePassPCA(size)
    summary.n_rows, summary.dtype, summary.column_names = n_rows, dtype, column_names
    summary.column_eps = column_eps
    summary._scale, summary._is_scale_fixed = Scale(exponent or 0), exponent is not None
    vars(summary).update({f"_{name}": value for name, value in private.items()})
    return summary


def _scatter(name: str, cls: type, fields: str) -> Schema:
    def build(**attributes: Any) -> Any:
        scatter: Any = object.__new__(cls)
        vars(scatter).update(attributes)
        return scatter

    return pickled(name, cls, fields, build)


def _export_truncated(scatter: Truncated) -> dict[str, Any]:
    buffer, reduction = scatter.rows, scatter.rows.reduction
    return vars(buffer) | vars(reduction) | vars(reduction.discards) | {"loss": buffer.loss**2}


def _build_truncated(
    size: int,
    kept: Any,
    pending: Any,
    probed: Any,
    loss: float,
    squares: float,
    key: int,
    cuts: int,
) -> Truncated:
    scatter = Truncated(kept.shape[1], size)
    reduction = Truncation(Discards(probed, squares), key, cuts)
    scatter.rows = replace(
        scatter.rows, reduction=reduction, kept=kept, pending=pending, loss=math.sqrt(loss)
    )
    return scatter


ONE_PASS = (
    # Only estimators hold one, and theirs is always centred.
    pickled(
        "one_pass_pca",
        OnePassPCA,
        "size n_rows dtype column_names column_eps exponent "
        "origin mean squares varies waiting scatter",
        _build_one_pass,
        _export_one_pass,
    ),
    _scatter("r_factor", _RFactor, "rows"),
    _scatter("gram_sum", _GramSum, "sum waiting heavy"),
    pickled(
        "truncated",
        Truncated,
        "size kept pending probed loss squares key cuts",
        _build_truncated,
        _export_truncated,
    ),
    _scatter("sketched", _Sketched, "sketch"),
    pickled("shifted_sparse", ShiftedSparse, "sparse left right"),
)
