"""Threads that update one object lose no row."""

import copy
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import sketchlin as sl


@pytest.fixture
def four_threads():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    with ThreadPoolExecutor(4) as pool:
        yield lambda function, items: list(pool.map(function, items))
    sys.setswitchinterval(interval)


@pytest.mark.parametrize("merges", [False, True])
def test_a_sketch(merges, four_threads, rng):
    X, sketch = rng.standard_normal((2000, 6)), sl.FrequentDirections(8)

    def merge(rows):
        sketch.merge(sl.FrequentDirections(8).fit(rows))

    four_threads(merge if merges else sketch.update, np.split(X, 40))
    for each in sketch, copy.deepcopy(sketch), pickle.loads(pickle.dumps(sketch)):
        assert each.n_rows == len(X)
        np.testing.assert_allclose(each.matrix.T @ each.matrix, X.T @ X, atol=1e-8)


def test_a_random_sketch(four_threads, rng):
    X, sketch = rng.standard_normal((2000, 6)), sl.SparseProjection(8, rng=0)
    four_threads(lambda i: sketch.update(X[i : i + 50], start=i), range(0, 2000, 50))
    np.testing.assert_allclose(sketch.matrix, sl.SparseProjection(8, rng=0).fit(X).matrix)


def test_incremental_pca(four_threads, rng):
    pytest.importorskip("sklearn")
    from sketchlin.sklearn import IncrementalPCA

    X, model = rng.standard_normal((2000, 6)), IncrementalPCA(2)
    four_threads(lambda rows: model.partial_fit(rows).components_, np.split(X, 16))
    for each in model, pickle.loads(pickle.dumps(model)):
        assert each.n_samples_seen_ == len(X)
        np.testing.assert_allclose(each.singular_values_, np.linalg.svdvals(X - X.mean(0))[:2])
