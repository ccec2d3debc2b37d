"""The update in compiled code with hand-written gradients, for the CPU.

`torch_update.py` says the same in fewer lines, and a test holds the two equal.
"""

import numpy as np

from pisrl_torch.core import simd
from pisrl_torch.core.arrays import Array
from pisrl_torch.core.compiling import compile_cached, kernel
from pisrl_torch.improve.replay import perceptron
from pisrl_torch.improve.replay.batches import (
    ADAM_DECAYS,
    ADAM_FLOOR,
    GRADIENT,
    MEAN,
    QUICK,
    ROLES,
    SLOW,
    SQUARE,
    Batches,
    Stack,
)
from pisrl_torch.improve.replay.perceptron import (
    UNITS,
    F,
    Layers,
    Pass,
    backward,
    forward,
    gradient,
    make_pass,
)
from pisrl_torch.learning import products
from pisrl_torch.learning.products import dot


@kernel
def _adam(flat: Array, base: int, step: int, rate: float, follow: float) -> None:
    """One step of the layer whose rows of `flat` start at `base`. Its slow copy follows."""
    first, second = F(ADAM_DECAYS[0]), F(ADAM_DECAYS[1])
    length, unbias = F(rate / (1 - ADAM_DECAYS[0] ** step)), F(1 / (1 - ADAM_DECAYS[1] ** step))
    online, slow, slopes = flat[base + QUICK], flat[base + SLOW], flat[base + GRADIENT]
    mean, square, share = flat[base + MEAN], flat[base + SQUARE], F(follow)
    for i in range(len(online)):
        # The tiny terms keep both averages clear of subnormal numbers, which are very slow.
        mean[i] = first * mean[i] + (F(1) - first) * slopes[i] + F(1e-25)
        square[i] = second * square[i] + (F(1) - second) * slopes[i] * slopes[i] + F(1e-30)
    for i in range(len(online)):
        online[i] -= length * mean[i] / (np.sqrt(square[i] * unbias) + F(ADAM_FLOOR))
    for i in range(len(online)):
        slow[i] += share * (online[i] - slow[i])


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
            low, high = batches.leeway[rows[row], 0, j], batches.leeway[rows[row], 1, j]
            wanted = proposals[row, j] * batches.room[rows[row]]
            inputs[row, j] = min(max(wanted, low / batches.unit[j]), high / batches.unit[j])


@kernel
def _weigh_errors(values: Array, targets: Array, shared: Array) -> None:
    """Replace `values` [batch, 1] by the loss's slopes."""
    for pair in range(len(shared)):
        one = min(max(values[2 * pair, 0] - targets[2 * pair], F(-1)), F(1))
        other = min(max(values[2 * pair + 1, 0] - targets[2 * pair + 1], F(-1)), F(1))
        weight = F(1) / ((F(1) - shared[pair] * shared[pair]) * F(len(values)))
        values[2 * pair, 0] = (one - shared[pair] * other) * weight
        values[2 * pair + 1, 0] = (other - shared[pair] * one) * weight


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
    acting, anchored, judging = passes
    batch, actions = ascent.shape
    for update in range(len(batches.starts)):
        starts, ends = batches.starts[update], batches.ends[update]
        _gather(batches, ends, inputs, features)
        forward(actor, QUICK, features, acting)
        _apply(batches, ends, acting.outputs, inputs)
        for row in range(batch):
            targets[row] = batches.rewards[update, row]
        for base in (0, ROLES):
            forward(critics, base + SLOW, inputs, judging)
            for row in range(batch):
                targets[row] += batches.discounts[update, row] * judging.outputs[row, 0] / F(2)

        _gather(batches, starts, inputs, features)
        step = steps[1] + update + 1
        for base in (0, ROLES):
            forward(critics, base + QUICK, inputs, judging)
            _weigh_errors(judging.outputs, targets, batches.shared[update])
            backward(critics, base + QUICK, judging)
            gradient(critics, base + GRADIENT, inputs, judging)
            for flat in critics_flat:
                _adam(flat, base, step, batches.critic_rate, batches.critic_follow)
        if batches.pace == 0 or update % 2 == 0:
            continue

        forward(actor, QUICK, features, acting)
        forward(actor, SLOW, features, anchored)
        _apply(batches, starts, acting.outputs, inputs)
        for row in range(batch):
            for j in range(actions):
                ascent[row, j] = 0
        for base in (0, ROLES):
            forward(critics, base + SLOW, inputs, judging)
            for row in range(batch):
                judging.outputs[row, 0] = 1
            backward(critics, base + SLOW, judging)
            slopes, weights = judging.slopes[0], critics.first[base + SLOW]
            for row in range(batch):
                for j in range(actions):
                    ascent[row, j] += dot(slopes, row, weights, j, UNITS)
        size = F(1e-30)
        for value in ascent.flat:
            size += abs(value) / F(batch * actions)
        for row in range(batch):
            for j in range(acting.outputs.shape[1]):
                proposal, slope = acting.outputs[row, j], F(0)
                if j < actions:
                    low, high = batches.leeway[starts[row], 0, j], batches.leeway[starts[row], 1, j]
                    pull = ascent[row, j] / size
                    pull = min(max(pull, -batches.most_pull), batches.most_pull)
                    slope = proposal - anchored.outputs[row, j] - batches.lead * pull
                    slope += batches.anchor[j] * proposal
                    slope += proposal - min(
                        max(proposal, low / batches.unit[j]), high / batches.unit[j]
                    )
                acting.outputs[row, j] = slope / F(batch)
        backward(actor, QUICK, acting)
        gradient(actor, GRADIENT, features, acting)
        step = steps[0] + (update + 1) // 2
        for flat in actor_flat:
            _adam(flat, 0, step, batches.actor_rate, batches.pace)


_compiled = compile_cached(_update, perceptron, products, simd, Batches, allocates=False)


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
