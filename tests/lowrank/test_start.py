"""`start=` saves passes, and no start can break the promise."""

import numpy as np
import pytest
import scipy.sparse

import sketchlin as sl

CALLS = {
    "svd": lambda A, **options: sl.svd(A, 5, **options).s,
    "wide": lambda A, **options: sl.svd(scipy.sparse.hstack([A, 0 * A]), 5, **options).s,
    "eigh": lambda A, **options: sl.eigh(A, 5, which="largest", **options).eigenvalues,
    "magnitude": lambda A, **options: sl.eigh(A, 5, **options).eigenvalues,
}
SPECTRA = {
    "falling": 1 / np.arange(1, 801),
    "flat": np.r_[1.02, 1.015, 1.01, 1.006, 1.003, np.linspace(1, 0, 795)],
    "copies": np.r_[np.ones(5), np.full(5, 0.99), np.linspace(0.5, 0, 790)],
}
STARTS = {
    "lacks the first": [1, 2, 3, 4, 5],
    "lacks the last": [0, 1, 2, 3, 5, 6, 7],
    "orthogonal": [700, 701, 702, 703, 704],
    "repeated": [5, 5, 5, 5, 5],
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("start", STARTS)
def test_the_promise_holds_from_exact_but_wrong_vectors(call, spectrum, start, seed):
    s, Vh = SPECTRA[spectrum], np.eye(1600 if call == "wide" else 800)[STARTS[start]]
    given = Vh if call in ("svd", "wide") else Vh.T
    values = CALLS[call](scipy.sparse.diags_array(s), start=given, method="krylov", rng=seed)
    np.testing.assert_allclose(values, s[:5], rtol=1e-3)


@pytest.mark.parametrize("call", [sl.svd, sl.pca, sl.eigh])
@pytest.mark.parametrize("method", ["krylov", "power"])
def test_a_good_start_saves_passes(call, method, rng, seed):
    Q = np.linalg.qr(rng.standard_normal((300, 300)))[0]
    s = np.r_[np.linspace(2, 1.5, 5), np.linspace(1, 0, 295)]
    A, change = (Q * s) @ Q.T, 1e-5 * rng.standard_normal((300, 300))
    earlier, B = call(A, 5, method="exact"), A + change + change.T
    cold, warm = (call(B, 5, method=method, tol=1e-8, rng=seed, start=x) for x in (None, earlier))
    assert warm.passes < cold.passes
    assert warm.error == pytest.approx(cold.error, rel=1e-6)


def test_a_bad_start_is_refused(rng):
    A = rng.standard_normal((30, 20))
    r = sl.svd(A, 3)
    with pytest.raises(ValueError, match=r"start=result\.Vh"):
        sl.svd(A[:25], 3, start=r)
    with pytest.raises(ValueError, match="rows of length 20"):
        sl.pca(A, 3, start=r.U)
    with pytest.raises(ValueError, match="columns of length 20"):
        sl.eigh(A.T @ A, 3, start=r.Vh)
    with pytest.raises(ValueError, match="NaN"):
        sl.svd(A, 3, start=np.full(20, np.nan))
    with pytest.raises(TypeError, match="complex"):
        sl.svd(A, 3, start=1j * r.Vh)
    with pytest.raises(TypeError, match="result of svd"):
        sl.svd(A, 3, start=sl.trace(np.eye(3)))
    with pytest.raises(TypeError, match="stream"):
        sl.svd(iter([A]), 3, start=r)
    with pytest.raises(ValueError, match="power_iterations"):
        sl.svd(A, 3, start=r, power_iterations=2)
    np.testing.assert_allclose(sl.svd(A[:25], 3, start=r.Vh).s, np.linalg.svdvals(A[:25])[:3])


@pytest.mark.parametrize("call", ["svd", "wide", "eigh"])
@pytest.mark.parametrize("weights", [(1, 0.003), (1, 0.01), (0.01, 1)])
def test_eigenvectors_that_grow_from_the_start_hide_no_other(call, weights, seed):
    # Two steps make ten exact eigenvectors of these five, while the random ones have seen little.
    s = np.r_[1.00003, np.linspace(1, 0, 199)]
    unit = np.eye(400 if call == "wide" else 200)
    Vh = weights[0] * unit[1:6] + weights[1] * unit[6:11]
    options = {"start": Vh.T if call == "eigh" else Vh, "tol": 1e-6, "method": "krylov"}
    values = CALLS[call](scipy.sparse.diags_array(s), rng=seed, **options)
    np.testing.assert_allclose(values, s[:5], rtol=1e-6)
