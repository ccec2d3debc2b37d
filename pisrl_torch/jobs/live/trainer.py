"""What a live job does between episodes: log, learn, and plan the next episode."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import torch

from pisrl_torch.config.algorithms import PlusOptions
from pisrl_torch.config.recipe import ARRAYS, Recipe
from pisrl_torch.config.retune import RetuneOptions
from pisrl_torch.control.tuning import Controller
from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as
from pisrl_torch.errors import PisrlError
from pisrl_torch.jobs.live import LIVE
from pisrl_torch.jobs.live.journal import (
    REMEMBERED_EPISODES,
    Entry,
    RewardGaps,
    entry_path,
    read_entries,
    read_entry,
    write_entry,
)
from pisrl_torch.jobs.training.api import load_demos, load_start
from pisrl_torch.jobs.training.job import Job, JobState, print_to_stderr
from pisrl_torch.jobs.training.memory import check_memory
from pisrl_torch.jobs.training.result import Result
from pisrl_torch.jobs.training.run import Run
from pisrl_torch.jobs.training.task import Task
from pisrl_torch.jobs.training.tensorboard_result import write_overview
from pisrl_torch.plants.base import Defaults, Spec
from pisrl_torch.policy.definition import TEACHER, Policy
from pisrl_torch.policy.plan import Plan, Request
from pisrl_torch.report.closing_table import figure
from pisrl_torch.storage.episode_table import Row
from pisrl_torch.storage.run_folder import SUMMARY, RunFolder
from pisrl_torch.storage.summary import Verdict

LISTED = 10  # episodes that a remark names
MAX_SET_ASIDE_IN_A_ROW = 3  # episodes, after which the user is warned
CURES = {
    "rewards missing": "Record a finite reward wherever one is measured, and 0 for a step that "
    "earns nothing.",
    "overridden": "Give record(applied=...) only for an intervention: an actuator's lag or "
    "rounding is part of the plant.",
    "aborted": "End an episode that went as usual with end_episode.",
}


@saved_as("live_run", "aside aside_in_trial replaced_actions lost_rewards")
class LiveRun(Run):
    """An episode that is set aside is logged and uses up steps, but is not learned from."""

    def __init__(self, start: Policy | None = None) -> None:
        super().__init__(0, start)
        self.aside: list[tuple[str, int, str]] = []  # phase, episode and cause
        self.aside_in_trial = {"teacher": 0, "evaluate": 0}
        self.replaced_actions = self.lost_rewards = 0

    def take(self, task: Task, request: Request, entry: Entry) -> tuple[Row, str | None]:
        """Its row, and why the episode was set aside, if it was."""
        self.replaced_actions += entry.replaced_actions
        self.lost_rewards += entry.lost_rewards
        if entry.phase not in self.aside_in_trial:
            self.aside_in_trial = dict.fromkeys(self.aside_in_trial, 0)
        if (cause := self._cause_to_set_aside(entry)) is None:
            return self.record(task, _as_applied(request, entry), entry.episode), None
        return self._set_aside(task, request, entry, cause), cause

    def is_on_trial(self, phase: str | None) -> bool:
        return self.learner is not None and phase in self.aside_in_trial

    def verdict(self, task: Task) -> Verdict | None:
        """No gain is proven if clearly more of the policy's episodes were set aside."""
        verdict = super().verdict(task)
        own, teacher = self.aside_in_trial["evaluate"], self.aside_in_trial["teacher"]
        if verdict is None or self.learner is None or own - teacher <= math.sqrt(own + teacher):
            return verdict
        reason = (
            f"In the trial, {own} of the learned policy's episodes were set aside and {teacher} of "
            "the teacher's, so the rest may flatter it. Give more steps for a new trial."
        )
        needs_proof = self.learner.hands_back or task.config.max_failure_rate is not None
        return replace(
            verdict,
            outcome="no proven gain" if verdict.outcome == "better" else verdict.outcome,
            handed_back=verdict.handed_back or needs_proof,
            reasons=[reason, *verdict.reasons],
        )

    def remarks(self) -> list[str]:
        found = []
        if self.aside:
            named = ", ".join(f"{phase} {n} ({cause})" for phase, n, cause in self.aside[:LISTED])
            found.append(
                f"Episodes set aside: {named}{', ...' * (len(self.aside) > LISTED)}; "
                f"{len(self.aside)} in all. They count in the log, its means and the budget, but "
                "not in learning or the verdict."
            )
        if self.replaced_actions:
            found.append(f"Steps on which another action was applied: {self.replaced_actions}.")
        if self.lost_rewards:
            found.append(f"Rewards that were missing and filled in: {self.lost_rewards}.")
        return found

    def _cause_to_set_aside(self, entry: Entry) -> str | None:
        if entry.episode.failed:
            # Every failure counts against the policy. One after an override is not the teacher's.
            return "overridden" if entry.replaced_actions and entry.phase == "teacher" else None
        if entry.aborted:
            return "aborted"
        if entry.lacks_rewards:
            return "rewards missing"
        return "overridden" if entry.replaced_actions and self.is_on_trial(entry.phase) else None

    def _set_aside(self, task: Task, request: Request, entry: Entry, cause: str) -> Row:
        episode, phase, number = entry.episode, entry.phase, self.played[entry.phase]
        self.steps += len(episode)
        self.failures += episode.failed
        self._count(task, phase, request, episode)
        self.aside.append((phase, number, cause))
        if not self.is_on_trial(phase):
            self.trial, self.evaluated = None, 0  # as after any episode of an extended job
        else:
            self.aside_in_trial[phase] += 1
            if self.trial and not task.budget.fits(self.steps, self.trial.episodes_to_start):
                self.trial.ended = "as planned"  # by the budget, not by what it has shown
        cases = request.plan.policy.cases
        outcome = episode.total_reward, len(episode), episode.failed, episode.teacher_steps
        return Row(self.index, phase, number, *outcome, 0 if cases is None else len(cases), 0)


