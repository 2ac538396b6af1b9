"""What `pca(missing="fit")` finds, against the table before its entries were hidden."""

import pickle
from dataclasses import replace

import dask.array
import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer

import sketchlin as sl
from sketchlin._linalg.seeds import gaussian
from sketchlin.lowrank.missing import rounds
from sketchlin.lowrank.missing.systems import Systems, outer_products, unpacked


def low_rank(rng, shape=(120, 30), rank=3, noise=0.0, dtype="f8"):
    (n, d), dtype = shape, np.dtype(dtype)
    signal = gaussian(rng, (n, rank), dtype) @ gaussian(rng, (rank, d), dtype)
    return 5 + signal + noise * gaussian(rng, shape, dtype)


def hide(X, rng, share=0.2):
    return np.where(rng.random(X.shape) < share, np.nan, X)


def fit(X, rank=3, **options):
    return sl.pca(X, rank, missing="fit", rng=0, **options)


def held_out_error(filled, holed, X):
    return np.sqrt(np.mean(np.abs(filled - X)[np.isnan(holed)] ** 2))


@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_systems_agree_with_lapack(dtype, rng):
    vectors, sides = (gaussian(rng, (4, 6), np.dtype(dtype)) for _ in range(2))
    ridge = 1 + rng.random((4, 6))
    systems = Systems(outer_products(vectors), ridge)
    for i, v in enumerate(vectors.T):
        inverse = np.linalg.inv(np.outer(v, v.conj()) + np.diag(ridge[:, i]))
        np.testing.assert_allclose(unpacked(systems.inverses()[:, i], 4), inverse, atol=1e-13)
        np.testing.assert_allclose(systems.solve(sides)[:, i], inverse @ sides[:, i], atol=1e-13)


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
@pytest.mark.parametrize("shape", [(120, 30), (30, 120)])
def test_a_low_rank_table_is_recovered(shape, dtype, rng):
    X = low_rank(rng, shape, dtype=dtype)
    holed = hide(X, rng, 0.3)
    given = holed.copy()
    found, whole = fit(holed), sl.pca(X, 3)
    filled, known = found.fill(holed), ~np.isnan(holed)
    assert found.converged
    assert filled.dtype == found.components.dtype == found.transform(holed).dtype == X.dtype
    np.testing.assert_allclose(found.singular_values, whole.singular_values, rtol=1e-3)
    np.testing.assert_allclose(found.mean, whole.mean, atol=1e-3)
    np.testing.assert_allclose(filled, X, atol=1e-3)
    np.testing.assert_array_equal(filled[known], X[known])
    np.testing.assert_array_equal(holed, given)


@pytest.mark.parametrize("center", [True, False])
def test_the_result_is_the_pca_of_the_completed_table(center, rng):
    holed = hide(low_rank(rng, noise=0.5), rng)
    found = fit(holed, center=center, method="exact")
    filled = found.fill(holed)
    plain = sl.pca(filled, 3, center=center, method="exact")
    np.testing.assert_allclose(found.singular_values, plain.singular_values, rtol=1e-5)
    np.testing.assert_allclose(found.mean, plain.mean, atol=1e-3)
    np.testing.assert_allclose(found.error, plain.error, rtol=1e-4)
    np.testing.assert_allclose(found.transform(holed), found.transform(filled), atol=1e-10)


def test_without_gaps_it_is_the_ordinary_answer_and_takes_rows_with_gaps(rng):
    X = low_rank(rng, noise=0.01)
    found, plain, holed = fit(X), sl.pca(X, 3, rng=0), hide(X, rng)
    np.testing.assert_array_equal(found.components, plain.components)
    np.testing.assert_array_equal(found.transform(X), plain.transform(X))
    np.testing.assert_allclose(found.transform(holed), plain.transform(X), atol=0.1)
    np.testing.assert_array_equal(plain.fill(holed), found.fill(holed))
    with pytest.raises(ValueError, match="NaN"):
        plain.transform(holed)


