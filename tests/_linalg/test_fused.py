"""The compiled sparse products: against SciPy's, on malformed blocks, and when Numba fails."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import sketchlin as sl
from sketchlin._linalg import blocks, fused
from sketchlin._linalg.blocks import ShiftedSparse

pytest.importorskip("numba")


@pytest.fixture(autouse=True)
def calls(monkeypatch):
    """Makes every job large enough, and lists the kernels that were asked for and had."""
    monkeypatch.setenv("SKETCHLIN_JIT", "1")
    monkeypatch.setattr(fused, "_LEAST_WORK", 1)
    names, compiled = [], fused._compiled

    def noted(name, *types):
        kernel = compiled(name, *types)
        names.append(name)
        return kernel

    monkeypatch.setattr(fused, "_compiled", noted)
    return names


def random_csr(rng, shape=(60, 37), dtype=np.float32, index=np.int32):
    """Some of its rows and columns are empty."""
    dense = rng.standard_normal(shape) * (rng.random(shape) < 0.2) / np.arange(1, shape[1] + 1)
    dense[::7], dense[:, 3] = 0, 0
    A = scipy.sparse.csr_array(dense.astype(dtype))
    A.indices, A.indptr = A.indices.astype(index), A.indptr.astype(index)
    return A


@pytest.mark.parametrize("width", [2, 8, 9, 16, 17, 50])
@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_products_match_dense_ones(rng, calls, dtype, index, width):
    A = random_csr(rng, dtype=dtype, index=index)
    A.data.flags.writeable = False
    left, right = (rng.standard_normal(length).astype(dtype) for length in A.shape)
    Vh = rng.standard_normal((width, 37)).astype(dtype)
    Y = rng.standard_normal((60, width)).astype(dtype)
    atol = 200 * np.finfo(dtype).eps
    for plain in (A, ShiftedSparse(A, left, right)):
        block, dense = blocks.as_fused(plain), plain.toarray().astype(np.float64)
        assert_allclose(blocks.times(block, Vh), dense @ Vh.T, atol=atol)
        assert_allclose(blocks.left_times(block, Y), Y.T @ dense, atol=atol)
        for out in (np.empty((60, width), dtype), np.empty((width, 60)).T):
            blocks.times(block, Vh, out)
            assert_allclose(out, dense @ Vh.T, atol=atol)
    assert calls == 2 * ["times", "transposed_times", "times", "times"]


def test_what_no_kernel_takes_goes_to_scipy(rng, calls):
    A, Vh = random_csr(rng), rng.standard_normal((8, 37)).astype(np.float32)
    strided = blocks.with_data(A, np.repeat(A.data, 2)[::2])
    mixed = blocks.with_data(A, A.data)
    mixed.indptr = mixed.indptr.astype(np.int64)
    for block, factor in [(strided, Vh), (mixed, Vh), (A * 1j, Vh), (A, Vh * 1j), (A, Vh[:1])]:
        expected = block.toarray() @ factor.conj().T
        assert_allclose(blocks.times(blocks.as_fused(block), factor), expected, atol=1e-5)
    assert not calls


@pytest.mark.parametrize(
    ("part", "place", "value"),
    [
        *(("indices", place, 37) for place in range(12)),
        ("indices", -1, -1),
        ("indptr", 0, -1),
        ("indptr", 30, 0),
        ("indptr", -1, 10**6),
    ],
)
@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_the_kernels_check_every_index(rng, index, part, place, value):
    block = blocks.as_fused(random_csr(rng, index=index))
    getattr(block, part)[place] = value
    with pytest.raises(ValueError, match="out of range"):
        blocks.times(block, np.ones((16, 37), np.float32))
    with pytest.raises(ValueError, match="out of range"):
        blocks.left_times(block, np.ones((60, 16), np.float32))


@pytest.mark.parametrize("part", ["data", "indices", "indptr"])
def test_the_kernels_refuse_a_short_array(rng, part):
    block = blocks.as_fused(random_csr(rng))
    setattr(block, part, getattr(block, part)[:-1])
    with pytest.raises(ValueError, match="indptr"):
        blocks.times(block, np.ones((16, 37), np.float32))
    with pytest.raises(ValueError, match="indptr"):
        blocks.left_times(block, np.ones((60, 16), np.float32))


def hermitian(A):
    return (A.T @ A + scipy.sparse.eye_array(A.shape[1], dtype=A.dtype)).tocsr()


OPTIONS = {"method": "krylov", "rng": 0}
JOBS = {
    "svd": lambda A: sl.svd(A, 5, **OPTIONS).s,
    "wide svd": lambda A: sl.svd(A.T, 20, **OPTIONS).s,
    "textbook svd": lambda A: sl.svd(A, 5, power_iterations=4, tol=None, rng=0).s,
    "huge entries": lambda A: sl.svd(A * A.dtype.type(1e30), 5, **OPTIONS).s,
    "pca": lambda A: sl.pca(A, 20, scale=True, **OPTIONS).singular_values,
    "wide pca": lambda A: sl.pca(A.T, 5, **OPTIONS).singular_values,
    "eigh": lambda A: sl.eigh(hermitian(A), 5, **OPTIONS).eigenvalues,
}


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize(("dtype", "index"), [(np.float32, np.int64), (np.float64, np.int32)])
def test_both_paths_give_the_same_values(rng, calls, monkeypatch, job, dtype, index):
    A = random_csr(rng, (600, 200), dtype, index)
    monkeypatch.setenv("SKETCHLIN_JIT", "0")
    expected = JOBS[job](A)
    assert not calls
    monkeypatch.delenv("SKETCHLIN_JIT")
    assert_allclose(JOBS[job](A), expected, rtol=1e-3)
    assert calls


def test_a_trace_uses_the_kernels(calls):
    M = scipy.sparse.kron(scipy.sparse.eye_array(2000), np.eye(10) + 1, format="csr")
    exact = 2000 * np.log2(11)
    assert sl.trace(M, function=np.log2, rng=0).value == pytest.approx(exact, rel=1e-2)
    assert calls


def test_dask_chunks_use_the_kernels(rng, calls):
    dask_array = pytest.importorskip("dask.array")
    A = random_csr(rng, (600, 200))
    chunked = dask_array.from_array(A, chunks=(200, 200), asarray=False)
    values = sl.svd(chunked, 5, **OPTIONS).s
    assert_allclose(values, np.linalg.svdvals(A.toarray())[:5], rtol=1e-3)
    assert calls


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_nan_reaches_the_product(rng, calls, value):
    A = random_csr(rng, (600, 200))
    A.data[-1] = value
    assert not np.isfinite(blocks.times(blocks.as_fused(A), np.zeros((8, 200), np.float32))).all()
    assert calls
    with pytest.raises(ValueError, match="NaN"):
        JOBS["svd"](A)


def test_threads_share_the_kernels(rng):
    A = random_csr(rng, (600, 200))
    alone = JOBS["svd"](A)
    with ThreadPoolExecutor(4) as pool:
        for values in pool.map(JOBS["svd"], [A] * 8):
            assert_array_equal(values, alone)
    assert fused._compiled("times", A.dtype, A.indices.dtype, 8).targetoptions["nogil"]


def test_only_a_large_real_job_with_numba_is_fused(monkeypatch):
    monkeypatch.setattr(fused, "_LEAST_WORK", 100)
    real = np.dtype(np.float32)
    assert fused.is_repaid(100, real)
    assert not fused.is_repaid(99, real)
    assert not fused.is_repaid(100, np.dtype(np.complex64))
    monkeypatch.setitem(sys.modules, "numba", None)
    assert not fused.is_repaid(100, real)


PROGRAM = """
import os, sys, numpy as np, scipy.sparse, sketchlin as sl
from sketchlin._linalg import blocks, fused
A = scipy.sparse.csr_array(np.arange(12.0).reshape(4, 3))

