"""A policy as one C99 header."""

import json
import math
import re
import textwrap
import zlib
from dataclasses import replace
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from pisrl_torch.config.checks import check_number
from pisrl_torch.core.disk import write_atomically
from pisrl_torch.deploy.export.blocks_export import blocks_code, holds_blocks
from pisrl_torch.errors import PisrlError
from pisrl_torch.guard import backends
from pisrl_torch.plants.base import Spec
from pisrl_torch.policy.definition import Kind, Policy
from pisrl_torch.policy.file import PolicyFile
from pisrl_torch.policy.kinds import bounds, risk_curve, trust
from pisrl_torch.policy.kinds.forms import Piece
from pisrl_torch.policy.kinds.table import KINDS
from pisrl_torch.policy.watch import Reason

VERSION = 3  # of the header's types and functions
PREFIX = "pisrl"
MAX_BYTES = 8_000_000  # of constants: past any microcontroller's flash, and slow to compile
WIDTH = 100

TEMPLATE = Path(__file__).with_name("policy.h.in")

NO_MEMORY = "    pisrl_real shift[PISRL_ACTIONS];"
NO_WATCH = """\
    out_trust[0] = lost[0] > 0 || asked[0] > 0 ? 0 : trust[0];
    out_reason[0] = out_trust[0] > 0 ? PISRL_REASON_NONE : PISRL_REASON_UNKNOWN_STATE;
    if (asked[0] > 0) out_reason[0] = PISRL_REASON_ASKED;
    if (lost[0] > 0) out_reason[0] = PISRL_REASON_LOST_READING;
    for (int j = 0; j < PISRL_ACTIONS; j++)
        out_fallback[j] = teacher_action[j], out_allowed[j] = proposal[j];
"""


def sample_time(file: PolicyFile, given: float | None = None) -> float | None:
    """The policy's own sample time, or else `given`, which must not contradict it."""
    layout = file.origin.get("layout")
    stored = layout.get("dt") if isinstance(layout, dict) else None
    if given is not None:
        check_number("dt", given, above=True)
    if not (isinstance(stored, int | float) and 0 < stored < math.inf):
        return None if given is None else float(given)
    if given is not None and not math.isclose(given, stored, rel_tol=1e-3):
        raise PisrlError(
            f"This policy was trained with a sample time of {stored:g}, and holds for no other. "
            f"Leave dt out, or train again with {given:g}."
        )
    return float(stored)


def export_c(file: PolicyFile, path: Path, prefix: str = PREFIX, dt: float | None = None) -> int:
    """Write the policy in `file` to `path` as a header whose names begin with `prefix`.

    `dt` is the sample time, for a policy that stores none. Returns the bytes that the tables take.
    """
    if not isinstance(prefix, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", prefix):
        raise PisrlError(
            f"The prefix {prefix!r} cannot begin a name in C. Use a letter, and then letters, "
            "digits or underscores."
        )
    text, size = _header(file, prefix.rstrip("_"), sample_time(file, dt))
    write_atomically(path.expanduser(), text.encode("ascii"))
    return size


def _header(file: PolicyFile, prefix: str, dt: float | None) -> tuple[str, int]:
    """Its text, and the bytes that its tables take."""
    policy, network, size = file.policy, "", 0
    if not holds_blocks(policy):
        code, size = _rule_code(policy, file.spec, dt)
    else:
        if policy.kind != Kind.RETUNED:
            alone = file._replace(policy=replace(policy, tuning=None))
            text, size = _header(alone, f"{prefix}_network", dt)
            network = f"\n{text}"
        code, size = blocks_code(policy, file.spec, size)
    reasons = "\n".join(f"    PISRL_REASON_{it.name} = {it.value}," for it in Reason)
    code = code.replace("$reasons", reasons)
    # Two policies under one prefix then clash, where a fixed include guard would hide one.
    code = code.replace("$digest", f"{zlib.crc32((code + network).encode()):08X}")
    names = {"pisrl_": f"{prefix}_", "PISRL_": f"{prefix.upper()}_"}
    code = re.sub(r"\b(pisrl_(?!torch)|PISRL_)", lambda found: names[found[0]], code)
    about = "\n".join(f" * {line}".rstrip() for line in _comment_lines(file, dt))
    # PISRL_SINGLE holds for every policy, whatever its prefix.
    return Template(code).substitute(single="PISRL_SINGLE", about=about, network=network), size


def _rule_code(policy: Policy, spec: Spec, dt: float | None) -> tuple[str, int]:
    """The filled template, and the bytes that its tables take."""
    pieces = _pieces(policy)
    low, high = np.array([spec.action_low, spec.action_high], np.float32)
    constants: dict[str, Any] = {"action_low": low, "action_high": high}
    if dt is not None:
        constants["sample_time"] = dt
    for piece in pieces.values():
        constants |= piece.constants
    tables = {name: value for name, value in constants.items() if isinstance(value, np.ndarray)}
    size = sum(table.nbytes for table in tables.values())
    if size > MAX_BYTES:
        raise PisrlError(
            f"This policy has {len(policy.cases or ()):,} cases, and would take {size / 1e6:.1f} "
            f"MB in C, where the limit is {MAX_BYTES / 1e6:.0f} MB. Train with a lower eta or "
            "with algorithm=pisrl_plus, or export to ONNX."
        )
    macros = [_macro(name, value) for name, value in constants.items() if name not in tables]
    blanks = {name: piece.text.strip("\n") for name, piece in pieces.items()}
    blanks |= {
        "macros": "\n".join(macros),
        "tables": "\n\n".join(map(_table, *zip(*tables.items(), strict=True))),
    }
    code = Template(TEMPLATE.read_text()).safe_substitute(
        blanks,
        version=VERSION,
        observations=spec.observation_size,
        actions=spec.action_size,
        size=size,
    )
    return code, size


def _pieces(policy: Policy) -> dict[str, Piece]:
    """By their names in the template."""
    proposer, guarded, corrects = KINDS[policy.kind]
    pieces = {
        "trust": Piece("    return 0;"),
        "propose": Piece("    for (int j = 0; j < PISRL_ACTIONS; j++) output[j] = 0;"),
        "proposal": Piece("output[j] + teacher[j]" if corrects else "output[j]"),
        "hold": bounds.in_c(policy.bounds),
        "memory": Piece(backends.c_members(policy.watch) if policy.watch else NO_MEMORY),
        "guard": backends.to_c(policy.watch) if policy.watch else Piece(NO_WATCH),
    }
    if proposer is not None and (policy.cases or not guarded):
        pieces["trust"] = trust.in_c(policy, corrects) if guarded else Piece("    return 1;")
        if policy.risk is not None:
            pieces["trust"] = risk_curve.in_c(policy)
        pieces["propose"] = proposer.in_c(policy)
    return pieces


def _number(value: Any) -> str:
    """The shortest literal that gives this float32 or float64 back."""
    if not math.isfinite(value):
        return "NAN" if math.isnan(value) else "INFINITY" if value > 0 else "-INFINITY"
    return f"{value!s}f" if isinstance(value, np.float32) else f"(pisrl_real){float(value)!r}"


def _macro(name: str, value: float) -> str:
    if isinstance(value, int):
        return f"#define PISRL_{name.upper()} {value}"
    literal = _number(value) if math.isfinite(value) else f"(pisrl_real){_number(value)}"
    return f"#define PISRL_{name.upper()} ({literal})"


def _table(name: str, values: np.ndarray) -> str:
    """Written tightly, as tables are most of a header's text."""

    def listed(row: np.ndarray) -> str:
        return ", ".join(re.sub(r"^(-?)0\.(?=\d)", r"\1.", _number(value)) for value in row)

    text = listed(values) if values.ndim == 1 else ", ".join(f"{{{listed(it)}}}" for it in values)
    lines = textwrap.wrap(text, WIDTH, break_on_hyphens=False)
    rows = "".join(f"{line.replace(', ', ',')}\n" for line in lines)
    kind = "float" if values.dtype == np.float32 else "pisrl_real"
    shape = "".join(f"[{length}]" for length in values.shape)
    return f"static const {kind} pisrl_{name}{shape} = {{\n{rows}}};"


def _quoted(value: Any) -> str:
    """As JSON in ASCII, without the marks that open or close a comment or make a trigraph."""
    text = json.dumps(value, default=str)
    return re.sub(r"(?<=\*)/|(?<=/)\*|(?<=\?)\?", lambda found: f"\\u{ord(found[0]):04x}", text)


def _rounded(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_rounded, value))
    return float(f"{value:.6g}") if isinstance(value, float) else value


