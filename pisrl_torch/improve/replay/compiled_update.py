"""The update in compiled code with hand-written gradients, for the CPU.

`torch_update.py` says the same in fewer lines, and a test holds the two equal.
"""

import numpy as np

from pisrl_torch.core import simd
from pisrl_torch.core.arrays import Array
from pisrl_torch.core.compiling import compile_cached, kernel
from pisrl_torch.improve.replay import backprop
from pisrl_torch.improve.replay.backprop import (
    UNITS,
    F,
    Layers,
    Pass,
    backward,
    forward,
    gradient,
    make_pass,
)
from pisrl_torch.improve.replay.batches import (
    ADAM_BETAS,
    ADAM_EPS,
    GRADIENT,
    MEAN,
    ONLINE,
    ROLES,
    SQUARE,
    TARGET,
    TRAVEL_SMOOTHING,
    Batches,
    Stack,
)
from pisrl_torch.learning import products
from pisrl_torch.learning.products import dot


@kernel
def _adam(flat: Array, base: int, step: int, rate: float, tau: float) -> None:
    """One step of the layer whose rows of `flat` start at `base`. Its target network follows."""
    first, second = F(ADAM_BETAS[0]), F(ADAM_BETAS[1])
    length, unbias = F(rate / (1 - ADAM_BETAS[0] ** step)), F(1 / (1 - ADAM_BETAS[1] ** step))
    online, target, gradients = flat[base + ONLINE], flat[base + TARGET], flat[base + GRADIENT]
    mean, square, mix = flat[base + MEAN], flat[base + SQUARE], F(tau)
    for i in range(len(online)):
        # The tiny terms keep both averages clear of subnormal numbers, which are very slow.
        mean[i] = first * mean[i] + (F(1) - first) * gradients[i] + F(1e-25)
        square[i] = second * square[i] + (F(1) - second) * gradients[i] * gradients[i] + F(1e-30)
    for i in range(len(online)):
        online[i] -= length * mean[i] / (np.sqrt(square[i] * unbias) + F(ADAM_EPS))
    for i in range(len(online)):
        target[i] += mix * (online[i] - target[i])


@kernel
def _gather(batches: Batches, rows: Array, inputs: Array, features: Array) -> None:
    actions = len(batches.unit)
    for row in range(len(rows)):
        source = batches.inputs[rows[row]]
        for i in range(len(source)):
            inputs[row, i] = source[i]
        for j in range(actions):
            inputs[row, j] /= batches.unit[j]
        seen = source[actions:]
        for i in range(batches.features):
            features[row, i] = seen[i]


@kernel
def _apply(batches: Batches, rows: Array, proposals: Array, inputs: Array) -> None:
    """Put the proposals, as the guard and the bounds would let them act, among the inputs."""
    for row in range(len(rows)):
        for j in range(len(batches.unit)):
            low, high = batches.limits[rows[row], 0, j], batches.limits[rows[row], 1, j]
            wanted = proposals[row, j] * batches.trust[rows[row]]
            inputs[row, j] = min(max(wanted, low / batches.unit[j]), high / batches.unit[j])


@kernel
def _error_gradients(values: Array, targets: Array, correlations: Array) -> None:
    """Replace `values` [batch, 1] by the Huber loss's gradients, decorrelated within each pair."""
    for pair in range(len(correlations)):
        one = min(max(values[2 * pair, 0] - targets[2 * pair], F(-1)), F(1))
        other = min(max(values[2 * pair + 1, 0] - targets[2 * pair + 1], F(-1)), F(1))
        correlation = correlations[pair]
        weight = F(1) / ((F(1) - correlation * correlation) * F(len(values)))
        values[2 * pair, 0] = (one - correlation * other) * weight
        values[2 * pair + 1, 0] = (other - correlation * one) * weight


