"""PCA of rows that can be read only once."""

import math
from collections.abc import Iterable

import numpy as np

from sketchlin._linalg.checks import warn_not_converged
from sketchlin._linalg.small import sign_factors, thin_svd
from sketchlin._linalg.types import Array, DType, Matrix, double_dtype, epsilon, real_dtype
from sketchlin._operands import Operand, as_operand, blocks
from sketchlin._operands.columns import check_same_columns, known_names
from sketchlin._operands.moments import spreads
from sketchlin._operands.passes import BLOCK_ENTRIES
from sketchlin._operands.progress import read_stream
from sketchlin._operands.views.rescaled import largest_entry, rescaled, unit_exponent
from sketchlin._solvers.accuracy import FLOOR, Goal, Tolerance
from sketchlin._solvers.options import Options, check_rank_fits
from sketchlin.lowrank.pca_result import PCAResult
from sketchlin.lowrank.scatter import Scatter, scatter_for

_SKETCH_SIZE = 256
# Later rows may be this many powers of two above the first ones before their squares overflow.
_HEADROOM = 400
# A smaller sum of squares has lost terms to underflow.
_LEAST_SQUARES = 1e-280


def default_size(goal: Goal) -> int:
    """The size of the sketch that summarises very wide rows, unless the user sets one."""
    return _SKETCH_SIZE if goal.tail_share is not None else max(64, 4 * goal.rank)


