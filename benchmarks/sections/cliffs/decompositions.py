"""The cases of `svd`, `pca`, `eigh`, the skeletons and `robust_pca`."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.linalg
import scipy.linalg.interpolative
import scipy.sparse
from scipy.sparse.linalg import eigsh, svds
from sklearn.decomposition import PCA
from sklearn.utils.extmath import randomized_svd

import sketchlin as sl
from benchmarks.cache import Array
from benchmarks.sections.cliffs.case import (
    Call,
    Case,
    Hermitian,
    Input,
    relative_error,
    values_error,
)
from benchmarks.sections.repeated import lapack_pursuit

_DEFAULT, _TIGHT = 1e-3, 1e-10


def _requests(ranks: tuple[int, ...]) -> list[tuple[int, float]]:
    """Each rank at the default tol, and the second at a tight one too."""
    return [(rank, _DEFAULT) for rank in ranks] + [(rank, _TIGHT) for rank in ranks[1:2]]


def _named(matrix: Input, rank: int, tol: float) -> str:
    return f"{matrix}, rank {rank}" + f", tol {tol:g}" * (tol != _DEFAULT)


def _general() -> Iterator[tuple[Input, tuple[int, ...]]]:
    for spectrum in "flat", "falling", "graded", "low-rank", "repeated", "stepped":
        yield Input((1000, 1000), spectrum), (1, 100)
    for spectrum in "flat", "graded":
        yield Input((10_000, 400), spectrum), (1, 40, 400)
        yield Input((300, 10_000), spectrum, "float32"), (30,)
        yield Input((200_000, 20), spectrum), (1, 20)
    for spectrum in "flat", "falling":
        yield Input((50_000, 1500), spectrum, "sparse", 0.002), (1, 10, 50)
        yield Input((1000, 5000), spectrum, "sparse", 0.05), (1, 10)
        yield Input((20_000, 1500), spectrum, "operator", 0.01), (1, 10)
    yield Input((20_000, 1000), "graded", "sparse", 0.01), (5, 50)
    for spectrum in "flat", "repeated", "grid":
        yield Hermitian.of(10_000, spectrum, "sparse"), (1, 10)
    yield Hermitian.of(10_000, "flat", "operator"), (1, 10)


def _svd(matrix: Input, rank: int, tol: float) -> Case:
    A, peers = matrix.given, dict[str, Call]()
    if matrix.is_dense and rank > 1:
        peers["`numpy.linalg.svd`"] = lambda: np.linalg.svd(A, full_matrices=False).S[:rank]
    if 10 * rank <= min(A.shape):
        if matrix.form != "operator" and rank > 1:
            peers["`randomized_svd`"] = lambda: randomized_svd(A, rank)[1]
        if rank == 1 or not matrix.is_dense:  # It squares its tol.
            peers["`svds`"] = lambda: svds(A, rank, tol=tol**0.5)[1]
    error = values_error(matrix.values, matrix.dtype)
    return Case(_named(matrix, rank, tol), lambda: sl.svd(A, rank, tol=tol).s, peers, error, tol)


def _pca(matrix: Input, rank: int, tol: float) -> Case:
    X = matrix.given

    def theirs(solver: str) -> Any:
        return PCA(rank, svd_solver=solver).fit(X).singular_values_

    peers = {"`PCA`": lambda: theirs("auto")}
    if matrix.is_dense:
        exact = matrix.values  # The columns have zero mean.
        if matrix.spectrum in ("graded", "low-rank") or tol == _TIGHT:
            peers['`PCA`, `"full"`'] = lambda: theirs("full")
    else:
        mean = X.mean(axis=0)
        exact = np.linalg.eigvalsh(X.T @ X - X.shape[0] * np.outer(mean, mean))[::-1].clip(0) ** 0.5
    name, error = _named(matrix, rank, tol), values_error(exact, matrix.dtype)
    return Case(name, lambda: sl.pca(X, rank, tol=tol).singular_values, peers, error, tol)


def _tables() -> Iterator[tuple[Input, tuple[int, ...]]]:
    for spectrum in "flat", "graded":
        yield Input((20_000, 300), spectrum), (2, 50, 300)
    for spectrum in "flat", "graded":
        yield Input((50_000, 200), spectrum, "float32"), (30,)
        yield Input((1500, 1000), spectrum), (2, 30)
    for spectrum in "flat", "falling":
        yield Input((30_000, 1000), spectrum, "sparse", 0.01), (2, 30)


def _symmetric() -> Iterator[tuple[Input, tuple[int, ...]]]:
    for spectrum in "flat", "falling", "graded", "low-rank", "repeated", "stepped":
        yield Hermitian.of(1200, spectrum), (1, 20)
        yield Hermitian.of(30_000, spectrum, "sparse"), (1, 20)
        yield Hermitian.of(20_000, spectrum, "operator"), (1, 10)
    yield Hermitian.of(1200, "falling"), (300,)
    yield Hermitian.of(1200, "flat", "float32"), (10,)
    yield Hermitian.of(10_000, "grid", "sparse"), (10,)
    yield Hermitian.of(10_000, "grid", "operator"), (1, 10)


def _eigh(matrix: Input, rank: int, tol: float) -> Case:
    M, n, peers = matrix.given, matrix.shape[0], dict[str, Call]()
    if matrix.is_dense:
        wanted = n - rank, n - 1
        peers["`scipy.linalg.eigh`"] = lambda: scipy.linalg.eigh(M, subset_by_index=wanted)[0]
    if 10 * rank <= n:
        peers["`eigsh`"] = lambda: eigsh(M, rank, tol=tol)[0]
    name, error = _named(matrix, rank, tol), values_error(matrix.values, matrix.dtype)
    return Case(name, lambda: sl.eigh(M, rank, tol=tol).eigenvalues, peers, error, tol)


def _skeletal() -> Iterator[tuple[Input, tuple[int, ...]]]:
    for spectrum in "flat", "graded", "low-rank":
        yield Input((800, 800), spectrum), (50, 800)
    yield Input((20_000, 100), "falling"), (10, 100)
    yield Input((100, 20_000), "falling"), (10, 100)
    yield Input((3000, 500), "falling", "sparse", 0.02), (10, 200)


def _skeleton_error(A: Any) -> Callable[[tuple[Any, Any]], float]:
    return lambda factors: relative_error(A)(factors[0] @ factors[1])


def _their_skeleton(A: Array, rank: int) -> tuple[Array, Array]:
    order, others = scipy.linalg.interpolative.interp_decomp(A, rank, rand=False)
    return A[:, order[:rank]], scipy.linalg.interpolative.reconstruct_interp_matrix(order, others)


def _interpolative(matrix: Input, rank: int) -> Case:
    A = matrix.stored if matrix.is_dense else matrix.stored.toarray()

    def ours() -> tuple[Any, Any]:
        found = sl.interpolative(matrix.given, rank)
        return found.skeleton, found.coefficients

    peers: dict[str, Call] = {"`interp_decomp`": lambda: _their_skeleton(A, rank)}
    return Case(f"{matrix}, rank {rank}", ours, peers, _skeleton_error(A))


def _cur(matrix: Input, rank: int) -> Case:
    A = matrix.stored if matrix.is_dense else matrix.stored.toarray()

    def ours() -> tuple[Any, Any]:
        found = sl.cur(matrix.given, rank)
        return found.C @ found.U, found.R

    def theirs() -> tuple[Array, Array]:
        C = A[:, scipy.linalg.qr(A, mode="r", pivoting=True)[1][:rank]]
        R = A[scipy.linalg.qr(C.T, mode="r", pivoting=True)[1][:rank]]
        return C @ (np.linalg.pinv(C) @ A @ np.linalg.pinv(R)), R

    return Case(f"{matrix}, rank {rank}", ours, {"pivoted QR, `pinv`": theirs}, _skeleton_error(A))


def _robust(shape: tuple[int, int], rank: int) -> Case:
    rng = np.random.default_rng(0)
    L = rng.random((shape[0], rank)) @ rng.random((rank, shape[1]))
    X = L + (rng.random(shape) < 0.05) * rng.normal(0, rank, shape)
    peers: dict[str, Call] = {"the same on LAPACK's SVD": lambda: lapack_pursuit(X)}
    name = f"{shape[0]:,}×{shape[1]:,}, rank {rank}, 5% outliers"
    return Case(name, lambda: sl.robust_pca(X).low_rank.to_array(), peers, relative_error(L))


def _to_tol(case: Callable[..., Case], table: Call) -> Iterator[Case]:
    return (case(matrix, *each) for matrix, ranks in table() for each in _requests(ranks))


def _to_rank(case: Callable[..., Case]) -> Iterator[Case]:
    return (case(matrix, rank) for matrix, ranks in _skeletal() for rank in ranks)


_ROBUST = [((300, 300), 2), ((300, 300), 40), ((30, 5000), 2), ((100, 1000), 15)]

CALLS: dict[str, Callable[[], Iterator[Case]]] = {
    "svd": functools.partial(_to_tol, _svd, _general),
    "pca": functools.partial(_to_tol, _pca, _tables),
    "eigh": functools.partial(_to_tol, _eigh, _symmetric),
    "interpolative": functools.partial(_to_rank, _interpolative),
    "cur": functools.partial(_to_rank, _cur),
    "robust_pca": lambda: (_robust(*each) for each in _ROBUST),
}
