"""netCDF4 variables, which mask their fill values and unpack themselves as they are read."""

from typing import Any

from sketchlin._operands.containers.adapter import Adapter, Axis, Request, with_two_axes


class NetCDFVariable(Adapter):
    module, classes = "netCDF4", ("Variable",)

    def read(self, request: Request) -> Any:
        variable = self.data
        return variable[:] if variable.ndim == 1 else _Unpacked(with_two_axes(variable, request))

    def entries(self) -> Any:
        return _Unpacked(self.data)

    def axes(self) -> tuple[Axis, ...]:
        return tuple(Axis(None, name) for name in self.data.dimensions)


class _Unpacked:
    def __init__(self, variable: Any) -> None:
        self.variable, self.shape = variable, variable.shape
        # The variable's own dtype is that of the packed values, before `scale_factor`.
        self.dtype = variable[(slice(1),) * variable.ndim].dtype
        chunking = variable.chunking()
        self.chunks = tuple(chunking) if isinstance(chunking, list) else None

    def __getitem__(self, key: Any) -> Any:
        return self.variable[key]
