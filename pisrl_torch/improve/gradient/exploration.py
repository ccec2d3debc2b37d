"""Adaptive noise: it grows until it has a measurable cost, and shrinks after a near miss."""

import numpy as np
import torch
from torch import Tensor

from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as
from pisrl_torch.improve.settings import GradientSettings
from pisrl_torch.learning import equations, parameters
from pisrl_torch.learning.base import Setup


@saved_as(
    "exploration",
    "width limit longest_hold widest narrowest caution failures near_misses teacher_episodes",
    "teacher_failures episodes last_failure returns shares",
    added={"settings": GradientSettings()},
)
class Exploration:
    """Sigma is each action's width, which follows its cost, times one factor of caution.

    Noise that would be wider than the limit is held for several steps instead. On a slow system,
    k equal draws move the state as far as k independent ones that are sqrt(k) times as wide.
    """

    def __init__(self, setup: Setup, settings: GradientSettings) -> None:
        self.settings = settings
        low, high = parameters.working_range(setup)
        span, std = high - low, parameters.teacher_actions(setup).std(dim=0, correction=0)
        constant = std <= 1e-6 * span
        initial = (settings.initial_sigma * std).clamp(
            settings.initial_range_share[0] * span, settings.initial_range_share[1] * span
        )
        self.width = torch.where(constant, settings.constant_action_share * span, initial)
        self.limit = settings.max_range_share * span
        self.longest_hold = settings.max_hold
        if setup.config.sigma not in (None, "auto"):
            self.width = self.limit = parameters.choose_sigma(setup)
            self.longest_hold = 1
        self.widest = torch.where(constant, self.limit, self.width)
        self.allow(std)
        self.narrowest = self.width / 3
        self.caution = 1.0
        self.failures = self.near_misses = 0
        self.teacher_episodes = len(setup.teacher_episodes)
        self.teacher_failures = sum(e.failed for e in setup.teacher_episodes)
        self.episodes = 0  # the safe ones, in which `last_failure` counts too
        self.last_failure = -settings.window_episodes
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
        """Say whether it was normal. A near miss is an outlier in the return, or in the teacher's
        share of the actions."""
        total, share = episode.total_reward, 1 - float(episode.trust.mean())
        normal = len(self.returns) < 5 or (
            total >= min(*self.returns, equations.usual_floor(self.returns, 8))
            and share <= max(*self.shares, 2 * float(np.median(self.shares)) + 0.1)
        )
        self.returns = [*self.returns, total][-self.settings.window_episodes :]
        self.shares = [*self.shares, share][-self.settings.window_episodes :]
        self.episodes += 1
        own_failures = max(self.failures - self.teacher_failure_rate * self.episodes, 0)
        self.near_misses += not normal
        self._scale(
            1 + self.settings.recovery / (1 + own_failures)
            if normal
            else self.settings.near_miss_factor
        )
        return normal

    def allow(self, std: Tensor) -> None:
        """Noise may reach a few times the `std` [action] of a controller that proved safe."""
        most = self.limit * self.longest_hold**0.5
        self.widest = torch.maximum(self.widest, self.settings.max_sigma * std).clamp(max=most)

    def after_failure(self) -> bool:
        """Say whether it came too soon after the last for the teacher or chance to explain."""
        gap = self.episodes - self.last_failure
        self.failures, self.last_failure = self.failures + 1, self.episodes
        self._scale(self.settings.failure_factor)
        return gap < self.settings.window_episodes and (gap + 1) * self.teacher_failure_rate < 0.2

    def tune(self, noise: Tensor, advantages: Tensor, episodes: int) -> None:
        """Widen each action's noise [n, action], given in sigmas, until it reaches its cost.

        Where larger noise went with smaller `advantages` [n], that slope is its cost.
        """
        cost = -((noise.square() - 1) * (noise != 0)).T @ advantages / (2 * len(noise))
        rate = min(self.settings.sigma_rate * episodes, self.settings.max_sigma_rate)
        change = rate * (1 - cost / (self.settings.noise_cost * self.caution**2)).clamp(-4, 4)
        self.width = (self.width * change.exp()).clamp(self.narrowest, self.widest)

    def _scale(self, factor: float) -> None:
        self.caution = min(max(self.caution * factor, self.settings.min_factor), 1.0)