def _as_applied(request: Request, entry: Entry) -> Request:
    """Zero the exploration noise of overridden steps, as it never reached the plant."""
    if request.plan.noise is None or not entry.replaced_actions:
        return request
    noise = request.plan.noise.clone()
    noise[: len(entry.episode)][entry.episode.trust == 0] = 0
    return replace(request, plan=replace(request.plan, noise=noise))


@contextmanager
def one_thread() -> Iterator[None]:
    """Torch's rounding depends on its threads, and the journal must be learned again exactly."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


class ControlLoop:
    """Stands in for the domain and the engine in a live job's files."""

    name, notes = LIVE, ()

    def __init__(self, spec: Spec, dt: float | None) -> None:
        layout = {"observation": [[[], [spec.observation_size]]], "action": [spec.action_size]}
        self.layout = None if dt is None else layout | {"dt": dt}

    def describe(self) -> str:
        return "your own control loop"


class LiveTrainer:
    """The `RunSet` of a live job. Its state is the checkpoint and the journal's later episodes."""

    def __init__(
        self, folder: Path, spec: Spec, recipe: Recipe, demos: Any, tunable: Controller | None
    ) -> None:
        self._path, self._recipe, self._demos = folder, recipe, demos
        self.engine = ControlLoop(spec, recipe.domain.get("dt"))
        continuous = recipe.domain["continuous"]
        self.task = Task(spec, Defaults(), recipe.config, continuous=continuous, tunable=tunable)
        self.load(announce=True)

    def load(self, announce: bool = False) -> None:
        """Go on from what is on disk. It is also the way to recover from a failed write."""
        self.task = replace(self.task, demos=None, start=None, config=self._recipe.config)
        self.runs: list[Run] = [LiveRun()]
        self.latest: Episode | None = None
        self.result: Result | None = None
        self.gaps = RewardGaps()
        self._folder = RunFolder(self._path)
        self._job: Job | None = None  # none if there was nothing left to do
        self._unsaved = 0.0  # seconds of learning that a kill would make it repeat
        self._causes: list[str] = []  # of the episodes that were set aside since one was used
        with one_thread():
            self._open(announce)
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
        """The learner's estimate of its seconds after an episode of `steps` steps."""
        if self.run.learner is None or self.run.is_on_trial(self.phase):
            return 0.0
        return self.run.learner.work_ahead(steps)

    def warning(self) -> str | None:
        """Once for each streak of episodes that are set aside."""
        if len(self._causes) != MAX_SET_ASIDE_IN_A_ROW:
            return None
        causes = list(dict.fromkeys(self._causes))
        return (
            f"The last {len(self._causes)} episodes were all set aside ({', '.join(causes)}). They "
            "spend the budget, and nothing is learned from them. "
            + " ".join(CURES.get(cause, "") for cause in causes)
        )

    def learn(self, entry: Entry) -> str:
        """Learn from `entry`, and return a line about it for the user.

        If this fails, the learner may be halfway through an update and must not be saved.
        """
        assert self._job is not None
        began = time.perf_counter()
        with one_thread():
            row, cause = self._take(entry)
            self.gaps.add(entry)
            self._causes = [*self._causes, cause] if cause else []
            budget = f" of {self.task.config.steps:,}" if self.task.config.steps else ""
            flags = ", failed" * row.failed + f", set aside ({cause})" * bool(cause)
            line = f"{row.phase} {row.episode}: return {figure(row.total_reward)}{flags}"
            line += f"; {self.run.steps:,}{budget} steps used"
            self._choose_next()
            if self.result is not None:
                return line
            self._unsaved += time.perf_counter() - began
            # Save before a trial: learning again on another machine could give another policy.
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

    def _open(self, announce: bool) -> None:
        folder, spec, recipe = self._folder, self.task.spec, self._recipe
        if (state := JobState.read(folder, self.task, recipe)) is not None:
            state.check_same_system(spec)
        if folder.has_finished(recipe.settings()):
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
        self._job = Job(self, self.engine, recipe, folder, state)
        self._job.remarks = self.run.remarks()
        self._replay_journal()
        for number in range(max(self._played - REMEMBERED_EPISODES, 0), self._played):
            with suppress(PisrlError):  # files from before the checkpoint may be gone
                self.gaps.add(read_entry(entry_path(folder.path, number)))
        self._job.begin(print_to_stderr)
        self._job.save()
        if not announce:
            return
        self._job.announce("in a live job")
        is_best = isinstance(recipe.config.algorithm, PlusOptions | RetuneOptions)
        if recipe.config.progress and not (is_best or self._played):
            print_to_stderr("For a real plant, pisrl_plus is the better choice: name no algorithm.")
        if killed:
            print_to_stderr(
                f"The job in {folder.path} was not closed. It has all {self._played:,} episodes "
                "that had ended; one that was under way is not logged."
            )

    def _replay_journal(self) -> None:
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
        self._job.add_round([row], entry.seconds, print_to_stderr)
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
        saved.spec.check_same_order(self.task.spec, f"The job in {folder.path}")
        if saved.spec != self.task.spec:
            raise PisrlError(f"The job in {folder.path} was made for {saved.spec}. Give that spec.")
        self.plan = Plan(TEACHER if verdict and verdict.outcome == "worse" else saved.policy)
