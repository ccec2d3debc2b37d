"""The action rule of `Policy` as an ONNX graph, in the same precision at every stage."""

import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from pisrl_torch.core.disk import write_atomically
from pisrl_torch.deploy.export.blocks_export import holds_blocks
from pisrl_torch.errors import PisrlError
from pisrl_torch.guard import backends
from pisrl_torch.policy.definition import Policy
from pisrl_torch.policy.file import PolicyFile
from pisrl_torch.policy.kinds import bounds, risk_curve, trust
from pisrl_torch.policy.kinds.forms import Piece
from pisrl_torch.policy.kinds.table import KINDS, always_needs_teacher
from pisrl_torch.policy.watch import Reason

VERSION, STATEFUL_VERSION = 1, 2  # of the model's inputs and outputs

# Cast names float32 as 1 and float64 as 11.
MODEL = """
<ir_version: 8, opset_import: ["" : 17], producer_name: "pisrl_torch", model_version: {version}>
policy (float[batch, {inputs}] observation, float[batch, {outputs}] teacher_action{more_in})
    => (float[batch, {outputs}] action, float[batch] risk, float[batch] distance{more_out})
{{
    state = Cast <to = 11> (observation)
    given_above = Max (teacher_action, low)
    given = Min (given_above, high)
    teacher = Cast <to = 11> (given)
    batch_size = Shape <end = 1> (observation)
    column = Concat <axis = 0> (batch_size, second_axis)
    all_inputs = Concat <axis = 1> (observation, teacher_action)
    input_sizes = Abs (all_inputs)
    is_finite = Less (input_sizes, narrow_infinity)
    finite = Cast <to = 11> (is_finite)
    all_finite = ReduceMin <axes = [1]> (finite)
    lost = Sub (one, all_finite)
    is_lost = Greater (lost, zero)
    {recall}
    {body}
    known = Where (is_lost, zero, trust)
    {guarding}
    distrust = Sub (one, guard_trust)
    own_part = Mul (guard_trust, guard_allowed)
    teacher_part = Mul (distrust, guard_fallback)
    blend = Add (own_part, teacher_part)
    trusted = Greater (guard_trust, zero)
    is_partial = Less (guard_trust, one)
    shared = Where (is_partial, blend, guard_allowed)
    chosen = Where (trusted, shared, guard_fallback)
    {bounding}
    rounded = Cast <to = 1> (bounded)
    rounded_above = Max (rounded, low)
    action = Min (rounded_above, high)
    distrusts = Squeeze (distrust, second_axis)
    risk = Cast <to = 1> (distrusts)
    gaps = Squeeze (gap, second_axis)
    distance = Cast <to = 1> (gaps)
    {ending}
}}
"""

# A NaN from the teacher passes into that step's action, but must not be remembered.
CORRECTION = """
    difference = Sub (action, given)
    is_nan = IsNaN (difference)
    correction = Where (is_nan, narrow_zero, difference)
"""

NO_WATCH = """
    guard_trust = Identity (known)
    guard_fallback = Identity (teacher)
    guard_allowed = Identity (proposal)
"""

# The memory is the last correction, and then the guard's own.
RECALL = """
    asked = Expand (zero, column)
    wide_correction, guard_memory = Split <axis = 1> (memory, memory_sizes)
    last_correction = Cast <to = 1> (wide_correction)
    shift = Gather <axis = 1> (guard_memory, shift_places)
    wide_shifted = Add (teacher, shift)
    narrow_shifted = Cast <to = 1> (wide_shifted)
    shifted = Cast <to = 11> (narrow_shifted)
"""

KEEP = """
    kept_correction = Cast <to = 11> (correction)
    next_memory = Concat <axis = 1> (kept_correction, guard_kept)
    reasons = Squeeze (guard_reason, second_axis)
    reason = Cast <to = 6> (reasons)
"""

WATCH_INPUTS = {"observation": "state", "teacher_action": "teacher"}
WATCH_INPUTS |= {"correction": "wide_correction"}
WATCH_INPUTS |= {"proposal": "proposal", "trust": "known", "lost": "lost", "asked": "asked"}


