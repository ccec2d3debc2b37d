"""Validation episodes without noise decide which policy is kept, and if it beats the teacher."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as
from pisrl_torch.improve.settings import GradientSettings
from pisrl_torch.learning.critic import Critic
from pisrl_torch.learning.values import ValueFunction
from pisrl_torch.policy.definition import Policy


@saved_as("learner_trial", "starts returns")
@dataclass(frozen=True)
class Validation:
    """Episodes of one policy."""

    starts: Tensor  # [episodes, observation]
    returns: Tensor  # [episodes] float64

    @classmethod
    def of(cls, episodes: list[Episode], critic: Critic) -> "Validation":
        returns = torch.stack([critic.step_cost.rewards(e).sum() for e in episodes])
        return cls(torch.stack([e.observations[0] for e in episodes]), returns)

    def joined(self, other: "Validation") -> "Validation":
        return Validation(
            torch.cat([self.starts, other.starts]), torch.cat([self.returns, other.returns])
        )


def adjusted_returns(validations: list[Validation], values: ValueFunction) -> list[Tensor]:
    """Each validation's returns, less the part that the value of the start state explains."""
    start_values = [values(validation.starts).double() for validation in validations]
    x = torch.cat([e - e.mean() for e in start_values])
    y = torch.cat([validation.returns - validation.returns.mean() for validation in validations])
    slope = float((x @ y / (x @ x + 1e-12)).clamp(0, 10))
    return [
        validation.returns - slope * e
        for validation, e in zip(validations, start_values, strict=True)
    ]


def _pooled_std(groups: list[Tensor]) -> float:
    """The standard deviation within the groups."""
    squares = sum(float((group - group.mean()).square().sum()) for group in groups)
    return math.sqrt(squares / max(sum(len(group) - 1 for group in groups), 1))


@saved_as(
    "verifier",
    "teacher champions=accepted passed best lead",
    added={"settings": GradientSettings()},
)
class Validator:
    def __init__(self, teacher: Validation, first: Policy, settings: GradientSettings) -> None:
        self.teacher, self.settings = teacher, settings
        self.accepted = [first]  # the first corrects nothing, and always stays
        self.passed: list[Validation] = []  # those of the accepted policies, the latest last
        self.best: Validation | None = None  # the reference, so that small losses cannot add up
        self.lead = 0.0  # over the teacher, in standard errors

    @property
    def beats_teacher(self) -> bool:
        return self.lead > self.settings.accept_above

    @property
    def wants_evidence(self) -> bool:
        """Whether the gain, if any, is too small for validations of the usual length to show."""
        return len(self.passed) >= 3 and self.lead < self.settings.certain_above

    @property
    def current(self) -> Policy:
        return self.accepted[-1]

    def judge(self, candidate: Policy, validation: Validation, values: ValueFunction) -> bool:
        """Accept `candidate` unless it is clearly worse than the best or the teacher."""
        validations = [self.teacher, self.best or self.teacher, *self.passed, validation]
        teacher, best, *recent = adjusted_returns(validations, values)
        std = _pooled_std(recent[-4:])
        for reference in (teacher, best):
            error = std * math.sqrt(1 / len(recent[-1]) + 1 / len(reference))
            if recent[-1].mean() < reference.mean() - self.settings.reject_below * error:
                return False
        if recent[-1].mean() > best.mean():
            self.best = validation
        self.accepted = [
            self.accepted[0],
            *self.accepted[1:][1 - self.settings.kept_policies :],
            candidate,
        ]
        self.passed = [*self.passed, validation][-self.settings.pooled[-1] :]
        self._compare_with_teacher(values)
        return True

    def watch_teacher(self, validation: Validation) -> None:
        """More of the teacher's episodes. They count from the next verdict on."""
        if len(self.teacher.returns) < self.settings.max_teacher_episodes:
            self.teacher = self.teacher.joined(validation)

    def revert(self, values: ValueFunction) -> None:
        """Go back to the policy that was accepted before the latest."""
        if len(self.accepted) > 1:
            self.accepted.pop()
        self.passed = self.passed[:-1] if len(self.accepted) > 1 else []
        self.best = self.passed[-1] if self.passed else None
        self._compare_with_teacher(values)

    def _compare_with_teacher(self, values: ValueFunction) -> None:
        """One validation is short, so the last few are also tested as one sample."""
        teacher, *recent = adjusted_returns([self.teacher, *self.passed], values)
        counts = self.settings.pooled if recent else ()
        self.lead = max((_z_score(recent[-count:], teacher) for count in counts), default=0.0)


def _z_score(groups: list[Tensor], teacher: Tensor) -> float:
    ours = torch.cat(groups)
    error = math.hypot(
        max(_pooled_std(groups), _pooled_std([teacher])) / math.sqrt(len(ours)),
        _pooled_std([teacher]) / math.sqrt(len(teacher)),
    )
    return float(ours.mean() - teacher.mean()) / max(error, 1e-300)
