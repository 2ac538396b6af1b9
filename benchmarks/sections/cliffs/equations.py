"""The cases of least squares, linear systems, inner and generalized eigenvalues, and traces."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.special
from scipy.sparse.linalg import cg, eigsh, lsmr, splu, spsolve
from sklearn.metrics.pairwise import rbf_kernel

import sketchlin as sl
from benchmarks.cache import Array
from benchmarks.sections.cliffs.case import (
    Call,
    Case,
    Hermitian,
    Input,
    blobs,
    relative_error,
    values_error,
)


def _fits() -> Iterator[Input]:
    for spectrum in "flat", "graded", "low-rank":
        yield from (Input(shape, spectrum) for shape in [(800, 800), (20_000, 200), (200, 10_000)])
    yield Input((500_000, 10), "falling")
    yield Input((20_000, 200), "falling", "float32")
    for spectrum in "flat", "falling":
        yield Input((50_000, 2000), spectrum, "sparse", 0.002)
        yield Input((1000, 20_000), spectrum, "sparse", 0.01)
        yield Input((20_000, 1000), spectrum, "operator", 0.01)


def _lstsq(matrix: Input) -> Case:
    A, stored = matrix.given, matrix.stored
    b = stored @ np.random.default_rng(0).standard_normal(A.shape[1], A.dtype)
    peers: dict[str, Call] = {"`numpy.linalg.lstsq`": lambda: np.linalg.lstsq(A, b)[0]}
    if not matrix.is_dense:
        peers = {"`lsmr`": lambda: lsmr(A, b, atol=1e-13, btol=1e-13, maxiter=5000)[0]}
    error = relative_error(b)
    return Case(str(matrix), lambda: sl.lstsq(A, b).x, peers, lambda x: error(stored @ x))


def _definite() -> Iterator[Hermitian]:
    for spectrum in "flat", "falling", "stepped":
        yield Hermitian.of(1500, spectrum)
        yield Hermitian.of(100_000, spectrum, "operator")
    yield Hermitian.of(1500, "falling", "float32")
    yield Hermitian.of(3000, "falling", "sparse")
    yield Hermitian.of(40_000, "grid", "sparse")
    yield Hermitian.of(10_000, "grid", "operator")


def _solve(matrix: Hermitian) -> Case:
    M, tol = matrix.given, 1e-4 if matrix.form == "float32" else 1e-8
    b = np.random.default_rng(0).standard_normal(M.shape[0]).astype(M.dtype)
    peers: dict[str, Call] = {"`cg`": lambda: cg(M, b, rtol=tol)[0]}
    if matrix.is_dense:
        peers["Cholesky"] = lambda: scipy.linalg.cho_solve(scipy.linalg.cho_factor(M), b)
    elif matrix.form == "sparse":
        peers["`spsolve`"] = lambda: spsolve(M, b)
    error = relative_error(b)
    return Case(str(matrix), lambda: sl.solve(M, b, tol=tol).x, peers, lambda x: error(M @ x), tol)


_KERNELS = [(2, 1e-6), (2, 0.1), (50, 1e-6), (50, 0.1)]


def _kernel(d: int, shift: float) -> tuple[str, Any, Callable[[], Any]]:
    """A name, our matrix, and a call that forms it with the shift and factors it."""
    X = blobs(2500, d)[0]
    K = sl.KernelMatrix(X, gamma=1 / d)

    def factored() -> Any:
        dense = rbf_kernel(X)
        dense[np.diag_indices(len(X))] += shift
        return scipy.linalg.cho_factor(dense.T, overwrite_a=True)

    return f"RBF kernel of {len(X):,}×{d} points, shift {shift:g}", K, factored


def _kernel_solve(d: int, shift: float) -> Case:
    name, K, factored = _kernel(d, shift)
    b = np.random.default_rng(0).standard_normal(K.shape[0])
    peers: dict[str, Call] = {"Cholesky": lambda: scipy.linalg.cho_solve(factored(), b)}

    def error(x: Array) -> float:
        return relative_error(b)(K @ x + shift * x)

    return Case(name, lambda: sl.solve(K, b, shift=shift).x, peers, error)


def _kernel_logdet(d: int, shift: float) -> Case:
    name, K, factored = _kernel(d, shift)

    def theirs() -> float:
        return float(2 * np.log(factored()[0].diagonal()).sum())

    error = relative_error(theirs())
    return Case(name, lambda: sl.logdet(K, shift=shift).value, {"Cholesky": theirs}, error)


def _logdet(matrix: Hermitian, tol: float) -> Case:
    M = matrix.stored
    peers: dict[str, Call] = {"`slogdet`": lambda: np.linalg.slogdet(M)[1]}
    if not matrix.is_dense:
        peers = {"`splu`": lambda: np.log(np.abs(splu(M.tocsc()).U.diagonal())).sum()}
    error = relative_error(np.log(matrix.values).sum())
    return Case(f"{matrix}, tol {tol:g}", lambda: sl.logdet(M, tol=tol).value, peers, error)


def _modes(matrix: Hermitian, sigma: float | None, has_mass: bool) -> Case:
    K, rank, n = matrix.stored, 6, matrix.shape[0]
    B = scipy.sparse.diags_array(np.linspace(1, 2, n), format="csr") if has_mass else None
    B = B.toarray() if B is not None and matrix.is_dense else B
    where: dict[str, Any] = {"which": "smallest"} if sigma is None else {"sigma": sigma}

    def theirs(tol: float = 1e-3) -> Any:
        return eigsh(K, rank, B, sigma=sigma or 0.0, tol=tol)[0]

    name = f"{matrix}, {'lowest' if sigma is None else f'nearest {sigma}'}" + ", `B`" * has_mass
    return Case(
        name,
        lambda: sl.eigh(K, rank, B=B, **where).eigenvalues,
        {"`eigsh(sigma=...)`": theirs},
        values_error(theirs(1e-10), matrix.dtype),
    )


def _all_modes() -> Iterator[Case]:
    for matrix in (
        Hermitian.of(1200, "falling"),
        Hermitian.of(10_000, "grid", "sparse"),
        Hermitian.of(3000, "flat", "sparse"),
    ):
        for sigma in None, 0.7:
            yield from (_modes(matrix, sigma, has_mass) for has_mass in (False, True))


def _probed(M: Any, count: int) -> Array:
    """The diagonal from `count` probes of signs, or from the unit vectors if those are fewer."""
    n, rng, width = M.shape[0], np.random.default_rng(), 32
    if count >= n:
        blocks = (M @ np.eye(n, min(width, n - i), -i) for i in range(0, n, width))
        return np.concatenate([each.diagonal(-width * i) for i, each in enumerate(blocks)])
    signs = (rng.choice([-1.0, 1.0], (n, min(width, count - i))) for i in range(0, count, width))
    return np.asarray(sum(np.vecdot(Z, M @ Z) for Z in signs) / count)


def _off_diagonal(matrix: Hermitian) -> float:
    """The sum of the squares off the diagonal, which is a probe's variance."""
    return float(matrix.values @ matrix.values - np.sum(matrix.stored.diagonal() ** 2))


