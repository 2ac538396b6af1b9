"""PCA of rows that can be read only once."""

import copy
import math
from collections.abc import Iterable

import numpy as np

from sketchlin._linalg import blocks
from sketchlin._linalg.rounding import entry_eps
from sketchlin._linalg.scaling import UNSCALED
from sketchlin._linalg.small import sign_factors, thin_svd
from sketchlin._linalg.types import Array, Matrix, double_dtype, epsilon, real_dtype
from sketchlin._operands import Block, Operand
from sketchlin._operands.moments import merge_means, spreads
from sketchlin._operands.row_source import stack
from sketchlin._plan.accuracy import RankRule
from sketchlin._plan.options import Options, check_rank_fits
from sketchlin._runtime.checks import warn_not_converged
from sketchlin._runtime.progress import read_stream
from sketchlin.lowrank.pca_result import PCAResult
from sketchlin.lowrank.streams.centring import (
    ColumnSquares,
    centred_sparse,
    dense_columns,
    sparse_columns,
)
from sketchlin.lowrank.streams.intake import SKETCH_SIZE, Intake, size_for
from sketchlin.lowrank.streams.scatter import Scatter, Truncated, scatter_for
from sketchlin.sketches.stack import appended, is_dense, sparse_load

# A smaller sum of squares has lost terms to underflow.
_LEAST_SQUARES = 1e-280
# The running sums of squares are off by up to this many epsilons, which no rank should have to fit.
_SUM_ROUNDING = 8


