"""`pca(missing="unstored")` and `fill(at=...)`, against planted tables and dense arithmetic."""

import pickle
import tracemalloc
from dataclasses import replace

import dask.array
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.stats import multivariate_normal

import sketchlin as sl
from sketchlin._linalg.seeds import gaussian
from sketchlin.lowrank.missing import rounds
from sketchlin.lowrank.missing.systems import outer_products, unpacked
from sketchlin.lowrank.missing.unstored import rounds as unstored_rounds
from sketchlin.sklearn import PCA


def planted(rng, shape=(90, 60), sizes=(1, 1), dtype="f8"):
    """Of low rank, with an offset for each row and each column."""
    (n, d), k, dtype = shape, len(sizes), np.dtype(dtype)
    left, right = gaussian(rng, (n, k + 1), dtype), gaussian(rng, (k + 1, d), dtype)
    return 3 + left[:, :k] * np.array(sizes, "f4") @ right[:k] + left[:, k:] + right[k]


def stored(X, is_known):
    return scipy.sparse.csr_array((X[is_known], is_known.nonzero()), shape=X.shape)


def sample(X, rng, share=0.4, noise=0.0):
    return stored(X + noise * gaussian(rng, X.shape, X.dtype), rng.random(X.shape) < share)


def fit(R, rank=2, **options):
    return sl.pca(R, rank, missing="unstored", rng=0, **options)


def rms(errors):
    return np.sqrt(np.mean(np.abs(errors) ** 2))


@pytest.fixture
def stars(rng):
    """Whole numbers from 0 to 5."""
    return sample(np.clip(np.round(planted(rng, (40, 30))), 0, 5), rng, 0.5)


@pytest.mark.parametrize(
    ("shape", "dtype", "sizes", "rank"),
    [
        ((90, 60), "f8", (1, 1), 2),
        ((60, 90), "f4", (1, 1), 2),
        ((90, 60), "c16", (1, 1), 2),
        ((60, 90), "c8", (1, 1), 2),
        ((90, 60), "f8", (1, 1), 6),
        ((90, 60), "f8", (1, 0.05, 0.0025), 3),
    ],
)
def test_a_planted_table_is_recovered(shape, dtype, sizes, rank, rng):
    X = planted(rng, shape, sizes, dtype)
    R = sample(X, rng)
    found = fit(R, rank)
    filled = found.fill(R)
    assert found.converged
    assert filled.dtype == found.components.dtype == found.transform(R).dtype == X.dtype
    np.testing.assert_allclose(filled, X, atol=1e-3)
    np.testing.assert_array_equal(filled[R.nonzero()], R.data)
    exact = sl.pca(X, 2).singular_values
    np.testing.assert_allclose(found.singular_values[:2], exact, rtol=1e-3)


@pytest.mark.parametrize("options", [{}, {"center": False}, {"scale": True, "whiten": True}])
@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_the_result_is_the_pca_of_the_completed_table(dtype, options, rng):
    R = sample(planted(rng, dtype=dtype), rng, noise=0.5)
    found = fit(R, method="exact", **options)
    filled = found.fill(R)
    table = filled if found.scale is None else filled / found.scale
    plain = sl.pca(table, 2, method="exact", **{**options, "scale": False})
    for name in ("singular_values", "explained_variance_ratio", "error", "components"):
        np.testing.assert_allclose(getattr(found, name), getattr(plain, name), atol=1e-8)
    np.testing.assert_allclose(found.transform(R), plain.transform(table), atol=1e-8)
    np.testing.assert_allclose(found.transform(filled), plain.transform(table), atol=1e-8)


def test_reading_tiles_by_columns_changes_nothing(stars, monkeypatch):
    by_rows = fit(stars).fill(stars)
    monkeypatch.setattr("sketchlin.lowrank.missing.unstored.model._CACHE_BYTES", 0)
    np.testing.assert_allclose(fit(stars).fill(stars), by_rows, atol=1e-4)


def test_a_row_is_predicted_as_the_file_format_says(rng):
    R = sample(planted(rng, dtype="c16"), rng, noise=0.5)
    found, row = fit(R), R[[7]]
    model, known = found._ratings_model, row.indices
    y = (row.data - model.origin[known]) / model.unit[known]
    M = unpacked(model.moments[known].sum(axis=0), 4).conj()
    sides = y @ model.means[known, :3].conj() - M[:3, 3]
    z = np.linalg.solve(M[:3, :3] + model.noise * np.eye(3), sides)
    expected = model.origin + model.unit * (model.means @ np.append(z, 1))
    expected[known] = row.data
    np.testing.assert_allclose(found.fill(row)[0], expected, atol=1e-10)


