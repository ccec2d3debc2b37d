"""A system's observed values and actions, as the user named and limited them."""

import math
from typing import NamedTuple

from pisrl_torch.storage.summary import Summary


class Signal(NamedTuple):
    name: str
    limits: tuple[float, ...] = ()


def observed_signals(summary: Summary) -> list[Signal]:
    spec = summary.spec
    names = _names(summary, "observation", spec["observation_size"])
    limits: dict[int, list[float | None]] = {}
    for position, *ends in spec.get("limits") or ():
        limits.setdefault(position, []).extend(ends)
    return [Signal(name, _finite(*limits.get(at, ()))) for at, name in enumerate(names)]


def action_signals(summary: Summary) -> list[Signal]:
    low, high = summary.spec["action_low"], summary.spec["action_high"]
    names = _names(summary, "action", len(low))
    return [Signal(name, _finite(*ends)) for name, *ends in zip(names, low, high, strict=True)]


def _names(summary: Summary, what: str, count: int) -> list[str]:
    given = summary.spec.get(f"{what}_names") or [""] * count
    return [str(name) or f"{what} {at}" for at, name in zip(range(count), given, strict=True)]


def _finite(*ends: float | None) -> tuple[float, ...]:
    return tuple(float(end) for end in ends if end is not None and math.isfinite(end))
