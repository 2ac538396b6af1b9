"""Where a pass is dear, a PCA of up to 4,096 columns reads the data at most twice."""

import dask.array
import numpy as np
import pytest

import sketchlin as sl
from tests.lowrank.checks import assert_orthonormal_rows, assert_values, decaying, normal

MATRICES = {
    "tall": lambda rng: decaying(rng, (900, 60)) + 0.01,
    "wide": lambda rng: decaying(rng, (40, 300)),
    "tiny": lambda rng: normal(rng, (30, 8)),
    "flat": lambda rng: normal(rng, (500, 200), "f4"),
    "complex": lambda rng: decaying(rng, (300, 50), "c16"),
    "rank 3": lambda rng: normal(rng, (600, 3)) @ normal(rng, (3, 50)),
    "rank 6": lambda rng: normal(rng, (600, 6)) @ normal(rng, (6, 50)),
    "mixed units": lambda rng: normal(rng, (600, 20)) * 100.0 ** -np.arange(20),
}


class Counting:
    """Slices rows, and notes each that it hands out."""

    def __init__(self, array):
        self.array, self.shape, self.dtype = array, array.shape, array.dtype
        self.rows_read = []

    def __getitem__(self, rows):
        self.rows_read.extend(range(len(self.array))[rows])
        return self.array[rows]

    def readings(self):
        return np.bincount(self.rows_read).max()

    def on_dask(self):
        def chunk(block_info):
            return self[slice(*block_info[None]["array-location"][0])]

        n, d = self.shape
        chunks = (n // 3, n // 3, n - 2 * (n // 3)), (d,)
        return dask.array.map_blocks(chunk, chunks=chunks, meta=np.empty((0, 0), self.dtype))


@pytest.fixture(params=["sliced", "dask"])
def counted_pca(request, seed):
    def run(X, *args, **options):
        source = Counting(X)
        given = source.on_dask() if request.param == "dask" else source
        result = sl.pca(given, *args, rng=seed, **options)
        assert result.converged and result.passes == source.readings()
        return result

    return run


def exact_values(X, scale):
    X = X.astype(np.result_type(X.dtype, "f8"))
    return np.linalg.svdvals((X - X.mean(axis=0)) / (X.std(axis=0, ddof=1) if scale else 1))


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("kind", MATRICES)
def test_a_rank_takes_at_most_two_readings(rng, counted_pca, kind, scale):
    X = MATRICES[kind](rng)
    result = counted_pca(X, 6, scale=scale)
    assert result.passes <= 2
    assert_values(result.singular_values, exact_values(X, scale))
    assert_orthonormal_rows(result.components)


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("kind", ["tall", "wide", "flat", "rank 3"])
def test_a_share_of_the_variance_takes_at_most_two_readings(rng, counted_pca, kind, scale):
    X = MATRICES[kind](rng)
    result = counted_pca(X, variance=0.9, scale=scale)
    assert result.passes <= 2
    assert_values(result.singular_values, exact_values(X, scale))
    shares = np.cumsum(result.explained_variance_ratio, dtype="f8")
    assert shares[-1] + 1e-6 >= 0.9 > shares[:-1].max(initial=0) - 1e-6


@pytest.mark.parametrize("options", [{"tol": 1e-10}, {"method": "exact"}])
def test_full_accuracy_takes_at_most_two_readings(rng, counted_pca, options):
    X = normal(rng, (600, 30)) * 0.3 ** np.arange(30)
    result = counted_pca(X, 12, **options)
    assert result.passes <= 2
    assert_values(result.singular_values, exact_values(X, scale=False), 1e-10)


@pytest.mark.parametrize("scale", [False, True])
def test_ordinary_data_is_read_once(rng, counted_pca, scale):
    assert counted_pca(MATRICES["tall"](rng), 6, scale=scale).passes == 1