def test_uneven_counts_are_fitted_as_well_either_way_round_and_nearly_as_by_an_oracle(rng):
    n, d, noise = 500, 200, 0.5
    Z, W = rng.standard_normal((n, 3)), np.vstack([rng.standard_normal((2, d)), np.ones(d)])
    X = Z @ W
    odds = np.outer(rng.lognormal(0, 1, n), 1 + 10 * rng.lognormal(0, 1, d))
    is_known = rng.random((n, d)) < 0.15 * odds / odds.mean()
    noisy = X + noise * rng.standard_normal((n, d))
    R = stored(noisy, is_known)
    filled = fit(R, 5).fill(R)
    # The oracle knows W and the noise, and so has the least expected error.
    grams = np.einsum("ij,aj,bj->iab", is_known, W, W) + noise**2 * np.eye(3)
    oracle = np.linalg.solve(grams, (R @ W.T)[..., None])[..., 0] @ W
    errors = [rms((guess - X)[~is_known]) for guess in (filled, fit(R.T, 5).fill(R.T).T, oracle)]
    assert errors[0] == pytest.approx(errors[1], rel=0.01)
    assert errors[0] < 1.25 * errors[2]


def test_noise_is_not_fitted(rng):
    R = sample(rng.standard_normal((200, 150)), rng, 0.1)
    assert rms(fit(R, 8).fill(R)[R.toarray() == 0]) < 0.2


@pytest.mark.parametrize(("unit", "origin"), [(1e-200, 0), (1e200, 0), (-3, 1e8)])
def test_units_and_origin_change_nothing(unit, origin, stars):
    other = stars.copy()
    other.data = unit * other.data + origin
    filled = (fit(other).fill(other) - origin) / unit
    np.testing.assert_allclose(filled, fit(stars).fill(stars), atol=1e-3)


def test_scale_makes_up_for_mixed_units(rng):
    R, units = sample(planted(rng), rng, noise=0.3), np.logspace(-3, 3, 60)
    mixed = scipy.sparse.csr_array(R * units)
    found = fit(mixed, scale=True)
    np.testing.assert_allclose(found.fill(mixed) / units, fit(R, scale=True).fill(R), atol=1e-3)
    dense = np.where(R.toarray() == 0, np.nan, mixed.toarray())
    np.testing.assert_allclose(found.scale, np.nanstd(dense, axis=0, ddof=1))


@pytest.mark.parametrize(
    "convert",
    [
        scipy.sparse.csc_array,
        scipy.sparse.coo_matrix,
        scipy.sparse.lil_array,
        scipy.sparse.dok_array,
        lambda R: R.tobsr((1, 1)),
        lambda R: R.astype("u1"),
        lambda R: R.tocoo().astype("i8"),
    ],
)
def test_every_format_keeps_its_stored_zeros(convert, stars):
    given, zeros = convert(stars), stars.tocoo()
    found, is_zero = fit(given), zeros.data == 0
    assert is_zero.any()
    assert not found.fill(given, at=(zeros.row[is_zero], zeros.col[is_zero])).any()
    np.testing.assert_allclose(found.fill(given), fit(stars).fill(stars), atol=1e-6)


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
def test_the_padding_of_diagonals_is_not_stored(stars):
    stars.data += 1
    np.testing.assert_allclose(fit(stars.todia()).fill(stars.todia()), fit(stars).fill(stars))


def test_new_rows_are_predicted_each_on_its_own(rng):
    X = planted(rng)
    R = sample(X, rng)
    found = fit(R[:70])
    np.testing.assert_allclose(found.fill(R[70:]), X[70:], atol=1e-3)
    holed = np.where(R.toarray() == 0, np.nan, X)
    np.testing.assert_allclose(found.fill(holed[80]), found.fill(R)[80], atol=1e-9)
    np.testing.assert_allclose(found.transform(holed), found.transform(R), atol=1e-9)
    assert found.fill(R[:0]).shape == (0, 60) and found.transform(R[:0]).shape == (0, 2)


