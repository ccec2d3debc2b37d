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
RATE = 5e-3

Layers = tuple[Tensor, Tensor, Tensor, Tensor, Tensor]
_through_silu = torch.ops.aten.silu_backward.default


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
        first, first_bias, second, second_bias, _ = _layers(self.weights)
        z = (observations - self.centre) * self.scale
        middle = silu(torch.addmm(first_bias, z, first), inplace=True)
        return silu(torch.addmm(second_bias, middle, second), inplace=True)

    def fitted(self, observations: Tensor, targets: Tensor, picks: Tensor) -> "LearnedFeatures":
        """After a step of Adam towards `targets` [n] for each column of `picks` [batch, steps].

        Adam is written out, as the first use of torch.optim costs seconds of imports.
        """
        z = (observations - self.centre) * self.scale
        targets = (targets - targets.mean()) / (targets.std() + 1e-30)
        weights, steps = self.weights.clone(), picks.shape[1]
        mean = square = torch.zeros_like(weights)
        layers, rows = _layers(weights), picks.T.contiguous()
        for step, (inputs, wanted) in enumerate(zip(z[rows], targets[rows], strict=True), 1):
            gradient = _gradient(layers, inputs, wanted)
            mean = mean.lerp(gradient, 0.1)
            square = square.lerp(gradient.square(), 1 / min(step, 100))
            weights.sub_(mean / square.sqrt().add_(1e-8), alpha=RATE * (1 - step / (steps + 1)))
        return replace(self, weights=weights)


def _layers(weights: Tensor) -> Layers:
    """Views: a matrix and a bias for each of two layers, and the readout."""
    axes = len(weights) - WIDTH - 3
    return weights[:axes], weights[axes], weights[axes + 1 : -2], weights[-2], weights[-1]


def _gradient(layers: Layers, z: Tensor, targets: Tensor) -> Tensor:
    """Of the errors' variance, in the shape of the weights. Autograd takes twice as long."""
    first, first_bias, second, second_bias, readout = layers
    early = torch.addmm(first_bias, z, first)
    middle = silu(early)
    late = torch.addmm(second_bias, middle, second)
    hidden = silu(late)
    errors = torch.addmv(targets, hidden, readout, beta=-1)
    errors.sub_(errors.mean()).mul_(2 / (len(z) - 1))
    at_late = _through_silu(torch.outer(errors, readout), late)
    at_early = _through_silu(at_late @ second.T, early)
    first_slopes = z.T @ at_early, at_early.sum(0, keepdim=True)
    second_slopes = middle.T @ at_late, at_late.sum(0, keepdim=True)
    return torch.cat([*first_slopes, *second_slopes, errors[None] @ hidden])
