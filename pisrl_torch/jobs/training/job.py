"""A job from start or checkpoint to its end: the loop, and when which file is written."""

import sys
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from pisrl_torch.config.recipe import Recipe
from pisrl_torch.control.tuning import tunable_of
from pisrl_torch.core.state import saved_as
from pisrl_torch.errors import PisrlError
from pisrl_torch.jobs.training.curves import Curves, in_stages
from pisrl_torch.jobs.training.episode_log import EpisodeLog
from pisrl_torch.jobs.training.inputs import Arrays, check_same_order, load_demos, load_start
from pisrl_torch.jobs.training.memory import check_memory
from pisrl_torch.jobs.training.pool import WorkerPool
from pisrl_torch.jobs.training.progress import Progress
from pisrl_torch.jobs.training.result import (
    RETUNE_FIRST,
    RETUNED_TEACHER,
    Notes,
    Result,
    Say,
    summarise,
    versions,
)
from pisrl_torch.jobs.training.run import Run
from pisrl_torch.jobs.training.run_set import RunSet
from pisrl_torch.jobs.training.stopping import RESUMABLE, Interrupted, Stop
from pisrl_torch.jobs.training.task import Task
from pisrl_torch.jobs.training.tensorboard_result import write_overview
from pisrl_torch.jobs.training.totals import Tally
from pisrl_torch.jobs.training.trainer import Trainer
from pisrl_torch.plants.base import Domain, Spec
from pisrl_torch.policy.definition import TEACHER, Kind, Policy
from pisrl_torch.policy.file import write_policy
from pisrl_torch.storage.checkpoint import read_checkpoint, write_checkpoint
from pisrl_torch.storage.claim import with_kept_options
from pisrl_torch.storage.episode_table import Row
from pisrl_torch.storage.journal import Mark
from pisrl_torch.storage.replay_file import write_replay
from pisrl_torch.storage.run_folder import EARLIER_CHECKPOINT, SUMMARY, RunFolder
from pisrl_torch.storage.summary import Status, write_summary
from pisrl_torch.verdict.watched import Watched

SECONDS_BETWEEN_ROWS = 0.2  # episodes.csv, the progress bar and a sweep's stop flag
SECONDS_BETWEEN_CURVES = 5.0
# They do not depend on the job's length, so an extended job has those of a longer one.
SNAPSHOT_EPISODES = {0, *(first * 10**power for first in (1, 3) for power in range(1, 9))}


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


def run_job(
    domain: Domain, recipe: Recipe, folder: RunFolder, stop: Stop, demos: Arrays | None = None
) -> Result:
    """Take the job in a claimed `folder` to its end, from its checkpoint if it has one."""
    recipe = with_kept_options(recipe, folder.path)
    task = Task(domain.spec, domain.defaults, recipe.config, tunable=tunable_of(domain))
    settings = recipe.settings()
    task.learner_class()  # its import registers the classes that the checkpoint names
    state: JobState | None = read_checkpoint(folder, settings)
    if state is not None:
        check_same_order(state.spec, domain.spec, "The checkpoint")
    if folder.has_finished(settings):
        return Result(folder.path, folder.summary)
    if state is not None:
        check_same_system(state, domain.spec)
    elif folder.policy_path(0).exists():
        raise PisrlError(
            f"{folder.path} has no checkpoint, so its job cannot go on. "
            f"A new job can take start_from={folder.policy_path(0)}."
        )
    check_memory(task)
    inputs: tuple[Any, ...] = ()
    # Once every learner is made, these files may be gone.
    if state is None or any(run.learner is None and not run.gave_up(task) for run in state.runs):
        log = load_demos(recipe, domain.spec, demos, getattr(domain, "dt", None))
        inputs = log, load_start(recipe, domain.spec)
    with WorkerPool(domain, recipe.config, *inputs) as trainer:
        job = Job(trainer, domain, recipe, folder, state)
        if recipe.config.progress:
            print(_announcement(domain, trainer, folder, state), file=sys.stderr)
        explain_idle_extension(trainer)
        job.run(trainer, stop)
    folder = RunFolder(folder.path)
    write_overview(folder, domain.defaults, recipe.config.pictures)
    return Result(folder.path, folder.summary)


def check_same_system(state: JobState, spec: Spec) -> None:
    check_same_order(state.spec, spec, "The checkpoint")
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
    length = [] if config.steps is None else [f"steps={config.steps}"]
    if config.steps is None or config.episodes is not None:
        length.append(f"episodes={trainer.task.episodes}")
    return (
        f"{config.algorithm.name} on {domain.describe()}\n"
        f"runs={config.runs} {' '.join(length)}, {trainer.engine.describe()}\n"
        f"Writing to {folder.path}{resumed}"
    )


