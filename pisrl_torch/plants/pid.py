"""Reads a PID by its gains under the names of a system."""

from collections.abc import Mapping, Sequence
from typing import Any

from pisrl_torch.control.pid import Loop, read_pid
from pisrl_torch.plants.base import Spec


def read_pid_for(
    given: Mapping[str, Any], spec: Spec, dt: float, key: str = "domain.teacher"
) -> list[Loop]:
    """`read_pid` with the names in `spec`, or else with obs_0... and action_0..."""
    observed, actions = names_in(spec)
    sides = zip(spec.action_low, spec.action_high, strict=True)
    return read_pid(given, observed, dict(zip(actions, sides, strict=True)), dt, key)


def names_in(spec: Spec) -> tuple[Sequence[str], Sequence[str]]:
    """Of the observed values and of the actions."""
    observed = spec.observation_names or [f"obs_{at}" for at in range(spec.observation_size)]
    return observed, spec.action_names or [f"action_{at}" for at in range(spec.action_size)]
