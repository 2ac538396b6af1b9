"""Every public call on data as users have it, against LAPACK in double precision.

An answer keeps its documented promise, or the call warns; on ordinary data it may not warn.
SKETCHLIN_CASES asks for that many fresh cases of each property, as `make test-long` does.
"""

import collections
import functools
import os
import warnings
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.linalg import eigvalsh, norm, svdvals
from scipy.spatial.distance import cdist

import sketchlin as sl
import sketchlin.sklearn as sk
from sketchlin._linalg.types import single_dtype
from sketchlin._plan import routes
from sketchlin.lowrank.triplets import attempts
from tests.user_data import REAL, STORED, TINY, shapes, tables

CASES = int(os.environ.get("SKETCHLIN_CASES", "0"))
#: The promised floor of rounding, in units of eps·σ₁.
FLOOR = 50
outcomes = collections.Counter()

ranks = st.integers(1, 12)
tols = st.sampled_from([1e-3, 1e-2, 1e-5, 1e-10])
methods = st.sampled_from(["auto", "krylov", "power", "exact"])
errors = st.sampled_from([0.5, 0.1, 1e-2, 1e-3])
TALL = st.tuples(st.integers(12_000, 16_000), st.integers(64, 80))
WIDE = st.tuples(st.integers(100, 300), st.just(4100))
points = tables(TINY | shapes(200, 40), dtypes=REAL, containers=STORED)


@pytest.fixture(scope="module", autouse=True)
def report():
    yield
    print(f"\n{outcomes.total():,} cases: {dict(outcomes)}")


