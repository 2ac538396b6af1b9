"""Argument checks for the public boundary, and the library's one warning."""

import importlib
import math
import numbers
import os
import sys
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType, ModuleType
from typing import Any

import numpy as np

from sketchlin._runtime.memory import available_memory, has_room_for

_PACKAGE_DIRECTORY = str(Path(__file__).parent.parent) + os.sep
# Python's own types come first, as a test for an abstract class takes ten times as long.
_INTEGERS, _REALS, _FLAGS = (int, numbers.Integral), (float, numbers.Real), (bool, np.bool_)


class ConvergenceWarning(UserWarning):
    """A result could not be shown to meet its tolerance; it has ``converged=False``."""


class MissingValueError(ValueError):
    """NaN, a null or a masked entry, so that a caller that could fit around it can say so."""


#: Set while a progress bar is on the line where a warning would start.
before_warning: ContextVar[Callable[[], None]] = ContextVar("before_warning", default=lambda: None)
_held: ContextVar[list[str] | None] = ContextVar("held_warnings", default=None)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collect this thread's messages instead of warning. `catch_warnings` binds every thread."""
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


def warn_not_converged(message: str) -> None:
    """Issue a `ConvergenceWarning` that points at the user's own line."""
    if (messages := _held.get()) is not None:
        messages.append(message)
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_DIRECTORY):
        level, frame = level + 1, frame.f_back
    before_warning.get()()
    warnings.warn(message, ConvergenceWarning, stacklevel=level)


def check_integer(name: str, value: Any, *, least: int = 1, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, _INTEGERS):
        raise TypeError(f"{name}={value!r} is not an integer; pass a whole number.")
    number = int(value)
    if number < least or (most is not None and number > most):
        allowed = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise ValueError(f"{name}={number} is out of range; pass an integer {allowed}.")
    return number


def check_real(
    name: str,
    value: Any,
    *,
    low: float = 0.0,
    high: float = math.inf,
    include_low: bool = False,
    include_high: bool = False,
) -> float:
    """Check that `value` is a real number in an interval, which is open unless told otherwise."""
    if isinstance(value, bool) or not isinstance(value, _REALS):
        raise TypeError(f"{name}={value!r} is not a real number; pass a float.")
    number = float(value)
    above = number >= low if include_low else number > low
    below = number <= high if include_high else number < high
    if not (above and below):
        interval = f"{'[' if include_low else '('}{low:g}, {high:g}{']' if include_high else ')'}"
        raise ValueError(f"{name}={number!r} is out of range; pass a number in {interval}.")
    return number


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, _FLAGS):
        raise TypeError(f"{name}={value!r} is not a flag; pass True or False.")
    return bool(value)


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(repr(choice) for choice in choices)
        raise ValueError(f"{name}={value!r} is not known; pass one of {listed}.")
    return value


def check_square(name: str, shape: tuple[int, int], remedy: str) -> None:
    if shape[0] != shape[1]:
        raise ValueError(f"{name} has shape {shape}, which is not square; {remedy}.")


def check_finite(values: Any, name: str = "A") -> None:
    """Refuse NaN and infinity in a dense or CSR block.

    This reads every entry. Hot paths call it only after a product has come out non-finite.
    """
    entries = values.data if hasattr(values, "nnz") else values
    if not np.isfinite(entries).all():
        kind = ValueError if np.isinf(entries).any() else MissingValueError
        raise kind(f"{name} contains NaN or infinity; remove or fill those entries first.")


def check_fits_in_memory(what: str, shape: tuple[int, ...], dtype: Any, remedy: str) -> None:
    """Refuse at once an array beyond this machine's memory, or a cap on this process's."""
    needed = math.prod(int(length) for length in shape) * np.dtype(dtype).itemsize
    if not has_room_for(needed):
        raise ValueError(
            f"{what} would need {needed:,} bytes ({needed / 2**30:,.1f} GiB), and this process "
            f"can have {available_memory() / 2**30:,.1f} GiB of memory; {remedy}."
        )


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which the sketchlin[{extra}] extra installs. "
            f'In a clone of sketchlin, run: pip install ".[{extra}]"'
        ) from error
