"""The user's weights, checked, and put in the order of a matrix's rows or columns."""

import sys
from typing import Any

import numpy as np

from sketchlin._linalg.types import Array, epsilon
from sketchlin._operands.containers.adapter import Axis, is_instance
from sketchlin._operands.dispatch import adapter_of
from sketchlin._operands.layout import Grid


def aligned_weights(given: Any, name: str, grid: Grid) -> Array | None:
    """A new vector with one weight for each place of `grid`.

    Axes with names are matched by those, and entries by their labels, wherever both sides have any.
    """
    if given is None:
        return None
    values = _as_reals(given, name)
    axes = adapter_of(given).axes() or (Axis(),) * values.ndim
    if (places := _places(axes, grid, name)) is None:
        if values.shape != (grid.size,):
            raise _wrong_shape(values, name, grid)
        return _checked(values, name, (Axis(),))
    for own, place in enumerate(places):
        axis = grid.axes[place]
        if axes[own].labels is not None and axis.labels is not None:
            values = values.take(_positions(axes[own].labels, axis.labels, name), own)
        may_broadcast = len(places) > 1 and axes[own].name is None
        if values.shape[own] not in (grid.shape[place], 1 if may_broadcast else None):
            raise _wrong_shape(values, name, grid)
    others = [place for place in range(len(grid.shape)) if place not in places]
    values = values.reshape(values.shape + (1,) * len(others))
    values = _checked(values.transpose(np.argsort(places + others)), name, grid.axes)
    return (
        values.ravel()
        if values.size == grid.size
        else np.broadcast_to(values, grid.shape).flatten()
    )


def _as_reals(given: Any, name: str) -> Array:
    if is_instance(given, "torch", "Tensor"):
        given = adapter_of(given).entries()[...]
    values = np.ma.asarray(given) if np.ma.isMaskedArray(given) else np.asarray(given)
    try:
        if values.dtype.kind not in "biufO" or not values.ndim:
            raise TypeError
        reals = np.ma.filled(values.astype(np.float64), np.nan)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name}={given!r:.60} is not an array of real numbers; pass one, with none missing."
        ) from None
    if values.dtype.kind == "f" and reals.min(initial=0) < 0:
        # In single precision, the cosine of a pole's latitude is −4e-8.
        reals[(reals < 0) & (reals >= -epsilon(values.dtype) * reals.max(initial=0))] = 0
    return np.asarray(reals)


def _places(axes: tuple[Axis, ...], grid: Grid, name: str) -> list[int] | None:
    """The axis of `grid` that each axis of the weights runs along; None if they do not pair up."""
    # A Series has no dimension, but its index may have the name of one.
    names = [
        getattr(axis.labels, "name", None) if axis.name is None else axis.name for axis in axes
    ]
    if all(each is not None and each in grid.names for each in names):
        return [grid.names.index(each) for each in names]
    if None not in grid.names and all(axis.name is not None for axis in axes):
        raise ValueError(
            f"{name} has the dimensions {tuple(names)}, which are misaligned with those that it "
            f"weights, {tuple(grid.names)}; pass weights along some of those."
        )
    return list(range(len(axes))) if len(axes) == len(grid.axes) else None


def _positions(own: Any, wanted: Any, name: str) -> Array:
    """Where each of the `wanted` labels is among the weights' `own`."""
    # Only pandas and xarray, which imports it, label a vector.
    levels = list(getattr(own, "names", [None]))
    if None not in levels and getattr(wanted, "nlevels", 1) > 1 and set(levels) <= {*wanted.names}:
        wanted = wanted.to_frame(index=False).set_index(levels).index
    own, wanted = (sys.modules["pandas"].Index(labels) for labels in (own, wanted))
    if own.equals(wanted):
        return np.arange(len(own))
    remedy = "pass one weight for each label of X, or a plain array to go by position."
    if not own.is_unique:
        label = own[own.duplicated()].tolist()[0]
        raise ValueError(f"{name} is misaligned with X: it repeats the label {label!r}; {remedy}")
    positions: Array = own.get_indexer(wanted)
    if (positions < 0).any():
        label = wanted[positions < 0].tolist()[0]
        raise ValueError(f"{name} is misaligned with X: it lacks the label {label!r}; {remedy}")
    return positions


def _wrong_shape(values: Array, name: str, grid: Grid) -> ValueError:
    return ValueError(
        f"{name} has shape {values.shape}, which is misaligned with the shape {grid.shape} that it "
        "weights; pass an array of that shape."
    )


def _checked(values: Array, name: str, axes: tuple[Axis, ...]) -> Array:
    if values.min() >= 0 and 0 < values.max() < np.inf:
        return values
    faults = {
        "a missing": np.isnan(values),
        "an infinite": np.isinf(values),
        "a negative": values < 0,
    }
    for fault, where in faults.items():
        if where.any():
            first = np.argwhere(where)[0].tolist()
            place = ", ".join(
                str(i if axis.labels is None else axis.labels[i])
                for i, axis in zip(first, axes, strict=True)
            )
            raise ValueError(
                f"{name} has {fault} weight, {values[tuple(first)]:g}, at [{place}]; "
                "pass finite weights of at least zero."
            )
    raise ValueError(f"Every weight in {name} is zero; pass some that are positive.")
