"""What the results of all calls have in common."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from sketchlin._runtime.display import Summarized

Class = TypeVar("Class", bound=type)


def deferring(*names: str) -> Callable[[Class], Class]:
    """Let these fields of a dataclass be given as functions, which the first read calls."""

    def decorate(cls: Class) -> Class:
        for name in names:
            setattr(cls, name, _Deferred(name))
        return cls

    return decorate


class _Deferred:
    def __init__(self, name: str) -> None:
        self.name = name

    def __set__(self, instance: object, value: Any) -> None:
        vars(instance)[self.name] = value

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        if instance is None:  # So a dataclass that inherits the field sees no default.
            raise AttributeError(self.name)
        if callable(value := vars(instance)[self.name]):
            value = vars(instance)[self.name] = value()
        return value


class Result(Summarized):
    """The base of a result's dataclass."""

    def __post_init__(self) -> None:
        # Some libraries, safetensors for one, write an array's memory without reading its strides.
        fields = vars(self)
        for name, value in fields.items():
            if type(value) is np.ndarray and not value.flags.c_contiguous:
                fields[name] = np.ascontiguousarray(value)

    def _summary(self) -> dict[str, object]:
        return dict(vars(self))

    def _shown(self, *names: str) -> dict[str, object]:
        """Those attributes, but for any that is still deferred."""
        return {name: getattr(self, name) for name in names if not callable(vars(self).get(name))}

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        # SciPy leaves `sparse @ result` to `__rmatmul__` only if NumPy finds one opaque object.
        is_for_scipy = sys._getframe(1).f_globals.get("__name__", "").startswith("scipy.sparse._")
        if dtype == np.dtype(object) or is_for_scipy:
            box = np.empty((), object)
            box[()] = self
            return box
        return np.asarray(self._as_array(), dtype)

    def _as_array(self) -> Any:
        """What `numpy.asarray` gives, if the result stands for one number."""
        # A field that is computed when it is first read is a function until then.
        arrays = [name for name, x in vars(self).items() if hasattr(x, "ndim") or callable(x)]
        ways = [name for name in arrays if not name.startswith("_")]
        ways += [f"{name}()" for name in ("to_array", "transform") if hasattr(self, name)]
        listed = ", ".join(f"result.{way}" for way in ways)
        raise TypeError(f"This {type(self).__name__} is not one array; use one of {listed}.")
