"""`interpolative`: a matrix as combinations of a few of its own columns or rows."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from sketchlin._linalg.blocks import row_squares
from sketchlin._linalg.rounding import ROUNDINGS
from sketchlin._linalg.seeds import check_rng
from sketchlin._linalg.types import Array, Matrix, Seed, epsilon
from sketchlin._operands import Block, as_operand
from sketchlin._operands.columns import Names, names_at
from sketchlin._operands.labelled import row_names
from sketchlin._plan.options import check_rank_rule
from sketchlin._runtime.checks import check_fits_in_memory, check_integer
from sketchlin._runtime.progress import show_progress
from sketchlin._runtime.result import Result
from sketchlin.lowrank.skeletons.search import Skeleton, find_skeleton
from sketchlin.lowrank.skeletons.span import Span, is_negligible, span_of


@dataclass(frozen=True, eq=False, repr=False)
class InterpolativeResult(Result):
    """A ≈ ``skeleton @ coefficients``, as returned by `interpolative`.

    With ``axis=0`` it is ``coefficients @ skeleton``.

    Attributes
    ----------
    indices : ndarray of shape (k,)
        The distinct columns, or rows, that were chosen, in the order of their choice.
    skeleton : ndarray or csr_array of shape (n, k), or (k, d) with ``axis=0``
        ``A[:, indices]``, or ``A[indices]``, in floating point. It is sparse if A is.
    coefficients : ndarray of shape (k, d), or (n, k) with ``axis=0``
        The least-squares fit of A. They are exactly the identity at `indices`, and none is above 4
        in magnitude.
    names : tuple of str, or None
        The labels of the chosen columns or rows, if the container has any.
    axis : int
        1 if columns were chosen, 0 if rows were.
    error : float
        ‖A − `to_array()`‖_F / ‖A‖_F. It is an estimate from 64 random products for a
        `LinearOperator`, and for a large sparse matrix if it is under about 2e-6 (2e-5 in single
        precision).
    converged : bool
        False if a target error was missed.
    passes : int
        How often the data was read.
    """

    indices: Array
    skeleton: Block
    coefficients: Array
    names: Names
    axis: int
    error: float
    converged: bool
    passes: int

    @property
    def rank(self) -> int:
        """The number of columns or rows chosen, k."""
        return len(self.indices)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of A."""
        left, right = self._factors()
        return left.shape[0], right.shape[1]

    def to_array(self) -> Array:
        """The approximation as a dense n×d array."""
        left, right = self._factors()
        remedy = "multiply by `skeleton` and `coefficients` in turn"
        check_fits_in_memory("The dense approximation", self.shape, left.dtype, remedy)
        return np.asarray(left @ right)

    def _factors(self) -> tuple[Block, Block]:
        if self.axis == 1:
            return self.skeleton, self.coefficients
        return self.coefficients, self.skeleton

    def _summary(self) -> dict[str, object]:
        chosen = "indices" if self.names is None else "names"
        shown = ("shape", "rank", "axis", chosen, "error", "converged", "passes")
        return {name: getattr(self, name) for name in shown}


