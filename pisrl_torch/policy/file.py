"""The policy file."""

import math
from collections.abc import Iterable
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from pisrl_torch.control.tuning import Tuning
from pisrl_torch.core.state import LAYOUTS
from pisrl_torch.core.tensor_file import read_container, write_container
from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.base import Spec
from pisrl_torch.policy import watch
from pisrl_torch.policy.cases import CaseBase
from pisrl_torch.policy.definition import Bounds, Kind, Policy
from pisrl_torch.policy.kinds.risk_curve import INTERVALS
from pisrl_torch.policy.kinds.table import KINDS, PROPOSERS

# 3 had no risk curve or trim, 2 no watch or units, and 1 no deep network, fences, bounds or names.
VERSION = 4
CASE_COLUMNS = ("states", "actions", "values", "uses", "dangers")
NETWORKS = {part: form for proposer in PROPOSERS for part, form in proposer.NETWORKS.items()}
# The fields that are dataclasses of tensors, which have the same names here as in a checkpoint.
GROUPS = {"network": LAYOUTS["network"], "deep": LAYOUTS["deep_network"], "watch": LAYOUTS["watch"]}
MATRICES = ("slope", "fences", "risk")
LABELS = ("observation_names", "action_names", "observation_units", "action_units")


class PolicyFile(NamedTuple):
    policy: Policy
    spec: Spec
    origin: dict[str, Any]  # plain JSON on where it came from; nothing in it is ever run

    @property
    def verdict(self) -> dict[str, Any] | None:
        """How its job judged it against the teacher, if it did."""
        verdict = self.origin.get("verdict")
        return verdict if isinstance(verdict, dict) else None

    def warning(self, path: str | Path) -> str | None:
        """A warning for its user, if it was judged worse than its teacher."""
        if self.verdict is None or self.verdict.get("outcome") != "worse":
            return None
        if self.policy.kind == Kind.TEACHER:
            return (
                f"What was learned was judged worse than the teacher, so {path} leaves every "
                "action to the teacher."
            )
        return (
            f"The policy in {path} was judged worse than its teacher. Use the teacher, or a run "
            "that was judged better."
        )


def write_policy(path: Path, policy: Policy, spec: Spec, origin: dict[str, Any]) -> None:
    bounds = None if policy.bounds is None else asdict(policy.bounds)
    action_bounds = {"action_low": _to_json(spec.action_low)}
    action_bounds["action_high"] = _to_json(spec.action_high)
    header = {
        "kind": policy.kind.name.lower(),
        "theta": policy.theta if math.isfinite(policy.theta) else None,
        "fade": policy.fade,
        "bounds": bounds and {name: _to_json(values) for name, values in bounds.items()},
        "tuning": policy.tuning and policy.tuning.as_json(),
        "spec": asdict(spec) | action_bounds,
        "origin": origin,
    }
    write_container(path, "policy", VERSION, header, tensors_of(policy))