def _update(
    batches: Batches,
    actor: Layers,
    actor_flat: Layers,
    critics: Layers,
    critics_flat: Layers,
    steps: tuple[int, int],
    passes: tuple[Pass, Pass, Pass],
    inputs: Array,
    features: Array,
    targets: Array,
    ascent: Array,
) -> None:
    online_pass, other_pass, critic_pass = passes
    batch, actions = ascent.shape
    for update in range(len(batches.starts)):
        starts, ends = batches.starts[update], batches.ends[update]
        _gather(batches, ends, inputs, features)
        forward(actor, ONLINE, features, online_pass)
        _apply(batches, ends, online_pass.outputs, inputs)
        for row in range(batch):
            targets[row] = batches.rewards[update, row]
        for base in (0, ROLES):
            forward(critics, base + TARGET, inputs, critic_pass)
            for row in range(batch):
                targets[row] += batches.discounts[update, row] * critic_pass.outputs[row, 0] / F(2)

        _gather(batches, starts, inputs, features)
        step = steps[1] + update + 1
        for base in (0, ROLES):
            forward(critics, base + ONLINE, inputs, critic_pass)
            _error_gradients(critic_pass.outputs, targets, batches.correlations[update])
            backward(critics, base + ONLINE, critic_pass)
            gradient(critics, base + GRADIENT, inputs, critic_pass)
            for flat in critics_flat:
                _adam(flat, base, step, batches.critic_lr, batches.critic_tau)
        if batches.actor_tau == 0 or update % 2 == 0:
            continue

        forward(actor, ONLINE, features, online_pass)
        for row in range(batch):
            for j in range(actions):
                ascent[row, j] = 0
        for side in range(2):
            _gather(batches, batches.neighbours[side, update], inputs, features)
            forward(actor, ONLINE, features, other_pass)
            for row in range(batch):
                for j in range(actions):
                    change = online_pass.outputs[row, j] - other_pass.outputs[row, j]
                    sign = change / np.sqrt(change * change + F(TRAVEL_SMOOTHING**2))
                    ascent[row, j] -= batches.travel_price[j] * sign
        _gather(batches, starts, inputs, features)
        forward(actor, TARGET, features, other_pass)
        _apply(batches, starts, online_pass.outputs, inputs)
        for base in (0, ROLES):
            forward(critics, base + TARGET, inputs, critic_pass)
            for row in range(batch):
                critic_pass.outputs[row, 0] = 1
            backward(critics, base + TARGET, critic_pass)
            gradients, weights = critic_pass.gradients[0], critics.first[base + TARGET]
            for row in range(batch):
                for j in range(actions):
                    ascent[row, j] += dot(gradients, row, weights, j, UNITS)
        size = F(1e-30)
        for value in ascent.flat:
            size += abs(value) / F(batch * actions)
        for row in range(batch):
            for j in range(online_pass.outputs.shape[1]):
                proposal, error = online_pass.outputs[row, j], F(0)
                if j < actions:
                    low, high = batches.limits[starts[row], 0, j], batches.limits[starts[row], 1, j]
                    direction = ascent[row, j] / size
                    direction = min(max(direction, -batches.gradient_clip), batches.gradient_clip)
                    error = proposal - other_pass.outputs[row, j] - batches.step_size * direction
                    error += batches.anchor[j] * proposal
                    error += proposal - min(
                        max(proposal, low / batches.unit[j]), high / batches.unit[j]
                    )
                online_pass.outputs[row, j] = error / F(batch)
        backward(actor, ONLINE, online_pass)
        gradient(actor, GRADIENT, features, online_pass)
        step = steps[0] + (update + 1) // 2
        for flat in actor_flat:
            _adam(flat, 0, step, batches.actor_lr, batches.actor_tau)


_compiled = compile_cached(_update, backprop, products, simd, Batches, allocates=False)


def update(batches: Batches, actor: Stack, critics: Stack) -> None:
    batch, outputs = batches.starts.shape[1], actor.last.shape[2]
    _compiled(
        batches,
        actor.layers,
        _flat(actor),
        critics.layers,
        _flat(critics),
        (actor.steps, critics.steps),
        (make_pass(batch, outputs), make_pass(batch, outputs), make_pass(batch, 1)),
        np.zeros((batch, critics.first.shape[1] - 1), F),
        np.zeros((batch, actor.first.shape[1] - 1), F),
        np.zeros(batch, F),
        np.zeros((batch, len(batches.unit)), F),
    )
    batches.count_steps(actor, critics)


def _flat(stack: Stack) -> Layers:
    return Layers._make(layer.reshape(len(layer), -1) for layer in stack.layers)