class OnePassPCA:
    """Keeps the mean of the rows so far, and a summary of their scatter about it.

    Each block is centred on its own mean, and one more row accounts for the step between that
    mean and the running one. So the scatter is exact, and a large offset cancels nothing.

    `size` is that of the Frequent Directions sketch that summarises very wide rows; with None,
    they get a Gram matrix too. `by_qr` takes the slower route that squares nothing, at any width.
    """

    def __init__(
        self, size: int | None = _SKETCH_SIZE, *, center: bool = True, by_qr: bool = False
    ) -> None:
        self.by_qr = by_qr
        self.size = size
        self.center = center
        self.n_rows = 0
        self.dtype: DType = np.dtype(np.float32)
        self.column_names: tuple[str, ...] | None = None
        self._scatter: Scatter | None = None
        self._exponent: int | None = None
        self._origin = self._mean = self._squares = np.zeros(0)
        self._varies: Array = np.zeros(0, bool)

    def update(self, rows: Matrix) -> None:
        """Add one row or a block. A refused block changes nothing."""
        operand = as_operand(rows, "X", batch=True)
        d = operand.shape[1]
        if self._scatter is not None:
            check_same_columns(operand, len(self._mean), self.column_names, "A block of X")
        if operand.shape[0] == 0:
            return
        scatter = self._scatter or scatter_for(d, self.size, by_qr=self.by_qr)
        self._set_exponent(operand)
        if self._scatter is None:
            self._scatter = scatter
            self._varies = np.zeros(d, bool)
            self._origin, self._mean, self._squares = np.zeros(d), np.zeros(d), np.zeros(d)
        self.column_names = known_names(self.column_names, operand.column_names)
        self.dtype = np.result_type(self.dtype, operand.dtype)
        for block, _ in operand.blocks(rows=max(32, 4 * BLOCK_ENTRIES // d)):
            dense = blocks.to_dense(blocks.cast(block, double_dtype(self.dtype)))
            self._add(rescaled(dense, self._exponent or 0), self._scatter)

    def _set_exponent(self, operand: Operand) -> None:
        """The first entries fix the scale of all sums. Refuses NaN, before anything changes."""
        largest = max(largest_entry(block, "X") for block, _ in operand.blocks())
        if not largest:
            return
        exponent = unit_exponent(largest)
        if self._exponent is None:
            self._exponent = exponent if abs(exponent) > 100 else 0
        elif self._exponent - exponent > _HEADROOM:
            raise ValueError(
                f"A block of X has an entry of {largest:g}, too far above the earlier ones for "
                "one pass; pass X as an array, or put its largest rows first."
            )

    def _add(self, block: Array, scatter: Scatter) -> None:
        count = len(block)
        if self.center:
            if not self.n_rows:  # Measured from the first row, constant columns are exact zeros.
                self._origin = block[0].copy()
            block = block - self._origin
            mean = block.mean(axis=0)
            block -= mean
            step = mean - self._mean
            share = count / (self.n_rows + count)
            link = math.sqrt(self.n_rows * share) * step[None]
            block = np.concatenate([block, link]) if count > 1 else link
            self._mean = self._mean + share * step
        scatter.update(block)
        self._squares = self._squares + np.einsum("ij,ij->j", block.conj(), block).real
        self._varies[~self._varies] = block[:, ~self._varies].any(axis=0)
        self.n_rows += count

    def result(
        self,
        rank: int | Goal,
        *,
        scale: bool = False,
        whiten: bool = False,
        tol: float | None = None,
    ) -> PCAResult:
        """The components so far. With a `tol`, warn unless the error bound shows that it is met."""
        if self._scatter is None:
            raise ValueError("X has no rows; pass at least one, and check that it is not used up.")
        goal = Goal(rank) if isinstance(rank, int) else rank
        shape = self.n_rows, len(self._mean)
        check_rank_fits(goal, shape, Options(tol, "auto"))
        freedom = max(self.n_rows - 1, 1)
        mean, spread = self._origin + self._mean, np.ones(shape[1])
        if scale:
            if len(lost := np.flatnonzero(self._varies & (self._squares < _LEAST_SQUARES))):
                raise ValueError(
                    f"Column {lost[0]} of X is too small beside the others to scale in one pass; "
                    "multiply it by a constant, or pass X as an array."
                )
            spread = spreads(np.sqrt(self._squares), mean, self.n_rows, self.dtype)
        total = float(np.sum(self._squares / spread**2))

        B, errors = self._scatter.factor(spread, goal)
        bound = float(np.max(errors))
        _, s, Vh = thin_svd(np.pad(B, ((0, max(0, goal.rank - len(B))), (0, 0))))
        eps = epsilon(self.dtype)
        rounding = 8 * epsilon(s.dtype) + (FLOOR * eps) ** 2
        wanted = goal.rank_for(s**2, total * (1 - rounding), min(shape))
        s, Vh, dropped = s[:wanted], Vh[:wanted], s[wanted:]
        slack = Tolerance(tol or 0.0, eps).slack(s**2, s[0] ** 2)
        is_within = len(s) == wanted and (np.resize(errors, wanted) <= slack).all()
        converged = tol is not None and tol >= eps and is_within
        tail = total - float(s @ s) if bound else float(dropped @ dropped)
        if self._scatter.method == "exact":  # Below the bound, that difference is rounding.
            tail = max(tail, bound)

        exponent = -(self._exponent or 0)
        unit = 0 if scale else exponent
        real = real_dtype(self.dtype)
        with np.errstate(over="ignore"):
            error_bound = float(np.ldexp(bound / freedom, 2 * unit))
        if tol is not None and not converged:
            warn_not_converged(
                f"One pass could not show that tol={tol:g} is met: each explained variance is "
                f"within {error_bound:.3g}. Raise tol or oversample, use method='exact', or pass "
                "X as an array."
            )
        spread = np.where(self._squares > 0, np.ldexp(spread, exponent), 1.0) if scale else spread
        return PCAResult(
            components=(Vh * sign_factors(Vh)[:, None]).astype(self.dtype),
            singular_values=np.ldexp(s, unit).astype(real),
            explained_variance_ratio=(s**2 / (total or 1.0)).astype(real),
            mean=rescaled(mean, exponent).astype(self.dtype),
            scale=spread.astype(real) if scale else None,
            whiten=whiten,
            n_rows=self.n_rows,
            column_names=self.column_names,
            error=math.sqrt(max(tail, 0.0) / (total or 1.0)),
            error_bound=error_bound,
            converged=bool(converged),
            method=self._scatter.method,
            passes=1,
        )


def pca_of_stream(
    stream: Iterable[Matrix],
    goal: Goal,
    options: Options,
    *,
    center: bool,
    scale: bool,
    whiten: bool,
) -> PCAResult:
    is_iterative = options.method in ("krylov", "power") or options.power_iterations is not None
    if is_iterative or not options.is_gaussian:
        raise TypeError(
            "X is a stream of blocks, but the power and Krylov methods need several passes. Pass "
            "an array; or, for one pass, use pca with its default method, or FrequentDirections."
        )
    size = default_size(goal)
    if options.oversample is not None and goal.tail_share is None:
        size = goal.rank + options.oversample
    accumulator = OnePassPCA(size, center=center, by_qr=options.method == "exact")
    read_stream(stream, accumulator, "X")
    return accumulator.result(goal, scale=scale, whiten=whiten, tol=options.tol)
