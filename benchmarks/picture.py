"""Every race as a bar on one logarithmic axis, grouped by job."""

from collections.abc import Mapping, Sequence
from itertools import accumulate

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from benchmarks.report import Race, format_ratio

_WIN, _LOSS, _FAINT = "#0b6fb8", "#d9531e", "#666666"
_TICKS = (0.1, 1, 10, 100, 1000)
# The rows that a group takes beyond its races: its title, and a gap.
_HEADING_ROWS = 1.6


def speed_ups(groups: Mapping[str, Sequence[Race]]) -> Figure:
    """The groups run down two columns, as evenly as their order allows."""
    items = list(groups.items())
    ends = [0.0, *accumulate(len(races) + _HEADING_ROWS for _, races in items)]
    split = min(range(len(ends)), key=lambda place: abs(2 * ends[place] - ends[-1]))
    rows = max(ends[split], ends[-1] - ends[split])
    ratios = [each.speed_up for _, races in items for each in races]

    figure = Figure(figsize=(12.5, 1 + 0.185 * rows), layout="constrained")
    figure.suptitle("The speed-up of sketchlin, by work · peer. Losses point left.")
    for axes, column in zip(figure.subplots(1, 2), (items[:split], items[split:]), strict=True):
        _draw(axes, column)
        axes.set_xscale("log")
        axes.set_xticks(_TICKS, [f"{tick:g}×" for tick in _TICKS], fontsize=8.5)
        axes.xaxis.set_minor_locator(NullLocator())
        axes.set(xlim=(min(*ratios, 1) / 1.2, max(ratios) * 2.5), ylim=(rows - 1, -0.8))
        axes.tick_params(length=0, labeltop=True)
        axes.spines[:].set_visible(False)
        axes.grid(axis="x", color="#e3e3e3")
        axes.set_axisbelow(True)
        axes.axvline(1, color=_FAINT, linewidth=0.8)
    return figure


def _draw(axes: Axes, groups: Sequence[tuple[str, Sequence[Race]]]) -> None:
    labels: dict[float, str] = {}
    titles, top = [], 0.0
    for title, races in groups:
        labels[top] = title
        titles.append(top)
        for row, race in enumerate(races, 1):
            ratio, place = race.speed_up, top + row
            colour = _WIN if ratio >= 1 else _LOSS
            axes.barh(place, ratio - 1, left=1, height=0.72, color=colour)
            note = f" {format_ratio(ratio)}"
            axes.text(max(ratio, 1), place, note, va="center", fontsize=8.5, color=colour)
            peer = race.peer + ", tuned" * bool(race.setting) + f", {race.unit}" * bool(race.unit)
            labels[place] = f"{race.work}  ·  {peer}".replace("`", "")
        top += len(races) + _HEADING_ROWS
    axes.set_yticks(list(labels), list(labels.values()), fontsize=8.5)
    for place, label in zip(labels, axes.get_yticklabels(), strict=True):
        if place in titles:
            label.set(fontsize=10, fontweight="bold")