class OnePassPCA(Intake):
    """Keeps the mean of the rows so far, and a summary of their scatter about it.

    Each block is centred on its own mean, and one more row, from `merge_means`, accounts for the
    step to that mean. So the scatter is exact, and a large offset cancels nothing.

    `size` is the number of directions that summarise very wide rows; with None, nothing is
    discarded. `by_qr` takes the slower route that squares nothing, at any width.
    """

    #: Wide sparse rows that are in none of the sums yet: centring a block costs a dense row.
    _waiting: tuple[Block, ...] = ()
    _scatter: Scatter

    def __init__(
        self, size: int | None = SKETCH_SIZE, *, center: bool = True, by_qr: bool = False
    ) -> None:
        super().__init__()
        self.by_qr = by_qr
        self.size = size
        self.center = center

    @property
    def width(self) -> int:
        return len(self._mean)

    @property
    def is_sketched(self) -> bool:
        """Whether the rows are so wide that their summary may discard directions."""
        return self._scatter.method != "exact"

    @property
    def variances(self) -> Array:
        """Each column's, with ddof = 0."""
        variances = self._settled()._squares / self.n_rows
        with np.errstate(over="ignore"):
            return np.asarray(self._scale.undo(self._scale.undo(variances)))

    def _start(self, width: int) -> None:
        self._scatter = scatter_for(width, self.size, by_qr=self.by_qr)
        self._varies: Array = np.zeros(width, bool)
        #: The first row, if centring. `_mean` is measured from it.
        self._origin: Array = np.zeros(width)
        self._mean: Array = np.zeros(width)
        self._squares: Array = np.zeros(width)

    def _read(self, operand: Operand) -> None:
        dtype = double_dtype(self.dtype)
        for given in self._scatter.blocks_of(operand):
            block = self._scale.apply(blocks.cast(given, dtype)) if self._scale else given
            if self.center and not self.n_rows:  # From here, constant columns are exact zeros.
                self._origin = blocks.to_dense(block[:1])[0].astype(dtype)
            if is_dense(block):
                self._add_dense(block)
            else:
                if sparse_load(self._waiting, self.size or self.width) >= 1:
                    self._add_waiting()
                self._waiting = appended(self._waiting, block.astype(dtype))
            self.n_rows += block.shape[0]

    def _add_dense(self, block: Array) -> None:
        count, mean = len(block), self._mean
        rows = np.empty((count + 1 if self.center else count, self.width), double_dtype(self.dtype))
        np.subtract(block, self._origin, out=rows[:count])
        if self.center:
            own_mean = rows[:count].mean(axis=0)
            rows[:count] -= own_mean
            mean, rows[count] = self._merged_mean(own_mean, count)
            rows = rows if count > 1 else rows[1:]  # One row, centred on itself, is zero.
        columns = dense_columns(rows)
        self._scatter.update(rows)
        self._count(mean, columns)

    def _add_waiting(self) -> None:
        assert isinstance(self._scatter, Truncated)  # No other gives sparse blocks.
        block = blocks.cast(stack(list(self._waiting)), double_dtype(self.dtype))
        if self.center:
            centred, own_mean, columns = centred_sparse(block, self._origin)
            mean, step = self._merged_mean(own_mean, block.shape[0])
            self._scatter.update(centred, step[None])
            self._count(mean, columns, dense_columns(step[None]))
        else:
            self._scatter.update(block)
            self._count(self._mean, sparse_columns(block))
        self._waiting = ()

    def _merged_mean(self, own_mean: Array, count: int) -> tuple[Array, Array]:
        """The running mean after a block, and the row for the step to that block's mean."""
        before = self.n_rows - sum(block.shape[0] for block in self._waiting)
        return merge_means(before, self._mean, count, own_mean)

    def _count(self, mean: Array, *added: ColumnSquares) -> None:
        self._mean = mean
        for columns in added:
            self._squares = self._squares + columns.squares
            self._varies = self._varies | columns.varies

    def _settled(self) -> "OnePassPCA":
        """With no rows waiting. It is a copy, so that reading a stream never changes its course."""
        if not self._waiting:
            return self
        settled = copy.copy(self)
        settled._scatter = copy.copy(self._scatter)
        settled._add_waiting()
        return settled

    def result(
        self,
        rank: int | RankRule,
        *,
        scale: bool = False,
        whiten: bool = False,
        tol: float | None = None,
        warn: bool = True,
    ) -> PCAResult:
        """The components so far. With a `tol`, warn unless the error bound shows that it is met."""
        if not self.n_rows:
            raise ValueError("X has no rows; pass at least one, and check that it is not used up.")
        if self._waiting:
            return self._settled().result(rank, scale=scale, whiten=whiten, tol=tol, warn=warn)
        rule = RankRule(rank) if isinstance(rank, int) else rank
        shape = self.n_rows, self.width
        check_rank_fits(rule, shape, Options(tol, "auto"))
        mean = self._origin + self._mean
        spread = self._spreads(mean) if scale else np.ones(self.width)
        total = float(np.sum(self._squares / spread**2))

        rule = self._attainable(rule, of_sums=_SUM_ROUNDING * epsilon(spread.dtype))
        B, errors, rest = self._scatter.factor(spread, rule, total)
        bound = float(np.max(errors))
        _, s, Vh = thin_svd(np.pad(B, ((0, max(0, rule.rank - len(B))), (0, 0))))
        wanted = rule.rank_for(s**2, total, min(shape))
        s, Vh, dropped = s[:wanted], Vh[:wanted], s[wanted:]
        tail = total - float(s @ s) if rest is None else rest + float(dropped @ dropped)
        if not self.is_sketched:  # Below the bound, that difference is rounding.
            tail = max(tail, bound)
        share = max(tail, 0.0) / (total or 1.0)
        is_limited = self.is_sketched or wanted == rule.cap
        is_short = is_limited and rule.tail_share is not None and share > rule.tail_share
        is_enough = len(s) == wanted and not is_short
        nonzero = s[: max(1, self._highest_rank())]
        converged = is_enough and tol is not None and self._is_converged(nonzero, errors, tol)

        units = UNSCALED if scale else self._scale  # Standardized columns have none.
        real = real_dtype(self.dtype)
        error_bound = units.undo(units.undo(bound / max(self.n_rows - 1, 1)))
        if warn and is_short:
            self._warn_short(rule, len(s), share)
        elif warn and tol is not None and not converged:
            warn_not_converged(
                f"One pass could not show that tol={tol:g} is met: each explained variance is "
                f"within {error_bound:.3g}. Raise tol or oversample, use method='exact', or pass "
                "X as an array."
            )
        spread = np.where(self._squares > 0, self._scale.undo(spread), 1.0) if scale else spread
        return PCAResult(
            components=(Vh * sign_factors(Vh)[:, None]).astype(self.dtype),
            singular_values=units.undo(s).astype(real),
            explained_variance_ratio=(s**2 / (total or 1.0)).astype(real),
            mean=self._scale.undo(mean).astype(self.dtype),
            scale=spread.astype(real) if scale else None,
            whiten=whiten,
            n_rows=self.n_rows,
            column_names=self.column_names,
            _column_eps=self.column_eps,
            error=math.sqrt(share),
            error_bound=error_bound,
            converged=bool(converged),
            method=self._scatter.method,
            passes=1,
        )

    def _spreads(self, mean: Array) -> Array:
        """What standardizing divides each column by."""
        if len(lost := np.flatnonzero(self._varies & (self._squares < _LEAST_SQUARES))):
            raise ValueError(
                f"Column {lost[0]} of X is too small beside the others to scale in one pass; "
                "multiply it by a constant, or pass X as an array."
            )
        eps = entry_eps(self.dtype, self.column_eps)
        return spreads(np.sqrt(self._squares), mean, self.n_rows, eps)

    def _highest_rank(self) -> int:
        """Beyond it, singular values are certainly zero, whatever their error bounds."""
        independent_rows = self.n_rows - 1 if self.center else self.n_rows
        return min(independent_rows, int(np.count_nonzero(self._varies)))


def pca_of_stream(
    stream: Iterable[Matrix],
    rule: RankRule,
    options: Options,
    *,
    center: bool,
    scale: bool,
    whiten: bool,
) -> PCAResult:
    size = size_for(rule, options, "X")
    accumulator = OnePassPCA(size, center=center, by_qr=options.method == "exact")
    read_stream(stream, accumulator, "X")
    return accumulator.result(rule, scale=scale, whiten=whiten, tol=options.tol)
