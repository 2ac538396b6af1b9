"""What all the rules may have missed together: a peak, a jump or a pole between their nodes."""

import numpy as np
import scipy.fft

from sketchlin._krylov.quadrature import Tridiagonals
from sketchlin._linalg.types import Array
from sketchlin.traces.function import RESOLUTION, Function

# Chebyshev's points, from 0 to 1.
_GRID = np.sin(np.linspace(0, np.pi / 2, 2**13 + 1)) ** 2
# Fewer than the grid has cells, so that no cell holds two.
_MOST_ROUND_NUMBERS = 5000
# Only the highest features are weighed, as an oscillating f may have thousands.
_MOST_FEATURES = 64
# These narrow a cell of the grid down to rounding.
_BISECTIONS = 40


def unseen_error(f: Function, T: Tridiagonals, points: Array, values: Array) -> float:
    """Σ weight × height over the features: the extremes of f and of its slope, as `sampled`.

    The weight is the most that a row can have there, on average. The height is f's distance from
    its Chebyshev series, cut at the degree that the rules integrate exactly.
    """
    noise, widths = RESOLUTION * np.abs(values), np.diff(_GRID)
    places: list[int] = []
    for part in values.real, values.imag:
        places += [*_turns(part, noise), *_turns(np.diff(part) / widths, noise[1:] / widths)]
    if not places:
        return 0.0
    count, steps = T.alpha.shape
    chebyshev = scipy.fft.dct(values, 1)
    chebyshev[: 2 * steps] = 0
    heights = np.abs(scipy.fft.idct(chebyshev, 1))
    places = sorted(set(places), key=heights.__getitem__)[-_MOST_FEATURES:]
    weights = T.christoffel(_steepest(f, points[places], points[1:][places]))
    return float(heights[places] @ np.nan_to_num(weights) / count)


def sampled(f: Function, low: float, high: float) -> tuple[Array, Array]:
    """Eigenvalues repeat at round numbers, so a peak at one gets a point however narrow it is."""
    points = low + (high - low) * _GRID
    unit = 10 ** np.ceil(np.log10((high - low or 1) / _MOST_ROUND_NUMBERS))
    rounds = unit * np.arange(np.ceil(low / unit), high / unit)
    values, at_rounds = (np.nan_to_num(f(x), posinf=0, neginf=0) for x in (points, rounds))
    after = np.searchsorted(points, rounds).clip(2, len(points) - 1)
    rise, fall = at_rounds - values[after - 1], at_rounds - values[after]
    # A smooth extreme rises less than f does in the cell before it, and must leave the grid alone.
    is_peak = (rise * fall.conjugate()).real > np.abs(values[after - 1] - values[after - 2]) ** 2
    points[after[is_peak]], values[after[is_peak]] = rounds[is_peak], at_rounds[is_peak]
    return points, values


def is_step_function(values: Array) -> bool:
    """Whether f changes only by jumps that are all weighed. Those in the end cells are not."""
    changes = np.diff(values) != 0
    return bool(changes.sum() <= _MOST_FEATURES and not (changes[0] or changes[-1]))


def looks_constant(f: Function, low: float, high: float) -> bool:
    """Whether f has one value wherever it is sampled, in [low, high] and far beyond.

    Nobody asks for the trace of a constant, so f then has a window that the points all missed.
    """
    values = sampled(f, low, high)[1]
    if (values != values[0]).any():
        return False
    beyond = (high - low) * np.geomspace(1e-3, 1e9, len(_GRID))
    return bool((f(np.concatenate([low - beyond, [0], high + beyond])) == values[0]).all())


def _steepest(f: Function, left: Array, right: Array) -> Array:
    """Find each jump by bisection: a node may be far nearer to it than the grid's points are."""
    for _ in range(_BISECTIONS):
        middle = (left + right) / 2
        first, second = np.abs(np.diff(f(np.stack([left, middle, right])), axis=0))
        left, right = np.where(first > second, (left, middle), (middle, right))
    return left


def _turns(values: Array, noise: Array) -> Array:
    """The places of the local extremes; of a level one, its middle."""
    changes = np.diff(values)
    moves = np.flatnonzero(np.abs(changes) > noise[1:] + noise[:-1])
    turns: Array = ((moves[:-1] + moves[1:] + 1) // 2)[np.diff(changes[moves] > 0)]
    return turns
