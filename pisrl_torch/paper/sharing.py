"""Adds a network's output to every case's action, in one compiled pass over the base."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pisrl_torch.core import simd
from pisrl_torch.core.compiling import compile_cached
from pisrl_torch.learning import products
from pisrl_torch.learning.products import ROWS, multiply_transposed
from pisrl_torch.policy.network import Network

BLOCK = 128  # cases; they are the innermost axis, so the loops become vector instructions

Floats = NDArray[np.float32]


def _add_outputs(
    states: Floats, actions: Floats, centre: Floats, scale: Floats, hidden: Floats, readout: Floats
) -> None:
    inputs, units = hidden.shape
    features = np.ones((inputs + units, BLOCK), np.float32)
    sums, squashed = np.empty((readout.shape[1], BLOCK), np.float32), features[inputs:]
    flat, one = squashed.reshape(-1), np.float32(1)
    for start in range(0, len(states), BLOCK):
        count = min(BLOCK, len(states) - start)
        for case in range(count):
            for axis in range(len(centre)):
                features[1 + axis, case] = (states[start + case, axis] - centre[axis]) * scale[axis]
        multiply_transposed(hidden, features[:inputs], squashed)
        for i in range(len(flat)):
            flat[i] /= np.sqrt(one + flat[i] * flat[i])
        multiply_transposed(readout, features[: len(readout)], sums)
        for case in range(count):
            for action in range(actions.shape[1]):
                actions[start + case, action] += sums[action, case]


_compiled_add_outputs = compile_cached(_add_outputs, products, simd)


def add_outputs(network: Network, states: Tensor, actions: Tensor) -> None:
    """`actions += network(states)`, for states [n, observation] and actions [n, action]."""
    _compiled_add_outputs(
        states.numpy(),
        actions.numpy(),
        network.centre.numpy()[0],
        network.scale.numpy()[0],
        _in_whole_tiles(torch.cat([network.bias, network.hidden])),
        _in_whole_tiles(network.readout),
    )


def _in_whole_tiles(weights: Tensor) -> Floats:
    return torch.nn.functional.pad(weights, (0, -weights.shape[1] % ROWS)).contiguous().numpy()
