import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.sparse
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import sketchlin as sl
from sketchlin import plot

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
    "spectrum": lambda X, **where: plot.spectrum(sl.svd(X, 3), **where),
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
