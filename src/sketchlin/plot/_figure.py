"""Axes, legends and colours."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np

from sketchlin._linalg.types import Array
from sketchlin._runtime.checks import import_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes_or_new(ax: "Axes | None") -> "Axes":
    if ax is None:
        new: Axes = import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
        return new
    is_axes = isinstance(ax, import_extra("matplotlib.axes", "plot").Axes)
    if not is_axes:
        raise TypeError(f"ax is a {type(ax).__name__}; pass one matplotlib Axes, or None.")
    return ax


# The height of a legend's entry, in points.
_ENTRY_HEIGHT = 15


def add_legend(ax: "Axes", **style: Any) -> None:
    """Beside the axes, where it covers nothing, and in as many columns as their height needs."""
    figure, count = ax.figure, len(ax.get_legend_handles_labels()[1])
    rows = max(int(ax.bbox.height * 72 / figure.dpi / _ENTRY_HEIGHT), 1)
    spacing = {"columnspacing": 0.5, "handletextpad": 0.3, "frameon": False, "fontsize": "small"}
    legend = ax.legend(
        loc="upper left", bbox_to_anchor=(1, 1), ncols=-(-count // rows), **spacing, **style
    )
    if figure.figure.get_layout_engine() is None and (cell := ax.get_subplotspec()):
        # Nothing else will make room, so take it from the axes, as a colour bar does.
        box = cell.get_position(figure.figure)
        width = box.width - legend.get_window_extent().width / figure.bbox.width
        ax.set_position((box.x0, box.y0, max(width, box.width / 3), box.height))
        ax.set_in_layout(True)


def literal(name: object) -> str:
    """Names are data: matplotlib would read "$" as mathematics, and hide a leading "_"."""
    return re.sub("^_", " _", str(name)).replace("$", r"\$")


def distinct_colours(count: int) -> Array:
    """RGB colours, strong ones first; beyond forty they repeat."""
    maps = import_extra("matplotlib", "plot").colormaps
    pairs, fours = np.array(maps["tab20"].colors), np.array(maps["tab20b"].colors)
    shades = [pairs[::2], pairs[1::2], *(fours[shade::4] for shade in (0, 2, 1, 3))]
    return np.resize(np.concatenate(shades), (count, 3))
