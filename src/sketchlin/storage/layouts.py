"""What a file holds of a result's shape and labels. Labels keep their types, without pickle."""

import importlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from sketchlin._operands.containers.adapter import Axis, Coordinate, is_instance
from sketchlin._operands.dispatch import adapter_of
from sketchlin._operands.layout import Grid, Layout
from sketchlin._runtime.checks import check_choice
from sketchlin.storage.fields import (
    COUNT,
    TEXT,
    Dense,
    Field,
    Many,
    Reading,
    Record,
    Schema,
    Writing,
    optional,
)


class _Kind(NamedTuple):
    """How a class is taken apart; and put together again, given its module and those parts."""

    parts: Callable[[Any], Any]
    build: Callable[..., Any]


def _array_parts(array: Any) -> tuple[Any, ...]:
    """Of dates, flags, text or objects, which a member of the archive cannot be."""
    if array.dtype.kind in "bMm":
        return array.dtype.name, array.shape, array.astype(np.int64)
    return array.dtype.kind, array.shape, array.ravel().tolist()


def _build_array(_: Any, dtype: str, shape: tuple[int, ...], entries: Any) -> Any:
    if isinstance(entries, list):
        entries = np.fromiter(entries, object)
    check_choice("dtype", dtype.partition("[")[0], ("bool", "datetime64", "timedelta64", *"OSU"))
    return entries.astype(dtype).reshape(shape)


def _build_times(pd: Any, name: Any, ticks: Any, zone: str | None, frequency: str | None) -> Any:
    index = pd.Index(ticks, name=name)
    if zone is not None:
        index = index.tz_localize("UTC").tz_convert(zone)
    with suppress(ValueError):  # A calendar with holidays of its own has no name.
        index.freq = frequency
    return index


def _values_of(index: Any) -> Any:
    """Integers beside a null would be rounded to floats."""
    return index.to_numpy(None if isinstance(index.dtype, np.dtype) else object)


def _zone(times: Any) -> str | None:
    return None if times.tz is None else str(times.tz)


def _build_model_date(cftime: Any, calendar: str, has_year_zero: bool, *parts: int) -> Any:
    """A date of a climate model's calendar, in the subclass for it that xarray expects."""
    kind = type(cftime.num2date(0, "days since 2000-01-01", calendar))
    return kind(*parts, has_year_zero=has_year_zero)


#: The first that a label is an instance of takes it.
_KINDS = {
    "builtins.tuple": _Kind(tuple, lambda _, *items: items),
    "builtins.list": _Kind(tuple, lambda _, *items: list(items)),
    "numpy.ndarray": _Kind(_array_parts, _build_array),
    "numpy.generic": _Kind(lambda x: [np.asarray(x)], lambda _, array: array[()]),
    "builtins.bytes": _Kind(lambda x: [x.hex()], lambda _, text: bytes.fromhex(text)),
    "pandas.RangeIndex": _Kind(
        lambda x: (x.name, x.start, x.stop, x.step),
        lambda pd, name, *bounds: pd.RangeIndex(*bounds, name=name),
    ),
    "pandas.MultiIndex": _Kind(
        lambda x: (list(x.names), list(x.levels), [np.array(codes) for codes in x.codes]),
        lambda pd, names, levels, codes: pd.MultiIndex(levels, codes, names=names),
    ),
    "pandas.CategoricalIndex": _Kind(
        lambda x: (x.name, x.codes, x.categories, x.ordered),
        lambda pd, name, *parts: pd.Index(pd.Categorical.from_codes(*parts), name=name),
    ),
    "pandas.IntervalIndex": _Kind(
        lambda x: (x.name, x.left, x.right, x.closed),
        lambda pd, name, *parts: pd.IntervalIndex.from_arrays(*parts, name=name),
    ),
    "pandas.PeriodIndex": _Kind(
        lambda x: (x.name, x.asi8, x.freqstr),
        lambda pd, name, ordinals, freq: pd.PeriodIndex.from_ordinals(
            ordinals, freq=freq, name=name
        ),
    ),
    "pandas.DatetimeIndex": _Kind(lambda x: (x.name, x.values, _zone(x), x.freqstr), _build_times),
    "pandas.TimedeltaIndex": _Kind(lambda x: (x.name, x.values, None, x.freqstr), _build_times),
    "xarray.CFTimeIndex": _Kind(
        lambda x: (x.name, x.tolist()), lambda xr, name, dates: xr.CFTimeIndex(dates, name)
    ),
    "pandas.Index": _Kind(
        lambda x: (x.name, _values_of(x), str(x.dtype)),
        lambda pd, name, values, dtype: pd.Index(values, dtype, name=name, tupleize_cols=False),
    ),
    "pandas.api.typing.NAType": _Kind(lambda _: (), lambda typing: typing.NAType()),
    "pandas.Timestamp": _Kind(
        lambda x: (x.isoformat(), _zone(x)), lambda pd, text, zone: pd.Timestamp(text, tz=zone)
    ),
    "cftime.datetime": _Kind(
        lambda x: (x.calendar, x.has_year_zero, *x.timetuple()[:6], x.microsecond),
        _build_model_date,
    ),
    "datetime.datetime": _Kind(
        lambda x: [x.isoformat()], lambda module, text: module.datetime.fromisoformat(text)
    ),
    "datetime.date": _Kind(
        lambda x: [x.isoformat()], lambda module, text: module.date.fromisoformat(text)
    ),
}
_NUMBERS = Dense("", tuple({np.dtype(code).name for code in "bBhHiIqQefdFD"}))


