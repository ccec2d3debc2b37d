"""Whose fault a bad episode was, what it does to the noise and the pace, and when to give up."""

import numpy as np

from pisrl_torch.episode import Episode
from pisrl_torch.learners.replay import constants
from pisrl_torch.storage.registry import stored

REMEMBERED = 20  # episodes
UNLIKELY = 1e-3  # a streak of failures that the teacher would have this rarely is not its doing


@stored
class Caution:
    """A few episodes cannot show that a teacher fails once in twenty. So until it has been seen
    to fail, the teacher replays the seed of each failure."""

    def __init__(self, teacher_episodes: list[Episode]) -> None:
        self.factor = 1.0  # on the noise and the pace. It has no floor.
        self.teacher_episodes = len(teacher_episodes)
        self.teacher_steps = sum(map(len, teacher_episodes))
        self.teacher_failures = sum(episode.failed for episode in teacher_episodes)
        self.steps = self.failures = self.near_misses = self.streak = 0
        self.wants_replay = False
        self.replays, self.teacher_shares = 0, False  # whether it failed in one of them
        lived = [e for e in teacher_episodes if not e.failed] or teacher_episodes
        self.returns = [episode.total_reward for episode in lived][-REMEMBERED:]
        rewards = np.concatenate([episode.rewards.numpy() for episode in lived])
        self.reward_spread = float(rewards.std() + 0.01 * np.abs(rewards).mean())

    @property
    def own_failures(self) -> float:
        """Those beyond what the teacher would have had in as many steps."""
        return max(self.failures - self._hazard * self.steps, 0.0)

    @property
    def gives_up(self) -> bool:
        rate = (self.teacher_failures + self.teacher_shares + 0.1) / (self.teacher_episodes + 0.2)
        return self.streak >= constants.MOST_FAILURES_IN_A_ROW and rate**self.streak < UNLIKELY

    def judge(self, episode: Episode) -> float:
        """How much of the blame for an exploring episode is the learner's, from 0 to 1."""
        self.steps += len(episode)
        self.failures += episode.failed
        self.streak = (self.streak + 1) * episode.failed
        self.wants_replay = episode.failed and not self._hazard
        # Where the teacher fails too, failing as often as it does leaves the factor alone.
        change = constants.AFTER_FAILURE ** (episode.failed - self._hazard * len(episode))
        blame = (
            episode.failed * min(self.own_failures / self.failures**0.5, 1) if self.failures else 0
        )
        if not episode.failed and self._is_near_miss(episode):
            self.near_misses += 1
            change, blame = constants.AFTER_NEAR_MISS, 1.0
        elif not episode.failed:
            change /= constants.AFTER_FAILURE ** min(len(episode) / constants.RECOVERY_STEPS, 1.0)
            self.returns = [*self.returns, episode.total_reward][-REMEMBERED:]
        luck = (self._hazard * self.steps) ** 0.5
        most = constants.LASTING_CAUTION ** max(self.own_failures - luck, 0)
        self.factor = min(self.factor * change, most)
        return blame

    def note_replay(self, episode: Episode) -> None:
        self.wants_replay, self.teacher_shares = False, episode.failed
        self.replays += 1

    @property
    def _hazard(self) -> float:
        """The teacher's failures a step."""
        if self.teacher_shares:
            return self.failures / (self.replays + 0.3) / (self.steps + self.teacher_steps)
        return self.teacher_failures / self.teacher_steps

    def _is_near_miss(self, episode: Episode) -> bool:
        """A return that lies further below the recent worst than noise or luck explain."""
        slack = max(np.ptp(self.returns), self.reward_spread * len(episode)) / 2
        if episode.total_reward >= min(self.returns) - slack:
            return False
        # Each lowers the bar a little, or a plant that has changed would stop learning for good.
        self.returns = [*self.returns, min(self.returns) - slack / 4][-REMEMBERED:]
        return True
