"""scikit-learn's conventions for input, laid over the library's boundary."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse
from sklearn import get_config

from sketchlin._linalg.types import Matrix
from sketchlin._operands import Operand, as_operand
from sketchlin._operands.dispatch import is_instance, only_block
from sketchlin._operands.masked import as_array
from sketchlin._runtime.checks import check_finite


def as_samples(X: Matrix, *, may_be_empty: bool = False, allow_missing: bool = False) -> Operand:
    """The operand of real rows. scikit-learn's checks look for some words of these errors."""
    X = _without_objects(only_block(X))
    shape: tuple[Any, ...] = getattr(X, "shape", ())
    is_table_of_records = getattr(getattr(X, "dtype", None), "names", None) is not None
    if len(shape) == 1 and not is_table_of_records:
        raise ValueError(
            f"X has shape {shape}, but a matrix has two axes. Reshape your data to (-1, 1) for "
            "one feature, or to (1, -1) for one sample."
        )
    if len(shape) == 2 and shape[1] == 0:
        raise ValueError(f"X has 0 feature(s) (shape={shape}) while a minimum of 1 is required.")
    operand = as_operand(
        X, "X", batch=may_be_empty and len(shape) == 2, allow_missing=allow_missing
    )
    if operand.dtype.kind == "c":
        raise ValueError(
            f"Complex data not supported: X has dtype {operand.dtype}. Call sketchlin's functions, "
            "or put the real and imaginary parts in separate columns."
        )
    return operand


def check_all_finite(samples: Operand) -> None:
    """One pass, for a fit that might not otherwise read every entry."""
    samples.sum_blocks(lambda block, _: check_finite(block, "X"))


def check_width(samples: Operand, n_components: int) -> Operand:
    """The argument of an `inverse_transform`."""
    if samples.shape[1] != n_components:
        raise ValueError(
            f"X has {samples.shape[1]} columns, but there are {n_components} components; "
            "pass the output of transform."
        )
    return samples


def at_most_samples(n_components: int, samples: Operand) -> int:
    """scikit-learn lowers a count that there are too few samples for."""
    if n_components > (n := samples.shape[0]):
        warnings.warn(
            f"n_components={n_components} exceeds n_samples={n}, so there are only that many "
            "components.",
            stacklevel=3,
        )
    return min(n_components, n)


def check_square(samples: Operand, parameter: str) -> None:
    if samples.shape[0] != samples.shape[1]:
        raise ValueError(
            f"{parameter}='precomputed' needs a value for each pair of samples, but X has shape "
            f"{samples.shape}; pass a square matrix, or another {parameter}."
        )


def as_configured_csr(matrix: Any) -> Any:
    """A sparse matrix, or a sparse array if scikit-learn's `sparse_interface` asks for that."""
    wants_array = get_config().get("sparse_interface") == "sparray"
    return (scipy.sparse.csr_array if wants_array else scipy.sparse.csr_matrix)(matrix)


def _without_objects(X: Any) -> Any:
    """scikit-learn takes Python objects for numbers if they convert; the library does not."""
    if isinstance(X, Sequence) and not isinstance(X, str | bytes | memoryview):
        with suppress(ValueError):  # The boundary explains ragged rows.
            X = as_array(list(X))
    if isinstance(X, np.ndarray) and X.dtype == object:
        return X.astype(np.float64)
    if is_instance(X, "pandas", "DataFrame"):
        places = [place for place, dtype in enumerate(X.dtypes) if dtype.kind == "O"]
        X = X.copy(deep=False) if places else X
        for place in places:
            with suppress(TypeError, ValueError):  # The boundary names the column.
                X.isetitem(place, X.iloc[:, place].astype(np.float64))
    return X