def explain_idle_extension(trainer: RunSet) -> None:
    task = trainer.task
    willing = [run for run in trainer.runs if run.wants_to_learn(task)]
    if trainer.finished and willing:
        # The trial's share grows with the budget, so leave room for that too.
        enough = round(max(run.steps_to_learn_on(task) for run in willing) * 1.1)
        print(
            f"steps={task.config.steps} leaves no room for more learning and a new verdict. "
            f"Give about steps={enough} or more.",
            file=sys.stderr,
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
    """A job's files. `run` plays the job out. A caller that plays the episodes itself calls
    `begin`, then `add_round`, `flush` and `save` as they come, and `finish` at the end."""

    def __init__(
        self,
        trainer: RunSet,
        domain: Domain | None,
        recipe: Recipe,
        folder: RunFolder,
        state: JobState | None,
    ) -> None:
        self._layout: Any = getattr(domain, "layout", None)  # of a Gymnasium observation
        if domain is None and "dt" in recipe.domain:  # a live job that was told its sample time
            spec = trainer.task.spec
            self._layout = {
                "observation": [[[], [spec.observation_size]]],
                "action": [spec.action_size],
            }
            self._layout["dt"] = recipe.domain["dt"]
        self._trainer, self._folder, self._settings = trainer, folder, recipe.settings()
        self._tally = state.tally if state else Tally(recipe.config.runs)
        marks, curves = (state.marks, state.curves) if state else (None, None)
        self._log = EpisodeLog(folder, recipe.config.runs, marks, curves or Curves())
        self._began = time.perf_counter() - (state.seconds if state else 0.0)
        self._domain, self._notes = domain, Notes(state.notes if state else ())
        if state is not None:
            trainer.runs = state.restored_runs(trainer.task)
            trainer.engine.restore(state.engine)
        self._watching = self._is_watching()
        self.remarks: Sequence[str] = ()  # for the summary; unlike notes, they may change

    def run(self, trainer: Trainer, stop: Stop) -> None:
        try:
            self.begin(partial(print, file=sys.stderr))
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
        self._notes.keep(self._domain.notes if self._domain else (), say)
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
        self._log.add_round(rows, list(map(self._staged, rows)), self._tally, seconds)
        self._keep_examples(rows)
        self._notes.keep(self._domain.notes if self._domain else (), say)
        for row in rows:
            self._notes.after_episode(self._trainer.runs[row.run], row.phase, say)
        if self._watching and not self._is_watching():
            self._watching = False
            self._notes.tell(self._tally.teacher_verdict(), say)
            self.save()

    def flush(self, status: Status = "running") -> None:
        """Bring all but the checkpoint up to date."""
        self._log.flush_table()
        self._log.flush_boards()
        self._write_summary(status)

    def finish(self) -> None:
        """Write the policies and the verdicts, after the last `save`."""
        self._log.finish()
        for run in self._trainer.runs:
            self._write_final_policy(run)
        if not self._trainer.runs[0].evaluated and (taught := self._folder.replay("teacher")):
            write_replay(self._folder.replay_path("final"), taught)  # the teacher is final
        self._write_summary("finished")
        (self._folder.path / EARLIER_CHECKPOINT).unlink(missing_ok=True)

    def _play(self, trainer: Trainer, stop: Stop, progress: Progress) -> None:
        log = self._log
        rows_due, curves_due = Timer(SECONDS_BETWEEN_ROWS), Timer(SECONDS_BETWEEN_CURVES)
        checkpoint_due = Timer(trainer.task.config.checkpoint_seconds)
        latest: list[Row] = []
        while not stop.requested:
            before = time.perf_counter()
            if not (rows := trainer.advance()):
                break
            now, latest = time.perf_counter(), rows
            self.add_round(rows, now - before, progress.say)
            if rows_due.rings(now):
                log.flush_table()
                progress.show(rows)
                stop.look()
            if curves_due.rings(now):
                log.flush_boards()
            if checkpoint_due.rings(now):
                self._catch_up(trainer, progress.say)
                self.save()
                checkpoint_due.restart()
        if latest:
            progress.show(latest)

    def _catch_up(self, trainer: Trainer, say: Say) -> None:
        before = time.perf_counter()
        for rows in trainer.catch_up():
            self.add_round(rows, time.perf_counter() - before, say)
            before = time.perf_counter()

    def _staged(self, row: Row) -> Row:
        run = self._trainer.runs[row.run]
        return in_stages(row, None if self._watching and not run.trial else run.watched.episodes)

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
            engine=trainer.engine.state(),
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
            "layout": self._layout,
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
