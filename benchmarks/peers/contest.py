"""Race one call of ours against several peers and settings, and keep the fastest accurate one."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import sketchlin as sl
from benchmarks.cache import Array
from benchmarks.harness import Score, Timing, race, relative_error
from benchmarks.peers.tuning import TOLERANCE
from benchmarks.report import Race

#: Calls by the peer's name and its setting.
Rivals: TypeAlias = Mapping[tuple[str, str], Callable[[], Any]]

_OURS = "sketchlin", ""


def values_score(result: Any, exact: Array) -> Score:
    """`result` is one of ours, or a peer's singular values."""
    if isinstance(result, sl.SVDResult):
        return Score(relative_error(result.s, exact), result.method)
    if isinstance(result, sl.PCAResult):
        return Score(relative_error(result.singular_values, exact), result.method)
    return Score(relative_error(result, exact))


def fitted(sketch: Any, data: Any) -> Any:
    """The sketch with all its work done: the last reduction waits until B is read."""
    sketch.fit(data).matrix  # noqa: B018
    return sketch


def contest(
    work: str,
    ours: Callable[[], Any],
    score: Callable[[Any], Score],
    *,
    each: Rivals | None = None,
    best_of: Rivals | None = None,
) -> list[Race]:
    """A race for `each` of some rivals, and one for the `best_of` others, which a heat decides."""
    timed = functools.partial(race, score=score, batch_seconds=0.05)
    rivals = dict(each or {})
    if best_of:
        heat: Mapping[Any, Timing] = timed(best_of, repeats=2, budget=2) if len(best_of) > 1 else {}
        winner = min(heat, key=lambda key: _standing(heat[key]), default=next(iter(best_of)))
        rivals[winner] = best_of[winner]
    timings = timed({_OURS: ours} | rivals, repeats=7, budget=4)
    return [
        Race.of(work, peer, timings[_OURS], timings[peer, setting], setting=setting)
        for peer, setting in rivals
    ]


def _standing(timing: Timing) -> tuple[bool, float]:
    return not timing.worst_score.error <= TOLERANCE, min(timing.runs)
