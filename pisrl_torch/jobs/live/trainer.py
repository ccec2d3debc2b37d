"""What a live job does between episodes: write down, learn, and choose what to play next."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import torch

from pisrl_torch.config.algorithms import PlusOptions
from pisrl_torch.config.recipe import Recipe
from pisrl_torch.config.retune import RetuneOptions
from pisrl_torch.control.tuning import Controller
from pisrl_torch.core.episode import Episode
from pisrl_torch.errors import PisrlError
from pisrl_torch.jobs.live import LIVE
from pisrl_torch.jobs.live.journal import Entry, entry_path, read_entries, read_entry, write_entry
from pisrl_torch.jobs.live.rewards import REMEMBERED_EPISODES, RewardGaps
from pisrl_torch.jobs.live.run import LiveRun
from pisrl_torch.jobs.training.inputs import Arrays, check_same_order, load_demos, load_start
from pisrl_torch.jobs.training.job import Job, JobState, check_same_system, explain_idle_extension
from pisrl_torch.jobs.training.memory import check_memory
from pisrl_torch.jobs.training.result import Result
from pisrl_torch.jobs.training.run import Run
from pisrl_torch.jobs.training.task import Task
from pisrl_torch.jobs.training.tensorboard_result import write_overview
from pisrl_torch.plants.base import Defaults, Spec
from pisrl_torch.policy.definition import TEACHER
from pisrl_torch.policy.plan import Plan
from pisrl_torch.report.closing_table import figure
from pisrl_torch.storage.checkpoint import read_checkpoint
from pisrl_torch.storage.episode_table import Row
from pisrl_torch.storage.run_folder import SUMMARY, RunFolder

ARRAYS = "<arrays>"  # in a recipe, for a log that is no file
ASIDE_IN_A_ROW = 3  # episodes, after which the user is warned
CURES = {
    "rewards missing": "Record a finite reward wherever one is measured, and 0 for a step that "
    "earns nothing.",
    "overridden": "Give record(applied=...) only for an intervention: an actuator's lag or "
    "rounding is part of the plant.",
    "aborted": "End an episode that went as usual with end_episode.",
}


def say(text: str) -> None:
    print(text, file=sys.stderr)


@contextmanager
def one_thread() -> Iterator[None]:
    """Torch's rounding depends on its threads, and the journal must be learned again exactly."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


class UsersLoop:
    """Stands where an engine does in a job's files."""

    name = LIVE

    def describe(self) -> str:
        return "your own control loop"

    def state(self) -> None:
        return None

    def restore(self, state: Any) -> None:
        """It has no state."""


