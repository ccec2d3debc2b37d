"""The size of the noise: it starts too small to matter, and climbs while its effect stays small."""

import numpy as np
import torch
from scipy.signal import lfilter
from torch import Tensor

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as
from pisrl_torch.improve.replay import settings
from pisrl_torch.improve.replay.timing import Timing
from pisrl_torch.learning import parameters
from pisrl_torch.learning.base import Setup


@saved_as("regression", "moments causes rows")
class Regression:
    """Least squares in which old rows fade."""

    def __init__(self, causes: int, effects: int) -> None:
        self.moments = np.zeros((causes + effects,) * 2)
        self.causes, self.rows = causes, 0.0

    def add(self, causes: Array, effects: Array, memory: float) -> None:
        rows, kept = torch.from_numpy(np.c_[causes, effects]), np.exp(-len(causes) / memory)
        self.moments = kept * self.moments + (rows.T @ rows).numpy()
        self.rows = kept * self.rows + len(causes)

    def slopes(self, count: int, overlap: float) -> tuple[Array, Array]:
        """[count, effects] each: the first causes' slopes and their standard errors.

        `overlap` rows in a row tell as much as one.
        """
        split = self.causes
        ridge = np.diag(np.where(np.arange(split) < count, 1e-12, 1e-2))
        inverse = torch.from_numpy(self.moments[:split, :split] + ridge).inverse()
        slopes = (inverse @ torch.from_numpy(self.moments[:split, split:])).numpy()
        left = np.diag(self.moments)[split:] - (slopes * self.moments[:split, split:]).sum(0)
        variances = np.outer(inverse.diag()[:count].numpy(), left) / max(self.rows - split, 1)
        return slopes[:count], np.sqrt(overlap * variances.clip(0))


@saved_as(
    "ladder", "top telling free sigma fixed climbing timing effect cost", added={"kick": None}
)
class NoiseSchedule:
    def __init__(self, setup: Setup, timing: Timing) -> None:
        taught = parameters.teacher_actions(setup).double().numpy()
        low, high = (bound.double().numpy() for bound in parameters.working_range(setup))
        # Quantiles, so that rare large actions, such as a pump's meal doses, size nothing.
        spread = np.ptp(np.quantile(taught, [0.1, 0.9], axis=0), axis=0) / 2.56
        headroom = np.median(np.minimum(taught - low, high - taught), axis=0)
        # Noise that is often clipped on one side is a bias. On a bound, there is no other way.
        unclipped = np.maximum(headroom / 2, 0.3 * spread)
        widest = settings.MOST_NOISE * (high - low)
        self.top = np.where(headroom > 1e-6 * (high - low), np.minimum(widest, unclipped), widest)
        self.telling = np.clip(spread, 0.1 * self.top, self.top)  # [action], like the others
        self.free = settings.FREE_NOISE * np.clip(spread, 0.01 * self.top, self.top)
        self.sigma = settings.FIRST_NOISE * self.telling
        self.fixed = setup.config.sigma not in (None, "auto")
        if self.fixed:
            self.sigma = parameters.choose_sigma(setup).double().numpy()
        self.climbing = not self.fixed
        self.timing = timing
        self.effect: Regression | None = None
        self.kick: Regression | None = None  # the same, over one step
        self.cost = Regression(len(spread), 1)

    def draw(self, steps: int, rng: np.random.Generator) -> Tensor:
        """[steps, action], in sigmas. It wanders smoothly, in loud and quiet stretches."""
        kept = 1 - 1 / self.timing.hold
        fresh = (1 - kept**2) ** 0.5
        white = rng.standard_normal((steps, len(self.sigma)))
        white[0] /= fresh
        noise = lfilter([fresh], [1, -kept], white, axis=0).clip(
            -settings.LARGEST_DRAW, settings.LARGEST_DRAW
        )
        stretch = 3 * round(min(self.timing.horizon, steps))
        loudness = settings.QUIETEST ** rng.random(steps // stretch + 2)
        loudness *= rng.random(len(loudness)) >= settings.SILENT_SHARE
        loudness = loudness[(np.arange(steps) + rng.integers(stretch)) // stretch]
        # It swells and fades, as a sudden change would kick a fast value.
        loudness = lfilter([1 - kept], [1, -kept], loudness - loudness[0]) + loudness[0]
        return torch.from_numpy(noise * loudness[:, None])

    def climb(
        self,
        episode: Episode,
        noise: Array,
        keys: Array,
        features: Array,
        spread: float,
        most: Array,
    ) -> None:
        """Move sigma by what `noise` [steps, action] did to the state and the reward.

        `keys` [steps + 1, observation] are the scaled states, and `spread` is the reward's.
        Sigma stays within `most` [action].
        """
        if self.fixed:
            return
        noise = noise * episode.trust.numpy()[:, None] / self.telling
        effect = self._effect(noise, keys, features) * self.sigma / self.telling
        cost = self._cost(noise, episode.rewards.numpy()) * np.square(self.sigma / self.telling)
        affordable = np.sqrt((settings.MOST_COST * spread / len(cost) + 1e-30) / (cost + 1e-60))
        affordable = np.maximum(affordable, self.free / self.sigma)
        allowed = np.minimum(settings.MOST_EFFECT / (effect + 1e-12), affordable)
        growth = np.clip(2 ** min(len(episode) / settings.DOUBLING_STEPS, 9), *settings.GROWTHS)
        sigma = np.minimum(self.sigma * allowed.clip(growth**-0.5, growth), self.top).clip(max=most)
        self.climbing &= bool((sigma > self.sigma * growth**0.5).any())
        self.sigma = sigma

    def _effect(self, noise: Array, keys: Array, features: Array) -> Array:
        """[action]: how far a unit of noise surely moves the axes that it moves most."""
        look = min(self.timing.look, len(noise))
        shape = (noise.shape[1] + features.shape[1] + 1, keys.shape[1])
        self.effect, self.kick = self.effect or Regression(*shape), self.kick or Regression(*shape)
        effects = []
        # A teacher's integrator hides from a look-ahead what noise does to a fast value at once.
        for regression, steps in ((self.effect, look), (self.kick, 1)):
            held = lfilter(np.ones(steps) / steps, [1], noise, axis=0)[steps - 1 :]
            causes = np.c_[held, features[: len(held)], np.ones(len(held))]
            regression.add(causes, keys[steps:] - keys[:-steps], settings.EVIDENCE_STEPS)
            slopes, errors = regression.slopes(noise.shape[1], steps)
            effects.append(np.sqrt((slopes**2 - errors**2).clip(0)))
        return np.quantile(np.maximum(*effects), 0.75, axis=1)

    def _cost(self, noise: Array, rewards: Array) -> Array:
        """[action]: the reward that a squared unit of noise surely costs a step."""
        hold = self.timing.hold
        power = lfilter([1 / hold], [1, 1 / hold - 1], np.square(noise), axis=0)
        # Within the episode alone, or whatever else changes as sigma climbs would be its cost.
        both = np.c_[power, rewards][: max(len(rewards) - 1, 1)]
        both -= both.mean(0)
        self.cost.add(both[:, :-1], both[:, -1], 3 * settings.EVIDENCE_STEPS)
        slopes, errors = self.cost.slopes(noise.shape[1], 2 * hold)
        return (-slopes - errors)[:, 0].clip(0)
