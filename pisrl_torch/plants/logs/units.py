"""Units that a log names, and how its values come into the system's."""

import re
from typing import NamedTuple

import numpy as np

from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.base import Spec
from pisrl_torch.plants.logs.rows import Report, Signal


class Unit(NamedTuple):
    base: str
    factor: float = 1.0
    offset: float = 0.0


PREFIXES = {"n": 1e-9, "µ": 1e-6, "μ": 1e-6, "u": 1e-6, "m": 1e-3, "c": 1e-2, "": 1.0}
PREFIXES |= {"h": 1e2, "k": 1e3, "M": 1e6, "G": 1e9}
BASES = {
    **{it: Unit(it) for it in ("m", "g", "s", "V", "A", "W", "VA", "Wh", "J", "N", "Nm", "Pa")},
    **{it: Unit(it) for it in ("Hz", "Ω", "rad", "m/s", "g/s", "rad/s")},
    **dict.fromkeys(("l", "L"), Unit("m3", 1e-3)),
    "bar": Unit("Pa", 1e5),
}
UNITS = {
    **{
        prefix + name: Unit(unit.base, factor * unit.factor)
        for prefix, factor in PREFIXES.items()
        for name, unit in BASES.items()
    },
    **dict.fromkeys(("°C", "℃", "degC"), Unit("K", 1, 273.15)),
    **dict.fromkeys(("°F", "degF"), Unit("K", 5 / 9, 459.67 * 5 / 9)),
    **dict.fromkeys(("°", "deg"), Unit("rad", np.pi / 180)),
    **dict.fromkeys(("m3", "m³"), Unit("m3")),
    "K": Unit("K"),
    "psi": Unit("Pa", 6894.757),
    "ft": Unit("m", 0.3048),
    "in": Unit("m", 0.0254),
    "min": Unit("s", 60),
    "h": Unit("s", 3600),
    "rpm": Unit("rad/s", np.pi / 30),
    "km/h": Unit("m/s", 1 / 3.6),
}
IN_NAME = re.compile(r"(?:[\[({]\s*([^\[\](){}]+?)\s*[\])}]|\s/\s(.+?)|(%))\s*$")
FRACTION, PERCENT = 1.5, (20, 110)  # the bounds of ranges that are meant as the one or the other


def unit_in(name: str) -> str:
    """The m of `x [m]`, `x (m)`, `x {m}` or `x / m`."""
    found = IN_NAME.search(name[-200:])
    return next(filter(None, found.groups())) if found else ""


def converted(values: np.ndarray, unit: str, target: str) -> np.ndarray | None:
    """None unless both units are known and measure the same."""
    if unit not in UNITS or target not in UNITS or UNITS[unit].base != UNITS[target].base:
        return None
    old, new = UNITS[unit], UNITS[target]
    return (values.astype(np.float64) * old.factor + old.offset - new.offset) / new.factor


def to_system_units(
    values: np.ndarray, signals: tuple[Signal, ...], spec: Spec, report: Report
) -> None:
    """Changes `values` [rows, observation + action or more] where the system tells its unit."""
    size = spec.observation_size
    targets = [
        *(spec.observation_units or [""] * size),
        *(spec.action_units or [""] * spec.action_size),
    ]
    bounds = {place: (low, high) for place, low, high in spec.limits}
    bounds |= dict(enumerate(zip(spec.action_low, spec.action_high, strict=True), start=size))
    for place, (signal, target) in enumerate(zip(signals, targets, strict=False)):
        column = values[:, place]
        if signal.unit == "%" and target != "%":
            reach = max((abs(it) for it in bounds.get(place, ()) if it is not None), default=None)
            column[:] = _from_percent(column, signal, reach, place >= size, report)
        elif UNITS.get(signal.unit) == UNITS.get(target):
            continue
        elif (changed := converted(column, signal.unit, target)) is not None:
            column[:] = changed
            report.remarks.append(
                f"{signal.name} was converted from {signal.unit} to the system's {target}."
            )


def _from_percent(
    column: np.ndarray, signal: Signal, reach: float | None, is_action: bool, report: Report
) -> np.ndarray:
    """`reach` is the largest size of the value's bounds or limits."""
    if reach is not None and reach <= FRACTION:
        # A heading may say % over values that are fractions already.
        fractions = not signal.unit_in_cells and abs(column).max() <= FRACTION
        return column if fractions else column.astype(np.float64) / 100
    if not signal.unit_in_cells or (reach is not None and PERCENT[0] <= reach <= PERCENT[1]):
        return column
    if is_action and reach != np.inf:
        raise PisrlError(
            f"{signal.name} is in %, but the action reaches {reach:g}, so it is unclear what 100% "
            "means. Export it in the system's unit."
        )
    report.remarks.append(
        f"{signal.name} is in %, and 50% was read as 50. If the system gives 0.5, export it so."
    )
    return column
