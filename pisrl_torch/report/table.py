"""The figures of a job, as a row of the page's table."""

from typing import NamedTuple

import numpy as np

from pisrl_torch.report.jobs import Job
from pisrl_torch.report.style import number
from pisrl_torch.storage.episode_table import EpisodeTable
from pisrl_torch.verdict.statistics import student_interval


class Cell(NamedTuple):
    value: str
    detail: str = ""


HEADINGS = (
    Cell("final policy", "return"),
    Cell("teacher", "return"),
    Cell("clone", "return"),
    Cell("failures", "in training"),
    Cell("failures", "of the final policy"),
    Cell("teacher's share", "of final steps"),
    Cell("runs", "episodes"),
)
NOT_PLAYED = Cell("\N{EN DASH}")


def cells(job: Job) -> list[Cell]:
    """One for each heading. They come from episodes.csv: a killed job's summary lags behind it."""
    table, final = job.folder.episodes, job.final_episodes
    tried = final.where(final.phase == "evaluate")  # a policy that was not kept counts as training
    runs, episodes = job.grid("improve", "steps").shape
    return [
        *(_mean_return(job, phase) for phase in ("evaluate", "teacher", "value")),
        _failures(table.failed.sum() - tried.failed.sum(), len(table) - len(tried)),
        _failures(final.failed.sum(), len(final)),
        _teacher_share(final, len(tried) > 0 and job.corrects),
        Cell(f"{runs:,}", f"{episodes:,}"),
    ]


def _teacher_share(final: EpisodeTable, corrects: bool) -> Cell:
    if not len(final):
        return NOT_PLAYED
    share = final.teacher_steps.sum() / final.steps.sum()
    return Cell(f"{share:.1%}", "elsewhere it is corrected" * corrects)


def _failures(failures: int, episodes: int) -> Cell:
    return Cell(f"{failures:,}", f"of {episodes:,}") if episodes else NOT_PLAYED


def _mean_return(job: Job, phase: str) -> Cell:
    mean, low, high = map(float, student_interval(job.run_means(phase)))
    if np.isnan(mean):
        return NOT_PLAYED
    return Cell(number(mean), "" if np.isnan(low) else f"{number(low)} to {number(high)}")