def interpolative(
    A: Matrix,
    rank: int | None = None,
    *,
    error: float | None = None,
    axis: int = 1,
    rng: Seed = None,
    progress: bool = False,
) -> InterpolativeResult:
    """Choose a few columns, or rows, of a matrix, and express the others by them.

    They are chosen by pivoted QR of a sketch, and the coefficients are fitted on the matrix
    itself. The error is above that of `svd` at the same rank, but the factors can be read as
    data. Columns count by their size, so bring them to like units if each should count alike.

    Parameters
    ----------
    A : matrix of shape (n, d)
        An array, a SciPy sparse matrix, a `LinearOperator`, a DataFrame, a `KernelMatrix`, an
        array on disk or a Dask array; real or complex. Single precision is kept. The result is
        held in memory, and the work takes O((n + d) k) of it.
    rank : int, optional
        How many to choose, from 1 to min(n, d). Those beyond the rank of A stand only for
        themselves.
    error : float, optional
        Instead of `rank`: choose about the fewest that leave ‖A − approximation‖_F ≤ error ‖A‖_F.
    axis : {1, 0}, default 1
        1 chooses columns: A ≈ ``A[:, indices] @ coefficients``. 0 chooses rows:
        A ≈ ``coefficients @ A[indices]``.
    rng : None, int, SeedSequence, Generator or RandomState
        The source of randomness.
    progress : bool, default False
        Show a progress bar.

    Returns
    -------
    InterpolativeResult

    Warns
    -----
    ConvergenceWarning
        If `error` is below what rounding allows. The result then has ``converged=False``.

    Examples
    --------
    >>> import numpy as np, sketchlin as sl
    >>> x = np.linspace(0, 1, 200)
    >>> A = np.column_stack([x, 4 * x, np.cos(9 * x), x + np.cos(9 * x) / 2])
    >>> result = sl.interpolative(A, error=1e-9, rng=0)
    >>> result.indices
    array([1, 2])
    >>> result.coefficients.round(9) + 0
    array([[0.25, 1.  , 0.  , 0.25],
           [0.  , 0.  , 1.  , 0.5 ]])
    >>> rows = sl.interpolative(A, 2, axis=0, rng=0)
    >>> bool(np.allclose(rows.coefficients @ A[rows.indices], A))
    True
    """
    rule = check_rank_rule(rank, "error", error)
    axis = check_integer("axis", axis, least=0, most=1)
    rng = check_rng(rng)
    with show_progress(progress, "interpolative"):
        operand = as_operand(A)
        found = find_skeleton(operand, axis, rule, _interpolate, rng)
    indices = found.span.indices
    if axis == 1:
        parts = found.span.as_data(), found.weights, names_at(operand.column_names, indices)
    else:
        parts = found.span.as_data(), found.weights.T, row_names(A, indices)
    report = found.error, found.converged, operand.tally.passes
    return InterpolativeResult(indices, *parts, axis, *report)


def _interpolate(span: Span) -> Skeleton:
    span, X = _with_modest_coefficients(span)
    M, norms = span.M, span.lq.norms
    rounding = epsilon(M.dtype) ** 2 * float(norms**2 @ row_squares(X[: len(norms)]))
    X = X.astype(M.dtype, copy=False)
    if is_negligible(rounding, span.tail):
        tail, ceiling = span.tail, span.tail + span.margin
    else:
        tail, ceiling = M.distance(X.T, M.scaled(span.taken))
    return Skeleton(span, X, tail, ceiling, is_at_floor=span.tail < rounding)


# Pivoting nearly always keeps the coefficients under this, and exchanges see to the rest.
_LARGEST_COEFFICIENT = 4.0


def _with_modest_coefficients(span: Span) -> tuple[Span, Array]:
    """Exchange a chosen row of M for one that needs a large multiple of it.

    That multiplies the volume of the chosen rows by the coefficient, so it soon comes to an end.
    """
    X = _coefficients(span)
    for _ in span.indices:
        sizes = np.abs(X)
        chosen, other = np.unravel_index(sizes.argmax(), X.shape)
        if sizes[chosen, other] <= _LARGEST_COEFFICIENT:
            break
        indices = span.indices.copy()
        indices[chosen] = other
        span = span_of(span.M, indices, len(span.lq.L))
        X = _coefficients(span)
    return span, X


def _coefficients(span: Span) -> Array:
    """X, with M ≈ Xᵀ M[indices]: B Q = B L⁻¹ diag(norms)⁻¹ M[indices]."""
    lq, Bt = span.lq, span.B.T
    # The rounding of a row in large units must not be fitted by those in small units.
    noise = ROUNDINGS * epsilon(span.M.dtype) * np.sqrt(row_squares(span.B))
    signal = np.where(np.abs(Bt) > noise, Bt, 0)
    X = np.zeros((len(span.indices), len(span.B)), Bt.dtype)
    X[: len(Bt)] = scipy.linalg.solve_triangular(
        (lq.norms[:, None] * lq.L).T, signal, check_finite=False
    )
    X[:, span.indices] = np.eye(len(X))
    return X
