"""Rows as points: where they lie, and what a projection does to their distances."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse
from scipy.spatial.distance import pdist

from sketchlin._linalg.seeds import as_generator
from sketchlin._linalg.types import Array, Matrix, Seed, double_dtype
from sketchlin._operands import Operand, as_operand
from sketchlin._runtime.checks import check_finite, check_integer, check_real
from sketchlin._runtime.display import Summarized
from sketchlin.plot._figure import add_legend, axes_or_new, distinct_colours, literal
from sketchlin.plot._fitted import (
    as_array,
    column_names,
    component_titles,
    fitted,
    is_data_array,
    real_components,
)
from sketchlin.spectral.embedding import EmbeddingResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def embedding(points: Any, labels: Any = None, *, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """Scatter points by their first two coordinates, coloured by label.

    Parameters
    ----------
    points : EmbeddingResult, fitted SpectralEmbedding, or array of shape (..., k), k ≥ 2
        Such as a random projection. For principal components, `biplot` also names the axes.
    labels : array of shape (n,), optional
        Up to 40 classes, of any type, get a legend beside the axes. More distinct numbers get a
        colour bar, as do over 20 that are not whole.
    ax : Axes, optional
    **style
        For `Axes.scatter`.

    Examples
    --------
    >>> import numpy as np, sketchlin as sl
    >>> from sketchlin import plot
    >>> X = np.random.default_rng(0).standard_normal((300, 5))
    >>> ax = plot.embedding(sl.pca(X, 2).transform(X), np.where(X[:, 0] > 0, "high", "low"))
    >>> [text.get_text() for text in ax.get_legend().texts]
    ['high', 'low']
    """
    if isinstance(points, EmbeddingResult) or hasattr(points, "embedding_"):
        points = fitted(points, "embedding")
    if isinstance(points, Summarized) or hasattr(type(points), "fit"):
        raise TypeError(
            f"points is a {type(points).__name__}; pass an array of coordinates, such as the "
            "output of its transform."
        )
    is_sparse = scipy.sparse.issparse(points) and points.ndim == 2
    coordinates = points.tocsr()[:, :2].toarray() if is_sparse else as_array(points)
    if coordinates.ndim < 2 or coordinates.shape[-1] < 2 or coordinates.dtype.kind not in "biuf":
        raise ValueError(
            f"points has shape {coordinates.shape} and dtype {coordinates.dtype}; pass real "
            "points with at least two columns."
        )
    x, y = coordinates[..., 0].ravel(), coordinates[..., 1].ravel()
    if labels is not None and np.shape(labels) not in (x.shape, coordinates.shape[:-1]):
        raise ValueError(
            f"labels has shape {np.shape(labels)}; pass one for each of {len(x)} rows."
        )
    ax = axes_or_new(ax)
    area = np.clip(1e4 / max(len(x), 1), 1, 25)
    style = {"s": area} | ({} if {"lw", "linewidth"} & set(style) else {"linewidths": 0}) | style
    if labels is None:
        ax.scatter(x, y, **style)
    else:
        _scatter_by_label(ax, x, y, as_array(labels).ravel(), style)
    ax.set(xlabel="coordinate 1", ylabel="coordinate 2")
    return ax


def biplot(
    result: Any,
    X: Matrix,
    labels: Any = None,
    *,
    pair: tuple[int, int] = (0, 1),
    arrows: int = 10,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """Scatter the rows' scores on two principal components, with arrows for the columns.

    A point's product with an arrow is proportional to that entry of the centred (and scaled) data,
    as far as these two components explain it.

    Parameters
    ----------
    result : PCAResult or fitted estimator
    X : matrix of shape (n, d)
        The rows to show, as for the result's `transform`.
    labels, ax, **style
        As for `embedding`.
    pair : two ints, default (0, 1)
        The indices of the components.
    arrows : int, default 10
        Draw this many at most, the longest. With 0, only the scores are shown.

    Examples
    --------
    >>> import numpy as np, sketchlin as sl
    >>> from sketchlin import plot
    >>> X = np.array([[3.0, 0], [-3, 0], [0, 1], [0, -1]])
    >>> plot.biplot(sl.pca(X, 2), X).get_xlabel()
    'PC1 (90.0%)'
    """
    if np.shape(pair) != (2,):
        raise ValueError(f"pair={pair!r} is not two indices; pass such as (0, 1).")
    xlabel, ylabel = component_titles(result, pair, "pair")
    arrows, chosen = check_integer("arrows", arrows, least=0), list(pair)
    tips = np.nan_to_num(real_components(result)[chosen].reshape(2, -1).T)
    if fitted(result, "whiten"):
        tips = tips * as_array(fitted(result, "singular_values"))[chosen]
    scores = as_array(getattr(result, "result", result).transform(X))
    scores = np.atleast_2d(scores)[..., chosen]
    ax = embedding(scores, labels, ax=ax, **style)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.set_aspect("equal", adjustable="datalim")  # Otherwise angles would mean nothing.
    lengths = np.hypot(*tips.T)
    if len(
        longest := np.argsort(-lengths, kind="stable")[: min(arrows, np.count_nonzero(lengths))]
    ):
        reach = np.nanquantile(np.hypot(*scores.T), 0.99) or 1.0
        names = [_column_name(result, column) for column in longest]
        _draw_arrows(ax, tips[longest] * (reach / lengths.max()), names)
    return ax


def distance_distortion(
    X: Matrix,
    Y: Matrix,
    *,
    eps: float | None = None,
    size: int = 200,
    rng: Seed = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """Plot a histogram of squared distances between rows of `Y`, over the same ones in `X`.

    Parameters
    ----------
    X, Y : matrices with the same number of rows
        The points before and after a projection. Pairs that coincide in `X` are left out.
    eps : float, optional
        Mark the band 1 ± eps.
    size : int, default 200
        Use all pairs among this many random rows.
    rng : None, int, SeedSequence, Generator or RandomState
    ax : Axes, optional
    **style
        For `Axes.hist`. A `label` also adds a legend.

    Examples
    --------
    >>> import numpy as np, sketchlin as sl
    >>> from sketchlin import plot
    >>> X = np.random.default_rng(0).standard_normal((100, 2000))
    >>> plot.distance_distortion(X, sl.project(X, eps=0.4, rng=0), eps=0.4).get_ylabel()
    'pairs'
    """
    before, after = as_operand(X, "X"), as_operand(Y, "Y")
    n = before.shape[0]
    if after.shape[0] != n:
        raise ValueError(f"Y has {after.shape[0]} rows, but X has {n}; pass the same points.")
    eps = None if eps is None else check_real("eps", eps)
    rows = as_generator(rng).choice(n, min(n, check_integer("size", size, least=2)), replace=False)
    original, projected = _distances(before, rows, "X"), _distances(after, rows, "Y")
    if not original.any():
        raise ValueError(
            "The rows drawn from X all coincide; pass distinct rows, or a larger size."
        )
    ratios = (projected[original > 0] / original[original > 0]) ** 2

    ax = axes_or_new(ax)
    # The margin gives the bins a width when all ratios agree to rounding, as after a rotation.
    span = 0.999 * ratios.min(), 1.001 * ratios.max()
    style = {"bins": 60, "range": span, "alpha": 0.7, **style}
    ax.hist(ratios, **style)
    if eps is not None:
        ax.axvline(1 - eps, color="black", linestyle="--", label=f"1 ± {eps:.2g}")
        ax.axvline(1 + eps, color="black", linestyle="--")
    ax.set(xlabel="squared distance, after ÷ before", ylabel="pairs")
    if eps is not None or "label" in style:
        ax.legend()
    return ax


def _distances(points: Operand, rows: Array, name: str) -> Array:
    sample = points.take_rows(rows)
    check_finite(sample, name)
    if scipy.sparse.issparse(sample):
        sample = sample[:, np.union1d(sample.indices, [0])].toarray()
    parts = np.ascontiguousarray(sample, double_dtype(sample.dtype)).view(np.float64)
    unit = np.abs(parts).max() or 1.0  # Keeps the squares in range.
    return np.asarray(pdist(parts / unit) * unit)


# As many as `distinct_colours` has. Beyond half of them, a second marker helps to tell them apart.
_MOST_CLASSES = 40


def _scatter_by_label(ax: "Axes", x: Array, y: Array, labels: Array, style: dict[str, Any]) -> None:
    is_numeric, half = labels.dtype.kind in "biuf", _MOST_CLASSES // 2
    names, classes = np.unique(labels if is_numeric else labels.astype(str), return_inverse=True)
    if is_numeric and len(names) > (_MOST_CLASSES if (names == np.floor(names)).all() else half):
        ax.figure.colorbar(ax.scatter(x, y, c=labels, **style), ax=ax)
        return
    # Numbers in names are padded, so that "cluster 2" comes before "cluster 10".
    padded = [re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(name)) for name in names]
    order = np.argsort(names if is_numeric else padded)
    for place, (index, colour) in enumerate(zip(order, distinct_colours(len(names)), strict=True)):
        look = {"label": literal(names[index]), "color": colour, "marker": "os"[place // half % 2]}
        ax.scatter(x[classes == index], y[classes == index], **(look | style))
    if len(names) <= _MOST_CLASSES:
        add_legend(ax, markerscale=(30 / np.mean(style["s"])) ** 0.5, handlelength=1)


def _column_name(result: Any, column: int) -> str:
    """Its label; on a grid, its coordinate or its position along each axis."""
    basis = fitted(result, "components")
    place = np.unravel_index(column, basis.shape[1:])
    if is_data_array(basis):
        return ", ".join(
            str(basis[dim].values[i]) for dim, i in zip(basis.dims[1:], place, strict=True)
        )
    names = column_names(result)
    return ", ".join(map(str, place)) if names is None else str(names[column])


def _draw_arrows(ax: "Axes", tips: Array, names: Any) -> None:
    """Each name stands beside its tip, and is moved down if it would overlap one above."""
    arrow = {"arrowstyle": "->", "color": "0.15", "shrinkA": 0, "shrinkB": 0}
    backing = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.5}
    look: dict[str, Any] = {"textcoords": "offset points", "va": "center", "fontsize": "small"}
    texts = []
    for index in np.argsort(-tips[:, 1]):
        tip, name = tuple(tips[index]), literal(names[index])
        offset, edge = (4, "left") if tip[0] >= 0 else (-4, "right")
        ax.annotate("", tip, (0, 0), arrowprops=arrow)
        texts.append(ax.annotate(name, tip, (offset, 0), ha=edge, bbox=backing, **look))
    ax.update_datalim([(0, 0), *tips])
    for _ in range(4):  # Making room for the names shrinks the picture, so they need a little more.
        ax.autoscale_view()
        ax.apply_aspect()
        corners = np.vstack([text.get_window_extent().get_points() for text in texts])
        ax.update_datalim(ax.transData.inverted().transform(corners))
    placed: list[Any] = []
    for text in texts:
        while (box := text.get_window_extent().padded(1)).count_overlaps(placed):
            text.set_y(text.get_position()[1] - 2)
        placed.append(box)
        if text.get_position()[1]:
            leader = arrow | {"arrowstyle": "-", "linestyle": ":"}
            ax.annotate("", text.xy, text.get_position(), arrowprops=leader, **look)
