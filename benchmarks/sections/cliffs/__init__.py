"""Every public call over shapes, densities, ranks and spectra, beside what a user would call today.

Every case is printed. The page gets each call's median and its worst case, and every cliff.
`python -m benchmarks.sections.cliffs eigh trace` runs the cases of those calls alone.
"""

import statistics
import warnings
from collections.abc import Iterable

from benchmarks.harness import race
from benchmarks.report import Race, Section, format_ratio, format_seconds
from benchmarks.sections.cliffs import decompositions, equations, learning, sketches
from benchmarks.sections.cliffs.case import Case

CALLS = decompositions.CALLS | equations.CALLS | sketches.CALLS | learning.CALLS

# A cliff is a call that takes longer than this, and over so many times as long as its peer.
_NOTICEABLE_SECONDS, _CLIFF = 0.05, 3
# A peer that is off by more than this, and by far more than we are, has not done the job.
_WRONG = 0.1


def main(calls: Iterable[str] = CALLS) -> Section:
    section = Section("Cliffs", packages=["scikit-learn"])
    section.text(f"""
        Every call on synthetic input: tall, square and wide; dense, sparse and operators; from rank
        1 to full; with flat, falling, graded, low-rank and repeated spectra; in both precisions,
        and at the default `tol` and a tight one. The peer is the fastest of the obvious calls whose
        error is within `tol`, or within twice ours; failing that, the most accurate one. The worst
        case is taken among those in which we need over {format_seconds(_NOTICEABLE_SECONDS)}, and
        the peer's answer is not wrong by over {_WRONG:.0%} where ours is right.
        `python -m benchmarks.sections.cliffs svd` prints one call's cases. This section is not in
        the picture.
    """)
    races = {call: [measure(call, case) for case in CALLS[call]()] for call in calls}
    header = ["worst case", "peer", "speed-up", "ours (error)", "peer's (error)"]
    section.table(
        ["call", "cases", "median speed-up", *header],
        [[f"`{call}`", *_summary(group)] for call, group in races.items()],
    )
    cliffs = [
        f"`{call}`, {each.work} ({format_ratio(each.speed_up)})"
        for call, group in races.items()
        for each in filter(_counts, group)
        if each.cost > _CLIFF * each.peer_cost
    ]
    section.text(f"Over {_CLIFF} times slower than the peer: {'; '.join(cliffs) or 'none'}.")
    return section


def measure(call: str, case: Case) -> Race:
    """One run of each contender, and more if it looks like a cliff."""
    found = _race(case, repeats=1)
    if found.cost > max(_NOTICEABLE_SECONDS, 0.8 * _CLIFF * found.peer_cost):
        found = _race(case._replace(peers={found.peer: case.peers[found.peer]}), repeats=3)
    print(call, *found.row()[:-1], sep=" | ", flush=True)
    return found


def _race(case: Case, repeats: int) -> Race:
    with warnings.catch_warnings(action="ignore"):  # The errors are shown.
        contenders = {"ours": case.ours, **case.peers}
        peers = race(contenders, score=case.error, repeats=repeats, budget=1, batch_seconds=1e-3)
    ours = peers.pop("ours")
    enough = max(case.tol, 2 * ours.worst_score, min(each.worst_score for each in peers.values()))
    accurate = (name for name, each in peers.items() if each.worst_score <= enough)
    peer = min(accurate, key=lambda name: peers[name].seconds)
    return Race.of(case.name, peer, ours, peers[peer])


def _counts(each: Race) -> bool:
    is_peer_wrong = (each.peer_error or 0) > max(_WRONG, 10 * (each.error or 0))
    return each.cost > _NOTICEABLE_SECONDS and not is_peer_wrong


def _summary(races: list[Race]) -> list[object]:
    worst = min(list(filter(_counts, races)) or races, key=lambda each: each.speed_up)
    median = statistics.median(each.speed_up for each in races)
    return [len(races), format_ratio(median), *worst.row()[:-1]]
