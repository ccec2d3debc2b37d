"""The correction as the model-based update trains it: a `DeepNetwork` in the dataset's scales."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import layer_norm

from pisrl_torch.core.state import saved_as
from pisrl_torch.improve.rehearsal.adam import minimise
from pisrl_torch.improve.rehearsal.dataset import Scales
from pisrl_torch.improve.replay.backprop import UNITS
from pisrl_torch.policy.network import NORM_FLOOR, DeepNetwork

WHITENING_FLOOR = 0.2  # the standard deviation below which a direction is magnified no further
DISTIL_UPDATES = 600


@saved_as("rehearsal_actor", "first first_bias second second_bias last last_bias")
class Actor(NamedTuple):
    first: Tensor  # [features, units]
    first_bias: Tensor  # [1, units]
    second: Tensor
    second_bias: Tensor
    last: Tensor  # [units, action]
    last_bias: Tensor

    def __call__(self, features: Tensor) -> Tensor:
        """[runs, rows, features] -> [runs, rows, action], for the stacked actors of runs."""
        x = torch.baddbmm(self.first_bias, features, self.first)
        x = layer_norm(x, (UNITS,), eps=NORM_FLOOR).relu()
        x = torch.baddbmm(self.second_bias, x, self.second)
        x = layer_norm(x, (UNITS,), eps=NORM_FLOOR).relu()
        return torch.baddbmm(self.last_bias, x, self.last)

    def scaled(self, share: float) -> "Actor":
        return self._replace(last=self.last * share, last_bias=self.last_bias * share)

    def towards(self, other: "Actor", share: float | Tensor) -> "Actor":
        return Actor(*(own + share * (new - own) for own, new in zip(self, other, strict=True)))


def zero_actor(inputs: Tensor, errors: Tensor, rng: np.random.Generator) -> tuple[Tensor, Actor]:
    """A mix [observation + action + 1, features] of the inputs, and an actor that gives zero.

    `inputs` are [rows, observation + action], and `errors` [observation + 1, errors].
    """
    std, mean = torch.std_mean(inputs, 0)
    scale = torch.where(std > 1e-5, 1 / std, 0)
    scores = ((inputs - mean) * scale).double()
    values, vectors = torch.linalg.eigh(scores.T @ scores / len(scores))
    white = vectors / (values.clamp(min=0) + WHITENING_FLOOR**2).sqrt() @ vectors.T
    mix = 0.35 * scale[:, None] * (torch.eye(len(mean)) + white.float())
    actions = len(mean) + 1 - len(errors)
    errors = torch.cat([errors[:-1], errors.new_zeros(actions, errors.shape[1]), errors[-1:]])
    mix = torch.cat([torch.cat([mix, -mean[None] @ mix]), errors], 1)

    def random(rows: int, size: float = 1.0) -> Tensor:
        return torch.from_numpy(rng.standard_normal((rows, UNITS), np.float32)) * size / rows**0.5

    hidden = random(mix.shape[1]), random(1, 0.7), random(UNITS), random(1, 0.1)
    return mix, Actor(*hidden, torch.zeros(UNITS, actions), torch.zeros(1, actions))


def as_network(mix: Tensor, actor: Actor, scales: Scales) -> DeepNetwork:
    centre, std, unit = _sizes(scales)
    mix, layers = mix.cpu(), [part.cpu() for part in actor]
    first, second, last = (torch.cat(layers[n : n + 2]) for n in (0, 2, 4))
    return DeepNetwork(centre, mix[:-1] / std.T, mix[-1:], first, second, last * unit)


def from_network(network: DeepNetwork, scales: Scales) -> tuple[Tensor, Actor]:
    centre, std, unit = _sizes(scales)
    shift = network.shift + (centre - network.centre) @ network.mix
    layers = network.first, network.second, network.last / unit
    parts = (part.clone() for layer in layers for part in (layer[:-1], layer[-1:]))
    return torch.cat([network.mix * std.T, shift]), Actor(*parts)


def _sizes(scales: Scales) -> list[Tensor]:
    parts = np.r_[scales.centre, scales.action_centre], np.r_[scales.std, scales.unit], scales.unit
    return [torch.from_numpy(part).float()[None] for part in parts]


def distil(
    network: DeepNetwork,
    template: DeepNetwork,
    states: Tensor,
    teacher_actions: Tensor,
    rng: np.random.Generator,
) -> DeepNetwork:
    """A network on the features of `template` that acts as `network` does in `states`."""
    targets = network(states, teacher_actions)
    size = targets.square().mean(0).sqrt() + 1e-9
    features = (
        (torch.cat([states, teacher_actions], 1) - template.centre) @ template.mix + template.shift
    ).asinh()
    batches = torch.from_numpy(rng.integers(len(targets), size=(DISTIL_UPDATES, 1, 256)))

    def loss(layers: list[Tensor], n: int) -> Tensor:
        return (Actor(*layers)(features[batches[n]]) - targets[batches[n]] / size).square().mean()

    layers = template.first, template.second, 0 * template.last
    start = [part[None] for layer in layers for part in (layer[:-1], layer[-1:])]
    parts = minimise(loss, start, np.linspace(0.01, 0, DISTIL_UPDATES).tolist())
    first, second, last = (torch.cat(parts[n : n + 2], 1)[0] for n in (0, 2, 4))
    return DeepNetwork(template.centre, template.mix, template.shift, first, second, last * size)
