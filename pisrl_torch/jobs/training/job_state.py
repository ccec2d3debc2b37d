"""The content of a checkpoint."""

from dataclasses import dataclass
from typing import Any

from pisrl_torch.core.state import saved_as
from pisrl_torch.jobs.training.curves import Curves
from pisrl_torch.jobs.training.run import Run
from pisrl_torch.jobs.training.task import Task
from pisrl_torch.jobs.training.totals import Tally
from pisrl_torch.plants.base import Spec
from pisrl_torch.storage.journal import Mark
from pisrl_torch.verdict.watched import Watched


@saved_as(
    "job", "spec versions runs engine tally marks seconds", added={"notes": (), "curves": None}
)
@dataclass(frozen=True)
class JobState:
    spec: Spec
    versions: dict[str, str]
    runs: list[Run]
    engine: Any
    tally: Tally
    marks: list[Mark]
    seconds: float
    notes: tuple[str, ...] = ()
    curves: Curves | None = None

    def restored_runs(self, task: Task) -> list[Run]:
        """Runs that were saved without an account of their own steps get one from the tally."""
        tally = self.tally
        counted = [sum(it.steps for it in phases.values()) for phases in tally.totals]
        replaced = -(-(tally.steps - sum(counted)) // len(counted))  # earlier evaluations, a run
        for run, phases, steps in zip(self.runs, tally.totals, counted, strict=True):
            if steps and not run.steps:
                teacher = phases["teacher"]
                run.steps, run.failures = steps + replaced, tally.failures[run.index]
                run.watched = Watched(teacher.episodes, teacher.steps, teacher.failures)
                run.length = run.watched.length
            run.extend_trial(task)
        return self.runs
