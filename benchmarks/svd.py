"""`svd` and `pca` beside the other libraries, on real data."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from matplotlib.figure import Figure
from sklearn.decomposition import PCA

import sketchlin as sl
from benchmarks import datasets, svd_resources
from benchmarks.cache import Array
from benchmarks.harness import Timing, race, relative_error
from benchmarks.report import Section, format_error, format_ratio, format_seconds
from benchmarks.svd_peers import Call, Options, installed_peers, spelled
from benchmarks.svd_tuning import TOLERANCE, Problem, fastest_settings
from sketchlin._linalg.checks import physical_memory

DATA_SETS = ("fashion", "video", "photo", "text")
OURS = "sketchlin"
DEFAULTS = "defaults"
BASELINE = "`randomized_svd`"
# The full-size video, LAPACK's copy of it, its workspace and two copies of Vh.
_FULL_VIDEO_BYTES = 15e9
_LONGEST_REMATCH = 15.0


@dataclass(frozen=True)
class Entry:
    library: str
    setting: str
    timing: Timing

    @property
    def is_accurate(self) -> bool:
        return bool(self.timing.worst_score <= TOLERANCE)

    def time_and_error(self) -> str:
        return f"{format_seconds(self.timing.seconds)} ({format_error(self.timing.worst_score)})"


@dataclass(frozen=True)
class Contest:
    """One job on one data set. Our own entry comes first."""

    name: str
    description: str
    entries: list[Entry]

    @property
    def ours(self) -> Entry:
        return self.entries[0]

    def at_defaults(self, library: str) -> Entry:
        return next(e for e in self.entries if (e.library, e.setting) == (library, DEFAULTS))

    def fastest_accurate_peer(self) -> Entry:
        accurate = (entry for entry in self.entries[1:] if entry.is_accurate)
        return min(accurate, key=lambda entry: entry.timing.seconds)

    def speed_up(self, entry: Entry) -> float:
        return entry.timing.seconds / self.ours.timing.seconds


def main() -> Section:
    contests = [svd_contest(name) for name in DATA_SETS]
    principal = pca_contest()
    full_video = full_video_contest() if physical_memory() > _FULL_VIDEO_BYTES else None

    section = Section("SVD and PCA", packages=["scikit-learn", "fbpca", "torch"])
    section.text("""
        Input is float64. sketchlin runs with its default options and a fresh seed each time; inside
        a call it may multiply in float32 where `tol` allows, and that conversion is on its clock.
        The error, in brackets, is the largest relative error of any singular value in any run.
        sketchlin and its closest rival run up to five more times each, to steady their medians.
    """)
    section.figure("svd", headline_chart(contests), "Time and error of a truncated SVD")
    add_speed_ups(section, contests, principal, full_video)
    add_every_peer(section, [*contests, principal])
    svd_resources.add_resources(section, {c.name: c.ours.timing.seconds for c in contests})
    svd_resources.add_growth(section)
    return section


def svd_contest(name: str) -> Contest:
    problem = Problem.of(name)
    A, rank = problem.A, problem.rank
    calls: dict[tuple[str, str], Call] = {(OURS, DEFAULTS): lambda: sl.svd(A, rank).s}
    peers = installed_peers()
    for peer, options in zip(peers, fastest_settings(peers, problem), strict=True):
        calls[peer.name, DEFAULTS] = peer.prepare(A, rank, {})
        if options is not None:
            calls[peer.name, spelled(options)] = peer.prepare(A, rank, options)
    return _contest(name, _describe(name, A), calls, problem.exact)


def pca_contest() -> Contest:
    X, rank = datasets.matrix("fashion"), datasets.RANKS["fashion"]

    def theirs(**options: Any) -> Array:
        return np.asarray(PCA(rank, random_state=0, **options).fit(X).singular_values_)

    calls: dict[tuple[str, str], Call] = {
        (OURS, DEFAULTS): lambda: sl.pca(X, rank).singular_values,
        ("`PCA`", DEFAULTS): theirs,
    }
    others: list[Options] = [{"svd_solver": "randomized"}, {"svd_solver": "arpack", "tol": 0.5}]
    for options in others:
        calls["`PCA`", spelled(options)] = functools.partial(theirs, **options)
    exact = datasets.singular_values("fashion", centred=True)
    return _contest("fashion, PCA", f"PCA of {_describe('fashion', X)}", calls, exact)


def full_video_contest() -> Contest:
    A, rank = datasets.matrix("video_full"), datasets.RANKS["video_full"]
    calls: dict[tuple[str, str], Call] = {
        (OURS, DEFAULTS): lambda: sl.svd(A, rank).s,
        ("`numpy.linalg.svd`", DEFAULTS): lambda: np.linalg.svd(A.T, full_matrices=False)[1][:rank],
    }
    name = f"full-size video, {A.shape[0]:,}×{A.shape[1]:,}"
    return _contest(name, name, calls, datasets.singular_values("video_full"))


def add_speed_ups(
    section: Section, contests: list[Contest], principal: Contest, full_video: Contest | None
) -> None:
    def row(contest: Contest, peer: Entry) -> list[str]:
        return [
            contest.name,
            f"{peer.library}, {DEFAULTS if peer.setting == DEFAULTS else 'tuned'}",
            peer.time_and_error(),
            contest.ours.time_and_error()
            + ("" if contest.ours.is_accurate else " **misses 1e-3**"),
            f"**{format_ratio(contest.speed_up(peer))}**",
        ]

    rows = [row(contest, contest.at_defaults(BASELINE)) for contest in contests]
    rows += [row(contest, contest.fastest_accurate_peer()) for contest in contests]
    rows.append(row(principal, principal.at_defaults("`PCA`")))
    if full_video is not None:
        rows.append(row(full_video, full_video.entries[1]))
    section.heading("Speed-ups")
    section.text("""
        The first four rows are against scikit-learn's defaults, and the next four against the
        fastest of all peers and settings that reach an error of 1e-3. `numpy.linalg.svd` gets the
        video transposed, which is tall and so its quicker orientation.
    """)
    header = ["data", "against", "its time", "sketchlin", "speed-up"]
    section.table(header, rows)
    if full_video is None:
        section.text("The full-size video was left out: its exact SVD needs 15 GB of memory.")


def add_every_peer(section: Section, contests: list[Contest]) -> None:
    section.heading("Every peer")
    section.text("""
        Each peer runs at its defaults, and at the fastest setting that a search found to reach
        1e-3. The search knows the exact answer and keeps the peer's seed, which no user could do.
        For the power methods it covers widths from 1.1 to 6 times the rank, up to 16 iterations
        and scikit-learn's normalizers; for `svds`, `tol` from 0.9 down and three Lanczos basis
        sizes. A peer whose first accurate setting takes over twice the best peer's time keeps that
        setting. PyTorch runs where it is installed, gets its tensor ready-made, and has `q` equal
        to the rank as its default. All compute U, s and Vh, but PCA stops at the components.
    """)
    for contest in contests:
        section.text(f"**{contest.description}**")
        rows = [
            [
                entry.library,
                entry.setting,
                format_seconds(entry.timing.seconds),
                format_error(entry.timing.worst_score) + ("" if entry.is_accurate else " (misses)"),
                format_ratio(contest.speed_up(entry)),
            ]
            for entry in contest.entries
        ]
        section.table(["library", "setting", "time", "error", "time ÷ ours"], rows)


def headline_chart(contests: list[Contest]) -> Figure:
    figure = Figure(figsize=(9.5, 4), layout="constrained")
    for ax, contest in zip(figure.subplots(2, 2).flat, contests, strict=True):
        best = contest.fastest_accurate_peer()
        bars = [
            ("sketchlin", contest.ours, "#0b6fb8"),
            (f"best tuned peer:\n{best.library.replace('`', '')}", best, "#9aa3ab"),
            ("scikit-learn\ndefaults", contest.at_defaults(BASELINE), "#c9ced3"),
        ]
        for place, (_, entry, colour) in enumerate(bars):
            timing, is_ours = entry.timing, entry is contest.ours
            ratio = "" if is_ours else f" ({format_ratio(contest.speed_up(entry))})"
            note = (
                f"{format_seconds(timing.seconds)}{ratio}\nerror {format_error(timing.worst_score)}"
            )
            bar = ax.barh(place, timing.seconds, color=colour)
            ax.bar_label(bar, [note], padding=4, fontsize=9, weight="bold" if is_ours else None)
        longest = max(entry.timing.seconds for _, entry, _ in bars)
        ax.set_yticks(range(len(bars)), [label for label, _, _ in bars], fontsize=9)
        ax.set(xlim=(0, 1.55 * longest), xticks=[])
        ax.set_title(contest.description, loc="left", fontsize=10)
        ax.invert_yaxis()
        ax.tick_params(length=0)
        ax.spines[["top", "right", "bottom"]].set_visible(False)
    figure.suptitle("Time of a truncated SVD, and the worst relative error of a singular value")
    return figure


def _contest(
    name: str, description: str, calls: dict[tuple[str, str], Call], exact: Array
) -> Contest:
    def timed(keys: list[tuple[str, str]], budget: float) -> list[Timing]:
        chosen = {" ".join(key): calls[key] for key in keys}
        score = functools.partial(relative_error, exact=exact)
        return list(race(chosen, score=score, budget=budget).values())

    entries = [Entry(*key, each) for key, each in zip(calls, timed(list(calls), 2.0), strict=True)]
    contest = Contest(name, description, entries)
    # The closest comparison gets more rounds, unless the peer takes too long for that.
    pair = [contest.ours, contest.fastest_accurate_peer()]
    if pair[1].timing.seconds >= _LONGEST_REMATCH:
        pair.pop()
    more = timed([(entry.library, entry.setting) for entry in pair], _LONGEST_REMATCH)
    for entry, timing in zip(pair, more, strict=True):
        entry.timing.extend(timing)
    return contest


def _describe(name: str, A: Any) -> str:
    kind = " sparse" if scipy.sparse.issparse(A) else ""
    return f"{name}: {A.shape[0]:,}×{A.shape[1]:,}{kind}, rank {datasets.RANKS[name]}"