# Without an oracle, a user needs about this many probes to know their variance.
_LEAST_PROBES = 16


def _trace(matrix: Hermitian, tol: float) -> Case:
    M, exact = matrix.given, matrix.values.sum()
    count = 2 * _off_diagonal(matrix) * (scipy.special.ndtri(0.995) / (tol * exact)) ** 2
    peers: dict[str, Call] = {
        "Hutchinson": lambda: _probed(M, max(math.ceil(count), _LEAST_PROBES)).sum()
    }
    error = relative_error(exact)
    return Case(f"{matrix}, tol {tol:g}", lambda: sl.trace(M, tol=tol).value, peers, error)


def _diagonal(matrix: Hermitian, tol: float) -> Case:
    M, exact = matrix.given, matrix.stored.diagonal()
    count = _off_diagonal(matrix) / (tol * np.linalg.norm(exact)) ** 2
    peers: dict[str, Call] = {"probes": lambda: _probed(M, max(math.ceil(count), _LEAST_PROBES))}
    error = relative_error(exact)
    return Case(f"{matrix}, tol {tol:g}", lambda: sl.diagonal(M, tol=tol).value, peers, error)


def _operators(case: Callable[..., Case], *tols: float) -> Iterator[Case]:
    for order, spectrum in (
        (90_000, "flat"),
        (10_000, "falling"),
        (4900, "low-rank"),
        (40_000, "grid"),
    ):
        matrix = Hermitian.of(order, spectrum, "operator")
        yield from (case(matrix, tol) for tol in tols)


_FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    "exp": np.exp,
    "square root": lambda x: np.sqrt(np.abs(x)),
    "narrow window": lambda x: np.exp(-(((x - 0.6) / 0.005) ** 2)),
    "step": lambda x: 1.0 * (x > 0.6),
}


def _small_hermitian() -> Iterator[Hermitian]:
    yield from (Hermitian.of(1000, spectrum) for spectrum in ("flat", "repeated"))
    yield Hermitian.of(1000, "flat", "operator")
    yield Hermitian.of(1600, "grid", "sparse")


def _eigvalsh(matrix: Hermitian) -> Array:
    return np.linalg.eigvalsh(matrix.stored if matrix.is_dense else matrix.stored.toarray())


def _function(matrix: Hermitian, name: str) -> Case:
    f = _FUNCTIONS[name]
    peers: dict[str, Call] = {"`eigvalsh`": lambda: f(_eigvalsh(matrix)).sum()}
    M, error = matrix.given, relative_error(f(matrix.values).sum())
    return Case(f"{matrix}, {name}", lambda: sl.trace(M, function=f).value, peers, error)


def _density(matrix: Hermitian, tol: float) -> Case:
    """The error is that of the mean distance from the mean value."""
    M, mean = matrix.given, matrix.values.mean()

    def ours() -> float:
        density = sl.spectral_density(M, tol=tol)
        return float(np.average(np.abs(density.nodes - mean), weights=density.weights))

    peers: dict[str, Call] = {"`eigvalsh`": lambda: np.abs(_eigvalsh(matrix) - mean).mean()}
    error = relative_error(np.abs(matrix.values - mean).mean())
    return Case(f"{matrix}, tol {tol:g}", ours, peers, error)


def _all_solves() -> Iterator[Case]:
    yield from map(_solve, _definite())
    yield from (_kernel_solve(*each) for each in _KERNELS)


def _all_logdets() -> Iterator[Case]:
    stored = (matrix for matrix in _definite() if matrix.form != "operator")
    yield from (_logdet(matrix, tol) for matrix in stored for tol in (1e-2, 1e-5))
    yield from (_kernel_logdet(*each) for each in _KERNELS)


def _all_traces() -> Iterator[Case]:
    yield from _operators(_trace, 1e-2, 1e-3)
    yield from (_function(matrix, name) for matrix in _small_hermitian() for name in _FUNCTIONS)


CALLS: dict[str, Callable[[], Iterator[Case]]] = {
    "eigh(B, sigma)": _all_modes,
    "lstsq": lambda: map(_lstsq, _fits()),
    "solve": _all_solves,
    "logdet": _all_logdets,
    "trace": _all_traces,
    "diagonal": lambda: _operators(_diagonal, 0.1, 0.02),
    "spectral_density": lambda: (
        _density(matrix, tol) for matrix in _small_hermitian() for tol in (1e-2, 1e-3)
    ),
}
