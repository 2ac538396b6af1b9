"""xarray's labelled arrays. What is lazy stays lazy."""

from typing import Any

from sketchlin._linalg.types import Array


def bare_array(labelled: Any) -> Any:
    """What a DataArray or Variable holds, without loading it."""
    variable = getattr(labelled, "variable", labelled)
    # Data that waits in a file is behind one of xarray's own wrappers, which `data` would load.
    is_wrapped = type(variable._data).__module__.startswith("xarray.")
    if is_wrapped and not variable._in_memory and variable.ndim >= 2:
        return _Unloaded(variable)
    return variable.data


def column_labels(labelled: Any) -> list[Any] | None:
    """The coordinate of the last dimension, if it has one."""
    last = labelled.dims[-1] if labelled.dims else None
    if last not in getattr(labelled, "coords", ()):
        return None
    coordinate = labelled.coords[last]
    # An index would widen single precision's 0.1 to another label, 0.10000000149.
    return list(coordinate.to_numpy() if coordinate.dtype.kind == "f" else coordinate.to_index())


class _Unloaded:
    def __init__(self, variable: Any) -> None:
        self.variable, self.shape, self.dtype = variable, variable.shape, variable.dtype
        stored = variable.encoding.get("preferred_chunks", {})
        self.chunks = tuple(stored.get(dimension) for dimension in variable.dims)

    def __getitem__(self, key: Any) -> Array:
        values: Array = self.variable[key].to_numpy()
        return values
