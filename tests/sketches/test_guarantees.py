"""The theorems, against the exact SVD. Each statistical threshold comes from one of them."""

import math

import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

import sketchlin as sl
from sketchlin import bounds
from tests.lowrank.checks import normal
from tests.sketches.kinds import PROJECTIONS, SAMPLERS, SIZED, assert_certified, gram
from tests.sketches.matrices import keys, matrices, uneven

FAILURE = 1e-7


@pytest.mark.parametrize("kind", [*SAMPLERS, "leverage"])
def test_samples_are_unbiased(kind):
    """Each row's squared scale has mean 1, so E[BᴴB] = AᴴA whatever the directions of the rows."""
    A = np.array([[1.0, 0], [1, 1], [0, 1.2], [-1, 1], [1.6, 0.2], [0.7, 0.8]])
    weights = np.zeros((1000, 6))
    for key, row in enumerate(weights):
        sketch = SIZED[kind](4, rng=key).fit(A)
        np.add.at(row, sketch.indices, sketch.scales**2)
    # The central limit theorem, because the scales of priority sampling have no upper bound.
    standard_errors = weights.std(axis=0) / len(weights) ** 0.5
    assert (np.abs(weights.mean(axis=0) - 1) <= 5 * standard_errors).all()
    assert standard_errors.max() < 0.05, "too few samples to see a bias"


@pytest.mark.parametrize("kind", PROJECTIONS)
def test_projections_are_unbiased(kind):
    """E[SᵀS] = I. No entry has a variance over that of the sparsest S, 20 / size."""
    count, size, n = 300, 16, 20
    mean = sum(gram(PROJECTIONS[kind](size, rng=k).fit(np.eye(n)).matrix) for k in range(count))
    deviations = np.sqrt((1 + np.eye(n) * (19 if kind == "very sparse" else 1)) / size / count)
    threshold = scipy.stats.norm.isf(FAILURE / n**2)
    assert (np.abs(mean / count - np.eye(n)) <= threshold * deviations).all()
    assert abs(mean.trace() / count / n - 1) <= threshold * deviations[0, 0] / n**0.5


def test_reservoir_draws_follow_the_weights(rng, seed):
    A = uneven(rng, 30, 3)
    chances = (A**2).sum(axis=1) / (A**2).sum()
    sketch = sl.RowSampler(20_000, scheme="reservoir", rng=seed).fit(np.array_split(A, 4))
    counts = np.bincount(sketch.indices, minlength=30)
    low, high = scipy.stats.binom.interval(1 - FAILURE / 30, 20_000, chances)
    assert counts.sum() == 20_000 and ((low <= counts) & (counts <= high)).all()
    np.testing.assert_allclose(sketch.scales, (20_000 * chances[sketch.indices]) ** -0.5)


def test_bernoulli_keeps_rows_by_their_chances(rng, seed):
    A = uneven(rng, 20_000, 3)
    chances = np.minimum(1, 3000 * (A**2).sum(axis=1) / (A**2).sum())
    sketch = sl.RowSampler(3000, scheme="bernoulli", rng=seed).fit(A)
    np.testing.assert_allclose(sketch.scales, chances[sketch.indices] ** -0.5)
    assert np.isin(np.flatnonzero(chances == 1), sketch.indices).all()
    chernoff = math.sqrt(3 * chances.sum() * math.log(2 / FAILURE))
    assert abs(len(sketch.indices) - chances.sum()) <= chernoff


@pytest.mark.parametrize("scheme", ["priority", "reservoir", "bernoulli"])
def test_the_variance_of_norm_sampling(scheme):
    """E‖AᴴA − BᴴB‖_F² ≤ ‖A‖_F⁴/s, which independent draws miss by just ‖AᴴA‖_F²/s."""
    A = uneven(np.random.default_rng(0), 300, 8)
    A /= np.linalg.norm(A)
    sketches = (sl.RowSampler(20, scheme=scheme, rng=key).fit(A) for key in range(300))
    errors = np.array([np.linalg.norm(gram(A) - gram(sketch.matrix)) ** 2 for sketch in sketches])
    assert errors.mean() <= 1 / 20
    assert np.mean(errors > 2**2 / 20) <= 1 / 2**2
    if scheme == "reservoir":
        exact = (1 - np.linalg.norm(gram(A)) ** 2) / 20
        assert scipy.stats.ttest_1samp(errors, exact).pvalue > 1e-5


@given(matrices(heights=(60, 400)), keys)
def test_sampling_size_suffices_and_eigenvalues_move_no_further(A, key):
    size = bounds.sampling_size(0.9, failure_probability=1e-3)
    B = sl.RowSampler(size, scheme="reservoir", rng=key).fit(A).matrix
    error, total = np.linalg.norm(gram(A) - gram(B)), gram(A).trace().real
    assert error <= 0.9 * total
    moved = np.linalg.eigvalsh(gram(A)) - np.linalg.eigvalsh(gram(B))
    assert np.linalg.norm(moved) <= error + 1e-14 * total


