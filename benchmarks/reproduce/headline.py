"""How well the helicopter flies, and what learning it cost in crashes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from benchmarks.reproduce.outcomes import Outcome
from pisrl_torch.report import style

MOST_POINTS = 100


def headline(outcomes: Sequence[Outcome]) -> Figure:
    """Returns are medians, as one crash would hide a hundred flights in a mean."""
    figure = style.new_figure(3.8, "Helicopter: return and crashes while learning")
    flying, crashing = figure.subplots(1, 2, width_ratios=[3, 2])
    width = math.ceil(max(each.episodes for each in outcomes) / MOST_POINTS)
    teacher = float(outcomes[0].teacher.mean())
    entries: list[tuple[Artist, str]] = []
    shown, most = [teacher], 1.0
    for index, each in enumerate(outcomes):
        starts = np.arange(0, each.episodes, width)
        medians = [float(np.nanmedian(each.returns[:, at : at + width])) for at in starts]
        crashes = np.nancumsum(each.failed, axis=1).mean(axis=0)
        look: dict[str, Any] = {"color": style.colour(index), "zorder": 3 + len(outcomes) - index}
        (line,) = flying.plot(np.minimum(starts + width / 2, each.episodes), medians, **look)
        crashing.plot(crashes, **look)
        entries.append((line, f"{each.label} ({each.runs} runs)"))
        shown, most = shown + medians, max(most, crashes[-1])
    entries.append(style.draw_teacher(flying, teacher))
    flying.set_ylabel("median return" + style.scale_returns(flying, shown))
    crashing.set(ylabel="crashes a run, so far", ylim=(-0.04 * most, 1.04 * most))
    crashing.yaxis.set_major_locator(MaxNLocator(integer=True))
    for axes in (flying, crashing):
        style.tidy(axes)
        axes.set_xlabel("improvement episode")
    style.add_legend(crashing, entries)
    return figure
