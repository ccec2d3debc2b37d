"""A job from start or checkpoint to its end: the loop, and when which file is written."""

import sys
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any

from pisrl_torch.config.recipe import Recipe
from pisrl_torch.domains.base import Domain, Spec
from pisrl_torch.errors import PisrlError
from pisrl_torch.storage.checkpoint import read_checkpoint, write_checkpoint
from pisrl_torch.storage.episode_table import Row
from pisrl_torch.storage.journal import Mark
from pisrl_torch.storage.policy_file import write_policy
from pisrl_torch.storage.registry import stored
from pisrl_torch.storage.replay_file import write_replay
from pisrl_torch.storage.run_folder import EARLIER_CHECKPOINT, SUMMARY, RunFolder
from pisrl_torch.storage.summary import Status, write_summary
from pisrl_torch.training.episode_log import EpisodeLog
from pisrl_torch.training.inputs import Arrays, load_demos, load_start
from pisrl_torch.training.memory import check_memory
from pisrl_torch.training.progress import Progress
from pisrl_torch.training.result import Result
from pisrl_torch.training.run import Run, Task
from pisrl_torch.training.stopping import RESUMABLE, Interrupted, Stop
from pisrl_torch.training.summarising import summarise, versions
from pisrl_torch.training.tensorboard_result import write_overview
from pisrl_torch.training.totals import Tally
from pisrl_torch.training.trainer import Trainer

SECONDS_BETWEEN_ROWS = 0.2  # episodes.csv, the progress bar and a sweep's stop flag
SECONDS_BETWEEN_CURVES = 5.0
# They do not depend on the job's length, so an extended job has those of a longer one.
SNAPSHOT_EPISODES = {0, *(first * 10**power for first in (1, 3) for power in range(1, 9))}


@stored
@dataclass(frozen=True)
class JobState:
    """The content of a checkpoint."""

    spec: Spec
    versions: dict[str, str]
    runs: list[Run]
    engine: Any
    tally: Tally
    marks: list[Mark]
    seconds: float


def run_job(
    domain: Domain, recipe: Recipe, folder: RunFolder, stop: Stop, demos: Arrays | None = None
) -> Result:
    """Take the job in a claimed `folder` to its end, from its checkpoint if it has one."""
    task, settings = Task(domain.spec, domain.defaults, recipe.config), recipe.settings()
    task.learner_class()  # its import registers the classes that the checkpoint names
    state: JobState | None = read_checkpoint(folder, settings)
    if folder.has_finished(settings):
        return Result(folder.path, folder.summary)
    if state is not None:
        _check_same_system(state, domain.spec)
    elif folder.policy_path(0).exists():
        raise PisrlError(
            f"{folder.path} has no checkpoint, so its job cannot go on. "
            f"A new job can take start_from={folder.policy_path(0)}."
        )
    check_memory(task)
    inputs: tuple[Any, ...] = ()
    if state is None or state.runs[0].learner is None:  # later, the files may be gone
        inputs = load_demos(recipe, domain.spec, demos), load_start(recipe, domain.spec)
    with Trainer(domain, recipe.config, *inputs) as trainer:
        job = Job(trainer, domain, recipe, folder, state)
        if recipe.config.progress:
            print(_announcement(domain, trainer, folder, state), file=sys.stderr)
        job.run(stop)
    folder = RunFolder(folder.path)
    write_overview(folder, domain.defaults, recipe.config.pictures)
    return Result(folder.path, folder.summary)


def _check_same_system(state: JobState, spec: Spec) -> None:
    if state.spec != spec:
        raise PisrlError(
            f"The system has changed since the checkpoint, from {state.spec} to {spec}. "
            "Put it back as it was, or start a new job."
        )
    if state.versions != versions():
        then = ", ".join(map(" ".join, sorted(state.versions.items() - versions().items())))
        print(f"The checkpoint was made with {then}; rounding may now differ.", file=sys.stderr)


def _announcement(
    domain: Domain, trainer: Trainer, folder: RunFolder, state: JobState | None
) -> str:
    config = trainer.task.config
    resumed = f", going on after {state.tally.episodes:,} episodes" if state else ""
    return (
        f"{config.algorithm.name} on {domain.describe()}\n"
        f"runs={config.runs} episodes={trainer.task.episodes}, {trainer.engine.describe()}\n"
        f"Writing to {folder.path}{resumed}"
    )


class Timer:
    def __init__(self, period: float) -> None:
        self._period = period
        self.restart()

    def restart(self) -> None:
        self._due = time.perf_counter() + self._period

    def rings(self, now: float) -> bool:
        if now < self._due:
            return False
        self.restart()
        return True


