"""`interpolative` and `cur` against least squares, pivoted QR and the SVD of the matrix itself."""

import functools

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import sketchlin as sl
from sketchlin.lowrank.skeletons import plan
from sketchlin.lowrank.skeletons.pivots import pivots
from tests.memory import peak_bytes

KINDS = {
    "columns": sl.interpolative,
    "rows": functools.partial(sl.interpolative, axis=0),
    "cur": sl.cur,
}
every_kind = pytest.mark.parametrize("kind", KINDS)
interpolative_kinds = pytest.mark.parametrize("kind", ["columns", "rows"])

SPECTRA = {
    "flat": lambda i: 1.0 + 0 * i,
    "slow": lambda i: (1 + i) ** -0.5,
    "steep": lambda i: 0.4**i,
    "rank 3": lambda i: 1.0 * (i < 3),
}
CONTAINERS = {"dense": np.asarray, "sparse": scipy.sparse.csc_array}


def with_spectrum(rng, shape, spectrum, dtype="f8"):
    def orthonormal(length):
        parts = rng.standard_normal((2, length, min(shape)))
        return np.linalg.qr(parts[0] + 1j * parts[1] if np.dtype(dtype).kind == "c" else parts[0]).Q

    values = SPECTRA[spectrum](np.arange(min(shape)))
    return ((orthonormal(shape[0]) * values) @ orthonormal(shape[1]).conj().T).astype(dtype)


