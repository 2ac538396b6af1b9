"""Pixels as colours on a common scale, and smaller copies of an image."""

from dataclasses import dataclass

import numpy as np

from sketchlin._linalg.checks import check_finite
from sketchlin._linalg.types import Array
from sketchlin._operands import Operand

# Brightness, red against green, and yellow against blue. Hue counts for more than brightness,
# which shading changes within one surface.
_OPPONENTS = np.array([[0.3, 0.6, 0.1], [1.5, -1.5, 0], [0.5, 0.5, -1]], np.float32)


@dataclass(frozen=True)
class ColourScale:
    """Maps an image's own range of values to [0, 1], so that its dtype and units do not matter."""

    channels: int
    low: float
    half_span: float
    opaque: float | None

    def colours(self, strip: Array) -> Array:
        """An h×W×C float32 array from h flattened rows: brightness first, any alpha last."""
        pixels = strip.reshape(-1, self.channels)
        unit = np.empty(pixels.shape, np.float32)
        mixing = np.eye(self.channels, dtype=np.float32)
        if self.channels >= 3:
            mixing[:3, :3] = _OPPONENTS.T
        with np.errstate(over="ignore"):
            if 1e-15 < self.half_span < 1e15:  # Single precision holds them before scaling too.
                np.subtract(pixels, self.low, out=unit, casting="same_kind")
                mixing /= 2 * self.half_span
            else:  # Halved first, so that the difference cannot overflow.
                np.divide(pixels / 2 - self.low / 2, self.half_span, out=unit, casting="same_kind")
        if self.opaque is not None:
            unit[:, -1] = 0
        colours: Array = unit @ mixing
        if self.opaque is not None:  # Colour that cannot be seen must not count.
            colours[:, -1] = 1
            colours *= (pixels[:, -1:] / self.opaque).astype(np.float32)
        return colours.reshape(len(strip), -1, self.channels)


def colour_scale(rows: Operand, channels: int, strip: int) -> ColourScale:
    def extremes(block: Array) -> Array:
        found = np.array([block.min(axis=0), -block.max(axis=0)]).reshape(2, -1, channels)
        check_finite(found, "image")
        least: Array = found.min(axis=1)
        return least

    found: Array = rows.fold(
        lambda: np.full((2, channels), np.inf),
        lambda least, block, _: np.minimum(least, extremes(block)),
        lambda earlier, later: np.minimum(earlier, later),
        rows=strip,
    )
    has_alpha = channels in (2, 4)
    low, high = found[0, : channels - has_alpha].min(), -found[1, : channels - has_alpha].min()
    opaque = float(np.abs(found[:, -1]).max() or 1) if has_alpha else None
    return ColourScale(channels, float(low), float(high / 2 - low / 2) or 1.0, opaque)


def shrink(colours: Array, factor: int) -> Array:
    """The mean of each square cell of `factor` pixels a side."""
    if factor == 1:
        return colours
    colours = padded(colours, factor)
    height, width, channels = colours.shape
    rows = colours.reshape(height // factor, factor, -1).sum(axis=1)
    averaging = np.tile(np.eye(channels, dtype=np.float32), (factor, 1)) / factor**2
    means: Array = rows.reshape(-1, factor * channels) @ averaging
    return means.reshape(height // factor, width // factor, channels)


def padded(colours: Array, factor: int) -> Array:
    """Repeat the last row and column up to a whole number of cells."""
    extra = [(0, -length % factor) for length in colours.shape[:2]]
    return np.pad(colours, [*extra, (0, 0)], "edge") if np.any(extra) else colours