def test_empty_rows_and_columns_get_averages_and_change_nothing(rng):
    X = planted(rng, sizes=(0.1, 0.1))
    R = sample(X, rng)
    padded = R.copy()
    padded.resize((100, 75))
    found, alone = fit(padded), fit(R)
    filled = found.fill(padded)
    assert found.n_rows == 90 and not found.components[:, 60:].any()
    np.testing.assert_allclose(found.explained_variance, alone.explained_variance)
    np.testing.assert_allclose(filled[:90, 70], X.mean(axis=1), atol=1e-3)
    np.testing.assert_allclose(filled[95, :60], X.mean(axis=0), atol=1e-3)
    np.testing.assert_allclose([filled[95, 70], found.mean[70]], X.mean(), atol=1e-3)


@pytest.mark.parametrize(
    "table", [[[4.0]], [[4, 0, 0]], [[4], [0], [4]], [[4, 0], [0, 4]], [[4, 4, 0], [0, 0, 0]]]
)
def test_degenerate_tables(table):
    R = scipy.sparse.csr_array(table)
    found = fit(R, min(R.shape), whiten=True)
    np.testing.assert_allclose(found.fill(R), 4)
    np.testing.assert_allclose(found.transform(R), 0, atol=1e-6)


@pytest.mark.parametrize("n", [1, 15])
def test_equal_rows_have_no_variance(n, rng):
    X = np.tile(1e4 + rng.standard_normal(20), (n, 1))
    found = fit(scipy.sparse.csr_array(X), 1, tol=1e-6)
    assert found.singular_values[0] < 1e-9 and found.explained_variance_ratio[0] <= 1 + 1e-9
    np.testing.assert_allclose(found.mean, X[0], rtol=1e-14)


def test_a_huge_table_is_never_dense(rng):
    places = rng.choice(30_000, 300, replace=False), rng.choice(20_000, 200, replace=False)
    small = sample(planted(rng, (300, 200)), rng, 0.1, 0.3).tocoo()
    at = places[0][small.row], places[1][small.col]
    R = scipy.sparse.coo_array((small.data, at), shape=(30_000, 20_000))
    tracemalloc.start()
    found = fit(R)
    found.transform(R), found.fill(R, at=(np.arange(20_000), np.arange(20_000)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * 8 * (R.nnz + sum(R.shape) * 4**2)


@pytest.mark.parametrize("missing", ["unstored", "fit", "raise"])
def test_places_are_those_of_the_filled_table(missing, rng):
    X = planted(rng)
    R = sample(X, rng, 0.7, 0.3)
    holed = np.where(R.toarray() == 0, np.nan, R.toarray())
    found = sl.pca({"unstored": R, "fit": holed, "raise": X}[missing], 2, missing=missing, rng=0)
    rows, columns = rng.integers(90, size=(25, 1)), rng.integers(60, size=8, dtype="u1")
    for given in (R, holed, pd.DataFrame(holed), dask.array.from_array(holed, 40)):
        filled = np.asarray(found.fill(given))
        np.testing.assert_allclose(found.fill(given, at=(rows, columns)), filled[rows, columns])
        np.testing.assert_allclose(found.fill(given, at=(3, 5)), filled[3, 5])
        assert found.fill(given, at=([], [])).shape == (0,)


@pytest.mark.parametrize(
    ("at", "error", "words"),
    [
        (([40], [0]), ValueError, "row 40, which is out of range"),
        (([0], [-1]), ValueError, "column -1, which is out of range"),
        (([0, 1], [0, 1, 2]), ValueError, "a column for each row"),
        (([0.0], [1]), TypeError, "integer positions"),
        (([True], [1]), TypeError, "integer positions"),
        (np.zeros((2, 2), int), TypeError, r"at=\(rows, columns\)"),
    ],
)
def test_bad_places_are_refused(at, error, words, stars):
    with pytest.raises(error, match=words):
        sl.pca(stars, 2).fill(stars, at=at)


def test_duplicates_are_refused_and_left_as_they_are(stars):
    found, parts = fit(stars), ([3.0, 4.0, 1.0], [2, 2, 0], [0, 2] + [3] * 39)
    csr = scipy.sparse.csr_array(parts, shape=stars.shape)
    for twice in (csr, csr.tocoo(), csr.tocsc()):
        for call in (fit, found.transform, found.fill, lambda R: found.fill(R, at=(0, 0))):
            with pytest.raises(ValueError, match="duplicate entries, 1 in all"):
                call(twice)
        assert twice.nnz == 3


def test_what_cannot_be_fitted_is_explained(stars):
    found = fit(stars)
    with pytest.raises(TypeError, match='missing="fit"'):
        fit(stars.toarray())
    with pytest.raises(TypeError, match="stream"):
        fit(iter([stars]))
    with pytest.raises(ValueError, match="pass a rank"):
        fit(stars, None, variance=0.9)
    with pytest.raises(ValueError, match="no weights"):
        fit(stars, row_weights=np.arange(40))
    with pytest.raises(ValueError, match="rank=31 exceeds"):
        fit(stars, 31)
    with pytest.raises(ValueError, match="stores no entry"):
        fit(scipy.sparse.csr_array((3, 3)))
    stars.data[4] = np.nan
    for call in (fit, found.fill, found.transform):
        with pytest.raises(ValueError, match="stores NaN"):
            call(stars)


def test_a_sentinel_value_is_reported(stars):
    stars.data[4] = -9999
    with pytest.warns(sl.ConvergenceWarning, match="X has an entry"):
        assert not fit(stars).converged


def test_a_fit_that_is_cut_short_says_so(rng, monkeypatch):
    monkeypatch.setattr(rounds, "MOST_ROUNDS", 4)
    with pytest.warns(sl.ConvergenceWarning, match="did not settle"):
        assert not fit(sample(planted(rng), rng)).converged


def test_the_last_look_catches_rounds_that_claim_a_wrong_model(stars, monkeypatch):
    def wrongly(*arguments, fitted=unstored_rounds.fitted):
        features, converged = fitted(*arguments)
        means = features.means.copy()
        means[::2, -1] += 10
        return replace(features, means=means, moments=outer_products(means.T).T), converged

    monkeypatch.setattr(unstored_rounds, "fitted", wrongly)
    with pytest.warns(sl.ConvergenceWarning, match="once they are hidden"):
        assert not fit(stars).converged


@pytest.mark.parametrize("dtype", ["f4", "c16"])
def test_files_and_pickles_fill_alike(dtype, stars, tmp_path):
    R = stars.astype(dtype)
    found = fit(R, scale=True)
    sl.save(found, tmp_path / "pca.npz")
    for copy in (sl.load(tmp_path / "pca.npz"), pickle.loads(pickle.dumps(found))):
        np.testing.assert_array_equal(copy.fill(R), found.fill(R))
        np.testing.assert_array_equal(copy.transform(R), found.transform(R))


def test_the_estimator_takes_the_option(stars):
    estimator, found = PCA(2, missing="unstored", random_state=0), fit(stars)
    scores = estimator.fit_transform(stars)
    np.testing.assert_allclose(abs(scores), abs(found.transform(stars)), atol=0.05)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(estimator)).transform(stars), scores)


