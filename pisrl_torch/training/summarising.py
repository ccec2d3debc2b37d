"""Draws up a job's summary."""

import platform
from collections import Counter
from contextlib import suppress
from dataclasses import asdict
from functools import cache
from importlib import metadata

import pisrl_torch
from pisrl_torch.config.recipe import Settings, plain
from pisrl_torch.storage.summary import RunResult, Status, Summary
from pisrl_torch.training.totals import Tally
from pisrl_torch.training.trainer import Trainer

LIBRARIES = ("torch", "numpy", "numba", "gymnasium", "faiss-cpu")


@cache
def versions() -> dict[str, str]:
    found = {"pisrl_torch": pisrl_torch.__version__, "python": platform.python_version()}
    for name in LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def summarise(
    trainer: Trainer, tally: Tally, settings: Settings, status: Status, seconds: float
) -> Summary:
    task = trainer.task
    runs = [
        RunResult(
            dict(run.played), run.gave_up(task), plain(run.learner.details() if run.learner else {})
        )
        for run in trainer.runs
    ]
    verdict = tally.teacher_verdict()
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
        phases=tally.results(),
        runs=runs,
        notes=([verdict] if verdict else []) + _notes(runs, task.config.max_failures),
    )


def _notes(runs: list[RunResult], max_failures: int | None) -> list[str]:
    """What several runs have to say alike is said once."""
    notes = Counter(run.details["note"] for run in runs if run.details.get("note"))
    notes += Counter(f"Stopped learning at max_failures={max_failures}." for r in runs if r.gave_up)
    return [f"{count} of {len(runs)} runs: {note}" for note, count in notes.items()]
