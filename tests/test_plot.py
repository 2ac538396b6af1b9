from itertools import combinations

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import sketchlin as sl
from sketchlin import plot
from sketchlin import sklearn as sk

matplotlib.use("agg")


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture
def X():
    return np.random.default_rng(0).standard_normal((60, 12)) / np.arange(1, 13)


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().texts]


DRAWINGS = {
    "biplot": lambda X, **where: plot.biplot(sl.pca(X, 3), X, arrows=2, **where),
    "components": lambda X, **where: plot.components(sl.pca(X, 3), 1, **where)[0],
    "spectrum": lambda X, **where: plot.spectrum(sl.svd(X, 3), **where),
    "spectral_density": lambda X, **where: plot.spectral_density(
        sl.spectral_density(X.T @ X), **where
    ),
    "explained_variance": lambda X, **where: plot.explained_variance(sl.pca(X, 3), **where),
    "distance_distortion": lambda X, **where: plot.distance_distortion(X, X[:, :3], **where),
    "embedding": lambda X, **where: plot.embedding(X, **where),
    "segmentation": lambda X, **where: plot.segmentation(X, X > 0, **where),
}


@pytest.mark.parametrize("name", plot.__all__)
def test_each_takes_and_returns_axes(name, X, ax):
    assert DRAWINGS[name](X, ax=ax) is ax
    assert ax.has_data()
    assert plt.get_fignums() == []
    own = DRAWINGS[name](X)
    own.figure.canvas.draw()
    plt.close(own.figure)
    assert own.has_data()
    with pytest.raises(TypeError, match="ax is a Figure"):
        DRAWINGS[name](X, ax=ax.figure)


@pytest.mark.parametrize(
    ("source", "power"),
    [
        (lambda X: sl.svd(X, 12), 1),
        (lambda X: sl.pca(X, 12, center=False), 1),
        (lambda X: sl.RandomizedSVD(12, rng=0).fit(X), 1),
        (lambda X: sl.FrequentDirections(20).fit(X), 1),
        (lambda X: sk.TruncatedSVD(12).fit(X), 1),
        (lambda X: np.linalg.svdvals(X).tolist(), 1),
        (lambda X: sl.eigh(X.T @ X, 12), 2),
        (lambda X: sl.nystrom(X.T @ X, 12, rng=0), 2),
    ],
)
def test_spectrum_shows_the_values(source, power, X, ax):
    (line,) = plot.spectrum(source(X), ax=ax).lines
    assert_array_equal(line.get_xdata(), np.arange(1, 13))
    assert_allclose(line.get_ydata(), np.linalg.svdvals(X) ** power, rtol=1e-3)
    assert ax.get_ylabel() == ("singular value" if power == 1 else "eigenvalue")
    assert ax.get_yscale() == "log"


def test_spectrum_hides_no_negative_value(ax):
    assert plot.spectrum([0.0, 0.0], ax=ax).get_yscale() == "linear"
    plot.spectrum([3.0, -2.0], ax=ax, label="indefinite")
    plot.spectrum([3.0, 2.0], ax=ax, label="definite", marker="x")
    assert ax.get_yscale() == "linear"
    assert legend_of(ax) == ["indefinite", "definite"]


@pytest.mark.parametrize("rank", [2, 0])
def test_spectrum_draws_the_noise_threshold(rank, rng, ax):
    X = rng.standard_normal((300, 40))
    X += rng.standard_normal((300, rank)) @ rng.standard_normal((rank, 40))
    result = sl.pca(X, "auto", rng=rng)
    plot.spectrum(result, ax=ax).figure.draw_without_rendering()
    assert len(ax.lines[0].get_ydata()) == rank
    assert_array_equal(ax.lines[1].get_ydata(), result.noise_threshold)
    assert ax.get_ylim()[0] < result.noise_threshold < ax.get_ylim()[1]
    assert legend_of(ax) == ["noise threshold"]


