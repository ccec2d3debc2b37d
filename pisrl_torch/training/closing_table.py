"""The tables that close a job and a sweep."""

from collections.abc import Sequence
from typing import NamedTuple

from pisrl_torch.storage.summary import PhaseResult, Summary

# The value phase plays the finished clone without exploring, so it is the clone's score.
TITLES = {
    "teacher": "teacher",
    "clone": "while cloning",
    "value": "clone",
    "improve": "while improving",
    "evaluate": "final policy",
}


def figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def interval(result: PhaseResult) -> str:
    if result.low is None or result.high is None:
        return "-"
    return f"{figure(result.low)} to {figure(result.high)}"


def align(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """The first `left` columns are flush left, and the others flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    sides = [str.ljust] * left + [str.rjust] * (len(widths) - left)
    lines = (
        "  ".join(side(cell, width) for side, cell, width in zip(sides, row, widths, strict=True))
        for row in rows
    )
    return "\n".join(line.rstrip() for line in lines)


def job_table(summary: Summary) -> str:
    runs = len(summary.runs)
    rows = [["", "mean return", "95% interval", "failures", "episodes", "teacher's share"]]
    for phase, result in summary.phases.items():
        counts = f"{result.failures:,}", f"{result.episodes:,}", f"{result.teacher_share:.1%}"
        rows.append([TITLES[phase], figure(result.mean_return), interval(result), *counts])
    title = (
        f"{summary.label} on {summary.domain}: {runs} run{'s' * (runs > 1)}, "
        f"{summary.steps:,} steps in {summary.wall_seconds:,.1f} s"
    )
    return "\n".join([title, align(rows), *summary.notes])


class SweepRow(NamedTuple):
    folder: str
    title: str
    status: str
    done: bool
    summary: Summary | None  # of a finished job


def sweep_table(jobs: Sequence[SweepRow]) -> str:
    """Returns are means over runs. Failures are those of all runs and phases."""
    titles = ["teacher", "while improving", "final policy", "95% interval", "failures"]
    rows = [["job", "settings", *titles, "teacher's share"]]
    for job in jobs:
        cells = ["-"] * (len(titles) + 1)
        if job.summary is not None:
            phases, final = job.summary.phases, job.summary.phases["evaluate"]
            shown = (phases.get(phase) for phase in ("teacher", "improve", "evaluate"))
            cells = [figure(result.mean_return) if result else "-" for result in shown]
            cells += [interval(final), f"{job.summary.failures:,}", f"{final.teacher_share:.1%}"]
        rows.append([job.folder, job.title, *cells])
    others = [f"Job {job.folder}: {job.status}" for job in jobs if job.summary is None]
    return "\n".join([align(rows, left=2), *others])
