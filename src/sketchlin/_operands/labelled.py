"""Give a changed copy of a user's table the labels of the original."""

import sys
from typing import Any

from sketchlin._linalg.types import Array, Matrix, Rows
from sketchlin._operands.columns import Names
from sketchlin._operands.containers.frame import stored_index
from sketchlin._operands.containers.kinds import is_instance


def row_names(given: Matrix, indices: Array) -> Names:
    """The labels of these rows, if the container has any."""
    labels = None
    if is_instance(given, "pandas", "DataFrame"):
        labels = given.index
    elif is_instance(given, "anndata", "AnnData", "Raw"):
        labels = given.obs_names
    elif is_instance(given, "xarray", "DataArray"):
        labels = given.indexes.get(given.dims[0])
    return None if labels is None else tuple(str(label) for label in labels[indices])


def labelled_like(given: Matrix, values: Rows) -> Any:
    """`values` in the kind of table that was `given`; for other containers, as they are.

    A column of integers that had no gaps is kept, since a float cannot hold every integer.
    """
    if is_instance(given, "pandas", "DataFrame"):
        frame = sys.modules["pandas"].DataFrame(values, given.index, given.columns, copy=False)
        for place, dtype in enumerate(given.dtypes):
            if dtype.kind in "iu" and not (column := given.iloc[:, place]).hasnans:
                frame.isetitem(place, column.array.copy())
        return frame
    if is_instance(given, "pandas", "Series"):
        entries = values if values.ndim == 1 else list(values)
        return sys.modules["pandas"].Series(entries, given.index, name=given.name)
    if is_instance(given, "xarray", "DataArray", "Variable"):
        return given.copy(deep=False, data=values)
    if is_instance(given, "polars", "DataFrame"):
        names = given.drop(stored_index(given.columns)).columns
        columns = sys.modules["polars"].from_numpy(values, names, orient="row")
        kept = [x for x in names if given[x].dtype.is_integer() and not given[x].null_count()]
        return given.with_columns(columns.drop(kept).fill_nan(None))
    if is_instance(given, "pyarrow", "Table", "RecordBatch"):
        pyarrow = sys.modules["pyarrow"]
        index = stored_index(given.column_names)
        # By place, since Arrow's names may repeat.
        places = [place for place, name in enumerate(given.column_names) if name not in index]
        for place, column in zip(places, values.T, strict=True):
            if given[place].null_count or not pyarrow.types.is_integer(given[place].type):
                array = pyarrow.array(column, from_pandas=True)
                given = given.set_column(place, given.column_names[place], array)
        return given
    return values