@pytest.mark.parametrize("rank", [15, 30])
def test_too_high_a_rank_does_not_overfit(rank, rng):
    X = low_rank(rng, noise=0.5)
    holed = hide(X, rng, 0.5)
    with pytest.warns(sl.ConvergenceWarning, match="too little about component"):
        fits = fit(holed), fit(holed, rank)
    right, high = (held_out_error(found.fill(holed), holed, X) for found in fits)
    assert high < 1.05 * right < 0.75


def test_noise_is_filled_with_its_mean(rng):
    X = rng.standard_normal((100, 20))
    holed = hide(X, rng)
    by_means = held_out_error(np.nanmean(holed, axis=0), holed, X)
    assert held_out_error(fit(holed, 5).fill(holed), holed, X) < 1.03 * by_means


@pytest.mark.parametrize("scale", [False, True])
def test_columns_of_very_different_sizes_get_no_wild_values(scale, rng):
    X = load_breast_cancer().data
    holed = hide(X, rng)
    by_means = held_out_error(np.nanmean(holed, axis=0), holed, X)
    assert held_out_error(fit(holed, 5, scale=scale).fill(holed), holed, X) < by_means / 2


def test_scale_is_that_of_the_known_entries_and_whitening_gives_unit_variance(rng):
    holed, units = hide(low_rank(rng, noise=0.3), rng), np.logspace(-6, 6, 30)
    holed[:, 4] = holed[:, 4] * 0 + 0.1
    found, other = (fit(holed * unit, scale=True, whiten=True) for unit in (1, units))
    expected = np.where(np.arange(30) == 4, 1, np.nanstd(holed, axis=0, ddof=1))
    np.testing.assert_allclose(found.scale, expected)
    np.testing.assert_allclose(other.fill(holed * units) / units, found.fill(holed), atol=1e-3)
    np.testing.assert_allclose(found.transform(holed).std(axis=0, ddof=1), 1, atol=2e-3)


@pytest.mark.parametrize(
    ("dtype", "size"), [("f8", 1e300), ("f8", 1e-300), ("f4", 1e30), ("f4", 1e-30)]
)
def test_scaling_the_table_only_scales_the_values(dtype, size, rng):
    holed = hide(low_rank(rng, noise=0.3, dtype=dtype), rng)
    plain, scaled = fit(holed), fit(holed * size)
    np.testing.assert_allclose(scaled.singular_values / size, plain.singular_values, rtol=1e-3)
    np.testing.assert_allclose(scaled.fill(holed * size) / size, plain.fill(holed), atol=1e-2)


@pytest.mark.parametrize(
    "options", [{}, {"scale": True, "whiten": True}, {"center": False}, {"method": "krylov"}]
)
def test_empty_columns_and_rows_change_nothing(options, rng):
    sea = hide(low_rank(rng, noise=0.3), rng)
    world = np.pad(sea, ((40, 0), (0, 25)), constant_values=np.nan)
    found, alone = fit(world, **options), fit(sea, **options)
    np.testing.assert_allclose(found.explained_variance, alone.explained_variance, rtol=1e-6)
    assert not found.components[:, 30:].any()
    scores, filled = found.transform(world), found.fill(world)
    assert not scores[:40].any()
    np.testing.assert_array_equal(filled[0], found.mean)
    for table in (filled, found.inverse_transform(scores)):
        assert np.isnan(table[:, 30:]).all()
        assert np.isfinite(table[:, :30]).all()
    world[:, 30:] = 7
    np.testing.assert_allclose(found.transform(world), scores)
    assert (found.fill(world)[:, 30:] == 7).all()


