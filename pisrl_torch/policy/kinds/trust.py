"""The known space: how far a policy with cases is trusted in a state.

The engines find the nearest case with `pisrl_torch.search`. The exports try every case.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.compiling import inlined_kernel
from pisrl_torch.policy.definition import Policy
from pisrl_torch.policy.kinds.forms import Piece, stack_padded


def _fence_count(policy: Policy) -> int:
    return 0 if policy.fences is None else policy.fences.shape[1]


@inlined_kernel
def trust_at(
    danger: float, distance: float, theta: float, reach: float, fences: Array, state: Array
) -> float:
    """A correction's trust within reach of a case."""
    least = 1.0
    for fence in range(fences.shape[1]):
        room = np.float64(fences[len(state), fence])
        for i in range(len(state)):
            room += np.float64(state[i]) * fences[i, fence]
        least = min(least, room)
    trust = (1.0 - danger) * max(least, 0.0)
    if distance > theta:
        trust *= (reach - distance) / (reach - theta)
    return trust


def stack_fences(policies: Sequence[Policy]) -> Tensor | None:
    """[batch, observation + 1, fences], filled up with fences that never lower the trust."""
    if not any(map(_fence_count, policies)):
        return None
    fences = stack_padded([policy.fences for policy in policies])
    for row, policy in enumerate(policies):
        fences[row, -1, _fence_count(policy) :] = 1
    return fences


def trust_in_torch(
    danger: Tensor,
    distance: Tensor,
    theta: Tensor,
    reach: Tensor,
    fences: Tensor | None,
    state: Tensor,
) -> Tensor:
    trust = 1 - danger
    if fences is not None:
        rooms = (state[:, :, None] * fences[:, :-1]).sum(1) + fences[:, -1]
        trust = trust * rooms.amin(1).clamp(0, 1)
    return trust * torch.where(distance > theta, (reach - distance) / (reach - theta), 1.0)


# One observation at a time, so that memory does not grow with batch times cases.
ONNX_SEARCH = """
    narrow_keys = Mul (observation, key_scale)
    flat_keys = Cast <to = 11> (narrow_keys)
    keys = Unsqueeze (flat_keys, last_axis)
    wide_case_keys = Cast <to = 11> (case_keys)
    case, square = Scan <num_scan_inputs = 1, body = nearest (key) => (row, least) {
        offsets = Sub (wide_case_keys, key)
        squares = ReduceSumSquare <axes = [0], keepdims = 0> (offsets)
        row = ArgMin <keepdims = 0> (squares)
        least = ReduceMin (squares)
    }> (keys)
    gap = Sqrt (square)
    in_reach = Less (gap, reach)
"""

ONNX_FENCES = """
    fence_terms = MatMul (state, fence_slopes)
    rooms = Add (fence_terms, fence_offsets)
    least_room = ReduceMin <axes = [1]> (rooms)
    some_room = Max (least_room, zero)
    room = Min (some_room, one)
"""

ONNX_GRADED = """
    safety = Gather (case_safety, case)
    fenced = Mul (safety, room)
    to_go = Sub (reach, gap)
    share = Div (to_go, fade_width)
    fading = Greater (gap, theta)
    ramp = Where (fading, share, one)
    faded = Mul (fenced, ramp)
    trust = Where (in_reach, faded, zero)
"""


def in_onnx(policy: Policy, corrects: bool) -> Piece:
    """Gives `case`, `gap` and `trust`."""
    cases = policy.cases
    assert cases is not None
    constants: dict[str, Any] = {
        "key_scale": cases.scale.numpy(),
        "case_keys": cases.keys().T.numpy(),  # [observation, cases]
        "last_axis": [2],
        "reach": float(policy.reach),
    }
    if not corrects:
        return Piece(f"{ONNX_SEARCH} trust = Cast <to = 11> (in_reach)", constants)
    constants["case_safety"] = 1 - cases.dangers.double()[:, None].numpy()
    constants |= {"theta": float(policy.theta), "fade_width": float(policy.reach - policy.theta)}
    if policy.fences is None or not _fence_count(policy):
        return Piece(ONNX_SEARCH + ONNX_GRADED, constants | {"room": 1.0})
    fences = policy.fences.double().numpy()
    constants |= {"fence_slopes": fences[:-1], "fence_offsets": fences[-1:]}
    return Piece(ONNX_SEARCH + ONNX_FENCES + ONNX_GRADED, constants)


C_SEARCH = """
    /* Sums in float only rule cases out, with room for their rounding. The rest are redone. */
    float key[PISRL_OBSERVATIONS], slack = 1e-18f, limit;
    pisrl_real best = PISRL_REACH * PISRL_REACH, distance, trust = 1;
    for (int i = 0; i < PISRL_OBSERVATIONS; i++) {
        key[i] = observation[i] * pisrl_key_scale[i];
        slack += 1e-6f * fabsf(key[i]);
    }
    limit = (float)PISRL_REACH * 1.0001f + slack;
    for (long c = 0; c < PISRL_CASES; c++) {
        const float most = limit * limit;
        float rough = 0;
        pisrl_real square = 0;
        for (int i = 0; i < PISRL_OBSERVATIONS && rough <= most; i++) {
            const float gap = key[i] - pisrl_case_states[c][i] * pisrl_key_scale[i];
            rough += gap * gap;
        }
        if (!(rough <= most)) continue;
        for (int i = 0; i < PISRL_OBSERVATIONS; i++) {
            const float case_key = pisrl_case_states[c][i] * pisrl_key_scale[i];
            const pisrl_real gap = (pisrl_real)key[i] - case_key;
            square += gap * gap;
        }
        if (square < best) {
            best = square;
            *nearest = c;
            limit = sqrtf((float)best) * 1.0001f + slack;
        }
    }
    distance = PISRL_SQRT(best);
    if (*nearest < 0 || !(distance < PISRL_REACH)) return 0;
"""

C_FENCES = """\
    for (int f = 0; f < PISRL_FENCE_COUNT; f++) {
        pisrl_real room = pisrl_fences[PISRL_OBSERVATIONS][f];
        for (int i = 0; i < PISRL_OBSERVATIONS; i++)
            room += (pisrl_real)observation[i] * pisrl_fences[i][f];
        if (!(room > 0)) return 0;
        if (room < trust) trust = room;
    }
"""

C_DANGER = """\
    trust *= 1 - (pisrl_real)pisrl_case_dangers[*nearest];
"""

C_RAMP = """\
    if (distance > PISRL_THETA) trust *= (PISRL_REACH - distance) / (PISRL_REACH - PISRL_THETA);
"""


def in_c(policy: Policy, corrects: bool) -> Piece:
    """The body of `pisrl_trust(observation, &nearest)`."""
    cases = policy.cases
    assert cases is not None
    text = C_SEARCH
    constants: dict[str, Any] = {"cases": len(cases), "reach": float(policy.reach)}
    constants |= {"key_scale": cases.scale.numpy(), "case_states": cases.states.numpy()}
    if corrects and policy.fences is not None and (count := _fence_count(policy)):
        text += C_FENCES
        constants |= {"fence_count": count, "fences": policy.fences.numpy()}
    if corrects and cases.dangers.any():
        text += C_DANGER
        constants["case_dangers"] = cases.dangers.numpy()
    if corrects and policy.theta < policy.reach:
        text += C_RAMP
        constants["theta"] = float(policy.theta)
    return Piece(f"{text}    return trust;\n", constants)
