"""Results whose arrays take the shape and the labels of the input."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar, Self

from sketchlin._operands.layout import Grid, Layout
from sketchlin._runtime.result import Result


class LaidOut(Result):
    """All numerics are done by `_plain()`, whose arrays are plain matrices and vectors."""

    #: The axes of each array, the values first: n counts rows, d columns and k components.
    _AXES: ClassVar[dict[str, str]]
    _layout: Layout | None

    def _laid_out(self, layout: Layout | None) -> Self:
        """A plain result, in `layout`."""
        if layout is None:
            return self
        arrays = {name: layout.wrap(array, *grids) for name, array, grids in self._arrays(layout)}
        return replace(self, **arrays, _layout=layout)  # type: ignore[type-var]

    def _plain(self) -> Self:
        """Read anew each time, since users flip and scale components in place."""
        if (layout := self._layout) is None:
            return self
        arrays = {name: layout.unwrap(array, *grids) for name, array, grids in self._arrays(layout)}
        return replace(self, **arrays, _layout=None)  # type: ignore[type-var]

    def _arrays(self, layout: Layout) -> Iterator[tuple[str, Any, list[Grid]]]:
        rank = len(getattr(self, next(iter(self._AXES))))
        grids = {"n": layout.rows, "d": layout.columns, "k": layout.components(rank)}
        for name, axes in self._AXES.items():
            if (array := getattr(self, name)) is not None:
                yield name, array, [grids[axis] for axis in axes]
