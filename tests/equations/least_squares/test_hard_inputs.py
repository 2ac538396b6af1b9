"""Containers, odd shapes, extreme scales and bad arguments."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import sketchlin as sl
from tests.equations.least_squares.problems import distance, with_dummies
from tests.memory import peak_bytes
from tests.test_any_container import CONTAINERS

OTHERS = {
    "operator": lambda A, _: aslinearoperator(A),
    "sparse dask": lambda A, _: da.from_array(A, chunks=40).map_blocks(scipy.sparse.csr_array),
}


@pytest.mark.parametrize(
    "container", [*OTHERS, "memmap", "hdf5", "backed", "dask", "polars", "masked", "csc"]
)
@pytest.mark.parametrize("is_wide", [False, True])
def test_containers(route, container, is_wide, tmp_path):
    rng = np.random.default_rng(0)
    A = with_dummies(rng, 60, groups=(2,), others=1)
    A = A.T.copy() if is_wide else A
    B = rng.standard_normal((len(A), 2))
    result = sl.lstsq((CONTAINERS | OTHERS)[container](A, tmp_path / "A.h5"), B, rng=0)
    assert result.rank == 3
    assert distance(result.x, np.linalg.lstsq(A, B, rcond=1e-10)[0]) < 1e-12


@pytest.mark.parametrize(("dtype", "most"), [("f8", 290), ("f4", 30)])
@pytest.mark.parametrize("sign", [-1, 1])
def test_scaling_only_scales(route, dtype, most, sign):
    rng, scale = np.random.default_rng(0), 10.0 ** (sign * most)
    for shape in (200, 6), (6, 200):
        A, b = rng.standard_normal(shape), rng.standard_normal(shape[0])
        plain = sl.lstsq(A, b, ridge=1e-3, rng=0)
        x = np.linalg.lstsq(A, b)[0]
        scaled_A, scaled_b = (A * scale).astype(dtype), (b * scale).astype(dtype)
        close = 100 * np.finfo(dtype).eps
        assert distance(sl.lstsq(scaled_A, scaled_b, rng=0).x, x) < close
        assert distance(sl.lstsq(scaled_A, b.astype(dtype), rng=0).x * np.float64(scale), x) < close
        root = scale**0.5
        ridged = sl.lstsq(A * root, b * root, ridge=1e-3 * scale, rng=0)
        assert distance(ridged.x, plain.x) < 1e-13
        assert ridged.residual / root == pytest.approx(plain.residual)


def test_a_matrix_whose_squares_are_in_range_is_not_scaled(route):
    """Scaling down would make the short column underflow, and all of a single-precision A."""
    rng, units = np.random.default_rng(0), np.array([1e50, 1, 1e-90])
    A, b = rng.standard_normal((300, 3)), rng.standard_normal(300)
    assert distance(sl.lstsq(A * units, b, rng=0).x * units, np.linalg.lstsq(A, b)[0]) < 1e-13
    single = A.astype("f4")
    assert distance(sl.lstsq(single, b, ridge=1e100, rng=0).x * 1e100, b @ single) < 1e-13


def test_zeros_and_single_lines(route):
    nothing = sl.lstsq(np.zeros((50, 3)), np.ones(50), rng=0)
    assert (nothing.rank, nothing.x.tolist(), nothing.residual) == (0, [0, 0, 0], 50**0.5)
    A = np.outer(np.ones(50), [2, 0, 2])
    assert not sl.lstsq(A, np.zeros(50), rng=0).x.any()
    np.testing.assert_allclose(sl.lstsq(A, np.full(50, 4), rng=0).x, [1, 0, 1], atol=1e-14)
    np.testing.assert_allclose(sl.lstsq(A.T, [100, 7, 100], rng=0).x, 1)
    np.testing.assert_allclose(sl.lstsq([[3, 4]], [25], rng=0).x, [3, 4])
    np.testing.assert_allclose(sl.lstsq([[3], [4]], [3, 4], rng=0).x, [1])


def test_dtypes():
    A, b = np.array([[200, 1], [200, 255], [0, 9]]), np.array([1, 0, 1])
    x = np.linalg.lstsq(A, b)[0]
    for first, second, expected in [
        ("u1", "?", "f8"),
        ("f2", "f4", "f4"),
        ("f4", "f8", "f8"),
        ("f4", "c8", "c8"),
        ("c8", "i8", "c16"),
    ]:
        found = sl.lstsq(A.astype(first), b.astype(second)).x
        assert found.dtype == expected
        assert distance(found, x) < 10 * np.finfo(expected).eps


def test_the_input_is_never_copied():
    A = np.random.default_rng(0).integers(0, 9, (100_000, 200), "u1")
    b = A[:, 0] * 2.0
    assert peak_bytes(lambda: sl.lstsq(A, b)) < A.size * 8 / 3


def test_nan_is_refused(route):
    A, b = np.ones((80, 2)), np.ones(80)
    for poison in np.nan, np.inf:
        bad = np.where(np.arange(80) == 5, poison, 1)
        with pytest.raises(ValueError, match="A contains NaN or infinity"):
            sl.lstsq(A * bad[:, None], b, rng=0)
        with pytest.raises(ValueError, match="b contains NaN or infinity"):
            sl.lstsq(A, bad, rng=0)


@pytest.mark.parametrize(
    ("A", "b", "options", "message"),
    [
        (np.eye(3), np.ones(4), {}, r"b has shape \(4,\), and A \(3, 3\)"),
        (np.eye(3), np.ones((3, 1, 1)), {}, "two axes"),
        (np.eye(0), np.ones(0), {}, "A is empty"),
        (np.eye(3), np.ones(3), {"ridge": -1}, "ridge=-1"),
        (np.eye(3), np.ones(3), {"tol": 0}, "tol=0"),
        (np.eye(2) * 1e-200, np.full(2, 1e200), {}, "x overflows"),
        (np.broadcast_to(1.0, (10**6, 10**6)), np.ones(10**6), {}, "bytes.*LinearOperator"),
    ],
)
def test_bad_arguments(A, b, options, message):
    with pytest.raises(ValueError, match=message):
        sl.lstsq(A, b, **options)
