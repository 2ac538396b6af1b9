"""Components as images or maps, and the regions of a segmented image."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from sketchlin._linalg.types import Array
from sketchlin._runtime.checks import check_finite, check_integer, import_extra
from sketchlin.plot._figure import axes_or_new, distinct_colours, literal
from sketchlin.plot._fitted import (
    as_array,
    column_names,
    component_titles,
    fitted,
    is_data_array,
    real_components,
    variance_shares,
)
from sketchlin.spectral.segmentation.colours import colour_channels, range_without_outliers
from sketchlin.spectral.segmentation.image import checked_image

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_USUAL_PANELS = 6


def components(
    result: Any,
    which: Any = None,
    *,
    shape: tuple[int, ...] | None = None,
    at: dict[Any, int] | None = None,
    ax: Any = None,
    **style: Any,
) -> Array:
    """Show principal components as images or maps, on one colour scale with white at zero.

    Those of a DataArray are drawn on its coordinates. Columns in which nothing was known are grey.
    Components with one axis are drawn as curves, or as bars if they are a few named columns.

    Parameters
    ----------
    result : PCAResult or fitted estimator
    which : int or sequence of ints, optional
        How many components, or their indices. By default six, or one for each Axes given.
    shape : tuple of ints, optional
        That of one row, if it was flattened for the fit, such as (8, 8).
    at : dict, optional
        Where to cut components of over two axes: a position for an axis's name or number, such as
        ``{"depth": 3}``. Of the other axes, all but the last two are cut at 0.
    ax : Axes or array of Axes, optional
        One for each component.
    **style
        For `Axes.imshow`, for `Axes.pcolormesh` on coordinates, or for `Axes.plot` or `Axes.bar`.

    Returns
    -------
    ndarray of Axes, one for each component

    Examples
    --------
    >>> import numpy as np, sketchlin as sl
    >>> from sketchlin import plot
    >>> X = np.random.default_rng(0).standard_normal((100, 64))
    >>> len(plot.components(sl.pca(X, 10), 4, shape=(8, 8)))
    4
    """
    if which is None:
        which = min(_USUAL_PANELS if ax is None else np.size(ax), len(variance_shares(result))) or 1
    indices = which if np.ndim(which) else list(range(check_integer("which", which)))
    titles = component_titles(result, indices, "which")
    fields, grid, cut = _cut(*_fields(result, list(indices), shape), at or {})
    axes = _panels(ax, fields.shape)
    if fields.ndim == 3:
        limit = np.nanmax(np.abs(fields), initial=0) or 1.0
        limits = {} if "norm" in style else {"vmin": -limit, "vmax": limit}
        style = {"cmap": "RdBu_r"} | limits | style
    for panel, field, title in zip(axes, fields, titles, strict=True):
        drawn = _draw_field(panel, field, grid, column_names(result), style)
        panel.set_title(", ".join([title, *cut]), fontsize="medium")
    if ax is None:  # The panels share their axes, so only the outer ones need labels.
        for panel in axes:
            panel.label_outer()
        for lowest in axes[-axes[0].get_gridspec().ncols :]:
            lowest.tick_params(labelbottom=True)
    if fields.ndim == 3:
        axes[0].figure.colorbar(drawn, ax=list(axes), shrink=0.8)
    return axes


def _fields(result: Any, indices: list[int], shape: Any) -> tuple[Array, Any]:
    """The components, NaN where nothing was known; and one as a DataArray, if they are such."""
    fields, given = real_components(result)[indices], fitted(result, "components")
    if (mean := fitted(result, "mean")) is not None:
        fields = np.where(np.isnan(as_array(mean)).reshape(fields.shape[1:]), np.nan, fields)
    if shape is None:
        return fields, given[0].reset_coords(drop=True) if is_data_array(given) else None
    if np.prod(shape) != fields[0].size:
        raise ValueError(f"shape={shape} does not hold a component's {fields[0].size} entries.")
    return fields.reshape(len(fields), *np.atleast_1d(shape)), None


def _cut(fields: Array, grid: Any, at: dict[Any, int]) -> tuple[Array, Any, list[str]]:
    """The fields and their grid with two axes at most, and where they were cut, in words."""
    names = list(range(fields.ndim - 1) if grid is None else grid.dims)
    free = [name for name in names if name not in at]
    if not free or len(free) + len(at) > len(names):
        raise ValueError(f"at={at} must name some of the axes {names}, and leave one to draw.")
    at, words = dict.fromkeys(free[:-2], 0) | at, []
    for name, position in at.items():
        last = fields.shape[1 + names.index(name)] - 1
        check_integer(f"at[{name!r}]", position, least=-last - 1, most=last)
        words.append(
            f"axis {name} at {position}"
            if grid is None
            else f"{name} = {grid[name].values[position]!s}"
        )
    index = tuple(at.get(name, slice(None)) for name in names)
    fields = np.stack([field[index] for field in fields])
    return fields, None if grid is None else grid[index], words


def _panels(ax: Any, shape: tuple[int, ...]) -> Array:
    count = shape[0]
    if ax is not None:
        axes = np.array([axes_or_new(each) for each in np.ravel(ax)])
        if len(axes) != count:
            raise ValueError(f"ax has {len(axes)} Axes for {count} components; pass one for each.")
        return axes
    # A panel has about the proportions of its image, and the figure those of a page on its side.
    ratio = np.clip(shape[2] / shape[1], 0.5, 2) if len(shape) == 3 else 2
    rows = math.ceil(count / math.ceil(math.sqrt(count / ratio)))
    columns = math.ceil(count / rows)
    size = 2 * ratio * columns + 1, 2.2 * rows + 0.3
    figure = import_extra("matplotlib.pyplot", "plot").figure(figsize=size, layout="constrained")
    axes = np.ravel(figure.subplots(rows, columns, sharex=True, sharey=True))
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


_MOST_BARS = 30


def _draw_field(ax: "Axes", field: Array, grid: Any, names: Any, style: dict[str, Any]) -> Any:
    if field.ndim == 2:
        ax.set_facecolor("0.6")
    if grid is not None and all(grid[dim].dtype.kind in "iufmM" for dim in grid.dims):
        # Coordinates may wrap around, as longitudes do, and a mesh needs them in order.
        labelled = grid.copy(data=field).sortby(list(grid.indexes))
        if field.ndim == 1:
            return labelled.plot.line(ax=ax, **style)
        is_x_first = str(grid.dims[0]).lower().startswith(("lon", "x"))
        return (labelled.T if is_x_first else labelled).plot.pcolormesh(
            ax=ax, add_colorbar=False, **style
        )
    if field.ndim == 2:
        ax.set(xticks=[], yticks=[])
        return ax.imshow(field, **style)
    names = names if grid is None else grid[grid.dims[0]].values
    if names is None or not len(names) == len(field) <= _MOST_BARS:
        return ax.plot(field, **style)
    ax.set_xticks(range(len(names)), map(literal, names), rotation=90)
    return ax.bar(range(len(names)), field, **style)


_MOST_SHOWN_PIXELS = 1000


def segmentation(image: Any, labels: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Show an image with each region tinted and outlined.

    Parameters
    ----------
    image : array of shape (H, W) or (H, W, C)
        As for `segment_image`.
    labels : integer array of shape (H, W)
        As from `segment_image`.
    ax : Axes, optional

    Examples
    --------
    >>> import numpy as np, sketchlin as sl
    >>> from sketchlin import plot
    >>> image = np.kron([[0.1, 0.9]], np.ones((40, 30)))
    >>> plot.segmentation(image, sl.segment_image(image, 2, rng=0)).get_xlim()
    (np.float64(-0.5), np.float64(59.5))
    """
    image, labels = checked_image(image), as_array(labels)
    if labels.shape != image.shape[:2]:
        raise ValueError(
            f"labels has shape {labels.shape}; pass one for each pixel, in shape {image.shape[:2]}."
        )
    height, width = labels.shape
    # Thinned to about the size of a screen, where the outlines stay visible.
    step = -(-max(height, width) // _MOST_SHOWN_PIXELS)
    pixels = np.atleast_3d(np.asarray(image[::step, ::step]))
    grey = pixels[..., : colour_channels(pixels.shape[2])].mean(axis=2, dtype=np.float64)
    check_finite(grey, "image")
    low, high = range_without_outliers(grey[..., None], grey.min(), grey.max())
    grey = (grey.clip(low, high) - low) / (high - low or 1)
    names, regions = np.unique(labels[::step, ::step], return_inverse=True)
    regions = regions.reshape(grey.shape)

    ax = axes_or_new(ax)
    shown = 0.6 * grey[..., None] + 0.4 * distinct_colours(len(names))[regions]
    shown[1:][regions[1:] != regions[:-1]] = 1
    shown[:, 1:][regions[:, 1:] != regions[:, :-1]] = 1
    ax.imshow(shown.clip(0, 1), extent=(-0.5, width - 0.5, height - 0.5, -0.5))
    ax.set_axis_off()
    return ax
