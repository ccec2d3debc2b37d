"""A PID that is given by its gains, as the teacher of a system."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pisrl_torch.control.blocks import Blocks, RunningBlocks
from pisrl_torch.control.pid import Loop, read_pid
from pisrl_torch.core.arrays import Array
from pisrl_torch.plants.base import Spec
from pisrl_torch.plants.gym.observed import Observed
from pisrl_torch.plants.gym.spaces import flatten
from pisrl_torch.plants.teachers.finding import Configured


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


class Pid:
    def __init__(self, blocks: Blocks) -> None:
        self._blocks = blocks
        self.reset()

    def reset(self) -> None:
        self._running = RunningBlocks(self._blocks, 0)  # a teacher has no feedforward
        self._last = np.full(len(self._blocks.loops), np.nan)

    def act(self, observation: Any, applied_action: Any = None) -> Array:
        applied = self._last if applied_action is None else np.ravel(applied_action).astype(float)
        self._last = self._running.act(flatten(observation).astype(float), applied)
        return self._last


class InfoPid(Pid):
    """For a measurement or a set-point that comes from `info`."""

    def __init__(self, blocks: Blocks, observed: Observed) -> None:
        super().__init__(blocks)
        self._observed = observed

    def act(self, observation: Any, applied_action: Any = None, info: Any = None) -> Array:
        row = np.zeros(self._observed.size, np.float32)
        row[: self._observed.own_size] = flatten(observation)
        self._observed.append_info(row, info, at_reset=applied_action is None)
        return super().act(row, applied_action)


def pid_teacher(blocks: Blocks, observed: Observed) -> Configured:
    read = [at for it in blocks.loops for at in (it.measure, it.setpoint) if isinstance(at, int)]
    if max(read) < observed.own_size:
        return Configured(Pid, None, {"blocks": blocks})
    return Configured(InfoPid, None, {"blocks": blocks, "observed": observed})
