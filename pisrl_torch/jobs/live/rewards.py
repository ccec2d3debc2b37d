"""Rewards that were not measured: by habit, as between two lab samples, or by a fault."""

import math
from collections import deque

import numpy as np
from numpy.typing import NDArray

from pisrl_torch.jobs.live.journal import MOST_LOST_REWARDS, Entry

LARGEST = 1e30  # learners work in float32, so beyond this a number is as good as infinite
REMEMBERED_EPISODES = 9
DEVIATIONS = 3  # by which the count may fall short, where rewards come at random moments


class RewardGaps:
    """Knows from the latest episodes on what share of the steps a reward usually comes."""

    def __init__(self) -> None:
        self._shares: deque[float] = deque(maxlen=REMEMBERED_EPISODES)
        self._usual_reward = 0.0

    def add(self, entry: Entry) -> None:
        steps = len(entry.episode)
        if entry.lost_rewards < steps and not entry.aborted:
            self._shares.append(1 - entry.lost_rewards / steps)
            self._usual_reward = entry.episode.total_reward / steps

    def fill_in(self, rewards: NDArray[np.float64]) -> tuple[int, bool]:
        """Puts each missing one of `rewards` [steps] on the line between its neighbours.

        Gives their count, and whether too few were measured for the episode to be used.
        """
        is_known = np.abs(rewards) < LARGEST
        known, lost = np.flatnonzero(is_known), np.flatnonzero(~is_known)
        if not len(known):
            rewards[:] = self._usual_reward
            return len(lost), True
        rewards[lost] = np.interp(lost, known, rewards[known])
        if self._shares:  # a high one, so that faults in many episodes do not pass for a habit
            share = float(np.quantile(self._shares, 0.75, method="higher"))
        else:
            share = 1 / float(np.median(np.diff(known, prepend=-1)))
        expected = share * len(rewards)
        slack = MOST_LOST_REWARDS * expected + DEVIATIONS * math.sqrt(expected * (1 - share))
        return len(lost), expected - len(known) > slack
