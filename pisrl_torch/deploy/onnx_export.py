"""The action rule of `Policy` as an ONNX graph, in the same precision at every stage."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from pisrl_torch.errors import PisrlError
from pisrl_torch.kinds import bounds, trust
from pisrl_torch.kinds.forms import Piece
from pisrl_torch.kinds.table import KINDS, always_needs_teacher
from pisrl_torch.policy import Policy
from pisrl_torch.storage.disk import write_atomically
from pisrl_torch.storage.policy_file import PolicyFile

VERSION = 1  # of the model's inputs and outputs

# Cast names float32 as 1 and float64 as 11.
MODEL = """
<ir_version: 8, opset_import: ["" : 17], producer_name: "pisrl_torch", model_version: {version}>
policy (float[batch, {inputs}] observation, float[batch, {outputs}] teacher_action{more_in})
    => (float[batch, {outputs}] action, float[batch] risk, float[batch] distance{more_out})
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
    {holding}
    rounded = Cast <to = 1> (held)
    rounded_above = Max (rounded, low)
    action = Min (rounded_above, high)
    doubts = Squeeze (doubt, second_axis)
    risk = Cast <to = 1> (doubts)
    gaps = Squeeze (gap, second_axis)
    distance = Cast <to = 1> (gaps)
    {ending}
}}
"""


def export_onnx(file: PolicyFile, path: Path) -> None:
    try:
        import onnx
    except ImportError as error:
        raise PisrlError("Export needs the onnx package: pip install onnx") from error
    policy, spec = file.policy, file.spec
    pieces, holding = _pieces(policy), bounds.in_onnx(policy.bounds)
    blanks = {"body": "\n".join(piece.text for piece in pieces), "holding": holding.text}
    blanks |= {"more_in": "", "more_out": "", "ending": ""}
    if policy.bounds is not None and policy.bounds.has_rate:
        blanks["more_in"] = f", float[batch, {spec.action_size}] last_correction"
        blanks["more_out"] = f", float[batch, {spec.action_size}] correction"
        blanks["ending"] = "correction = Sub (action, given)"
    sizes = {"inputs": spec.observation_size, "outputs": spec.action_size}
    model = onnx.parser.parse_model(MODEL.format(version=VERSION, **blanks, **sizes))
    constants: dict[str, Any] = {"zero": 0.0, "one": 1.0, "second_axis": [1]}
    constants["low"], constants["high"] = np.array([spec.action_low, spec.action_high], np.float32)
    for _, own in (*pieces, holding):
        constants |= own
    for name, value in constants.items():
        model.graph.initializer.append(onnx.numpy_helper.from_array(np.asarray(value), name))
    model.doc_string = (
        "risk is the teacher's share of action. Always feed the teacher's real action: it is "
        "ignored only where risk is 0 and the metadata's teacher_needed is not always."
    )
    needed = "where risk > 0" if KINDS[policy.kind].guarded else "never"
    onnx.helper.set_model_props(
        model,
        {
            "kind": policy.kind.name.lower(),
            "theta": str(policy.theta),
            "teacher_needed": "always" if always_needs_teacher(policy) else needed,
            "layout": json.dumps(file.origin.get("layout")),
            "observation_names": json.dumps(spec.observation_names),
            "action_names": json.dumps(spec.action_names),
            "verdict": json.dumps(file.origin.get("verdict")),
        },
    )
    write_atomically(path.expanduser(), model.SerializeToString())


def _pieces(policy: Policy) -> list[Piece]:
    """From the inputs to `proposal`, `gap` and `trust`."""
    proposer, guarded, corrects = KINDS[policy.kind]
    no_cases = Piece("gap = Expand (infinity, column)", {"infinity": np.inf})
    if proposer is None or (guarded and not policy.cases):
        return [no_cases, Piece("proposal = Identity (taught) trust = Expand (zero, column)")]
    everywhere = [no_cases, Piece("trust = Expand (one, column)")]
    return [
        *([trust.in_onnx(policy, corrects)] if guarded else everywhere),
        proposer.in_onnx(policy),
        Piece("proposal = Add (output, taught)" if corrects else "proposal = Identity (output)"),
    ]