def test_explained_variance_shows_shares_and_their_total(X, ax):
    variances = np.linalg.eigvalsh(np.cov(X.T))[::-1]
    plot.explained_variance(sl.pca(X, 12), ax=ax)
    assert_allclose([bar.get_height() for bar in ax.patches], variances / variances.sum())
    assert_allclose(ax.lines[0].get_ydata(), np.cumsum(variances) / variances.sum())


@pytest.mark.parametrize(
    "container", [np.asarray, scipy.sparse.coo_array, lambda X: 1j * X, lambda X: 1e200 * X]
)
def test_distortion_counts_every_distinct_pair(container, X, ax):
    X[1] = X[0]
    plot.distance_distortion(container(X), container(2 * X), eps=0.25, ax=ax)
    assert sum(bar.get_height() for bar in ax.patches) == 60 * 59 / 2 - 1
    assert_allclose([bar.get_x() for bar in ax.patches], 4, rtol=2e-3)
    assert [line.get_xdata()[0] for line in ax.lines] == [0.75, 1.25]


def test_distortion_samples_large_inputs(X, ax):
    plot.distance_distortion(X, X[:, :3], size=10, rng=0, ax=ax)
    assert sum(bar.get_height() for bar in ax.patches) == 45


def test_embedding_gives_each_class_its_points(X, ax):
    result, labels = sl.spectral_embedding(X, 2, rng=0), np.array(["b", "a", "c"] * 20)
    plot.embedding(result, labels, ax=ax)
    assert legend_of(ax) == ["a", "b", "c"]
    for name, points in zip("abc", ax.collections, strict=True):
        assert_array_equal(points.get_offsets(), result.embedding[labels == name])


def test_embedding_shows_any_class_name(X, ax):
    plot.embedding(X, ["_other", "$5_$9"] * 30, ax=ax).figure.draw_without_rendering()
    assert len(legend_of(ax)) == 2


def test_embedding_gives_a_quantity_a_colour_bar(X, ax):
    plot.embedding(X, X[:, 2], ax=ax)
    assert_array_equal(ax.collections[0].get_array(), X[:, 2])
    assert len(ax.figure.axes) == 2


def test_embedding_takes_sparse_points(X, ax):
    plot.embedding(scipy.sparse.coo_array(X), ax=ax)
    assert_array_equal(ax.collections[0].get_offsets(), X[:, :2])


def test_estimators_are_drawn_by_their_own_attributes(X, ax):
    truncated, kernel = sk.TruncatedSVD(3).fit(X + 1), sk.KernelPCA(3).fit(X)
    plot.explained_variance(truncated, ax=ax)
    assert_allclose([bar.get_height() for bar in ax.patches], truncated.explained_variance_ratio_)
    assert_array_equal(plot.spectrum(kernel, ax=ax).lines[-1].get_ydata(), kernel.eigenvalues_)
    spectral = sk.SpectralEmbedding(random_state=0).fit(X)
    plot.embedding(spectral, ax=ax)
    assert_array_equal(ax.collections[0].get_offsets(), spectral.embedding_)


@pytest.mark.parametrize("layout", [None, "constrained"])
@pytest.mark.parametrize("name", [int, "type {}".format])
def test_a_legend_of_25_classes_is_whole_and_covers_nothing(layout, name, X):
    figure = Figure((10, 4), layout=layout)
    left, right = figure.subplots(1, 2)
    plot.embedding(X, [name(row % 25) for row in range(60)], ax=left)
    figure.draw_without_rendering()
    assert legend_of(left) == [str(name(index)) for index in range(25)]
    assert len({tuple(points.get_facecolor()[0]) for points in left.collections}) == 25
    box = left.get_legend().get_window_extent()
    assert left.bbox.x1 < box.x0 < box.x1 < right.bbox.x0
    assert 0 < box.y0 < box.y1 < figure.bbox.y1


def names_of(ax):
    return [text for text in ax.texts if text.get_text()]