def _comment_lines(file: PolicyFile, dt: float | None) -> list[str]:
    """The lines of the opening comment that depend on the policy."""
    policy, spec, origin = file
    domain = origin.get("domain")
    facts = {"domain": domain.get("name") if isinstance(domain, dict) else domain}
    facts |= {key: origin.get(key) for key in ("algorithm", "run", "seed")}
    known = [f"{key} {_quoted(value)}" for key, value in facts.items() if value is not None]
    lines = [f"Policy: {', '.join([f'kind {policy.kind.name.lower()}', *known])}."]
    if dt is None:
        lines.append("Sample time: not recorded. Call it at the rate at which it was trained.")
    else:
        lines.append(f"Sample time: {dt:g}, in the plant's unit of time. It holds for no other.")
    if policy.tuning is not None:
        lines.append(f"Retuned controller: {_quoted(policy.tuning.controller.gains())}")
    elif KINDS[policy.kind].proposer is None:
        lines.append("It leaves every action to the teacher. A verdict is on what was not kept.")
    elif not math.isfinite(policy.theta):
        lines.append("It has no known space: it acts in every state, however new.")
    if file.verdict is None:
        lines.append("Verdict against the teacher: none is recorded.")
    else:
        lines.append(f"Verdict against the teacher: {_quoted(file.verdict.get('outcome'))}")
        for key, value in file.verdict.items():
            if key != "outcome" and value is not None:
                lines.append(f"    {_quoted(key)}: {_quoted(_rounded(value))}")
    if spec.observation_names:
        lines.append("")
        lines += [f"observation[{i}] {_quoted(n)}" for i, n in enumerate(spec.observation_names)]
    elif isinstance(layout := origin.get("layout"), dict):
        lines += ["", f"observation, as [keys, shape]: {_quoted(layout.get('observation'))}"]
        if layout.get("info"):
            lines.append(f"and then, from info: {_quoted(layout['info'])}")
    lines.append("")
    for j, (low, high) in enumerate(zip(spec.action_low, spec.action_high, strict=True)):
        name = "".join(f" {_quoted(name)}" for name in spec.action_names[j : j + 1])
        lines.append(f"action[{j}]{name} from {low:g} to {high:g}")
        if policy.bounds is not None and math.isfinite(size := policy.bounds.size[j]):
            lines.append(f"    within {size:g} of the teacher's")
        if policy.bounds is not None and math.isfinite(rate := policy.bounds.rate[j]):
            lines.append(
                f"    its difference from the teacher's changes by at most {rate:g} a step"
            )
    return lines
