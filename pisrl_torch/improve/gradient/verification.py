"""Trials without noise decide which policy is kept, and whether it beats the teacher."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as
from pisrl_torch.improve.gradient import settings
from pisrl_torch.learning.critic import Critic
from pisrl_torch.learning.values import ValueFunction
from pisrl_torch.policy.definition import Policy


@saved_as("learner_trial", "starts returns")
@dataclass(frozen=True)
class Trial:
    """Episodes of one policy."""

    starts: Tensor  # [episodes, observation]
    returns: Tensor  # [episodes] float64

    @classmethod
    def of(cls, episodes: list[Episode], critic: Critic) -> "Trial":
        returns = torch.stack([critic.step_cost.rewards(e).sum() for e in episodes])
        return cls(torch.stack([e.observations[0] for e in episodes]), returns)

    def joined(self, other: "Trial") -> "Trial":
        return Trial(
            torch.cat([self.starts, other.starts]), torch.cat([self.returns, other.returns])
        )


def without_luck(trials: list[Trial], values: ValueFunction) -> list[Tensor]:
    """Each trial's returns, less the part that an easy or hard start explains."""
    ease = [values(trial.starts).double() for trial in trials]
    x = torch.cat([e - e.mean() for e in ease])
    y = torch.cat([trial.returns - trial.returns.mean() for trial in trials])
    slope = float((x @ y / (x @ x + 1e-12)).clamp(0, 10))
    return [trial.returns - slope * e for trial, e in zip(trials, ease, strict=True)]


def _spread(groups: list[Tensor]) -> float:
    """The standard deviation within the groups."""
    squares = sum(float((group - group.mean()).square().sum()) for group in groups)
    return math.sqrt(squares / max(sum(len(group) - 1 for group in groups), 1))


@saved_as("verifier", "teacher champions passed best lead")
class Verifier:
    def __init__(self, teacher: Trial, first: Policy) -> None:
        self.teacher = teacher
        self.champions = [first]  # the first corrects nothing, and always stays
        self.passed: list[Trial] = []  # the champion's, last, and its forerunners'
        self.best: Trial | None = None  # the bar stays here, so that small losses cannot add up
        self.lead = 0.0  # over the teacher, in standard errors

    @property
    def beats_teacher(self) -> bool:
        return self.lead > settings.PROOF

    @property
    def wants_evidence(self) -> bool:
        """Whether the gain, if any, is too small for trials of the usual length to show."""
        return len(self.passed) >= 3 and self.lead < settings.CERTAINTY

    @property
    def champion(self) -> Policy:
        return self.champions[-1]

    def judge(self, candidate: Policy, trial: Trial, values: ValueFunction) -> bool:
        """Crown `candidate` unless its trial is clearly worse than the best or the teacher's."""
        trials = [self.teacher, self.best or self.teacher, *self.passed, trial]
        teacher, best, *recent = without_luck(trials, values)
        spread = _spread(recent[-4:])
        for bar in (teacher, best):
            error = spread * math.sqrt(1 / len(recent[-1]) + 1 / len(bar))
            if recent[-1].mean() < bar.mean() - settings.REJECTION * error:
                return False
        if recent[-1].mean() > best.mean():
            self.best = trial
        self.champions = [
            self.champions[0],
            *self.champions[1:][1 - settings.KEPT_CHAMPIONS :],
            candidate,
        ]
        self.passed = [*self.passed, trial][-settings.POOLED_TRIALS[-1] :]
        self._compare_with_teacher(values)
        return True

    def watch_teacher(self, trial: Trial) -> None:
        """More of the teacher's episodes. They count from the next verdict on."""
        if len(self.teacher.returns) < settings.KEPT_TEACHER_EPISODES:
            self.teacher = self.teacher.joined(trial)

    def depose(self, values: ValueFunction) -> None:
        """Give the crown back to the champion's forerunner."""
        if len(self.champions) > 1:
            self.champions.pop()
        self.passed = self.passed[:-1] if len(self.champions) > 1 else []
        self.best = self.passed[-1] if self.passed else None
        self._compare_with_teacher(values)

    def _compare_with_teacher(self, values: ValueFunction) -> None:
        """One trial is short, so the last few, of like policies, may also speak together."""
        teacher, *recent = without_luck([self.teacher, *self.passed], values)
        counts = settings.POOLED_TRIALS if recent else ()
        self.lead = max((_lead(recent[-count:], teacher) for count in counts), default=0.0)


def _lead(groups: list[Tensor], teacher: Tensor) -> float:
    ours = torch.cat(groups)
    error = math.hypot(
        max(_spread(groups), _spread([teacher])) / math.sqrt(len(ours)),
        _spread([teacher]) / math.sqrt(len(teacher)),
    )
    return float(ours.mean() - teacher.mean()) / max(error, 1e-300)
