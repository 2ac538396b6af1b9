"""The Nyström approximation of a kernel matrix or a positive semidefinite matrix."""

import copy
from collections.abc import Sequence
from typing import Self, TypeAlias

import numpy as np

from sketchlin._linalg.seeds import as_generator, check_rng
from sketchlin._linalg.small import adjoint
from sketchlin._linalg.types import Array, Matrix, Seed
from sketchlin._operands import Operand, as_operand
from sketchlin._operands.columns import check_same_columns
from sketchlin._runtime.checks import (
    check_choice,
    check_fits_in_memory,
    check_integer,
    check_square,
)
from sketchlin._runtime.progress import show_progress
from sketchlin.kernels.approximation import Problem, approximate
from sketchlin.kernels.core_matrix import Violation, unless_violated
from sketchlin.kernels.kernel_matrix import KernelMatrix
from sketchlin.kernels.nystrom_result import NystromResult
from sketchlin.lowrank.fitted import DecompositionSketch

LandmarkChoice: TypeAlias = str | Sequence[int] | Array

_METHODS = ("rpcholesky", "uniform", "gaussian")
#: About how many arrays of the size of W, or of a Gaussian sketch, are held at once.
COPIES = 6


def nystrom(
    K: Matrix,
    size: int | None = None,
    *,
    rank: int | None = None,
    landmarks: LandmarkChoice = "rpcholesky",
    rng: Seed = None,
    progress: bool = False,
) -> NystromResult:
    """Approximate a positive semidefinite matrix from a few of its columns.

    With columns C and the core matrix W, which is C's rows at the same indices, the approximation
    is C W⁺ Cᴴ. It takes O(n size²) time.

    Parameters
    ----------
    K : KernelMatrix or matrix of shape (n, n)
        Hermitian and positive semidefinite, real or complex. The column methods read only the
        diagonal, the chosen columns and small blocks among candidates, so they find asymmetry,
        negative eigenvalues and NaN only there. Negative eigenvalues at the level of single
        precision's rounding count as zero, in any dtype.
    size : int
        The number of landmarks, at most n. Raise it until ``trace_error`` is small enough. It may
        be left out if `landmarks` gives the indices.
    rank : int, optional
        Keep only this many components, found by a randomized decomposition of a size×size matrix.
        The n×size columns are then never held at once, except by ``"gaussian"``.
    landmarks : {"rpcholesky", "uniform", "gaussian"} or array of int, default "rpcholesky"
        Randomly pivoted Cholesky draws each landmark where the error remains, so it finds small
        clusters that ``"uniform"`` misses. ``"gaussian"`` takes random combinations of all the
        columns: it reads all of K, and is the only choice for a `LinearOperator`.
    rng : None, int, SeedSequence, Generator or RandomState
    progress : bool, default False
        Show a progress bar. The factor is then computed at once, under the bar.

    Returns
    -------
    NystromResult
        With `factor`, `eigenvalues`, `eigenvectors`, `landmarks`, `trace_error`, `transform` and
        `solve`.

    Examples
    --------
    >>> import numpy as np, sketchlin as sl
    >>> X = np.random.default_rng(0).standard_normal((5000, 2))
    >>> a = sl.nystrom(sl.KernelMatrix(X), 100, rng=0)
    >>> a.factor.shape, a.trace_error < 1e-4
    ((5000, 100), True)
    >>> np.allclose(a.transform(X[:3]), a.factor[:3])
    True
    """
    found = try_nystrom(K, size, rank=rank, landmarks=landmarks, rng=rng, progress=progress)
    return unless_violated(found)


def try_nystrom(
    K: Matrix,
    size: int | None = None,
    *,
    rank: int | None = None,
    landmarks: LandmarkChoice,
    rng: Seed = None,
    progress: bool = False,
) -> NystromResult | Violation:
    """`nystrom`, for a caller that has another way with a matrix that is not semidefinite."""
    size, rank, landmarks = _checked_options(size, rank, landmarks)
    generator = as_generator(rng)
    operand = as_operand(K, "K")
    kernel, rows = (K._kernel, K._points) if isinstance(K, KernelMatrix) else (None, operand)
    method, indices = (landmarks, None) if isinstance(landmarks, str) else ("given", landmarks)
    problem = Problem(operand, kernel, rows, size, rank or size, method, indices)
    _check_problem(problem)
    try:
        _check_factor_fits(problem)
    except ValueError:
        if progress or not problem.is_semidefinite:
            raise
        return _postponed(problem, generator)
    with show_progress(progress, "nystrom"):
        return approximate(problem, generator, eager=progress)


