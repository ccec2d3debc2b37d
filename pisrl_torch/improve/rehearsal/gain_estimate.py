"""Estimates what the correction has really gained.

The models tend to confirm a change that they proposed, and single returns are noisy. So a Kalman
filter weighs the two. All values are rewards a step, in the dataset's scale.
"""

from copy import copy

import numpy as np

from pisrl_torch.core.state import saved_as

MIN_RETURNS, LATEST_RETURNS = 3, 8
STD_TOLERANCE = 3.0  # the factor by which the reward's std varies between episodes by chance


@saved_as(
    "rehearsal_progress",
    "first latest waiting first_stakes=first_std scatter freedom mean covariance",
)
class GainEstimate:
    def __init__(self) -> None:
        self.first: list[float] = []  # returns before the first round
        self.latest: list[float] = []
        self.waiting: list[float] = []  # those since the last round
        self.first_std = 1.0
        self.scatter, self.freedom = 0.0, 0  # the sum of squares within rounds, and its degrees
        self.mean = np.zeros(2)  # the first policy's level, and the gain over it
        self.covariance = np.zeros((2, 2))

    @property
    def gain(self) -> float:
        return float(self.mean[1])

    def shows_harm(self, standard_errors: float) -> bool:
        """Whether the latest returns lie clearly below the first, whatever the models say."""
        if min(len(self.first), len(self.latest)) < MIN_RETURNS:
            return False
        variance = sum(np.var(it, ddof=1) / len(it) for it in (self.first, self.latest))
        return bool(np.mean(self.first) - np.mean(self.latest) > standard_errors * variance**0.5)

    def note(self, level: float) -> None:
        """Of an episode that did not fail."""
        self.waiting.append(level)
        self.latest = [*self.latest, level][-LATEST_RETURNS:]

    def begin(self, reward_std: float) -> None:
        """The returns so far are the baseline."""
        self.first, self.latest, self.first_std = self.waiting, [], reward_std
        level, variance = self._measurement(reward_std)
        self.mean[0], self.covariance[0, 0] = level, min(variance, 1e6)

    def update(self, prior: float, error: float, reward_std: float) -> tuple[float, "GainEstimate"]:
        """The gain of the last change, and the estimate if that change is kept.

        The models put that gain at `prior`, with a standard `error`.
        """
        level, variance = self._measurement(reward_std)
        kept = copy(self)
        mean, covariance = self.mean + np.r_[0, prior], self.covariance + np.diag([0, error**2])
        cross = covariance.sum(1)
        innovation, total = level - mean.sum(), cross.sum() + variance + 1e-30
        kept.mean = mean + cross * innovation / total
        kept.covariance = covariance - np.outer(cross, cross) / total
        return prior + error**2 * innovation / total, kept

    def scale(self, share: float) -> None:
        """The correction was cut to `share` of itself."""
        lost, factors = (1 - share) * self.gain, np.array([1, share])
        self.mean, self.waiting, self.latest = self.mean * factors, [], []
        self.covariance = self.covariance * np.outer(factors, factors)
        self.covariance[1, 1] += share * lost**2

    def _measurement(self, reward_std: float) -> tuple[float, float]:
        """Takes the waiting returns, and gives their mean and its variance."""
        returns, self.waiting = self.waiting, []
        if not returns:
            return 0.0, 1e30
        # The returns' noise scales with the reward's std, once that has clearly changed.
        change = reward_std / self.first_std
        size = float(np.clip(1, change / STD_TOLERANCE, change * STD_TOLERANCE))
        self.scatter += len(returns) * float(np.var(returns)) / size**2
        self.freedom += len(returns) - 1
        if not self.freedom:
            return returns[0], 1e30
        variance = self.scatter / self.freedom * (1 + MIN_RETURNS / self.freedom)
        return float(np.mean(returns)), variance * size**2 / len(returns)
