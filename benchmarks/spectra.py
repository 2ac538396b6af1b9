"""Matrices with a chosen spectrum, built fast enough to make thousands of them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse

from benchmarks.cache import Array

Generator = np.random.Generator


def _flat(size: int, rank: int, tol: float, rng: Generator) -> Array:
    """The edge of a noise matrix, or a ramp that falls by 0.1% to 50%."""
    position = np.arange(size) / size
    return np.asarray(1 - 10 ** rng.uniform(-3, -0.3) * position ** rng.choice([2 / 3, 1]))


def _stepped(size: int, rank: int, tol: float, rng: Generator) -> Array:
    """Plateaus of random lengths, with drops from a few `tol` to a factor of ten."""
    ends = np.cumsum(rng.integers(1, 2 * rank + 2, size))
    drop = 1 + 10 ** rng.uniform(np.log10(2 * tol), 1)
    return np.asarray(drop ** -np.minimum(np.searchsorted(ends, np.arange(size), "right"), 12.0))


def _clustered(size: int, rank: int, tol: float, rng: Generator) -> Array:
    """Groups of up to 60 values, each about as wide as `tol`, or far narrower or wider."""
    group = np.arange(size) // rng.integers(2, 60)
    width = min(tol * 10 ** rng.uniform(-2, 2.5), 0.2)
    return np.asarray((1 + group) ** -rng.uniform(0.1, 1.5) * (1 + width * rng.random(size)))


def _repeated(size: int, rank: int, tol: float, rng: Generator) -> Array:
    """A power law in which one value repeats exactly, up to `rank` + 2 times."""
    values = np.arange(1, size + 1) ** -rng.uniform(0.2, 1.5)
    first = rng.integers(0, rank // 3 + 1)
    values[first : first + rng.integers(rank // 2, rank + 3)] = values[first]
    return np.asarray(values)


def _spiked(size: int, rank: int, tol: float, rng: Generator) -> Array:
    """A few values over a flat bulk: some towering, some hiding a few `tol` above it."""
    values = 1 - rng.choice([0, tol, 0.01, 0.5]) * np.arange(size) / size
    count = min(size, int(rng.integers(1, rank + 2)))
    values[:count] = 1 + 10 ** rng.uniform(
        np.log10(min(2 * tol, 0.1)), rng.choice([-1, 1, 7]), count
    )
    return np.asarray(values)


def _graded(size: int, rank: int, tol: float, rng: Generator) -> Array:
    """A geometric fall by up to 16 orders of magnitude within the wanted values."""
    exponents = -rng.uniform(1, 16) * np.arange(size) / max(rank - 1, 1)
    return np.asarray(10 ** np.maximum(exponents, -30))


def _power_law(size: int, rank: int, tol: float, rng: Generator) -> Array:
    return np.asarray(np.arange(1, size + 1) ** -rng.uniform(0.1, 2))


def _low_rank(size: int, rank: int, tol: float, rng: Generator) -> Array:
    """Just over a block of non-zero values; a cluster among them straddles the rank."""
    count = 8 * (rank // 8 + int(rng.integers(1, 3))) + int(rng.integers(1, 4))
    cluster = 1 + min(0.1, tol * 10 ** rng.uniform(0, 2)) * rng.random(rank + rng.integers(1, 4))
    values = np.concatenate([cluster, rng.uniform(0.2, 0.6, count)])[:count]
    return np.pad(values, (0, size))[:size]


SPECTRA: dict[str, Callable[[int, int, float, Generator], Array]] = {
    "flat": _flat,
    "stepped": _stepped,
    "clustered": _clustered,
    "repeated": _repeated,
    "spiked": _spiked,
    "graded": _graded,
    "power law": _power_law,
    "low rank": _low_rank,
}


def _grids(size: int, rng: Generator) -> Array:
    """The Laplacian of up to 40 equal, separate square grids, and a few heavier values."""
    copies = int(rng.choice([1, 2, 5, 40]))
    side = max(2, int((size / copies) ** 0.5))
    path = 2 - 2 * np.cos(np.pi * np.arange(side) / side)
    values = np.tile(np.add.outer(path, path).ravel(), copies)[:size]
    return np.concatenate([values, rng.uniform(4, 8, size - len(values))])


def hermitian_values(values: Array, rng: Generator) -> tuple[str, Array]:
    """An end to ask `eigh` for, and a spectrum made from `values`, with that end first."""
    which = str(rng.choice(["magnitude", "largest", "smallest"]))
    kind, signs = rng.integers(4), rng.choice([-1, 1], len(values))
    if kind == 0:
        signed = values * signs
    elif which == "magnitude":
        # Definite, or in ± pairs as a bipartite graph's are.
        pairs = np.outer(values, [1, -1]).ravel()[: len(values)]
        signed = pairs if kind == 1 else values * signs[0]
    else:
        # Definite; with a zero at the wanted end, as a Laplacian has; or a Laplacian itself.
        signed = [values, values - values[0], -_grids(len(values), rng)][kind - 1]
        signed = signed if which == "largest" else -signed
    keys = {"magnitude": -np.abs(signed), "largest": -signed, "smallest": signed}
    return which, signed[np.argsort(keys[which], kind="stable")]


def _phases(size: int, is_complex: bool, rng: Generator) -> Array:
    return np.exp(2j * np.pi * rng.random(size)) if is_complex else rng.choice([-1.0, 1.0], size)


def dense_with_values(
    values: Array, n: int, is_complex: bool, rng: Generator, *, hermitian: bool = False
) -> Array:
    """An n×len(values) matrix. Unless Hermitian, its columns have zero mean if n is the longer."""
    size = len(values)
    phases = _phases(size, is_complex, rng)
    matrix = scipy.fft.idct(np.diag(rng.permutation(values)), axis=1, norm="ortho") * phases
    if hermitian:
        return np.asarray(phases.conj()[:, None] * scipy.fft.idct(matrix, axis=0, norm="ortho"))
    # The first cosine is the constant one; leaving it out centres the columns.
    padded = np.pad(matrix, ((min(1, n - size), max(0, n - size - 1)), (0, 0)))
    return np.asarray(scipy.fft.idct(padded, axis=0, norm="ortho", overwrite_x=True))


def widened(A: Array, width: int) -> Array:
    """With more columns, and the same singular values. Columns of zero mean stay so."""
    padded = np.pad(A, ((0, 0), (0, width - A.shape[1])))
    return np.asarray(scipy.fft.idct(padded, axis=1, norm="ortho", overwrite_x=True))


def _sparse_unitary(size: int, is_complex: bool, rng: Generator) -> Any:
    """Two layers of rotations between random pairs of coordinates; `size` is even."""
    product = scipy.sparse.diags_array(_phases(size, is_complex, rng))
    for _ in range(2):
        i, j = rng.permutation(size).reshape(2, -1)
        angles = rng.uniform(0, 2 * np.pi, size // 2)
        entries = np.concatenate([np.cos(angles), np.sin(angles), -np.sin(angles), np.cos(angles)])
        places = np.concatenate([i, i, j, j]), np.concatenate([i, j, i, j])
        product = scipy.sparse.csr_array((entries, places), shape=(size, size)) @ product
    return product


def sparse_with_values(
    values: Array, is_complex: bool, rng: Generator, *, hermitian: bool = False
) -> Any:
    """A Hermitian matrix, or one of twice as many rows as columns, which have zero mean."""
    right = _sparse_unitary(len(values), is_complex, rng)
    left = right if hermitian else _sparse_unitary(len(values), is_complex, rng)
    square = left @ scipy.sparse.diags_array(values) @ right.conj().T
    return (square if hermitian else scipy.sparse.vstack([square, -square]) / 2**0.5).tocsr()
