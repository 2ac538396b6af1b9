import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_limits

import sketchlin as sl
from sketchlin.lowrank.stacks import driver


def normal(*shape, dtype="f8"):
    rng = np.random.default_rng(shape)
    imaginary = 1j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else 0
    return (rng.standard_normal(shape) + imaginary).astype(dtype)


def awkward(n, d, dtype):
    """Eight matrices, each of which takes its own way."""
    A, short = normal(8, n, d, dtype=dtype), min(n, d)
    U, _, Vh = np.linalg.svd(A[0], full_matrices=False)
    huge = float(np.finfo(dtype).max) ** 0.8
    A[1], A[2], A[3] = 0, A[2] * huge, A[3] / huge
    A[4], A[5] = U[:, :2] @ Vh[:2], U[:, :4] @ Vh[:4]
    A[6], A[7] = U * 0.003 ** np.arange(short) @ Vh, U * 0.1 ** np.arange(short) @ Vh
    return A


def check_each(A, r, tol=1e-3):
    U, s, Vh, error = (np.asarray(x) for x in (*r, r.error))
    k, eps = r.rank, np.finfo(s.dtype).eps
    assert r.converged and r.shape == A.shape and error.shape == A.shape[:-2]
    for i in np.ndindex(error.shape):
        unit = float(np.abs(A[i]).max()) or 1.0
        matrix, values = A[i].astype(complex) / unit, s[i].astype(float) / unit
        exact = np.linalg.svdvals(matrix)[:k]
        assert (abs(values - exact) <= tol * exact + 50 * eps * exact[0]).all()
        assert_allclose(U[i].conj().T @ U[i], np.eye(k), atol=100 * eps)
        assert_allclose(Vh[i] @ Vh[i].conj().T, np.eye(k), atol=100 * eps)
        left = np.linalg.norm(matrix - U[i] * values @ Vh[i]) / (np.linalg.norm(matrix) or 1)
        assert_allclose(error[i], left, rtol=1e-3, atol=50 * eps)
        sizes = abs(Vh[i])
        leading = Vh[i][range(k), (sizes >= 0.99 * sizes.max(axis=1)[:, None]).argmax(axis=1)]
        assert_allclose(leading, abs(leading), atol=10 * eps)


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
@pytest.mark.parametrize("shape", [(60, 12), (12, 60), (7, 5), (40, 4)])
def test_each_matrix_keeps_the_promise(shape, dtype):
    A = awkward(*shape, dtype).reshape(2, 4, *shape)
    tol = 1e-10 if dtype == "c16" else 1e-3
    r = sl.svd(A, 4, tol=tol, rng=0)
    assert r.U.dtype == r.Vh.dtype == dtype and not r.s[1, 0, 2:].any()
    check_each(A, r, tol)


@pytest.mark.parametrize("limits", [{}, {"_SLAB": 500, "_BATCH": 200}, {"_LARGE": 10}])
@pytest.mark.parametrize("kind", ["strided", "integers", "map", "dask", "hdf5"])
def test_containers_in_slabs_or_one_at_a_time(kind, limits, tmp_path, monkeypatch):
    for name, value in limits.items():
        monkeypatch.setattr(driver, name, value)
    A = given = normal(2, 3, 20, 6)
    if kind == "strided":
        A = given = np.asfortranarray(A)[::-1, :, ::2]
    elif kind == "integers":
        A = given = (9 * A).astype("i2")
    elif kind == "map":
        np.save(tmp_path / "A.npy", A)
        given = np.load(tmp_path / "A.npy", mmap_mode="r")
    elif kind == "dask":
        given = pytest.importorskip("dask.array").from_array(A, chunks=(1, 2, 10, 6))
    else:
        given = pytest.importorskip("h5py").File(tmp_path / "A", "w").create_dataset("A", data=A)
    check_each(A, sl.svd(given, 3, rng=0))


@pytest.mark.parametrize("options", [{}, {"method": "krylov"}, {"oversample": 3}])
def test_threads_change_nothing(options, monkeypatch):
    monkeypatch.setattr(driver, "_BATCH", 5000)
    A, results = awkward(80, 30, "f8"), []
    for threads in (1, 3):
        with threadpool_limits(threads):
            results.append(sl.svd(A, 4, rng=0, **options))
    check_each(A, results[0])
    for one, other in zip(*results, strict=True):
        assert_array_equal(one, other)