@pytest.mark.parametrize("wrap", [np.asarray, lambda X: dask.array.from_array(X, 90)])
@pytest.mark.parametrize(
    "options", [{}, {"method": "krylov", "center": False}, {"method": "exact"}]
)
@pytest.mark.parametrize(("shape", "dtype"), [((400, 150), "f4"), ((150, 400), "c16")])
def test_land_leaves_the_pca_of_the_sea(shape, dtype, options, wrap, rng):
    world = low_rank(rng, shape, noise=1.0, dtype=dtype)
    rows, columns = (rng.random(length) < 0.6 for length in shape)
    sea = world[rows][:, columns]
    world[~rows] = world[:, ~columns] = np.nan
    found = fit(wrap(world), 5, **options)
    plain = sl.pca(sea, 5, method="exact", center=options.get("center", True))
    assert found.converged and found.n_rows == len(sea)
    np.testing.assert_allclose(found.singular_values, plain.singular_values, rtol=1e-3)
    np.testing.assert_allclose(found.error, plain.error, rtol=1e-3)
    scores = found.transform(world)[rows, :3]
    np.testing.assert_allclose(scores, plain.transform(sea)[:, :3], atol=0.05)


def test_a_rank_beyond_the_known_rows_gets_null_components(rng):
    X = np.pad(low_rank(rng, (2, 6)), ((0, 4), (0, 0)), constant_values=np.nan)
    found = fit(X, 4)
    np.testing.assert_allclose(found.components @ found.components.T, np.eye(4), atol=1e-12)
    np.testing.assert_allclose(found.singular_values[1:], 0, atol=1e-12)


def test_the_last_look_catches_rounds_that_claim_a_wrong_model(rng, monkeypatch):
    def wrongly(*arguments, fitted=rounds.fitted):
        right = fitted(*arguments)
        loadings, noise = right.model.loadings.copy(), right.model.noise.copy()
        loadings[:, 0] *= -30
        noise[0] *= 1e6
        return replace(right, model=replace(right.model, loadings=loadings, noise=noise))

    holed = hide(low_rank(rng, noise=0.3), rng)
    monkeypatch.setattr(rounds, "fitted", wrongly)
    with pytest.warns(sl.ConvergenceWarning, match="once they are hidden"):
        assert not fit(holed).converged


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ([[1, np.nan]], [[1, np.nan]]),
        ([[1], [np.nan], [3]], [[1], [2], [3]]),
        ([[2, np.nan], [2, 7], [np.nan, 7]], [[2, 7]] * 3),
        ([[0, np.nan], [0, 0]], [[0, 0]] * 2),
        ([[1, np.nan], [np.nan, 2]], [[1, 2]] * 2),
        ([[1, np.nan], [2, np.nan], [4, np.nan]], [[1, np.nan], [2, np.nan], [4, np.nan]]),
    ],
)
def test_degenerate_tables(table, expected):
    found = fit(table, min(np.shape(table)), whiten=True)
    np.testing.assert_allclose(found.fill(table), expected, atol=1e-3)
    assert np.isfinite(found.transform(table)).all()


def test_a_share_of_the_variance_finds_the_rank(rng):
    X = low_rank(rng, (200, 60), rank=9)
    holed = hide(X, rng, 0.3)
    found = fit(holed, None, variance=0.999)
    assert found.rank == 9
    np.testing.assert_allclose(found.fill(holed), X, atol=1e-2)


def test_new_rows_are_scored_each_on_its_own(rng):
    X = low_rank(rng)
    holed = hide(X, rng)
    found = fit(holed[:100])
    np.testing.assert_allclose(found.transform(holed[100:]), found.transform(X[100:]), atol=1e-3)
    np.testing.assert_allclose(found.transform(holed[101]), found.transform(holed)[101], atol=1e-9)
    np.testing.assert_allclose(found.fill(holed[101]), X[101], atol=1e-3)
    assert found.fill(holed[:0]).shape == (0, 30)
    assert found.transform(holed[:0]).shape == (0, 3)


@pytest.mark.filterwarnings("ignore:The floor of rounding hides")  # As 1e20 does, too.
@pytest.mark.parametrize("options", [{}, {"scale": True}, {"center": False}])
@pytest.mark.parametrize(("wild", "count"), [(-150, 1), (-9999, 4), (1e20, 1)])
def test_wild_entries_that_spoil_the_gaps_are_named(wild, count, options, rng, monkeypatch):
    monkeypatch.setattr(rounds, "MOST_ROUNDS", 20)
    holed = hide(low_rank(rng, noise=0.5), rng)
    holed[:count, 7] = wild
    with pytest.warns(sl.ConvergenceWarning, match="Column 7 .* wild entries"):
        assert not fit(holed, **options).converged


