"""The policy file."""

import math
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any, NamedTuple

from pisrl_torch.cases import CaseBase
from pisrl_torch.domains.base import Spec
from pisrl_torch.errors import PisrlError
from pisrl_torch.network import Network
from pisrl_torch.policy import Kind, Policy
from pisrl_torch.storage.files import read_container, write_container

VERSION = 1
CASE_COLUMNS = ("states", "actions", "values", "uses", "dangers")


class PolicyFile(NamedTuple):
    policy: Policy
    spec: Spec
    origin: dict[str, Any]  # plain JSON on where it came from; nothing in it is ever run


def write_policy(path: Path, policy: Policy, spec: Spec, origin: dict[str, Any]) -> None:
    tensors = {}
    if policy.cases is not None:
        tensors["cases.scale"] = policy.cases.scale
        tensors |= {f"cases.{name}": policy.cases[name] for name in CASE_COLUMNS}
    if policy.network is not None:
        tensors |= {f"network.{name}": tensor for name, tensor in vars(policy.network).items()}
    if policy.slope is not None:
        tensors["slope"] = policy.slope
    header = {
        "kind": policy.kind.name.lower(),
        "theta": policy.theta if math.isfinite(policy.theta) else None,
        "fade": policy.fade,
        "spec": asdict(spec),
        "origin": origin,
    }
    write_container(path, "policy", VERSION, header, tensors)


def read_policy(path: Path) -> PolicyFile:
    header, tensors = read_container(path, "policy", VERSION)
    try:
        sizes = header["spec"]
        spec = Spec(
            int(sizes["observation_size"]),
            tuple(map(float, sizes["action_low"])),
            tuple(map(float, sizes["action_high"])),
            int(sizes["horizon"]),
        )
        cases = network = None
        if "cases.scale" in tensors:
            cases = CaseBase(tensors["cases.scale"], spec.action_size)
            cases.add(**{name: tensors[f"cases.{name}"] for name in CASE_COLUMNS})
        if "network.readout" in tensors:
            network = Network(**{f.name: tensors[f"network.{f.name}"] for f in fields(Network)})
        theta = math.inf if header["theta"] is None else float(header["theta"])
        kind, fade = Kind[header["kind"].upper()], float(header["fade"])
        policy = Policy(kind, cases, theta, fade, tensors.get("slope"), network)
        _check_parts(policy, spec)
        return PolicyFile(policy, spec, dict(header["origin"]))
    except (AttributeError, IndexError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise PisrlError(
            f"The parts of the policy in {path} do not fit together ({error}). "
            "Use a file that pisrl_torch wrote."
        ) from error


def _check_parts(policy: Policy, spec: Spec) -> None:
    """Compiled code trusts these shapes, so a file must not get past with others."""
    inputs, outputs = spec.observation_size, spec.action_size
    if (policy.cases is None) == (policy.kind in (Kind.CASES, Kind.CORRECTION)):
        raise ValueError("cases and kind")
    if (policy.network is None) == (policy.kind in (Kind.NETWORK, Kind.CORRECTION)):
        raise ValueError("network and kind")
    if not (policy.theta > 0 and policy.fade >= 1) or len(spec.action_high) != outputs:
        raise ValueError("theta, fade or bounds")
    expected: list[tuple[Any, tuple[int, ...]]] = []
    if policy.cases is not None:
        expected.append((policy.cases.scale, (inputs,)))
    if policy.slope is not None:
        expected.append((policy.slope, (inputs, outputs)))
    if (network := policy.network) is not None:
        units = network.hidden.shape[-1]
        expected += [(network.centre, (1, inputs)), (network.scale, (1, inputs))]
        expected += [(network.hidden, (inputs, units)), (network.bias, (1, units))]
        expected.append((network.readout, (1 + inputs + units, outputs)))
    if any(tuple(tensor.shape) != shape for tensor, shape in expected):
        raise ValueError("tensor shapes")
