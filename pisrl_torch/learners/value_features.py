"""Features that learn what a quadratic value function leaves out."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import silu

from pisrl_torch.seeding import normals
from pisrl_torch.storage.registry import stored

WIDTH = 64
MINIBATCH = 256
RATE = 5e-3


@stored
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

    def fitted(
        self, observations: Tensor, targets: Tensor, steps: int, rng: np.random.Generator
    ) -> "LearnedFeatures":
        """After `steps` of Adam towards `targets` [n].

        Adam is written out, as the first use of torch.optim costs seconds of imports.
        """
        z = (observations - self.centre) * self.scale
        targets = (targets - targets.mean()) / (targets.std() + 1e-30)
        weights = self.weights.clone().requires_grad_()
        mean, square = torch.zeros_like(self.weights), torch.zeros_like(self.weights)
        picks = torch.from_numpy(rng.integers(len(z), size=(steps, MINIBATCH)))
        with torch.enable_grad():
            for step, rows in enumerate(picks, 1):
                errors = _hidden(weights, z[rows]) @ weights[-1] - targets[rows]
                (gradient,) = torch.autograd.grad(errors.var(), weights)
                mean.lerp_(gradient, 0.1)
                square.lerp_(gradient.square(), 1 / min(step, 100))
                rate = RATE * (1 - step / (steps + 1))
                weights.data.addcdiv_(mean, square.sqrt() + 1e-8, value=-rate)
        return replace(self, weights=weights.detach())


def _hidden(weights: Tensor, z: Tensor) -> Tensor:
    first, first_bias, second, second_bias, _ = weights.split([z.shape[1], 1, WIDTH, 1, 1])
    return silu(torch.addmm(second_bias, silu(torch.addmm(first_bias, z, first)), second))
