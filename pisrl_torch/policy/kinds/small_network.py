"""Proposes the output of a `Network`."""

import numpy as np
from torch import Tensor

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.compiling import inlined_kernel
from pisrl_torch.plants.base import Spec
from pisrl_torch.policy.definition import Policy
from pisrl_torch.policy.kinds import forms
from pisrl_torch.policy.kinds.forms import Packed, Piece, Shapes, Situation, Stacks
from pisrl_torch.policy.network import Network

NETWORKS = {"network": Network}


def tensors(policy: Policy) -> list[Tensor]:
    network = policy.network
    assert network is not None
    return [network.centre, network.scale, network.hidden, network.bias, network.readout]


def shapes(policy: Policy, spec: Spec) -> Shapes:
    found, inputs = tensors(policy), spec.observation_size
    units = found[2].shape[-1]
    hidden = [(1, inputs), (1, inputs), (inputs, units), (1, units)]
    return list(zip(found, [*hidden, (1 + inputs + units, spec.action_size)], strict=True))


def packed(policy: Policy) -> Packed:
    centre, scale, hidden, bias, readout = (tensor.numpy() for tensor in tensors(policy))
    return forms.pack(np.concatenate([centre, scale]), [np.concatenate([bias, hidden]), readout])


@inlined_kernel
def propose(weights: Packed, state: Array, output: Array) -> None:
    inputs, features = 1 + len(state), weights.scratch[0]
    for i in range(len(state)):
        features[1 + i] = (state[i] - weights.plain[0, i]) * weights.plain[1, i]
    forms.multiply(weights, 0, features, features, inputs)
    units = features[inputs : inputs + weights.layers[0, forms.OUTPUTS]]
    for unit in range(len(units)):
        units[unit] /= np.sqrt(1.0 + units[unit] * units[unit])
    forms.multiply(weights, 1, features, output, 0)


def in_torch(stacks: Stacks, now: Situation) -> Tensor:
    return Network(*stacks)(now.state[:, None])[:, 0]


ONNX = """
    centred = Sub (state, centre)
    z = Mul (centred, scale)
    weighted = MatMul (z, hidden)
    drive = Add (weighted, bias)
    drive_square = Mul (drive, drive)
    norm_square = Add (drive_square, one)
    norm = Sqrt (norm_square)
    units = Div (drive, norm)
    ones = Expand (one, column)
    features = Concat <axis = 1> (ones, z, units)
    output = MatMul (features, readout)
"""


def in_onnx(policy: Policy) -> Piece:
    return Piece(ONNX, {name: part.double().numpy() for name, part in vars(policy.network).items()})


C_DIRECT = """
    pisrl_real z[PISRL_OBSERVATIONS];
    for (int j = 0; j < PISRL_ACTIONS; j++) output[j] = pisrl_readout[0][j];
    for (int i = 0; i < PISRL_OBSERVATIONS; i++) {
        z[i] = ((pisrl_real)observation[i] - pisrl_centre[i]) * pisrl_scale[i];
        for (int j = 0; j < PISRL_ACTIONS; j++) output[j] += z[i] * pisrl_readout[1 + i][j];
    }
"""

C_UNITS = """\
    for (int u = 0; u < PISRL_UNITS; u++) {
        pisrl_real unit = pisrl_bias[u];
        for (int i = 0; i < PISRL_OBSERVATIONS; i++) unit += z[i] * pisrl_hidden[i][u];
        unit /= PISRL_SQRT(1 + unit * unit);
        for (int j = 0; j < PISRL_ACTIONS; j++)
            output[j] += unit * pisrl_readout[1 + PISRL_OBSERVATIONS + u][j];
    }
"""


def in_c(policy: Policy) -> Piece:
    centre, scale, hidden, bias, readout = (tensor.numpy() for tensor in tensors(policy))
    direct = {"centre": centre[0], "scale": scale[0], "readout": readout}
    if not bias.size:  # C has no empty arrays
        return Piece(C_DIRECT, direct)
    units = {"units": bias.size, "hidden": hidden, "bias": bias[0]}
    return Piece(C_DIRECT + C_UNITS, direct | units)
