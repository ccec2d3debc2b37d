"""Exploration steps, collected until there are enough for an update."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as

BATCH_STEPS = 400


@saved_as("explored_steps", "states noise advantages")
class Steps(NamedTuple):
    states: Tensor  # [n, observation]
    noise: Tensor  # [n, action], in sigmas; 0 where the teacher acted alone
    advantages: Tensor  # [n]


@saved_as("batch", "episodes")
class Batch:
    def __init__(self) -> None:
        self.episodes: list[Steps] = []

    def is_full(self, least: int = 0) -> bool:
        return sum([it.states.shape[0] for it in self.episodes]) >= max(least, BATCH_STEPS)

    def add(self, episode: Episode, noise: Tensor, sigma: Tensor, advantages: Tensor) -> None:
        in_sigmas = noise.numpy()[: len(episode)] / np.maximum(sigma.numpy(), 1e-30)
        in_sigmas *= episode.trust.numpy()[:, None] > 0
        self.episodes.append(Steps(episode.states, torch.from_numpy(in_sigmas), advantages))

    def take(self) -> Steps:
        episodes, self.episodes = self.episodes, []
        if len(episodes) == 1:
            return episodes[0]
        return Steps(*map(torch.cat, zip(*episodes, strict=True)))
