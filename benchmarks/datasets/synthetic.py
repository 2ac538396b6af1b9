"""Seeded generators of data that looks like what users bring."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from benchmarks.cache import Array

_PROGRAMMES = 30
_WORDS = 22
_BLOCK_ENTRIES = 2**22


def cell_blocks(shape: tuple[int, int], depth: float, *, seed: int = 0) -> Iterator[Any]:
    """Log-normalised single-cell counts, as float32 CSR blocks of rows.

    `depth` is the median number of counts in a cell. More rows leave the genes as they are.
    """
    n, d = shape
    rng = np.random.default_rng(seed)
    spreads = 1.2 / np.sqrt(np.arange(1, _PROGRAMMES + 1))
    programmes = rng.lognormal(0, 1.5, d) * rng.lognormal(0, spreads[:, None], (_PROGRAMMES, d))
    programmes /= programmes.sum(axis=1, keepdims=True)
    step = max(1, _BLOCK_ENTRIES // d)
    for start in range(0, n, step):
        rows = min(step, n - start)
        mixtures = rng.dirichlet(np.full(_PROGRAMMES, 0.2), rows)
        depths = depth * rng.lognormal(0, 0.4, (rows, 1))
        counts = scipy.sparse.csr_array(rng.poisson((depths * mixtures) @ programmes))
        totals = np.repeat(counts.sum(axis=1), np.diff(counts.indptr))
        counts.data = np.log1p(1e4 * counts.data / totals).astype(np.float32)
        yield counts


def embeddings(shape: tuple[int, int], *, seed: int = 0) -> Array:
    """Normal float32 entries, with column j scaled by 1/√j."""
    X = np.random.default_rng(seed).standard_normal(shape, np.float32)
    X /= np.sqrt(np.arange(1, shape[1] + 1, dtype=np.float32))
    return X


def genotypes(shape: tuple[int, int], *, seed: int = 0) -> Any:
    """Allele counts (0, 1 or 2) of people of mixed ancestry, as float64 CSR, a third non-zero.

    Population j of 20 drifts from the common frequencies by 1/√j, so the values decay into noise.
    """
    n, d = shape
    rng = np.random.default_rng(seed)
    spreads = 1 / np.sqrt(np.arange(1, 21))[:, None]
    drift = rng.lognormal(-(spreads**2) / 2, spreads, (len(spreads), d))
    frequencies = (rng.uniform(0.02, 0.38, d) * drift).clip(max=1)
    ancestry = rng.dirichlet(np.full(len(spreads), 0.2), n)
    counts = rng.binomial(2, (ancestry @ frequencies).clip(max=1))
    return scipy.sparse.csr_array(counts, dtype=np.float64)


def word_counts(shape: tuple[int, int], *, seed: int = 0) -> Any:
    """About 20 counts a row, as float64 CSR, in columns that follow Zipf's law as words do."""
    (n, d), rng = shape, np.random.default_rng(seed)

    def block(rows: int) -> Any:
        columns = ((d + 1) ** rng.random((rows, _WORDS)) - 1).astype(np.int32)
        columns.sort(axis=1)
        starts = np.arange(0, columns.size + 1, _WORDS, dtype=np.int32)
        counts = scipy.sparse.csr_array((np.ones(columns.size), columns.ravel(), starts), (rows, d))
        counts.sum_duplicates()
        return counts

    step = _BLOCK_ENTRIES // _WORDS
    blocks = [block(min(step, n - start)) for start in range(0, n, step)]
    return scipy.sparse.vstack(blocks, format="csr")


def clustered_points(n: int, rng: np.random.Generator) -> Array:
    """Clusters of unequal sizes and spreads, in up to 30 columns of unequal units, off the origin.

    They are float64 values that float32 holds exactly.
    """
    d, count = rng.integers(2, 31), rng.integers(1, 12)
    cluster = rng.choice(count, n, p=rng.dirichlet(np.ones(count)))
    noise = rng.standard_normal((n, d)) * rng.uniform(0.1, 1, (count, 1))[cluster]
    X = (2 * rng.standard_normal((count, d))[cluster] + noise) * rng.lognormal(0, 1, d)
    return np.asarray((X + rng.choice([0, 3, 30])).astype(np.float32), np.float64)


def ratings(shape: tuple[int, int], rank: int = 10) -> Any:
    """Half stars from 0.5 to 5, about 100 a user. Users and items have lognormal activity."""
    rng, (n, d) = np.random.default_rng(0), shape
    activities = [rng.lognormal(0, 1, size) for size in shape]
    users, items = (
        np.repeat(np.arange(len(odds), dtype=np.int32), rng.multinomial(110 * n, odds / odds.sum()))
        for odds in activities
    )
    # A pair that is drawn twice is rated once.
    R = scipy.sparse.csr_array((np.ones(len(users)), (users, rng.permutation(items))), shape)
    rows = np.repeat(np.arange(n), np.diff(R.indptr))
    stars = 3.5 + rng.normal(0, 0.4, n)[rows] + rng.normal(0, 0.4, d)[R.indices]
    for j in range(1, rank + 1):
        stars += rng.normal(0, 0.4 / j**0.5, n)[rows] * rng.standard_normal(d)[R.indices]
    R.data = np.clip(np.round(2 * rng.normal(stars, 0.7)) / 2, 0.5, 5)
    return R