def export_onnx(file: PolicyFile, path: Path, stateful: bool = False) -> None:
    try:
        import onnx
    except ImportError as error:
        raise PisrlError("Export needs the onnx package: pip install onnx") from error
    policy, spec = file.policy, file.spec
    if holds_blocks(policy):
        raise PisrlError("ONNX cannot hold a retuned PID's blocks. Export it to C or as an FMU.")
    if stateful and policy.watch is None:
        raise PisrlError(
            "This policy has no guard that watches behaviour, so it has no stateful model. Export "
            "it without stateful."
        )
    if policy.watch is not None and not stateful:
        warnings.warn(
            f"The model in {path} has no memory, so its guard checks position alone. It hands "
            "over without regard to the teacher's integrator, and notices no stuck reading, swing "
            "or changed plant. For a control loop, export with stateful=True (--stateful).",
            stacklevel=3,
        )
    pieces, bounding = _pieces(policy), bounds.in_onnx(policy.bounds)
    blanks = {"body": "\n".join(piece.text for piece in pieces), "bounding": bounding.text}
    memory, constants = _memory(policy, spec.action_size, stateful)
    sizes = {"inputs": spec.observation_size, "outputs": spec.action_size}
    version = STATEFUL_VERSION if stateful else VERSION
    model = onnx.parser.parse_model(MODEL.format(version=version, **blanks, **memory, **sizes))
    constants |= {"zero": 0.0, "one": 1.0, "second_axis": [1]}
    constants["narrow_infinity"] = np.float32(np.inf)
    constants["low"], constants["high"] = np.array([spec.action_low, spec.action_high], np.float32)
    for _, own in (*pieces, bounding):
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
            "reasons": json.dumps([reason.word for reason in Reason]),
            "verdict": json.dumps(file.origin.get("verdict")),
        },
    )
    write_atomically(path.expanduser(), model.SerializeToString())


def _memory(policy: Policy, actions: int, stateful: bool) -> tuple[dict[str, str], dict[str, Any]]:
    """The blanks and constants that depend on what passes from one step to the next."""
    blanks = {"more_in": "", "more_out": "", "guarding": NO_WATCH, "ending": ""}
    blanks["recall"] = "shifted = Identity (teacher)"
    constants: dict[str, Any] = {"narrow_zero": np.float32(0)}
    if stateful and policy.watch is not None:
        step = backends.to_onnx(policy.watch, WATCH_INPUTS)
        sizes = [actions, backends.program_of(policy.watch).memory_size]
        memory = f"double[batch, {sum(sizes)}]"
        blanks["more_in"] = f", {memory} memory"
        blanks["more_out"] = f", int32[batch] reason, {memory} next_memory"
        blanks |= {"recall": RECALL, "guarding": step.text, "ending": CORRECTION + KEEP}
        constants |= {"memory_sizes": sizes, "shift_places": np.arange(actions)}
        return blanks, constants | dict(step.constants)
    if policy.bounds is not None and policy.bounds.has_rate:
        blanks["more_in"] = f", float[batch, {actions}] last_correction"
        blanks["more_out"] = f", float[batch, {actions}] correction"
        return blanks | {"ending": CORRECTION}, constants
    return blanks, {}


def _pieces(policy: Policy) -> list[Piece]:
    """From the inputs to `proposal`, `gap` and `trust`."""
    proposer, guarded, corrects = KINDS[policy.kind]
    no_cases = Piece("gap = Expand (infinity, column)", {"infinity": np.inf})
    if proposer is None or (guarded and not policy.cases):
        return [no_cases, Piece("proposal = Identity (teacher) trust = Expand (zero, column)")]
    known = [no_cases, Piece("trust = Expand (one, column)")]
    if guarded:
        known = [
            trust.in_onnx(policy, corrects) if policy.risk is None else risk_curve.in_onnx(policy)
        ]
    return [
        *known,
        proposer.in_onnx(policy),
        Piece("proposal = Add (output, teacher)" if corrects else "proposal = Identity (output)"),
    ]