@st.composite
def matrices(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    shape = draw(st.permutations([draw(st.integers(1, 60)), draw(st.integers(1, 300))]))
    dtype = draw(st.sampled_from(["f8", "f4", "c16", "c8"]))
    A = with_spectrum(rng, shape, draw(st.sampled_from(list(SPECTRA))), dtype)
    if draw(st.booleans()):  # Repeated and zero columns.
        A = A[:, rng.integers(0, shape[1], shape[1])]
        A[:, 1:][:, ::5] = 0
    if draw(st.booleans()):  # Mixed units, and an outlying row.
        A *= 10 ** rng.uniform(-6, 6, shape[1])
        A[0] *= 1000
    return A


def dense(block):
    return block.toarray() if scipy.sparse.issparse(block) else block


def true_error(A, result):
    unit = np.abs(A).max() or 1
    A, approximation = ((M / unit).astype("c16") for M in (A, result.to_array()))
    return np.linalg.norm(A - approximation) / (np.linalg.norm(A) or 1)


def check(A, result):
    """What holds of every result."""
    assert result.shape == A.shape
    if isinstance(result, sl.CURResult):
        parts = [(result.C, result.columns, 1), (result.R, result.rows, 0)]
        weights = result.U
        np.testing.assert_array_equal(result.to_array(), result.C @ result.U @ result.R)
    else:
        parts, weights = [(result.skeleton, result.indices, result.axis)], result.coefficients
        np.testing.assert_array_equal(
            weights.take(result.indices, result.axis), np.eye(result.rank)
        )
        assert np.abs(weights).max() <= 4
    for block, indices, axis in parts:
        assert len(set(indices)) == result.rank
        np.testing.assert_array_equal(dense(block), A.take(indices, axis), strict=True)
    assert weights.dtype == A.dtype and np.isfinite(weights).all()
    eps = float(np.finfo(A.dtype).eps)
    assert result.error == pytest.approx(true_error(A, result), rel=0.01, abs=2 * eps)


def errors_of_pivoted_qr(A, kind):
    """By rank, from 0."""
    Q, R, _ = scipy.linalg.qr(A.T if kind == "rows" else A, mode="economic", pivoting=True)
    squares = np.sum(np.abs(R) ** 2, axis=1)
    if kind == "cur":
        P = scipy.linalg.qr(A.T, mode="economic", pivoting=True)[0]
        squares = np.diff(((Q.T @ A @ P) ** 2).cumsum(0).cumsum(1).diagonal(), prepend=0)
    return np.sqrt(np.cumsum(squares[::-1])[::-1]) / np.linalg.norm(A)


@every_kind
@given(A=matrices(), container=st.sampled_from(list(CONTAINERS)), data=st.data())
def test_a_rank_gives_the_data_and_the_true_error(kind, A, container, data):
    rank = data.draw(st.integers(1, min(A.shape)))
    A.flags.writeable = False
    result = KINDS[kind](CONTAINERS[container](A), rank, rng=0)
    assert result.rank == rank and result.converged
    check(A, result)
    block = result.C if kind == "cur" else result.skeleton
    assert scipy.sparse.issparse(block) == (container == "sparse")
    # Within the factor that Gu and Eisenstat prove for coefficients of at most 4, for each side.
    values = np.linalg.svdvals(A.astype("c16"))
    best = np.linalg.norm(values[rank:]) / (np.linalg.norm(values) or 1)
    eps = float(np.finfo(A.dtype).eps)
    floor = eps**0.5 if kind == "cur" else 16 * eps
    assert best - floor <= result.error <= 8 * np.sqrt(rank * max(A.shape)) * best + floor


@every_kind
@given(A=matrices(), error=st.sampled_from([1.0, 0.7, 0.2, 1e-2, 1e-3]))
def test_a_target_is_met(kind, A, error):
    result = KINDS[kind](A, error=error, rng=0)
    check(A, result)
    assert result.converged and result.error <= error


@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_the_weights_are_those_of_least_squares(dtype, rng, seed):
    A = with_spectrum(rng, (150, 120), "slow", dtype)
    columns, rows, cur = (call(A, 10, rng=seed) for call in KINDS.values())
    pinv = np.linalg.pinv
    np.testing.assert_allclose(columns.coefficients, pinv(columns.skeleton) @ A, atol=1e-12)
    np.testing.assert_allclose(rows.coefficients, A @ pinv(rows.skeleton), atol=1e-12)
    np.testing.assert_allclose(cur.U, pinv(cur.C) @ A @ pinv(cur.R), atol=1e-9)


def test_pivots_are_lapacks_while_they_fit_in_the_pool(rng):
    A = rng.standard_normal((40, 100)) * 0.5 ** np.arange(40)[:, None]
    expected = scipy.linalg.qr(A, pivoting=True)[2][:35]
    np.testing.assert_array_equal(pivots(A.T.copy(), 35, A.dtype, rng).indices, expected)


def words(rng):
    return rng.poisson(np.outer(rng.lognormal(size=250), 2 / np.arange(1, 201))).astype(float)


@every_kind
@pytest.mark.parametrize("matrix", ["flat", "slow", "words"])
def test_the_choice_is_about_as_good_as_pivoted_qr_of_the_matrix(kind, matrix, rng, seed):
    A = words(rng) if matrix == "words" else with_spectrum(rng, (250, 200), matrix)
    errors = errors_of_pivoted_qr(A, kind)
    assert KINDS[kind](A, 20, rng=seed).error <= 1.1 * errors[20]
    assert KINDS[kind](A, error=errors[50], rng=seed).rank <= 60


@interpolative_kinds
def test_a_target_takes_no_line_to_spare(kind, rng, seed):
    A = with_spectrum(rng, (150, 150), "slow")
    result = KINDS[kind](A, error=0.5, rng=seed)
    M = A if kind == "columns" else A.T
    Q = np.linalg.qr(M[:, result.indices[:-1]]).Q
    assert result.error <= 0.5 < np.linalg.norm(M - Q @ (Q.T @ M)) / np.linalg.norm(M)


@interpolative_kinds
@pytest.mark.parametrize("matrix", ["hilbert", "kernel"])
def test_a_steep_spectrum_is_followed_to_the_end(kind, matrix, rng, seed):
    x = rng.random((300, 1))
    A = scipy.linalg.hilbert(300) if matrix == "hilbert" else np.exp(-40 * (x - x.T) ** 2)
    result = KINDS[kind](
        A if matrix == "hilbert" else sl.KernelMatrix(x, gamma=40), error=1e-12, rng=seed
    )
    assert result.error == pytest.approx(true_error(A, result), rel=0.02)
    assert result.error <= 1e-12
    assert result.rank <= np.count_nonzero(errors_of_pivoted_qr(A, kind) > 1e-12) + 2


@pytest.mark.parametrize(
    ("kind", "dtype", "error"), [("cur", "f8", 1e-12), ("cur", "f4", 1e-6), ("rows", "f4", 1e-9)]
)
def test_a_target_under_rounding_warns(kind, dtype, error, seed):
    A = scipy.linalg.hilbert(200).astype(dtype)
    with pytest.warns(sl.ConvergenceWarning, match="Ask for a larger error"):
        result = KINDS[kind](A, error=error, rng=seed)
    check(A, result)
    assert not result.converged and result.rank < 30
    assert error < result.error < np.finfo(dtype).eps ** 0.5


@every_kind
@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("true_rank", [0, 1, 3])
def test_a_rank_above_the_true_one(kind, dtype, true_rank, rng, seed):
    A = (rng.integers(-3, 4, (120, true_rank)) @ rng.integers(-3, 4, (true_rank, 100))).astype(
        dtype
    )
    result = KINDS[kind](A, 8, rng=seed)
    check(A, result)
    assert result.error <= 50 * np.finfo(dtype).eps
    assert KINDS[kind](A, error=1e-4, rng=seed).rank == max(true_rank, 1)


@pytest.mark.parametrize(("dtype", "unit"), [("f8", 1e20), ("f4", 1e9)])
def test_columns_in_small_units_come_before_the_rounding_of_large_ones(dtype, unit, rng, seed):
    large, small = unit * rng.standard_normal((200, 1)), rng.standard_normal((200, 2))
    A = np.hstack([large * [1, 0.3, 0.7], small, small @ rng.standard_normal((2, 3))]).astype(dtype)
    result = sl.interpolative(A, 3, rng=seed)
    check(A, result)
    shares = np.linalg.norm(A - result.to_array(), axis=0) / np.linalg.norm(A.astype("f8"), axis=0)
    assert shares.max() <= 50 * np.finfo(dtype).eps


def test_kahans_matrix_which_defeats_pivoting():
    i = np.arange(60)
    A = np.sin(1.2) ** i[:, None] * (np.eye(60) - np.cos(1.2) * (i[:, None] < i)) * (1 - 1e-9) ** i
    result = sl.interpolative(A, 59, rng=0)
    check(A, result)
    assert result.error < 1e-9 < 1e-3 < errors_of_pivoted_qr(A, "columns")[59]


def test_the_rows_of_cur_suit_its_columns(rng, seed):
    result = sl.cur(np.eye(200)[rng.permutation(200)], 50, rng=seed)
    assert result.error == pytest.approx(0.75**0.5)


@every_kind
@pytest.mark.parametrize(
    ("dtype", "power"), [("f8", 1000), ("f8", -1000), ("f4", 120), ("c8", -100)]
)
def test_scale_changes_nothing(kind, dtype, power, rng, seed):
    A = with_spectrum(rng, (100, 90), "slow", dtype)
    scaled = KINDS[kind](A * 2.0**power, 6, rng=seed)
    check(A * 2.0**power, scaled)
    assert scaled.error == pytest.approx(KINDS[kind](A, 6, rng=seed).error, rel=1e-5)


@every_kind
def test_columns_that_fade_to_underflow(kind):
    A = np.exp(-30 * np.subtract.outer(np.linspace(0, 1, 300), np.linspace(0, 3, 40)) ** 2)
    result = KINDS[kind](A.astype("f4"), 40, rng=0)
    check(A.astype("f4"), result)
    assert result.error < np.finfo("f4").eps ** 0.5


def test_a_middle_factor_out_of_range_is_refused():
    with pytest.raises(ValueError, match="overflows float32; scale it up"):
        sl.cur(np.eye(3, dtype="f4") * 1e-40, 2)


@every_kind
@pytest.mark.parametrize("dtype", ["u1", "i1", "?", "f2"])
def test_small_dtypes(kind, dtype, rng, seed):
    A = rng.integers(0, 120, (40, 30)).astype(dtype)
    check(A.astype("f4" if dtype == "f2" else "f8"), KINDS[kind](A, 5, rng=seed))


@every_kind
@pytest.mark.parametrize("container", [aslinearoperator, scipy.sparse.csr_array])
def test_an_estimated_error(kind, container, rng, seed, monkeypatch):
    """64 probes of a flat residual of rank 135 put its norm within 0.8%, one standard deviation."""
    monkeypatch.setattr(plan, "_MOST_COMPARED", 0)
    A = with_spectrum(rng, (150, 140), "rank 3", "c16")
    A += 1e-10 * with_spectrum(rng, A.shape, "flat")
    result = KINDS[kind](container(A), 5, rng=seed)
    assert result.error == pytest.approx(true_error(A, result), rel=0.25)
    result = KINDS[kind](container(A), error=1e-7, rng=seed)
    assert result.rank == 3 and true_error(A, result) <= 1e-7


@every_kind
@pytest.mark.parametrize("shape", [(40_000, 200), (200, 40_000)])
def test_the_input_is_not_copied(kind, shape):
    A = np.random.default_rng(0).integers(0, 256, shape, "u1").astype("f8")
    assert peak_bytes(lambda: KINDS[kind](A, 3, rng=0)) < 0.6 * A.nbytes


@every_kind
def test_a_sparse_matrix_is_not_made_dense(kind):
    A = scipy.sparse.diags_array(1 / np.arange(1, 50_001))
    assert peak_bytes(lambda: KINDS[kind](A, 3, rng=0)) < 100 * 8 * 50_000


@every_kind
@pytest.mark.parametrize(
    ("A", "options", "message"),
    [
        (np.eye(3), {}, "exactly one"),
        (np.eye(3), {"rank": 1, "error": 0.1}, "exactly one"),
        (np.eye(3), {"rank": 0}, "rank=0"),
        (np.eye(3, 5), {"rank": 4}, "rank=4"),
        (np.eye(3), {"error": 0}, "error=0"),
        (np.empty((0, 3)), {"rank": 1}, "empty"),
        (np.diag([1, np.nan]), {"rank": 1}, "A contains NaN"),
        (aslinearoperator(np.diag([1, np.inf])), {"rank": 1}, "operator A gave NaN"),
    ],
)
def test_bad_input(kind, A, options, message):
    with pytest.raises(ValueError, match=message):
        KINDS[kind](A, **options)


def test_a_bad_axis():
    with pytest.raises(ValueError, match="axis=2"):
        sl.interpolative(np.eye(3), 1, axis=2)