class _Label(Field):
    """A JSON scalar, an array of numbers, or a list of a kind's name and its parts."""

    def holds(self, value: Any) -> bool:
        return True

    def recognises(self, stored: Any) -> bool:
        if isinstance(stored, list):
            return bool(stored) and str(stored[0]) in _KINDS
        return not isinstance(stored, dict) or _NUMBERS.recognises(stored)

    def _encode(self, value: Any, name: str, writing: Writing) -> Any:
        if value is None or type(value) in (bool, int, float, str):
            return value
        if isinstance(value, np.ndarray) and value.dtype.name in _NUMBERS.dtypes:
            return _NUMBERS.encode(value, name, writing)
        with suppress(StopIteration, LookupError, TypeError, ValueError):
            kind = next(kind for kind in _KINDS if is_instance(value, *kind.rsplit(".", 1)))
            _build(kind, parts := _KINDS[kind].parts(value))  # What is saved must load.
            return [kind, *(self._encode(x, f"{name}.{i}", writing) for i, x in enumerate(parts))]
        raise TypeError(
            f"A file cannot hold the labels {value!r:.80}; use pickle, or labels that are numbers, "
            "text or dates."
        )

    def _decode(self, stored: Any, name: str, reading: Reading) -> Any:
        if isinstance(stored, dict):
            return Dense("* " * len(stored["shape"]), _NUMBERS.dtypes).decode(stored, name, reading)
        if not isinstance(stored, list):
            return stored
        kind, *parts = stored
        return _build(kind, [self.decode(x, f"{name}.{i}", reading) for i, x in enumerate(parts)])


def _build(kind: str, parts: Any) -> Any:
    return _KINDS[kind].build(importlib.import_module(kind.rpartition(".")[0]), *parts)


_CONTAINERS = {
    "pandas": "DataFrame",
    "polars": "DataFrame",
    "xarray": "DataArray",
    "torch": "Tensor",
}


def _export_layout(layout: Layout) -> dict[str, Any]:
    if layout.like is None:
        return {"library": None, "device": None}
    device = getattr(layout.like.data, "device", None)
    return {"library": layout.like.module, "device": None if device is None else str(device)}


def _build_layout(library: str | None, device: str | None, **fields: Any) -> Layout:
    count = len(fields["rows"].axes) + len(fields["columns"].axes)
    if sorted(fields["order"]) != list(range(count)):
        raise ValueError(f"{fields['order']} is no order of {count} axes")
    if library is None:
        return Layout(like=None, **fields)
    check_choice("library", library, _CONTAINERS)
    empty = getattr(importlib.import_module(library), _CONTAINERS[library])()
    with suppress(AssertionError, RuntimeError):  # Without that device, tensors load on the CPU.
        empty = empty if device is None else empty.to(device)
    return Layout(like=adapter_of(empty).emptied(), **fields)


_LABEL = _Label()
_AXIS = Schema("axis", Axis, dict.fromkeys(Axis._fields, _LABEL), Axis)
_COORDINATE = Schema(
    "coordinate", Coordinate, dict.fromkeys(Coordinate._fields, _LABEL), Coordinate
)
_GRID = Schema(
    "grid",
    Grid,
    {
        "shape": Many(COUNT, "axes"),
        "axes": Many(Record(_AXIS), "axes"),
        "coordinates": Many(Record(_COORDINATE)),
    },
    own_axes=True,
)
LAYOUT = Schema(
    "layout",
    Layout,
    {
        "rows": Record(_GRID),
        "columns": Record(_GRID),
        "order": Many(COUNT),
        "library": optional(TEXT),
        "device": optional(TEXT),
    },
    _build_layout,
    _export_layout,
)
