"""Antithetic pairs: two episodes on one seed, with opposite noise.

Both meet the same disturbances, so the critics' errors on them correlate. The critics' loss weighs
a pair's errors by generalised least squares, which discounts that common part.
"""

import numpy as np
from torch import Tensor

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.state import saved_as
from pisrl_torch.improve.settings import ReplaySettings


@saved_as("antithetic_pairs", "settings singles noise correlation count")
class AntitheticPairs:
    """The correlation is estimated, as a plant may ignore its seed. At 0 the loss is the usual."""

    def __init__(self, settings: ReplaySettings) -> None:
        self.settings = settings
        self.singles = 0  # good episodes that were not the second of a pair
        self.noise: Tensor | None = None  # [horizon, action] of the next episode, if it ends a pair
        self.correlation, self.count = 0.0, 0

    def begin(self, noise: Tensor, critics_lead: bool) -> None:
        """After a good episode with `noise`, which was not the second of a pair."""
        self.singles += 1
        if critics_lead and self.singles > self.settings.single_episodes:
            self.noise = -noise

    def measure(self, errors: Array) -> None:
        """Update the correlation by the critics' `errors` [2, steps] on a new pair."""
        errors, settings = errors - errors.mean(), self.settings
        found = 2 * errors.prod(0).sum() / (np.square(errors).sum() + 1e-30)
        change = float(np.clip(found, 0, settings.max_correlation)) - self.correlation
        self.count += 1
        self.correlation += change / min(self.count, settings.averaged_pairs)
