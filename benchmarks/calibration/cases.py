"""What the subjects share: a case's outcome, its random settings, and the promises on values."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.sparse.linalg import aslinearoperator

import sketchlin as sl
from benchmarks.cache import Array
from benchmarks.spectra import SPECTRA, Generator, dense_with_values, sparse_with_values

#: The documented floor, in units of eps·σ₁.
FLOOR = 50
WITHIN_TOL = "values within `tol`"

Result = TypeVar("Result")


@dataclass(frozen=True)
class Outcome:
    """One call, held to one promise. Outcomes with the same `call` and `promise` share a row."""

    call: str
    promise: str
    warned: bool
    #: The error as a share of what the promise allows.
    used: float
    #: What a reader of a miss needs to know about the case.
    about: str = ""

    @property
    def is_silent_miss(self) -> bool:
        return not self.warned and not self.used <= 1


def observed(call: Callable[..., Result], *arguments: Any, **options: Any) -> tuple[Result, bool]:
    """The result, and whether it came with a `ConvergenceWarning`; any other is an error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", sl.ConvergenceWarning)
        result = call(*arguments, **options)
    if getattr(result, "converged", not caught) == bool(caught):
        raise AssertionError(f"`converged` contradicts the warnings {[*map(str, caught)]}.")
    return result, bool(caught)


def share(error: ArrayLike, allowed: ArrayLike) -> float:
    """The largest error over its allowance, where 0/0 counts as 0."""
    return float(np.max(np.divide(error, np.maximum(allowed, np.finfo(float).tiny))))


@dataclass(frozen=True)
class Setting:
    """A random request, and the kind of matrix to make it of."""

    spectrum: str
    container: str
    dtype: np.dtype[Any]
    rank: int
    tol: float

    @classmethod
    def draw(
        cls,
        rng: Generator,
        containers: tuple[str, ...] = ("dense", "sparse", "operator"),
        *,
        complex_share: float = 0.25,
    ) -> "Setting":
        is_single, is_complex = rng.random() < 0.4, rng.random() < complex_share
        dtype = np.dtype([["f8", "c16"], ["f4", "c8"]][int(is_single)][int(is_complex)])
        # One single-precision case in ten may ask for more than its dtype can hold.
        digits = rng.integers(2, 7 if is_single and rng.random() > 0.1 else 11)
        rank = int(np.exp(rng.uniform(0, np.log(41))))
        spectrum, container = (str(rng.choice(list(each))) for each in (SPECTRA, containers))
        return cls(spectrum, container, dtype, rank, 10.0 ** -int(digits))

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    def values(self, size: int, rng: Generator) -> Array:
        return np.sort(SPECTRA[self.spectrum](size, self.rank, self.tol, rng))[::-1]

    def matrix(self, values: Array, rng: Generator, *, hermitian: bool = False) -> Any:
        """In double precision. Unless Hermitian it is tall, and its columns have zero mean."""
        is_complex, size = self.dtype.kind == "c", len(values)
        if self.container == "dense":
            return dense_with_values(values, size + size // 7, is_complex, rng, hermitian=hermitian)
        return sparse_with_values(values, is_complex, rng, hermitian=hermitian)

    def given(self, A: Any) -> Any:
        """`A` as the call gets it."""
        A = A.astype(self.dtype)
        return aslinearoperator(A) if self.container == "operator" else A

    def allowed(self, values: Array) -> Array:
        """The promise on the leading ones of all the `values`: `tol`·σ + 50 eps·σ₁."""
        sizes = np.abs(values)
        return np.asarray(self.tol * sizes[: self.rank] + FLOOR * self.eps * sizes.max())

    def within_tol(self, call: str, found: Array, values: Array, warned: bool) -> Outcome:
        used = share(np.abs(found - values[: self.rank]), self.allowed(values))
        return self.outcome(call, WITHIN_TOL, warned, used)

    def as_reported(
        self, call: str, reported: float, true: float, probes: int = 0, *, terms: int = 1
    ) -> Outcome:
        """A relative error that is measured, or whose square is estimated from Gaussian `probes`.

        That estimate's relative deviation is at most √(2/probes), and half as much in its root.
        Rounding grows with the root of the number of `terms` that went into an entry.
        """
        margin = 4 * (0.5 / probes) ** 0.5 if probes else 0.01
        promise = f"{'estimated' if probes else 'measured'} error within {margin:.0%}"
        used = share(abs(reported - true), margin * abs(true) + FLOOR * self.eps * terms**0.5)
        return self.outcome(call, promise, False, used)

    def outcome(self, call: str, promise: str, warned: bool, used: float) -> Outcome:
        return Outcome(call, promise, warned, used, str(self))


def with_means(A: Any, size: float) -> Any:
    """Add means to a few columns, which have the norm `size` in all."""
    means = np.zeros((1, A.shape[1]))
    means[0, :4] = size / (2 * A.shape[0] ** 0.5)
    if not scipy.sparse.issparse(A):
        return A + means
    return A + scipy.sparse.csr_array(np.ones((A.shape[0], 1))) @ scipy.sparse.csr_array(means)


def dense(A: Any) -> Array:
    return np.asarray(A.toarray() if scipy.sparse.issparse(A) else A)


def true_error(A: Any, left: Array, right: Array) -> float:
    """‖A − left right‖_F / ‖A‖_F, in the precision of `A`."""
    left, right = np.asarray(left, A.dtype), np.asarray(right, A.dtype)
    total = float(np.linalg.norm(A.data if scipy.sparse.issparse(A) else A)) ** 2
    cross = np.vdot(left, A @ right.conj().T).real
    squared = total - 2 * cross + np.vdot(left.conj().T @ left, right @ right.conj().T).real
    if squared < 1e-10 * total:  # The expansion has cancelled.
        squared = np.linalg.norm(dense(A) - left @ right) ** 2
    return float(np.sqrt(squared / total))


def svd_error(A: Any, result: sl.SVDResult) -> float:
    return true_error(A, np.asarray(result.U, A.dtype) * result.s, result.Vh)


def pca_error(centred: Any, result: sl.PCAResult) -> float:
    return true_error(centred, centred @ result.components.conj().T, result.components)
