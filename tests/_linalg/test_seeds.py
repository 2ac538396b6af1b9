import pickle

import numpy as np
import pytest

import sketchlin as sl

A = np.random.default_rng(1).standard_normal((200, 40))
K = A @ A.T

FUNCTIONS = {
    "svd": lambda rng: sl.svd(A, 3, power_iterations=1, tol=None, rng=rng).Vh,
    "pca": lambda rng: sl.pca(A, 3, power_iterations=1, tol=None, rng=rng).components,
    "eigh": lambda rng: sl.eigh(K, 3, rng=rng).eigenvectors,
    "project": lambda rng: sl.project(A, 5, rng=rng),
    "leverage": lambda rng: sl.leverage_scores(A, rng=rng),
    "nystrom": lambda rng: sl.nystrom(K, 10, rng=rng).factor,
    "embedding": lambda rng: sl.spectral_embedding(A, 2, rng=rng).embedding,
    "clustering": lambda rng: sl.spectral_clustering(A, 2, rng=rng),
}
SKETCHES = [
    sl.GaussianProjection,
    sl.SparseProjection,
    sl.HadamardProjection,
    sl.RowSampler,
    sl.LeverageSampler,
    sl.RandomizedSVD,
    sl.PowerPCA,
    sl.Nystrom,
]


@pytest.mark.parametrize("call", FUNCTIONS.values(), ids=FUNCTIONS)
def test_a_random_state_is_a_generator_on_the_same_bits(call, seed):
    state, twin = np.random.RandomState(np.random.MT19937(seed)), np.random.MT19937(seed)
    np.testing.assert_array_equal(call(state), call(np.random.Generator(twin)))
    assert state.random_sample() == np.random.RandomState(twin).random_sample()


@pytest.mark.parametrize("sketch", SKETCHES)
def test_a_random_state_survives_pickle_and_save(sketch, seed, tmp_path):
    state = np.random.RandomState(seed)
    original = sketch(5, rng=state)
    sl.save(original, tmp_path / "sketch.npz")
    copies = pickle.loads(pickle.dumps(original)), sl.load(tmp_path / "sketch.npz")
    expected = original.fit(K).matrix
    for other in *copies, sketch(5, rng=np.random.RandomState(seed)):
        np.testing.assert_array_equal(other.fit(K).matrix, expected)
