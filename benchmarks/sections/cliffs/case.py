"""A case of the sweep, and the inputs that the tables describe."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

from benchmarks.cache import Array
from benchmarks.datasets.exact import gram_values
from benchmarks.spectra import dense_with_values, sparse_with_values

Call = Callable[[], Any]


class Case(NamedTuple):
    name: str
    ours: Call
    peers: dict[str, Call]
    #: Of what any of the calls returns.
    error: Callable[[Any], float]
    #: An error that is good enough, however small ours is.
    tol: float = 0.0


#: Each takes the places 1, 2, 3 and so on.
_SPECTRA: dict[str, Callable[[Array], Array]] = {
    "flat": lambda i: 1 - 0.5 * (i / len(i)) ** (2 / 3),
    "falling": lambda i: i**-0.75,
    "graded": lambda i: np.maximum(0.7**i, 1e-12),
    "low-rank": lambda i: np.where(i <= 15, 1 / i, 0),
    "repeated": lambda i: np.where(i <= len(i) // 4, 1, 0.9 * (1 - i / len(i)) + 0.01),
    "stepped": lambda i: 0.5 ** np.searchsorted([5, 60, 300], i),
}


@dataclass(frozen=True)
class Input:
    """A matrix with a named spectrum. With a `density` it is random, and that scales its columns.

    The `form` is "dense", "float32", "sparse" or "operator", which wraps the sparse form.
    """

    shape: tuple[int, int]
    spectrum: str
    form: str = "dense"
    density: float | None = None

    def __str__(self) -> str:
        fill = "" if self.density is None else f" ({100 * self.density:g}%)"
        return f"{self.shape[0]:,}×{self.shape[1]:,} {self.form}{fill}, {self.spectrum}"

    @property
    def is_dense(self) -> bool:
        return self.form in ("dense", "float32")

    @functools.cached_property
    def stored(self) -> Any:
        n, d, rng = max(self.shape), min(self.shape), np.random.default_rng(0)
        if self.is_dense:
            tall = dense_with_values(self._named_values, n, False, rng)
        else:
            tall = scipy.sparse.random_array((n, d), density=self.density, random_state=rng).tocsr()
            tall.data = rng.standard_normal(tall.nnz) * self._named_values[tall.indices]
        A: Any = tall if self.shape == (n, d) else tall.T
        return np.ascontiguousarray(A, self.dtype) if self.is_dense else A.tocsr()

    @property
    def dtype(self) -> type:
        return np.float32 if self.form == "float32" else np.float64

    @property
    def given(self) -> Any:
        return aslinearoperator(self.stored) if self.form == "operator" else self.stored

    @functools.cached_property
    def values(self) -> Array:
        """In descending order."""
        return self._named_values if self.density is None else gram_values(self.stored)

    @property
    def _named_values(self) -> Array:
        return _SPECTRA[self.spectrum](np.arange(1.0, min(self.shape) + 1))


@dataclass(frozen=True)
class Hermitian(Input):
    """The spectrum may also be "grid": that of the five-point Laplacian, for a square order."""

    @classmethod
    def of(cls, order: int, spectrum: str, form: str = "dense") -> "Hermitian":
        return cls((order, order), spectrum, form)

    @functools.cached_property
    def stored(self) -> Any:
        n, rng = self.shape[0], np.random.default_rng(0)
        if self.spectrum == "grid":
            side = round(n**0.5)
            path = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
            return scipy.sparse.csr_array(scipy.sparse.kronsum(path, path))
        if self.is_dense:
            M = dense_with_values(self.values, n, False, rng, hermitian=True)
            return ((M + M.T) / 2).astype(self.dtype)
        M = sparse_with_values(self.values, False, rng, hermitian=True)
        return (M + M.T) / 2

    @functools.cached_property
    def values(self) -> Array:
        if self.spectrum != "grid":
            return self._named_values
        side = round(self.shape[0] ** 0.5)
        path = 2 - 2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))
        return np.sort(np.add.outer(path, path), axis=None)[::-1]


def values_error(exact: Array, dtype: type) -> Callable[[Array], float]:
    """The worst relative error of the leading values, in any order, beyond their rounding."""
    floor = 50 * np.finfo(dtype).eps * np.abs(exact).max()

    def error(found: Array) -> float:
        wanted = np.sort(exact[: len(found)])
        excess = np.maximum(np.abs(np.sort(found) - wanted) - floor, 0)
        return float((excess / np.maximum(np.abs(wanted), floor)).max())

    return error


def relative_error(exact: Any) -> Callable[[Any], float]:
    return lambda found: float(np.linalg.norm(found - exact) / np.linalg.norm(exact))


def blobs(n: int, d: int, count: int = 8) -> tuple[Array, Array]:
    """Points in overlapping clusters, and their labels."""
    rng = np.random.default_rng(0)
    labels = rng.integers(count, size=n)
    centres = rng.standard_normal((count, d)) * 8 / d**0.5
    return centres[labels] + rng.standard_normal((n, d)), labels
