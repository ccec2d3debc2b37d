"""What the correction has really gained.

Models that made a change tend to confirm it, and returns alone are mostly luck. So a Kalman filter
weighs the two. All values are rewards a step, in the record's units.
"""

from copy import copy

import numpy as np

from pisrl_torch.core.state import saved_as
from pisrl_torch.improve.rehearsal import settings


@saved_as("rehearsal_progress", "first latest waiting first_stakes scatter freedom mean covariance")
class Progress:
    def __init__(self) -> None:
        self.first: list[float] = []  # returns before the first round
        self.latest: list[float] = []
        self.waiting: list[float] = []  # those since the last round
        self.first_stakes = 1.0
        self.scatter, self.freedom = 0.0, 0  # of returns under one correction
        self.mean = np.zeros(2)  # the teacher's level, and the gain over it
        self.covariance = np.zeros((2, 2))

    @property
    def gain(self) -> float:
        return float(self.mean[1])

    @property
    def harmful(self) -> bool:
        """The latest returns lie clearly below those without a correction, whatever models say."""
        if min(len(self.first), len(self.latest)) < settings.FEWEST_RETURNS:
            return False
        variance = sum(np.var(it, ddof=1) / len(it) for it in (self.first, self.latest))
        return bool(np.mean(self.first) - np.mean(self.latest) > settings.HARM * variance**0.5)

    def note(self, level: float) -> None:
        """Of an episode that did not fail."""
        self.waiting.append(level)
        self.latest = [*self.latest, level][-settings.LATEST_RETURNS :]

    def begin(self, stakes: float) -> None:
        """The returns so far had no correction."""
        self.first, self.latest, self.first_stakes = self.waiting, [], stakes
        level, variance = self._take_returns(stakes)
        self.mean[0], self.covariance[0, 0] = level, min(variance, 1e6)

    def weigh(self, rehearsed: float, doubt: float, stakes: float) -> tuple[float, "Progress"]:
        """The gain of the last change, and the progress if that is kept.

        The models put it at `rehearsed`, give or take `doubt`.
        """
        level, variance = self._take_returns(stakes)
        kept = copy(self)
        mean, covariance = self.mean + np.r_[0, rehearsed], self.covariance + np.diag([0, doubt**2])
        shared = covariance.sum(1)
        surprise, total = level - mean.sum(), shared.sum() + variance + 1e-30
        kept.mean = mean + shared * surprise / total
        kept.covariance = covariance - np.outer(shared, shared) / total
        return rehearsed + doubt**2 * surprise / total, kept

    def scale(self, share: float) -> None:
        """The correction was cut to `share` of itself."""
        lost, factors = (1 - share) * self.gain, np.array([1, share])
        self.mean, self.waiting, self.latest = self.mean * factors, [], []
        self.covariance = self.covariance * np.outer(factors, factors)
        self.covariance[1, 1] += share * lost**2

    def _take_returns(self, stakes: float) -> tuple[float, float]:
        """Their mean, and its variance."""
        returns, self.waiting = self.waiting, []
        if not returns:
            return 0.0, 1e30
        # Luck shrinks and grows with the stakes, once these have changed by more than luck.
        change = stakes / self.first_stakes
        size = float(np.clip(1, change / settings.USUAL_STAKES, change * settings.USUAL_STAKES))
        self.scatter += len(returns) * float(np.var(returns)) / size**2
        self.freedom += len(returns) - 1
        if not self.freedom:
            return returns[0], 1e30
        # A few returns hide what luck can do.
        luck = self.scatter / self.freedom * (1 + settings.FEWEST_RETURNS / self.freedom)
        return float(np.mean(returns)), luck * size**2 / len(returns)
