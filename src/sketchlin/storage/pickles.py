"""A pickle holds the fields of an object's schema, and so does not depend on our classes' insides.

An object becomes a record, ``{"type": name, field: value, ...}``, as it does in a file. Only
private objects become records within it. All other values are pickled as they are, unchecked.
"""

import dataclasses
import functools
import importlib
from collections.abc import Iterable
from typing import Any

from scipy.sparse.linalg import LinearOperator

from sketchlin.storage import released
from sketchlin.storage.fields import Schema

_BY_NAME: dict[str, Schema] = {}
_PUBLIC: dict[type, Schema] = {}
_PRIVATE: dict[type, Schema] = {}


def register(public: Iterable[Schema], private: Iterable[Schema]) -> None:
    """Make the `public` classes pickle as records, in which the `private` ones may appear.

    The methods are set from here because the classes lie on lower floors. Private classes get
    none, so they travel to Dask's workers as they are.
    """
    for schema in public:
        _BY_NAME[schema.name] = _PUBLIC[schema.cls] = schema
        methods = {"__reduce__": _reduce, "__setstate__": _set_state_for(schema.cls)}
        if not hasattr(schema.cls, "__copy__"):
            methods["__copy__"] = _copy
        for name, method in methods.items():
            setattr(schema.cls, name, method)
    for schema in private:
        _BY_NAME[schema.name] = _PRIVATE[schema.cls] = schema


def rebuild(record: dict[str, Any], subclass: type[Any] | None = None) -> Any:
    """Pickles call this, so its module, its name and its arguments never change."""
    name = record["type"]
    if name.startswith("sklearn."):
        importlib.import_module("sketchlin.sklearn")  # It registers the estimators.
    schema = _BY_NAME.get(name)
    if schema is None or record.keys() - {"type", *schema.fields}:
        raise ValueError(
            f"The pickle holds a {name!r} with the fields {sorted(record.keys() - {'type'})}, "
            "which this sketchlin does not know; upgrade sketchlin."
        )
    # A field that is newer than the pickle is None.
    built = schema.put_together({key: _rebuilt(record.get(key)) for key in schema.fields})
    if subclass is None:
        return built
    instance = object.__new__(subclass)
    vars(instance).update(vars(built))
    return instance


def _rebuilt(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(_rebuilt, value))
    return rebuild(value) if type(value) is dict else value


def _record(schema: Schema, thing: Any) -> dict[str, Any]:
    fields = schema.take_apart(thing)
    return {"type": schema.name} | {key: _recorded(value) for key, value in fields.items()}


def _recorded(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(_recorded, value))
    return _record(_PRIVATE[type(value)], value) if type(value) in _PRIVATE else value


def _schema_of(thing: Any) -> Schema:
    return next(_PUBLIC[cls] for cls in type(thing).__mro__ if cls in _PUBLIC)


def _reduce(thing: Any) -> tuple[Any, ...]:
    """The record, and beside it the attributes that the schema does not cover."""
    schema, state = _schema_of(thing), thing.__getstate__()
    subclass = None if type(thing) is schema.cls else type(thing)
    # A subclass's own __setstate__ may count on all that __getstate__ gave.
    if type(thing).__setstate__ is vars(schema.cls)["__setstate__"]:
        attributes, slots = _with_slots(state)
        covered = _covered(schema.cls)
        others = {name: value for name, value in attributes.items() if name not in covered}
        state = (others, slots) if slots else others or None
    return rebuild, (_record(schema, thing), subclass), state


@functools.cache
def _covered(cls: type) -> set[str]:
    """The attributes that `rebuild` sets, and the caches, which are filled again when read."""
    schema = _PUBLIC[cls]
    names = {f"_{name}" for name in schema.fields} | set(schema.derived)
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    for base in cls.__mro__:
        names |= {k for k, v in vars(base).items() if isinstance(v, functools.cached_property)}
    return names


def _set_state_for(cls: Any) -> Any:
    def set_state(thing: Any, state: Any) -> None:
        attributes, slots = _with_slots(state)
        # Only a pickle of 0.2.0 or earlier starts from an empty object, without `rebuild`.
        if not vars(thing):
            schema = _PUBLIC[cls]
            record, attributes = released.translate(schema.name, schema.fields, attributes)
            vars(thing).update(vars(rebuild(record)))
        # SciPy's method would look for attributes of its own, which `rebuild` has set.
        inherited = super(LinearOperator if issubclass(cls, LinearOperator) else cls, thing)
        if hasattr(inherited, "__setstate__"):
            inherited.__setstate__(attributes)
            attributes = {}
        _assign(thing, attributes, slots)

    return set_state


def _copy(thing: Any) -> Any:
    """A shallow copy shares every part, so it needs no record."""
    twin = object.__new__(type(thing))
    _assign(twin, *_with_slots(object.__getstate__(thing)))
    return twin


def _with_slots(state: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """Python gives a pair as the state if a subclass has slots."""
    attributes, slots = state if isinstance(state, tuple) else (state, {})
    return attributes or {}, slots


def _assign(thing: Any, attributes: dict[str, Any], slots: dict[str, Any]) -> None:
    vars(thing).update(attributes)
    for name, value in slots.items():
        object.__setattr__(thing, name, value)