@pytest.mark.parametrize(
    "kind", ["gaussian", "orthogonal", "achlioptas", "sparse sign", "hadamard"]
)
def test_distances_are_kept_at_the_jl_dimension(kind, rng, seed):
    size = sl.jl_dimension(30, 0.5, failure_probability=1e-4)
    X = np.vstack([np.eye(10, 700), np.tri(10, 700, 300), normal(rng, (10, 700))])
    Y = PROJECTIONS[kind](size, rng=seed).project(X)
    assert np.abs(pdist(Y, "sqeuclidean") / pdist(X, "sqeuclidean") - 1).max() <= 0.5


def test_gaussian_images_have_chi_squared_lengths(seed):
    size, count = 64, 5000
    images = sl.GaussianProjection(size, rng=seed).project(scipy.sparse.eye_array(count))
    lengths = np.vecdot(images, images)
    assert scipy.stats.kstest(size * lengths, "chi2", [size]).pvalue > FAILURE
    assert np.mean(np.abs(lengths - 1) > 0.6) <= 2 * math.exp(-size * 0.6**2 / 8)


@given(matrices(heights=(400,), widths=(1, 6, 25)), keys)
def test_a_gaussian_sketch_keeps_every_singular_value(A, key):
    size = bounds.subspace_dimension(
        A.shape[1] * (1 + np.iscomplexobj(A)), 0.5, failure_probability=FAILURE
    )
    found, exact = map(np.linalg.svdvals, (sl.GaussianProjection(size, rng=key).fit(A).matrix, A))
    np.testing.assert_allclose(found, exact, rtol=0.5, atol=50 * np.finfo(A.dtype).eps)


@pytest.mark.parametrize("kind", ["countsketch", "sparse sign", "hadamard"])
def test_fast_sketches_keep_a_subspace(kind):
    """E‖UᴴSᴴSU − I‖_F² ≤ (d² + d)/size, here for a subspace on few coordinates."""
    U = np.linalg.qr(np.eye(200, 4) + 0.05 * normal(np.random.default_rng(0), (200, 4)))[0]
    sketches = (PROJECTIONS[kind](50, rng=key).fit(U).matrix for key in range(300))
    errors = [np.linalg.norm(gram(B) - np.eye(4)) ** 2 for B in sketches]
    assert scipy.stats.ttest_1samp(errors, 20 / 50, alternative="greater").pvalue > 1e-5


@settings(max_examples=80)
@given(
    matrices(heights=(1, 7, 60, 400, 2100)),
    st.integers(1, 30),
    st.sampled_from([1.0, 0.5, 0.2]),
    st.integers(1, 4),
    st.booleans(),
)
def test_frequent_directions(A, size, alpha, shards, sparse):
    sketch = sl.FrequentDirections(size, alpha=alpha)
    for shard in np.array_split(A, shards):
        rows = scipy.sparse.csr_array(shard) if sparse else shard
        sketch.merge(sl.FrequentDirections(size, alpha=alpha).update(rows))
    assert_certified(sketch, A)
    squares = np.linalg.svdvals(A).astype(float) ** 2
    for k in range(1, min(math.ceil(alpha * size), A.shape[1] + 1)):
        Vh = sketch.directions(k)[1]
        residual = np.linalg.norm(A - A @ Vh.conj().T @ Vh) ** 2
        rounding = 100 * np.finfo(A.dtype).eps * squares.sum()
        assert residual <= alpha * size / (alpha * size - k) * squares[k:].sum() + rounding


def test_frequent_directions_finds_a_direction_that_comes_in_crumbs(rng):
    """Keeping the top of each buffer, without shrinking, would drop every one of the late rows."""
    A = np.vstack([10 * np.eye(4, 200), np.tile(np.eye(1, 200, 9), (2000, 1))])
    A = A @ np.linalg.qr(normal(rng, (200, 200)))[0]
    sketch = sl.FrequentDirections(bounds.frequent_directions_size(0.34, rank=1)).fit(A)
    assert_certified(sketch, A)
    assert sketch.error_bound <= 0.34 * 400


def test_sizes_follow_their_formulas():
    assert sl.jl_dimension(1000, 0.1) == math.ceil(4 * math.log(1000) / (0.01 / 2 - 0.001 / 3))
    huge = sl.jl_dimension(1000, 1e-4)
    assert type(huge) is int and huge == math.ceil(4 * math.log(1000) / (1e-8 / 2 - 1e-12 / 3))
    assert sl.jl_dimension(1, 0.5) == 1 and sl.jl_dimension(2, 1e-200) > 10**400
    assert bounds.sampling_size(0.1, failure_probability=0.1) == 1000
    assert bounds.frequent_directions_size(0.1, rank=5, alpha=0.3) == 50
    assert bounds.subspace_dimension(9, 0.5, failure_probability=2 * math.exp(-2.1)) == 102
    for eps in 0, 1, math.nan:
        with pytest.raises(ValueError, match="eps"):
            sl.jl_dimension(10, eps)
