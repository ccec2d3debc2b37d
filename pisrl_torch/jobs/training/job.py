"""A job's training loop, its checkpoint, and when each of its files is written."""

import sys
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from pisrl_torch.config.recipe import Recipe
from pisrl_torch.core.state import saved_as, without
from pisrl_torch.errors import PisrlError
from pisrl_torch.jobs.training.curves import Curves, in_stages
from pisrl_torch.jobs.training.episode_log import EpisodeLog
from pisrl_torch.jobs.training.progress import Progress
from pisrl_torch.jobs.training.result import (
    RETUNE_FIRST,
    RETUNED_TEACHER,
    Notes,
    Say,
    summarise,
    versions,
)
from pisrl_torch.jobs.training.run import Run
from pisrl_torch.jobs.training.run_set import RunSet
from pisrl_torch.jobs.training.stopping import RESUMABLE, Interrupted, Stop
from pisrl_torch.jobs.training.task import Task
from pisrl_torch.jobs.training.totals import Tally
from pisrl_torch.jobs.training.trainer import Trainer
from pisrl_torch.plants.base import Spec
from pisrl_torch.policy.definition import TEACHER, Kind, Policy
from pisrl_torch.policy.file import write_policy
from pisrl_torch.storage.checkpoint import read_checkpoint, write_checkpoint
from pisrl_torch.storage.episode_table import Row
from pisrl_torch.storage.journal import Mark
from pisrl_torch.storage.replay_file import write_replay
from pisrl_torch.storage.run_folder import EARLIER_CHECKPOINT, SUMMARY, RunFolder
from pisrl_torch.storage.summary import Status, write_summary
from pisrl_torch.verdict.teacher_stats import TeacherStats

SECONDS_BETWEEN_ROWS = 0.2  # episodes.csv, the progress bar and a sweep's stop flag
SECONDS_BETWEEN_CURVES = 5.0
# Independent of the job's length, so that an extended job has the snapshots of a longer one.
SNAPSHOT_EPISODES = {0, *(first * 10**power for first in (1, 3) for power in range(1, 9))}


