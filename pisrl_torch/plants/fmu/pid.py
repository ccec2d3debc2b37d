"""A teacher that is given by its gains: one PID loop for each action."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pisrl_torch.config.checks import check_choice, check_number
from pisrl_torch.config.recipe import dotted
from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.fmu.scenario import SETPOINT, Scenario

GAINS = ("kp", "ki", "kd")
KEYS = (*GAINS, "measure", "setpoint", "bias", "tracking_time")
DERIVATIVE_FILTER = 10  # the derivative time over its filter's time constant


@dataclass(frozen=True)
class Loop:
    kp: float
    ki: float  # per unit of the FMU's time
    kd: float
    bias: float
    measure: int  # a position in the observation
    setpoint: int | float  # a position too, or a fixed value
    low: float
    high: float
    tracking: float  # the share of (applied - asked) that a step adds to the integral
    smoothing: float  # the share of the last slope that a step keeps


class Pid:
    """The integral follows the action that was applied, by back-calculation.

    So it does not wind up, whether the action was clipped or a policy changed it. The derivative
    is of the measurement, so that a new set-point gives no kick.
    """

    def __init__(self, loops: Sequence[Loop], dt: float) -> None:
        self._loops, self._dt = loops, dt
        self.reset()

    def reset(self) -> None:
        self._integrals = [loop.bias for loop in self._loops]
        self._asked = [loop.bias for loop in self._loops]  # before clipping
        self._given = [math.nan] * len(self._loops)
        self._slopes = [0.0] * len(self._loops)
        self._measured = [math.nan] * len(self._loops)

    def act(self, observation: Any, applied_action: Any = None) -> list[float]:
        applied = self._given if applied_action is None else applied_action
        self._given = [self._ask(j, observation, float(it)) for j, it in enumerate(applied)]
        return self._given

    def _ask(self, j: int, observation: Any, applied: float) -> float:
        loop, dt = self._loops[j], self._dt
        measured = float(observation[loop.measure])
        wanted = observation[loop.setpoint] if isinstance(loop.setpoint, int) else loop.setpoint
        error = float(wanted) - measured
        if math.isfinite(error):  # or it holds its action until the reading is back
            if math.isfinite(applied):
                self._integrals[j] += loop.tracking * (applied - self._asked[j])
            if math.isfinite(slope := (measured - self._measured[j]) / dt):
                self._slopes[j] += (1 - loop.smoothing) * (slope - self._slopes[j])
            self._asked[j] = loop.kp * error + self._integrals[j] - loop.kd * self._slopes[j]
            self._integrals[j] += loop.ki * error * dt
        self._measured[j] = measured
        return min(max(self._asked[j], loop.low), loop.high)


class WiredLibraryPid:
    """A `simple_pid.PID` on the tracked variable and its set-point. Each episode makes one."""

    def __init__(self, pid: Any, keywords: Mapping[str, Any], measure: int) -> None:
        self._pid = pid(**keywords) if isinstance(pid, type) else copy.deepcopy(pid)
        self._measure = measure

    def act(self, observation: Any) -> float:
        self._pid.setpoint = float(observation[-1])
        return self._pid(float(observation[self._measure]))


def read_loops(given: Mapping[str, Any], scenario: Scenario) -> list[Loop]:
    """`given` holds the keys of one loop, or each loop's under the name of its action."""
    actions = scenario.action_names
    settings: dict[str, dict[str, Any]] = {action: {} for action in actions}
    for path, value in dotted(given).items():
        action, _, key = path.rpartition(".")
        if not action and len(actions) > 1:
            raise PisrlError(
                f"There are {len(actions)} actions, so say whose {key} it is, as in "
                f"domain.teacher.{actions[0]}.{key}={value}."
            )
        check_choice("the action of a PID loop", action or actions[0], actions)
        check_choice("a key of a PID loop", key, KEYS)
        settings[action or actions[0]][key] = value
    return [
        _loop(
            f"domain.teacher{f'.{action}' * (len(actions) > 1)}", settings[action], sides, scenario
        )
        for action, sides in zip(actions, scenario.actions.values(), strict=True)
    ]


def _loop(key: str, given: dict[str, Any], sides: tuple[float, float], scenario: Scenario) -> Loop:
    for name in given.keys() - {"measure"}:
        _check_finite(f"{key}.{name}", given[name])
    kp, ki, kd = gains = [float(given.get(name, 0)) for name in GAINS]
    if not given.keys() & set(GAINS):
        raise PisrlError(f"{key} has no gains. Give at least one, as in {key}.kp=2.")
    if min(gains) < 0 < max(gains):
        raise PisrlError(
            f"{key} has kp={kp:g}, ki={ki:g} and kd={kd:g}, which work against each other. Make "
            "them all negative if more action lowers the measurement, and else all positive."
        )
    dt, (low, high) = scenario.dt, sides
    tracking_time = given.get("tracking_time", max(kp / ki, dt) if ki else dt)
    check_number(f"{key}.tracking_time", tracking_time, above=True)
    tracking = min(dt / tracking_time, 1.0) if ki else 0.0
    filter_time = kd / kp / DERIVATIVE_FILTER if kp else 0.0
    bias = float(given.get("bias", min(max(0.0, low), high)))
    places = _places(key, given, scenario)
    return Loop(kp, ki, kd, bias, *places, low, high, tracking, filter_time / (filter_time + dt))


def _places(key: str, given: dict[str, Any], scenario: Scenario) -> tuple[int, int | float]:
    """Of the measurement and its set-point."""
    names = scenario.observation_names
    likely = list(scenario.track) or names
    if "measure" not in given and len(likely) > 1:
        raise PisrlError(
            f"The PID could control {' or '.join(likely)}. Say which, as in "
            f"{key}.measure={likely[0]}."
        )
    check_choice(f"{key}.measure", measure := given.get("measure", likely[0]), names)
    if "setpoint" in given:
        return names.index(measure), float(given["setpoint"])
    if SETPOINT.format(measure) not in names:
        raise PisrlError(
            f"The PID has no set-point for {measure}. Give domain.track.{measure}=[low,high], or "
            f"a fixed one as {key}.setpoint."
        )
    return names.index(measure), names.index(SETPOINT.format(measure))


def _check_finite(key: str, value: Any) -> None:
    try:
        check_number(key, value, least=-math.inf)
    except PisrlError:
        raise PisrlError(f"{key}={value} is not allowed. Give a finite number.") from None