def right_or_flagged(data, cost=1, **options):
    """Run a property on tables from `data`. It ends at a warning, which hard data excuses.

    One whose cases `cost` several times the usual gets that many times fewer.
    """

    def decorate(check):
        @functools.wraps(check)
        def run(table, **drawn):
            if "tol" in drawn:
                drawn["tol"] = max(drawn["tol"], FLOOR * table.eps)
            try:
                check(table, **drawn)
                outcomes["right"] += 1
            except sl.ConvergenceWarning:
                # Forced on a flat spectrum, the power method is too slow, and says so.
                if table.is_ordinary and drawn.get("method") != "power":
                    raise
                outcomes["warned"] += 1

        examples = settings(max_examples=1 + (CASES or 12) // cost, derandomize=not CASES)
        return examples(given(table=data, **options)(run))

    return decorate


def assert_close(found, exact, tol, floor):
    found, exact, allowed = np.broadcast_arrays(found, exact, tol * np.abs(exact) + floor)
    wrong = ~(np.abs(found - exact) <= allowed)
    assert not wrong.any(), f"{found[wrong]} for {exact[wrong]} ± {allowed[wrong]}"


def assert_orthonormal(rows, eps):
    assert_close(rows @ rows.conj().T, np.eye(len(rows)), 0, 20 * FLOOR * eps)


def assert_error(result, approximation, table, tol=1e-2):
    """The error reported is that of the factors. From 64 probes it has a deviation under 9%."""
    A, is_estimate = table.exact, table.container not in ("dense", "fortran")
    error = norm(A - approximation) / (norm(A) or 1)
    is_estimate &= table.container == "operator" or error < 1e-2
    assert_close(result.error, error, 0.5 if is_estimate else tol, FLOOR * table.eps)
    return error


def assert_svd(result, table, tol):
    s, (U, found, Vh) = svdvals(table.exact), result
    assert result.converged
    assert_close(found, s[: len(found)], tol, FLOOR * table.eps * s[0])
    assert_orthonormal(Vh, table.eps)
    assert_orthonormal(U.T, table.eps)
    return assert_error(result, U * found.astype("f8") @ Vh, table)


def assert_pca(result, table, tol):
    X, scale = table.exact, 1 if result.scale is None else result.scale
    s = svdvals((X - column_means(X)) / scale)[: result.rank]
    assert result.converged
    assert_close(result.mean, column_means(X), 0, FLOOR * table.eps * np.abs(X).max(axis=0))
    assert_close(result.singular_values, s, tol, FLOOR * table.eps * norm(X / scale, 2))
    assert_orthonormal(result.components, table.eps)


def column_means(X):
    return np.asfortranarray(X).mean(axis=0)  # NumPy sums pairwise only along the memory order.


def rank_for(table, rank):
    return min(rank, *table.shape)


def batches(table, count):
    return (table.contain(rows) for rows in np.array_split(table.entries, count))


def hermitian(table, *, is_definite=True):
    """AᴴA or AᴴDA for random signs D, at most 200 wide: as the user has it, and for LAPACK."""
    A = table.exact[:, :200]
    signs = 1 if is_definite else np.random.default_rng(table.seed).choice([-1, 1], len(A))
    M = (A.conj().T * signs) @ A / len(A)
    M = ((M + M.conj().T) / 2).astype(table.working_dtype)
    return table.contain(M), M.astype(A.dtype)


def rbf(table, gamma):
    return np.exp(-gamma * cdist(table.exact, table.exact, "sqeuclidean"))


@right_or_flagged(tables(), rank=ranks, tol=tols, method=methods)
def test_svd(table, rank, tol, method):
    result = sl.svd(table.given, rank_for(table, rank), tol=tol, method=method, rng=table.seed)
    assert_svd(result, table, tol)


@right_or_flagged(tables(), error=errors)
def test_svd_to_a_target_error(table, error):
    result = sl.svd(table.given, error=error, rng=table.seed)
    assert assert_svd(result, table, 1e-3) <= 1.01 * error + FLOOR * table.eps


@right_or_flagged(tables(), rank=ranks, tol=tols, method=methods, scale=st.booleans())
def test_pca(table, rank, tol, method, scale):
    assume(table.shape[0] > 1)
    options = {"tol": tol, "method": method, "scale": scale, "rng": table.seed}
    result = sl.pca(table.given, rank_for(table, rank), **options)
    assert_pca(result, table, tol)
    if scale:
        deviations = (table.exact - column_means(table.exact)).std(axis=0, ddof=1)
        rounding = FLOOR * table.eps * np.abs(table.exact.mean(axis=0))
        varies = deviations > rounding
        assert_close(result.scale[varies], deviations[varies], 1e-4, rounding[varies])


@right_or_flagged(tables(), rank=ranks, method=methods)
def test_whitened_scores(table, rank, method):
    """Each has unit variance, or none if its component is rounding."""
    assume(table.shape[0] > 1)
    result = sl.pca(table.given, rank_for(table, rank), whiten=True, method=method, rng=table.seed)
    variances = norm(result.transform(table.given), axis=0) ** 2 / (table.shape[0] - 1)
    floor = FLOOR * float(np.finfo(table.dtype).eps if table.dtype == "f2" else table.eps)
    is_clear = result.singular_values > 100 * floor * norm(table.exact, 2)
    assert_close(variances[is_clear], 1, 0.03, 0)
    assert (variances < 2).all()


@right_or_flagged(tables(shapes(2400, 500)), cost=12, rank=st.integers(1, 40), tol=tols)
def test_tables_large_enough_for_single_precision_and_filters(table, rank, tol):
    assert_svd(sl.svd(table.given, rank, tol=tol, rng=table.seed), table, tol)
    assert_pca(sl.pca(table.given, rank, tol=tol, rng=table.seed), table, tol)


@right_or_flagged(tables(TALL, containers=["dense"]), cost=4, rank=st.integers(1, 4))
def test_a_start_from_a_sample_of_rows(table, rank):
    """The plan keeps this route for tables too large for a test, so here it is put first."""

    def plan(problem, options):
        rest = [each for each in routes.plan(problem, options) if each.method != "sample"]
        return [routes.Attempt("sample", single_dtype(problem.dtype), block=16), *rest]

    with mock.patch.object(attempts, "plan", plan):
        assert_pca(sl.pca(table.given, rank, rng=table.seed), table, 1e-3)


@right_or_flagged(
    tables(),
    rank=ranks,
    steps=st.integers(0, 6),
    sketch=st.sampled_from(["gaussian", "sparse", "hadamard"]),
)
def test_a_fixed_number_of_power_iterations(table, rank, steps, sketch):
    """The user chose the steps, so they may be too few on any data."""
    options = {"power_iterations": steps, "sketch": sketch, "rng": table.seed}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sl.ConvergenceWarning)
        result = sl.RandomizedSVD(rank_for(table, rank), **options).fit(table.given).result
    assert bool(caught) != result.converged
    if result.converged:
        assert_svd(result, table, 1e-3)


@right_or_flagged(tables(containers=STORED), rank=ranks, count=st.integers(1, 9))
def test_pca_of_a_stream(table, rank, count):
    assume(table.shape[0] > 1)
    assert_pca(sl.pca(batches(table, count), rank_for(table, rank), rng=table.seed), table, 1e-3)


