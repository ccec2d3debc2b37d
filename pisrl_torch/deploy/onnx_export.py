"""The action rule of `Policy` as an ONNX graph, in the same precision at every stage."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from pisrl_torch.cases import CaseBase
from pisrl_torch.errors import PisrlError
from pisrl_torch.policy import Kind, Policy
from pisrl_torch.storage.disk import write_atomically
from pisrl_torch.storage.policy_file import PolicyFile

VERSION = 1  # of the model's inputs and outputs

# A piece of graph in ONNX's text syntax, and the constants that it uses. Pieces pass on `state`
# [batch, observation], `taught` and `proposal` [batch, action], and `gap` and `trust` [batch, 1].
Piece = tuple[str, dict[str, Any]]

# Cast names float32 as 1 and float64 as 11.
MODEL = """
<ir_version: 8, opset_import: ["" : 17], producer_name: "pisrl_torch", model_version: {version}>
policy (float[batch, {inputs}] observation, float[batch, {outputs}] teacher_action)
    => (float[batch, {outputs}] action, float[batch] risk, float[batch] distance)
{{
    state = Cast <to = 11> (observation)
    given_above = Max (teacher_action, low)
    given = Min (given_above, high)
    taught = Cast <to = 11> (given)
    batch_size = Shape <end = 1> (observation)
    column = Concat <axis = 0> (batch_size, second_axis)
    {body}
    doubt = Sub (one, trust)
    own_part = Mul (trust, proposal)
    taught_part = Mul (doubt, taught)
    blend = Add (own_part, taught_part)
    trusted = Greater (trust, zero)
    helped = Less (trust, one)
    shared = Where (helped, blend, proposal)
    chosen = Where (trusted, shared, taught)
    rounded = Cast <to = 1> (chosen)
    rounded_above = Max (rounded, low)
    action = Min (rounded_above, high)
    doubts = Squeeze (doubt, second_axis)
    risk = Cast <to = 1> (doubts)
    gaps = Squeeze (gap, second_axis)
    distance = Cast <to = 1> (gaps)
}}
"""

# One observation at a time, so that memory does not grow with batch times cases.
SEARCH = """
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

NETWORK = """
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

CASE_ACTION = """
    narrow_action = Gather (case_actions, case)
    case_action = Cast <to = 11> (narrow_action)
    trust = Cast <to = 11> (in_reach)
"""

SLOPE = """
    narrow_origin = Gather (case_states, case)
    origin = Cast <to = 11> (narrow_origin)
    shift = Sub (state, origin)
    tilt = MatMul (shift, slope)
    proposal = Add (case_action, tilt)
"""

CORRECTION = """
    proposal = Add (output, taught)
    room = Sub (reach, gap)
    share = Div (room, fade_width)
    ramp = Min (share, one)
    safety = Gather (case_safety, case)
    faded = Mul (ramp, safety)
    trust = Where (in_reach, faded, zero)
"""


def export_onnx(file: PolicyFile, path: Path) -> None:
    try:
        import onnx
    except ImportError as error:
        raise PisrlError("Export needs the onnx package: pip install onnx") from error
    spec, pieces = file.spec, _pieces(file.policy)
    body = "\n".join(text for text, _ in pieces)
    sizes = {"inputs": spec.observation_size, "outputs": spec.action_size}
    model = onnx.parser.parse_model(MODEL.format(version=VERSION, body=body, **sizes))
    constants: dict[str, Any] = {"zero": 0.0, "one": 1.0, "second_axis": [1]}
    constants["low"], constants["high"] = np.array([spec.action_low, spec.action_high], np.float32)
    for _, own in pieces:
        constants |= own
    for name, value in constants.items():
        model.graph.initializer.append(onnx.numpy_helper.from_array(np.asarray(value), name))
    model.doc_string = (
        "risk is the teacher's share of action. Always feed the teacher's real action: it is "
        "ignored only where risk is 0 and the metadata's teacher_needed is not always."
    )
    needed = {Kind.CASES: "where risk > 0", Kind.NETWORK: "never"}.get(file.policy.kind, "always")
    onnx.helper.set_model_props(
        model,
        {
            "kind": file.policy.kind.name.lower(),
            "theta": str(file.policy.theta),
            "teacher_needed": needed,
            "layout": json.dumps(file.origin.get("layout")),
        },
    )
    write_atomically(path.expanduser(), model.SerializeToString())


def _pieces(policy: Policy) -> list[Piece]:
    cases = policy.cases
    no_cases = ("gap = Expand (infinity, column)", {"infinity": np.inf})
    if policy.kind == Kind.NETWORK:
        acting = "proposal = Identity (output) trust = Identity (ones)"
        return [no_cases, _network(policy), (acting, {})]
    if cases is None or not len(cases):
        return [no_cases, ("proposal = Identity (taught) trust = Expand (zero, column)", {})]
    if policy.kind == Kind.CORRECTION:
        safety = 1 - cases.dangers.double()[:, None]
        ramp = {"fade_width": policy.reach - policy.theta, "case_safety": safety.numpy()}
        return [_search(policy, cases), _network(policy), (CORRECTION, ramp)]
    pieces = [_search(policy, cases), (CASE_ACTION, {"case_actions": cases.actions.numpy()})]
    if policy.slope is None:
        return [*pieces, ("proposal = Identity (case_action)", {})]
    tilt = {"case_states": cases.states.numpy(), "slope": policy.slope.double().numpy()}
    return [*pieces, (SLOPE, tilt)]


def _search(policy: Policy, cases: CaseBase) -> Piece:
    return SEARCH, {
        "key_scale": cases.scale.numpy(),
        "case_keys": cases.keys().T.numpy(),  # [observation, cases]
        "last_axis": [2],
        "reach": float(policy.reach),
    }


def _network(policy: Policy) -> Piece:
    return NETWORK, {name: tensor.double().numpy() for name, tensor in vars(policy.network).items()}
