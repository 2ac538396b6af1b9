"""Sizes picked for the user keep their promise on the worst rows; leverage finds the rank."""

import numpy as np
import pytest
import scipy.sparse

import sketchlin as sl

SKETCHES = ["sparse", "hadamard", "gaussian"]


def pairs_outside(Y, eps):
    """Among the images of orthonormal rows, whose squared distances were all 2."""
    gram = Y @ Y.T
    ratios = (gram.diagonal() + gram.diagonal()[:, None]) / 2 - gram
    return int((np.abs(ratios[np.triu_indices(len(Y), 1)] - 1) > eps).sum())


def test_eps_holds_for_one_hot_rows(seed):
    Y = sl.project(scipy.sparse.eye_array(1000, 50_000, format="csr"), eps=0.1, rng=seed)
    assert Y.shape == (1000, 5921) and pairs_outside(Y, 0.1) == 0


@pytest.mark.parametrize("sketch", SKETCHES)
@pytest.mark.parametrize("eps", [0.2, 0.5, 0.9])
def test_every_kind_loses_hardly_a_pair(seed, sketch, eps):
    X = scipy.sparse.eye_array(400, 3000, format="csr")
    # The theorem expects under one pair to leave, and a Gaussian projection a twentieth.
    assert pairs_outside(sl.project(X, eps=eps, sketch=sketch, rng=seed), eps) <= 3


def test_hadamard_holds_for_rows_that_fill_aligned_groups(seed):
    X = np.repeat(np.eye(1000, dtype="f4"), 4, axis=1) / 2
    assert pairs_outside(sl.project(X, eps=0.253, sketch="hadamard", rng=seed), 0.253) <= 3
    with pytest.warns(sl.ConvergenceWarning, match="size=444"):
        assert sl.project(np.eye(100, 300), eps=0.5, sketch="hadamard").shape == (100, 222)


def test_the_documented_projection_repeats_the_one_for_eps(rng, seed):
    X = rng.standard_normal((100, 300))
    same = sl.SparseProjection(222, nonzeros=14, rng=seed)
    np.testing.assert_array_equal(sl.project(X, eps=0.5, rng=seed), same.project(X))
    np.testing.assert_array_equal(sl.project(X, eps=0.5, sketch=same), same.project(X))


@pytest.mark.parametrize("options", [{}, {"density": 0.01}])
def test_a_sketch_too_sparse_for_eps_is_flagged(options):
    with pytest.warns(sl.ConvergenceWarning, match="nonzeros=14"):
        sl.project(np.eye(100, 300), eps=0.5, sketch=sl.SparseProjection(222, **options))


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
