"""Is each stated accuracy kept? Seeded cases with known answers, in one module for each subject.

A subject has a count `CASES`, and a function `case(rng)` that yields `Outcome`s. One with too few
cases to leave their kinds to chance lists its `KINDS`, which `case(rng, kind)` gets in turn.
"""

import importlib
from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from operator import attrgetter

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.calibration.cases import FLOOR, Outcome
from benchmarks.extra import use_core_alone
from benchmarks.report import Section

SUBJECTS = (
    "decompositions",
    "noise",
    "tall",
    "targets",
    "starts",
    "modes",
    "planted",
    "estimators",
    "streams",
    "directions",
    "nystrom",
    "least_squares",
    "systems",
    "traces",
    "densities",
    "skeletons",
)
HEADER = "call", "promise", "cases", "warned", "silent misses", "worst"


def main() -> Section:
    section = Section("Calibration of the accuracy contract")
    section.text(f"""
        Seeded calls against exact answers: dense, sparse and operators, real and complex, two in
        five in single precision, with `tol` from 1e-2 to 1e-10. The spectra are built to be hard:
        flat, clustered, repeated, graded, spiked. Rounding is allowed {FLOOR} eps at the matrix's
        scale, times √size for `nystrom`, and once for each shrink in the theorem. An estimate is
        held to four standard deviations. A *silent miss* breaks the promise without a warning.
        *Worst* is the largest share of its allowance that a call used without one.
    """)
    section.text("""
        The *tall* matrices have 30,000 to 60,000 rows, built to mislead a sample of them. Each
        serves eight calls at a rank up to 20: in float32 and float64, with `tol` from 1e-2 to 1e-7,
        and if it is dense, in memory, as a memory map and as a Dask array. Three calls in four
        try a sample wherever one can serve, even if another route is cheaper. A direction that few
        rows carry mostly has its value just above the last wanted one. With spikes, the rank
        reaches into the noise.
    """)
    section.table(HEADER, rows(run()))
    return section


def run_case(subject: str, seed: int) -> list[Outcome]:
    module = importlib.import_module(f"{__name__}.{subject}")
    kinds = list(getattr(module, "KINDS", []))
    kind = [kinds[seed % len(kinds)]] if kinds else []
    use_core_alone()
    # Nothing is timed, so the cases share the machine, with one core each.
    with threadpool_limits(1):
        return list(module.case(np.random.default_rng(seed), *kind))


def _outcomes(subject: str, seed: int) -> list[Outcome]:
    """An error counts as a miss, and does not cost the other cases their results."""
    try:
        return run_case(subject, seed)
    except Exception as error:
        return [Outcome(subject, "raises no error", False, np.inf, repr(error))]


def run(subjects: Sequence[str] = SUBJECTS) -> list[Outcome]:
    """All the cases, in the order of the table. A silent miss is printed with its command."""
    counts = {name: importlib.import_module(f"{__name__}.{name}").CASES for name in subjects}
    cases = [(name, seed) for name, count in counts.items() for seed in range(count)]
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        found = list(pool.map(_outcomes, *zip(*cases, strict=True), chunksize=4))
    by_subject: dict[str, list[Outcome]] = {name: [] for name in subjects}
    for (subject, seed), outcomes in zip(cases, found, strict=True):
        by_subject[subject] += outcomes
        for outcome in outcomes:
            if outcome.is_silent_miss:
                print(f"python -m {__name__} {subject} --seed {seed}  # {outcome}")
    by_row = attrgetter("call", "promise")
    return [outcome for group in by_subject.values() for outcome in sorted(group, key=by_row)]


def rows(outcomes: Iterable[Outcome]) -> list[list[object]]:
    """One for each call and promise, under `HEADER`."""
    groups: dict[tuple[str, str], list[Outcome]] = {}
    for outcome in outcomes:
        groups.setdefault((outcome.call, outcome.promise), []).append(outcome)
    return [
        [
            *key,
            f"{len(group):,}",
            sum(each.warned for each in group),
            sum(each.is_silent_miss for each in group),
            f"{np.max([each.used for each in group if not each.warned], initial=0):.2f}",
        ]
        for key, group in groups.items()
    ]
