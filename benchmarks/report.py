"""Collect a benchmark's prose, tables and figures, and put them into docs/benchmarks.md."""

import platform
import re
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

from benchmarks.harness import Score, Timing, hardware

PAGE = Path(__file__).parent.parent / "docs" / "benchmarks.md"

_INTRODUCTION = """\
# Benchmarks

`make bench` measures everything on this page and rewrites it; `make bench BENCH=svd` does so for
one section. The data sets are built from Debian packages, which `apt-get download` fetches and
nothing installs, into `~/.cache/sketchlin` (or `$SKETCHLIN_CACHE`).

Contenders get the same input and run in turn, in one process; each waits until the idle BLAS
threads of the last have stopped spinning. A time is the median of the runs; a contender that takes
many seconds runs once. A speed-up below 1× is a loss, and is shown like the rest.
"""


@dataclass(frozen=True)
class Race:
    """One piece of work against one peer: a row of a table, and a bar of the picture.

    `work` and `peer` label the bar, so together they stay under about 60 characters; the peer's
    options go into `setting`. The costs are seconds, unless `unit` names something that is counted.
    """

    work: str
    peer: str
    cost: float
    peer_cost: float
    error: float | None
    peer_error: float | None
    method: str = ""
    setting: str = ""
    unit: str = ""

    @classmethod
    def of(
        cls, work: str, peer: str, ours: Timing, theirs: Timing, method: str = "", setting: str = ""
    ) -> "Race":
        """The median times and worst errors of a `race` whose scores are errors, or `Score`s."""
        (error, taken), (peer_error, _) = _worst(ours), _worst(theirs)
        times = ours.seconds, theirs.seconds
        return cls(work, peer, *times, error, peer_error, method or taken, setting)

    @property
    def speed_up(self) -> float:
        return self.peer_cost / self.cost

    def row(self) -> list[str]:
        return [
            self.work,
            ", ".join(filter(None, [self.peer, self.setting])),
            f"**{format_ratio(self.speed_up)}**",
            self._cell(self.cost, self.error),
            self._cell(self.peer_cost, self.peer_error),
            self.method,
        ]

    def _cell(self, cost: float, error: float | None) -> str:
        shown = f"{cost:,.0f} {self.unit}" if self.unit else format_seconds(cost)
        return shown if error is None else f"{shown} ({format_error(error)})"


def _worst(timing: Timing) -> tuple[float | None, str]:
    worst = timing.worst_score if timing.scores else None
    error, method = worst if isinstance(worst, Score) else (worst, "")
    return None if error is None else float(error), method


class Section:
    """One benchmark's part of the page. Each piece is printed as it is added.

    `packages` names the peers whose versions belong beside the figures.
    """

    def __init__(self, title: str, *, packages: Sequence[str] = ()) -> None:
        self.packages = ("sketchlin", "numpy", "scipy", *packages)
        self.pieces: list[str] = []
        self.figures: dict[str, Any] = {}
        self._add(f"## {title}")

    def heading(self, title: str) -> None:
        self._add(f"### {title}")

    def text(self, markdown: str) -> None:
        self._add(textwrap.dedent(markdown).strip())

    def table(self, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        lines = [header, ["---"] * len(header), *rows]
        self._add("\n".join(f"| {' | '.join(map(str, line))} |" for line in lines))

    def races(self, races: Iterable[Race]) -> None:
        header = ["work", "peer", "speed-up", "ours (error)", "peer's (error)", "our method"]
        self.table(header, [each.row() for each in races])

    def figure(self, name: str, figure: Any, caption: str) -> None:
        """Show a matplotlib figure, which is saved as docs/figures/`name`.png."""
        self.figures[name] = figure
        self._add(f"![{caption}](figures/{name}.png)")

    def save_figures(self, directory: Path) -> None:
        for name, figure in self.figures.items():
            directory.mkdir(parents=True, exist_ok=True)
            figure.savefig(directory / f"{name}.png", dpi=110, bbox_inches="tight")
            print(f"Saved {directory / name}.png")

    def markdown(self, name: str) -> str:
        versions = ", ".join([f"Python {platform.python_version()}", *_versions(self.packages)])
        origin = f"Measured by `python -m benchmarks {name}` on {hardware()}; {versions}."
        return "\n\n".join([self.pieces[0], origin, *self.pieces[1:]])

    def _add(self, piece: str) -> None:
        self.pieces.append(piece)
        print(piece, end="\n\n", flush=True)


def publish(name: str, section: Section, order: Sequence[str], page: Path = PAGE) -> None:
    """Replace the section `name` of the page, and keep the others as they are."""
    before = page.read_text(encoding="utf-8") if page.exists() else ""
    _, *parts = re.split(r"^<!-- section: (\w+) -->$", before, flags=re.MULTILINE)
    sections = dict(zip(parts[::2], parts[1::2], strict=True)) | {name: section.markdown(name)}
    body = [
        f"<!-- section: {key} -->\n\n{sections[key].strip()}\n" for key in order if key in sections
    ]
    section.save_figures(page.parent / "figures")
    page.write_text("\n".join([_INTRODUCTION, *body]), encoding="utf-8")


def _versions(packages: Iterable[str]) -> Iterable[str]:
    for package in packages:
        try:
            yield f"{package} {metadata.version(package)}"
        except metadata.PackageNotFoundError:
            continue


def format_seconds(seconds: float) -> str:
    if seconds < 0.9995:
        return f"{seconds * 1e3:.3g} ms"
    return f"{seconds:.3g} s" if seconds < 100 else f"{seconds:,.0f} s"


def format_bytes(count: float) -> str:
    return f"{count / 1e9:.2f} GB" if count >= 999.5e6 else f"{count / 1e6:.3g} MB"


def format_error(error: float) -> str:
    return f"{error:.1e}".replace("e-0", "e-").replace("e+0", "e") if error else "0"


def format_ratio(ratio: float) -> str:
    return f"{ratio:.{2 if ratio < 3 else 1 if ratio < 30 else 0}f}×"
