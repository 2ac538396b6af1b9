"""scikit-learn's solver arguments as the library's options, and `randomized_svd`.

This only says how accurate an answer must be to match scikit-learn's. The library's own plan then
chooses the attempts, and makes them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchlin._linalg.small import largest_entry_signs
from sketchlin._linalg.types import Array, DType, Matrix, epsilon
from sketchlin._operands import Operand, as_operand
from sketchlin._plan.accuracy import TIGHTEST_TOL
from sketchlin._runtime.checks import check_choice, check_flag, check_integer, check_real
from sketchlin.lowrank.randomized_svd import svd
from sketchlin.sklearn._base import as_seed

#: The relative accuracy of a singular value, as in `pca` by default.
DEFAULT_TOL = 1e-3
_NORMALIZERS = ("auto", "QR", "LU", "OR", "none")
# scikit-learn's solvers and the library's own, as the library's methods.
_METHODS = {
    "auto": "auto",
    "randomized": "auto",
    "arpack": "auto",
    "full": "exact",
    "covariance_eigh": "exact",
    "exact": "exact",
    "krylov": "krylov",
    "power": "power",
}
# LAPACK does this much work in a few hundredths of a second. Sparse data has far cheaper routes.
_SMALL_WORK = 2**27
# Any tolerance that single precision cannot meet.
_DOUBLE_TOL = 1e-6
# Beyond its first components, a Gram matrix can meet this tolerance, but not the tightest.
_FIRST_COMPONENTS, _GRAM_TOL = 16, 1e-10


@dataclass(frozen=True)
class Solver:
    """Checked arguments that say how to decompose."""

    name: str
    tol: float
    iterations: int | None
    oversample: int
    random_state: Any

    @classmethod
    def of(cls, arguments: dict[str, Any], solver: str, iterations: str) -> "Solver":
        """From scikit-learn's `arguments`, of which two go by several names."""
        normalizer = "power_iteration_normalizer"
        check_choice(normalizer, arguments[normalizer], _NORMALIZERS)
        count = arguments[iterations]
        return cls(
            check_choice(solver, arguments[solver], _METHODS),
            check_real("tol", arguments["tol"], high=1.0, include_low=True),
            None if count == "auto" else check_integer(iterations, count, least=0),
            check_integer("n_oversamples", arguments["n_oversamples"], least=0),
            arguments["random_state"],
        )

    def options(
        self, matrix: Operand, rank: int | None, *, has_missing: bool = False
    ) -> dict[str, Any]:
        """Those of `svd` and `pca`, for a count of components or, with None, a share."""
        # scikit-learn has no exact answer to match with missing values, where digits are slow.
        tol = self.tol or (_DOUBLE_TOL if has_missing else tightest_tol(matrix.dtype))
        options = {"method": _METHODS[self.name], "tol": tol, "rng": as_seed(self.random_state)}
        if self.name == "randomized" and self.iterations is not None:
            fixed = {"power_iterations": self.iterations, "oversample": self.oversample}
            return options | fixed | {"tol": None}
        if has_missing or options["method"] != "auto" or self.tol not in (0, DEFAULT_TOL):
            return options
        if not self._is_exact_in_scikit_learn(matrix, rank):
            return options
        if self.random_state is None:  # An exact solver needs no seed to repeat itself.
            options["rng"] = 0
        return options | _as_if_exact(matrix, rank, tol)

    def _is_exact_in_scikit_learn(self, matrix: Operand, rank: int | None) -> bool:
        """The policy that scikit-learn documents for ``svd_solver="auto"``, with its numbers."""
        n, d = matrix.shape
        if self.name == "arpack" or rank is None or rank + self.oversample >= min(n, d):
            return True
        if self.name == "randomized":
            return False
        return matrix.is_sparse or _is_tall(matrix) or max(n, d) <= 500 or rank >= 0.8 * min(n, d)


def _as_if_exact(matrix: Operand, rank: int | None, tol: float) -> dict[str, Any]:
    """The cheapest options under which the vectors, too, match those of an exact solver."""
    short, long = sorted(matrix.shape)
    if rank and 4 * rank > short:  # The plan gives these to LAPACK, whose vectors are exact.
        return {"tol": min(tol, _DOUBLE_TOL)}
    if long * short**2 <= _SMALL_WORK and not matrix.is_sparse:
        return {"method": "exact"}
    if _is_tall(matrix) and (rank is None or rank > _FIRST_COMPONENTS):
        return {"tol": max(tightest_tol(matrix.dtype), _GRAM_TOL)}
    return {"tol": tightest_tol(matrix.dtype)}


def _is_tall(matrix: Operand) -> bool:
    """Whether scikit-learn would decompose the Gram matrix."""
    n, d = matrix.shape
    return d <= 1000 and n >= 10 * d


def tightest_tol(dtype: DType) -> float:
    return max(TIGHTEST_TOL, epsilon(dtype))


def randomized_svd(
    M: Matrix,
    n_components: int,
    *,
    n_oversamples: int = 10,
    n_iter: int | str = "auto",
    power_iteration_normalizer: str = "auto",
    transpose: bool | str = "auto",
    flip_sign: bool = True,
    random_state: Any = None,
    svd_lapack_driver: str = "gesdd",
) -> tuple[Array, Array, Array]:
    """The truncated SVD ``U, s, Vh``.

    It stands in for `sklearn.utils.extmath.randomized_svd`, and calls `sketchlin.svd`.

    Parameters
    ----------
    M : matrix of shape (n, d)
        Real or complex.
    n_components : int
        At most min(n, d) are returned.
    n_oversamples : int, default 10
        The extra vectors of a fixed number of power iterations.
    n_iter : int or "auto", default "auto"
        "auto" iterates until each singular value is within 1e-3. An integer runs that many power
        iterations and leaves the accuracy unchecked.
    flip_sign : bool, default True
        Make the largest entry in each column of U positive. Otherwise signs are as in `svd`.
    random_state : None, int, RandomState or Generator
    power_iteration_normalizer, transpose, svd_lapack_driver : optional
        Hints about speed, which have no effect.

    Returns
    -------
    U, s, Vh : ndarray
        Of shapes (n, k), (k,) and (k, d).

    Examples
    --------
    >>> import numpy as np
    >>> from sketchlin.sklearn import randomized_svd
    >>> U, s, Vh = randomized_svd(np.diag([1.0, -4.0, 2.0]), 2)
    >>> s
    array([4., 2.])
    """
    arguments = {
        "solver": "randomized",
        "tol": DEFAULT_TOL,
        "n_iter": n_iter,
        "n_oversamples": n_oversamples,
        "power_iteration_normalizer": power_iteration_normalizer,
        "random_state": random_state,
    }
    solver = Solver.of(arguments, "solver", "n_iter")
    check_choice("svd_lapack_driver", svd_lapack_driver, ("gesdd", "gesvd"))
    check_flag("flip_sign", flip_sign)
    if transpose != "auto":
        check_flag("transpose", transpose)
    matrix = as_operand(M, "M")
    rank = min(check_integer("n_components", n_components), *matrix.shape)
    U, s, Vh = map(np.asarray, svd(matrix, rank, **solver.options(matrix, rank)))
    if flip_sign:
        signs = largest_entry_signs(U.T)
        U *= signs
        Vh *= signs.conj()[:, None]
    return U, s, Vh
