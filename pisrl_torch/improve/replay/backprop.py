"""The one shape of network that actor and critics share, with its gradients, for compiled code.

It is `DeepNetwork` without the features: two normalised, rectified layers and a linear one.
"""

from typing import NamedTuple

import numpy as np

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.compiling import kernel
from pisrl_torch.core.simd import LANES
from pisrl_torch.learning.products import dot, multiply, multiply_transposed, weigh_rows
from pisrl_torch.policy.network import NORM_FLOOR

UNITS = 64
F = np.float32


def padded(count: int, multiple: int = LANES) -> int:
    return -(-count // multiple) * multiple


class Layers(NamedTuple):
    """Views of a stack of flat parameter vectors. Each layer's last row is its bias."""

    first: Array  # [networks, inputs + 1, UNITS]
    second: Array  # [networks, UNITS + 1, UNITS]
    last: Array  # [networks, UNITS + 1, outputs]


class Pass(NamedTuple):
    """What a forward pass leaves for the backward one, and room for that."""

    normed: Array  # [2, batch, UNITS]
    active: Array  # [2, batch, UNITS]
    means: Array  # [batch]
    scales: Array  # [2, batch]
    outputs: Array  # [batch, outputs]
    gradients: Array  # [2, batch, UNITS]: of the loss, by each layer's sums
    scratch: Array  # square scratch, as wide as the widest layer
    ones: Array  # [1, the larger of batch and UNITS]


def make_pass(batch: int, outputs: int) -> Pass:
    return Pass(
        normed=np.zeros((2, batch, UNITS), F),
        active=np.zeros((2, batch, UNITS), F),
        means=np.zeros(batch, F),
        scales=np.zeros((2, batch), F),
        outputs=np.zeros((batch, outputs), F),
        gradients=np.zeros((2, batch, UNITS), F),
        scratch=np.zeros((max(UNITS, outputs),) * 2, F),
        ones=np.ones((1, max(batch, UNITS)), F),
    )


@kernel
def _hidden(inputs: Array, weights: Array, work: Pass, layer: int) -> None:
    sums, active, bias = work.normed[layer], work.active[layer], weights[len(weights) - 1]
    multiply(inputs, weights, sums, len(weights) - 1)
    for row in range(len(sums)):
        for unit in range(UNITS):
            sums[row, unit] += bias[unit]
    means, scales = work.means, work.scales[layer]
    for row in range(len(sums)):
        means[row] = dot(sums, row, work.ones, 0, UNITS) / F(UNITS)
        scales[row] = dot(sums, row, sums, row, UNITS) / F(UNITS) - means[row] * means[row]
    for row in range(len(sums)):
        scales[row] = F(1) / np.sqrt(max(scales[row], F(0)) + F(NORM_FLOOR))
    for row in range(len(sums)):
        mean, scale = means[row], scales[row]
        for unit in range(UNITS):
            value = (sums[row, unit] - mean) * scale
            sums[row, unit] = value
            active[row, unit] = max(value, F(0))


@kernel
def forward(layers: Layers, network: int, inputs: Array, work: Pass) -> None:
    """Fill `work.outputs` for `inputs` [batch, at least as many as the network takes]."""
    _hidden(inputs, layers.first[network], work, 0)
    _hidden(work.active[0], layers.second[network], work, 1)
    last, outputs, active = layers.last[network], work.outputs, work.active[1]
    if outputs.shape[1] == 1:
        for unit in range(UNITS):
            work.scratch[0, unit] = last[unit, 0]
        for row in range(len(outputs)):
            outputs[row, 0] = dot(active, row, work.scratch, 0, UNITS) + last[UNITS, 0]
        return
    multiply(active, last, outputs, UNITS)
    for row in range(len(outputs)):
        for column in range(outputs.shape[1]):
            outputs[row, column] += last[UNITS, column]


@kernel
def _back_through(upstream: Array, weights: Array, work: Pass, layer: int) -> None:
    """From the gradients at the output of the next layer to those at this layer's sums."""
    gradients, normed, scratch = work.gradients[layer], work.normed[layer], work.scratch
    for column in range(weights.shape[1]):
        for unit in range(UNITS):
            scratch[column, unit] = weights[unit, column]
    multiply(upstream, scratch, gradients, weights.shape[1])
    for row in range(len(gradients)):
        for unit in range(UNITS):
            gradients[row, unit] *= F(normed[row, unit] > 0)
    for row in range(len(gradients)):
        mean = dot(gradients, row, work.ones, 0, UNITS) / F(UNITS)
        along, scale = dot(gradients, row, normed, row, UNITS) / F(UNITS), work.scales[layer, row]
        for unit in range(UNITS):
            gradients[row, unit] = (gradients[row, unit] - mean - normed[row, unit] * along) * scale


@kernel
def backward(layers: Layers, network: int, work: Pass) -> None:
    """Fill `work.gradients`, once `work.outputs` has been replaced by the loss's gradients."""
    _back_through(work.outputs, layers.last[network], work, 1)
    _back_through(work.gradients[1], layers.second[network], work, 0)


@kernel
def _layer_gradient(inputs: Array, gradients: Array, out: Array, work: Pass) -> None:
    if gradients.shape[1] == 1:
        weigh_rows(gradients, inputs, work.scratch)
        for unit in range(UNITS):
            out[unit, 0] = work.scratch[0, unit]
        out[UNITS, 0] = gradients.sum()
        return
    multiply_transposed(inputs, gradients, out[: len(out) - 1])
    weigh_rows(work.ones, gradients, work.scratch)
    for column in range(out.shape[1]):
        out[len(out) - 1, column] = work.scratch[0, column]


@kernel
def gradient(layers: Layers, into: int, inputs: Array, work: Pass) -> None:
    """After `backward`, write the loss's gradient to network `into` of the stack."""
    _layer_gradient(inputs, work.gradients[0], layers.first[into], work)
    _layer_gradient(work.active[0], work.gradients[1], layers.second[into], work)
    _layer_gradient(work.active[1], work.outputs, layers.last[into], work)
