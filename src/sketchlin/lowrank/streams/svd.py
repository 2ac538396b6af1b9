"""The SVD of rows that can be read only once, by the incremental SVD of `truncation`."""

import math
from collections.abc import Iterable

import numpy as np

from sketchlin._linalg import blocks
from sketchlin._linalg.small import conjugate, sign_factors, thin_svd
from sketchlin._linalg.streams import RandomStream
from sketchlin._linalg.types import Matrix, Seed, double_dtype
from sketchlin._operands import Operand
from sketchlin._plan.accuracy import RankRule
from sketchlin._plan.options import Options, check_rank_fits
from sketchlin._runtime.checks import check_fits_in_memory, warn_not_converged
from sketchlin._runtime.progress import read_stream
from sketchlin.lowrank.streams.intake import Intake, size_for, whole_blocks
from sketchlin.lowrank.streams.truncation import leading_part, left_vectors, truncating_buffer
from sketchlin.lowrank.svd_result import SVDResult


class OnePassSVD(Intake):
    """Keeps orthonormal columns Q, as a product of small factors, and QᴴA.

    So the answer is a projection of A, and what the cuts discard adds up to its error exactly.
    With `size` None, it discards nothing.
    """

    name = "A"

    def __init__(self, size: int | None, rng: Seed) -> None:
        super().__init__()
        self._size, self._key = size, RandomStream.from_rng(rng).key
        self._total = 0.0

    @property
    def width(self) -> int:
        return int(self._buffer.kept.shape[1])

    def _start(self, width: int) -> None:
        self._buffer = truncating_buffer(self._size, width, self._key, keeps_left=True)

    def _read(self, operand: Operand) -> None:
        size, dtype = self._buffer.size, double_dtype(self.dtype)
        count = self.n_rows + operand.shape[0]
        remedy = "ask for a smaller rank, or do without U: use pca with center=False"
        check_fits_in_memory("The left vectors", (count, min(size, count)), dtype, remedy)
        for block in whole_blocks(operand, size):
            # A copy, as a reader may fill the same memory with its next block.
            own = self._scale.apply(block.astype(dtype))
            self._buffer = self._buffer.extended(own)
            self._total += blocks.squared_norm(own)
            self.n_rows += own.shape[0]

    def result(self, rule: RankRule, options: Options) -> SVDResult:
        shape, total = (self.n_rows, self.width), self._total
        check_rank_fits(rule, shape, options)
        rule = self._attainable(rule)
        found = leading_part(self._buffer, rule, total)
        left, s, Vh = thin_svd(found.B)
        signs = sign_factors(Vh)
        U = np.empty((self.n_rows, len(s)), self.dtype)
        left_vectors(self._buffer, found.W @ (left * conjugate(signs)), U)

        share = found.rest / (total or 1.0)
        is_enough = rule.tail_share is None or share <= rule.tail_share
        converged = is_enough and self._is_converged(s, found.errors, options.tol or 0.0)
        if not is_enough:
            self._warn_short(rule, len(s), share)
        elif not converged:
            gap = np.max(np.sqrt(s**2 + found.errors) - s)
            warn_not_converged(
                f"One pass could not show that tol={options.tol:g} is met: each singular value is "
                f"too low by at most {self._scale.undo(gap):.3g}. Raise tol or oversample, or "
                "pass A as an array."
            )
        values = self._scale.in_input_units(s, self.dtype, self.name)
        Vh = (Vh * signs[:, None]).astype(self.dtype, order="C")
        report = math.sqrt(share), converged, "frequent_directions", 1
        return SVDResult(U, values, Vh, *report, self.column_names, _column_eps=self.column_eps)


def svd_of_stream(
    stream: Iterable[Matrix], rule: RankRule, options: Options, rng: Seed
) -> SVDResult:
    size = size_for(rule, options, "A")
    summary = OnePassSVD(None if options.method == "exact" else size, rng)
    read_stream(stream, summary, "A")
    return summary.result(rule, options)
