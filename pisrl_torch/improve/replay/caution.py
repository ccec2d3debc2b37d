"""Whose fault a bad episode was, what it does to the noise and the pace, and when to give up."""

import math

import numpy as np

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as
from pisrl_torch.improve.replay import settings


@saved_as(
    "caution",
    "factor length teacher_steps teacher_failures teacher_turns steps failures fenced",
    "near_misses streak calm_steps returns reward_spread",
    added={"vouched": False, "left_at": None, "teacher_returns": (), "since_bad_start": math.inf},
)
class Caution:
    """A few episodes cannot show that a teacher fails once in twenty. So whenever the learner
    seems to fail more often than the teacher, the teacher plays some more."""

    def __init__(self, teacher_episodes: list[Episode]) -> None:
        self.factor = 1.0  # on the noise and the pace. It has no floor.
        self.length = float(np.mean([len(episode) for episode in teacher_episodes]))
        self.teacher_steps = sum(map(len, teacher_episodes))
        self.teacher_failures = sum(episode.failed for episode in teacher_episodes)
        self.steps = self.failures = self.fenced = self.near_misses = self.streak = 0
        self.teacher_turns = 0
        self.vouched = False  # the learner has other evidence that the correction pays
        self.left_at: Array | None = None  # the last states, if the correction left them
        self.calm_steps = 0.0  # since the last failure that was the learner's
        self.since_bad_start = math.inf  # episodes
        lived = [e for e in teacher_episodes if not e.failed] or teacher_episodes
        self.returns = [episode.total_reward for episode in lived][-settings.REMEMBERED :]
        self.teacher_returns = tuple(self.returns)
        rewards = np.concatenate([episode.rewards.numpy() for episode in lived])
        self.reward_spread = float(rewards.std() + 0.01 * np.abs(rewards).mean())

    @property
    def gives_up(self) -> bool:
        rate = min(self.teacher_failures / self.teacher_steps * self.length, 0.9)
        return (
            self.streak >= settings.MOST_FAILURES_IN_A_ROW and rate**self.streak < settings.UNLIKELY
        )

    @property
    def pays(self) -> bool:
        """Whether the latest returns lie clearly above the teacher's."""
        if self.vouched or not self.teacher_returns:  # an old checkpoint has none
            return True
        own, teacher = self.returns[-settings.REMEMBERED // 2 :], self.teacher_returns
        variance = sum(np.var(it) / max(len(it) - 1, 1) for it in (own, teacher))
        return bool(np.mean(own) - np.mean(teacher) > settings.CLEAR * variance**0.5)

    @property
    def in_vain(self) -> bool:
        """Whether the correction has caused failures, and has no gain to show for them."""
        return self._own_failures > 0.5 and not self.pays

    @property
    def anchor(self) -> float:
        """The pull back to the teacher, as a multiple of the first."""
        if self.in_vain:
            return 1 / max(self.factor, 0.1)
        return 1 / (1 + self.calm_steps / settings.ANCHOR_STEPS)

    def excuses(self, episode: Episode) -> bool:
        """Whether nothing in the episode, such as a failure, can be the correction's doing.

        On a plant that is not reset, the teacher may fail from where the correction left it.
        """
        return not (episode.policy_acted or (episode.failed and self._goes_on(episode)))

    def judge(self, episode: Episode, fenced: bool, close: bool, leeway: float = 1.0) -> float:
        """How much of the blame for an exploring episode is the learner's, from 0 to 1.

        `fenced` says that it failed at a limit which was new, and will be kept from now on.
        `close` says that it came nearer to a named limit than it should have. `leeway` scales how
        far a return may fall.
        """
        self.streak = (self.streak + 1) * episode.failed
        # One failure in the first steps is taken for a hopeless start, but not two close together.
        short = len(episode) <= min(settings.FIRST_STEPS, self.length / 10)
        early = episode.failed and short and not self._goes_on(episode)
        excused = self.excuses(episode) or (early and self.since_bad_start >= settings.RARE)
        self.since_bad_start = 0 if early else self.since_bad_start + 1
        self.left_at = (
            None if episode.failed else episode.observations.numpy()[-settings.RECENT :].copy()
        )
        if episode.failed and excused:
            return 0.0
        self.steps += len(episode)
        self.failures += episode.failed
        self.fenced += fenced
        own = self._own_failures
        blame = min(own / self.failures**0.5, 1.0) if episode.failed else 0.0
        self.calm_steps = (self.calm_steps + len(episode)) * (1 - blame)
        # Where the teacher fails too, failing as often as it does leaves the factor alone.
        change = settings.AFTER_FAILURE ** (episode.failed - self._hazard * len(episode))
        if not episode.failed and (close or self._is_near_miss(episode, leeway)):
            self.near_misses += 1
            change, blame = settings.AFTER_NEAR_MISS, 1.0
        elif not episode.failed:
            change /= settings.AFTER_FAILURE ** min(len(episode) / settings.RECOVERY_STEPS, 1.0)
            self.returns = [*self.returns, episode.total_reward][-settings.REMEMBERED :]
        # Caution lasts, unless luck accounts for the failures, or the gain is worth another try.
        lasting = own - (self._hazard * self.steps) ** 0.5
        fenced_off = min(self.fenced, own)
        ceiling = 2 * lasting
        if not self.in_vain:
            ceiling = lasting - fenced_off - self.calm_steps / settings.FORGIVING_STEPS
        self.factor = min(
            self.factor * change, settings.AFTER_FAILURE ** max(min(ceiling, lasting + 1), 0)
        )
        if episode.failed and lasting - fenced_off / 2 >= 1 and self.streak == 1:
            between_failures = self.steps / self.failures / self.length
            self.teacher_turns = min(math.ceil(between_failures), settings.REMEMBERED // 2)
        return blame

    def note_teacher(self, episode: Episode) -> None:
        self.left_at = None
        self.teacher_turns = max(self.teacher_turns - 1, 0)
        self.teacher_steps += len(episode)
        self.teacher_failures += episode.failed

    @property
    def _own_failures(self) -> float:
        return max(self.failures - self._hazard * self.steps, 0.0)

    @property
    def _hazard(self) -> float:
        """The teacher's failures a step, at the least. One unlucky failure must excuse nothing."""
        return (self.teacher_failures - self.teacher_failures**0.5) / self.teacher_steps

    def _goes_on(self, episode: Episode) -> bool:
        """Whether each moving value starts within a step of where the correction left it."""
        if self.left_at is None:
            return False
        moves = np.abs(np.diff(self.left_at, axis=0)).max(0)
        jumps = np.abs(episode.observations.numpy()[0] - self.left_at[-1])
        return bool(moves.any() and (jumps <= moves)[moves > 0].all())

    def _is_near_miss(self, episode: Episode, leeway: float) -> bool:
        """A return that lies further below the recent worst than noise or luck explain."""
        if not episode.policy_acted:
            return False
        slack = max(np.ptp(self.returns), self.reward_spread * len(episode)) / 2
        slack *= leeway * max(
            settings.FEW_RETURNS / len(self.returns), 1
        )  # a few hide what luck can do
        if episode.total_reward >= min(self.returns) - slack:
            return False
        # Each lowers the bar a little, or a plant that has changed would stop learning for good.
        self.returns = [*self.returns, min(self.returns) - slack / 4][-settings.REMEMBERED :]
        return True
