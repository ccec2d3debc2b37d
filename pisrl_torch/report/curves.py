"""Plots over episodes and jobs: learning curves, who acted, and failures against return."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator
from numpy.typing import NDArray

from pisrl_torch.report import style
from pisrl_torch.verdict.statistics import (
    Floats,
    Interval,
    pareto_front,
    student_interval,
    window_means,
)

MAX_POINTS = 50
MARKERS = "o^vsDPX*"
MAX_NAMES = 16
HEIGHT = 4.4
FRONT = "#202124"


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
    return max(math.ceil(episodes / MAX_POINTS), 1)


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


@dataclass(frozen=True)
class Phase:
    """Each array is [runs, episodes], with NaN after a run's last episode."""

    name: str
    steps: Floats
    teacher_steps: Floats
    cases: Floats


def who_acted(phases: Sequence[Phase], title: str = "", corrects: bool = False) -> Figure:
    """A column for each phase: its steps by who took them and, beneath, the number of cases."""
    has_cases = any(np.nanmax(phase.cases) > 0 for phase in phases)
    heights = [2, 1] if has_cases else [2]
    figure = style.new_figure(1.0 + sum(heights), title)
    # Widths between equal and proportional keep a short phase readable beside a long one.
    widths = [phase.steps.shape[1] ** 0.25 for phase in phases]
    panels = figure.subplots(
        len(heights),
        len(phases),
        sharex="col",
        sharey="row",
        squeeze=False,
        width_ratios=widths,
        height_ratios=heights,
    )
    for phase, column in zip(phases, panels.T, strict=True):
        episodes = phase.steps.shape[1]
        width = window_width(episodes)
        teacher, _ = draw_mean(column[0], phase.teacher_steps, width, style.TEACHER)
        learned, _ = draw_mean(column[0], phase.steps - phase.teacher_steps, width, style.LEARNED)
        if has_cases:
            draw_mean(column[1], phase.cases, width, style.KNOWN)
        episode_axis(column[-1], phase.name, episodes)
    for axes in panels.flat:
        style.tidy(axes)
    # The wide bands of few runs may leave the view, so that they do not flatten the lines.
    most = np.max([(np.nanmax(phase.steps), np.nanmax(phase.cases)) for phase in phases], axis=0)
    for axes, name, seen in zip(panels[:, 0], ("steps an episode", "cases"), most, strict=False):
        top = 1.06 * max(min(axes.get_ylim()[1], seen), 1)
        axes.set(ylabel=name, ylim=(-0.03 * top, top))
    actor = "case base" if has_cases else "learned policy"
    names = ("teacher, corrected", "teacher took over") if corrects else (actor, "teacher")
    style.add_legend(panels[0, -1], list(zip((learned, teacher), names, strict=True)))
    return figure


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
        if len(totals) <= MAX_NAMES or (on_front[place] and len(entries) < MAX_NAMES):
            entries.append((point, each.label))
    front = np.unique(np.column_stack([failures[on_front, 0], returns[on_front, 0]]), axis=0)
    (line,) = axes.plot(*front.T, "o-", ms=15, mfc="none", lw=1, ds="steps-post", color=FRONT)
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
