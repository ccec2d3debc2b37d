"""Proposes the output of a `DeepNetwork`."""

import numpy as np
import torch
from torch import Tensor

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.compiling import kernel
from pisrl_torch.plants.base import Spec
from pisrl_torch.policy.definition import Policy
from pisrl_torch.policy.kinds import forms
from pisrl_torch.policy.kinds.forms import Packed, Piece, Shapes, Situation, Stacks
from pisrl_torch.policy.network import NORM_FLOOR, DeepNetwork

NETWORKS = {"deep": DeepNetwork}


def shapes(policy: Policy, spec: Spec) -> Shapes:
    deep = policy.deep
    assert deep is not None
    inputs = spec.observation_size + spec.action_size
    features, first, second = (max(1, w.shape[-1]) for w in (deep.mix, deep.first, deep.second))
    return [
        (deep.centre, (1, inputs)),
        (deep.mix, (inputs, features)),
        (deep.shift, (1, features)),
        (deep.first, (features + 1, first)),
        (deep.second, (first + 1, second)),
        (deep.last, (second + 1, spec.action_size)),
    ]


def _layers(policy: Policy) -> tuple[Array, list[Array]]:
    """The centre, and the four layers [inputs + 1, outputs] with the bias last, in float64.

    Taking the units' mean out of a hidden layer's weights saves taking it out at every step.
    """
    deep = policy.deep
    assert deep is not None
    parts = (deep.centre, torch.cat([deep.mix, deep.shift]), deep.first, deep.second, deep.last)
    centre, mix, *hidden, last = (part.numpy().astype(np.float64) for part in parts)
    return centre, [mix, *(layer - layer.mean(1, keepdims=True) for layer in hidden), last]


def packed(policy: Policy) -> Packed:
    return forms.pack(*_layers(policy))


@kernel
def propose(weights: Packed, state: Array, teacher_action: Array, output: Array) -> None:
    values, spare = weights.scratch[0], weights.scratch[1]
    for i in range(len(state)):
        values[i] = state[i] - weights.plain[0, i]
    for j in range(len(teacher_action)):
        values[len(state) + j] = teacher_action[j] - weights.plain[0, len(state) + j]
    for layer in range(4):
        values[weights.layers[layer, forms.INPUTS] - 1] = 1.0
        forms.multiply(weights, layer, values, output if layer == 3 else spare, 0)
        units = weights.layers[layer, forms.OUTPUTS]
        if layer == 0:  # asinh, in a form that is quicker than the library's
            for unit in range(units):
                values[unit] = abs(spare[unit]) + np.sqrt(spare[unit] * spare[unit] + 1.0)
            for unit in range(units):
                values[unit] = np.copysign(np.log(values[unit]), spare[unit])
        elif layer < 3:
            squares = 0.0
            for unit in range(units):
                squares += spare[unit] * spare[unit]
            scale = 1.0 / np.sqrt(squares / units + NORM_FLOOR)
            for unit in range(units):
                values[unit] = max(spare[unit] * scale, 0.0)


def tensors(policy: Policy) -> list[Tensor]:
    centre, layers = _layers(policy)
    units = np.array([[layer.shape[1] for layer in layers[1:3]]])
    parts = [part for layer in layers for part in (layer[:-1], layer[-1:])]
    return [torch.from_numpy(part) for part in (centre, units, *parts)]


def in_torch(stacks: Stacks, now: Situation) -> Tensor:
    centre, units, *parts = stacks
    x = torch.cat([now.state, now.teacher_action], dim=1)[:, None] - centre
    x = (x @ parts[0] + parts[1]).asinh()
    for layer in (1, 2):
        x = x @ parts[2 * layer] + parts[2 * layer + 1]
        variance = x.square().sum(2, keepdim=True) / units[:, :, layer - 1, None].clamp(min=1)
        x = (x / (variance + NORM_FLOOR).sqrt()).relu()
    return (x @ parts[6] + parts[7])[:, 0]


