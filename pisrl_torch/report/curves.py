"""Learning curves (the paper's Figures 12, 17, 21 and 26), with the failures marked beneath."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from pisrl_torch.report import style
from pisrl_torch.verdict.statistics import Floats, Interval, student_interval, window_means

MOST_POINTS = 50


@dataclass(frozen=True)
class Curve:
    label: str
    returns: Floats  # [runs, episodes], NaN after a run's last episode
    failed: NDArray[np.bool_]  # [runs, episodes]


def learning_curves(
    curves: Sequence[Curve],
    teacher: float | None = None,
    title: str = "",
    phase: str = "improvement",
    first_colour: int = 0,
) -> Figure:
    """Mean return over runs, failed episodes included. Up to eight curves differ in colour."""
    strip_height = 0.17 * len(curves) + 0.1
    height = max(3.2, style.legend_height(curve.label for curve in curves))
    figure = style.new_figure(0.7 + height + strip_height, title)
    axes, strip = figure.subplots(2, sharex=True, height_ratios=[height, strip_height])
    longest = max(curve.returns.shape[1] for curve in curves)
    width = window_width(longest)
    entries: list[tuple[Artist, str]] = []
    shown: list[float] = []
    for row, curve in enumerate(curves):
        colour = style.colour(first_colour + row)
        line, interval = draw_mean(axes, curve.returns, width, colour)
        entries.append((line, curve.label))
        if curve.returns.size:  # the wide band of few runs must not flatten the line
            seen = np.nanmin(curve.returns), np.nanmax(curve.returns)
            shown.extend(np.concatenate(interval).clip(*seen))
        _mark_failures(strip, row, curve, colour)
    if teacher is not None and math.isfinite(teacher):
        entries.append(style.draw_teacher(axes, teacher))
        shown.append(teacher)
    style.tidy(axes)
    style.add_legend(axes, entries)
    axes.set_ylabel("return" + style.scale_returns(axes, shown))
    strip.set(yticks=[], ylim=(len(curves) - 0.4, -0.6))
    episode_axis(strip, phase, longest)
    strip.set_ylabel("failures", rotation=0, ha="right", va="center")
    strip.spines[["top", "right", "left"]].set_visible(False)
    return figure


def window_width(episodes: int) -> int:
    return max(math.ceil(episodes / MOST_POINTS), 1)


def draw_mean(axes: Axes, values: Floats, width: int, colour: str) -> tuple[Artist, Interval]:
    """The mean of `values` [runs, episodes] in windows of `width`, in a band for its interval."""
    episodes, means = window_means(values, width)
    interval = student_interval(means)
    axes.fill_between(episodes, interval.low, interval.high, color=colour, alpha=0.18, linewidth=0)
    marker = "." if len(episodes) < 10 else ""
    return axes.plot(episodes, interval.mean, color=colour, marker=marker)[0], interval


def episode_axis(axes: Axes, phase: str, episodes: int) -> None:
    width = window_width(episodes)
    axes.set_xlabel(f"{phase} episode" + (f" (means of {width})" if width > 1 else ""))
    axes.set_xlim(-0.01 * episodes - 0.2, 1.01 * episodes - 0.8)
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5]))


def _mark_failures(strip: Axes, row: int, curve: Curve, colour: str) -> None:
    """A tick at each episode in which any run failed, and the count at the end of the row."""
    episodes = np.flatnonzero(curve.failed.any(axis=0))
    strip.axhline(row, color=colour, linewidth=0.6, alpha=0.4)
    strip.plot(episodes, np.full(len(episodes), row), "|", color=colour, markersize=8)
    count = f"{curve.failed.sum():,} of {np.count_nonzero(~np.isnan(curve.returns)):,} episodes"
    place = strip.get_yaxis_transform()
    strip.text(1.02, row, count, transform=place, color=colour, va="center", fontsize=9)
