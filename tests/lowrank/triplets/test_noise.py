"""`rank="auto"` on planted ranks."""

import pickle

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from scipy.sparse.linalg import aslinearoperator

import sketchlin as sl
from sketchlin._linalg import blocks
from sketchlin.lowrank.triplets.noise import noise_norm

NOISES = {
    "white": lambda rng, n, d: rng.standard_normal((n, d)),
    "by column": lambda rng, n, d: rng.standard_normal((n, d)) * rng.uniform(0.2, 3, d),
    "by row": lambda rng, n, d: rng.standard_normal((n, d)) * rng.uniform(0.2, 3, (n, 1)),
    "counts": lambda rng, n, d: rng.poisson(rng.uniform(0.02, 1, d), (n, d)).astype(float),
}


def with_signal(rng, E, rank):
    U, V = (np.linalg.qr(rng.standard_normal((length, rank)))[0] for length in E.shape)
    return E + np.linalg.norm(E - E.mean(axis=0), 2) * (U * np.geomspace(100, 3, rank)) @ V.T


def test_the_threshold_of_white_noise_is_just_over_its_limit():
    n, d = 4000, 900
    limit = np.sqrt(n) + np.sqrt(d)
    assert limit < noise_norm(np.full(n, d * 1.0), np.full(d, n * 1.0), n * d) < 1.02 * limit


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize(("n", "d", "rank"), [(600, 40, 4), (50, 500, 5), (300, 200, 36)])
def test_it_finds_a_planted_rank_and_none_in_noise(noise, n, d, rank, rng, seed):
    E = NOISES[noise](rng, n, d)
    assert sl.pca(E, "auto", rng=seed).rank == 0
    r = sl.pca(X := with_signal(rng, E, rank), "auto", rng=seed)
    exact = np.linalg.svdvals(X - X.mean(axis=0))
    np.testing.assert_allclose(r.singular_values, exact[:rank], rtol=1e-3)
    assert exact[rank] < r.noise_threshold < exact[rank - 1]
    assert r.error == pytest.approx(np.linalg.norm(exact[rank:]) / np.linalg.norm(exact), rel=1e-2)


@pytest.mark.parametrize("call", [sl.svd, sl.pca])
@pytest.mark.parametrize(
    "form",
    [
        scipy.sparse.csr_array,
        lambda X: scipy.sparse.csr_array(X.T),
        lambda X: da.from_array(X, (100, -1)),
        lambda X: 1e25 * X.astype("f4"),
        lambda X: X * np.exp(0.3j),
    ],
)
def test_containers_agree(call, form, rng):
    assert call(form(with_signal(rng, rng.standard_normal((300, 60)), 3)), "auto", rng=0).rank == 3


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_without_noise_it_is_the_rank(dtype, rng):
    X = (rng.standard_normal((200, 4)) @ rng.standard_normal((4, 30))).astype(dtype)
    assert sl.svd(X, "auto").rank == sl.pca(X, "auto").rank == 4
    assert sl.pca(np.ones((9, 5)), "auto").rank == sl.pca(X[:1], "auto").rank == 0


@pytest.mark.parametrize("rank", [0, 3])
def test_around_missing_values(rank, rng, seed):
    X = with_signal(rng, rng.standard_normal((300, 40)), rank)
    X[rng.random(X.shape) < 0.1] = X[:, 5] = np.nan
    r = sl.pca(X, "auto", missing="fit", rng=seed)
    assert r.rank == rank
    assert r.transform(X).shape == (300, rank)
    assert np.isfinite(np.delete(r.fill(X), 5, axis=1)).all()


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, xr.DataArray, da.from_array])
@pytest.mark.parametrize("options", [{}, {"whiten": True, "scale": True, "missing": "fit"}])
def test_a_pca_of_rank_zero_works(form, options, rng, tmp_path):
    X = 5 + rng.standard_normal((80, 12))
    if form is scipy.sparse.csr_array:
        options = options | {"missing": "raise"}
    fitted = sl.pca(form(X), "auto", output="input", rng=0, **options)
    sl.save(fitted, tmp_path / "r.npz")
    for r in (fitted, sl.load(tmp_path / "r.npz"), pickle.loads(pickle.dumps(fitted))):
        assert (r.rank, r.error, r.converged, r.components.shape) == (0, 1, True, (0, 12))
        assert r.noise_threshold == fitted.noise_threshold > 0
        scores = r.transform(form(X))
        assert scores.shape == (80, 0)
        np.testing.assert_allclose(r.inverse_transform(scores), np.tile(X.mean(axis=0), (80, 1)))
        assert "rank=0" in repr(r)
        assert r._repr_html_()


