"""A job's summary, its notes for the user, and the result that `train` returns."""

import platform
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import cache
from importlib import metadata
from pathlib import Path

import pisrl_torch
from pisrl_torch.config.recipe import Settings, plain
from pisrl_torch.jobs.training.run import Run
from pisrl_torch.jobs.training.run_set import RunSet
from pisrl_torch.jobs.training.totals import Tally
from pisrl_torch.report.closing_table import job_table
from pisrl_torch.storage.run_folder import RunFolder
from pisrl_torch.storage.summary import PhaseResult, RunResult, Status, Summary
from pisrl_torch.verdict.deployment import choose_run

Say = Callable[[str], None]
MAX_NAMED_RUNS = 4  # whose outliers are named one by one
RETUNE_FIRST = (
    "The teacher is a PID that was never retuned. Run algorithm=retune first: it takes a few "
    "episodes, and its result fits a DCS. Then give its policy to pisrl_plus as start_from."
)
RETUNED_TEACHER = (
    "The teacher of this job is the retuned controller in start_from, so returns and verdicts are "
    "against that. Each saved policy holds it."
)
LIBRARIES = ("torch", "numpy", "numba", "gymnasium", "faiss-cpu")


@dataclass(frozen=True)
class Result:
    """A finished job. Printing it gives the closing table.

    Attributes:
        folder: the output folder, for `load_policy`, `pisrl-eval` and `pisrl-report`.
        summary: the content of summary.json, with each run's verdict in `summary.runs`.
    """

    folder: Path
    summary: Summary = field(repr=False)

    @property
    def teacher(self) -> PhaseResult:
        """The mean return, its interval and the failures of the teacher's episodes."""
        return self.summary.phases["teacher"]

    @property
    def final(self) -> PhaseResult:
        """The same for the saved policies. A run that was handed back has the teacher's."""
        return self.summary.phases["evaluate"]

    @property
    def deploy(self) -> int | None:
        """The run to deploy, or None if no run is proven better than the teacher."""
        return self.summary.deploy

    @property
    def policy_files(self) -> list[Path]:
        """One for each run, for `load_policy`."""
        return [RunFolder(self.folder).policy_path(run) for run in range(len(self.summary.runs))]

    def __str__(self) -> str:
        return job_table(self.summary)


class Notes:
    """Tells the user each note once, and keeps those that belong in the summary."""

    def __init__(self, kept: Sequence[str]) -> None:
        self.kept = list(kept)  # on the system and the teacher's episodes, for the summary
        self._said = set(kept)

    def keep(self, notes: Sequence[str], say: Say) -> None:
        for note in notes:
            if note not in self.kept:
                self.kept.append(note)
                self.tell(note, say)

    def tell(self, text: str | None, say: Say) -> None:
        if text and text not in self._said:
            self._said.add(text)
            say(text)

    def after_episode(self, run: Run, phase: str, say: Say) -> None:
        for note in run.screen.notes if run.screen and run.index < MAX_NAMED_RUNS else ():
            self.tell(f"Run {run.index}: {note}", say)
        if run.trial is not None:
            return
        if phase == "teacher":
            self.keep(run.notes, say)
            remark = run.learner.details().get("note") if run.learner else None
            if run.learner and remark != run.learner.log_note:  # that one was given as warnings
                self.tell(remark, say)
        if run.learner is not None and run.learner.stopped:
            self.tell(f"Run {run.index}: {run.learner.stopped}", say)


@cache
def versions() -> dict[str, str]:
    found = {"pisrl_torch": pisrl_torch.__version__, "python": platform.python_version()}
    for name in LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def summarise(
    trainer: RunSet,
    tally: Tally,
    settings: Settings,
    status: Status,
    seconds: float,
    notes: Sequence[str],
) -> Summary:
    """`notes` are those on the system and on the teacher's episodes."""
    task = trainer.task
    runs = [
        RunResult(
            played=dict(run.played),
            gave_up=run.gave_up(task),
            details=plain(run.learner.details() if run.learner else {}),
            steps=run.steps,
            verdict=run.verdict(task),
        )
        for run in trainer.runs
    ]
    verdicts = [run.verdict for run in runs]
    failing = tally.teacher_verdict()
    choice = choose_run(verdicts, task.config.max_failure_rate)
    # A run whose episodes were short may have shown what the budget did not promise.
    shortcomings = task.budget.shortcomings() if choice.run is None else []
    notes = [*notes, *shortcomings, *_run_notes(trainer, runs)]
    return Summary(
        status=status,
        label=task.config.label or task.config.algorithm.name,
        config=settings,
        spec=plain(asdict(task.spec)),
        engine=trainer.engine.name,
        engine_details=trainer.engine.describe(),
        versions=versions(),
        wall_seconds=seconds,
        episodes=tally.episodes,
        failures=sum(tally.failures),
        steps=tally.steps,
        phases=tally.results([run for run, it in enumerate(verdicts) if it and it.handed_back]),
        runs=runs,
        notes=list(filter(None, [failing, *notes, choice.doubt])),
        deploy=choice.run,
    )


def _run_notes(trainer: RunSet, runs: list[RunResult]) -> list[str]:
    """Notes that several runs share are given once, with their count."""
    limit = trainer.task.config.max_failures
    notes = Counter(line for run in runs for line in (run.details.get("note") or "").splitlines())
    notes += Counter(it.learner.stopped for it in trainer.runs if it.learner and it.learner.stopped)
    notes += Counter(f"Stopped learning at max_failures={limit}." for run in runs if run.gave_up)
    outliers = {it.index: it.screen.notes for it in trainer.runs if it.screen and it.screen.notes}
    if unnamed := max(len(outliers) - MAX_NAMED_RUNS, 0):
        notes["Outliers came there too, and were replaced."] = unnamed
    named = [f"Run {run}: {it}" for run in list(outliers)[:MAX_NAMED_RUNS] for it in outliers[run]]
    return named + [f"{count} of {len(runs)} runs: {note}" for note, count in notes.items()]
