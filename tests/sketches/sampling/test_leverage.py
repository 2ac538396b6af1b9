"""Leverage scores, exact and estimated, against the SVD; and the rank that they find."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import sketchlin as sl
from tests.lowrank.checks import normal, with_values
from tests.sketches.matrices import matrices, uneven

SKETCHES = ["sparse", "hadamard", "gaussian"]


@given(matrices(heights=(7, 60, 400)), st.booleans())
def test_leverage_scores_are_squared_norms_in_u(A, sparse):
    U, s, _ = np.linalg.svd(A.astype("c16"), full_matrices=False)
    X = scipy.sparse.csr_array(A) if sparse else A
    # Only a rank at a gap in the spectrum defines the scores.
    for rank in np.flatnonzero((np.append(s[1:], 0) < 0.6 * s) & (s > 1e-2))[:3] + 1:
        exact = np.linalg.norm(U[:, :rank], axis=1) ** 2
        np.testing.assert_allclose(
            sl.leverage_scores(X, rank), exact, atol=np.finfo(A.dtype).eps * 1e4
        )


def test_leverage_ignores_the_scale_of_columns(rng):
    A = uneven(rng, 300, 10)
    scores = sl.leverage_scores(A * np.logspace(0, -9, 10))
    np.testing.assert_allclose(scores, (np.linalg.qr(A)[0] ** 2).sum(axis=1), atol=1e-6)


@pytest.mark.parametrize("sketch", ["gaussian", "sparse", "hadamard"])
def test_sketched_leverage_scores(sketch, rng, seed):
    """A sketch of 532 rows keeps lengths in 10 dimensions within (√10 + 5.8)/√532 = 0.39."""
    A = uneven(rng, 1500, 10)
    ratios = sl.leverage_scores(A, sketch=sketch, rng=seed) / sl.leverage_scores(A)
    assert ratios.min() >= 0.97 / 1.39**2 and ratios.max() <= 1 / 0.61**2
    A = with_values(rng, (300, 40), np.where(np.arange(40) < 3, 1, 0.05))
    found = sl.leverage_scores(A, 3, sketch=sketch, rng=seed)
    np.testing.assert_allclose(found, sl.leverage_scores(A, 3), atol=1e-5)


@pytest.mark.parametrize(
    ("sketch", "shape"), [("hadamard", (2000, 600)), *((each, (1000, 150)) for each in SKETCHES)]
)
def test_estimated_leverage_sums_to_the_rank(rng, seed, sketch, shape):
    A = rng.standard_normal(shape)
    scores = sl.leverage_scores(A, sketch=sketch, rng=seed)
    assert scores.sum() == pytest.approx(shape[1])
    assert np.median(np.abs(scores / sl.leverage_scores(A) - 1)) < 0.1


@pytest.mark.parametrize("sketch", SKETCHES)
def test_leverage_of_one_hot_rows(seed, sketch):
    scores = sl.leverage_scores(np.eye(1500, 100), sketch=sketch, rng=seed)
    np.testing.assert_allclose(scores, np.arange(1500) < 100, atol=1e-9)


@pytest.mark.parametrize("sketch", [None, *SKETCHES])
@pytest.mark.parametrize(("dtype", "unit"), [("f4", 1e8), ("f8", 1e18)])
def test_leverage_ignores_the_units_of_columns(rng, seed, sketch, dtype, unit):
    A = rng.standard_normal((3000, 4)) @ rng.standard_normal((4, 6))
    plain, mixed = (
        sl.leverage_scores(M.astype(dtype), sketch=sketch, rng=seed)
        for M in (A, A * [1, unit, 1, 1, 1 / unit, 1])
    )
    assert mixed.sum() == pytest.approx(4, rel=1e-4)
    np.testing.assert_allclose(mixed, plain, rtol=1e-2, atol=1e-6)


def test_long_sums_in_single_precision_add_no_directions(rng, seed):
    A = (rng.standard_normal((400_000, 3)) @ rng.standard_normal((3, 8))).astype("f4")
    assert sl.leverage_scores(A, sketch="sparse", rng=seed).sum() == pytest.approx(3, rel=1e-4)


@pytest.mark.parametrize("shape", [(20, 300), (300, 20)])
@pytest.mark.parametrize(("rank", "total"), [(None, 5), (3, 3), (8, 5)])
def test_leverage_beside_one_large_column(rng, shape, rank, total):
    A = rng.standard_normal((shape[0], 5)) @ rng.standard_normal((5, shape[1]))
    A[:, 7] *= 1e8
    assert sl.leverage_scores(A.astype("f4"), rank).sum() == pytest.approx(total, rel=1e-4)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_leverage_with_a_repeated_column_and_a_zero_row(rng, dtype):
    A = normal(rng, (50, 3), dtype)[:, [0, 1, 2, 2]]
    A[7] = 0
    for X in A, A.T, scipy.sparse.csr_array(A), A * np.finfo(dtype).max ** 0.9:
        assert sl.leverage_scores(X).sum() == pytest.approx(3, rel=1e-5)
    assert sl.leverage_scores(A)[7] == 0 and not sl.leverage_scores(0 * A).any()
    assert 7 not in sl.LeverageSampler(50).fit(A).indices


@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
@pytest.mark.parametrize("background", [0, 1e-6])
def test_a_sketch_that_loses_a_direction_gives_way_to_exact_scores(rng, seed, background, dtype):
    """With one entry a column, the sketch adds up some of the rows that matter."""
    A = (np.eye(1000, 60) + background * rng.standard_normal((1000, 60))).astype(dtype)
    scores = sl.leverage_scores(A, sketch=sl.SparseProjection(130, nonzeros=1, rng=seed))
    np.testing.assert_allclose(scores, np.arange(1000) < 60, atol=1e-5)
