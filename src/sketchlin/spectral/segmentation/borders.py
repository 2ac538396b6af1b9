"""Move the borders between regions onto the edges of an image, and remove specks."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from sketchlin._linalg.types import Array
from sketchlin.spectral.segmentation.colours import padded

_WINDOW = np.array([(row, column) for row in (-1, 0, 1) for column in (-1, 0, 1)])
# Squared colour differences below this are noise; brightness runs from 0 to 1.
_COLOUR_NOISE = 0.03**2
_VOTES_AT_ONCE = 2**17


def enlarge(labels: Array, cells: Array, pixels: Array | None, factor: int, top: int = 0) -> Array:
    """Label `pixels`, which start at row `top` of the coarser `cells` and their `labels`.

    A pixel near a border takes the vote of the 3×3 cells around it, each weighted by nearness in
    position and colour (joint bilateral upsampling). With `factor` 1, its own cell abstains; with
    no `pixels`, the cells vote on themselves by position alone.
    """
    height, width = labels.shape if pixels is None else pixels.shape[:2]
    count = -(-height // factor)
    rows = np.clip(np.arange(top - 1, top + count + 1), 0, len(labels) - 1)
    around = np.pad(labels[rows], ((0, 0), (1, 1)), "edge")
    own = around[1:-1, 1:-1]
    mixed = np.zeros(own.shape, bool)
    for row, column in _WINDOW + 1:
        mixed |= around[row : row + count, column : column + own.shape[1]] != own
    result = own.repeat(factor, axis=1).repeat(factor, axis=0)
    tiles = result.reshape(count, factor, -1, factor)
    nearness = _nearness(factor, abstain=factor == 1 and pixels is not None)
    if pixels is not None:
        pixels = padded(pixels, factor).reshape(*tiles.shape, -1)
    border, step = np.flatnonzero(mixed), max(1, _VOTES_AT_ONCE // nearness.size)
    for start in range(0, len(border), step):
        y, x = np.divmod(border[start : start + step], own.shape[1])
        voters = rows[y + 1 + _WINDOW[:, :1]] * own.shape[1]
        voters += np.clip(x + _WINDOW[:, 1:], 0, own.shape[1] - 1)
        weights = nearness
        if pixels is not None:
            inside = pixels[y, :, x].reshape(len(y), factor**2, -1)
            weights = nearness * _likeness(cells.reshape(labels.size, -1).take(voters, 0), inside)
        tiles[y, :, x] = _winners(labels.take(voters), weights).T.reshape(-1, factor, factor)
    return result[:height, :width]


def _nearness(factor: int, *, abstain: bool) -> Array:
    """9 voters × the pixels of a cell × 1."""
    offsets = (np.indices((factor, factor)).reshape(2, -1) + 0.5) / factor - 0.5
    weights = np.exp(-((_WINDOW[:, :, None] - offsets) ** 2).sum(axis=1) / 2)
    weights[len(_WINDOW) // 2] *= not abstain
    nearness: Array = weights[..., None].astype(np.float32)
    return nearness


def _likeness(voters: Array, pixels: Array) -> Array:
    """9 voters × the pixels of a cell × the cells."""
    gaps = np.zeros((len(voters), pixels.shape[1], len(pixels)), np.float32)
    for voter, pixel in zip(voters.transpose(2, 0, 1).copy(), pixels.T.copy(), strict=True):
        gaps += (voter[:, None] - pixel) ** 2
    # A pixel that is like none of the voters, as in a texture, goes by position instead.
    likeness: Array = np.exp(gaps / (-2 * (gaps.min(axis=0) + _COLOUR_NOISE)))
    return likeness


def _winners(votes: Array, weights: Array) -> Array:
    """For each pixel of each cell, the label with the most weight; its own cell wins a tie."""
    best = np.zeros((weights.shape[1], votes.shape[1]), np.float32)
    winners = np.zeros(best.shape, votes.dtype)
    candidate, uncounted = votes[len(votes) // 2], np.ones(votes.shape, bool)
    while uncounted.any():
        agrees = votes == candidate
        support = (weights * agrees[:, None]).sum(axis=0)
        winners = (
            np.where(support > best, candidate, winners) if best.any() else winners + candidate
        )
        np.maximum(best, support, out=best)
        uncounted &= ~agrees
        candidate = np.where(uncounted, votes, 0).max(axis=0)
    return winners


def absorb_specks(labels: Array, smallest: int, *, keep_every_label: bool = False) -> Array:
    """Give each connected patch of under `smallest` pixels to the large patch it touches most.

    With `keep_every_label`, the largest patch of each label stays, however small.
    It works on runs of equal labels along rows, which are far fewer than pixels.
    """
    width, flat = labels.shape[1], labels.ravel()
    begins = np.ones(labels.shape, bool)
    np.not_equal(labels[:, 1:], labels[:, :-1], out=begins[:, 1:])
    starts = np.flatnonzero(begins)
    lengths, values = np.diff(starts, append=flat.size), flat[starts]
    # Where two runs in neighbouring rows overlap, the overlap begins with one of them.
    overlaps = np.flatnonzero(begins[:-1] | begins[1:])
    beside = np.flatnonzero(starts % width)
    first = np.concatenate([np.searchsorted(starts, overlaps, "right") - 1, beside - 1])
    second = np.concatenate([np.searchsorted(starts, overlaps + width, "right") - 1, beside])
    contact = np.concatenate([np.diff(overlaps, append=flat.size - width), np.ones(len(beside))])
    while True:
        same = values[first] == values[second]
        links = contact[same], (first[same], second[same])
        count, patch = connected_components(
            scipy.sparse.csr_array(links, shape=(len(starts),) * 2), directed=False
        )
        areas = np.bincount(patch, lengths)
        small = areas < smallest
        if keep_every_label:
            by_area = np.argsort(-areas[patch], kind="stable")
            small[patch[by_area[np.unique(values[by_area], return_index=True)[1]]]] = False
        this, other = np.concatenate([first, second]), np.concatenate([second, first])
        offers = np.flatnonzero(small[patch[this]] & ~small[patch[other]])
        if not len(offers):
            return np.repeat(values, lengths).reshape(labels.shape)
        kinds = int(values.max()) + 1
        pairs, inverse = np.unique(
            patch[this[offers]].astype(np.int64) * kinds + values[other[offers]],
            return_inverse=True,
        )
        pairs = pairs[np.argsort(np.bincount(inverse, contact[offers % len(contact)]))[::-1]]
        taken, best = np.unique(pairs // kinds, return_index=True)
        new = np.empty(count, values.dtype)
        new[patch], new[taken] = values, pairs[best] % kinds
        values = new[patch]
