"""What the plan needs to know of a pencil, and the attempts at its eigenpairs."""

import functools
import math
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from sketchlin._krylov.chebyshev import Chebyshev, Density
from sketchlin._krylov.eigensolver import PartialSpectrum, Search, leading_eigenpairs
from sketchlin._krylov.product import HermitianProduct, sort_keys
from sketchlin._linalg import blocks
from sketchlin._linalg.factorization import Solve
from sketchlin._linalg.scaling import Scale
from sketchlin._linalg.seeds import as_generator
from sketchlin._linalg.small import adjoint
from sketchlin._linalg.types import Array, double_dtype
from sketchlin._operands import Operand, as_operand
from sketchlin._operands.row_source import own_threads
from sketchlin._plan import costs
from sketchlin._plan.accuracy import FLOOR
from sketchlin._plan.loop import Shortfall
from sketchlin._plan.problem import Problem
from sketchlin._plan.request import Request
from sketchlin._plan.routes import Attempt
from sketchlin._runtime.checks import check_finite
from sketchlin.lowrank.eigenpairs.criterion import TIE, FilteredValues
from sketchlin.lowrank.eigenpairs.end import AT_RISK, GRADED_ROW, End
from sketchlin.lowrank.modes.pencil import (
    Modes,
    Pencil,
    as_matrix,
    entries_of,
    hermitian_matrix,
    nearest_first,
)
from sketchlin.lowrank.modes.shift_invert import InvertedValues, lowest, nearest
from sketchlin.lowrank.modes.solvers import Stalled, affordable_factoring, iterative_solver

# So many Lanczos steps come within 4% of a spectrum's width from its end.
_PROBE_STEPS, _NEAR_ZERO = 8, 0.06
_STALLED = (
    "Conjugate gradients cannot solve with M − sigma·B. Pass the matrices as sparse arrays, so "
    "that they can be factored, or leave sigma out."
)


@dataclass(frozen=True)
class Mass:
    """A positive definite B whose diagonal is about 1, in the form that a `Pencil` holds."""

    B: Any
    solve: Solve


