"""Features that learn what a quadratic value function leaves out."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import silu

from pisrl_torch.core.seeding import normals
from pisrl_torch.core.state import saved_as

WIDTH = 64
MINIBATCH = 256
LEARNING_RATE = 5e-3


@saved_as("learned_features", "centre scale weights")
@dataclass(frozen=True)
class LearnedFeatures:
    """Two hidden layers. Their weights are one tensor, so that a step is a few operations."""

    centre: Tensor  # [observation]
    scale: Tensor  # [observation]
    weights: Tensor  # [observation + 1 + WIDTH + 1 + 1, WIDTH]: two layers with biases, a readout

    @classmethod
    def random(cls, centre: Tensor, scale: Tensor, rng: np.random.Generator) -> "LearnedFeatures":
        axes = len(centre)
        first = normals(rng, axes + 1, WIDTH) * (2 / axes) ** 0.5
        second = normals(rng, WIDTH + 1, WIDTH) * (2 / WIDTH) ** 0.5
        return cls(centre, scale, torch.cat([first, second, torch.zeros(1, WIDTH)]))

    def __call__(self, observations: Tensor) -> Tensor:
        """[n, observation] -> [n, WIDTH]"""
        return _hidden(self.weights, (observations - self.centre) * self.scale)

    def fitted(self, observations: Tensor, targets: Tensor, picks: Tensor) -> "LearnedFeatures":
        """After a step of Adam towards `targets` [n] for each column of `picks` [batch, steps].

        Adam is written out, as `torch.vmap` cannot batch torch.optim over runs.
        """
        z = (observations - self.centre) * self.scale
        targets = (targets - targets.mean()) / (targets.std() + 1e-30)
        weights, steps = self.weights, picks.shape[1]
        mean = square = torch.zeros_like(weights)
        for step, rows in enumerate(picks.T, 1):
            gradient = torch.func.grad(_loss)(weights, z[rows], targets[rows])
            mean = mean.lerp(gradient, 0.1)
            square = square.lerp(gradient.square(), 1 / min(step, 100))
            rate = LEARNING_RATE * (1 - step / (steps + 1))
            weights = weights - rate * mean / (square.sqrt() + 1e-8)
        return replace(self, weights=weights)


def _hidden(weights: Tensor, z: Tensor) -> Tensor:
    axes = z.shape[1]
    middle = silu(z @ weights[:axes] + weights[axes])
    return silu(middle @ weights[axes + 1 : -2] + weights[-2])


def _loss(weights: Tensor, z: Tensor, targets: Tensor) -> Tensor:
    """The variance of the errors, as the value function fits its own constant."""
    return (_hidden(weights, z) @ weights[-1] - targets).var()