def test_one_warning_names_the_matrices_that_missed():
    A = normal(2, 3, 40, 8)
    A[0, 1, 3, 3] = A[1, 2, 0, 0] = 1e30
    with pytest.warns(sl.ConvergenceWarning, match=r"2 of 6 .*A\[0, 1\], A\[1, 2\]\.") as caught:
        assert not sl.svd(A, 3).converged
    assert len(caught) == 1 and caught[0].filename == __file__


@pytest.mark.parametrize("bad", [np.nan, np.inf, np.ma.masked])
def test_an_error_names_the_matrix(bad):
    A = np.ma.array(normal(2, 3, 40, 8))
    A[1, 2, 5, 5] = bad
    with pytest.raises(ValueError, match=r"A\[1, 2\] contains NaN"):
        sl.svd(A, 3)


@pytest.mark.parametrize("options", [{"rank": "auto"}, {"error": 0.1}, {"rank": 1, "start": [1]}])
def test_options_of_one_matrix_are_refused(options):
    with pytest.raises(ValueError, match="apply to one matrix"):
        sl.svd(normal(2, 5, 4), **options)


def test_an_unknown_shape_is_refused():
    A = pytest.importorskip("dask.array").ones((3, 5, 4))
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        sl.svd(A[A[:, 0, 0] > 0], 2)


def test_a_list_of_blocks_is_still_a_stream():
    assert sl.svd(list(normal(3, 10, 4)), 2).Vh.shape == (2, 4)


@pytest.mark.parametrize("stack", [(0,), (1,), (2, 0), (2, 3)])
def test_methods_act_on_each_matrix(stack, tmp_path):
    A = normal(*stack, 30, 6, dtype="c16")
    sl.save(sl.svd(A, 4), tmp_path / "r.npz")
    r = pickle.loads(pickle.dumps(sl.load(tmp_path / "r.npz")))
    assert isinstance(r, sl.SVDResult) and "rank=4" in repr(r)
    check_each(A, r.truncate(2))
    B = r.to_array()
    assert_allclose(B, r.U * r.s[..., None, :] @ r.Vh)
    assert_allclose(r.T.to_array(), B.mT)
    assert_allclose(r.to_array(rows=3, columns=[1, 2]), B[..., 3, 1:3])
    assert_allclose(r.transform(A), r.U * r.s[..., None, :])
    for x in normal(6), normal(6, 6), normal(*stack, 6, 2):
        assert_allclose(r @ x, B @ x)
    for b in normal(30), normal(30, 2), normal(*stack, 30, 2):
        y = b if b.ndim == 1 else b.mT
        assert_allclose(y @ r, y @ B)
        assert_allclose(r.solve(b), np.linalg.pinv(B, 1e-10) @ b)
    with pytest.raises(ValueError, match="stack of shape"):
        r @ normal(5, 6, 2)


def test_labels_follow_the_stack(tmp_path):
    xr = pytest.importorskip("xarray")
    labels = {"run": ["a", "b", "c"], "x": np.arange(6) * 2, "seed": ("run", [7, 8, 9])}
    A = xr.DataArray(normal(3, 30, 6), labels, ("run", "time", "x"))
    sl.save(sl.svd(A, 6, output="input"), tmp_path / "r.npz")
    r = sl.load(tmp_path / "r.npz")
    assert r.Vh.dims == ("run", "component", "x") and r.error.sel(run="b").seed == 8
    xr.testing.assert_allclose(r.to_array(), A)
    xr.testing.assert_allclose(r.transform(A.transpose("x", ...)), r.U * r.s)
    xr.testing.assert_allclose(r.transform(A[:, 0]), (r.U * r.s)[:, 0])
    for wrong in A[::-1], A[..., ::-1], A.transpose("time", ...):
        with pytest.raises(ValueError, match="X"):
            r.transform(wrong)


def test_tensors_in_and_out():
    torch = pytest.importorskip("torch")
    A = torch.tensor(normal(3, 30, 6, dtype="f4"), requires_grad=True)
    r = pickle.loads(pickle.dumps(sl.svd(A, 6, output="input")))
    torch.testing.assert_close(r.to_array(), A)
    torch.testing.assert_close(r @ A[0, 0], A @ A[0, 0])
    assert isinstance(sl.svd(A, 2).U, np.ndarray)
    check_each(A.detach().bfloat16().float().numpy(), sl.svd(A.bfloat16(), 2, output="input"))


def test_a_stack_has_no_one_spectrum():
    pytest.importorskip("matplotlib")
    with pytest.raises(ValueError, match="SVD of a stack"):
        pytest.importorskip("sketchlin.plot").spectrum(sl.svd(normal(2, 5, 4), 2))
