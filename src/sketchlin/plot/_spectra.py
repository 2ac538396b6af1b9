"""Singular values, eigenvalues and shares of the variance, by their index; spectral densities."""

from typing import TYPE_CHECKING, Any

import numpy as np

from sketchlin._linalg.types import Array
from sketchlin._runtime.checks import check_finite, check_flag, import_extra
from sketchlin.plot._figure import add_legend, axes_or_new
from sketchlin.plot._fitted import as_array, fitted, variance_shares
from sketchlin.protocol import Sketch
from sketchlin.traces.density_result import SpectralDensityResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def spectrum(values: Any, *, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """Plot singular values or eigenvalues by their index, on a log scale if none is negative.

    Parameters
    ----------
    values : result, estimator, sketch or array of shape (k,)
        Anything fitted that has singular values or eigenvalues. The noise threshold that chose
        the rank of ``pca(X, "auto")`` is drawn as a dashed line.
    ax : Axes, optional
        Pass the same one again to compare spectra.
    **style
        For `Axes.plot`. A `label` also adds a legend.

    Examples
    --------
    >>> import numpy as np, sketchlin as sl
    >>> from sketchlin import plot
    >>> ax = plot.spectrum(sl.svd(np.diag(0.9 ** np.arange(50)), 10), label="rank 10")
    >>> ax.get_yscale()
    'log'
    """
    heights, kind = _spectrum_of(values)
    ax = axes_or_new(ax)
    style.setdefault("marker", ".")
    (line,) = ax.plot(np.arange(1, len(heights) + 1), heights, **style)
    if (threshold := fitted(values, "noise_threshold")) is not None:
        ax.axhline(threshold, color=line.get_color(), linestyle="--", label="noise threshold")
    drawn = np.concatenate([np.asarray(line.get_ydata(), float) for line in ax.lines])
    ax.set_yscale("log" if drawn.any() and drawn.min() >= 0 else "linear")
    ax.set(xlabel="index", ylabel=kind)
    _use_whole_ticks(ax)
    if "label" in style or threshold is not None:
        add_legend(ax)
    return ax


def explained_variance(result: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Plot each principal component's share of the variance, and the running total.

    Parameters
    ----------
    result : PCAResult or fitted estimator
    ax : Axes, optional

    Examples
    --------
    >>> import numpy as np, sketchlin as sl
    >>> from sketchlin import plot
    >>> X = np.random.default_rng(0).standard_normal((500, 30)) / np.arange(1, 31)
    >>> len(plot.explained_variance(sl.pca(X, 8)).patches)
    8
    """
    shares = variance_shares(result)
    ax = axes_or_new(ax)
    counts = np.arange(1, len(shares) + 1)
    ax.bar(counts, shares, label="each component")
    ax.plot(counts, np.cumsum(shares), color="C1", marker=".", label="running total")
    ax.set(xlabel="component", ylabel="share of the variance", ylim=(0, 1.03))
    _use_whole_ticks(ax)
    ax.legend()
    return ax


def spectral_density(
    result: SpectralDensityResult, *, log: bool = False, ax: "Axes | None" = None, **style: Any
) -> "Axes":
    """Plot the eigenvalues per unit of the spectrum. The area under the curve is their number.

    Each node is spread into a Gaussian, just wide enough to hide the gaps between the nodes.

    Parameters
    ----------
    result : SpectralDensityResult
    log : bool, default False
        Use a log scale for the height, which shows single outliers beside the bulk.
    ax : Axes, optional
    **style
        For `Axes.plot`. A `label` also adds a legend.

    Examples
    --------
    >>> import numpy as np, sketchlin as sl
    >>> from sketchlin import plot
    >>> A = np.random.default_rng(0).standard_normal((300, 300))
    >>> plot.spectral_density(sl.spectral_density(A + A.T)).get_xlabel()
    'eigenvalue'
    """
    if not isinstance(result, SpectralDensityResult):
        raise TypeError(f"result is a {type(result).__name__}; pass that of spectral_density.")
    log, (x, heights, single) = check_flag("log", log), result._smoothed()
    ax = axes_or_new(ax)
    (line,) = ax.plot(x, heights, **style)
    ax.fill_between(x, heights, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set(xlabel="eigenvalue", ylabel="eigenvalues per unit", yscale="log" if log else "linear")
    highest = max(np.max(line.get_ydata()) for line in ax.lines)
    ax.set_ylim((single / 10, 2 * highest) if log else (0, 1.05 * highest))
    if "label" in style:
        add_legend(ax)
    return ax


def _use_whole_ticks(ax: "Axes") -> None:
    ticker = import_extra("matplotlib.ticker", "plot")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))


def _spectrum_of(source: Any) -> tuple[Array, str]:
    kinds = {
        "s": "singular value",
        "singular_values": "singular value",
        "eigenvalues": "eigenvalue",
    }
    for attribute, kind in kinds.items():
        if (found := fitted(source, attribute)) is not None:
            if (heights := as_array(found)).ndim > 1:
                raise ValueError("values is the SVD of a stack; pass one matrix's, as result.s[0].")
            return heights, kind
    if isinstance(source, Sketch):
        return source.directions(min(source.matrix.shape))[0], "singular value"
    values = as_array(source)
    if values.ndim != 1 or not values.size or values.dtype.kind not in "iuf":
        raise ValueError(
            f"values has shape {values.shape} and dtype {values.dtype}; pass a result, a fitted "
            "estimator or sketch, or a vector of real numbers. For a matrix, call svd first."
        )
    check_finite(values, "values")
    return values, "singular value"