def test_an_svd_of_rank_zero_works(rng):
    A = rng.standard_normal((80, 12))
    r = sl.svd(A, "auto", rng=0)
    assert (r.U.shape, r.T.shape, r.transform(A).shape) == ((80, 0), (12, 80), (80, 0))
    for zeros in (r.to_array(), r @ A[0], r.solve(A[:, 0])):
        assert not zeros.any()


def test_what_it_cannot_measure_is_refused(rng):
    A = rng.standard_normal((30, 20))
    for data, cause in [(aslinearoperator(A), "operator"), (iter([A]), "stream")]:
        with pytest.raises(TypeError, match=cause):
            sl.pca(data, "auto")
    with pytest.raises(ValueError, match="only one"):
        sl.pca(A, "auto", variance=0.9)


def test_line_squares_of_a_shifted_block(rng):
    S = scipy.sparse.random_array((7, 5), density=0.4, format="csr", dtype=complex, rng=rng)
    block = blocks.ShiftedSparse(S, *(rng.standard_normal((m, 2)) @ [1, 1j] for m in S.shape))
    squares = np.abs(block.toarray()) ** 2
    for found, axis in zip(blocks.line_squares(block), (1, 0), strict=True):
        np.testing.assert_allclose(found, squares.sum(axis=axis))


def anomalies(X):
    """Without the mean of each calendar month."""
    years = X.reshape(-1, 12, X.shape[1])
    return (years - years.mean(axis=0)).reshape(X.shape)


@pytest.mark.parametrize("rank", [0, 2])
@pytest.mark.parametrize(
    ("shape", "constrain"),
    [
        ((500, 20), lambda X: X - X.mean(axis=1, keepdims=True)),
        ((30000, 12), lambda X: (X - X.mean(axis=1, keepdims=True)).round(3)),
        ((12, 30000), lambda X: X - X.mean(axis=0)),
        ((60, 900), anomalies),
    ],
)
def test_a_constraint_does_not_turn_the_noise_into_signal(shape, constrain, rank, rng, seed):
    X = constrain(with_signal(rng, rng.standard_normal(shape), rank))
    assert sl.svd(X, "auto", rng=seed).rank == sl.pca(X, "auto", rng=seed).rank == rank


@pytest.mark.parametrize("rank", [0, 2])
def test_a_wide_table_with_gaps_or_weights(rank, rng, seed):
    X = with_signal(rng, rng.standard_normal((20, 150)), rank)
    padded = np.vstack([X, rng.standard_normal((200, 150))])
    assert sl.pca(padded, "auto", row_weights=np.arange(220) < 20, rng=seed).rank == rank
    X[rng.random(X.shape) < 0.05] = np.nan
    assert sl.pca(X, "auto", missing="fit", rng=seed).rank == rank


def test_a_heavy_row_does_not_turn_the_noise_into_signal(rng, seed):
    E, w = rng.standard_normal((30, 500)), 0.3 ** np.arange(30)
    assert sl.pca(E, "auto", row_weights=w, rng=seed).rank == 0


def test_most_of_a_short_side_may_stand_above_real_noise(rng):
    signal = rng.standard_normal((500, 8)) @ np.linalg.qr(rng.standard_normal((10, 8)))[0].T
    assert sl.pca(signal + 0.01 * rng.standard_normal((500, 10)), "auto").rank == 8