@right_or_flagged(tables(WIDE, containers=STORED), cost=12, rank=ranks)
def test_pca_of_a_stream_too_wide_for_a_gram_matrix(table, rank):
    """It must cut, so it may warn on any data; its bound holds either way."""
    with warnings.catch_warnings(action="ignore", category=sl.ConvergenceWarning):
        result = sl.pca(batches(table, 7), rank, rng=table.seed)
    X, count = table.exact, table.shape[0] - 1
    s, floor = svdvals(X - column_means(X))[:rank], FLOOR * table.eps * norm(X, 2)
    assert_close(
        result.explained_variance,
        s**2 / count,
        0,
        result.error_bound + floor * (2 * s + floor) / count,
    )
    if result.converged:
        assert_pca(result, table, 1e-3)


@right_or_flagged(tables(containers=STORED), rank=ranks, count=st.integers(1, 9))
def test_svd_of_a_stream(table, rank, count):
    """One pass cannot resolve a flat spectrum that it must cut, so ordinary data gets room."""
    room = min(table.shape) if table.is_ordinary else 2
    result = sl.svd(batches(table, count), rank_for(table, rank), oversample=room, rng=table.seed)
    assert_svd(result, table, 1e-3)


@right_or_flagged(
    tables(),
    rank=ranks,
    tol=tols,
    method=methods,
    which=st.sampled_from(["magnitude", "largest", "smallest"]),
)
def test_eigh(table, rank, tol, method, which):
    given, M = hermitian(table, is_definite=False)
    rank, exact = min(rank, len(M)), eigvalsh(M)
    result = sl.eigh(given, rank, which=which, tol=tol, method=method, rng=table.seed)
    key = {"magnitude": lambda w: -np.abs(w), "largest": np.negative, "smallest": np.positive}
    found, wanted = (np.sort(key[which](w))[:rank] for w in (result.eigenvalues, exact))
    assert result.converged
    assert_close(found, wanted, tol, FLOOR * table.eps * np.abs(exact).max())
    assert_orthonormal(result.eigenvectors.T, table.eps)


@right_or_flagged(tables(), ridge=st.sampled_from([0, 0, 1e-3, 1]))
def test_lstsq(table, ridge):
    """The fit is no worse than NumPy's, beyond the rounding of x and of NumPy's own solver."""
    A, (n, d), g = table.exact, table.shape, np.random.default_rng(table.seed)
    b = (5 + g.standard_normal(n)).astype(table.working_dtype)
    result = sl.lstsq(table.given, b, ridge=ridge, rng=table.seed)
    A, b = np.vstack([A, ridge**0.5 * np.eye(d)]), np.r_[b, np.zeros(d)]
    best = np.linalg.lstsq(A, b, rcond=table.eps * max(n, d))[0]
    rounding = FLOOR * table.eps * (norm(np.abs(A) @ np.abs(best)) + norm(b))
    rounding += FLOOR * np.finfo("f8").eps * norm(A, 2) * norm(best)
    assert result.converged
    assert norm(A @ result.x - b) <= 1.001 * norm(A @ best - b) + rounding


FUNCTIONS = {
    "none": lambda x: x,
    "root": lambda x: np.sqrt(np.abs(x)),
    "log": np.log1p,
    "degrees of freedom": lambda x: x / (x + 1),
    "count": lambda x: x > 3.3,
}


@right_or_flagged(
    tables(), name=st.sampled_from(list(FUNCTIONS)), copies=st.sampled_from([1, 1, 25])
)
def test_trace(table, name, copies):
    """Copies along the diagonal make it worth probing. Twice `tol` is six standard errors."""
    M = hermitian(table)[1][:40, :40] if copies > 1 else hermitian(table)[1]
    w, f = eigvalsh(M), FUNCTIONS[name]
    unit, rounding = w.mean() or 1, FLOOR * table.eps * w[-1]
    whole = scipy.sparse.block_diag([M.astype(table.working_dtype)] * copies).toarray()
    function = None if name == "none" else lambda x: f(x / unit) * unit
    result = sl.trace(table.contain(whole), function=function, tol=0.05, rng=table.seed)
    exact, above, below = (unit * f((w + x) / unit) for x in (0, rounding, -rounding))
    floor = (np.abs(above - exact) + np.abs(below - exact)).sum()
    assert result.converged
    assert_close(result.value / copies, exact.sum(), 0.1, floor)


def assert_nystrom(result, K, table):
    """W⁺ magnifies rounding, so half the digits are counted on."""
    F, rounding = result.factor.astype(K.dtype), table.eps**0.5
    residual, trace = K - F @ F.conj().T, np.trace(K).real
    assert eigvalsh(residual)[0] >= -rounding * trace
    if table.container != "operator" or result.landmarks is not None:
        assert_close(result.trace_error * trace, np.trace(residual).real, 0, rounding * trace)
    b = np.random.default_rng(table.seed).standard_normal(len(K))
    shift = 20 * (result.trace_error + rounding) * trace or 1.0
    x = np.linalg.solve(K + shift * np.eye(len(K)), b)
    assert norm(result.solve(b, shift=shift) - x) <= 0.1 * norm(x)


