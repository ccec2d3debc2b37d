"""A co-simulation FMU, and the controller that teaches on it."""

import copy
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

from pisrl_torch.config.checks import check_type
from pisrl_torch.config.recipe import plain
from pisrl_torch.control.blocks import Blocks
from pisrl_torch.control.pid import describe_pid, read_pid
from pisrl_torch.core.user_code import references
from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.fmu.controller import FmuController, WiredLibraryPid, Wiring
from pisrl_torch.plants.fmu.env import FAILED, FmuEnv, RewardFunction
from pisrl_torch.plants.fmu.scenario import Scenario
from pisrl_torch.plants.gym.domain import GymDomain
from pisrl_torch.plants.gym.endings import Failure, FailureFunction
from pisrl_torch.plants.pid import Pid
from pisrl_torch.plants.teachers.finding import Configured, find_teacher
from pisrl_torch.plants.teachers.pid_clock import has_library_call

Drawn = float | Sequence[float]  # a value, or [low, high] to draw it from


class FmuDomain(GymDomain):
    """A co-simulation FMU of FMI 2 or 3 and its teacher. The arguments are `domain=fmu`'s keys.

    In `track`, `parameters` and `disturbances`, a pair [low, high] is drawn from in each episode.

    Args:
        file: the path of the .fmu.
        teacher: a PID's gains such as {"kp": 2, "ki": 0.1}, the path of a second .fmu, or any
            teacher that `GymDomain` takes.
        observations: the variables that teacher and policy see. By default, all outputs.
        actions: [low, high] by the name of an input. Names alone take the FMU's own ranges.
        dt, max_steps: the sample time and an episode's length. By default, the FMU's suggestion.
        track: a set-point by a variable's name. It is observed as `<name>_setpoint`, and the
            reward is minus the error, as a share of the set-point's range.
        reward: in place of that reward, a function of a step's values by name.
        parameters: parameters, start values and constant inputs, by name.
        disturbances: inputs by name.
        disturbance_steps: the disturbances are drawn again after every so many steps.
        limits: [low, high] by name, with None for an open side. Crossing one is a failure.
        failure: as for `GymDomain`. An FMU terminates when it asks to end the simulation.
        teacher_method, teacher_kwargs, gains: as for `GymDomain`. For a teacher that is an FMU,
            `teacher_kwargs` are its parameters.
        teacher_variables: that FMU's own names for observations and actions.
        timeout: the seconds after which a sample has failed.
        step_size: the communication step, which must divide `dt`. By default, the FMU's own.
    """

    name = "fmu"

    def __init__(
        self,
        file: str | os.PathLike[str] | None = None,
        teacher: Any = None,
        observations: Sequence[str] | None = None,
        actions: Mapping[str, Sequence[float] | None] | Sequence[str] | None = None,
        dt: float | None = None,
        max_steps: int | None = None,
        track: Mapping[str, Drawn] | None = None,
        *,
        reward: str | RewardFunction | None = None,
        parameters: Mapping[str, Drawn | str] | None = None,
        disturbances: Mapping[str, Drawn] | None = None,
        disturbance_steps: int | None = None,
        limits: Mapping[str, Sequence[float | None]] | None = None,
        failure: str | FailureFunction | None = None,
        teacher_method: str | None = None,
        teacher_kwargs: Mapping[str, Any] | None = None,
        teacher_variables: Mapping[str, str] | None = None,
        timeout: float = 60.0,
        step_size: float | None = None,
        gains: Sequence[str] | None = None,
    ) -> None:
        keys = {key: it for key, it in locals().items() if key not in ("self", "__class__")}
        self._scenario = scenario = Scenario(keys)
        if reward is None and not scenario.track:
            raise PisrlError(
                "No reward is defined. Give set-points, as in domain.track.level=[0.4,0.8], or a "
                "function, as domain.reward=file.py:name."
            )
        self._reward = (
            references.load(reward, "domain.reward") if isinstance(reward, str) else reward
        )
        check_type(
            "domain.reward", self._reward, (Callable, type(None)), "a function of the values"
        )
        self._users_failure = Failure(failure, None, None)
        self._teacher_title, configured = self._configure_teacher(keys)
        super().__init__(
            teacher=configured,
            entry_point=self._new_env,
            max_steps=scenario.max_steps,
            failure_info=FAILED,
            observation_names=scenario.observation_names,
            action_names=scenario.action_names,
            limits=scenario.limits,
            gains=gains,
        )
        self.dt = self.layout["dt"] = scenario.dt
        self.spec = replace(
            self.spec,
            observation_units=tuple(map(scenario.unit_of, self.spec.observation_names)),
            action_units=tuple(map(scenario.unit_of, self.spec.action_names)),
        )
        code = {"teacher": teacher, "reward": reward, "failure": failure}
        named = {
            k: references.name_of(it)
            for k, it in code.items()
            if not isinstance(it, Mapping | None)
        }
        timing = {"dt": scenario.dt, "max_steps": scenario.max_steps}
        self.options = plain(keys | named | timing | {"file": str(scenario.archive.path)})
        keywords = dict(teacher_kwargs or {})
        self._plain_keywords = repr(keywords) == repr(plain(keywords))

    def with_horizon(self, steps: int) -> Self:
        longer = super().with_horizon(steps)
        longer._scenario = copy.copy(self._scenario)
        longer._scenario.max_steps = steps
        longer._entry_point = longer._new_env
        return longer

    def describe(self) -> str:
        spec, crossings = self.spec, self.observed.crossings()
        return (
            f"{self._scenario.archive.name} with the teacher {self._teacher_title}: it observes "
            f"{', '.join(spec.observation_names)} and sets {', '.join(spec.action_names)}, for up "
            f"to {spec.horizon} steps of {self._scenario.dt:g}; "
            f"{self._users_failure.describe([*crossings, 'the FMU fails a step'])}"
        )

    def _new_env(self) -> FmuEnv:
        return FmuEnv(self._scenario, self._reward, self._users_failure, self.notes)

    def _configure_teacher(self, keys: Mapping[str, Any]) -> tuple[str, Any]:
        """The teacher's title, and the teacher as `GymDomain` takes it."""
        teacher, scenario = keys["teacher"], self._scenario
        if teacher is None:
            raise PisrlError(
                "No teacher is given. Add a PID's gains, as domain.teacher.kp=2 "
                "domain.teacher.ki=0.1 domain.teacher.kd=0, or domain.teacher=controller.fmu, or "
                "domain.teacher=file.py:name."
            )
        if isinstance(teacher, Mapping):
            _refuse_unused(
                keys, "a PID", "teacher_method", "teacher_kwargs", "teacher_variables", "gains"
            )
            actions = dict(zip(scenario.action_names, scenario.actions.values(), strict=True))
            loops = read_pid(teacher, scenario.observation_names, actions, scenario.dt)
            blocks = Blocks(tuple(loops), scenario.dt)
            return describe_pid(loops), Configured(Pid, None, {"blocks": blocks})
        if isinstance(teacher, str | os.PathLike) and str(teacher).lower().endswith(".fmu"):
            _refuse_unused(keys, "an FMU", "teacher_method")
            wiring = Wiring(teacher, keys["teacher_kwargs"], keys["teacher_variables"], scenario)
            return wiring.archive.name, Configured(FmuController, None, {"wiring": wiring})
        _refuse_unused(keys, "Python code", "teacher_variables")
        found = find_teacher(teacher, keys["teacher_method"], keys["teacher_kwargs"])
        source = found.source if isinstance(found, Configured) else found
        if has_library_call(source) and len(scenario.track) == 1:
            measure = scenario.observation_names.index(next(iter(scenario.track)))
            wired = {"pid": source, "keywords": keys["teacher_kwargs"] or {}, "measure": measure}
            found = Configured(WiredLibraryPid, None, wired)
        return references.name_of(teacher), found


def _refuse_unused(keys: Mapping[str, Any], kind: str, *unused: str) -> None:
    for key in filter(keys.get, unused):
        raise PisrlError(f"domain.{key} does not apply to a teacher that is {kind}. Leave it out.")
