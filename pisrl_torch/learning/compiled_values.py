"""The critic's arithmetic on the CPU. Each run makes one compiled call.

At these sizes torch's overhead dominates, and a batch of runs would not fit the processor's cache.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pisrl_torch.core import simd
from pisrl_torch.core.arrays import Array
from pisrl_torch.core.compiling import compile_cached, inlined_kernel, kernel
from pisrl_torch.learning import products, value_features
from pisrl_torch.learning.products import ROWS, dot, multiply, multiply_transposed, weigh_rows
from pisrl_torch.learning.value_features import LEARNING_RATE, WIDTH, LearnedFeatures
from pisrl_torch.learning.values import Transitions, ValueFunction, fit_values

BLOCK = 64  # states at a time
ONE = np.float32(1)


@inlined_kernel
def _sigmoid(x: np.float32) -> np.float32:
    """To about 1e-6, as the 64th power of a series. A call of `exp` would not be vectorised."""
    y = min(max(x, np.float32(-16)), np.float32(16)) * np.float32(-1 / 64)
    power = np.float32(1 / 6) + y * (np.float32(1 / 24) + y * np.float32(1 / 120))
    power = ONE + y * (ONE + y * (np.float32(1 / 2) + y * power))
    for _ in range(6):
        power *= power
    return ONE / (ONE + power)


@kernel
def _layer(inputs: Array, weights: Array, derivatives: Array, outputs: Array) -> None:
    """outputs[:, :WIDTH] = silu(inputs @ weights), and `derivatives` is silu's derivative there."""
    multiply(inputs, weights, derivatives, len(weights))
    for row in range(len(inputs)):
        sums, results = derivatives[row], outputs[row]
        for unit in range(len(sums)):
            gate = _sigmoid(sums[unit])
            results[unit] = output = sums[unit] * gate
            sums[unit] = gate + output * (ONE - gate)


def _features(states: Array, centre: Array, scale: Array, weights: Array, out: Array) -> None:
    """Fills `out` [n, WIDTH], where n is a multiple of ROWS."""
    axes = len(centre)
    # Ones for the biases.
    z, middle = np.ones((BLOCK, axes + 1), np.float32), np.ones((BLOCK, WIDTH + 1), np.float32)
    derivatives = np.empty((BLOCK, WIDTH), np.float32)
    for start in range(0, len(out), BLOCK):
        count = min(BLOCK, len(out) - start)
        for row in range(min(count, len(states) - start)):
            for axis in range(axes):
                z[row, axis] = (states[start + row, axis] - centre[axis]) * scale[axis]
        _layer(z[:count], weights[: axes + 1], derivatives[:count], middle)
        _layer(middle[:count], weights[axes + 1 : -1], derivatives[:count], out[start:])


def _fit(inputs: Array, targets: Array, picks: Array, weights: Array) -> None:
    """`LearnedFeatures.fitted`, in place, for `picks` [steps, batch]. ROWS divides the batch."""
    (steps, batch), axes = picks.shape, inputs.shape[1]
    first, second, readout = weights[: axes + 1], weights[axes + 1 : -1], weights[-1]
    z = np.ones((batch, axes + ROWS), np.float32)
    middle = np.ones((batch, WIDTH + ROWS), np.float32)
    work = np.empty((4, batch, WIDTH), np.float32)
    delta_1, delta_2, hidden, back = work[0], work[1], work[2], work[3]
    errors, transposed = np.empty((1, batch), np.float32), np.empty((WIDTH, WIDTH), np.float32)
    # Each product fills whole tiles, so it runs over into the rows of the next.
    gradient = np.empty((len(weights) + ROWS, WIDTH), np.float32)
    mean, square = np.zeros(weights.size, np.float32), np.zeros(weights.size, np.float32)
    flat, grad = weights.reshape(-1), gradient.reshape(-1)
    for step in range(1, steps + 1):
        for row in range(batch):
            for axis in range(axes):
                z[row, axis] = inputs[picks[step - 1, row], axis]
        _layer(z, first, delta_1, middle)
        _layer(middle, second, delta_2, hidden)
        total = np.float32(0)
        for row in range(batch):
            errors[0, row] = dot(hidden, row, weights, len(weights) - 1, WIDTH)
            errors[0, row] -= targets[picks[step - 1, row]]
            total += errors[0, row]
        for row in range(batch):
            error = (errors[0, row] - total / np.float32(batch)) * np.float32(2 / (batch - 1))
            errors[0, row], delta = error, delta_2[row]
            for unit in range(len(readout)):
                delta[unit] *= error * readout[unit]
        for row in range(WIDTH):
            for unit in range(WIDTH):
                transposed[unit, row] = second[row, unit]
        multiply(delta_2, transposed, back, WIDTH)
        flat_delta, flat_back = delta_1.reshape(-1), back.reshape(-1)
        for i in range(len(flat_delta)):
            flat_delta[i] *= flat_back[i]
        multiply_transposed(z, delta_1, gradient[: (axes + ROWS) // ROWS * ROWS])
        multiply_transposed(middle, delta_2, gradient[axes + 1 : axes + 1 + WIDTH + ROWS])
        weigh_rows(errors, hidden, gradient[len(weights) - 1 :])
        decay = np.float32(1 / min(step, 100))
        rate = np.float32(LEARNING_RATE * (1 - step / (steps + 1)))
        for i in range(len(flat)):
            mean[i] += np.float32(0.1) * (grad[i] - mean[i])
            square[i] += decay * (grad[i] * grad[i] - square[i])
            flat[i] -= rate * mean[i] / (np.sqrt(square[i]) + np.float32(1e-8))


_compiled_features = compile_cached(_features, products, simd, value_features)
_compiled_fit = compile_cached(_fit, products, simd, value_features)


def features(learned: LearnedFeatures, states: Tensor) -> Tensor:
    """`learned(states)`"""
    seen = np.ascontiguousarray(states.numpy())
    out = np.empty((-(-len(seen) // ROWS) * ROWS, WIDTH), np.float32)
    parts = learned.centre.numpy(), learned.scale.numpy(), learned.weights.numpy()
    _compiled_features(seen, *parts, out)
    return torch.from_numpy(out[: len(seen)])


def values_at(values: ValueFunction, states: Tensor) -> Tensor:
    """`values(states)`"""
    z = (states.numpy() - values.centre.numpy()) * values.scale.numpy()
    # Not `@`, as NumPy's BLAS may start threads.
    linear = np.einsum("ni,ij->nj", z, values.quadratic.numpy()) + values.linear.numpy()
    learned = np.einsum("ni,i", features(values.learned, states).numpy(), values.weights.numpy())
    return torch.from_numpy(np.einsum("ni,ni->n", linear, z) + learned + float(values.constant))


def refit(values: ValueFunction, seen: Transitions, picks: Tensor) -> ValueFunction:
    """`refit_values`"""
    learned, weights = values.learned, values.learned.weights.clone()
    targets = seen.rewards + seen.discounts * values_at(values, seen.ends)
    targets = (targets - targets.mean()) / (targets.std() + 1e-30)
    z = ((seen.starts - learned.centre) * learned.scale).contiguous()
    _compiled_fit(z.numpy(), targets.numpy(), picks.T.contiguous().numpy(), weights.numpy())
    return fit_values(seen, replace(learned, weights=weights), features)