@dataclass(frozen=True)
class ModeProblem:
    """`which` is "nearest" if there is a `sigma`."""

    M: Operand
    which: str
    request: Request
    sigma: float = 0.0
    mass: Mass | None = None

    @property
    def has_solves(self) -> bool:
        return self.mass is not None or self.which == "nearest"

    @property
    def sign(self) -> int:
        """The largest values are the lowest of −M."""
        return -1 if self.which == "largest" else 1

    def described(self, problem: Problem) -> Problem:
        """With the facts that decide whether to factor."""
        M, method = self.M, self.request.options.method
        problem = replace(problem, has_solves=self.has_solves)
        if self.which == "magnitude" or not (method == "auto" or self.has_solves):
            return problem
        is_full = blocks.is_worth_densifying(M.stored_entries, M.shape) and not self.has_solves
        K: Any = entries_of(M) if M.is_sparse and not is_full else M.as_array()
        B: Any = self.mass.B if self.mass else None
        if scipy.sparse.issparse(K) and (B is None or scipy.sparse.issparse(B)):
            pattern = K if B is None else abs(K) + abs(B)
            factoring = affordable_factoring(pattern, allows_fill=self.which == "nearest")
        else:
            factoring = costs.dense_factoring(problem)
        stiff = replace(problem, factoring=factoring, is_stiff=True)
        if self.which == "nearest" or costs.shift_invert(stiff) > costs.stiff_iteration(stiff):
            return replace(stiff, is_stiff=self.which == "nearest")
        if K is None:
            return replace(stiff, is_stiff=self.has_solves and self.which == "smallest")
        return replace(stiff, is_stiff=self._is_stiff(K))

    def _is_stiff(self, K: Any) -> bool:
        """Whether the wanted end lies at a known shift: at zero, as far as a few products tell."""
        if self.mass is None and scipy.sparse.issparse(K) and _is_shifted_laplacian(self.sign * K):
            return True
        diagonal = self.sign * K.diagonal().real.astype(float)
        if not ((diagonal >= 0).all() and diagonal.any()):
            return False
        if self.has_solves:
            return True
        check_finite(K, "M")
        unit = self.sign * float(diagonal.max())
        product = HermitianProduct(
            lambda Vh: adjoint(K @ adjoint(Vh / unit)), len(diagonal), self.M.dtype
        )
        with np.errstate(all="ignore"):
            nodes, _ = Density(product, as_generator(0)).after(_PROBE_STEPS)
        # A node lies within the spectrum, so one under zero shows that the end is not there.
        rounding = FLOOR * np.finfo(self.M.dtype).eps
        return bool(-rounding * nodes[0] < nodes[-1] < _NEAR_ZERO * nodes[0])

    def make(self, attempt: Attempt, problem: Problem) -> End | Shortfall[PartialSpectrum]:
        tolerance, needs_entries = self.request.tolerance, attempt.method != "krylov"
        K, scaled, skew = hermitian_matrix(
            self.M, "M", tolerance.relative, needs_entries=needs_entries
        )
        B: Any = self.mass.B if self.mass else None
        if B is not None and needs_entries:
            B = as_matrix(as_operand(B), double_dtype(B.dtype), needs_entries=True)
        # Scaling a huge penalty down to 1 would leave the other rows next to underflow.
        unit = Scale.to_unit(Pencil(K, B).typical_row) if scaled.scale else Scale()
        pencil = Pencil(self.sign * 2.0**unit.exponent * K, B)
        sigma = float(np.clip((scaled.scale * unit).apply(self.sigma), *pencil.bounds))
        residual = tolerance.residual * pencil.norm
        criterion = InvertedValues(
            problem.rank, tolerance.relative, FLOOR * pencil.least_rounding, residual
        )
        if attempt.method == "eigh":
            modes: Modes | PartialSpectrum = self._by_lapack(pencil, sigma, criterion)
        else:
            # SuperLU has SciPy's BLAS, whose idle threads would spin through NumPy's work.
            with own_threads(self.M) if self.M.is_sparse else nullcontext():
                modes = self._by_lanczos(pencil, sigma, criterion, attempt, problem)
        if isinstance(modes, PartialSpectrum):
            return Shortfall(modes)
        modes = modes[self._order(modes.values, sigma)]
        values = self.sign * np.where(np.abs(modes.values) > modes.rounding, modes.values, 0) + 0.0
        skew.check(criterion.tol, pencil.row_sums.max(), np.abs(values).min())
        # Stiff springs between free rows set a floor far above the rounding of a typical row.
        is_swallowed = (GRADED_ROW * modes.rounding > pencil.eps * np.median(pencil.row_sums)) & (
            FLOOR * modes.rounding > max(criterion.tol, AT_RISK) * np.abs(values)
        )
        method = "exact" if attempt.method == "eigh" else attempt.method
        verdict = modes.converged and not is_swallowed.any(), int(is_swallowed.sum())
        facts = modes.Vh, unit.undo(modes.residuals), unit.undo(pencil.norm), pencil.dtype
        return End(scaled, unit.undo(values), *facts, method, *verdict)

    def _order(self, values: Array, sigma: float) -> Array:
        """Of the pencil's values, the wanted ones first."""
        if self.which == "nearest":
            return nearest_first(values, sigma)
        keys = values
        if self.which == "magnitude":
            keys = -sort_keys(values, TIE * self.request.tolerance.relative)
        return np.argsort(keys, kind="stable")

    def _by_lapack(self, pencil: Pencil, sigma: float, criterion: InvertedValues) -> Modes:
        B = None if pencil.B is None else blocks.to_dense(pencil.B)
        values, V = scipy.linalg.eigh(blocks.to_dense(pencil.K), B, check_finite=False)
        wanted, norm = self._order(values, sigma)[: criterion.rank], np.abs(values).max()
        modes = pencil.look_at(adjoint(V[:, wanted]))
        # Values that LAPACK's rounding has blurred may be missing from those that were looked at.
        is_clear = pencil.eps * norm <= max(modes.allowed(criterion.tol).min(), pencil.clearance())
        modes = replace(modes, converged=bool(is_clear))
        return modes.judged(values[wanted], np.abs(modes.values), criterion.tol, criterion.residual)

    def _by_lanczos(
        self,
        pencil: Pencil,
        sigma: float,
        criterion: InvertedValues,
        attempt: Attempt,
        problem: Problem,
    ) -> Modes | PartialSpectrum:
        search = self.request.search(replace(attempt, method="krylov"), problem)
        if attempt.method == "shift-invert":
            if self.which == "nearest":
                return nearest(pencil, sigma, criterion, search)
            return lowest(pencil, criterion, search)
        if self.which != "nearest":
            return self._by_mass_solves(pencil, criterion, search)
        # A run takes five steps or more, and its solves share the budget.
        solver = functools.partial(
            iterative_solver, tol=criterion.tol, failure=_STALLED, max_steps=attempt.budget / 5
        )
        try:
            return nearest(pencil, sigma, criterion, replace(search, budget=math.inf), solver)
        except Stalled:
            if math.isinf(attempt.budget):
                raise
            return PartialSpectrum()

    def _by_mass_solves(
        self, pencil: Pencil, wanted: InvertedValues, search: Search
    ) -> Modes | PartialSpectrum:
        """Lanczos on −B⁻¹K, or on B⁻¹K by magnitude."""
        assert self.mass is not None
        solve, tol = self.mass.solve, wanted.tol
        sign, tie = (1, TIE * tol) if self.which == "magnitude" else (-1, None)
        product = pencil.product(lambda V: sign * solve(pencil.K @ V), tie)
        precisions = pencil.K.dtype, pencil.dtype
        criterion = FilteredValues(
            wanted.rank, Chebyshev(), tol, *precisions, self.request.tolerance.residual / 10
        )
        found = leading_eigenpairs(product, criterion, search)
        if isinstance(found, PartialSpectrum):
            return found
        modes = pencil.look_at(found.Vh, found.converged)
        claimed = -found.values if tie is None else np.copysign(found.values, modes.values)
        return modes.judged(claimed, found.norm, tol, wanted.residual)


def _is_shifted_laplacian(K: Any) -> bool:
    """Whether most of Gershgorin's discs reach the lower bound, to single precision."""
    with np.errstate(all="ignore"):
        centres, sums = K.diagonal().real, abs(K) @ np.ones(K.shape[0])
        edges = centres + np.abs(centres) - sums
        return bool(np.median(edges) - edges.min() < FLOOR * np.finfo("f4").eps * np.median(sums))