def is_compiled():
    assert np.array_equal(blocks.times(blocks.as_fused(A), np.eye(3)), A.toarray())
    return not fused._has_failed
"""


def run(program, *first_on_path, **variables):
    path = os.pathsep.join(map(str, [*first_on_path, Path(sl.__file__).parent.parent]))
    environment = os.environ | {"PYTHONPATH": path} | variables
    command = [sys.executable, "-c", PROGRAM + program]
    return subprocess.check_output(command, env=environment, text=True, timeout=120).split()


def test_a_small_job_does_not_import_numba():
    assert run("sl.svd(A, 1, method='krylov'); print('numba' in sys.modules)") == ["False"]


def test_a_broken_numba_leaves_the_product_to_scipy(tmp_path):
    (tmp_path / "numba.py").write_text("raise OSError('cannot load libllvmlite')")
    assert run("print(is_compiled())", tmp_path) == ["False"]
    assert run("print(is_compiled())", NUMBA_DISABLE_JIT="1") == ["False"]


def test_the_cache_is_used_and_may_be_damaged(tmp_path):
    program = (
        "print(is_compiled())\n"
        "print(len(fused._compiled('times', A.dtype, A.indices.dtype, 8).stats.cache_hits))"
    )
    assert run(program, NUMBA_CACHE_DIR=str(tmp_path)) == ["True", "0"]
    assert run(program, NUMBA_CACHE_DIR=str(tmp_path)) == ["True", "1"]
    for file in tmp_path.rglob("*.nb?"):
        file.write_text("damaged")
    assert run(program, NUMBA_CACHE_DIR=str(tmp_path)) == ["True", "0"]


def test_the_cache_may_have_no_folder(tmp_path):
    (tmp_path / "file").touch()
    folder = str(tmp_path / "file" / "cache")
    only_there = {"NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator"}
    assert run("print(is_compiled())", NUMBA_CACHE_DIR=folder, **only_there) == ["True"]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_never_waits_for_its_parents_compiler():
    program = (
        "def in_child():\n"
        "    if os.fork() == 0:\n"
        "        print(is_compiled(), flush=True)\n"
        "        os._exit(0)\n"
        "    os.wait()\n"
        "is_compiled(), in_child()\n"
        "fused._compiling.acquire(), in_child()"
    )
    assert run(program) == ["True", "False"]
