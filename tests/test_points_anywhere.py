"""Kernels and the spectral functions give one result, wherever the points are."""

import contextlib
import pickle
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info

import sketchlin as sl
from tests.spectral.shapes import blobs, same_partition


@pytest.fixture
def store(tmp_path):
    """A function that puts an array in the named container."""

    def memmap(A):
        np.save(tmp_path / "A.npy", A)
        return np.load(tmp_path / "A.npy", mmap_mode="r")

    def hdf5(A):
        file = files.enter_context(h5py.File(tmp_path / "A.h5", "w"))
        return file.create_dataset("A", data=A, chunks=(len(A) // 3, *A.shape[1:]))

    def chunked(A):
        return da.from_array(A, chunks=(len(A) // 3, A.shape[1] // 2 + 1, 2)[: A.ndim])

    containers = {
        "memmap": memmap,
        "h5py": hdf5,
        "zarr": lambda A: zarr.array(A, chunks=(len(A) // 3, *A.shape[1:]), store=tmp_path / "z"),
        "frame": pd.DataFrame,
        "strided": lambda A: np.repeat(A, 2, axis=1).astype(">f8")[:, ::2],
        "sparse": scipy.sparse.csc_array,
        "dask": chunked,
        "dask sparse": lambda A: chunked(A).map_blocks(scipy.sparse.csr_array),
        "dask unknown": lambda A: chunked(A)[da.ones(len(A), chunks=len(A) // 3) > 0],
        "dask empty": lambda A: da.from_array(A, chunks=((0, 1, 0, len(A) - 1), *A.shape[1:])),
    }
    with contextlib.ExitStack() as files:
        yield lambda name, A: containers[name](A)


ON_DISK = ["memmap", "h5py", "zarr"]
DASK = ["dask", "dask unknown", "dask empty"]
ALL = [*ON_DISK, *DASK, "dask sparse", "sparse", "frame", "strided"]


def assert_same(output, expected, name, slack=1e-6):
    assert isinstance(output, da.Array if name.startswith("dask") else np.ndarray)
    np.testing.assert_allclose(output, expected, atol=slack)


@pytest.mark.parametrize(
    ("name", "width"), [*((name, 4) for name in ALL), ("sparse", 70), ("dask sparse", 70)]
)
def test_points(store, name, width):
    A, truth = blobs(np.random.default_rng(0), 300, width)
    X, options = store(name, A), {"size": 40, "rng": 0}
    result, expected = (sl.spectral_embedding(Y, 3, **options) for Y in (X, A))
    assert_same(result.embedding, expected.embedding, name)
    assert_same(result.transform(X), expected.embedding, name)
    labels = sl.spectral_clustering(X, 4, **options)
    assert_same(labels, sl.spectral_clustering(A, 4, **options), name)
    assert same_partition(labels, truth)

    result, expected = (sl.nystrom(sl.KernelMatrix(Y), 12, rank=4, rng=0) for Y in (X, A))
    np.testing.assert_array_equal(result.landmarks, expected.landmarks)
    assert result.trace_error == pytest.approx(expected.trace_error)
    assert_same(result.eigenvectors, expected.eigenvectors, name)
    assert_same(result.transform(X) @ result.factor.T, expected.factor @ expected.factor.T, name)
    assert_same(result.solve(A[:, 0], shift=1e3), expected.solve(A[:, 0], shift=1e3), name)


@pytest.mark.parametrize("name", ["h5py", "dask"])
def test_products_with_a_whole_kernel(store, name):
    A = blobs(np.random.default_rng(0), 120)[0]
    lazy, plain = sl.KernelMatrix(store(name, A)), sl.KernelMatrix(A)
    np.testing.assert_allclose(sl.svd(lazy, 3, rng=0).s, sl.svd(plain, 3, rng=0).s)
    result, expected = (sl.nystrom(K, 6, landmarks="gaussian", rng=0) for K in (lazy, plain))
    assert_same(result.factor, expected.factor, name)


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("landmarks", ["rpcholesky", "gaussian"])
def test_a_stored_semidefinite_matrix(store, name, landmarks):
    B = np.random.default_rng(0).standard_normal((60, 30))
    K = B @ B.T
    result, expected = (sl.nystrom(M, 8, landmarks=landmarks, rng=0) for M in (store(name, K), K))
    assert_same(result.factor, expected.factor, name)


@pytest.mark.parametrize("name", [*ON_DISK, *DASK])
def test_images(store, name):
    y, x = np.ogrid[:750, :720] if name in ("h5py", "dask") else np.ogrid[:60, :50]
    image = np.where((y > 0.7 * x)[..., None], [200, 40, 40], [30, 90, 200]).astype(np.uint8)
    labels = sl.segment_image(store(name, image), 2, size=50, rng=0)
    assert_same(labels, sl.segment_image(image, 2, size=50, rng=0), name)


def test_a_file_is_read_in_blocks():
    class Source:
        shape, dtype, longest = (100_000, 50), np.dtype("u1"), 0

        def __getitem__(self, rows):
            self.longest = max(self.longest, rows.stop - rows.start)
            return np.repeat(np.arange(rows.start, rows.stop, dtype="u4")[:, None] % 200, 50, 1)

    source = Source()
    sl.spectral_clustering(source, 2, size=20, rng=0)
    sl.nystrom(sl.KernelMatrix(source), 5, rng=0)
    assert 0 < source.longest < source.shape[0] / 2


def test_nothing_of_size_n_reaches_a_dask_client(monkeypatch):
    n, sizes, gather = 200_000, [], Client.gather

    def measured(self, futures, *args, **kwargs):
        values = gather(self, futures, *args, **kwargs)
        sizes.append(len(pickle.dumps(values)))
        return values

    monkeypatch.setattr(Client, "gather", measured)
    options = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(processes=False, **options) as cluster, Client(cluster):
        X = da.random.default_rng(0).random((n, 2), chunks=(n // 2, -1)).persist()
        result = sl.nystrom(sl.KernelMatrix(X), 5, rng=0)
        outputs = [
            result.eigenvectors,
            result.solve(X[:, 0], shift=n),
            sl.spectral_embedding(X, 2, size=16, rng=0).embedding,
            sl.spectral_clustering(X, 2, size=16, rng=0),
        ]
        assert all(da.isfinite(output).all().compute() for output in outputs)
    assert sizes and max(sizes) < n / 10


CALLS = {
    "nystrom": lambda X, **more: sl.nystrom(sl.KernelMatrix(X), 9, rng=0, **more).factor,
    "spectral_embedding": lambda X, **more: sl.spectral_embedding(X, rng=0, **more).embedding,
    "spectral_clustering": lambda X, **more: sl.spectral_clustering(X, 4, rng=0, **more),
    "segment_image": lambda X, **more: sl.segment_image(X, 2, size=20, rng=0, **more),
}


@pytest.mark.parametrize("title", CALLS)
@pytest.mark.parametrize("name", ["memmap", "dask"])
def test_progress(store, capsys, title, name):
    X = store(name, blobs(np.random.default_rng(0), 90)[0])
    quiet = np.asarray(CALLS[title](X))
    assert not capsys.readouterr().err
    np.testing.assert_array_equal(CALLS[title](X, progress=True), quiet)
    shown = capsys.readouterr().err
    assert title in shown and "100%" in shown


def test_calls_from_several_threads():
    X, before = blobs(np.random.default_rng(0), 2500)[0], threadpool_info()
    with ThreadPoolExecutor(4) as pool:
        outputs = list(pool.map(lambda call: call(X), CALLS.values()))
    assert threadpool_info() == before
    for output, call in zip(outputs, CALLS.values(), strict=True):
        np.testing.assert_allclose(output, call(X), atol=1e-7)
