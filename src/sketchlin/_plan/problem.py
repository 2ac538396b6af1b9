"""A problem without its matrix: all that a plan may depend on."""

from dataclasses import dataclass, replace

from sketchlin._linalg import fused
from sketchlin._linalg.factorization import FactoringCost
from sketchlin._linalg.types import DType
from sketchlin._operands import Operand
from sketchlin._operands.row_source import Residence
from sketchlin._plan.accuracy import RankRule


@dataclass(frozen=True)
class Problem:
    shape: tuple[int, int]
    dtype: DType
    rank: int
    tol: float
    #: Whether the left vectors are wanted too.
    with_left: bool = True
    #: None if the matrix is dense.
    nonzeros: int | None = None
    residence: Residence = "memory"
    #: If this is set, the rank is a guess, and the true one follows from it as in `RankRule`.
    tail_share: float | None = None
    #: Whether an iteration's sparse products go to the compiled kernels.
    is_fused: bool = False
    #: Whether it is one NumPy array, so that any rows can be read without a pass, even in a file.
    is_array: bool = False
    #: Whether it is in memory, but not as an array that keeps each row together.
    has_scattered_rows: bool = False
    #: For `eigh`: what factoring the shifted matrix would cost, unless that is out of the question.
    factoring: FactoringCost | None = None
    #: Whether the wanted eigenvalues are tiny beside the others, or lie among them.
    is_stiff: bool = False
    #: Whether each step of an iteration takes a solve, as with `B` or `sigma`.
    has_solves: bool = False

    @classmethod
    def of(cls, A: Operand, rule: RankRule, tol: float, with_left: bool) -> "Problem":
        rank = rule.rank
        if rule.tail_share is not None:
            rank = rule.capped(min(max(rank, _guessed_rank(rule.tail_share)), *A.shape))
        nonzeros = A.stored_entries if A.is_sparse else None
        facts = A.shape, A.dtype, rank, tol, with_left, nonzeros, A.residence, rule.tail_share
        array = A.as_array()
        is_row_major = array is not None and array.strides[0] >= array.strides[1]
        is_scattered = A.residence == "memory" and not is_row_major
        return cls(*facts, is_array=array is not None, has_scattered_rows=is_scattered)

    def expecting(self, vectors: int) -> "Problem":
        """The same, fused if multiplying A or Aᴴ by so many `vectors` in all repays that."""
        entries = self.nonzeros or 0
        # With only a few entries a row, the time goes to the vectors, whoever does the product.
        is_fused = entries >= 4 * sum(self.shape) and fused.is_repaid(entries * vectors, self.dtype)
        return self if is_fused == self.is_fused else replace(self, is_fused=is_fused)

    @property
    def is_rank_known(self) -> bool:
        return self.tail_share is None

    @property
    def has_expensive_passes(self) -> bool:
        return self.residence in ("workers", "storage")

    def on_its_gram(self) -> "Problem":
        """Iterating on a formed Gram matrix costs what it does on a matrix of half its rows."""
        d = self.shape[1]
        # No pass is at stake here, so an unknown rank is better guessed high.
        rank = self.rank if self.is_rank_known else min(max(self.rank, 100), d)
        return Problem((d // 2, d), self.dtype, rank, self.tol)


def _guessed_rank(tail_share: float) -> int:
    """Few matrices leave under a thousandth of their squared norm after a few dozen values."""
    return 20 if tail_share > 1e-3 else 100
