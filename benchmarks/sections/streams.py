"""One pass over the rows: `pca` and `svd` of a stream, and Frequent Directions."""

import functools
import warnings
from typing import Any

from sklearn.decomposition import IncrementalPCA

import sketchlin as sl
from benchmarks import datasets
from benchmarks.cache import cached_array
from benchmarks.datasets import batches, exact
from benchmarks.harness import Score
from benchmarks.peers.contest import contest, fitted, values_score
from benchmarks.report import Race, Section

_BATCH, _TEXT_BATCH = 250, 10_000
# `IncrementalPCA` would take about a minute over all the wide cells.
_CELL_ROWS = 5000


def main() -> Section:
    section = Section("Streams", packages=["scikit-learn"])
    section.text(f"""
        One pass, in batches of {_BATCH} rows, or {_TEXT_BATCH:,} of the text. The last two rows
        show its price: their peer is our own `svd`, which holds the data and reads it many times.
        The error is the largest relative one of a singular value; for the text, ‖AᴴA − BᴴB‖₂ /
        ‖A‖_F².
    """)
    video, cells = datasets.matrix("video"), datasets.cells("wide")[:_CELL_ROWS]
    with warnings.catch_warnings():
        # One pass cannot show that it meets the default `tol`; the table gives the true errors.
        warnings.simplefilter("ignore", sl.ConvergenceWarning)
        section.races(
            [
                *_pca("video", video, datasets.RANKS["video"]),
                *_pca("wide cells", cells, datasets.SYNTHETIC_RANKS["cells_wide"]),
                *_svd(video, datasets.RANKS["video"]),
                *_sketch(datasets.text(), datasets.RANKS["text"]),
            ]
        )
    return section


def _pca(name: str, X: Any, rank: int) -> list[Race]:
    key = f"streamed_{name}_{X.shape[0]}_singular_values"
    values = cached_array(key, lambda: exact.gram_values(X, centred=True))
    peer = IncrementalPCA(rank, batch_size=_BATCH)
    return contest(
        f"`pca`, {X.shape[0]:,} rows of {name}, rank {rank}",
        lambda: sl.pca(batches(X, _BATCH), rank),
        functools.partial(values_score, exact=values),
        each={("`IncrementalPCA`", ""): lambda: peer.fit(X).singular_values_},
    )


def _svd(A: Any, rank: int) -> list[Race]:
    return contest(
        f"`svd`, video, rank {rank}",
        lambda: sl.svd(batches(A, _BATCH), rank),
        functools.partial(values_score, exact=datasets.singular_values("video")),
        each={("`svd` in memory", ""): lambda: sl.svd(A, rank)},
    )


def _sketch(A: Any, size: int) -> list[Race]:
    return contest(
        f"`FrequentDirections({size})`, text",
        lambda: fitted(sl.FrequentDirections(size, randomized=True), batches(A, _TEXT_BATCH)),
        lambda sketch: Score(sketch.error(A), "`randomized=True`"),
        each={("`svd` in memory", ""): lambda: sl.RandomizedSVD(size).fit(A)},
    )
