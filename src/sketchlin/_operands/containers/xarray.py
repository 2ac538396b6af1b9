"""xarray's labelled arrays. What is lazy stays lazy."""

from numbers import Number
from typing import Any

import numpy as np

from sketchlin._linalg.types import Array, Rows
from sketchlin._operands.containers.adapter import Adapter, Axis, Coordinate, Request

# What netCDF holds where nothing was written. The defaults of narrower types are common as data.
_DEFAULT_FILLS = {
    "i2": -32767,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


class XarrayArray(Adapter):
    module, classes = "xarray", ("DataArray", "Variable")

    def read(self, request: Request) -> Any:
        return self.entries()

    def entries(self) -> Any:
        variable = getattr(self.data, "variable", self.data)
        # Data that waits in a file is behind one of xarray's own wrappers, which `data` would load.
        is_wrapped = type(variable._data).__module__.startswith("xarray.")
        if is_wrapped and not variable._in_memory and variable.ndim >= 2:
            return _Unloaded(variable)
        return _masked(variable.data, _default_fill(variable))

    def rows(self) -> Axis:
        first = self.data.dims[0]
        return Axis(getattr(self.data, "indexes", {}).get(first), first)

    def columns(self) -> Axis:
        if not self.data.dims or self.holds_vectors():
            return Axis()
        return self._axis(self.data.dims[-1])

    def axes(self) -> tuple[Axis, ...]:
        labelled = tuple(map(self._axis, self.data.dims))
        return (*labelled, Axis()) if self.holds_vectors() else labelled

    def _axis(self, name: Any) -> Axis:
        coordinate = self._variables().get(name)
        if coordinate is None:
            return Axis(None, name)
        # An index would widen single precision's 0.1 to another label, 0.10000000149.
        is_float = coordinate.dtype.kind == "f"
        return Axis(coordinate.to_numpy() if is_float else coordinate.to_index(), name)

    def _variables(self) -> Any:
        return self.data.coords.variables if hasattr(self.data, "coords") else {}

    def coordinates(self) -> tuple[Coordinate, ...]:
        found = []
        for name, variable in self._variables().items():
            indexes = self.data.xindexes
            is_label = name in indexes and all(dim in indexes for dim in variable.dims)
            values = None if is_label else variable.to_numpy()
            attributes = tuple(x for x in variable.attrs.items() if isinstance(x[1], str | Number))
            found.append(Coordinate(name, variable.dims, values, attributes))
        return tuple(found)

    def emptied(self) -> Adapter:
        return XarrayArray(None)

    def wrap(self, values: Rows, *axes: Axis) -> Any:
        names = [f"dim_{i}" if axis.name is None else axis.name for i, axis in enumerate(axes)]
        coordinates = {
            name: (name, axis.labels)
            for name, axis in zip(names, axes, strict=True)
            if axis.labels is not None
        }
        return self.library.DataArray(values, coordinates, names)

    def annotate(self, output: Any, coordinates: tuple[Coordinate, ...]) -> Any:
        for name, dims, values, attributes in coordinates:
            if values is not None and name not in output.dims:
                output.coords[name] = dims, values
            if name in output.coords:
                output.coords.variables[name].attrs.update(attributes)
        return output

    def unwrap(self, output: Any, *axes: Axis) -> Rows:
        names = tuple(axis.name for axis in axes)
        if not self.recognises(output):
            return np.asarray(output)
        return (output.transpose(*names) if set(names) == set(output.dims) else output).data

    def with_values(self, values: Rows) -> Any:
        return self.data.copy(deep=False, data=values)


def _default_fill(variable: Any) -> Any:
    """netCDF's default fill value as xarray decodes it, if it applies. xarray does not mask it."""
    encoding = variable.encoding
    is_zarr = "compressors" in encoding or "compressor" in encoding
    if is_zarr or "dtype" not in encoding or "_FillValue" in encoding | variable.attrs:
        return None
    stored = np.dtype(encoding["dtype"])
    if stored.str[1:] not in _DEFAULT_FILLS or variable.dtype.kind not in "iuf":
        return None
    fill = np.array(_DEFAULT_FILLS[stored.str[1:]], stored).astype(variable.dtype)
    if fill.dtype.kind == "f":
        fill *= encoding.get("scale_factor", 1)
        fill += encoding.get("add_offset", 0)
    return fill[()]


def _masked(values: Any, fill: Any) -> Any:
    if fill is None:
        return values
    if hasattr(values, "map_blocks"):
        return values.map_blocks(_masked, fill, meta=values._meta)
    is_fill = values == fill
    return np.ma.array(values, mask=is_fill) if is_fill.any() else values


class _Unloaded:
    def __init__(self, variable: Any) -> None:
        self.variable, self.shape, self.dtype = variable, variable.shape, variable.dtype
        stored = variable.encoding.get("preferred_chunks", {})
        self.chunks = tuple(stored.get(dimension) for dimension in variable.dims)

    def __getitem__(self, key: Any) -> Array:
        values: Array = _masked(self.variable[key].to_numpy(), _default_fill(self.variable))
        return values
