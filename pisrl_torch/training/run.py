"""One independent learner's way through the phases."""

import importlib
from dataclasses import dataclass

import numpy as np

from pisrl_torch.config.training import Config
from pisrl_torch.domains.base import Defaults, Spec
from pisrl_torch.episode import Episode, Plan, Request
from pisrl_torch.learners.base import Demonstrations, Learner, Setup
from pisrl_torch.policy import TEACHER, Policy
from pisrl_torch.seeding import Stream, derive_seed, generator
from pisrl_torch.storage.episode_table import PHASES, Row
from pisrl_torch.storage.registry import stored


@dataclass(frozen=True)
class Task:
    """What all runs of a job share. It is made anew on a resume, not stored."""

    spec: Spec
    defaults: Defaults
    config: Config
    demos: Demonstrations | None = None
    start: Policy | None = None

    @property
    def episodes(self) -> int:
        return self.defaults.episodes if self.config.episodes is None else self.config.episodes

    @property
    def teacher_episodes(self) -> int:
        return self.config.teacher_episodes or self._episodes_for_a_mean

    @property
    def evaluation_episodes(self) -> int:
        return self.config.evaluation_episodes or self._episodes_for_a_mean

    @property
    def _episodes_for_a_mean(self) -> int:
        """Short episodes vary more and cost less, so more of them are played."""
        return min(max(60_000 // self.spec.horizon, 10), 100)

    def learner_class(self) -> type[Learner]:
        module, _, name = self.config.algorithm.learner.partition(":")
        return getattr(importlib.import_module(module), name)


@stored
class Run:
    def __init__(self, index: int) -> None:
        self.index = index
        self.played = dict.fromkeys(PHASES, 0)
        self.failures = 0  # before the final evaluation
        self.evaluated = 0  # episodes of the policy as it stands; learning more resets it
        self.teacher_episodes: list[Episode] = []  # held only until the learner exists
        self.learner: Learner | None = None

    def phase(self, task: Task) -> str | None:
        """The phase of the next episode, or None when the run is over."""
        if self.learner is None:
            return "teacher"
        unfinished = self.learner.phase != "improve" or self.played["improve"] < task.episodes
        if unfinished and not self.gave_up(task):
            return self.learner.phase
        return "evaluate" if self.evaluated < task.evaluation_episodes else None

    def episodes_left(self, task: Task) -> int:
        """Without those of cloning and values, whose number is the learner's affair."""
        if self.phase(task) in ("evaluate", None):
            return task.evaluation_episodes - self.evaluated
        planned = task.teacher_episodes + task.episodes + task.evaluation_episodes
        return planned - self.played["teacher"] - self.played["improve"]

    def gave_up(self, task: Task) -> bool:
        return task.config.max_failures is not None and self.failures >= task.config.max_failures

    def policy(self) -> Policy:
        return TEACHER if self.learner is None else self.learner.policy()

    def snapshot(self) -> Policy:
        """The policy with today's known space, even while the teacher is still the one to keep."""
        if self.learner is None or self.policy() is not TEACHER:
            return self.policy()
        return self.learner.explorer()

    def request(self, task: Task) -> Request:
        """The next episode to play. Asking changes nothing."""
        if self.learner is None or self.phase(task) == "evaluate":
            plan = Plan(self.policy())
        else:
            plan = self.learner.plan(self._rng(task, Stream.EXPLORATION))
        return Request(self.index, self._seed(task, Stream.WORLD), plan)

    def record(self, task: Task, request: Request, episode: Episode) -> Row:
        """Learn from the episode that `request` gave, and move on."""
        phase, updates = self.phase(task), 0
        assert phase is not None
        if phase == "evaluate":
            self.evaluated += 1
        else:
            rng = self._rng(task, Stream.LEARNER)
            if self.learner is None:
                self._watch_teacher(task, episode, rng)
            else:
                updates = self.learner.learn(request.plan, episode, rng)
            self.failures += episode.failed
            self.evaluated = 0
        self.played[phase] += 1
        cases = request.plan.policy.cases
        if request.plan.policy is TEACHER and phase == "improve" and self.learner is not None:
            cases = self.learner.explorer().cases  # the base is still there while it is not asked
        return Row(
            self.index,
            phase,
            self.played[phase] - 1,
            episode.total_reward,
            len(episode),
            episode.failed,
            episode.teacher_steps,
            0 if cases is None else len(cases),
            updates,
        )

    def _watch_teacher(self, task: Task, episode: Episode, rng: np.random.Generator) -> None:
        self.teacher_episodes.append(episode)
        if len(self.teacher_episodes) == task.teacher_episodes:
            seen, self.teacher_episodes = self.teacher_episodes, []
            setup = Setup(task.spec, task.config, task.defaults, seen, rng, task.demos, task.start)
            self.learner = task.learner_class()(setup)

    def _seed(self, task: Task, stream: Stream) -> int:
        phase = self.phase(task)
        assert phase is not None
        episode = self.evaluated if phase == "evaluate" else self.played[phase]
        return derive_seed(task.config.seed, self.index, PHASES.index(phase), episode, stream)

    def _rng(self, task: Task, stream: Stream) -> np.random.Generator:
        return generator(self._seed(task, stream))
