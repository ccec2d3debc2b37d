"""The failures of learning, and which of them the final policy would have had too."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as
from pisrl_torch.plants.base import Spec
from pisrl_torch.policy.definition import Kind, Policy
from pisrl_torch.policy.plan import Plan

RECENT = 100  # the learner's latest episodes, those of the trial included
MAX_ENDINGS = 10
REPLAYED_STEPS = 200  # of a failed episode; the first of them let the policy's state settle
COMPARED_STEPS, MIN_COMPARED = 50, 3
NEAR = 0.7  # the rms difference between two corrections that count as alike, over the applied one
FENCED = 0.5  # a drop in the last step's trust, which shows that the guard now prevents it
SAME_WAY = 0.3  # the share of the mean correction before a jump that counts as alike
JUMP = 2.0  # a jump is a change of this many times a value's largest earlier one


@saved_as("failed_ending", "episode states teacher_actions actions trust", added={"sudden": False})
class Ending(NamedTuple):
    """The last steps before a failure."""

    episode: int  # among the learner's own
    states: Tensor  # [steps, observation]
    teacher_actions: Tensor  # [steps, action]
    actions: Tensor  # [steps, action]
    trust: float  # at the last step
    sudden: bool = False  # the state jumped into the failure, which no fence would have prevented


@saved_as("precedent", "failures episodes teacher_failures teacher_episodes all_failures")
class LearningFailures(NamedTuple):
    """The failures of learning that count against the policy on trial."""

    failures: int = 0  # in which the policy would have acted nearly the same
    episodes: int = 0  # among which they were looked for
    teacher_failures: int = 0  # in the turns that the learner gave the teacher
    teacher_episodes: int = 0
    all_failures: int = 0  # of the learner's own episodes, near or not


@saved_as("learning_record", "episodes failures endings teacher_failures teacher_episodes")
class LearningRecord:
    def __init__(self) -> None:
        self.episodes = self.failures = self.teacher_failures = self.teacher_episodes = 0
        self.endings: list[Ending] = []

    def add(self, episode: Episode, by_teacher: bool, after_policy: bool) -> None:
        if by_teacher:
            if not after_policy:
                self.teacher_episodes += 1
                self.teacher_failures += bool(episode.failed)
            return
        self.episodes += 1
        if episode.failed:
            parts = episode.states, episode.teacher_actions, episode.actions
            states, base, actions = (it[-REPLAYED_STEPS:].clone() for it in parts)
            trust, sudden = float(episode.trust[-1]), _ends_with_a_jump(episode)
            ending = Ending(self.episodes, states, base, actions, trust, sudden)
            self.failures += 1
            self.endings = [*self.endings, ending][-MAX_ENDINGS:]

    def precedent(self, policy: Policy, spec: Spec, trial_episodes: int) -> LearningFailures:
        recent = min(max(RECENT - trial_episodes, 0), self.episodes)
        endings = [it for it in self.endings if it.episode > self.episodes - recent]
        failures = sum(_would_repeat(policy, spec, ending) for ending in endings)
        teacher = self.teacher_failures, self.teacher_episodes
        return LearningFailures(failures, recent, *teacher, self.failures)


def _ends_with_a_jump(episode: Episode) -> bool:
    """A value that had been constant, such as a contact flag, does not count."""
    changes = episode.observations[-COMPARED_STEPS:].diff(dim=0).abs()
    if len(changes) <= MIN_COMPARED:
        return False
    usual = changes[:-1].amax(0)
    return bool(((changes[-1] > JUMP * usual) & (usual > 0)).any())


def _would_repeat(policy: Policy, spec: Spec, ending: Ending) -> bool:
    """Whether the policy acts nearly as was done, over every stretch that ends in the failure.

    Exploration noise makes the long stretches differ, and a new fence the short ones.
    """
    from pisrl_torch.engines.stepper import Stepper  # it compiles, and most runs never need it

    if policy.kind == Kind.RETUNED:  # its learner keeps no gains that failed
        return False
    stepper, base = Stepper(spec), ending.teacher_actions.numpy()
    stepper.begin(Plan(policy))
    acted = np.array([stepper.act(*it) for it in zip(ending.states.numpy(), base, strict=True)])
    trust = stepper.end(ending.states[-1].numpy(), True, True).trust[-1]
    if trust < ending.trust - FENCED and not ending.sudden:
        return False
    ranges = np.nan_to_num(np.subtract(spec.action_high, spec.action_low), posinf=1.0)
    applied = ending.actions.numpy()
    if ending.sudden:
        # The jump came from where the correction had led, so only its mean matters.
        then, now = (((it - base) / ranges)[-COMPARED_STEPS:].mean(0) for it in (applied, acted))
        if then @ now > SAME_WAY * (then @ then):
            return True
    sizes, misses = (
        np.square((applied - it) / ranges).sum(1)[::-1][:COMPARED_STEPS] for it in (base, acted)
    )
    means = np.cumsum(misses) / np.arange(1, len(misses) + 1)
    worst = means[min(MIN_COMPARED, len(means)) - 1 :].max()
    return bool(worst < NEAR**2 * sizes.mean())
