"""`cur`: a matrix from a few of its own columns and rows."""

from dataclasses import dataclass

import numpy as np

from sketchlin._linalg.blocks import squared_norm
from sketchlin._linalg.orthonormal import combine, inner_products
from sketchlin._linalg.seeds import check_rng
from sketchlin._linalg.small import adjoint, thin_svd
from sketchlin._linalg.types import Array, Matrix, Seed, epsilon
from sketchlin._operands import Block, as_operand
from sketchlin._operands.columns import Names, names_at
from sketchlin._operands.labelled import row_names
from sketchlin._plan.options import check_rank_rule
from sketchlin._runtime.checks import check_fits_in_memory
from sketchlin._runtime.progress import show_progress
from sketchlin._runtime.result import Result
from sketchlin.lowrank.skeletons.pivots import Pivots, pivots
from sketchlin.lowrank.skeletons.search import Skeleton, find_skeleton
from sketchlin.lowrank.skeletons.span import LQ, Span, is_negligible, lq_factors


@dataclass(frozen=True, eq=False, repr=False)
class CURResult(Result):
    """A ≈ ``C @ U @ R``, as returned by `cur`.

    Attributes
    ----------
    rows, columns : ndarray of shape (k,)
        The distinct rows and columns that were chosen, in the order of their choice.
    C : ndarray or csr_array of shape (n, k)
        ``A[:, columns]``, in floating point. It is sparse if A is.
    U : ndarray of shape (k, k)
        C⁺ A R⁺, without the parts that would be lost to rounding in ``C @ U @ R``.
    R : ndarray or csr_array of shape (k, d)
        ``A[rows]``, like `C`.
    row_names, column_names : tuple of str, or None
        The labels of the chosen rows and columns, if the container has any.
    error : float
        ‖A − C U R‖_F / ‖A‖_F, with the rounding of that product. It is an estimate from 64 random
        products for a `LinearOperator`, and for a large sparse matrix if it is near rounding.
    converged : bool
        False if a target error was missed.
    passes : int
        How often the data was read.
    """

    rows: Array
    columns: Array
    C: Block
    U: Array
    R: Block
    row_names: Names
    column_names: Names
    error: float
    converged: bool
    passes: int

    @property
    def rank(self) -> int:
        """The number of columns chosen, and of rows, k."""
        return len(self.U)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of A."""
        return self.C.shape[0], self.R.shape[1]

    def to_array(self) -> Array:
        """The approximation as a dense n×d array."""
        remedy = "multiply in factored form with `C @ (U @ (R @ x))`"
        check_fits_in_memory("The dense approximation", self.shape, self.U.dtype, remedy)
        return np.asarray(self.C @ self.U @ self.R)

    def _summary(self) -> dict[str, object]:
        rows = "rows" if self.row_names is None else "row_names"
        columns = "columns" if self.column_names is None else "column_names"
        shown = ("shape", "rank", rows, columns, "error", "converged", "passes")
        return {name: getattr(self, name) for name in shown}


def cur(
    A: Matrix,
    rank: int | None = None,
    *,
    error: float | None = None,
    rng: Seed = None,
    progress: bool = False,
) -> CURResult:
    """Approximate a matrix by a few of its columns and as many of its rows.

    The columns are chosen as in `interpolative`, and the rows by pivoted QR of the approximation
    that those give. Of a sparse matrix, all that is not sparse is the k×k factor between them.

    That factor grows as the singular values fall, and magnifies the rounding of ``C @ U @ R``. If
    they fall without a gap, the error stops at about 1e-9, or 1e-4 in single precision.
    `interpolative` has no such limit.

    Parameters
    ----------
    A : matrix of shape (n, d)
        An array, a SciPy sparse matrix, a `LinearOperator`, a DataFrame, a `KernelMatrix`, an
        array on disk or a Dask array; real or complex. Single precision is kept. The result is
        held in memory, and the work takes O((n + d) k) of it.
    rank : int, optional
        How many columns, and rows, to choose, from 1 to min(n, d).
    error : float, optional
        Instead of `rank`: choose about the fewest that leave ‖A − C U R‖_F ≤ error ‖A‖_F.
    rng : None, int, SeedSequence, Generator or RandomState
        The source of randomness.
    progress : bool, default False
        Show a progress bar.

    Returns
    -------
    CURResult

    Warns
    -----
    ConvergenceWarning
        If `error` is below what rounding allows. The result then has ``converged=False``.

    Examples
    --------
    >>> import numpy as np, scipy.sparse, sketchlin as sl
    >>> A = scipy.sparse.csr_array([[5, 5, 0, 0], [1, 1, 0, 0], [0, 0, 1, 2], [0, 0, 2, 4]])
    >>> result = sl.cur(A, error=1e-9, rng=0)
    >>> result.rows, result.columns
    (array([0, 3]), array([0, 3]))
    >>> result.C.nnz, bool(np.allclose(result.C @ result.U @ result.R, A.toarray()))
    (4, True)
    """
    rule = check_rank_rule(rank, "error", error)
    rng = check_rng(rng)
    with show_progress(progress, "cur"):
        operand = as_operand(A)
        found = find_skeleton(operand, 1, rule, _with_rows, rng)
    assert found.rows is not None
    (rows, R), columns = found.rows, found.span.indices
    names = row_names(A, rows), names_at(operand.column_names, columns)
    report = found.error, found.converged, operand.tally.passes
    factors = found.span.as_data(), found.weights, R
    return CURResult(rows, columns, *factors, names[0], names[1], *report)


def _with_rows(span: Span) -> Skeleton:
    """Choose R. The columns give A ≈ Qᵀ Bᵀ, and the Q factor P of R gives Bᵀ ≈ core P."""
    M, Bt = span.M, span.B.T
    chosen = _choose_rows(span)
    R = M.source.take_rows(chosen.indices)
    of_R = lq_factors(M.scaled(R[: chosen.independent]), M.dtype, M.generator)
    core = inner_products(Bt, of_R.Q)
    tail = span.tail + squared_norm(Bt - combine(core, of_R.Q))

    middle, rounding = _middle(span.lq, core, of_R, epsilon(M.dtype))
    U = np.zeros((len(span.indices),) * 2, M.dtype)
    with np.errstate(over="ignore", invalid="ignore"):
        U[: len(core), : core.shape[1]] = M.scale.apply(middle)
    if not np.isfinite(U).all():
        raise ValueError(
            f"A is so small that U, which inverts it, overflows {U.dtype}; scale it up."
        )
    kept = M.scale.undo(U)
    lost = kept[: len(core), : core.shape[1]] - middle  # Of a very large A, U may underflow.
    rounding += squared_norm(span.lq.norms[:, None] * lost * of_R.norms)

    is_at_floor, ceiling = tail < rounding / 4, tail + span.margin
    if not is_negligible(rounding, tail):
        CU = M.scale.apply(span.as_data()) @ kept
        tail, ceiling = M.distance(M.scaled(R).T, CU.T)
    return Skeleton(span, U, tail, ceiling, is_at_floor, (chosen.indices, R))


def _choose_rows(span: Span) -> Pivots:
    """Pivot on the rows of Qᵀ Bᵀ, written in a basis of their own k dimensions."""
    M = span.M
    own = lq_factors(span.B.T, M.dtype, M.generator)
    rows = combine((own.norms[:, None] * own.L).T, span.lq.Q).T
    return pivots(rows, len(span.indices), M.dtype, M.generator)


def _middle(of_C: LQ, core: Array, of_R: LQ, eps: float) -> tuple[Array, float]:
    """U = C⁺ A R⁺, and the squared error that rounding adds to ``C @ U @ R``.

    Take the singular vectors of C and R, with unit columns and rows, as bases. There an entry of
    U is one of the core over a product st of their values. It gains that entry of the core, and
    its rounding costs eps/st times as much; the filter makes the sum of both squares least.
    """
    W, s, Vh = thin_svd(of_C.L.T)
    Y, t, Zh = thin_svd(of_R.L)
    core, st = adjoint(W) @ core @ adjoint(Zh), np.outer(s, t)
    denominator = st**2 + eps**2
    unit = adjoint(Vh) @ (core * st / denominator) @ adjoint(Y)
    rounding = float((np.abs(core) ** 2 * (eps**2 / denominator)).sum())
    return unit / of_C.norms[:, None] / of_R.norms, rounding
