"""A system's observed values and actions, as the user named and limited them."""

import math
from typing import NamedTuple

from pisrl_torch.storage.summary import Summary


class Signal(NamedTuple):
    name: str
    limits: tuple[float, ...] = ()
    unit: str = ""
    set_point: int | None = None  # the position of the observed value that it follows

    @property
    def label(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name


def observed_signals(summary: Summary) -> list[Signal]:
    spec = summary.spec
    names = _names(summary, "observation", spec["observation_size"])
    limits: dict[int, list[float | None]] = {}
    for position, *ends in spec.get("limits") or ():
        limits.setdefault(position, []).extend(ends)
    units = _texts(summary, "observation_units", len(names))
    return [Signal(name, _finite(*limits.get(at, ())), units[at]) for at, name in enumerate(names)]


def action_signals(summary: Summary) -> list[Signal]:
    low, high = summary.spec["action_low"], summary.spec["action_high"]
    names = _names(summary, "action", len(low))
    columns = zip(names, _texts(summary, "action_units", len(low)), low, high, strict=True)
    return [Signal(name, _finite(*ends), unit) for name, unit, *ends in columns]


def _names(summary: Summary, what: str, count: int) -> list[str]:
    given = _texts(summary, f"{what}_names", count)
    return [name or f"{what} {at}" for at, name in enumerate(given)]


def _texts(summary: Summary, key: str, count: int) -> list[str]:
    given = summary.spec.get(key) or [""] * count
    return [str(text) for _, text in zip(range(count), given, strict=True)]


def _finite(*ends: float | None) -> tuple[float, ...]:
    return tuple(float(end) for end in ends if end is not None and math.isfinite(end))
