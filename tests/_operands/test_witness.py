"""Stored data must give the blocks that its shape promises, and the same ones on every pass."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse

import sketchlin as sl
from sketchlin._operands import as_operand, forms
from sketchlin._operands.containers.disk.compressed import compressed_operand

SEVERAL_PASSES = {
    "svd": lambda A: sl.svd(A, 3, method="krylov", rng=0),
    "pca": lambda A: sl.pca(A, 3, method="krylov", rng=0),
    "cur": lambda A: sl.cur(A, 3, rng=0),
    "leverage": lambda A: sl.leverage_scores(A, rng=0),
}
CALLS = SEVERAL_PASSES | {
    "project": lambda A: np.asarray(sl.project(A, 5, rng=0)),
    "lstsq": lambda A: sl.lstsq(A, np.ones(A.shape[0])),
    "sketch": lambda A: sl.FrequentDirections(5).fit(A),
}


class Source:
    def __init__(self, shape, version):
        self.shape, self.dtype, self.version = shape, np.dtype(float), version

    def __getitem__(self, rows):
        return self.version()[rows]


def in_dask(shape, version):
    dask, array = pytest.importorskip("dask"), pytest.importorskip("dask.array")
    return array.from_delayed(dask.delayed(version)(), shape, float)


def first_then(first, later):
    versions = itertools.chain([first], itertools.repeat(later))
    return lambda: next(versions)


@pytest.mark.parametrize("source", [Source, in_dask])
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_block_of_another_shape_is_refused(source, call, rng):
    for given in rng.standard_normal((200, 40)), rng.standard_normal((300, 39)):
        with pytest.raises(ValueError, match=r"[AX] gave a block of shape"):
            call(source((300, 40), given.copy))


@pytest.mark.parametrize("source", [Source, in_dask])
@pytest.mark.parametrize("call", SEVERAL_PASSES.values(), ids=SEVERAL_PASSES)
def test_a_source_that_changes_is_refused(source, call, rng):
    X, Y = rng.standard_normal((2, 3000, 40))
    with pytest.raises(ValueError, match=r"[AX] changed between two passes"):
        call(source(X.shape, first_then(X, Y)))


@pytest.mark.parametrize("unit", [1e-200, 1, 1e300])
@pytest.mark.parametrize("change", ["order", "entry", "scale"])
def test_small_changes_show_beside_an_offset_and_a_missing_value(change, unit, rng):
    X = 1e6 + rng.standard_normal((500, 20))
    X[7, 3] = np.nan
    Y = {"order": X[::-1], "entry": X + np.pad([[5]], ((99, 400), (4, 15))), "scale": X * 1.01}
    A = as_operand(Source(X.shape, first_then(unit * X, unit * Y[change])))
    forms.loaded(A)
    with pytest.raises(ValueError, match="changed"):
        forms.loaded(A)


def test_a_large_source_is_watched_whatever_its_blocks(rng):
    X = rng.standard_normal((40_000, 3))
    A = as_operand(Source(X.shape, lambda: X))
    for rows in 1001, 7777:
        list(A.blocks(rows=rows))
    X[30_000:30_010] = 0
    with pytest.raises(ValueError, match="changed"):
        list(A.blocks(rows=5000))


def test_a_sparse_file_is_watched(rng):
    X = scipy.sparse.random_array((200, 30), density=0.2, format="csr", rng=rng)
    A = compressed_operand(vars(X), X.shape, "csr", "A")
    forms.loaded(A)
    X.data[:50] *= 2
    with pytest.raises(ValueError, match="changed"):
        forms.loaded(A)


@pytest.mark.parametrize("source", [Source, in_dask])
def test_noise_well_under_tol_is_no_fault(source, rng):
    X = rng.standard_normal((3000, 40)) * 0.8 ** np.arange(40)
    noisy = source(X.shape, lambda: X * (1 + 1e-4 * rng.standard_normal(X.shape)))
    np.testing.assert_allclose(SEVERAL_PASSES["svd"](noisy).s, np.linalg.svdvals(X)[:3], 1e-3)


def test_fingerprints_come_back_from_workers_that_have_a_copy(rng):
    dask, array = pytest.importorskip("dask"), pytest.importorskip("dask.array")
    X = rng.standard_normal((200, 4))
    pieces = [dask.delayed(lambda i: X[i : i + 10].copy())(i) for i in range(0, 200, 10)]
    A = as_operand(array.concatenate([array.from_delayed(p, (10, 4), float) for p in pieces]))
    # This scheduler pickles each task with its arguments.
    with ThreadPoolExecutor(1) as pool, dask.config.set(scheduler="processes", pool=pool):
        forms.squared_norm(A)
        X[155] += 1
        with pytest.raises(ValueError, match="changed"):
            forms.squared_norm(A)
