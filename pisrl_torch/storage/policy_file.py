"""The policy file."""

import math
from collections.abc import Iterable
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from pisrl_torch.cases import CaseBase
from pisrl_torch.domains.base import Spec
from pisrl_torch.errors import PisrlError
from pisrl_torch.network import DeepNetwork, Network
from pisrl_torch.policy import Bounds, Kind, Policy
from pisrl_torch.storage.files import read_container, write_container

VERSION = 2  # version 1 had no deep network, fences, bounds, limits or names
CASE_COLUMNS = ("states", "actions", "values", "uses", "dangers")
NETWORKS = {"network": Network, "deep": DeepNetwork}
MATRICES = ("slope", "fences")


class PolicyFile(NamedTuple):
    policy: Policy
    spec: Spec
    origin: dict[str, Any]  # plain JSON on where it came from; nothing in it is ever run


def write_policy(path: Path, policy: Policy, spec: Spec, origin: dict[str, Any]) -> None:
    bounds = None if policy.bounds is None else asdict(policy.bounds)
    action_bounds = {"action_low": _to_json(spec.action_low)}
    action_bounds["action_high"] = _to_json(spec.action_high)
    header = {
        "kind": policy.kind.name.lower(),
        "theta": policy.theta if math.isfinite(policy.theta) else None,
        "fade": policy.fade,
        "bounds": bounds and {name: _to_json(values) for name, values in bounds.items()},
        "spec": asdict(spec) | action_bounds,
        "origin": origin,
    }
    write_container(path, "policy", VERSION, header, _tensors(policy))


def read_policy(path: Path) -> PolicyFile:
    header, tensors = read_container(path, "policy", VERSION)
    try:
        spec = _read_spec(header["spec"])
        policy = _read_parts(header, {name: t.float() for name, t in tensors.items()}, spec)
        _check_parts(policy, spec)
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


def _tensors(policy: Policy) -> dict[str, Tensor]:
    tensors = {name: getattr(policy, name) for name in MATRICES}
    if policy.cases is not None:
        tensors["cases.scale"] = policy.cases.scale
        tensors |= {f"cases.{name}": policy.cases[name] for name in CASE_COLUMNS}
    for part in NETWORKS:
        if (network := getattr(policy, part)) is not None:
            tensors |= {f"{part}.{name}": tensor for name, tensor in vars(network).items()}
    return {name: tensor.detach() for name, tensor in tensors.items() if tensor is not None}


def _read_spec(saved: dict[str, Any]) -> Spec:
    return Spec(
        int(saved["observation_size"]),
        _from_json(saved["action_low"], -math.inf),
        _from_json(saved["action_high"], math.inf),
        int(saved["horizon"]),
        tuple((int(position), low, high) for position, low, high in saved.get("limits", ())),
        tuple(map(str, saved.get("observation_names", ()))),
        tuple(map(str, saved.get("action_names", ()))),
    )


def _read_parts(header: dict[str, Any], tensors: dict[str, Tensor], spec: Spec) -> Policy:
    parts: dict[str, Any] = {name: tensors.get(name) for name in MATRICES}
    if "cases.scale" in tensors:
        parts["cases"] = CaseBase(tensors["cases.scale"], spec.action_size)
        parts["cases"].add(**{name: tensors[f"cases.{name}"] for name in CASE_COLUMNS})
    for part, form in NETWORKS.items():
        if f"{part}.centre" in tensors:
            parts[part] = form(**{f.name: tensors[f"{part}.{f.name}"] for f in fields(form)})
    if (bounds := header.get("bounds")) is not None:
        parts["bounds"] = Bounds(*(_from_json(bounds[f.name], math.inf) for f in fields(Bounds)))
    theta = math.inf if header["theta"] is None else float(header["theta"])
    return Policy(Kind[header["kind"].upper()], theta=theta, fade=float(header["fade"]), **parts)


def _check_parts(policy: Policy, spec: Spec) -> None:
    """Compiled code trusts these shapes, so a file must not get past with others."""
    inputs, outputs = spec.observation_size, spec.action_size
    if (policy.cases is None) != (policy.kind in (Kind.TEACHER, Kind.NETWORK)):
        raise ValueError("cases and kind")
    if (policy.network is None) == (policy.kind in (Kind.NETWORK, Kind.CORRECTION)):
        raise ValueError("network and kind")
    if (policy.deep is None) == (policy.kind == Kind.DEEP_CORRECTION):
        raise ValueError("deep network and kind")
    if not (policy.theta > 0 and policy.fade >= 1) or len(spec.action_high) != outputs:
        raise ValueError("theta, fade or bounds")
    for values in () if policy.bounds is None else (policy.bounds.size, policy.bounds.rate):
        if len(values) != outputs or not all(value >= 0 for value in values):
            raise ValueError("the correction's bounds")
    expected: list[tuple[Any, tuple[int, ...]]] = []
    if policy.cases is not None:
        expected.append((policy.cases.scale, (inputs,)))
    if policy.slope is not None:
        expected.append((policy.slope, (inputs, outputs)))
    if policy.fences is not None:
        expected.append((policy.fences, (inputs + 1, policy.fences.shape[-1])))
    if (network := policy.network) is not None:
        units = network.hidden.shape[-1]
        expected += [(network.centre, (1, inputs)), (network.scale, (1, inputs))]
        expected += [(network.hidden, (inputs, units)), (network.bias, (1, units))]
        expected.append((network.readout, (1 + inputs + units, outputs)))
    if (deep := policy.deep) is not None:
        features, first, second = (w.shape[-1] for w in (deep.mix, deep.first, deep.second))
        expected += [(deep.centre, (1, inputs + outputs)), (deep.mix, (inputs + outputs, features))]
        expected += [(deep.shift, (1, features)), (deep.first, (features + 1, first))]
        expected += [(deep.second, (first + 1, second)), (deep.last, (second + 1, outputs))]
    if any(tuple(tensor.shape) != shape for tensor, shape in expected):
        raise ValueError("tensor shapes")
