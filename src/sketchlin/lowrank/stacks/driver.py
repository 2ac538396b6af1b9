"""Read a stack a slab at a time, and share each slab's matrices among the threads."""

import math
from typing import Any

import numpy as np

from sketchlin._linalg.blocks import to_dense
from sketchlin._linalg.seeds import as_generator
from sketchlin._linalg.types import Array, Matrix, Seed, epsilon, real_dtype
from sketchlin._operands.dispatch import adapter_of, as_operand
from sketchlin._operands.layout import Layout, layout_of
from sketchlin._operands.unfolding import unfolded
from sketchlin._plan.accuracy import RankRule
from sketchlin._plan.options import Options, check_rank_fits
from sketchlin._runtime.checks import (
    check_choice,
    check_fits_in_memory,
    held_warnings,
    warn_not_converged,
)
from sketchlin._runtime.progress import report_pass
from sketchlin._runtime.threads import parallel_map, serial
from sketchlin.lowrank.stacks.batched import batched_svd
from sketchlin.lowrank.stacks.result import StackedSVDResult, split
from sketchlin.lowrank.triplets.decomposition import decompose

# Entries read at once: about a chunk of Dask's or of a file, so that few are read twice.
_SLAB = 2**24
# Entries in one task: enough to hide Python's overhead, and few enough to stay in cache.
_BATCH = 2**18
# A matrix of this many entries keeps the threads busy by itself, and is read where it lies.
_LARGE = 2**22
# Beyond this short side, finding every eigenpair of a Gram matrix costs more than an iteration.
_WIDEST_BATCHED = 160
# A warning names only so many matrices, to stay readable.
_MOST_NAMED = 20


def svd_of_stack(
    A: Matrix, rule: RankRule, options: Options, rng: Seed, output: str, start: Any
) -> StackedSVDResult:
    wraps = check_choice("output", output, ("numpy", "input")) == "input"
    if math.isnan(sum(A.shape)):
        raise ValueError(f"A has the unknown shape {A.shape}; call A.compute_chunk_sizes() first.")
    *shape, n, d = map(int, A.shape)
    if not rule.is_fixed or start is not None:
        raise ValueError(
            f"A is a stack of shape {(*shape, n, d)}, and error, rank='auto' and start apply to "
            "one matrix; pass only an integer rank, call svd on each matrix, or pass samples."
        )
    check_rank_fits(rule, (n, d), options)
    axes = tuple(range(len(shape) + 1)), (len(shape) + 1,)
    rows = unfolded(A, *axes, "A", allow_missing=True)  # Each matrix refuses its own, by name.
    m, k = math.prod(shape), rule.rank
    check_fits_in_memory("The factors", (m, n + d, k), rows.dtype, "ask for a smaller rank")
    found = _Stack((*shape, n, d), rows.dtype, rule, options, rng)
    entries, count = adapter_of(A).entries(), 1 if n * d >= _LARGE else _SLAB // (n * d)
    with report_pass(m * n) as advance:
        for first in range(0, m, count):
            last = min(m, first + count)
            if count == 1:
                found.solve_one(entries[found.index(first)], first)
            else:
                found.solve_slab(to_dense(rows.read(first * n, last * n)).reshape(-1, n, d), first)
            advance((last - first) * n)
    found.warn()
    whole = layout_of(A, rows, *axes)
    stack, down = split(whole.rows)
    converged, methods, passes = zip(*found.reports or [(True, "exact", 1)], strict=True)
    report = all(converged), ", ".join(sorted(set(methods))), max(passes)
    result = StackedSVDResult(*found.arrays, *report, _column_eps=rows.column_eps, _stack=stack)
    return result._laid_out(Layout(down, whole.columns, (0, 1), whole.like if wraps else None))


class _Stack:
    """The answers so far. Each matrix has its own seed and its own place, whichever thread asks."""

    def __init__(
        self, shape: tuple[int, ...], dtype: Any, rule: RankRule, options: Options, rng: Seed
    ) -> None:
        self.shape, self.rule, self.options = shape[:-2], rule, options
        m, (n, d), k, real = math.prod(self.shape), shape[-2:], rule.rank, real_dtype(dtype)
        U, s, Vh = np.empty((m, n, k), dtype), np.empty((m, k), real), np.empty((m, k, d), dtype)
        self.arrays = U, s, Vh, np.empty(m, real)
        self.seed = int(as_generator(rng).integers(2**63))
        self.reports: set[tuple[bool, str, int]] = set()
        self.missed: dict[int, str] = {}
        is_small = min(n, d) <= _WIDEST_BATCHED and (options.tol or 0) >= epsilon(dtype)
        self.is_batched = is_small and options.allows_lapack and options.residual_tol is None

    def index(self, place: int) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(place, self.shape)))

    def name(self, place: int) -> str:
        return f"A{list(self.index(place))}"

    def store(self, places: Any, *parts: Any) -> None:
        for array, part in zip(self.arrays, parts, strict=True):
            array[places] = part

    def solve_slab(self, slab: Array, first: int) -> None:
        step = max(1, _BATCH // slab[0].size) if self.is_batched else 1
        batches = [(slab[i : i + step], first + i) for i in range(0, len(slab), step)]
        parallel_map(lambda batch: self.solve_batch(*batch), batches)

    def solve_batch(self, batch: Array, first: int) -> None:
        is_open = np.ones(len(batch), bool)
        with serial():
            if self.is_batched:
                for places, *parts in batched_svd(batch, self.rule.rank, self.options.tol or 0):
                    self.store(first + places, *parts)
                    is_open[places] = False
            if not is_open.all():
                self.reports.add((True, "exact", 1))
            for place in np.flatnonzero(is_open).tolist():
                self.solve_one(batch[place], first + place)

    def solve_one(self, matrix: Matrix, place: int) -> None:
        name, rng = self.name(place), np.random.SeedSequence(self.seed, spawn_key=(place,))
        A = as_operand(matrix, name)
        with held_warnings() as messages:
            found = decompose(A, name, self.rule, self.options, rng)
        self.store(place, found.U, found.s, found.Vh, found.error)
        self.reports.add((found.converged, found.method, A.tally.passes))
        if messages:
            self.missed[place] = messages[0]

    def warn(self) -> None:
        if places := sorted(self.missed):
            names = [*map(self.name, places[:_MOST_NAMED]), "..."][: len(places)]
            warn_not_converged(
                f"{len(places)} of {math.prod(self.shape)} matrices did not converge: "
                f"{', '.join(names)}. For {names[0]}: {self.missed[places[0]]}"
            )