@pytest.mark.parametrize("whiten", [False, True])
@pytest.mark.parametrize(
    "fit", [lambda X, **how: sl.pca(X, 3, **how), lambda X, **how: sk.PCA(3, **how).fit(X)]
)
def test_a_biplots_points_times_its_arrows_give_the_data(fit, whiten, X, ax):
    table = pd.DataFrame(X, columns=list("abcdefghijkl"))
    plot.biplot(fit(table, whiten=whiten), table, pair=(2, 0), arrows=12, ax=ax)
    U, s, Vh = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)
    shares, part = s**2 / (s @ s), (U * s)[:, [0, 2]] @ Vh[[0, 2]]
    assert (ax.get_xlabel(), ax.get_ylabel()) == (
        f"PC3 ({shares[2]:.1%})",
        f"PC1 ({shares[0]:.1%})",
    )
    tips = {text.get_text(): text.xy for text in names_of(ax)}
    products = ax.collections[0].get_offsets().data @ np.transpose([tips[name] for name in table])
    assert_allclose(products / np.linalg.norm(products), part / np.linalg.norm(part), atol=1e-9)


def test_a_biplot_names_its_longest_arrows_legibly(X, ax):
    table = pd.DataFrame(X[:, [0, 0, 0, 1, 11]]).add_prefix("a rather long name ")
    plot.biplot(sl.pca(table, 2), table, arrows=4, ax=ax).figure.draw_without_rendering()
    assert sorted(text.get_text() for text in names_of(ax)) == list(table)[:4]
    boxes = [text.get_window_extent() for text in names_of(ax)]
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
    assert all(ax.bbox.x0 < box.x0 and box.x1 < ax.bbox.x1 for box in boxes)


def test_components_are_images_on_one_scale_without_the_unknown_columns(X):
    X[:, 5] = np.nan
    result = sl.pca(X, 3, missing="fit", rng=0)
    axes = plot.components(result, [2, 0], shape=(3, 4), ax=Figure().subplots(2))
    expected = np.where(np.arange(12) == 5, np.nan, result.components[[2, 0]]).reshape(2, 3, 4)
    for ax, index, field in zip(axes, [2, 0], expected, strict=True):
        assert ax.get_title() == f"PC{index + 1} ({result.explained_variance_ratio[index]:.1%})"
        assert_array_equal(ax.images[0].get_array().filled(np.nan), field)
        assert_array_equal(ax.images[0].get_clim(), np.nanmax(abs(expected)) * np.array([-1, 1]))


def test_a_map_is_drawn_on_its_coordinates(X, ax):
    X[:, 0] = np.nan
    coords = {"time": range(60), "lon": [170, 180, -170, -160], "lat": [30, 20, 10]}
    field = xr.DataArray(X.reshape(60, 4, 3), coords)
    result = sl.pca(field, 2, samples="time", missing="fit", output="input", rng=0)
    plot.components(result, ax=ax)
    (mesh,) = ax.collections
    expected = result.components[0].sortby(["lat", "lon"]).T
    assert_array_equal(mesh.get_array().filled(np.nan), expected)
    assert_array_equal(mesh.get_coordinates()[:, 0, 1], [5, 15, 25, 35])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("lon", "lat")
    (longest,) = names_of(plot.biplot(result, field, arrows=1, ax=Figure().gca()))
    assert longest.get_text() in ("170, 20", "170, 10")


def test_coordinates_that_are_names_give_bars(X, ax):
    table = xr.DataArray(X, {"cell": range(60), "gene": list("lkjihgfedcba")})
    plot.components(sl.pca(table, 1, output="input"), ax=ax)
    assert "".join(text.get_text() for text in ax.get_xticklabels()) == "lkjihgfedcba"


def test_rows_may_have_several_axes(X, ax):
    tokens, labels = X.reshape(20, 3, 12), np.tile([0, 1, 2], (20, 1))
    result = sl.pca(tokens, 2, samples=(0, 1))
    plot.biplot(result, tokens, labels, arrows=0, ax=ax)
    assert_array_equal(ax.collections[1].get_offsets(), result.transform(tokens)[:, 1])


def test_components_of_three_axes_are_cut(X, ax):
    result = sl.pca(X, 1)
    plot.components(result, shape=(2, 2, 3), at={2: 1}, ax=ax)
    assert_array_equal(ax.images[0].get_array(), result.components.reshape(2, 2, 3)[..., 1])
    assert ax.get_title().endswith("axis 2 at 1")


