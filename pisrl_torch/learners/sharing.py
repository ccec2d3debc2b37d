"""Adds a network's output to every case's action, in one compiled pass over the base."""

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from pisrl_torch.compiling import compile_cached, kernel
from pisrl_torch.network import Network

BLOCK = 128  # cases; they are the innermost axis, so the loops become vector instructions

Floats = NDArray[np.float32]


@kernel
def _weigh(features: Floats, weights: Floats, column: int, out: Floats) -> None:
    """out [BLOCK] = the first rows of features [features, BLOCK], weighted by one column."""
    for case in range(BLOCK):
        out[case] = 0
    for row in range(len(weights)):
        weight = weights[row, column]
        for case in range(BLOCK):
            out[case] += weight * features[row, case]


def _add_outputs(
    states: Floats, actions: Floats, centre: Floats, scale: Floats, hidden: Floats, readout: Floats
) -> None:
    features, sums = np.ones((len(readout), BLOCK), np.float32), np.empty(BLOCK, np.float32)
    one = np.float32(1)
    for start in range(0, len(states), BLOCK):
        count = min(BLOCK, len(states) - start)
        for case in range(count):
            for axis in range(len(centre)):
                features[1 + axis, case] = (states[start + case, axis] - centre[axis]) * scale[axis]
        for unit in range(hidden.shape[1]):
            _weigh(features, hidden, unit, sums)
            squashed = features[len(hidden) + unit]
            for case in range(BLOCK):
                squashed[case] = sums[case] / np.sqrt(one + sums[case] * sums[case])
        for action in range(readout.shape[1]):
            _weigh(features, readout, action, sums)
            for case in range(count):
                actions[start + case, action] += sums[case]


_compiled_add_outputs = compile_cached(_add_outputs)


def add_outputs(network: Network, states: Tensor, actions: Tensor) -> None:
    """`actions += network(states)`, for states [n, observation] and actions [n, action]."""
    _compiled_add_outputs(
        states.numpy(),
        actions.numpy(),
        network.centre.numpy()[0],
        network.scale.numpy()[0],
        np.concatenate([network.bias.numpy(), network.hidden.numpy()]),
        np.ascontiguousarray(network.readout.numpy()),
    )
