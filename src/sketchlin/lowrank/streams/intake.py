"""What `svd` and `pca` of a stream share: checking each block, and judging the answer."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sketchlin._linalg import blocks
from sketchlin._linalg.scaling import UNSCALED, Scale, largest_entry
from sketchlin._linalg.types import Array, DType, Matrix, epsilon
from sketchlin._operands import Block, Operand, as_operand, forms
from sketchlin._operands.columns import check_same_columns, known_names
from sketchlin._plan.accuracy import RankRule, Tolerance, rounding_share
from sketchlin._plan.options import Options, warn_capped
from sketchlin._runtime.checks import warn_not_converged
from sketchlin.sketches.stack import is_dense

#: The size of a summary when the rank is not known beforehand.
SKETCH_SIZE = 256


def default_size(rule: RankRule) -> int:
    """The number of directions that summarise very wide rows, unless the user sets one."""
    return SKETCH_SIZE if rule.tail_share is not None else max(64, 4 * rule.rank)


def size_for(rule: RankRule, options: Options, name: str) -> int:
    """The same for a call's options, which must suit one pass."""
    is_iterative = options.method in ("krylov", "power") or options.power_iterations is not None
    if is_iterative or not options.is_gaussian:
        raise TypeError(
            f"{name} is a stream of blocks, but the power and Krylov methods need several passes. "
            "Pass an array; or, for one pass, use svd or pca with the default method, or "
            "FrequentDirections."
        )
    if rule.is_auto or options.residual_tol:
        option = "rank='auto'" if rule.is_auto else "residual_tol"
        raise TypeError(
            f"{name} is a stream of blocks, but {option} needs several passes; pass an array."
        )
    if options.oversample is None:
        return default_size(rule)
    return options.oversample + (rule.rank if rule.tail_share is None else SKETCH_SIZE)


# Entries within this factor of 1 are left as they are.
_MODERATE = 2.0**100
# Sums of squares of entries below this cannot overflow.
_LARGEST_SCALED = 2.0**400


class Intake(ABC):
    """Checks the blocks of a stream, and keeps their squares in range.

    A stream cannot be read again, so it cannot use `within_range`, and looks at each block first.
    """

    #: What messages call the stream.
    name = "X"

    def __init__(self) -> None:
        self.n_rows = 0
        self.dtype: DType = np.dtype(np.float32)
        self.column_names: tuple[str, ...] | None = None
        #: As an operand's, for the coarsest block.
        self.column_eps: Array | None = None
        #: Multiplies every row before it enters a sum. The first non-zero entries fix it.
        self._scale = UNSCALED
        self._is_scale_fixed = False

    def update(self, rows: Matrix) -> None:
        """Add one row or a block. A refused block changes nothing."""
        operand = as_operand(rows, self.name, batch=True)
        if self.n_rows:
            check_same_columns(operand, self.width, self.column_names, f"A block of {self.name}")
        if operand.shape[0] == 0:
            return
        if not self.n_rows:
            self._start(operand.shape[1])
        self._check_range(operand)
        self.column_names = known_names(self.column_names, operand.column_names)
        self.dtype = np.result_type(self.dtype, operand.dtype)
        if (eps := operand.column_eps) is not None:
            self.column_eps = eps if self.column_eps is None else np.maximum(self.column_eps, eps)
        self._read(operand)

    @property
    @abstractmethod
    def width(self) -> int: ...

    @abstractmethod
    def _start(self, width: int) -> None: ...

    @abstractmethod
    def _read(self, operand: Operand) -> None: ...

    def _check_range(self, operand: Operand) -> None:
        """Refuse NaN, and entries that the scale cannot hold. The first ones fix the scale."""
        largest = max(self._magnitude(block) for block, _ in operand.blocks())
        if largest and not self._is_scale_fixed:
            self._is_scale_fixed = True
            if not 1 / _MODERATE < largest < _MODERATE:
                self._scale = Scale.to_unit(largest)
        elif self._scale.apply(largest) >= _LARGEST_SCALED:
            raise ValueError(
                f"A block of {self.name} has an entry of {largest:g}, too far above the earlier "
                f"ones for one pass; pass {self.name} as an array, or put its largest rows first."
            )

    def _magnitude(self, block: Block) -> float:
        """The largest entry; or the norm, which is quicker, if that shows it to be moderate."""
        with np.errstate(all="ignore"):
            squares = blocks.squared_norm(block)
        if not self._scale and 1 / _MODERATE < squares < _MODERATE:
            return math.sqrt(squares)
        return largest_entry(block, self.name)

    def _is_converged(self, s: Array, errors: Array | float, tol: float) -> bool:
        """Whether these bounds on the errors of the squares show `s` to be within `tol`."""
        eps = epsilon(self.dtype)
        slack = Tolerance(tol, eps).slack(s**2, s[0] ** 2)
        return bool(tol >= eps and (np.resize(errors, len(s)) <= slack).all())

    def _attainable(self, rule: RankRule, of_sums: float = 0.0) -> RankRule:
        """Let the rule leave out what is only rounding: that of the data, and of any sums."""
        if rule.tail_share is None:
            return rule
        return replace(rule, tail_share=rule.tail_share + (rounding_share(self.dtype) + of_sums))

    def _warn_short(self, rule: RankRule, rank: int, share: float) -> None:
        if rank == rule.cap:
            warn_capped(rank, share)
            return
        warn_not_converged(
            f"One pass found {rank} components, which leave out a share of {share:.3g} of the sum "
            "of squares: they explain less than was asked for. Keep more directions (oversample, "
            f"or an estimator's size), or pass {self.name} as an array."
        )


# A batch of up to this many entries is copied and weighed as a whole.
_WHOLE_BATCH = 2**25


def whole_blocks(operand: Operand, size: int) -> Iterator[Block]:
    """The batch in as few blocks as memory allows; sparse ones are dense if that is faster."""
    most = max(_WHOLE_BATCH, 2 * size * operand.shape[1])
    rows = most // max(operand.row_entries, size)
    whole = forms.held(operand, most) if operand.shape[0] <= rows else None
    for block, _ in operand.blocks(rows=rows) if whole is None else [(whole, 0)]:
        fits = not is_dense(block) and math.prod(block.shape) <= most
        is_full = fits and blocks.is_worth_densifying(block.nnz, block.shape)
        yield block.toarray() if is_full else block
