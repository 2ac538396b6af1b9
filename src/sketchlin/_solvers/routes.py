"""Choose a route and a precision, and fall back to a more careful one when it proves too coarse."""

import math
from dataclasses import dataclass, replace

import numpy as np

from sketchlin._linalg.orthonormal import orthonormalize
from sketchlin._linalg.types import Array, DType, double_dtype, epsilon, single_dtype
from sketchlin._operands import Operand
from sketchlin._solvers import exact
from sketchlin._solvers.accuracy import TIGHTEST_TOL, Tolerance
from sketchlin._solvers.costs import Costs
from sketchlin._solvers.factors import (
    Factors,
    is_resolved,
    measure_tail,
    orthonormal_rows,
    rayleigh_ritz,
)
from sketchlin._solvers.goal import Goal
from sketchlin._solvers.gram import Gram
from sketchlin._solvers.iteration import (
    LEAST_BLOCK,
    Iteration,
    NeedsDoublePrecision,
    OverBudget,
    Subspace,
)
from sketchlin._solvers.krylov import BlockLanczos
from sketchlin._solvers.options import Options
from sketchlin._solvers.power import SubspaceIteration

_TIGHTEST_SINGLE_TOL = 1e-5
# Single precision must save this many seconds to be worth its coarser vectors.
_WORTH_SINGLE = 2e-3
# LAPACK on the whole matrix beats every set-up up to this many multiplications.
_TINY = 2**17
# An exact route's cost is certain, whereas a flat spectrum makes an iteration's several times more.
_EXACT_PREFERENCE = 1.25
_RANK_GUESS = 20
# Smaller factorizations gain nothing from BLAS's threads, which then spin through the next pass.
_THREADED_LAPACK = 256


