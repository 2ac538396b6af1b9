"""By default, a few odd rows take no cluster, and a small true cluster still does."""

import numpy as np
import pytest
import scipy.sparse
from sklearn import datasets
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import scale

import sketchlin as sl
from sketchlin.spectral import model, outliers
from sketchlin.spectral.cover import Cover
from tests.spectral.shapes import moons, rings, same_partition


def touching_blobs(rng, n=1000):
    truth = np.arange(n) % 2
    return rng.standard_normal((n, 2)) + 4.0 * truth[:, None], truth


def agreement(X, truth, seed):
    """Rows beyond those of `truth` are outliers, and any label will do for them."""
    labels = sl.spectral_clustering(X, truth.max() + 1, rng=seed)
    return adjusted_rand_score(truth, labels[: len(truth)])


def with_sentinels(X, rng, share, columns):
    rows = X[rng.choice(len(X), int(share * len(X)))]
    rows[np.arange(len(rows)), rng.integers(columns, size=len(rows))] = -999
    return rows


OUTLIERS = {
    "a pair": lambda X, rng: [[60, 60], [60, 61]],
    "five": lambda X, rng: rng.uniform(-100, 100, (5, 2)),
    "a scattered hundredth": lambda X, rng: rng.uniform(-30, 30, (len(X) // 100, 2)),
    "a near clump": lambda X, rng: rng.normal([-8, 8], 0.3, (len(X) // 200, 2)),
    "a far clump": lambda X, rng: rng.normal(500, 1, (len(X) // 70, 2)),
    "a repeated point": lambda X, rng: np.tile([-8, 8], (len(X) // 70, 1)),
    "a few sentinels": lambda X, rng: with_sentinels(X, rng, 0.01, 2),
    "sentinels in each column": lambda X, rng: with_sentinels(X, rng, 0.04, 2),
    "many sentinels": lambda X, rng: with_sentinels(X, rng, 0.06, 1),
    "rows of nothing but sentinels": lambda X, rng: np.full((len(X) // 20, 2), -999),
}


@pytest.mark.parametrize("shape", [touching_blobs, moons])
@pytest.mark.parametrize("n", [1000, 6000])
@pytest.mark.parametrize("kind", OUTLIERS)
def test_outliers_take_no_cluster(rng, seed, shape, n, kind):
    X, truth = shape(rng, n)
    assert agreement(np.vstack([X, OUTLIERS[kind](X, rng)]), truth, seed) > 0.95


def test_scattered_outliers_that_no_gap_sets_apart(rng, seed):
    X, truth = touching_blobs(rng, 4000)
    tables = [np.vstack([X, scatter]) for scatter in rng.uniform(-25, 25, (20, 80, 2))]
    # A dense patch passes for a cluster in under 1% of tables; in four, with a chance under 5e-5.
    assert sum(agreement(table, truth, seed) < 0.95 for table in tables) <= 3


@pytest.mark.parametrize("kind", OUTLIERS)
def test_outliers_take_no_coordinate(rng, seed, kind):
    X, truth = touching_blobs(rng)
    X = np.vstack([X, OUTLIERS[kind](X, rng)])
    result = sl.spectral_embedding(X, 1, rng=seed)
    assert abs(np.corrcoef(result.embedding[:1000, 0], truth)[0, 1]) > 0.95
    assert abs(result.embedding).max() < 2
    np.testing.assert_allclose(result.transform(X), result.embedding, atol=1e-8)


@pytest.mark.parametrize("share", [0, 0.05])
@pytest.mark.parametrize(
    ("load", "least"), [(datasets.load_breast_cancer, 0.7), (datasets.load_wine, 0.85)]
)
def test_real_tables(rng, seed, load, least, share):
    X, truth = load(return_X_y=True)
    X = scale(X)
    assert (
        agreement(np.vstack([X, with_sentinels(X, rng, share, X.shape[1])]), truth, seed) >= least
    )


@pytest.mark.parametrize(("n", "empty"), [(450, 1), (450, 20), (1500, 10)])
@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
def test_empty_rows_among_unit_rows(rng, seed, n, empty, container):
    truth = np.arange(n) % 3
    X = 0.5 * rng.standard_normal((3, 384))[truth] + rng.standard_normal((n, 384))
    X = np.pad(X / np.linalg.norm(X, axis=1)[:, None], ((0, empty), (0, 0)))
    assert agreement(container(X), truth, seed) == 1


@pytest.mark.parametrize("count", [2, 3, 4, 5])
@pytest.mark.parametrize("copies", [1, 100, 3000])
def test_repeated_points_get_every_label(seed, count, copies):
    X = np.repeat([0, 1, 3, 7, 15, 31.0], copies)[:, None]
    labels = sl.spectral_clustering(X, count, rng=seed).reshape(6, copies)
    assert (labels == labels[:, :1]).all()
    assert np.count_nonzero(np.diff(labels[:, 0])) + 1 == len(np.unique(labels)) == count


@pytest.mark.parametrize(("n", "width"), [(200, 5), (1000, 2), (1000, 30), (10_000, 2)])
@pytest.mark.parametrize(("distance", "spread"), [(15, 1), (15, 0), (1000, 1)])
def test_a_cluster_of_three_in_a_hundred_is_found(rng, seed, n, width, distance, spread):
    truth = np.where(np.arange(n) < 0.03 * n, 2, np.arange(n) % 2)
    centres = np.pad([[0, 0], [12, 0], [0, distance]], ((0, 0), (0, width - 2)))
    X = centres[truth] + np.array([1, 1, spread])[truth, None] * rng.standard_normal((n, width))
    assert agreement(np.vstack([X, np.full((2, width), -300)]), truth, seed) == 1


def test_several_small_loose_clusters_are_no_scatter(rng, seed):
    truth = np.repeat(np.arange(6), [2000, 2000, 60, 60, 60, 60])
    centres = np.array([[-4, 0], [4, 0], [0, 16], [0, -16], [18, 0], [-18, 0]])
    X = centres[truth] + np.where(truth < 2, 1, 2)[:, None] * rng.standard_normal((4240, 2))
    assert agreement(np.vstack([X, rng.uniform(-24, 24, (30, 2))]), truth, seed) > 0.95


@pytest.mark.parametrize("sizes", [(97, 3), (50, 47, 3), (194, 6)])
def test_a_cluster_of_a_few_points_is_found_in_many_columns(rng, seed, sizes):
    truth = np.repeat(np.arange(len(sizes)), sizes)
    X = 20 * np.eye(100)[truth] + rng.standard_normal((len(truth), 100))
    assert agreement(X, truth, seed) == 1


@pytest.mark.parametrize("container", [np.float32, scipy.sparse.csr_array])
@pytest.mark.parametrize(("width", "few"), [(2, 12), (2, 6), (70, 12)])
def test_a_far_clump_is_the_cluster_that_the_rest_lack(rng, seed, container, width, few):
    truth = np.repeat([0, 1, 2], [600, 600, few])
    centres = np.pad([[0, 0], [30, 0], [0, 2000]], ((0, 0), (0, width - 2)))
    X = centres[truth] + rng.standard_normal((len(truth), width))
    assert agreement(container(np.vstack([X, with_sentinels(X, rng, 0.005, 1)])), truth, seed) == 1


def test_a_clump_with_too_few_landmarks_for_its_links_is_found(rng, seed):
    truth = np.repeat([0, 1, 2], [2000, 2000, 20])
    X = 20 * np.eye(20)[truth] + rng.standard_normal((len(truth), 20))
    assert agreement(X, truth, seed) == 1


@pytest.mark.parametrize("groups", [3, 12])
def test_a_far_clump_takes_no_cluster_from_points_that_have_more(rng, seed, groups):
    truth = np.repeat(np.arange(groups + 1), [1200 // groups] * groups + [8])
    X = 30 * np.eye(groups + 1)[truth] + rng.standard_normal((len(truth), groups + 1))
    X[-8:] += 2000
    assert len(set(sl.spectral_clustering(X, 2, rng=seed)[:-8])) == 2


def test_more_landmarks_find_a_smaller_cluster(rng, seed):
    truth = np.repeat([0, 1], [5000, 25])
    X = rng.standard_normal((len(truth), 2)) + 10 * truth[:, None]
    assert same_partition(sl.spectral_clustering(X, 2, size=800, rng=seed), truth)


def test_more_landmarks_lower_the_size_limit(rng, seed):
    # The rest has two clusters already, so the eigengap rule cannot restore the small one.
    X, truth = touching_blobs(rng, 4000)
    X = np.vstack([X, rng.normal([-8, 8], 0.3, (16, 2))])
    assert agreement(X, truth, seed) > 0.95
    labels = sl.spectral_clustering(X, 2, size=800, rng=seed)
    assert same_partition(labels, np.arange(len(X)) >= 4000)


def test_rings_with_noise_in_many_columns(rng, seed):
    X, truth = rings(rng, 3000)
    X = np.pad(X, ((0, 0), (0, 28)))
    X[:, 2:] = rng.normal(0, 0.09, (3000, 28))
    assert agreement(X, truth, seed) == 1


def many_rings(rng, count):
    truth, angles = np.arange(1000 * count) % count, rng.uniform(0, 2 * np.pi, 1000 * count)
    X = np.column_stack([np.cos(angles), np.sin(angles)]) * (1 + truth[:, None])
    return np.vstack([X + rng.normal(0, 0.05, X.shape), rng.uniform(-100, 100, (25, 2))]), truth


def test_five_rings(rng, seed):
    assert agreement(*many_rings(rng, 5), seed) == 1


def test_six_rings_need_evenly_spread_landmarks(rng, seed):
    # About 1% of tables get a flaw, so three of ten do with a chance of 1e-4.
    assert sum(agreement(*many_rings(rng, 6), seed) < 1 for _ in range(10)) <= 2


def judged(rng, extra):
    """Whether the rows `extra` beside 1,000 normal ones are outliers, and are a compact group."""
    X = np.vstack([rng.standard_normal((1000, 2)), extra])
    cover, limits = Cover.of(X, len(X), None, rng), outliers.size_limits(len(X), 2)
    is_extra = np.isin(np.arange(len(cover.landmarks.masses)), cover.cells[1000:])
    groups = outliers.Groups(is_extra.astype(int), np.where(is_extra, len(extra), 1000))
    is_outlier, compact = outliers.find_outliers(cover, groups, limits)
    assert not is_outlier[~is_extra].any() and len(set(is_outlier[is_extra])) == 1
    return is_outlier[is_extra][0], len(compact) == 1


def circle(count, radius):
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    return radius * np.column_stack([np.cos(angles), np.sin(angles)])


@pytest.mark.parametrize(
    ("make", "limit", "is_compact"),
    [
        pytest.param(lambda count: 7 + circle(count, 0.5), 8, True, id="ordinary"),
        pytest.param(lambda count: 100 + circle(count, 0.5), 22, True, id="remote"),
        pytest.param(lambda count: circle(count, 10), 22, False, id="scattered"),
        pytest.param(lambda count: np.tile([7, 8], (count, 1)), 22, False, id="one point"),
        pytest.param(lambda count: np.tile([7, 800], (count, 1)), 22, False, id="one far point"),
        pytest.param(lambda count: np.full((count, 2), -999), 111, False, id="only sentinels"),
        pytest.param(
            lambda count: np.column_stack([np.full(count, -999), np.linspace(0, 1, count)]),
            111,
            False,
            id="a column of sentinels",
        ),
    ],
)
def test_each_kind_of_group_has_its_size_limit(rng, make, limit, is_compact):
    assert judged(rng, make(limit)) == (True, is_compact)
    assert judged(rng, make(limit + 1)) == (False, False)


def test_eigenvectors_give_the_sizes_of_small_groups_in_any_basis(rng):
    sizes = np.array([480, 5, 10, 505])
    truth = np.repeat(np.arange(4), sizes)
    cover = Cover.of(np.arange(1000.0)[:, None], 1000, None, rng)
    indicators = np.eye(4)[truth] - sizes / 1000
    basis = np.linalg.qr(indicators @ rng.standard_normal((4, 3)))[0] * 1000**0.5
    groups = outliers.eigenvector_groups(cover, basis, outliers.size_limits(1000, 4))
    np.testing.assert_array_equal(groups.labels, np.array([-1, 0, 1, -1])[truth])
    # Without the constant eigenvector, a row's squared norm is n/size − 1.
    expected = np.where(sizes < 22, 1000 / (1000 / sizes - 1), np.inf)
    np.testing.assert_allclose(groups.sizes, expected[truth])


@pytest.mark.parametrize(
    ("costs", "count", "missing"),
    [
        ([1e-5, 1e-2, 1.1e-2, 1.2e-2], 1, 0),
        ([1e-5, 1e-2, 1.1e-2, 1.2e-2], 2, 1),
        ([1e-5, 1e-2, 1.1e-2, 1.2e-2], 3, 2),
        ([1e-2, 1.1e-2, 3e-2], 1, 1),
        ([1e-2, 4e-2, 9e-2], 1, 0),  # A drawn-out cloud has a best cut.
        ([1e-5, 1.1e-5, 1e-2], 1, 0),
        ([1e-2], 1, 0),
    ],
)
def test_clusters_are_missing_where_cuts_after_the_eigengap_tie(costs, count, missing):
    assert outliers.missing_clusters(np.array(costs), count) == missing


def test_an_eigenvector_to_spare_does_not_peel_a_cloud(rng, seed, monkeypatch):
    X = rng.standard_normal((8, 200))[np.arange(2000) % 8] + rng.standard_normal((2000, 200))
    solves, solve = [], model.neighbour_model
    monkeypatch.setattr(model, "neighbour_model", lambda *given: solves.append(1) or solve(*given))
    sl.spectral_embedding(X, 8, rng=seed)
    assert len(solves) < model._MOST_ROUNDS / 2