landmarks = st.sampled_from(["rpcholesky", "uniform", "gaussian"])
KERNELS = {
    "rbf": rbf,
    "laplacian": lambda table, gamma: np.exp(-gamma * cdist(table.exact, table.exact, "cityblock")),
    "linear": lambda table, _: table.exact @ table.exact.T,
}


@right_or_flagged(tables(), size=st.integers(1, 60), rank=st.none() | ranks, landmarks=landmarks)
def test_nystrom(table, size, rank, landmarks):
    given, K = hermitian(table)
    size, landmarks = min(size, len(K)), "gaussian" if table.container == "operator" else landmarks
    rank = rank and min(rank, size)
    result = sl.nystrom(given, size, rank=rank, landmarks=landmarks, rng=table.seed)
    assert_nystrom(result, K, table)


@right_or_flagged(
    points, size=st.integers(1, 60), landmarks=landmarks, kernel=st.sampled_from(list(KERNELS))
)
def test_nystrom_of_points(table, size, landmarks, kernel):
    K = sl.KernelMatrix(table.given, kernel)
    result = sl.nystrom(K, min(size, K.shape[0]), landmarks=landmarks, rng=table.seed)
    assert_nystrom(result, KERNELS[kernel](table, K.gamma), table)


@right_or_flagged(points, size=st.integers(1, 60))
def test_the_features_of_nystroem(table, size):
    """They reproduce the kernel among the landmarks."""
    gamma = sl.KernelMatrix(table.given).gamma
    model = sk.Nystroem(gamma=gamma, n_components=min(size, table.shape[0]), random_state=0)
    F, chosen = model.fit_transform(table.given), model.component_indices_
    assert_close(F[chosen] @ F[chosen].T, rbf(table, gamma)[chosen][:, chosen], 0, table.eps**0.4)


@right_or_flagged(points, rank=ranks, width=st.sampled_from([1, 1e3]))
def test_kernel_pca(table, rank, width):
    assume((n := table.shape[0]) > 1)
    gamma, rank = sl.KernelMatrix(table.given).gamma / width, min(rank, n)
    model = sk.KernelPCA(rank, kernel="rbf", gamma=gamma, tol=1e-3, random_state=table.seed % 99)
    H = np.eye(n) - 1 / n
    exact = eigvalsh(H @ rbf(table, gamma) @ H)[::-1]
    floor = FLOOR * table.eps * exact[0] + 1e-12 * n
    assert_close(model.fit(table.given).eigenvalues_, exact[:rank], 1e-3, floor)


@right_or_flagged(tables(), size=ranks | errors, call=st.sampled_from(["cur", "columns", "rows"]))
def test_skeletons(table, size, call):
    rule = {"error": size} if size < 1 else {"rank": rank_for(table, size)}
    if call == "cur":
        result = sl.cur(table.given, **rule, rng=table.seed)
    else:
        result = sl.interpolative(table.given, **rule, axis=int(call != "rows"), rng=table.seed)
        assert np.abs(result.coefficients).max() <= 4
    error = assert_error(result, result.to_array(), table, tol=0.1)
    assert result.converged and error <= 1.01 * rule.get("error", 1) + FLOOR * table.eps


@right_or_flagged(
    tables(TINY | shapes(1500, 60), containers=STORED),
    sketch=st.sampled_from([None, None, "sparse", "hadamard", "gaussian"]),
)
def test_leverage_scores(table, sketch):
    """They lie between those of the clear directions and those of all that rounding leaves open."""
    U, s, _ = np.linalg.svd(table.exact / norm(table.exact, axis=0).clip(1e-300), False)
    clear, possible = s > 1e4 * table.eps * s[0], s > 0.1 * table.eps * s[0]
    least, most = (norm(U[:, kept], axis=1) ** 2 for kept in (clear, possible))
    scores, factor = (
        sl.leverage_scores(table.given, sketch=sketch, rng=table.seed),
        2 if sketch else 1.01,
    )
    assert_close(scores.sum(), np.round(scores.sum()), 0, 1 / max(table.shape))
    assert (least / factor - 1e-6 <= scores).all()
    if (clear == possible).all():
        assert (scores <= most * factor + 1e-6).all()


SKETCHES = [sl.GaussianProjection, sl.SparseProjection, sl.HadamardProjection]
SKETCHES += [sl.RowSampler, sl.LeverageSampler]