@saved_as(
    "job",
    "spec versions runs tally marks seconds",
    added={"notes": (), "curves": None},
    upgrade=without("engine"),
)
@dataclass(frozen=True)
class JobState:
    """The content of a checkpoint."""

    spec: Spec
    versions: dict[str, str]
    runs: list[Run]
    tally: Tally
    marks: list[Mark]
    seconds: float
    notes: tuple[str, ...] = ()
    curves: Curves | None = None

    @staticmethod
    def read(folder: RunFolder, task: Task, recipe: Recipe) -> "JobState | None":
        """None if there is no checkpoint."""
        task.learner_class()  # its import registers the classes that the checkpoint names
        if (state := read_checkpoint(folder, recipe.settings())) is not None:
            state.spec.check_same_order(task.spec, "The checkpoint")
        return state

    def check_same_system(self, spec: Spec) -> None:
        if self.spec != spec:
            raise PisrlError(
                f"The system has changed since the checkpoint, from {self.spec} to {spec}. "
                "Put it back as it was, or start a new job."
            )
        if self.versions != versions():
            then = ", ".join(map(" ".join, sorted(self.versions.items() - versions().items())))
            print_to_stderr(f"The checkpoint was made with {then}; rounding may now differ.")

    def restored_runs(self, task: Task) -> list[Run]:
        """The runs. Those of version 1 did not count their steps, and get them from the tally."""
        tally = self.tally
        counted = [sum(it.steps for it in phases.values()) for phases in tally.totals]
        replaced = -(-(tally.steps - sum(counted)) // len(counted))  # earlier evaluations, a run
        for run, phases, steps in zip(self.runs, tally.totals, counted, strict=True):
            if steps and not run.steps:
                teacher = phases["teacher"]
                run.steps, run.failures = steps + replaced, tally.failures[run.index]
                run.watched = TeacherStats(teacher.episodes, teacher.steps, teacher.failures)
                run.length = run.watched.length
            run.extend_trial(task)
        return self.runs


def print_to_stderr(text: str) -> None:
    print(text, file=sys.stderr)


class Job:
    """Writes a job's files, and `run` plays it to its end.

    A live job plays its own episodes. It calls `begin`, then `add_round`, `flush` and `save` as
    needed, and `finish` at the end.
    """

    def __init__(
        self,
        trainer: RunSet,
        domain: Any,
        recipe: Recipe,
        folder: RunFolder,
        state: JobState | None,
    ) -> None:
        """`domain` is a `Domain`, or for a live job an object with its `notes` and `layout`."""
        self._trainer, self._folder, self._settings = trainer, folder, recipe.settings()
        self._tally = state.tally if state else Tally(recipe.config.runs)
        marks, curves = (state.marks, state.curves) if state else (None, None)
        self._log = EpisodeLog(folder, recipe.config.runs, marks, curves or Curves())
        self._began = time.perf_counter() - (state.seconds if state else 0.0)
        self._domain, self._notes = domain, Notes(state.notes if state else ())
        if state is not None:
            trainer.runs = state.restored_runs(trainer.task)
        self._watching = self._is_watching()
        self.remarks: Sequence[str] = ()  # for the summary; unlike notes, they may change

    def announce(self, system: str) -> None:
        """Say what the job is about to do, or why an extension leaves it nothing to do."""
        trainer, task, config = self._trainer, self._trainer.task, self._trainer.task.config
        length = f"steps={config.steps} " * bool(config.steps)
        if config.steps is None or config.episodes is not None:
            length += f"episodes={task.episodes}"
        played = self._tally.episodes
        if config.progress:
            print_to_stderr(
                f"{config.algorithm.name} {system}\n"
                f"runs={config.runs} {length.strip()}, {trainer.engine.describe()}\n"
                f"Writing to {self._folder.path}"
                + f", going on after {played:,} episodes"
                * bool(played)
            )
        willing = [run for run in trainer.runs if run.wants_to_learn(task)]
        if trainer.finished and willing:
            # The trial's share grows with the budget, so leave room for that too.
            enough = round(max(run.steps_to_learn_on(task) for run in willing) * 1.1)
            print_to_stderr(
                f"steps={config.steps} leaves no room for more learning and a new verdict. "
                f"Give about steps={enough} or more."
            )

    def run(self, trainer: Trainer, stop: Stop) -> None:
        try:
            self.begin(print_to_stderr)
            with closing(Progress(trainer, self._tally)) as progress:
                self._play(trainer, stop, progress)
                self._catch_up(trainer, progress.say)
            self.save()
            if not trainer.finished:
                raise Interrupted(f"Stopped and saved after {self._tally.episodes:,} episodes.")
            self.finish()
        except BaseException as error:
            # No checkpoint here: a learner may be halfway through an update.
            with suppress(Exception):
                self.flush("failed" if isinstance(error, Exception) else "interrupted")
            if isinstance(error, Exception):
                error.add_note(RESUMABLE)
            raise

    def begin(self, say: Say) -> None:
        self._log.flush_table()
        self._notes.keep(self._domain.notes, say)
        if self._trainer.runs[0].base is not None:
            self._notes.keep([RETUNED_TEACHER], say)
        elif self._trainer.task.should_retune_first:
            self._notes.keep([RETUNE_FIRST], say)
        for shortcoming in self._trainer.task.budget.shortcomings():
            self._notes.tell(shortcoming, say)
        self._write_summary("running")

    def add_round(self, rows: Sequence[Row], seconds: float, say: Say) -> None:
        """Log the episodes that the runs have just recorded, and tell the user what is new."""
        self._tally.add_round(rows)
        runs = [self._trainer.runs[row.run] for row in rows]
        watched = [None if self._watching and not it.trial else it.watched.episodes for it in runs]
        self._log.add_round(rows, list(map(in_stages, rows, watched)), self._tally, seconds)
        self._keep_examples(rows)
        self._notes.keep(self._domain.notes, say)
        for run, row in zip(runs, rows, strict=True):
            self._notes.after_episode(run, row.phase, say)
        if self._watching and not self._is_watching():
            self._watching = False
            self._notes.tell(self._tally.teacher_verdict(), say)
            self.save()

    def flush(self, status: Status = "running") -> None:
        """Write everything except the checkpoint."""
        self._log.flush_table()
        self._log.flush_boards()
        self._write_summary(status)

    def finish(self) -> None:
        """Write the policies and the verdicts, after the last `save`."""
        self._log.finish()
        for run in self._trainer.runs:
            self._write_final_policy(run)
        if not self._trainer.runs[0].evaluated and (replay := self._folder.replay("teacher")):
            write_replay(self._folder.replay_path("final"), replay)  # the teacher is final
        self._write_summary("finished")
        (self._folder.path / EARLIER_CHECKPOINT).unlink(missing_ok=True)

    def _play(self, trainer: Trainer, stop: Stop, progress: Progress) -> None:
        log, seconds = self._log, trainer.task.config.checkpoint_seconds
        rows_written = curves_written = saved = time.perf_counter()
        latest: list[Row] = []
        while not stop.requested:
            before = time.perf_counter()
            if not (rows := trainer.advance()):
                break
            now, latest = time.perf_counter(), rows
            self.add_round(rows, now - before, progress.say)
            if now - rows_written >= SECONDS_BETWEEN_ROWS:
                log.flush_table()
                progress.show(rows)
                stop.look()
                rows_written = now
            if now - curves_written >= SECONDS_BETWEEN_CURVES:
                log.flush_boards()
                curves_written = now
            if now - saved >= seconds:
                self._catch_up(trainer, progress.say)
                self.save()
                saved = time.perf_counter()
        if latest:
            progress.show(latest)

    def _catch_up(self, trainer: Trainer, say: Say) -> None:
        before = time.perf_counter()
        for rows in trainer.catch_up():
            self.add_round(rows, time.perf_counter() - before, say)
            before = time.perf_counter()

    def _is_watching(self) -> bool:
        task = self._trainer.task
        return any(run.learner is None and run.phase(task) for run in self._trainer.runs)

    def _keep_examples(self, rows: Sequence[Row]) -> None:
        """Run 0's snapshots and replays. After a kill, the same ones are written again."""
        row, run, episode = rows[0], self._trainer.runs[0], self._trainer.latest
        if row.run != 0 or episode is None:
            return
        if run.trial is not None:
            by_teacher = row.phase == "teacher"
            if len(run.trial.teacher if by_teacher else run.trial.own) == 1:
                path = self._folder.replay_path("teacher" if by_teacher else "final")
                write_replay(path, episode)
        elif run.learner is None:
            if row.episode == 0 or len(run.teacher_episodes) == 1:
                write_replay(self._folder.replay_path("teacher"), episode)
        elif run.learner.phase == "improve" and run.played["improve"] in SNAPSHOT_EPISODES:
            path = self._folder.snapshot_path(run.played["improve"])
            self._write_policy(path, run, run.snapshot())

    def save(self) -> None:
        trainer = self._trainer
        state = JobState(
            spec=trainer.task.spec,
            versions=versions(),
            runs=trainer.runs,
            tally=self._tally,
            marks=self._log.marks(),
            seconds=time.perf_counter() - self._began,
            notes=tuple(self._notes.kept),
            curves=self._log.curves,
        )
        write_checkpoint(self._folder, self._settings, state)
        self._write_summary("running")

    def _write_final_policy(self, run: Run) -> None:
        verdict, learned = run.verdict(self._trainer.task), run.policy()
        assert verdict is not None
        beside = self._folder.candidate_path(run.index)
        if verdict.handed_back and learned.kind != Kind.TEACHER:
            self._write_policy(beside, run, learned, verdict=asdict(verdict))
        else:
            beside.unlink(missing_ok=True)
        kept = TEACHER if verdict.handed_back else learned
        self._write_policy(self._folder.policy_path(run.index), run, kept, verdict=asdict(verdict))

    def _write_policy(self, path: Path, run: Run, policy: Policy, **more: Any) -> None:
        task = self._trainer.task
        origin = {
            "domain": self._settings["domain"],
            "algorithm": task.config.algorithm.name,
            "run": run.index,
            "seed": self._settings["seed"],
            "episodes": run.played["improve"],
            "layout": getattr(self._domain, "layout", None),
        }
        if policy.kind == Kind.TEACHER and run.base is not None:
            policy = Policy(Kind.RETUNED, tuning=run.base)
        else:
            policy = run.as_played(task, policy)
        write_policy(path, policy, task.spec, origin | more)

    def _write_summary(self, status: Status) -> None:
        seconds, notes = time.perf_counter() - self._began, [*self._notes.kept, *self.remarks]
        summary = summarise(self._trainer, self._tally, self._settings, status, seconds, notes)
        dt = getattr(self._domain, "sample_time", None) or self._settings["domain"].get("dt")
        write_summary(self._folder.path / SUMMARY, replace(summary, sample_time=dt))
