"""A retuned controller as plain data, which is the part of a policy that `retune` makes."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from pisrl_torch.control.blocks import Blocks, Feedforward
from pisrl_torch.control.model import Path
from pisrl_torch.control.monitor import Monitor
from pisrl_torch.control.pid import Loop
from pisrl_torch.core.arrays import Array
from pisrl_torch.core.state import saved_as

LOOKAHEAD = 3  # steps, over which an envelope extrapolates a value's last change
LONGEST_DELAY = 1e6  # samples; a file must not ask for any amount of memory


@saved_as("retune_attributes", "names values")
@dataclass(frozen=True)
class Attributes:
    """The gains of a controller that is written as code."""

    names: tuple[str, ...]  # such as inner.kp
    values: tuple[Any, ...]  # each a number, or nested lists of numbers

    @property
    def gain_count(self) -> int:
        return len(self.names)

    def gains(self) -> dict[str, Any]:
        return dict(zip(self.names, self.values, strict=True))

    def scaled(self, factors: Array) -> Self:
        values = (np.multiply(*it).tolist() for it in zip(self.values, factors, strict=True))
        return replace(self, values=tuple(values))


Controller = Blocks | Attributes


def tunable_of(domain: object) -> Controller | None:
    """The gains of a domain's teacher, if the user gave or named them."""
    return getattr(domain, "tunable", None)


@saved_as("retune_envelope", "low high travel")
@dataclass(frozen=True)
class Envelope:
    """The states in which a candidate may act while learning."""

    low: Array  # [2, observation]: for each value, and for its extrapolation by LOOKAHEAD
    high: Array
    travel: float = math.inf  # of all actions in the episode

    def contains(self, observation: Array, previous: Array) -> bool:
        values = np.array([observation, observation + LOOKAHEAD * (observation - previous)])
        return not ((values < self.low) | (values > self.high)).any()


@saved_as("retune_tuning", "controller fallback monitor envelope bounds")
@dataclass(frozen=True)
class Tuning:
    controller: Controller
    fallback: Controller  # the teacher's gains, or while learning the last safe ones
    monitor: Monitor | None = None  # it switches to the fallback while the plant is not as modelled
    # Outside it, a plan's noise stops, and the fallback has the rest of the episode.
    envelope: Envelope | None = None
    # (size, rate), each for every action, on the difference from the teacher's action.
    bounds: tuple[tuple[float, ...], tuple[float, ...]] | None = None

    def as_json(self) -> dict[str, Any]:
        """Without the envelope, which no saved policy has. Infinity becomes a string."""
        return _with_infinity(asdict(replace(self, envelope=None)), repr)

    @classmethod
    def from_json(cls, saved: dict[str, Any], observations: int, actions: int) -> Self:
        """Raises ValueError, TypeError or KeyError if it does not fit a system of these sizes."""
        saved = _with_infinity(saved, lambda it: it)
        monitor, bounds = saved["monitor"], saved["bounds"]
        if monitor is not None:
            paths = tuple(Path(**it | {"lags": tuple(it["lags"])}) for it in monitor["paths"])
            monitor = Monitor(**{key: tuple(it) for key, it in monitor.items()} | {"paths": paths})
        bounds = bounds and (tuple(map(float, bounds[0])), tuple(map(float, bounds[1])))
        new, old = _controller(saved["controller"]), _controller(saved["fallback"])
        tuning = cls(new, old, monitor, None, bounds)
        try:
            tuning._check(observations, actions)
        except ArithmeticError as error:
            raise ValueError("the retuned controller's numbers") from error
        return tuning

    def _check(self, observations: int, actions: int) -> None:
        """Compiled code indexes by these positions without checking them."""
        ranges: list[tuple[Any, float]] = []  # each with the size that it must lie below
        numbers: list[Any] = []
        for it in (self.controller, self.fallback):
            if isinstance(it, Attributes):
                numbers += [
                    np.array(value, float) for _, value in zip(it.names, it.values, strict=True)
                ]
                continue
            loops, mixing, _, filters = it.tables()
            ranges += [
                ([loop.measure for loop in it.loops], observations),
                (loops[:, 5] + 1, observations + 1),
            ]
            ranges += [(filters[:, 0], observations), (filters[:, 1], actions)]
            ranges += [(filters[:, 2], LONGEST_DELAY), (abs(len(loops) - actions), 1)]
            numbers += [loops[:, :7], loops[:, 9:], mixing, filters]
        if self.monitor is not None:
            filters, loops = self.monitor.tables()
            ranges += [(filters[:, 0], observations + actions), (filters[:, 2], LONGEST_DELAY)]
            ranges += [(loops[:, 0], observations), (loops[:, 1], 1), (len(filters) - 1, math.inf)]
            numbers += [filters, loops]
        if (
            type(self.controller) is not type(self.fallback)
            or not all(np.isfinite(it).all() for it in numbers)
            or not all(np.all((np.array(it) >= 0) & (np.array(it) < size)) for it, size in ranges)
            or not all(len(it) == actions and min(it) >= 0 for it in self.bounds or ())
        ):
            raise ValueError("the retuned controller")


def _controller(saved: dict[str, Any]) -> Controller:
    if "names" in saved:
        return Attributes(tuple(map(str, saved["names"])), tuple(saved["values"]))
    return Blocks(
        tuple(Loop(**it) for it in saved["loops"]),
        float(saved["dt"]),
        tuple(Feedforward(**it) for it in saved["feedforward"]),
        tuple((int(action), int(loop), float(gain)) for action, loop, gain in saved["decoupler"]),
        str(saved["time_unit"]),
    )


def _with_infinity(value: Any, form: Any) -> Any:
    """JSON has no infinity. `form` is applied to each, whether it came as a number or as text."""
    if isinstance(value, dict):
        return {
            key: it if key in ("names", "time_unit") else _with_infinity(it, form)
            for key, it in value.items()
        }
    if isinstance(value, list | tuple):
        return [_with_infinity(it, form) for it in value]
    return form(float(value)) if value in (math.inf, -math.inf, "inf", "-inf") else value