def _postponed(problem: Problem, generator: np.random.Generator) -> NystromResult:
    """`transform` needs no factor. So the work waits, and a read of the factor fails at once."""
    own = copy.deepcopy(generator)
    generator.random()  # So that the user's next call gets other numbers.
    return NystromResult._postponed(
        problem.K.shape[0],
        lambda: unless_violated(approximate(problem, own, eager=False)),
        lambda: _check_factor_fits(problem),
    )


class Nystrom(DecompositionSketch[NystromResult]):
    """The Nyström approximation U diag(λ) Uᴴ as a sketch, with B = diag(λ) Uᴴ.

    Parameters
    ----------
    size, rank, landmarks, rng
        As for `nystrom`.

    Examples
    --------
    >>> import numpy as np, sketchlin as sl
    >>> K = sl.KernelMatrix(np.random.default_rng(0).standard_normal((500, 2)))
    >>> sketch = sl.Nystrom(60, rng=0).fit(K)
    >>> sketch.matrix.shape, sketch.error(K) < 1e-3
    ((60, 500), True)
    """

    def __init__(
        self,
        size: int | None = None,
        *,
        rank: int | None = None,
        landmarks: LandmarkChoice = "rpcholesky",
        rng: Seed = None,
    ) -> None:
        self._size, self._rank, self._landmarks = _checked_options(size, rank, landmarks)
        self._rng = check_rng(rng)

    def fit(self, A: Matrix, *, progress: bool = False) -> Self:
        """Forget everything, then approximate `A`: a `KernelMatrix` or a semidefinite matrix."""
        with show_progress(progress, "Nystrom"):
            result = nystrom(
                A, self._size, rank=self._rank, landmarks=self._landmarks, rng=self._rng
            )
            _ = result.factor  # A fitted sketch must not depend on the data any longer.
        self._result = result
        return self

    @property
    def size(self) -> int:
        """The number of landmarks."""
        return self._size

    @property
    def n_rows(self) -> int:
        """The order of the fitted matrix, or 0."""
        return 0 if self._result is None else self._result._order

    @property
    def matrix(self) -> Array:
        """B = diag(λ) Uᴴ, of shape (rank, n)."""
        if self._result is None:
            return np.empty((0, 0))
        B: Array = self.result.eigenvalues[:, None] * adjoint(np.asarray(self.result.eigenvectors))
        return B

    def _operand(self, A: Matrix) -> Operand:
        operand, features = as_operand(A), self.result._features
        if features.kernel is None:  # Otherwise the names are those of the points' columns.
            check_same_columns(operand, features.input_width, features.column_names, "A")
        return operand

    def _summary(self) -> dict[str, object]:
        options = {"size": self._size, "rank": self._rank, "landmarks": self._landmarks}
        return {**options, "n_rows": self.n_rows}


def _checked_options(
    size: int | None, rank: int | None, landmarks: LandmarkChoice
) -> tuple[int, int | None, str | Array]:
    checked: str | Array
    if isinstance(landmarks, str):
        checked, size = check_choice("landmarks", landmarks, _METHODS), check_integer("size", size)
    else:
        checked = np.asarray(landmarks)
        if checked.ndim != 1 or checked.dtype.kind not in "iu" or not len(checked):
            raise TypeError(
                f"landmarks has shape {checked.shape} and dtype {checked.dtype}; pass a non-empty "
                f"list of row indices, or one of {', '.join(map(repr, _METHODS))}."
            )
        if size is not None and check_integer("size", size) != len(checked):
            raise ValueError(f"size={size}, but landmarks has {len(checked)} indices; omit size.")
        checked, size = checked.astype(np.intp), len(checked)
    return size, None if rank is None else check_integer("rank", rank, most=size), checked


def _check_factor_fits(problem: Problem) -> None:
    K, remedy = problem.K, "pass nystrom a smaller rank"
    if problem.kernel is None:
        check_fits_in_memory("The factor", (K.shape[0], problem.rank), K.dtype, remedy)
    else:
        remedy += ", or the kernel of a Dask array; or transform the points in batches"
        problem.rows.check_output_fits(problem.rank, K.dtype, remedy)


def _check_problem(problem: Problem) -> None:
    K, size, indices = problem.K, problem.size, problem.indices
    n = K.shape[0]
    check_square("K", K.shape, "for points, pass KernelMatrix(X)")
    check_integer("size", size, most=n)
    remedy = "choose a smaller size"
    check_fits_in_memory("The core matrix W", (COPIES, size, size), "f8", remedy)
    if indices is not None and (outside := (indices < 0) | (indices >= n)).any():
        raise ValueError(
            f"landmarks has the index {indices[outside][0]}; pass indices from 0 to {n - 1}."
        )
    if problem.method == "gaussian":
        check_fits_in_memory("The sketch", (COPIES, n, size), K.dtype, remedy)
    elif K.residence == "operator":
        raise TypeError(
            "K is a LinearOperator, whose diagonal and columns cannot be read; "
            'pass landmarks="gaussian".'
        )
