"""A small network: one hidden layer beside a direct linear path."""

from dataclasses import dataclass

import torch
from torch import Tensor

from pisrl_torch.core.state import saved_as


def squash(x: Tensor) -> Tensor:
    """A sigmoid like tanh that compiles to vector instructions."""
    return x * torch.rsqrt(1 + x * x)


@saved_as("network", "centre scale hidden bias readout")
@dataclass(frozen=True)
class Network:
    """output = [1, z, squash(z @ hidden + bias)] @ readout, with z = (x - centre) * scale.

    The tensors are float32. They may share leading dimensions, which makes a stack of networks.
    """

    centre: Tensor  # [1, observation]
    scale: Tensor  # [1, observation]
    hidden: Tensor  # [observation, units]
    bias: Tensor  # [1, units]
    readout: Tensor  # [1 + observation + units, action]

    def features(self, observations: Tensor) -> Tensor:
        """[n, observation] -> [n, 1 + observation + units], in the observations' precision."""
        z = (observations - self.centre) * self.scale
        units = squash(z @ self.hidden.to(z.dtype) + self.bias)
        return torch.cat([torch.ones_like(z[..., :1]), z, units], dim=-1)

    def __call__(self, observations: Tensor) -> Tensor:
        """[n, observation] -> [n, action]"""
        return self.features(observations) @ self.readout.to(observations.dtype)


NORM_FLOOR = 1e-5  # added to a layer's variance


@saved_as("deep_network", "centre mix shift first second last")
@dataclass(frozen=True)
class DeepNetwork:
    """Two hidden layers on the observation and the teacher's action. The tensors are float32.

    features = asinh((inputs - centre) @ mix + shift)
    hidden   = relu(norm([features, 1] @ first)), then relu(norm([hidden, 1] @ second))
    output   = [hidden, 1] @ last

    `norm` takes away the mean over the units, and divides by sqrt(their variance + NORM_FLOOR).
    """

    centre: Tensor  # [1, observation + action]
    mix: Tensor  # [observation + action, features]
    shift: Tensor  # [1, features]
    first: Tensor  # [features + 1, units]; in each layer the last row is the bias
    second: Tensor  # [units + 1, units]
    last: Tensor  # [units + 1, action]

    def __call__(self, observations: Tensor, teacher_action: Tensor) -> Tensor:
        """[n, observation], [n, action] -> [n, action], in the observations' precision."""
        x = torch.cat([observations, teacher_action], dim=-1)
        x = ((x - self.centre) @ self.mix.to(x.dtype) + self.shift).asinh()
        for layer in (self.first, self.second, self.last):
            x = x @ layer[..., :-1, :].to(x.dtype) + layer[..., -1:, :]
            if layer is not self.last:
                x = torch.nn.functional.layer_norm(x, x.shape[-1:], eps=NORM_FLOOR).relu()
        return x
