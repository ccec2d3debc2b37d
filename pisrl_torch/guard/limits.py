"""Limits on single observed values, named by the user or met in a failure."""

import numpy as np

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as
from pisrl_torch.plants.base import Spec

SIDES = np.array([[-1.0], [1.0]])
# Of the way from the worst value survived to the failure. The limit may lie anywhere between.
GUESS = 0.25


def extremes(states: Array) -> Array:
    """[(low, high), observation] of `states` [steps, observation], with the low side negated."""
    return np.array([-states.min(0), states.max(0)], float)


@saved_as("limits", "usual survived named met")
class Limits:
    """Each array is [(low, high), observation], and its low side is negated: more is worse."""

    def __init__(self, spec: Spec, episodes: list[Episode]) -> None:
        lived = [episode for episode in episodes if not episode.failed] or episodes
        # A value taken from `info` may be missing at the start.
        states = np.concatenate([episode.observations.numpy()[1:] for episode in lived])
        self.usual = SIDES * np.quantile(states, [0.02, 0.98], axis=0)
        self.survived = np.full_like(self.usual, -np.inf)
        self.named, self.met = np.full((2, *self.usual.shape), np.inf)
        for axis, *sides in spec.limits:
            for side, limit in enumerate(sides):
                if limit is not None:
                    self.named[side, axis] = SIDES[side, 0] * limit
        for episode in sorted(episodes, key=lambda episode: episode.failed):
            self.learn(episode)

    def learn(self, episode: Episode) -> None:
        self.survived, self.met = self._after(episode)

    def explains(self, episode: Episode) -> bool:
        """Whether the episode failed at a limit that is not known yet."""
        met = self._after(episode)[1]
        return bool((np.isfinite(met) & ~np.isfinite(self.known())).any())

    def known(self) -> Array:
        """The named limits, those that were met, and their likely mirror images.

        A value that swings about zero, such as a current or a tilt, mostly has the same limit on
        both sides. That is assumed until a state beyond it is survived.
        """
        met = self.survived + GUESS * (self.met - self.survived)
        swings = (self.survived > 0).all(0) & (self.met[::-1] > self.survived)
        mirrored = np.where(swings, np.maximum(met[::-1], self.survived), np.inf)
        return np.minimum(self.named, np.where(np.isfinite(self.met), met, mirrored))

    def _after(self, episode: Episode) -> tuple[Array, Array]:
        """If a value crossed a limit, the failure lies further out in it than any state before.

        Other values may do so by chance, and their limits go once a state beyond them is survived.
        """
        states = episode.observations.numpy()
        survived = np.maximum(self.survived, extremes(states[: len(states) - episode.failed]))
        met = np.where(self.met < survived, np.inf, self.met)
        last = SIDES * states[-1]
        if episode.failed and not (last >= self.named).any():
            met = np.where(last > survived, np.minimum(met, last), met)
        return survived, met
