"""Exploration that tunes itself: wider while all is calm, narrower after a near miss."""

import numpy as np
import torch
from torch import Tensor

from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as
from pisrl_torch.improve.gradient import settings
from pisrl_torch.learning import equations, parameters
from pisrl_torch.learning.base import Setup


@saved_as(
    "exploration",
    "width limit longest_hold widest narrowest caution failures near_misses teacher_episodes",
    "teacher_failures episodes last_failure returns shares",
)
class Exploration:
    """Sigma is each action's width, which follows its cost, times one factor of caution.

    Noise that would be wider than the limit is held for several steps instead. On a slow system,
    k equal draws move the state as far as k independent ones that are sqrt(k) times as wide.
    """

    def __init__(self, setup: Setup) -> None:
        low, high = parameters.working_range(setup)
        span, spread = high - low, parameters.teacher_actions(setup).std(dim=0, correction=0)
        still = spread <= 1e-6 * span
        usual = (settings.FIRST_SPREADS * spread).clamp(
            settings.FIRST_SHARES[0] * span, settings.FIRST_SHARES[1] * span
        )
        self.width = torch.where(still, settings.FIRST_SHARE_IF_STILL * span, usual)
        self.limit = settings.MOST_SHARE * span
        self.longest_hold = settings.LONGEST_HOLD
        if setup.config.sigma not in (None, "auto"):
            self.width = self.limit = parameters.choose_sigma(setup)
            self.longest_hold = 1
        self.widest = torch.where(still, self.limit, self.width)
        self.allow(spread)
        self.narrowest = self.width / 3
        self.caution = 1.0
        self.failures = self.near_misses = 0
        self.teacher_episodes = len(setup.teacher_episodes)
        self.teacher_failures = sum(e.failed for e in setup.teacher_episodes)
        self.episodes, self.last_failure = 0, -settings.REMEMBERED  # counted in safe episodes
        self.returns: list[float] = []  # of the recent ones
        self.shares: list[float] = []  # the teacher's, in each of them

    @property
    def sigma(self) -> Tensor:
        """[action]"""
        return torch.minimum(self.width, self.limit) * self.caution

    @property
    def holds(self) -> Tensor:
        """[action]: for how many steps each draw of noise lasts."""
        return (self.width / self.limit.clamp(min=1e-30)).square().round().clamp(min=1).long()

    @property
    def teacher_failure_rate(self) -> float:
        return self.teacher_failures / self.teacher_episodes

    def draw(self, steps: int, rng: np.random.Generator) -> Tensor:
        """[steps, action]"""
        noise, holds = equations.gaussian_noise(self.sigma, steps, rng), self.holds
        if holds.max() == 1:
            return noise
        shifts = torch.from_numpy(rng.integers(holds.numpy()))
        return noise.gather(0, (torch.arange(steps)[:, None] + shifts) // holds)

    def first_steps(self, noise: Tensor) -> Tensor:
        """`noise` [steps, action], but 0 where a draw is only held.

        The states there already depend on the draw, so only its first step scores it fairly.
        """
        if self.holds.max() == 1:
            return noise
        return torch.cat([noise[:1], noise[1:] * (noise[1:] != noise[:-1])])

    def after_teacher_episode(self, episode: Episode) -> None:
        self.teacher_episodes += 1
        self.teacher_failures += episode.failed

    def after_safe_episode(self, episode: Episode) -> bool:
        """Say whether it was calm. A near miss is a return or a need for the teacher that lies
        far out of the usual."""
        total, share = episode.total_reward, 1 - float(episode.trust.mean())
        calm = len(self.returns) < 5 or (
            total >= min(*self.returns, equations.usual_floor(self.returns, 8))
            and share <= max(*self.shares, 2 * float(np.median(self.shares)) + 0.1)
        )
        self.returns = [*self.returns, total][-settings.REMEMBERED :]
        self.shares = [*self.shares, share][-settings.REMEMBERED :]
        self.episodes += 1
        own_failures = max(self.failures - self.teacher_failure_rate * self.episodes, 0)
        self.near_misses += not calm
        self._scale(
            1 + settings.RECOVERY / (1 + own_failures) if calm else settings.AFTER_NEAR_MISS
        )
        return calm

    def allow(self, spread: Tensor) -> None:
        """Noise may reach a few times the `spread` [action] of a controller that proved safe."""
        most = self.limit * self.longest_hold**0.5
        self.widest = torch.maximum(self.widest, settings.MOST_SPREADS * spread).clamp(max=most)

    def after_failure(self) -> bool:
        """Say whether it came too soon after the last to be put down to the teacher or to luck."""
        gap = self.episodes - self.last_failure
        self.failures, self.last_failure = self.failures + 1, self.episodes
        self._scale(settings.AFTER_FAILURE)
        return gap < settings.REMEMBERED and (gap + 1) * self.teacher_failure_rate < 0.2

    def tune(self, noise: Tensor, advantages: Tensor, episodes: int) -> None:
        """Widen each action's noise [n, action], given in sigmas, until it costs settings.WORTH.

        Where larger noise went with smaller `advantages` [n], that slope is its cost.
        """
        cost = -((noise.square() - 1) * (noise != 0)).T @ advantages / (2 * len(noise))
        pace = min(settings.GROWTH * episodes, settings.FASTEST_GROWTH)
        change = pace * (1 - cost / (settings.WORTH * self.caution**2)).clamp(-4, 4)
        self.width = (self.width * change.exp()).clamp(self.narrowest, self.widest)

    def _scale(self, factor: float) -> None:
        self.caution = min(max(self.caution * factor, settings.LEAST_CAUTION), 1.0)
