"""Proposes the nearest case's action, plus a linear term if the policy has a `slope`."""

import numpy as np
import torch
from torch import Tensor

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.compiling import inlined_kernel
from pisrl_torch.plants.base import Spec
from pisrl_torch.policy.definition import Policy
from pisrl_torch.policy.kinds.forms import NO_WEIGHTS, Packed, Piece, Shapes, Situation, Stacks

NETWORKS: dict[str, type] = {}


def shapes(policy: Policy, spec: Spec) -> Shapes:
    if policy.slope is None:
        return []
    return [(policy.slope, (spec.observation_size, spec.action_size))]


def packed(policy: Policy) -> Packed:
    if policy.slope is None:
        return NO_WEIGHTS
    return NO_WEIGHTS._replace(plain=policy.slope.numpy().astype(np.float64, order="C"))


@inlined_kernel
def propose(weights: Packed, state: Array, origin: Array, action: Array, output: Array) -> None:
    for j in range(len(action)):
        total = np.float64(action[j])
        for i in range(len(weights.plain)):
            total += (np.float64(state[i]) - origin[i]) * weights.plain[i, j]
        output[j] = total


def tensors(policy: Policy) -> list[Tensor]:
    return [torch.empty(0, 0) if policy.slope is None else policy.slope]


def in_torch(stacks: Stacks, now: Situation) -> Tensor:
    (slope,) = stacks
    if not slope.numel():
        return now.case_action
    return now.case_action + ((now.state - now.case_state)[:, :, None] * slope).sum(1)


ONNX_ACTION = """
    narrow_action = Gather (case_actions, case)
    case_action = Cast <to = 11> (narrow_action)
"""

ONNX_SLOPE = """
    narrow_origin = Gather (case_states, case)
    origin = Cast <to = 11> (narrow_origin)
    shift = Sub (state, origin)
    linear_term = MatMul (shift, slope)
    output = Add (case_action, linear_term)
"""


def in_onnx(policy: Policy) -> Piece:
    assert policy.cases is not None
    actions = {"case_actions": policy.cases.actions.numpy()}
    if policy.slope is None:
        return Piece(f"{ONNX_ACTION} output = Identity (case_action)", actions)
    linear = {"case_states": policy.cases.states.numpy(), "slope": policy.slope.double().numpy()}
    return Piece(ONNX_ACTION + ONNX_SLOPE, actions | linear)


C_ACTION = """
    for (int j = 0; j < PISRL_ACTIONS; j++) output[j] = pisrl_case_actions[nearest][j];
"""

C_SLOPE = """\
    for (int i = 0; i < PISRL_OBSERVATIONS; i++) {
        const pisrl_real shift = (pisrl_real)observation[i] - pisrl_case_states[nearest][i];
        for (int j = 0; j < PISRL_ACTIONS; j++) output[j] += shift * pisrl_slope[i][j];
    }
"""


def in_c(policy: Policy) -> Piece:
    assert policy.cases is not None
    actions = {"case_actions": policy.cases.actions.numpy()}
    if policy.slope is None:
        return Piece(C_ACTION, actions)
    return Piece(C_ACTION + C_SLOPE, actions | {"slope": policy.slope.numpy()})
