"""Work that cannot fit under a cap on memory is refused before the data is read."""

import json
import math
import re
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import sketchlin as sl
from sketchlin._operands import as_operand, scaled
from sketchlin._plan import routes
from sketchlin._runtime import memory
from sketchlin.lowrank.triplets import target_rank
from sketchlin.lowrank.triplets.sampled import attempt

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's caps on memory")

# Each needs more than the gigabyte that the cap leaves, and most would fit without it.
CALLS = [
    "sl.svd(Unread(10**6, 400), 300)",
    "sl.svd(Unread(20_000, 8000), 5, method='exact')",
    "sl.pca(kernel(400_000), 5, method='exact')",
    "sl.pca(iter([Unread(100, 8000)]), 5, method='exact')",
    "sl.eigh(kernel(10**6), 300)",
    "sl.interpolative(Unread(10**6, 400), 300)",
    "sl.interpolative(kernel(10**7), error=0.1, axis=0)",
    "sl.cur(Unread(400, 10**6), 300)",
    "sl.leverage_scores(kernel(400_000))",
    "sl.leverage_scores(Unread(50_000, 6000), sketch='sparse')",
    "sl.LeverageSampler(10).fit(Unread(50_000, 6000))",
    "sl.project(Unread(10**6, 1000), 300)",
    "sl.project(Unread(10**6, 1000), eps=0.5)",
    "sl.FrequentDirections(2000).fit(Unread(10**4, 10**5))",
    "sl.SparseProjection(200_000).fit(Unread(10**6, 1000))",
    "sl.spectral_embedding(Unread(100_000, 3), 4000)",
    "sl.spectral_embedding(Unread(10**7, 3), 10)",
    "sl.spectral_clustering(Unread(100_000, 3), 1000)",
    "sl.nystrom(kernel(10**6), 300).factor",
    "sl.nystrom(kernel(10**6), 300).eigenvalues",
    "sl.nystrom(kernel(10**6), 300).trace_error",
    "sl.nystrom(kernel(10**6), 100, landmarks='gaussian')",
    "sl.nystrom(kernel(10**5), 8000, rank=5)",
    "sl.nystrom(Unread(10**6, 10**6), 300)",
    "sl.Nystrom(300).fit(kernel(10**6))",
]

CAPPED = """
import json, mmap, resource, sys
import numpy as np, sketchlin as sl

class Unread:
    ndim, dtype = 2, np.dtype("f8")
    def __init__(self, *shape):
        self.shape = shape
    def __getitem__(self, index):
        raise RuntimeError("the data was read")

def kernel(n):
    return sl.KernelMatrix(Unread(n, 3), gamma=1)

cap = int(open("/proc/self/statm").read().split()[0]) * mmap.PAGESIZE + 2**30
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
outcomes = {}
for call in sys.argv[1:]:
    try:
        outcomes[call] = repr(eval(call))
    except Exception as error:
        outcomes[call] = repr(error)
print(json.dumps(outcomes))
"""


@pytest.fixture(scope="module")
def outcomes():
    command = [sys.executable, "-c", CAPPED, *CALLS]
    return json.loads(subprocess.run(command, capture_output=True, check=True, timeout=60).stdout)


@pytest.mark.parametrize("call", CALLS)
def test_it_is_refused_unread_with_the_bytes_and_a_remedy(outcomes, call):
    assert re.match(r"ValueError.* would need [\d,]+ bytes .* of memory; \w+", outcomes[call])


@pytest.fixture
def leave(monkeypatch):
    """Leave the process so many bytes, in its own eyes."""
    return lambda size: monkeypatch.setattr(memory, "_group_caps", lambda: [(2**50 + size, 2**50)])


def test_small_work_does_not_look_up_the_caps(monkeypatch):
    looked = []
    monkeypatch.setattr(memory, "available_memory", lambda: looked.append(1) or math.inf)
    sl.svd(np.eye(30), 3)
    assert not looked


def test_features_need_no_room_for_the_factor(leave, rng, seed):
    X = rng.standard_normal((60_000, 2))
    free = sl.nystrom(sl.KernelMatrix(X), 50, rng=seed)
    leave(2**24)
    capped = sl.nystrom(sl.KernelMatrix(X), 50, rng=seed)
    with pytest.raises(ValueError, match="24,000,000 bytes"):
        _ = capped.factor
    np.testing.assert_array_equal(capped.transform(X[:9]), free.transform(X[:9]))