def test_components_of_named_columns_are_bars(X):
    estimator = sk.PCA(5).fit(pd.DataFrame(X, columns=list("abcdefghijkl")))
    axes = plot.components(estimator)
    plt.close(axes[0].figure)
    assert list(axes) == axes[0].figure.axes
    assert_array_equal(
        [[bar.get_height() for bar in ax.patches] for ax in axes], estimator.components_
    )
    assert "".join(text.get_text() for text in axes[-1].get_xticklabels()) == "abcdefghijkl"


def test_a_dead_pixel_leaves_the_picture_its_contrast(ax):
    image = np.tile(np.linspace(0, 1, 40), (30, 1))
    image[7, 7] = -999
    plot.segmentation(image, np.zeros(image.shape, int), ax=ax)
    assert np.ptp(ax.images[0].get_array()[0, :, 0]) > 0.5


@pytest.mark.parametrize("channels", [(), (2,), (3,), (4,)])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.float32])
def test_segmentation_tints_and_outlines_regions(channels, dtype, ax):
    labels = np.repeat([[7, 3]], 1500, axis=1).repeat(6, axis=0)
    plot.segmentation(np.full(labels.shape + channels, 200, dtype), labels, ax=ax)
    row = ax.images[0].get_array()[0]
    assert_array_equal(np.flatnonzero((row == 1).all(axis=1)), [len(row) // 2])
    assert (row[0] != row[-1]).any()
    assert ax.get_xlim() == (-0.5, 2999.5)


@pytest.mark.parametrize(
    ("draw", "error", "message"),
    [
        (lambda X: plot.spectrum(X), ValueError, "call svd first"),
        (lambda X: plot.spectrum([1.0, np.nan]), ValueError, "values contains NaN"),
        (lambda X: plot.spectrum(sl.FrequentDirections(3)), ValueError, "fit"),
        (lambda X: plot.explained_variance(sl.svd(X, 2)), TypeError, "result of pca"),
        (lambda X: plot.explained_variance(sk.PCA()), TypeError, "fitted estimator"),
        (lambda X: plot.biplot(sl.pca(X, 1), X), ValueError, "has rank 1"),
        (lambda X: plot.biplot(sl.pca(X, 3), X, pair=(0, 1, 2)), ValueError, "two indices"),
        (lambda X: plot.biplot(sl.pca(X, 2), X, [0, 1]), ValueError, "labels has shape"),
        (lambda X: plot.biplot(sl.pca(1j * X, 2), 1j * X), TypeError, "complex"),
        (lambda X: plot.components(sl.pca(X, 2), 3), ValueError, "has rank 2"),
        (lambda X: plot.components(sl.pca(X, 2), shape=(5, 5)), ValueError, "12 entries"),
        (lambda X: plot.components(sl.pca(X, 2), at={"depth": 0}), ValueError, "name some"),
        (lambda X: plot.components(sl.pca(X, 2), 2, ax=Figure().gca()), ValueError, "1 Axes"),
        (lambda X: plot.embedding(sk.PCA(2).fit(X)), TypeError, "its transform"),
        (lambda X: plot.distance_distortion(X, X[1:]), ValueError, "Y has 59 rows"),
        (lambda X: plot.distance_distortion(0 * X, X), ValueError, "coincide"),
        (lambda X: plot.distance_distortion(X, X, eps=-1), ValueError, "eps=-1"),
        (lambda X: plot.embedding(X[:, :1]), ValueError, "two columns"),
        (lambda X: plot.embedding(sl.eigh(X.T @ X, 2)), TypeError, "points is a EighResult"),
        (lambda X: plot.embedding(X, [0, 1]), ValueError, "labels has shape"),
        (lambda X: plot.segmentation(X[0], X[0]), ValueError, "image has shape"),
        (lambda X: plot.segmentation(X, X.T), ValueError, "labels has shape"),
    ],
)
def test_bad_input_is_refused_before_a_figure_opens(draw, error, message, X):
    with pytest.raises(error, match=message):
        draw(X)
    assert plt.get_fignums() == []