# onnxruntime has no Asinh in float64.
ONNX_FEATURES = """
    inputs = Concat <axis = 1> (state, shifted)
    centred = Sub (inputs, centre)
    product_0 = MatMul (centred, weights_0)
    drive_0 = Add (product_0, bias_0)
    square_0 = Mul (drive_0, drive_0)
    raised = Add (square_0, one)
    root = Sqrt (raised)
    magnitude = Abs (drive_0)
    growth = Add (magnitude, root)
    logarithm = Log (growth)
    sign = Sign (drive_0)
    units_0 = Mul (sign, logarithm)
"""

ONNX_HIDDEN = """
    product_{n} = MatMul (units_{before}, weights_{n})
    drive_{n} = Add (product_{n}, bias_{n})
    square_{n} = Mul (drive_{n}, drive_{n})
    variance_{n} = ReduceMean <axes = [1]> (square_{n})
    floored_{n} = Add (variance_{n}, norm_floor)
    spread_{n} = Sqrt (floored_{n})
    normal_{n} = Div (drive_{n}, spread_{n})
    units_{n} = Max (normal_{n}, zero)
"""

ONNX_OUTPUT = """
    product_3 = MatMul (units_2, weights_3)
    output = Add (product_3, bias_3)
"""


def in_onnx(policy: Policy) -> Piece:
    centre, layers = _layers(policy)
    constants = {"centre": centre, "norm_floor": NORM_FLOOR}
    for n, layer in enumerate(layers):
        constants |= {f"weights_{n}": layer[:-1], f"bias_{n}": layer[-1:]}
    hidden = "".join(ONNX_HIDDEN.format(n=n, before=n - 1) for n in (1, 2))
    return Piece(ONNX_FEATURES + hidden + ONNX_OUTPUT, constants)


C_FEATURES = """
    /* Each layer's table has a row for each input, and then a row of biases. */
    pisrl_real values[PISRL_WIDEST], sums[PISRL_WIDEST], mean, variance, scale;
    for (int i = 0; i < PISRL_OBSERVATIONS; i++) values[i] = observation[i];
    for (int j = 0; j < PISRL_ACTIONS; j++) values[PISRL_OBSERVATIONS + j] = teacher[j];
    for (int i = 0; i < PISRL_OBSERVATIONS + PISRL_ACTIONS; i++) values[i] -= pisrl_centre[i];
"""

C_LAYER = """
    for (int u = 0; u < {outputs}; u++) {{
        pisrl_real sum = pisrl_{name}[{inputs}][u];
        for (int i = 0; i < {inputs}; i++) sum += values[i] * pisrl_{name}[i][u];
        {target}[u] = sum;
    }}
"""

C_ASINH = """\
    for (int u = 0; u < {outputs}; u++) values[u] = PISRL_ASINH(sums[u]);
"""

C_NORM = """\
    mean = variance = 0;
    for (int u = 0; u < {outputs}; u++) mean += sums[u];
    mean /= {outputs};
    for (int u = 0; u < {outputs}; u++) variance += (sums[u] - mean) * (sums[u] - mean);
    scale = 1 / PISRL_SQRT(variance / {outputs} + PISRL_NORM_FLOOR);
    for (int u = 0; u < {outputs}; u++) values[u] = sums[u] < mean ? 0 : (sums[u] - mean) * scale;
"""


def in_c(policy: Policy) -> Piece:
    deep = policy.deep
    assert deep is not None
    layers = [
        ("mix", torch.cat([deep.mix, deep.shift]), "sums", C_ASINH),
        ("first", deep.first, "sums", C_NORM),
        ("second", deep.second, "sums", C_NORM),
        ("last", deep.last, "output", ""),
    ]
    text, tables = C_FEATURES, {"centre": deep.centre[0].numpy()}
    for name, weights, target, then in layers:
        inputs, outputs = len(weights) - 1, weights.shape[1]
        text += (C_LAYER + then).format(name=name, inputs=inputs, outputs=outputs, target=target)
        tables[name] = weights.numpy()
    widest = max(len(weights) - 1 for _, weights, _, _ in layers)
    return Piece(text, {"widest": widest, "norm_floor": NORM_FLOOR, **tables})