@dataclass
class Routes:
    """One decomposition of `operand`, whose columns are the side that the solvers work on."""

    operand: Operand
    goal: Goal
    options: Options
    generator: np.random.Generator
    with_left: bool

    def __post_init__(self) -> None:
        self.double = double_dtype(self.operand.dtype)
        self.single = single_dtype(self.operand.dtype)
        eps = epsilon(self.operand.dtype)
        self.tolerance = Tolerance(max(self.options.tol or 0.0, TIGHTEST_TOL, eps), eps)
        guess = self.goal.rank if self.goal.tail_share is None else _RANK_GUESS
        self.costs = Costs(self.operand, min(guess, *self.operand.shape), self.tolerance.relative)

    def decompose(self) -> Factors:
        n, d = self.operand.shape
        if d > _THREADED_LAPACK or n * d * d <= _TINY:
            return self._by_best_route()
        with self.operand.own_threads():
            return self._by_best_route()

    def _by_best_route(self) -> Factors:
        n, d = self.operand.shape
        method = self.options.method
        if method in ("krylov", "power") or self.options.steers_iteration:
            return self._iterate(math.inf)
        if method == "exact" or n * d * d <= _TINY:
            exact.check_exact_fits(self.operand, self.double)
            is_tall = n > 4 * d and n * d * d > _TINY
            return (is_tall and self._by_gram(self.double, TIGHTEST_TOL)) or self._by_householder()

        iterating = self.costs.krylov(self.costs.block(), self._iteration_precisions()[0])
        for dtype in self._gram_precisions(iterating):
            cost = self.costs.gram(dtype)
            try:
                if cost > _EXACT_PREFERENCE * iterating:
                    return self._iterate(cost)
            except OverBudget:
                iterating = math.inf
            if self._whole_svd_is_cheaper(cost):
                return self._by_householder()
            tol = self.tolerance.relative
            if dtype != self.double and not exact.may_resolve(self.operand, self.costs.rank, tol):
                continue
            if factors := self._by_gram(dtype, tol):
                return factors
        cost = self.costs.householder(self.double)
        try:
            if cost > _EXACT_PREFERENCE * iterating or math.isinf(cost):
                return self._iterate(cost, self.double)
        except OverBudget:
            pass
        return self._by_householder()

    def _fits_whole_svd(self) -> bool:
        n, d = self.operand.shape
        is_tiny = n * d * d <= _TINY and self.operand.has_entries
        return self.operand.in_memory and (is_tiny or n <= 4 * d)

    def _whole_svd_is_cheaper(self, gram_cost: float) -> bool:
        if not (self.with_left and self._fits_whole_svd()) or self.operand.is_sparse:
            return False
        return self.costs.whole_svd(self.double) < gram_cost + self.costs.finishing(self.double)

    def _may_use_single(self) -> bool:
        if self.tolerance.relative < _TIGHTEST_SINGLE_TOL:
            return False
        if self.operand.dtype == self.single:
            return True
        block = self.costs.block()
        double, single = (
            min(self.costs.krylov(block, dtype), self.costs.gram(dtype))
            for dtype in (self.double, self.single)
        )
        return self.operand.has_entries and double - single > _WORTH_SINGLE

    def _iteration_precisions(self) -> list[DType]:
        # Without a working copy each block is converted on every pass, which still pays.
        return [self.single, self.double] if self._may_use_single() else [self.double]

    def _gram_precisions(self, iterating: float) -> list[DType]:
        operand = self.operand
        if operand.is_sparse or not operand.has_entries or not self._may_use_single():
            return [self.double]
        if self.costs.gram(self.single) > 3 * iterating:
            return [self.double]
        if self.costs.gram(self.double) - self.costs.gram(self.single) < _WORTH_SINGLE:
            return [self.double]
        return [self.single, self.double]

    def _by_gram(self, dtype: DType, tol: float) -> Factors | None:
        gram = Gram(self.operand, dtype)
        subspace = exact.from_gram(gram, self.goal, tol)
        if subspace is None or gram.total is None:
            return None
        tail = gram.total - subspace.values.sum()
        if not self.with_left and is_resolved(tail / gram.total, dtype):
            Vh = orthonormal_rows(subspace.Vh, self.double)
            return Factors(None, np.sqrt(subspace.values), Vh, tail, tail, "exact")
        return self._finish(subspace, gram, "exact")

    def _by_householder(self) -> Factors:
        d = self.operand.shape[1]
        if self._fits_whole_svd():
            U, s, Vh = exact.whole_svd(self.operand)
            whole = Factors(self.operand.as_rows(U), s.astype(np.float64), Vh, 0.0, 0.0, "exact")
            return whole.truncated(self.goal.rank_for(whole.s**2, whole.total, len(s)))
        if not self.operand.has_entries:  # The image of a complete basis is the matrix itself.
            left, s, Vh = rayleigh_ritz(
                self.operand, np.eye(d), self.double, self.generator, with_left=self.with_left
            )
            whole = Factors(left, s, Vh, 0.0, 0.0, "exact")
            return whole.truncated(self.goal.rank_for(s**2, whole.total, d))
        gram = Gram(self.operand, self.double)
        return self._finish(exact.from_triangular_factor(gram, self.goal), gram, "exact")

    def _iterate(self, exact_cost: float, only: DType | None = None) -> Factors:
        *coarse, finest = self._iteration_precisions() if only is None else [only]
        with self.operand.own_threads():
            for dtype in coarse:
                try:
                    factors = self._iterate_in(dtype, exact_cost)
                    if factors.converged:
                        return factors
                except NeedsDoublePrecision:
                    pass
            return self._iterate_in(finest, exact_cost)

    def _iterate_in(self, dtype: DType, exact_cost: float) -> Factors:
        is_power = self.options.method == "power"
        follows_rank = is_power or self.options.sets_width
        block = self.options.block_for(self.goal.rank) if follows_rank else self.costs.block()
        block = max(block, LEAST_BLOCK)
        gram = Gram(self.operand, dtype)
        subspace = Iteration(
            gram,
            self.goal,
            self.tolerance,
            SubspaceIteration if is_power else BlockLanczos,
            block,
            self.generator,
            step_cost=self.costs.step_in_checks(block, dtype),
            budget=exact_cost / self.costs.step(block, dtype),
            sketch=self.options.start_block(gram.size, dtype, self.generator),
        ).run()
        return self._finish(subspace, gram, "power" if is_power else "krylov")

    def _finish(self, subspace: Subspace, gram: Gram, method: str) -> Factors:
        """Turn a subspace into factors, and check the solver's claims on A itself."""
        operand, Vh, total = self.operand, subspace.Vh, gram.total
        final = precision = max(gram.dtype, operand.dtype, key=lambda each: each.itemsize)
        source = operand
        if gram.dtype != final and total:
            tail_share = 1 - subspace.values.sum() / total
            if self._single_can_finish(subspace.values, tail_share):
                source, precision = gram.operand, gram.dtype
            elif not is_resolved(100 * tail_share, gram.dtype):
                # A has nearly this very rank, so the vectors' rounding would be all of its error.
                Vh = orthonormalize(operand.gram_times(Vh) / total, self.generator)[0]
        U, s, Vh = rayleigh_ritz(
            source, Vh, final, self.generator, with_left=self.with_left, precision=precision
        )
        tail = ceiling = 0.0 if total is None else total - float(s @ s)
        if total is None or not is_resolved(tail / total, operand.dtype):
            tail, ceiling = measure_tail(operand, Vh, self.generator)
        converged = method == "exact" or (subspace.converged and self._agree(s, subspace.values))
        return Factors(U, s, Vh, tail, ceiling, method, converged)

    def _single_can_finish(self, values: Array, tail_share: float) -> bool:
        """Whether rounding at eps·σ₁ is far below both the tolerance and the error to report."""
        noise = (20 * epsilon(self.single) / self.tolerance.relative) ** 2 * values[0]
        is_fixed_rank = self.goal.tail_share is None
        return is_fixed_rank and values[-1] > noise and is_resolved(10 * tail_share, self.single)

    def _agree(self, s: Array, claimed: Array) -> bool:
        """Whether rounding in the iteration, or an operator that is not linear, misled it."""
        margin = replace(
            self.tolerance, relative=self.tolerance.relative / 5, eps=2 * self.tolerance.eps
        )
        return bool((np.abs(s**2 - claimed) <= margin.slack(s**2, s[0] ** 2)).all())