class LiveTrainer:
    """The `RunSet` of a live job. Its state is the checkpoint and the journal's later episodes."""

    engine = UsersLoop()

    def __init__(
        self,
        folder: Path,
        spec: Spec,
        recipe: Recipe,
        demos: Arrays | None,
        tunable: Controller | None,
    ) -> None:
        self._tunable = tunable
        self._path, self._spec, self._recipe, self._demos = folder, spec, recipe, demos
        self._load(announce=True)

    def recover(self) -> None:
        """After a write that failed: go on from what is on disk, as after a kill."""
        self._load(announce=False)

    def _load(self, announce: bool) -> None:
        continuous = self._recipe.domain["continuous"]
        self.task = Task(
            self._spec,
            Defaults(),
            self._recipe.config,
            continuous=continuous,
            tunable=self._tunable,
        )
        self.runs: list[Run] = [LiveRun()]
        self.latest: Episode | None = None
        self.result: Result | None = None
        self.gaps = RewardGaps()
        self._folder = RunFolder(self._path)
        self._job: Job | None = None  # none if there was nothing left to do
        self._unsaved = 0.0  # seconds of learning that a kill would make it repeat
        self._causes: list[str] = []  # of the episodes that were set aside since one was used
        with one_thread():
            self._open(self._recipe, announce)
            self._choose_next()

    @property
    def run(self) -> LiveRun:
        return cast(LiveRun, self.runs[0])

    @property
    def finished(self) -> bool:
        return self.run.phase(self.task) is None

    def write(self, entry: Entry) -> None:
        """If this fails, it can be tried again."""
        write_entry(self._folder.path, self._played, entry)

    def work_ahead(self, steps: int) -> float:
        """The learner's nominal seconds for the next episode, if that has `steps`."""
        if self.run.learner is None or self.run.is_on_trial(self.phase):
            return 0.0
        return self.run.learner.work_ahead(steps)

    def warning(self) -> str | None:
        """Once for each streak of episodes that are set aside."""
        if len(self._causes) != ASIDE_IN_A_ROW:
            return None
        causes = list(dict.fromkeys(self._causes))
        return (
            f"The last {ASIDE_IN_A_ROW} episodes were all set aside ({', '.join(causes)}). They "
            "spend the budget, and nothing is learned from them. "
            + " ".join(CURES.get(cause, "") for cause in causes)
        )

    def learn(self, entry: Entry) -> str:
        """Gives a line on the episode.

        If this fails, the learner may be halfway through an update and must not be saved.
        """
        assert self._job is not None
        began = time.perf_counter()
        with one_thread():
            row, cause = self._take(entry)
            self.gaps.add(entry)
            self._causes = [*self._causes, cause] if cause else []
            line = self._describe(row, cause)
            self._choose_next()
            if self.result is not None:
                return line
            self._unsaved += time.perf_counter() - began
            # A trial must go on with the very policy that began it, on whatever machine.
            frozen = self.run.is_on_trial(self.phase) and entry.phase not in ("teacher", "evaluate")
            if frozen or self._unsaved >= self.task.config.checkpoint_seconds:
                self._job.save()
                self._unsaved = 0.0
            else:
                self._job.flush()
        return line

    def close(self) -> None:
        if self._job is None:
            return
        with one_thread():
            if self.result is None:
                self._job.save()
                self._job.flush("interrupted")
            else:
                folder = RunFolder(self._folder.path)
                write_overview(folder, self.task.defaults, self.task.config.pictures)

    @property
    def _played(self) -> int:
        return sum(self.run.played.values())

    def _open(self, recipe: Recipe, announce: bool) -> None:
        folder, spec, settings = self._folder, self.task.spec, recipe.settings()
        self.task.learner_class()  # its import registers the classes that the checkpoint names
        state: JobState | None = read_checkpoint(folder, settings)
        if state is not None:
            check_same_system(state, spec)
        if folder.has_finished(settings):
            self.result = Result(folder.path, folder.summary)
            return
        check_memory(self.task)
        if state is None or state.runs[0].learner is None:
            if recipe.demos == ARRAYS and self._demos is None:
                raise PisrlError(
                    f"The job in {folder.path} was given its log as arrays, and has not learned "
                    "from them yet. Give them again as demos."
                )
            demos = load_demos(recipe, spec, self._demos)
            self.task = replace(self.task, demos=demos, start=load_start(recipe, spec))
            self.runs = [LiveRun(self.task.start)]
        killed = (folder.path / SUMMARY).exists() and folder.summary.status == "running"
        self._job = Job(self, None, recipe, folder, state)
        self._job.remarks = self.run.remarks()
        self._catch_up()
        for number in range(max(self._played - REMEMBERED_EPISODES, 0), self._played):
            with suppress(PisrlError):  # files from before the checkpoint may be gone
                self.gaps.add(read_entry(entry_path(folder.path, number)))
        self._job.begin(say)
        self._job.save()
        if not announce:
            return
        if recipe.config.progress:
            say(self._announcement())
        if killed:
            say(
                f"The job in {folder.path} was not closed. It has all {self._played:,} episodes "
                "that had ended; one that was under way is not logged."
            )
        explain_idle_extension(self)

    def _catch_up(self) -> None:
        """Learn again from the episodes since the checkpoint."""
        task = self.task
        for entry in read_entries(self._folder.path, self._played):
            then = replace(task.config, steps=entry.steps, episodes=entry.episodes)
            self.task = replace(task, config=then)
            sizes = entry.episode.observations.shape[1], entry.episode.actions.shape[1]
            expected = task.spec.observation_size, task.spec.action_size
            if entry.phase != self.run.phase(self.task) or sizes != expected:
                raise PisrlError(
                    f"{entry_path(self._folder.path, self._played)} is not the episode that this "
                    "job would play next. Go on with the spec and the version that summary.json "
                    "names."
                )
            self._request = self.run.request(self.task)
            self._take(entry)
        self.task = task

    def _take(self, entry: Entry) -> tuple[Row, str | None]:
        assert self._job is not None
        row, cause = self.run.take(self.task, self._request, entry)
        self.latest = None if cause else entry.episode
        self._job.remarks = self.run.remarks()
        self._job.add_round([row], entry.seconds, say)
        return row, cause

    def _choose_next(self) -> None:
        """Sets `phase` and `plan`, and ends the job if its run is over."""
        self.phase = self.run.phase(self.task) if self._job else None
        if self.phase is not None:
            self._request = self.run.request(self.task)
            self.plan = self._request.plan
            return
        if self._job is not None:
            self._job.save()
            self._job.finish()
        folder = RunFolder(self._folder.path)
        self.result = Result(folder.path, folder.summary)
        saved, verdict = folder.policy(0), folder.summary.runs[0].verdict
        check_same_order(saved.spec, self.task.spec, f"The job in {folder.path}")
        if saved.spec != self.task.spec:
            raise PisrlError(f"The job in {folder.path} was made for {saved.spec}. Give that spec.")
        self.plan = Plan(TEACHER if verdict and verdict.outcome == "worse" else saved.policy)

    def _announcement(self) -> str:
        config = self.task.config
        length = f"steps={config.steps}" if config.steps else f"episodes={self.task.episodes}"
        resumed = f", going on after {self._played:,} episodes" if self._played else ""
        text = (
            f"{config.algorithm.name} in {self.engine.describe()}, one run, {length}\n"
            f"Writing to {self._folder.path}{resumed}"
        )
        if self._played or isinstance(config.algorithm, PlusOptions | RetuneOptions):
            return text
        return f"{text}\nFor a real plant, pisrl_plus is the better choice: name no algorithm."

    def _describe(self, row: Row, cause: str | None) -> str:
        budget = f" of {self.task.config.steps:,}" if self.task.config.steps else ""
        return (
            f"{row.phase} {row.episode}: return {figure(row.total_reward)}{', failed' * row.failed}"
            f"{f', set aside ({cause})' if cause else ''}; {self.run.steps:,}{budget} steps used"
        )