@pytest.fixture
def leave_little(leave, monkeypatch):
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 0)
    return leave


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("call", [sl.svd, sl.pca, sl.eigh])
def test_the_working_copy_is_made_only_with_room(leave_little, monkeypatch, rng, call, form):
    factor = rng.standard_normal((600, 6)) * 0.5 ** np.arange(6)
    A, copies, copy = form(factor @ factor.T), [], scaled.WorkingCopy
    monkeypatch.setattr(scaled, "WorkingCopy", lambda *given: copies.append(1) or copy(*given))
    monkeypatch.setattr(routes, "_WORTH_COARSER_VECTORS", -math.inf)
    free = call(A, 2, method="krylov", rng=0)
    assert copies
    copies.clear()
    leave_little(600 * 600 * 4)
    capped = call(A, 2, method="krylov", rng=0)
    assert not copies
    name = {sl.svd: "s", sl.pca: "singular_values", sl.eigh: "eigenvalues"}[call]
    np.testing.assert_allclose(getattr(capped, name), getattr(free, name), rtol=1e-3)


def test_a_row_sample_is_drawn_only_with_room(leave_little, monkeypatch, rng):
    A, draws, draw = rng.random((30_000, 400), "f4"), [], attempt.draw
    monkeypatch.setattr(attempt, "draw", lambda *given: draws.append(1) or draw(*given))
    free = sl.pca(A, 1, center=False, tol=0.01, rng=0)
    assert draws
    draws.clear()
    leave_little(2**22)
    capped = sl.pca(A, 1, center=False, tol=0.01, rng=0)
    np.testing.assert_allclose(capped.singular_values, free.singular_values, rtol=0.01)
    assert not draws


def test_a_trace_probes_where_lapack_has_no_room(leave_little):
    M = np.diag(np.linspace(1, 2, 150)) + 1e-3
    assert sl.trace(M, function=np.log2, tol=0.1, rng=0).standard_error == 0
    leave_little(4 * M.nbytes - 1)
    assert sl.trace(M, function=np.log2, tol=0.1, rng=0).standard_error > 0


@pytest.fixture(scope="module")
def noise():
    """Under twenty strong columns. Nine tenths of it take a rank of thousands."""
    X = scipy.sparse.random_array((8000, 8000), density=5e-4, random_state=np.random.default_rng(0))
    return X.tocsr() @ scipy.sparse.diags_array(np.where(np.arange(8000) < 20, 15.0, 1.0))


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda X: sl.pca(X, variance=0.9, rng=0), "smaller variance"),
        (lambda X: sl.pca(X[:6000], variance=0.9, method="power", rng=0), "smaller variance"),
        (lambda X: sl.svd(X.astype("f4") * 1e20, error=0.2, rng=0), "larger error"),
        (lambda X: sl.svd(X, error=0.2, power_iterations=1, rng=0), "larger error"),
        (lambda X: sl.svd(aslinearoperator(X), error=0.2, tol=0.1, rng=0), "larger error"),
    ],
)
def test_a_target_whose_rank_cannot_fit_is_refused_by_its_first_values(leave, noise, call, remedy):
    leave(2**25)
    with pytest.raises(ValueError, match=rf"rank [\d,]+ or more.* bytes .*{remedy}"):
        call(noise)


def test_a_target_whose_rank_fits_is_not_refused(leave, noise):
    leave(2**25)
    assert sl.pca(noise, variance=0.2, rng=0).rank < 20


def test_any_refusal_names_the_target(leave_little, noise):
    leave_little(2**20)
    with pytest.raises(ValueError, match=r"basis would need .* ask for a smaller variance"):
        sl.pca(noise, variance=0.9)


@pytest.mark.parametrize("known", [0, 30])
@pytest.mark.parametrize(
    "values",
    [np.ones(400), np.repeat([1, 1e-6], 200), 1 / np.arange(1, 401), 0.9 ** np.arange(400)],
    ids=["flat", "copies", "power law", "geometric"],
)
def test_room_for_the_true_rank_is_enough(leave_little, rng, values, known):
    """Also if the vectors known are no eigenvectors."""
    Vh = np.linalg.qr(values[:, None] * rng.standard_normal((400, known)))[0].T
    wanted = 0.9 * values.sum()
    rank = np.searchsorted(values.cumsum(), wanted) + 1
    A, excess = as_operand(np.diag(values**0.5)), wanted - (Vh**2 @ values).sum()
    leave_little(rank * 400 * 8)
    target_rank.check_target_fits(A, Vh, excess, with_left=True)
