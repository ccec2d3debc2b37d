"""Pairs of episodes with one seed and opposite noise, which cancel the plant's own randomness."""

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.state import saved_as
from pisrl_torch.improve.settings import ReplaySettings


@saved_as("twins", "singles noise shared=correlation judged", added={"settings": ReplaySettings()})
class AntitheticPairs:
    """On a plant that ignores its seed the correlation is 0, and pairs count as any episodes."""

    def __init__(self, settings: ReplaySettings) -> None:
        self.settings = settings
        self.singles = self.judged = 0  # episodes and pairs
        self.noise: Array | None = None  # [horizon, action], in sigmas, of an open pair
        self.correlation = 0.0  # of the critics' errors within a new pair

    def begin(self, noise: Array) -> None:
        self.singles += 1
        if self.singles > self.settings.unpaired_episodes:
            self.noise = noise

    def measure(self, errors: Array) -> None:
        """Take in the TD errors [2, steps] of a new pair."""
        errors = errors - errors.mean()
        found = float(2 * errors.prod(0).sum() / ((errors**2).sum() + 1e-30))
        self.judged += 1
        change = min(max(found, 0), self.settings.max_correlation) - self.correlation
        self.correlation += change / min(self.judged, self.settings.pair_window)
