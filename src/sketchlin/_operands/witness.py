"""Refuse stored data that breaks its word: a block of another shape, or rows that have changed."""

import numpy as np

from sketchlin._linalg.blocks import Block, with_data
from sketchlin._linalg.types import Array, epsilon

# Every row of a matrix of up to `_ALL_ENTRIES` is watched. Of a larger one, only so many that they
# add little to a pass, and to its memory.
_ALL_ENTRIES, _USUAL_STEP, _MOST_ROWS = 2**20, 31, 2**14
# Rows that are computed anew may differ by this many epsilons, and by noise of `tol` times their
# spread, whose peaks are this many times as high. Any dtype may hold single precision's noise.
_ROUNDINGS, _PEAK, _LEAST_NOISE = 100, 10, 1e-5


def check_block_shape(given: tuple[int, ...], promised: tuple[int, ...], name: str) -> None:
    if tuple(given) != tuple(promised):
        raise ValueError(
            f"{name} gave a block of shape {tuple(given)} where its shape promises "
            f"{tuple(promised)}; correct the source's shape, or its chunks."
        )


class Witness:
    """Remembers evenly spaced rows by their fingerprints: their products with one fixed vector."""

    def __init__(self, rows: int, entries: int, name: str, most: int = _MOST_ROWS) -> None:
        self.step = max(1, min(_USUAL_STEP, -(-entries // _ALL_ENTRIES)), -(-rows // most))
        self.name = name
        #: NaN for a row that has not been read.
        self.seen = np.full(-(-rows // self.step), np.nan)

    def check(self, block: Block, start: int, tol: float) -> None:
        """Refuse a block if an earlier reading had other rows in its place."""
        prints = _fingerprints(block[-start % self.step :: self.step])
        before = self.part(start, block.shape[0])
        with np.errstate(invalid="ignore", over="ignore"):
            excess = np.abs(prints - before) - _ROUNDINGS * epsilon(block.dtype) * np.abs(before)
            if (excess > 0).any():
                spread = np.nanmedian(np.abs(self.seen - np.nanmedian(self.seen)))
                if (excess > _PEAK * max(tol, _LEAST_NOISE) * spread).any():
                    raise ValueError(
                        f"{self.name} changed between two passes: its rows come in another order, "
                        "or with other contents. Load it, persist it or save it to a file first."
                    )
        self.note(start, prints)

    def part(self, start: int, count: int) -> Array:
        """The fingerprints among `count` rows from `start`."""
        return self.seen[-(-start // self.step) : -(-(start + count) // self.step)]

    def note(self, start: int, prints: Array) -> None:
        """The first reading counts, so that a slow drift shows too."""
        before = self.part(start, len(prints) * self.step)
        np.copyto(before, prints, where=np.isnan(before))


def _fingerprints(rows: Block) -> Array:
    """Missing and infinite entries count as zeros."""
    # Positive, so that an offset does not cancel, and small, so that no sum overflows.
    weights = (2 + np.sin(np.arange(1.0, rows.shape[1] + 1))) / (8 * rows.shape[1])
    is_dense = isinstance(rows, np.ndarray)
    with np.errstate(all="ignore"):
        sums = np.vecdot(weights, rows) if is_dense else rows @ weights
    if not np.isfinite(sums).all():
        entries = np.nan_to_num(rows if is_dense else rows.data, posinf=0, neginf=0)
        return _fingerprints(entries if is_dense else with_data(rows, entries))
    prints: Array = sums.real + sums.imag / 2
    return prints
