"""The tables that close a job and a sweep."""

from collections.abc import Sequence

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
