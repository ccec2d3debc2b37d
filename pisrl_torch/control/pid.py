"""A teacher that is given by its gains: one PID loop for each action."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from pisrl_torch.config.checks import check_choice, check_number
from pisrl_torch.config.recipe import dotted
from pisrl_torch.core.state import saved_as
from pisrl_torch.errors import PisrlError

GAINS = ("kp", "ki", "kd")
KEYS = (*GAINS, "measure", "setpoint", "bias", "tracking_time", "filter_time")
SETPOINT = "{}_setpoint"
DERIVATIVE_FILTER = 10  # the derivative time over its filter's time constant


@saved_as("pid_loop", "kp ki kd bias measure setpoint low high tracking smoothing")
@dataclass(frozen=True)
class Loop:
    kp: float
    ki: float  # per unit of the plant's time
    kd: float
    bias: float
    measure: int  # a position in the observation
    setpoint: int | float  # a position too, or a fixed value
    low: float
    high: float
    tracking: float = 0.0  # the share of (applied - asked) that a step adds to the integral
    smoothing: float = 0.0  # the share of the last slope that a step keeps

    @property
    def sign(self) -> float:
        """1 if more action raises the measurement, and else -1."""
        return math.copysign(1.0, self.kp or self.ki or self.kd)

    def with_gains(
        self,
        kp: float,
        ki: float,
        kd: float,
        dt: float,
        tracking_time: float | None = None,
        filter_time: float | None = None,
    ) -> Self:
        """The same loop with other gains. The two times default to Ti and to Td / 10."""
        if tracking_time is None:
            tracking_time = max(kp / ki, dt) if ki else dt
        if filter_time is None:
            filter_time = kd / kp / DERIVATIVE_FILTER if kp else 0.0
        tracking = min(dt / tracking_time, 1.0) if ki else 0.0
        smoothing = filter_time / (filter_time + dt)
        return replace(self, kp=kp, ki=ki, kd=kd, tracking=tracking, smoothing=smoothing)


def read_pid(
    given: Mapping[str, Any],
    observed: Sequence[str],
    actions: Mapping[str, tuple[float, float]],
    dt: float,
    key: str = "domain.teacher",
) -> list[Loop]:
    """The loops of a PID that the user gave by its gains.

    given: the keys of one loop, or each loop's under the name of its action.
    observed: the name of each observed value.
    actions: (low, high) by each action's name.
    dt: the sample time, in the unit of the gains.
    key: what messages call `given`.
    """
    names = list(actions)
    settings: dict[str, dict[str, Any]] = {action: {} for action in names}
    for path, value in dotted(given).items():
        action, _, name = path.rpartition(".")
        if not action and len(names) > 1:
            raise PisrlError(
                f"There are {len(names)} actions, so say whose {name} it is, as in "
                f"{key}.{names[0]}.{name}={value}."
            )
        check_choice("the action of a PID loop", action or names[0], names)
        check_choice("a key of a PID loop", name, KEYS)
        settings[action or names[0]][name] = value
    return [
        _loop(key + f".{action}" * (len(names) > 1), settings[action], list(observed), sides, dt)
        for action, sides in actions.items()
    ]


def describe_pid(loops: Sequence[Loop]) -> str:
    return f"PID({'; '.join(f'kp={it.kp:g}, ki={it.ki:g}, kd={it.kd:g}' for it in loops)})"


def _loop(
    key: str, given: dict[str, Any], names: list[str], sides: tuple[float, float], dt: float
) -> Loop:
    named = {"measure", "setpoint"} if isinstance(given.get("setpoint"), str) else {"measure"}
    for name in given.keys() - named:
        _check_finite(f"{key}.{name}", given[name])
    kp, ki, kd = gains = [float(given.get(name, 0)) for name in GAINS]
    if not given.keys() & set(GAINS):
        raise PisrlError(f"{key} has no gains. Give at least one, as in {key}.kp=2.")
    if min(gains) < 0 < max(gains):
        raise PisrlError(
            f"{key} has kp={kp:g}, ki={ki:g} and kd={kd:g}, which work against each other. Make "
            "them all negative if more action lowers the measurement, and else all positive."
        )
    check_number(f"{key}.tracking_time", given.get("tracking_time", dt), above=True)
    check_number(f"{key}.filter_time", given.get("filter_time", 0))
    bias = float(given.get("bias", min(max(0.0, sides[0]), sides[1])))
    loop = Loop(kp, ki, kd, bias, *_positions(key, given, names), *sides)
    return loop.with_gains(kp, ki, kd, dt, given.get("tracking_time"), given.get("filter_time"))


def _positions(key: str, given: dict[str, Any], names: list[str]) -> tuple[int, int | float]:
    """The positions of the measurement and its set-point, or a fixed set-point's value."""
    likely = [name for name in names if SETPOINT.format(name) in names] or names
    if "measure" not in given and len(likely) > 1:
        raise PisrlError(
            f"The PID could control {' or '.join(likely)}. Say which, as in "
            f"{key}.measure={likely[0]}."
        )
    check_choice(f"{key}.measure", measure := given.get("measure", likely[0]), names)
    setpoint = given.get("setpoint", SETPOINT.format(measure))
    if not isinstance(setpoint, str):
        return names.index(measure), float(setpoint)
    if "setpoint" not in given and setpoint not in names:
        raise PisrlError(
            f"The PID has no set-point for {measure}, as nothing observed is named {setpoint}. "
            f"Give {key}.setpoint a number or an observed value's name. For an FMU, "
            f"domain.track.{measure}=[low,high] also gives one."
        )
    check_choice(f"{key}.setpoint", setpoint, [name for name in names if name != measure])
    return names.index(measure), names.index(setpoint)


def _check_finite(key: str, value: Any) -> None:
    try:
        check_number(key, value, least=-math.inf)
    except PisrlError:
        raise PisrlError(f"{key}={value} is not allowed. Give a finite number.") from None
