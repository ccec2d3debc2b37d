"""Teachers for an FMU: a second FMU, or a simple_pid.PID on the tracked variable."""

import copy
from collections.abc import Mapping
from typing import Any

from pisrl_torch.config.checks import check_choice, check_type
from pisrl_torch.config.recipe import dotted
from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.fmu.archive import Archive, Variable
from pisrl_torch.plants.fmu.instance import Instance
from pisrl_torch.plants.fmu.scenario import Scenario, start_values
from pisrl_torch.plants.fmu.timing import choose_stepping

KEY = "domain.teacher_variables"
UNLIMITED_SAMPLES = 10**9  # a loaded policy's teacher has no horizon


class Wiring:
    """Connects variables of the same name. `renamed` maps our names to the controller's."""

    def __init__(self, file: Any, parameters: Any, renamed: Any, scenario: Scenario) -> None:
        archive = self.archive = Archive(file, "domain.teacher")
        variables = archive.variables
        observed = scenario.observation_names
        actions = scenario.action_names
        applied = [f"applied_{name}" for name in actions]
        check_type(KEY, renamed, Mapping | None, f"names by name, as in {KEY}.level=pv")
        theirs = {ours: str(name) for ours, name in dotted(renamed or {}).items()}
        for ours in theirs:
            check_choice(f"a key of {KEY}", ours, [*observed, *actions, *applied])
        inputs = {it.name: it for it in variables.of_causality("input")}

        def connect(names: list[str]) -> dict[Variable, int]:
            """The position in `names` of each input's value."""
            found = {at: it for at, it in enumerate(names) if it in theirs or it in inputs}
            return {
                variables.input(theirs.get(it, it), f"{KEY}.{it}"): at for at, it in found.items()
            }

        self.parameters = start_values(archive, "domain.teacher_kwargs", parameters)
        if any(isinstance(value, tuple) for value in self.parameters.values()):
            raise PisrlError("domain.teacher_kwargs holds a range. Give the teacher fixed values.")
        self.observed, self.applied = connect(observed), connect(applied)
        connected = {*self.parameters, *self.observed, *self.applied}
        if others := [name for name, it in inputs.items() if it not in connected]:
            raise PisrlError(
                f"Nothing is connected to {', '.join(others)} of the teacher {archive.name}. "
                f"Connect one of {', '.join([*observed, *applied])}, as in "
                f"{KEY}.{observed[0]}={others[0]}, or give it a value in domain.teacher_kwargs."
            )
        if len(actions) == len(only := variables.of_causality("output")) == 1:
            theirs.setdefault(actions[0], only[0].name)
        self.outputs = [variables.readable(theirs.get(it, it), f"{KEY}.{it}") for it in actions]
        self.stepping, self.timeout = choose_stepping(archive, scenario.dt), scenario.timeout


class FmuController:
    """Reads the outputs after a step, as many FMUs compute them only then."""

    def __init__(self, wiring: Wiring) -> None:
        self._wiring = wiring
        self._instance: Instance | None = None

    def reset(self) -> None:
        if self._instance is not None:
            self._instance.close()
        self._instance = None

    def act(self, observation: Any, applied_action: Any = None) -> list[float]:
        wiring = self._wiring
        inputs = {variable: float(observation[at]) for variable, at in wiring.observed.items()}
        if applied_action is not None:
            inputs |= {variable: applied_action[at] for variable, at in wiring.applied.items()}
        if self._instance is None:
            start = wiring.parameters | inputs
            self._instance = Instance(
                wiring.archive, start, wiring.stepping, UNLIMITED_SAMPLES, wiring.timeout
            )
        return self._instance.step(inputs, wiring.outputs)[0]


class WiredLibraryPid:
    """A `simple_pid.PID` on the tracked variable and its set-point. Each episode makes one."""

    def __init__(self, pid: Any, keywords: Mapping[str, Any], measure: int) -> None:
        self._pid = pid(**keywords) if isinstance(pid, type) else copy.deepcopy(pid)
        self._measure = measure

    def act(self, observation: Any) -> float:
        self._pid.setpoint = float(observation[-1])
        return self._pid(float(observation[self._measure]))
