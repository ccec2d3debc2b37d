"""What pisrl-eval --stress found, as a picture and a table for the page."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator

from pisrl_torch.core.disk import damaged
from pisrl_torch.report import stress_table, style
from pisrl_torch.report.jobs import Job
from pisrl_torch.report.pictures import Picture
from pisrl_torch.storage.stress_file import Row, fingerprint, read_stress, stress_path

BAR = 0.36  # of a row's height
CAPTION = (
    "The gain is per counted step, so that rows of different lengths compare, with its 95% "
    "interval. Late travel is how far the actions move in a step of an episode's second half."
)


class Stressed(NamedTuple):
    policy: str
    headline: str
    worse: bool
    picture: Picture | None
    tables: list[stress_table.Table]
    method: str
    notes: list[str]


def stressed_policies(job: Job) -> list[Path]:
    """Those that have a stress test, with the run to deploy first."""
    folder, deploy = job.folder, job.folder.summary.deploy
    runs = sorted(range(len(folder.summary.runs)), key=lambda run: run != deploy)
    paths = [it for run in runs for it in (folder.policy_path(run), folder.candidate_path(run))]
    return [path for path in paths if stress_path(path).exists()]


def stressed(policy: Path, title: str) -> Stressed:
    stress = read_stress(stress_path(policy))
    if not (stress.rows and stress.episodes > 0):
        raise damaged(stress_path(policy), "stress")
    if not policy.exists() or fingerprint(policy) != stress.policy_sha256:
        stale = "This policy has changed since its stress test. Run pisrl-eval --stress again."
        return Stressed(policy.name, stale, False, None, [], "", [])
    figure = stress_figure(stress.rows, stress.episodes, f"{title}, {policy.stem}")
    changes = [f"Played with {' '.join(stress.changes)}."] * bool(stress.changes)
    rows = [(bool(row.worse), stress_table.cells(row)) for row in stress.rows]
    return Stressed(
        policy.name,
        stress_table.headline(stress),
        any(row.worse for row in stress_table.judged_rows(stress)),
        Picture(
            f"stress_{policy.stem}", "The policy and its teacher under stress", CAPTION, figure
        ),
        [(stress_table.HEADINGS, rows), *stress_table.margin_tables(stress)],
        f"{stress_table.method(stress)} Played on {stress.domain}.",
        changes + stress.notes,
    )


def stress_figure(rows: Sequence[Row], episodes: int, title: str = "") -> Figure:
    figure = style.new_figure(1.5 + 0.32 * len(rows), title)
    gain, failures, travel = figure.subplots(1, 3, sharey=True, width_ratios=(3, 2, 2))
    for place, row in enumerate(rows):
        if not row.tested:
            across = gain.get_yaxis_transform()
            gain.text(0.5, place, "not tested", transform=across, ha="center", va="center")
            continue
        mean, *ends = np.array([row.gain, row.low, row.high]) / max(row.counted_steps, 1)
        gain.plot(ends, [place, place], color=_colour(row, "return"), linewidth=2)
        gain.plot(mean, place, "o", color=_colour(row, "return"))
        counts = row.teacher.failures, row.policy.failures
        _bars(failures, place, counts, _colour(row, "failures"))
        moves = 100 * row.teacher.late_travel, 100 * row.policy.late_travel
        _bars(travel, place, moves, _colour(row, "travel"))
    gain.axvline(0, color=style.TEACHER, linestyle="--", linewidth=1.2)
    labels = [style.shorten(row.title, 30) for row in rows]
    gain.set_yticks(range(len(rows)), labels, parse_math=False, usetex=False)
    gain.set_ylim(len(rows) - 0.4, -0.6)
    for label, row in zip(gain.get_yticklabels(), rows, strict=True):
        label.set(color=style.LIMIT if row.worse else "black")
    gain.set_xlabel("gain over the teacher, per step")
    failures.set(xlim=(0, 1.12 * episodes), xlabel=f"failures in {episodes:,} episodes")
    travel.margins(x=0.2)
    travel.set(xlim=(0, None), xlabel="late travel (% of range)")
    for axes in figure.axes:
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=axes is failures))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: style.number(value)))
        axes.tick_params(labelsize=9, left=False)
        style.tidy(axes)
    names = {style.TEACHER: "teacher", style.LEARNED: "policy", style.LIMIT: "policy, where worse"}
    entries = [Patch(color=colour, label=name) for colour, name in names.items()]
    figure.legend(handles=entries, loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return figure


def _colour(row: Row, respect: str) -> str:
    return style.LIMIT if respect in row.worse else style.LEARNED


def _bars(axes: Axes, place: int, values: tuple[float, float], colour: str) -> None:
    """The teacher's above the policy's."""
    bars = axes.barh([place - BAR / 2, place + BAR / 2], values, BAR, color=[style.TEACHER, colour])
    labels = [style.number(value, 2) if any(values) else "" for value in values]
    axes.bar_label(bars, labels, padding=2, fontsize=7)
