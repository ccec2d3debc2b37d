"""Failures against cumulative return (the paper's Figures 13, 18, 22 and 27)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from pisrl_torch.report import style
from pisrl_torch.verdict.statistics import Floats, pareto_front, student_interval

MARKERS = "o^vsDPX*"
MOST_NAMES = 16
HEIGHT = 4.4
FRONT = "#202124"


@dataclass(frozen=True)
class Totals:
    label: str
    failures: Floats  # [runs]
    returns: Floats  # [runs], each summed over the same number of episodes
    index: int | None = None  # picks its colour and marker; by default, its place in the list


def failures_against_return(
    totals: Sequence[Totals], teacher: float | None = None, title: str = ""
) -> Figure:
    """Means with intervals, and the Pareto front. `teacher` is its return over as many episodes."""
    figure = style.new_figure(HEIGHT, title)
    axes = figure.subplots()
    # [job, (mean, low, high)]
    failures = np.array([student_interval(each.failures) for each in totals])
    returns = np.array([student_interval(each.returns) for each in totals])
    on_front = pareto_front(failures[:, 0], returns[:, 0])
    entries: list[tuple[Artist, str]] = []
    for place, (each, x, y) in enumerate(zip(totals, failures, returns, strict=True)):
        index = place if each.index is None else each.index
        # Shapes differ so that points show through each other, and shift when colours repeat.
        colour = style.colour(index)
        marker = MARKERS[(index + index // len(style.COLOURS)) % len(MARKERS)]
        axes.plot(x[1:], y[[0, 0]], x[[0, 0]], y[1:], color=colour, linewidth=1, alpha=0.7)
        (point,) = axes.plot(x[0], y[0], marker, color=colour, markersize=8, alpha=0.85, zorder=3)
        if len(totals) <= MOST_NAMES or (on_front[place] and len(entries) < MOST_NAMES):
            entries.append((point, each.label))
    front = np.unique(np.column_stack([failures[on_front, 0], returns[on_front, 0]]), axis=0)
    ring: dict[str, Any] = {
        "marker": "o",
        "markersize": 15,
        "markerfacecolor": "none",
        "linewidth": 1,
    }
    (line,) = axes.plot(*front.T, drawstyle="steps-post", color=FRONT, **ring)
    entries.append((line, "Pareto front"))
    shown = [*returns.flat]
    if teacher is not None and math.isfinite(teacher):
        entries.append(style.draw_teacher(axes, teacher))
        shown.append(teacher)
    style.tidy(axes)
    style.add_legend(axes, entries)
    figure.set_figheight(max(HEIGHT, 0.5 + style.legend_height(label for _, label in entries)))
    axes.set_xlabel("failures a run" + _scale_failures(axes, float(np.nanmax(failures))))
    axes.set_ylabel("cumulative return" + style.scale_returns(axes, shown))
    return figure


def _scale_failures(axes: Axes, most: float) -> str:
    """Keeps none, one and a thousand apart, and returns what the axis label should add."""
    wide = most > style.LOG_SPAN
    if wide:
        axes.set_xscale("symlog", linthresh=1, linscale=0.5)
        axes.set_xlim(-0.2, 1.4 * most)
    else:
        axes.set_xlim(-0.05 * max(most, 1), 1.05 * max(most, 1))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: style.number(value)))
    return " (log scale above 1)" if wide else ""
