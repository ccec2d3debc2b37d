"""Gain against steps, with a panel for each system."""

from statistics import fmean

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from benchmarks.field.catalogue import SYSTEMS
from benchmarks.field.jobs import COMPARED, STEPS
from benchmarks.field.records import WINDOWS
from benchmarks.field.results import Cell, Results
from benchmarks.field.targets import NOT_MEASURED
from pisrl_torch.report import style
from pisrl_torch.report.statistics import mean_of_played

COLUMNS = 4
SMOOTHING = 3  # neighbouring points of a curve
THOUSANDS = STEPS / 1000


def draw(results: Results) -> Figure:
    figure = style.new_figure(9.0)
    panels = figure.subplots(len(SYSTEMS) // COLUMNS + 1, COLUMNS).ravel()
    for axes, (name, system) in zip(panels, SYSTEMS.items(), strict=False):
        style.set_title(axes, name + " (set aside)" * system.set_aside)
        style.tidy(axes)
        axes.tick_params(labelsize=8)
        axes.set(xlim=(0, 1.22 * THOUSANDS), xticks=np.linspace(0, THOUSANDS, 6))
        cells = [results.cell(name, method) for method in COMPARED]
        for place, cell in enumerate(cells):
            if cell is not None:
                _draw_method(axes, cell, place)
        if any(cells):
            style.draw_teacher(axes, 0)
        else:
            axes.text(0.5, 0.5, NOT_MEASURED, ha="center", transform=axes.transAxes)
            axes.set_yticks([])
    for axes in panels[len(SYSTEMS) :]:
        axes.axis("off")
    keys = [Line2D([], [], color=style.colour(at), label=it) for at, it in enumerate(COMPARED)]
    keys.append(Line2D([], [], color=style.TEACHER, linestyle="--", label="teacher"))
    keys.append(Line2D([], [], color="black", marker="o", linestyle="", label="final policy"))
    panels[len(SYSTEMS)].legend(handles=keys, loc="center", frameon=False)
    figure.supxlabel("thousands of steps", fontsize=10)
    figure.supylabel("gain in return over the teacher", fontsize=10)
    return figure


def _draw_method(axes: Axes, cell: Cell, place: int) -> None:
    curves = np.array([run.learning.curve for run in cell.runs], float)  # [runs, windows]
    near = (
        curves[:, max(at - SMOOTHING // 2, 0) : at + SMOOTHING // 2 + 1] for at in range(WINDOWS)
    )
    gains = np.array([mean_of_played(each) for each in near]) - fmean(cell.teacher.returns)
    colour, layer = style.colour(place), 3 + len(COMPARED) - place
    steps = (np.arange(WINDOWS) + 0.5) * THOUSANDS / WINDOWS
    axes.plot(steps, gains, color=colour, linewidth=1.4, zorder=layer)
    beside = THOUSANDS * (1.04 + 0.045 * place)
    axes.errorbar(beside, cell.gain, cell.margin, color=colour, marker="o", markersize=4, zorder=3)
