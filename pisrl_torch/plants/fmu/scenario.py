"""The keys of `domain=fmu`, checked against the FMU's variables."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from pisrl_torch.config.checks import check_count, check_number, check_type
from pisrl_torch.config.recipe import dotted
from pisrl_torch.control.pid import SETPOINT
from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.fmu.archive import Archive, Variable
from pisrl_torch.plants.fmu.timing import choose_stepping
from pisrl_torch.plants.gym.observed import limits_given, names_given

Range = tuple[float, float]


class Scenario:
    """In `track`, `parameters` and `disturbances`, a value is fixed or a `Range` to draw from."""

    def __init__(self, keys: Mapping[str, Any]) -> None:
        archive = self.archive = Archive(keys["file"], "domain.file")
        dt, max_steps, readable = keys["dt"], keys["max_steps"], archive.variables.readable
        if (dt := (archive.step_size or archive.internal_step) if dt is None else dt) is None:
            raise PisrlError(f"{archive.name} suggests no step size. Give domain.dt.")
        check_number("domain.dt", dt, above=True)
        if max_steps is None:
            if archive.duration is None:
                raise PisrlError(f"{archive.name} suggests no stop time. Give domain.max_steps.")
            max_steps = max(round(archive.duration / dt), 1)
        check_count("domain.max_steps", max_steps, 1)
        check_number("domain.timeout", keys["timeout"], above=True)
        self.dt, self.max_steps, self.timeout = float(dt), int(max_steps), float(keys["timeout"])
        self.stepping = choose_stepping(archive, self.dt, keys["step_size"])
        self.disturbance_steps: int | None = keys["disturbance_steps"]
        if self.disturbance_steps is not None:
            check_count("domain.disturbance_steps", self.disturbance_steps, 1)
        self.track = {
            readable(name, "domain.track").name: _value_or_range(f"domain.track.{name}", it)
            for name, it in _by_name(archive, "domain.track", keys["track"]).items()
        }
        self.limits = limits_given(_by_name(archive, "domain.limits", keys["limits"]))
        limited = [readable(name, "domain.limits") for name in self.limits]
        observed = _observed(archive, keys["observations"], list(self.track))
        self.outputs = list(dict.fromkeys(observed + limited))  # read after each step
        self.observation_names = [*(it.name for it in observed), *map(SETPOINT.format, self.track)]
        self.actions = _actions(archive, keys["actions"])
        self.action_names = [it.name for it in self.actions]
        self.parameters = start_values(archive, "domain.parameters", keys["parameters"])
        self.disturbances = start_values(archive, "domain.disturbances", keys["disturbances"], True)
        for it in self.disturbances.keys() & {*self.actions, *self.parameters}:
            raise PisrlError(
                f"{it.name} is a disturbance, and also in domain.actions or domain.parameters. "
                "Leave it in one of them."
            )
        # An action whose start value lies outside its range starts at the nearest end.
        starts = {it: it.array_start()[it.position] for it in self.actions}
        within = {it: float(np.clip(start, *self.actions[it])) for it, start in starts.items()}
        self.first_actions = {it: value for it, value in within.items() if value != starts[it]}

    def unit_of(self, name: str) -> str:
        name = {SETPOINT.format(it): it for it in self.track}.get(name, name)
        return self.archive.variables.readable(name, "domain.observations").unit


def start_values(
    archive: Archive, key: str, given: Any, in_steps: bool = False
) -> dict[Variable, Any]:
    find = archive.variables.input if in_steps else archive.variables.settable
    values: dict[Variable, Any] = {}
    for name, value in _by_name(archive, key, given).items():
        variable = find(name, key)
        as_given = isinstance(value, {"String": str, "Boolean": bool}.get(variable.type, ()))
        values[variable] = value if as_given else _value_or_range(f"{key}.{name}", value)
    return values


def drawn(values: Mapping[Any, Any], generator: np.random.Generator) -> dict[Any, Any]:
    def draw(key: Any, low: float, high: float) -> float:
        if isinstance(key, Variable) and not key.is_real:
            return int(generator.integers(round(low), round(high), endpoint=True))
        return generator.uniform(low, high)

    return {key: draw(key, *it) if isinstance(it, tuple) else it for key, it in values.items()}


def _observed(archive: Archive, given: Any, tracked: list[str]) -> list[Variable]:
    variables = archive.variables
    if (names := names_given("observations", given)) is None:
        names = [it.name for it in variables.of_causality("output")]
    names = [element for name in names for element in variables.elements(name)]
    # The drawn set-point takes the place of a variable that has its name.
    setpoints = [SETPOINT.format(name) for name in tracked]
    names = [name for name in dict.fromkeys([*names, *tracked]) if name not in setpoints]
    if not names:
        raise PisrlError(
            f"Nothing of {archive.name} is observed. Name its variables, as in "
            f"domain.observations=[level,flow]. {variables.listed('output')}"
        )
    return [variables.readable(name, "domain.observations") for name in names]


def _actions(archive: Archive, given: Any) -> dict[Variable, Range]:
    if not isinstance(given, Mapping | None):
        given = dict.fromkeys(names_given("actions", given) or ())
    if not given:
        raise PisrlError(
            f"No action on {archive.name} is given. Name an input with its range, as in "
            f"domain.actions.valve=[0,1]. {archive.variables.listed('input')}"
        )
    actions = {}
    for name, sides in _by_name(archive, "domain.actions", given).items():
        variable = archive.variables.input(name, "domain.actions")
        if not variable.is_real:
            raise PisrlError(
                f"domain.actions: {name} is of type {variable.type}, but actions are continuous. "
                "Give the FMU a real input in its place."
            )
        sides = variable.range if sides is None else sides
        if (pair := _pair(sides)) is None or pair[0] >= pair[1]:
            raise PisrlError(
                f"The action {name} has the range {sides}. Give two finite numbers, low and high, "
                f"as in domain.actions.{name}=[0,1]."
            )
        actions[variable] = pair
    return actions


def _by_name(archive: Archive, key: str, given: Any) -> dict[str, Any]:
    """An array's name stands for each of its elements."""
    check_type(key, given, Mapping | None, f"values by name, as in {key}.level=[0.4,0.8]")
    named = dotted(given or {}).items()
    return {element: it for name, it in named for element in archive.variables.elements(name)}


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and math.isfinite(value)


def _pair(value: Any) -> Range | None:
    if isinstance(value, Sequence | np.ndarray) and len(value) == 2 and all(map(_is_number, value)):
        return float(value[0]), float(value[1])
    return None


def _value_or_range(key: str, value: Any) -> float | Range:
    if _is_number(value):
        return float(value)
    if (pair := _pair(value)) is None or pair[0] > pair[1]:
        raise PisrlError(
            f"{key}={value} is not allowed. Give a number, or [low, high] to draw one from."
        )
    return pair
