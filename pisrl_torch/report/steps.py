"""Who acted: the teacher against the case base (the paper's Figures 11, 16, 20 and 25)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from pisrl_torch.report import style
from pisrl_torch.report.curves import draw_mean, episode_axis, window_width
from pisrl_torch.verdict.statistics import Floats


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
