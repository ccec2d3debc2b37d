"""Draws up a job's summary."""

import platform
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from functools import cache
from importlib import metadata

import pisrl_torch
from pisrl_torch.config.recipe import Settings, plain
from pisrl_torch.jobs.training.notes import MOST_SCREENED_RUNS
from pisrl_torch.jobs.training.run_set import RunSet
from pisrl_torch.jobs.training.totals import Tally
from pisrl_torch.storage.summary import RunResult, Status, Summary
from pisrl_torch.verdict.deployment import choose_run

LIBRARIES = ("torch", "numpy", "numba", "gymnasium", "faiss-cpu")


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
    """What several runs have to say alike is said once."""
    limit = trainer.task.config.max_failures
    notes = Counter(line for run in runs for line in (run.details.get("note") or "").splitlines())
    notes += Counter(it.learner.stopped for it in trainer.runs if it.learner and it.learner.stopped)
    notes += Counter(f"Stopped learning at max_failures={limit}." for run in runs if run.gave_up)
    wild = {it.index: it.screen.notes for it in trainer.runs if it.screen and it.screen.notes}
    if unnamed := max(len(wild) - MOST_SCREENED_RUNS, 0):
        notes["Wild values came there too, and were replaced."] = unnamed
    named = [f"Run {run}: {it}" for run in list(wild)[:MOST_SCREENED_RUNS] for it in wild[run]]
    return named + [f"{count} of {len(runs)} runs: {note}" for note, count in notes.items()]