def read_policy(path: Path) -> PolicyFile:
    header, tensors = read_container(path, "policy", VERSION)
    try:
        spec = _read_spec(header["spec"])
        policy = _read_parts(header, {name: t.float() for name, t in tensors.items()}, spec)
        check_parts(policy, spec)
        return PolicyFile(policy, spec, dict(header["origin"]))
    except (AttributeError, IndexError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise PisrlError(
            f"The parts of the policy in {path} do not fit together ({error}). "
            "Use a file that pisrl_torch wrote."
        ) from error


def _to_json(values: Iterable[float]) -> list[float | None]:
    """JSON has no infinity."""
    return [None if math.isinf(value) else float(value) for value in values]


def _from_json(values: Iterable[Any], none: float) -> tuple[float, ...]:
    return tuple(none if value is None else float(value) for value in values)


def tensors_of(policy: Policy) -> dict[str, Tensor]:
    tensors = {name: getattr(policy, name) for name in MATRICES}
    if policy.cases is not None:
        tensors["cases.scale"] = policy.cases.scale
        tensors |= {f"cases.{name}": policy.cases[name] for name in CASE_COLUMNS}
    for part, layout in GROUPS.items():
        if (group := getattr(policy, part)) is not None:
            stored = layout.entries_of(group)
            tensors |= {f"{part}.{name}": tensor for name, tensor in stored.items()}
    return {name: tensor.detach() for name, tensor in tensors.items() if tensor is not None}


def _read_spec(saved: dict[str, Any]) -> Spec:
    return Spec(
        int(saved["observation_size"]),
        _from_json(saved["action_low"], -math.inf),
        _from_json(saved["action_high"], math.inf),
        int(saved["horizon"]),
        tuple((int(position), low, high) for position, low, high in saved.get("limits", ())),
        **{key: tuple(map(str, saved.get(key, ()))) for key in LABELS},
    )


def _read_parts(header: dict[str, Any], tensors: dict[str, Tensor], spec: Spec) -> Policy:
    parts: dict[str, Any] = {name: tensors.get(name) for name in MATRICES}
    if "cases.scale" in tensors:
        parts["cases"] = CaseBase(tensors["cases.scale"], spec.action_size)
        parts["cases"].add(**{name: tensors[f"cases.{name}"] for name in CASE_COLUMNS})
    for part, layout in GROUPS.items():
        groups = (name.partition(".") for name in tensors)
        own = {name: tensors[f"{part}.{name}"] for group, _, name in groups if group == part}
        if own and part == "watch":
            own = watch.from_version_3(own, tensors.get("cases.states"))
        if own:
            parts[part] = layout.cls(**layout.attributes_from(own))
    if (bounds := header.get("bounds")) is not None:
        parts["bounds"] = Bounds(*(_from_json(bounds[f.name], math.inf) for f in fields(Bounds)))
    if header.get("tuning") is not None or header["kind"] == "retuned":
        sizes = spec.observation_size, spec.action_size
        parts["tuning"] = Tuning.from_json(header["tuning"], *sizes)
    theta = math.inf if header["theta"] is None else float(header["theta"])
    return Policy(Kind[header["kind"].upper()], theta=theta, fade=float(header["fade"]), **parts)


def check_parts(policy: Policy, spec: Spec) -> None:
    """Compiled code does not check bounds, so a file with other shapes is refused."""
    inputs, outputs = spec.observation_size, spec.action_size
    proposer, guarded, _ = KINDS[policy.kind]
    if (policy.cases is not None) != guarded:
        raise ValueError("cases and kind")
    present = {part for part in NETWORKS if getattr(policy, part) is not None}
    if present != set(() if proposer is None else proposer.NETWORKS):
        raise ValueError("network and kind")
    if not (policy.theta > 0 and policy.fade >= 1) or len(spec.action_high) != outputs:
        raise ValueError("theta, fade or bounds")
    for values in () if policy.bounds is None else (policy.bounds.size, policy.bounds.rate):
        if len(values) != outputs or not all(value >= 0 for value in values):
            raise ValueError("the correction's bounds")
    expected = [] if proposer is None else proposer.shapes(policy, spec)
    if policy.cases is not None:
        expected.append((policy.cases.scale, (inputs,)))
    if policy.fences is not None:
        expected.append((policy.fences, (inputs + 1, policy.fences.shape[-1])))
    if policy.risk is not None:
        expected.append((policy.risk, (INTERVALS + 1,)))
        if policy.kind != Kind.CASES or not policy.risk.equal(policy.risk.clamp(0, 1)):
            raise ValueError("the risk curve")
    if policy.watch is not None:
        for name, shape in watch.shapes(inputs, outputs).items():
            expected.append((getattr(policy.watch, name), shape))
        if not all(tensor.isfinite().all() for tensor in vars(policy.watch).values()):
            raise ValueError("the guard's constants")
    if any(tuple(tensor.shape) != shape for tensor, shape in expected):
        raise ValueError("tensor shapes")