def test_the_estimator_scores_a_row_by_the_density_of_its_known_entries(rng):
    R = sample(planted(rng, (400, 20)), rng, 0.6, 0.5)
    estimator, row = PCA(2, missing="unstored", random_state=0).fit(R), R[[0]]
    # With features that are certain, the bound is the density itself.
    model = estimator.result_._ratings_model
    model.moments[...] = outer_products(model.means.T).T
    unit, origin, f = model.unit[0], model.origin[0], model.means[row.indices]
    covariance = unit**2 * (f[:, :-1] @ f[:, :-1].T + model.noise * np.eye(row.nnz))
    density = multivariate_normal(origin + unit * f[:, -1], covariance).logpdf(row.data)
    assert estimator.score(row) == pytest.approx(density)


def test_a_start_may_span_empty_rows_and_columns(rng):
    X = planted(rng, (30, 60))
    is_known = rng.random(X.shape) < 0.6
    is_known[3], is_known[:, 5] = False, False
    R, table = stored(X, is_known), np.where(is_known, X, np.nan)
    for given, missing in ((R, "unstored"), (R.T, "unstored"), (table, "fit")):
        options = {"missing": missing, "method": "krylov", "rng": 0}
        start = sl.svd(X if given.shape == X.shape else X.T, 2)
        cold, warm = (sl.pca(given, 2, start=x, **options) for x in (None, start))
        np.testing.assert_allclose(warm.singular_values, cold.singular_values, rtol=2e-3)


def test_no_probes_are_spent_on_an_error_that_is_known(rng, monkeypatch):
    monkeypatch.delattr("sketchlin.lowrank.tail._probes")
    R = sample(planted(rng, (900, 700)), rng, share=0.05, noise=0.1)
    p = fit(R)
    table = p.fill(R) - p.mean
    left_out = table - table @ p.components.T @ p.components
    assert p.error == pytest.approx(np.linalg.norm(left_out) / np.linalg.norm(table), rel=1e-3)
