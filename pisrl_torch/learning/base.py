"""What a run asks of a learner."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pisrl_torch.config.training import Config
from pisrl_torch.control.tuning import Controller
from pisrl_torch.core.episode import Episode
from pisrl_torch.core.seeding import generator
from pisrl_torch.core.state import saved_as
from pisrl_torch.learning.batching import Work
from pisrl_torch.plants.base import Defaults, Spec
from pisrl_torch.plants.logs.demonstrations import Demonstrations
from pisrl_torch.policy.definition import Bounds, Policy
from pisrl_torch.policy.plan import Plan


@dataclass(frozen=True)
class Setup:
    """Everything a learner starts from.

    Attributes:
        spec, config, defaults: the system's sizes, the job's settings and the domain's defaults.
        teacher_episodes: the run's first episodes, which the teacher played alone.
        rng: the source of any randomness in the learner's constructor.
        demos: the user's log, if there is one.
        start: the policy of `start_from`. Runs share it, so copy what you change.
        tunable: the teacher's gains, where the user gave them.
        bounds: on the correction. Every plan is held to them.
        continuous: the plant runs on between episodes.
    """

    spec: Spec
    config: Config
    defaults: Defaults
    teacher_episodes: list[Episode]
    rng: np.random.Generator
    demos: Demonstrations | None = None
    start: Policy | None = None
    tunable: Controller | None = None
    bounds: Bounds | None = None
    continuous: bool = False


@saved_as("learner", "phase", added={"stopped": None, "log_note": None})
class Learner(ABC):
    """One run's learner. Its attributes are its whole state, which `saved_as` lists."""

    phase: str = "improve"  # of its next episode: clone, value or improve
    # Whether the teacher is saved in place of a policy that is not proven better.
    hands_back: ClassVar[bool] = False
    # Whether the steps that it does not want go to further pairs of the trial.
    leaves_steps_to_trial: ClassVar[bool] = False
    # Why it will explore no further, as a sentence for the user. The run then goes to its verdict.
    stopped: str | None = None
    log_note: str | None = None  # how the log compared with the teacher

    @abstractmethod
    def __init__(self, setup: Setup) -> None: ...

    @abstractmethod
    def plan(self, rng: np.random.Generator) -> Plan:
        """Return the policy and the noise of the next episode, with any randomness from `rng`.

        It must change nothing, as that episode may never be played.
        """

    @abstractmethod
    def learn(self, plan: Plan, episode: Episode, rng: np.random.Generator) -> int:
        """Learn from the `episode` that `plan` gave, with `rng`. Return the number of updates."""

    @abstractmethod
    def policy(self) -> Policy:
        """The policy to evaluate and keep if learning ended now."""

    def explorer(self) -> Policy:
        """The policy that explores, which holds today's known space."""
        return self.plan(generator(0)).policy

    def learn_batched(self, plan: Plan, episode: Episode, rng: np.random.Generator) -> Work[int]:
        """`learn`, for the built-in learners whose arithmetic can be batched over runs."""
        yield from ()
        return self.learn(plan, episode, rng)

    def note_budget(self, episodes_left: int) -> None:  # noqa: B027
        """Called before each `learn`. About `episodes_left` more come before the trial."""

    def note_trial(self, episode: Episode, by_teacher: bool) -> None:  # noqa: B027
        """See an `episode` of the trial, the teacher's if `by_teacher`. Do not change actions."""

    def luck(self, episode: Episode) -> float:
        """The part of a trial episode's return that is due to what it was dealt, such as loads.

        It is taken off before a pair is compared, so it must not depend on who played.
        """
        return 0.0

    def work_ahead(self, steps: int) -> float:
        """Roughly the seconds that learning from the next episode takes, if it has `steps`."""
        return 0.0

    def findings(self) -> list[str]:
        """What held learning back and what to try, as sentences. Shown if no gain is proven."""
        return []

    def details(self) -> dict[str, Any]:
        """Plain values for the summary, such as the theta in use. A `note` is shown to the user."""
        return {"note": self.log_note} if self.log_note else {}
