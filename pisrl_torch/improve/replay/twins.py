"""Twin episodes: one seed, opposite noise. What differs between them is the learner's doing."""

import numpy as np
from torch import Tensor

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.state import saved_as
from pisrl_torch.improve.replay import settings


@saved_as("twins", "singles noise shared judged")
class Twins:
    """Where a system ignores its seed, they share no luck and count as any two episodes."""

    def __init__(self) -> None:
        self.singles = 0  # episodes that went well and were no twin
        self.noise: Tensor | None = None  # [horizon, action], in sigmas, of one that awaits a twin
        self.shared = 0.0  # the correlation of the critics' errors on twins that were new to them
        self.judged = 0  # pairs

    def await_twin(self, noise: Tensor) -> None:
        self.singles += 1
        if self.singles > settings.SINGLE_EPISODES:
            self.noise = noise

    def judge(self, errors: Array) -> None:
        """Take in the critics' errors [2, steps] on the same steps of a new pair."""
        errors = errors - errors.mean()  # a bias is no luck
        shared = float(2 * errors.prod(0).sum() / (np.square(errors).sum() + 1e-30))
        self.judged += 1
        change = min(max(shared, 0), settings.MOST_SHARED) - self.shared
        self.shared += change / min(self.judged, settings.REMEMBERED_PAIRS)