def test_a_rare_feature_is_not_wild(rng):
    holed = hide(np.c_[low_rank(rng, noise=0.5), np.zeros((120, 2))], rng)
    holed[:3, 30:] = [[1, 0], [1, 0], [9, 9]]
    assert fit(holed).converged


@pytest.mark.parametrize("kind", ["weak", "one column"])
def test_a_component_that_the_gaps_hide_is_reported(kind, rng):
    if kind == "weak":
        X = low_rank(rng, (200, 30), rank=1, noise=0.5) + 0.12 * rng.standard_normal((200, 1))
    else:  # So many rows that the known quarter of the column shows about half of its norm.
        X = np.c_[3 * rng.standard_normal(1000), low_rank(rng, (1000, 40), rank=1, noise=0.5)]
    with pytest.warns(sl.ConvergenceWarning, match="component 2 of 2"):
        found = fit(hide(X, rng, 0.75), 2, tol=0.01)
    assert not found.converged and found.singular_values[1] < sl.pca(X, 2).singular_values[1]


def test_further_rounds_move_no_value_by_tol():
    holed = hide(load_breast_cancer().data, np.random.default_rng(0))
    found, settled = fit(holed, 4), fit(holed, 4, tol=1e-6)
    np.testing.assert_allclose(found.singular_values, settled.singular_values, rtol=1e-3)


def test_a_fit_that_is_cut_short_says_so(rng, monkeypatch):
    monkeypatch.setattr(rounds, "MOST_ROUNDS", 4)
    with pytest.warns(sl.ConvergenceWarning, match="did not settle"):
        assert not fit(hide(low_rank(rng), rng, 0.6)).converged


@pytest.mark.parametrize("dtype", ["f4", "c16"])
def test_files_and_pickles_fill_alike(dtype, rng, tmp_path):
    holed = hide(low_rank(rng, noise=0.3, dtype=dtype), rng)
    holed[:, 0] = np.nan
    found = fit(holed, scale=True)
    sl.save(found, tmp_path / "pca.npz")
    for copy in (sl.load(tmp_path / "pca.npz"), pickle.loads(pickle.dumps(found))):
        np.testing.assert_array_equal(copy.fill(holed), found.fill(holed))
        np.testing.assert_array_equal(copy.transform(holed), found.transform(holed))


@pytest.mark.parametrize("ratio", [0.1, 0.05])
def test_a_weak_component_is_found_once_the_strong_ones_are_fitted(ratio, rng):
    X = rng.standard_normal((200, 4)) * ratio ** np.arange(4) @ rng.standard_normal((4, 30))
    found = fit(hide(X, rng, 0.4), 4)
    np.testing.assert_allclose(found.singular_values, sl.pca(X, 4).singular_values, rtol=1e-3)


@pytest.mark.parametrize("unit", [1e5, 1e9])
def test_a_column_in_large_units_does_not_drown_the_others(unit, rng):
    small = rng.standard_normal((300, 2)) @ rng.standard_normal((2, 20))
    table = np.c_[unit * rng.standard_normal(300), small + 0.01 * rng.standard_normal(small.shape)]
    hidden = rng.random(table.shape) < 0.4
    hidden[:, 0] = False
    X = np.where(hidden, np.nan, table)
    exact = np.linalg.svdvals(table - table.mean(axis=0))[:3]
    for fitted in (X, table):
        result = sl.pca(fitted, 3, missing="fit", rng=rng)
        np.testing.assert_allclose(result.singular_values, exact, rtol=3e-3)
        assert np.sqrt(np.mean((result.fill(X) - table)[hidden] ** 2)) < 0.02


def test_the_initial_model_gives_no_warning_of_its_own(rng):
    X = hide(low_rank(rng, noise=0.1), rng)
    X[3, 4] = 1e30
    with pytest.warns(sl.ConvergenceWarning) as caught:
        sl.pca(X, 1, missing="fit", rng=0)
    assert [str(each.message)[:13] for each in caught] == ["Column 4 of X"]
