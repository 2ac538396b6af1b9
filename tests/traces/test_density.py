"""`spectral_density` against the eigenvalues themselves."""

import math
import pickle
import warnings

import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import sketchlin as sl
from sketchlin import plot
from sketchlin.traces import density
from tests.traces.operators import as_operator, with_spectrum

N = 4200  # Too large for the exact route.
EVEN = np.linspace(0.1, 1, N)
SPECTRA = {
    "even": (EVEN, "f8"),
    "a gap": (np.r_[-EVEN[::2], 2 + EVEN[::2]], "c8"),
    "an outlier": (np.r_[100, EVEN[1:]], "f4"),
    "repeated": (np.r_[np.full(N // 2, 0.5), EVEN[::2]], "f8"),
    "huge": (1e200 * EVEN, "f8"),
}


@given(
    st.integers(1, 30),
    st.sampled_from(["f4", "f8", "c8", "c16"]),
    st.sampled_from([np.array, scipy.sparse.csc_array, as_operator]),
)
def test_a_small_matrix_is_exact(n, dtype, container):
    w = np.repeat(np.arange(n), 4)
    d = sl.spectral_density(container(with_spectrum(w, dtype).toarray()))
    assert np.allclose(d.nodes, w[::-1], rtol=0, atol=10 * n * np.finfo(dtype).eps)
    assert (d.weights == 1).all() and d.converged
    assert (d.count(0, 0).value, d.count(low=1).value, d.count().standard_error) == (
        4,
        4 * n - 4,
        0,
    )
    assert d.trace(np.sqrt).value == pytest.approx(np.sqrt(w).sum(), rel=1e-5)


@pytest.mark.parametrize("name", SPECTRA)
def test_every_answer_lies_within_its_error(name, rng):
    w, dtype = SPECTRA[name]
    M, unit = as_operator(with_spectrum(w, dtype)), np.median(abs(w))
    d = sl.spectral_density(M, tol=0.05, rng=rng)
    assert d.converged and d.weights.sum() == pytest.approx(N)
    assert scipy.stats.wasserstein_distance(d.nodes, w, d.weights) <= 0.05 * np.ptp(w)
    products, ends = M.products, [*np.sort(rng.choice(w, (20, 2))), (0.4999, 0.5001), (0.5, 0.5)]
    functions = np.abs, lambda x: np.exp(-((x / unit) ** 2)), lambda x: x > unit
    with warnings.catch_warnings(action="ignore", category=sl.ConvergenceWarning):
        answers = [(d.count(a, b), ((a <= w) & (w <= b)).sum()) for a, b in ends]
        answers += [(d.trace(f), f(w).sum()) for f in functions]
    for answer, exact in answers:
        # Student's t of 15 degrees passes 7 with a chance of 4e-6.
        assert abs(answer.value - exact) <= 7 * answer.standard_error + 1e-6 * exact
        assert not answer.converged or abs(answer.value - exact) <= max(0.1 * exact, 0.5)
    assert M.products == products


@pytest.fixture(scope="module")
def even():
    return sl.spectral_density(with_spectrum(EVEN), tol=0.02, rng=0)


def test_what_the_nodes_resolve_gives_no_warning(even):
    assert even.count(0.2, 0.9).value == pytest.approx(N * 7 / 9, rel=0.1)
    assert even.count(2, 3).value == 0 and even.count().value == pytest.approx(N)
    assert even.trace(math.log).value == pytest.approx(np.log(EVEN).sum(), rel=0.1)
    assert even.trace(np.ones_like).value == pytest.approx(N)


def test_what_they_cannot_resolve_gives_one(even):
    with pytest.warns(sl.ConvergenceWarning, match="do not resolve"):
        narrow = even.count(0.5, 0.502)
    assert not narrow.converged and narrow.standard_error > N * 0.002 / 0.9
    with pytest.warns(sl.ConvergenceWarning, match="do not resolve"):
        assert even.trace(lambda x: abs(x - 0.3**0.5) < 1e-9).standard_error == math.inf
    near_pole = sl.spectral_density(with_spectrum(EVEN - 0.1 + 1e-9), tol=0.1, rng=0)
    with pytest.warns(sl.ConvergenceWarning, match="do not resolve"):
        assert near_pole.trace(np.reciprocal).standard_error == math.inf


@pytest.mark.parametrize("value", [0.0, 3.0])
def test_a_spectrum_of_one_point(value):
    d = sl.spectral_density(value * scipy.sparse.eye_array(N), tol=0.2, rng=0)
    assert d.count(value, value).value == pytest.approx(N) and d.count(1, 2).value < 1e-9


def test_too_few_steps_give_a_warning(monkeypatch):
    monkeypatch.setattr(density, "_MOST_STEPS", 10)
    with pytest.warns(sl.ConvergenceWarning, match="coarser"):
        assert not sl.spectral_density(with_spectrum(EVEN), rng=0).converged


def test_bad_input_is_refused(even):
    for n in 8, N:
        M = with_spectrum(np.linspace(-1, 1, n))
        for bad, message in [(scipy.sparse.triu(M), "not symmetric"), (np.nan * M, "NaN")]:
            with pytest.raises(ValueError, match=message):
                sl.spectral_density(bad)
    for low, high in (1, 0), (math.nan, 1):
        with pytest.raises(ValueError, match="out of range"):
            even.count(low, high)
    with pytest.raises(ValueError, match="not finite"):
        even.trace(lambda x: np.log(x - 0.5))
    with pytest.raises(TypeError, match="not callable"):
        even.trace("log")


def test_it_is_saved_and_pickled(even, tmp_path):
    for d in even, sl.spectral_density(np.diag([1e200, 3e200])):
        sl.save(d, tmp_path / "d.npz")
        for copy in sl.load(tmp_path / "d.npz"), pickle.loads(pickle.dumps(d)):
            assert vars(copy.count(0.3, 2e200)) == vars(d.count(0.3, 2e200))
            assert np.array_equal(copy.nodes, d.nodes) and repr(copy) == repr(d)


def test_the_plot_has_the_area_and_the_height_of_the_density(even):
    from matplotlib.figure import Figure

    x, heights = plot.spectral_density(even, ax=Figure().subplots()).lines[0].get_data()
    assert np.trapezoid(heights, x) == pytest.approx(N, rel=1e-3)
    assert np.median(heights) == pytest.approx(N / 0.9, rel=0.1)