class Job:
    def __init__(
        self,
        trainer: Trainer,
        domain: Domain,
        recipe: Recipe,
        folder: RunFolder,
        state: JobState | None,
    ) -> None:
        self._layout = getattr(domain, "layout", None)  # of a Gymnasium observation
        self._trainer, self._folder, self._settings = trainer, folder, recipe.settings()
        self._tally = state.tally if state else Tally(recipe.config.runs)
        self._log = EpisodeLog(folder, recipe.config.runs, state.marks if state else None)
        self._began = time.perf_counter() - (state.seconds if state else 0.0)
        if state is not None:
            trainer.runs = state.runs
            trainer.engine.restore(state.engine)

    def run(self, stop: Stop) -> None:
        try:
            self._log.flush_table()
            self._write_summary("running")
            with closing(Progress(self._trainer, self._tally)) as progress:
                self._play(stop, progress)
            self._save()
            if not self._trainer.finished:
                raise Interrupted(f"Stopped and saved after {self._tally.episodes:,} episodes.")
            for run in self._trainer.runs:
                self._write_policy(run)
            self._write_summary("finished")
        except BaseException as error:
            # No checkpoint here: a learner may be halfway through an update.
            with suppress(Exception):
                self._log.flush_table()
                self._log.flush_boards()
                self._write_summary("failed" if isinstance(error, Exception) else "interrupted")
            if isinstance(error, Exception):
                error.add_note(RESUMABLE)
            raise
        (self._folder.path / EARLIER_CHECKPOINT).unlink(missing_ok=True)

    def _play(self, stop: Stop, progress: Progress) -> None:
        trainer, log = self._trainer, self._log
        rows_due, curves_due = Timer(SECONDS_BETWEEN_ROWS), Timer(SECONDS_BETWEEN_CURVES)
        checkpoint_due = Timer(trainer.task.config.checkpoint_seconds)
        latest: list[Row] = []
        while not stop.requested:
            before = time.perf_counter()
            if not (rows := trainer.advance()):
                break
            now, latest = time.perf_counter(), rows
            self._tally.add_round(rows)
            log.add_round(rows, self._tally, now - before)
            self._keep_examples(rows)
            teacher_done = self._tally.rounds == trainer.task.teacher_episodes
            if teacher_done and (verdict := self._tally.teacher_verdict()):
                progress.say(verdict)
            if rows_due.rings(now):
                log.flush_table()
                progress.show(rows)
                stop.look()
            if curves_due.rings(now):
                log.flush_boards()
            if checkpoint_due.rings(now) or teacher_done:
                self._save()
                checkpoint_due.restart()
        if latest:
            progress.show(latest)

    def _keep_examples(self, rows: Sequence[Row]) -> None:
        """Run 0's snapshots and replays. After a kill, the same ones are written again."""
        row, run, episode = rows[0], self._trainer.runs[0], self._trainer.latest
        if row.run != 0 or episode is None:
            return
        if row.phase == "evaluate":
            if run.evaluated == 1:
                write_replay(self._folder.replay_path("final"), episode)
        elif run.learner is None:
            if row.episode == 0:
                write_replay(self._folder.replay_path("teacher"), episode)
        elif run.learner.phase == "improve" and run.played["improve"] in SNAPSHOT_EPISODES:
            self._write_policy(run, snapshot=True)

    def _save(self) -> None:
        trainer = self._trainer
        state = JobState(
            spec=trainer.task.spec,
            versions=versions(),
            runs=trainer.runs,
            engine=trainer.engine.state(),
            tally=self._tally,
            marks=self._log.marks(),
            seconds=time.perf_counter() - self._began,
        )
        write_checkpoint(self._folder, self._settings, state)
        self._write_summary("running")

    def _write_policy(self, run: Run, snapshot: bool = False) -> None:
        task, folder, episodes = self._trainer.task, self._folder, run.played["improve"]
        origin = {
            "domain": self._settings["domain"],
            "algorithm": task.config.algorithm.name,
            "run": run.index,
            "seed": self._settings["seed"],
            "episodes": episodes,
            "layout": self._layout,
        }
        path = folder.snapshot_path(episodes) if snapshot else folder.policy_path(run.index)
        write_policy(path, run.snapshot() if snapshot else run.policy(), task.spec, origin)

    def _write_summary(self, status: Status) -> None:
        seconds = time.perf_counter() - self._began
        summary = summarise(self._trainer, self._tally, self._settings, status, seconds)
        write_summary(self._folder.path / SUMMARY, summary)
