"""The exploration noise. Sigma starts small, and grows while its effect and cost stay small."""

import numpy as np
import torch
from scipy.signal import lfilter

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as
from pisrl_torch.improve.settings import NoiseSettings
from pisrl_torch.improve.timing import Timing
from pisrl_torch.learning import parameters
from pisrl_torch.learning.base import Setup

MAX_DRAW = 2.5  # standard deviations


def correlated_noise(shape: tuple[int, ...], hold: float, rng: np.random.Generator) -> Array:
    """A stationary AR(1) process along the first axis, with variance 1 and time constant `hold`."""
    pole = 1 - 1 / hold
    gain, white = (1 - pole**2) ** 0.5, rng.standard_normal(shape)
    white[0] /= gain
    return lfilter([gain], [1, -pole], white, axis=0).clip(-MAX_DRAW, MAX_DRAW)


@saved_as("regression", "moments causes=inputs rows")
class Regression:
    """Least squares with exponential forgetting."""

    def __init__(self, inputs: int, outputs: int) -> None:
        self.moments = np.zeros((inputs + outputs,) * 2)
        self.inputs, self.rows = inputs, 0.0

    def add(self, inputs: Array, outputs: Array, window: float) -> None:
        rows, kept = torch.from_numpy(np.c_[inputs, outputs]), np.exp(-len(inputs) / window)
        self.moments = kept * self.moments + (rows.T @ rows).numpy()
        self.rows = kept * self.rows + len(inputs)

    def slopes(self, count: int, overlap: float) -> tuple[Array, Array]:
        """[count, outputs] each: the slopes of the first inputs, and their standard errors.

        `overlap` successive rows count as one independent sample.
        """
        split = self.inputs
        ridge = np.diag(np.where(np.arange(split) < count, 1e-12, 1e-2))
        inverse = torch.from_numpy(self.moments[:split, :split] + ridge).inverse()
        slopes = (inverse @ torch.from_numpy(self.moments[:split, split:])).numpy()
        residual = np.diag(self.moments)[split:] - (slopes * self.moments[:split, split:]).sum(0)
        variances = np.outer(inverse.diag()[:count].numpy(), residual) / max(self.rows - split, 1)
        return slopes[:count], np.sqrt(overlap * variances.clip(0))


@saved_as(
    "ladder",
    "top=max_sigma telling=action_scale free=free_sigma sigma fixed climbing=growing timing",
    "effect cost kick=one_step_effect",
    added={"kick": None, "settings": NoiseSettings()},
)
class NoiseSchedule:
    """Sigma, its bounds and `action_scale` are [action]."""

    def __init__(self, setup: Setup, timing: Timing, settings: NoiseSettings) -> None:
        self.timing, self.settings = timing, settings
        actions = parameters.teacher_actions(setup).double().numpy()
        low, high = (bound.double().numpy() for bound in parameters.working_range(setup))
        # From quantiles, so that rare large actions, such as a pump's meal doses, do not count.
        std = np.ptp(np.quantile(actions, [0.1, 0.9], axis=0), axis=0) / 2.56
        headroom = np.median(np.minimum(actions - low, high - actions), axis=0)
        # Noise that is often clipped on one side is a bias. It is unavoidable only on a bound.
        widest = settings.max_sigma * (high - low)
        unclipped = np.minimum(widest, np.maximum(headroom / 2, 0.3 * std))
        self.max_sigma = most = np.where(headroom > 1e-6 * (high - low), unclipped, widest)
        self.action_scale = np.clip(std, 0.1 * most, most)
        self.free_sigma = settings.free_sigma * np.clip(std, 0.01 * most, most)
        self.sigma = settings.initial_sigma * self.action_scale
        self.fixed = setup.config.sigma not in (None, "auto")
        if self.fixed:
            self.sigma = parameters.choose_sigma(setup).double().numpy()
        self.growing = not self.fixed
        self.effect: Regression | None = None  # of the noise on the state, over n steps
        self.one_step_effect: Regression | None = None
        self.cost = Regression(len(std), 1)

    def adapt(
        self,
        episode: Episode,
        noise: Array,
        states: Array,
        features: Array,
        reward_std: float,
        rate_limit: Array,
    ) -> None:
        """Move sigma by what `noise` [steps, action] did to the state and the reward.

        `states` [steps + 1, observation] are standardised. `rate_limit` [action] is the guard's.
        """
        if self.fixed:
            return
        settings, relative = self.settings, self.sigma / self.action_scale
        noise = noise * episode.trust.numpy()[:, None] / self.action_scale
        effect = self._effect(noise, states, features) * relative
        cost = self._cost(noise, episode.rewards.numpy()) * np.square(relative)
        affordable = np.sqrt((settings.max_cost * reward_std / len(cost) + 1e-30) / (cost + 1e-60))
        affordable = np.maximum(affordable, self.free_sigma / self.sigma)
        allowed = np.minimum(settings.max_effect / (effect + 1e-12), affordable)
        doublings = min(len(episode) / settings.doubling_steps, 9)
        growth = np.clip(2**doublings, *settings.growth_range)
        sigma = np.minimum(self.sigma * allowed.clip(growth**-0.5, growth), self.max_sigma)
        sigma = sigma.clip(max=settings.max_pushes * rate_limit)
        self.growing &= bool((sigma > self.sigma * growth**0.5).any())
        self.sigma = sigma

    def _effect(self, noise: Array, states: Array, features: Array) -> Array:
        """[action]: a lower bound on how far a unit of noise moves the most sensitive values."""
        shape = (noise.shape[1] + features.shape[1] + 1, states.shape[1])
        self.effect = self.effect or Regression(*shape)
        self.one_step_effect = self.one_step_effect or Regression(*shape)
        n_steps, effects = min(self.timing.n_steps, len(noise)), []
        # Over n steps, a teacher's integrator hides what the noise does to a fast value.
        for regression, steps in ((self.effect, n_steps), (self.one_step_effect, 1)):
            mean_noise = lfilter(np.ones(steps) / steps, [1], noise, axis=0)[steps - 1 :]
            inputs = np.c_[mean_noise, features[: len(mean_noise)], np.ones(len(mean_noise))]
            regression.add(inputs, states[steps:] - states[:-steps], self.settings.window_steps)
            slopes, errors = regression.slopes(noise.shape[1], steps)
            effects.append(np.sqrt((slopes**2 - errors**2).clip(0)))
        return np.quantile(np.maximum(*effects), 0.75, axis=1)

    def _cost(self, noise: Array, rewards: Array) -> Array:
        """[action]: a lower bound on the reward that a squared unit of noise costs a step."""
        hold = self.timing.hold
        power = lfilter([1 / hold], [1, 1 / hold - 1], np.square(noise), axis=0)
        # Centred within the episode, so that learning is not taken for an effect of sigma.
        both = np.c_[power, rewards][: max(len(rewards) - 1, 1)]
        both -= both.mean(0)
        self.cost.add(both[:, :-1], both[:, -1], 3 * self.settings.window_steps)
        slopes, errors = self.cost.slopes(noise.shape[1], 2 * hold)
        return (-slopes - errors)[:, 0].clip(0)
