"""PIDs as the teachers of an FMU."""

import copy
from collections.abc import Mapping
from typing import Any

from pisrl_torch.control.pid import Loop, Pid, read_pid
from pisrl_torch.plants.fmu.scenario import Scenario

__all__ = ["Pid", "WiredLibraryPid", "read_loops"]


class WiredLibraryPid:
    """A `simple_pid.PID` on the tracked variable and its set-point. Each episode makes one."""

    def __init__(self, pid: Any, keywords: Mapping[str, Any], measure: int) -> None:
        self._pid = pid(**keywords) if isinstance(pid, type) else copy.deepcopy(pid)
        self._measure = measure

    def act(self, observation: Any) -> float:
        self._pid.setpoint = float(observation[-1])
        return self._pid(float(observation[self._measure]))


def read_loops(given: Mapping[str, Any], scenario: Scenario) -> list[Loop]:
    actions = dict(zip(scenario.action_names, scenario.actions.values(), strict=True))
    return read_pid(given, scenario.observation_names, actions, scenario.dt)