@right_or_flagged(
    tables(containers=STORED), kind=st.sampled_from(SKETCHES), size=st.integers(8, 60)
)
def test_random_sketches(table, kind, size):
    """B is what its definition says, and `error` measures it."""
    A, sketch = table.exact, kind(size, rng=table.seed).fit(table.given)
    B = sketch.matrix.toarray() if scipy.sparse.issparse(sketch.matrix) else sketch.matrix
    if hasattr(sketch, "indices"):
        exact = sketch.scales[:, None] * A[sketch.indices]
    else:
        exact = sketch.operator(len(A)) @ A
    assert_close(B[: len(exact)], exact, FLOOR * table.eps, FLOOR * table.eps * norm(A, axis=0))
    error = norm(A.conj().T @ A - exact.conj().T @ exact, 2) / (norm(A) ** 2 or 1)
    assert_close(sketch.error(table.given), error, 1e-2, FLOOR * table.eps)


@right_or_flagged(
    tables(WIDE, containers=STORED),
    cost=12,
    sketch=st.sampled_from(["sparse", "hadamard", "gaussian"]),
)
def test_project(table, sketch):
    """At this size, a Gaussian projection misses by half with a chance of 1e-11 for each row."""
    Y = sl.project(table.given, 512, sketch=sketch, rng=table.seed)
    Y = Y.toarray() if scipy.sparse.issparse(Y) else Y
    assert_close(norm(Y.astype("c16"), axis=1) ** 2, norm(table.exact, axis=1) ** 2, 0.5, 0)


@right_or_flagged(tables(containers=STORED), size=st.integers(2, 40), randomized=st.booleans())
def test_frequent_directions(table, size, randomized):
    sketch = sl.FrequentDirections(size, randomized=randomized, rng=table.seed)
    A = table.exact
    B = sketch.fit(batches(table, 3)).matrix.astype(A.dtype)
    lost = eigvalsh(A.conj().T @ A - B.conj().T @ B)
    shrinks = len(A) / size  # Each may err by a few eps.
    rounding = (FLOOR + 4 * shrinks) * table.eps * norm(A, 2) ** 2
    assert -rounding <= lost[0] and lost[-1] <= sketch.error_bound + rounding
    assert sketch.error_bound <= (1 + randomized) * norm(A) ** 2 / size + rounding


@right_or_flagged(
    tables(dtypes=REAL, containers=STORED),
    kind=st.sampled_from([sk.PCA, sk.IncrementalPCA, sk.StreamingPCA, sk.TruncatedSVD]),
    rank=ranks,
)
def test_estimators(table, kind, rank):
    """Besides the values: the scores are the data's coordinates in the components."""
    assume(min(table.shape) > 1)
    model, X = kind(rank_for(table, rank)), table.exact
    if "random_state" in model.get_params():
        model.set_params(random_state=table.seed % 99)
    scores, floor = model.fit_transform(table.given), FLOOR * table.eps * norm(X, 2)
    if kind is sk.TruncatedSVD:
        assert_close(model.singular_values_, svdvals(X)[: scores.shape[1]], 1e-3, floor)
    else:
        assert_pca(model.result_, table, 1e-3)
        X = X - column_means(X)
    assert_close(scores, X @ model.components_.T, 0, floor)


@pytest.mark.filterwarnings("ignore:The graph")
@right_or_flagged(points, rank=st.integers(1, 4))
def test_the_embedding_of_a_graph(table, rank):
    assume((n := table.shape[0]) > rank + 1)
    W = (rbf(table, sl.KernelMatrix(table.given).gamma) + 1e-4 / n).astype(table.working_dtype)
    result = sl.spectral_embedding(table.contain(W), rank, affinity="precomputed", rng=table.seed)
    roots = np.sqrt(W.sum(axis=1, dtype="f8"))
    costs = 1 - eigvalsh(W / roots / roots[:, None])[::-1][1 : rank + 1]
    assert_close(1 - result.eigenvalues, costs, 1e-3, 1e-9 + FLOOR * table.eps)


@pytest.mark.filterwarnings("ignore:The graph")
@right_or_flagged(points, affinity=st.sampled_from(["landmarks", "neighbors"]))
def test_clusters_and_embeddings_of_points(table, affinity):
    """These promise no accuracy, but a place and a label for every point."""
    assume(len(np.unique(table.entries, axis=0)) > 20)
    result = sl.spectral_embedding(table.given, 2, affinity=affinity, rng=table.seed)
    assert np.isfinite(result.embedding).all() and (np.abs(result.eigenvalues) <= 1).all()
    labels = sl.spectral_clustering(table.given, 2, affinity=affinity, rng=table.seed)
    assert len(labels) == table.shape[0] and set(labels) == {0, 1}
