"""A small network: one hidden layer beside a direct linear path."""

from dataclasses import dataclass

import torch
from torch import Tensor

from pisrl_torch.storage.registry import stored


def squash(x: Tensor) -> Tensor:
    """A sigmoid like tanh that compiles to vector instructions."""
    return x * torch.rsqrt(1 + x * x)


@stored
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
