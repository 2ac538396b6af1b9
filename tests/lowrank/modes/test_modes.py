import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import sketchlin as sl
from sketchlin._plan import costs
from sketchlin.lowrank.modes import shift_invert

FORMS = {"dense": lambda M: M.toarray(), "sparse": lambda M: M, "operator": aslinearoperator}


def band(n, beside, middle):
    return scipy.sparse.diags_array(
        [beside, middle, beside], offsets=[-1, 0, 1], shape=(n, n), format="csr"
    )


def path(n):
    return band(n, -1.0, 2.0), 4 * np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2)) ** 2


def grid(side):
    K, values = path(side)
    return scipy.sparse.kronsum(K, K, "csr"), np.sort(np.add.outer(values, values).ravel())


def with_entry(K, place, value):
    K = K.tolil()
    K[place] = value
    return K.tocsr()


@settings(max_examples=40)
@given(
    n=st.integers(2, 70),
    dtype=st.sampled_from(["f4", "f8", "c8", "c16"]),
    forms=st.tuples(st.sampled_from(list(FORMS)), st.sampled_from([None, *FORMS])),
    wanted=st.sampled_from(["smallest", "largest", "magnitude", "between", "at"]),
    method=st.sampled_from(["auto", "krylov"]),
    draw=st.integers(0, 2**32),
)
def test_pencils_agree_with_lapack(n, dtype, forms, wanted, method, draw):
    rng = np.random.default_rng(draw)
    rank, tol = int(rng.integers(1, min(n, 8) + 1)), 1e-4
    X = rng.standard_normal((n, n)) + (1j * rng.standard_normal((n, n)) if "c" in dtype else 0)
    K = scipy.sparse.csr_array((X + X.conj().T).astype(dtype))
    B = band(n, rng.choice([0, 0.5]), 2.0) if forms[1] else band(n, 0.0, 1.0)
    B = B.astype(K.real.dtype)
    exact = scipy.linalg.eigvalsh(K.toarray().astype("c16"), B.toarray().astype("f8"))
    sigma = exact[n // 2] if wanted == "at" else 0.3
    ends = {"smallest": lambda w: w, "largest": lambda w: -w, "magnitude": lambda w: -abs(w)}
    key = ends.get(wanted, lambda w: abs(w - sigma))
    options = {"which": wanted} if wanted in ends else {"sigma": sigma}
    options["B"] = forms[1] and FORMS[forms[1]](B)
    w, V = sl.eigh(FORMS[forms[0]](K), rank, tol=tol, method=method, rng=rng, **options)
    assert (V.dtype, w.dtype) == (K.dtype, B.dtype)
    floor = 50 * np.finfo(dtype).eps
    allowed = tol * abs(w) + floor * abs(exact).max()
    assert (abs(key(w) - np.sort(key(exact))[:rank]) <= allowed).all()
    np.testing.assert_allclose(V.conj().T @ (B @ V), np.eye(rank), atol=floor * n)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(("sign", "which"), [(1, "smallest"), (-1, "largest")])
def test_a_stiff_matrix_is_factored(dtype, sign, which, seed):
    K, exact = path(5000)
    r = sl.eigh(sign * K.astype(dtype), 6, which=which, rng=seed)
    assert r.method == "shift-invert"
    np.testing.assert_allclose(r.eigenvalues, sign * exact[:6], rtol=1e-3)


def test_a_graph_that_fills_in_is_not(rng):
    ends = rng.integers(3000, size=(2, 15_000))
    links = scipy.sparse.csr_array((np.ones(15_000), tuple(ends)), shape=(3000, 3000))
    L = scipy.sparse.csgraph.laplacian(links + links.T)
    assert sl.eigh(L, 2, which="smallest", rng=rng).method == "krylov"


@pytest.mark.parametrize("n", [20, 300])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("sigma", [None, 1.1])
@pytest.mark.parametrize("penalty", [1e30, 1e300])
def test_a_penalty_row_is_a_support(n, form, sigma, penalty, seed):
    K = with_entry(path(n)[0], (7, 7), penalty)
    exact = np.sort(np.append(path(7)[1], path(n - 8)[1]))
    options = {"which": "smallest"} if sigma is None else {"sigma": sigma}
    exact = exact[np.argsort(abs(exact - (sigma or 0)))]
    w, _ = sl.eigh(FORMS[form](K), 3, rng=seed, **options)
    np.testing.assert_allclose(w, exact[:3], rtol=1e-3)


def test_a_spring_that_swallows_the_values_is_reported(seed):
    spring = scipy.sparse.csr_array(([1.0, -1], ([0, 0], [400, 401])), shape=(1, 1000))
    with pytest.warns(sl.ConvergenceWarning):
        sl.eigh(path(1000)[0] + 1e15 * (spring.T @ spring), 3, which="smallest", rng=seed)


@pytest.mark.parametrize("options", [{"which": "smallest"}, {"sigma": 0}])
def test_rigid_bodies(options, seed):
    free = scipy.sparse.csgraph.laplacian(band(500, 1.0, 0.0))
    K = scipy.sparse.block_diag([free] * 6, format="csr")
    order = np.random.default_rng(seed).permutation(3000)
    w, _ = sl.eigh(K[order][:, order], 8, rng=seed, **options)
    np.testing.assert_allclose(w, [0] * 6 + [4 * np.sin(np.pi / 1000) ** 2] * 2, rtol=1e-3)


@pytest.mark.parametrize("can_factor", [True, False])
def test_a_shift_at_a_double_value(can_factor, seed, monkeypatch):
    K, exact = grid(24 if can_factor else 14)
    if not can_factor:
        monkeypatch.setattr(costs, "whole_eigh", lambda *_: np.inf)
    r = sl.eigh(K if can_factor else aslinearoperator(K), 3, sigma=exact[6], rng=seed)
    assert r.method != "exact"
    np.testing.assert_allclose(r.eigenvalues, exact[np.argsort(abs(exact - exact[6]))[:3]], 1e-3)


def test_a_far_negative_value_does_not_hide_the_stiff_ones_above_it(seed):
    K = with_entry(path(4500)[0], (1000, 1000), -10.0)
    exact = scipy.linalg.eigvalsh_tridiagonal(K.diagonal(), K.diagonal(1), "i", (0, 3))
    np.testing.assert_allclose(sl.eigh(K, 4, which="smallest", rng=seed).eigenvalues, exact, 1e-3)


@pytest.mark.parametrize("form", FORMS)
def test_bad_masses_are_refused(form):
    K = path(60)[0]
    singular = scipy.sparse.csgraph.laplacian(band(60, 0.3, 0.0)).tocsr()
    for B in (band(60, 1.0, 1.0), -K, 0 * K, singular):
        with pytest.raises(ValueError, match="B is not positive definite"):
            sl.eigh(K, 2, B=FORMS[form](B))
    for B, words in [
        (scipy.sparse.triu(K, format="csr"), "B is not symmetric"),
        (with_entry(K, (3, 3), np.nan), "B .*NaN"),
        (path(59)[0], "B has shape"),
    ]:
        with pytest.raises(ValueError, match=words):
            sl.eigh(K, 2, B=FORMS[form](B))


def test_bad_requests_are_refused():
    K = path(600)[0]
    with pytest.raises(ValueError, match="only one"):
        sl.eigh(K, 2, sigma=1, which="smallest")
    with pytest.raises(ValueError, match="sigma=nan"):
        sl.eigh(K, 2, sigma=np.nan)
    with pytest.raises(ValueError, match="M is not symmetric"):
        sl.eigh(with_entry(scipy.sparse.triu(K), (0, 0), 1e30), 2, sigma=0)


@pytest.mark.parametrize(("stiffness", "mass"), [(1e200, 1e150), (1e-200, 1e-20), (1e9, 1e-9)])
def test_units_only_scale_the_values(stiffness, mass, seed):
    (K, values), units = path(400), scipy.sparse.diags_array(np.tile([1, 1e-5], 200))
    K, B = (units @ M @ units for M in (stiffness * K, mass * band(400, 1.0, 4.0)))
    exact = (values / (6 - values))[:3] * (stiffness / mass)
    for options in ({"which": "smallest"}, {"sigma": exact[0]}):
        np.testing.assert_allclose(sl.eigh(K, 3, B=B, rng=seed, **options).eigenvalues, exact, 1e-3)


def test_fine_vectors_a_start_and_saving(seed, tmp_path):
    K, B = path(400)[0], band(400, 1 / 4, 1.0)
    rough = sl.eigh(K, 4, B=B, which="smallest", rng=seed)
    r = sl.eigh(K, 4, B=B, which="smallest", start=rough, residual_tol=1e-13, rng=seed)
    assert r.residuals(K, B=B).max() <= 4e-13
    sl.save(r, tmp_path / "modes")
    for copy in (sl.load(tmp_path / "modes"), pickle.loads(pickle.dumps(r))):
        assert (copy.method, copy.error) == ("shift-invert", r.error)
        np.testing.assert_array_equal(copy.eigenvectors, r.eigenvectors)
    assert sl.eigh(K[:9, :9], 9, B=B[:9, :9]).error < 1e-13


def test_labels_are_kept():
    pd = pytest.importorskip("pandas")
    K, B = (pd.DataFrame(M.toarray(), [*"abc"], [*"abc"]) for M in (path(3)[0], band(3, 1.0, 4.0)))
    assert list(sl.eigh(K, 2, B=B, output="input").eigenvectors.index) == [*"abc"]
    with pytest.raises(ValueError, match="column"):
        sl.eigh(K, 2, B=B.iloc[::-1, ::-1])


@pytest.mark.parametrize("method", ["exact", "krylov"])
@pytest.mark.parametrize("sigma", [1e20, -1e20])
def test_a_distant_shift_finds_its_own_end(sigma, method, seed):
    r = sl.eigh(np.diag([1.0, 2, 3]), 3, sigma=sigma, method=method, rng=seed)
    np.testing.assert_allclose(r.eigenvalues, [3, 2, 1] if sigma > 0 else [1, 2, 3], rtol=1e-3)


@pytest.fixture
def runs(monkeypatch):
    """How many values each Lanczos run on an inverse was asked for."""
    ranks, run = [], shift_invert.leading_eigenpairs

    def counted(product, criterion, search):
        ranks.append(criterion.rank)
        return run(product, criterion, search)

    monkeypatch.setattr(shift_invert, "leading_eigenpairs", counted)
    return ranks


@pytest.mark.parametrize(("sigma", "tol"), [(1.07, 1e-12), (1 + 1e-9, 1e-3), (2, 1e-12)])
def test_a_few_copies_of_a_value_do_not_take_all_of_them(sigma, tol, runs, seed):
    values = np.r_[np.ones(60), 2, np.arange(4, 1000)]
    r = sl.eigh(scipy.sparse.diags_array(values), 3, sigma=sigma, tol=tol, rng=seed)
    np.testing.assert_allclose(r.eigenvalues, [int(sigma), 1, 1], rtol=tol)
    assert max(runs) < 10


@pytest.mark.parametrize(("which", "level"), [("smallest", 1), ("smallest", -1), ("largest", 0)])
def test_an_end_at_gershgorins_bound_takes_one_shift(which, level, runs, seed):
    K, exact = path(5000)
    r = sl.eigh(K + level * scipy.sparse.eye_array(5000), 4, which=which, tol=1e-10, rng=seed)
    exact = exact[::-1] if which == "largest" else exact
    np.testing.assert_allclose(r.eigenvalues, level + exact[:4], rtol=1e-10)
    assert runs == [4]


def test_an_end_that_stands_clear_of_zero_is_not_taken_for_stiff(rng):
    """One far value makes the diagonal negative, as in a kernel that was centred by a shift."""
    F = rng.standard_normal((700, 20)) / np.arange(1, 21)
    r = sl.eigh(F @ F.T - 40, 3, which="largest", rng=0)
    assert r.method == "krylov"
