"""Tell a matrix from a row, a stream and what is none of them, without reading it."""

import io
import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

_ONE_ARRAY = "pass one of its arrays, as in {name}[key]"
# What is often passed for the matrix that it holds: the library, the classes and the remedy.
_HOLDERS = [
    ("xarray", ["Dataset"], "pass one of its variables, or {name}.to_dataarray().T for all"),
    ("netCDF4", ["Dataset"], _ONE_ARRAY),
    ("zarr", ["Group"], _ONE_ARRAY),
    ("pandas", ["HDFStore"], _ONE_ARRAY),
    ("pyarrow.dataset", ["Dataset", "Scanner"], "pass {name}.to_table(), or {name}.to_batches()"),
    ("pyarrow.parquet", ["ParquetFile"], "pass {name}.read(), or {name}.iter_batches()"),
]


def is_instance(data: Any, module: str, *names: str) -> bool:
    """`isinstance` for an optional library, without importing it."""
    library = sys.modules.get(module)
    return library is not None and any(isinstance(data, getattr(library, n, ())) for n in names)


def is_stream(data: Any) -> bool:
    """Whether `data` is an iterable of blocks rather than one matrix."""
    if isinstance(data, list | tuple):
        return bool(data) and _has_two_axes(data[0])
    if not isinstance(data, Iterable) or hasattr(data, "shape") or hasattr(data, "__array__"):
        return False
    return not isinstance(data, range) and holder_remedy(data) is None


def is_one_row(data: Any) -> bool:
    """Whether a batch is a vector, so that what is computed from it should be one too."""
    if isinstance(data, list | tuple):
        return not data or np.ndim(data[0]) == 0
    if holds_vectors(data):
        return False
    if hasattr(data, "shape"):
        return count_axes(data) == (0 if has_fields(data) else 1)
    return is_instance(data, "pyarrow", "Array", "ChunkedArray") or isinstance(data, Sequence)


def holds_vectors(data: Any) -> bool:
    """Whether this is one column with a whole row in each entry, as embeddings are often kept."""
    if is_instance(data, "polars", "Series"):
        return bool(data.dtype.is_nested())
    if is_instance(data, "pyarrow", "Array", "ChunkedArray"):
        return bool(getattr(data.type, "storage_type", data.type).num_fields)
    if getattr(getattr(data, "dtype", None), "kind", None) != "O" or count_axes(data) != 1:
        return False
    first = data.head(1) if is_instance(data, "pandas", "Series") else data[:1]
    return any(isinstance(entry, list | tuple | np.ndarray) for entry in np.asarray(first))


def count_axes(data: Any) -> int:
    """Zero for what has no shape."""
    return len(getattr(data, "shape", None) or ())


def has_fields(data: Any) -> bool:
    dtype = getattr(data, "dtype", None)
    return isinstance(dtype, np.dtype) and bool(dtype.names)


def holder_remedy(data: Any) -> str | None:
    """If `data` only holds or names a matrix, how to get at that; `{name}` stands for `data`."""
    if isinstance(data, str | bytes | os.PathLike | io.IOBase):
        return (
            "load or open the file's array first, as with np.load(path, mmap_mode='r'), "
            "h5py.File(path)[key] or pandas.read_csv(path)"
        )
    for module, classes, remedy in _HOLDERS:
        if is_instance(data, module, *classes):
            return remedy
    if isinstance(data, Mapping) and not hasattr(data, "shape"):  # SciPy's DOK is a dict.
        return f"{_ONE_ARRAY}, or a DataFrame if they are columns"
    return None


def _has_two_axes(item: Any) -> bool:
    if isinstance(item, list | tuple):
        return bool(item) and isinstance(item[0], list | tuple | np.ndarray)
    is_table = is_instance(item, "polars", "LazyFrame") or (has_fields(item) and item.ndim == 1)
    return is_table or holds_vectors(item) or count_axes(item) == 2
