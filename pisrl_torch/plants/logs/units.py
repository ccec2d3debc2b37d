"""Converts a log's values to the system's units, with Pint."""

import re
import unicodedata
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.base import Spec
from pisrl_torch.plants.logs.rows import Report, Signal

# Spellings of plants and of Modelica that Pint lacks or takes for something else, such as Nm.
DEFINITIONS = (
    *("barg = bar; offset: 1.01325", "mbarg = mbar; offset: 1013.25"),
    *("kPag = kPa; offset: 101.325", "MPag = MPa; offset: 0.101325"),
    *("psig = psi; offset: 14.69595", "gpm = gallon / minute", "cfm = foot ** 3 / minute"),
    "mmH2O = 9.80665 * Pa",
)
SPELLINGS = {
    r"(?i)(?:deg(?:rees?)?[ ._]*|[°º] ?|^)([CF])(?:elsius|ahrenheit)?\b": (
        lambda found: f"deg{found[1].upper()}"
    ),
    r"(?i)\b(?:bar|psi|rpm|ohm|gpm|cfm)[ag]?\b": lambda found: found[0].lower(),
    r"(bar|psi|Pa) ?\(?(?:(g)|a|abs)\b\)?": r"\1\2",
    r"(?<=\b[kmN]N)m\b|(?<=\bN)m\b": ".m",
    r"(?<=[A-Za-z])\^?(-?\d)(?![\dO])": r"^\1 ",
    r"\.(?!\d)|·": " ",
}
# This keeps Pint from evaluating 9**9**9.
READABLE = re.compile(r"(?:[^\d^*]|\*(?!\*)|\^-?\d |^1|2O){1,40}")
FRACTION, PERCENT = 1.5, (20, 110)  # bounds up to these suggest a fraction or a percentage


@cache
def _registry() -> Any:
    import pint  # takes a second, which only logs with other units should cost

    registry: Any = pint.UnitRegistry(on_redefinition="ignore")
    for definition in DEFINITIONS:
        registry.define(definition)
    return registry


def converted(values: np.ndarray, unit: str, target: str) -> np.ndarray | None:
    """None unless both units are known and measure the same."""
    if unit == target or not target:
        return values if target else None
    texts = [unicodedata.normalize("NFKC", it) for it in (unit, target)]
    for pattern, spelling in SPELLINGS.items():
        texts = [re.sub(pattern, spelling, it) for it in texts]  # type: ignore[call-overload]
    registry = _registry()
    with suppress(Exception):  # Pint's parser raises errors of many types
        old, new = (registry.parse_units(it) for it in texts if READABLE.fullmatch(it))
        # Pint would take Hz for rad/s, as an angle has no dimension.
        if registry.get_root_units(old)[1] == registry.get_root_units(new)[1]:
            return registry.convert(values.astype(np.float64), old, new)
    return None


def to_system_units(
    values: np.ndarray, signals: tuple[Signal, ...], spec: Spec, report: Report
) -> None:
    """Convert `values` [rows, observation + action or more] in place, where a unit is known."""
    size = spec.observation_size
    targets = [
        *(spec.observation_units or [""] * size),
        *(spec.action_units or [""] * spec.action_size),
    ]
    bounds = {index: (low, high) for index, low, high in spec.limits}
    bounds |= dict(enumerate(zip(spec.action_low, spec.action_high, strict=True), start=size))
    for index, (signal, target) in enumerate(zip(signals, targets, strict=False)):
        column = values[:, index]
        bound = max((abs(it) for it in bounds.get(index, ()) if it is not None), default=None)
        if signal.unit == "%" and (not target or (target == "1" and bound is not None)):
            column[:] = _from_percent(column, signal, bound, index >= size, report)
        elif not (signal.unit and target):
            continue
        elif (changed := converted(column, signal.unit, target)) is None:
            report.say(
                f"{signal.name} is in {signal.unit!r} and the system's value in {target!r}, which "
                "could not be converted, so it was taken as it is. Export it in the system's unit."
            )
        elif not np.allclose(changed, column, rtol=1e-7, atol=0, equal_nan=True):
            column[:] = changed
            report.say(f"{signal.name} was converted from {signal.unit} to the system's {target}.")


def _from_percent(
    column: np.ndarray, signal: Signal, bound: float | None, is_action: bool, report: Report
) -> np.ndarray:
    """`bound` is the largest magnitude among the value's bounds or limits."""
    if bound is not None and bound <= FRACTION:
        # A heading may say % over values that are fractions already.
        fractions = not signal.unit_in_cells and abs(column).max() <= FRACTION
        return column if fractions else column.astype(np.float64) / 100
    if not signal.unit_in_cells or (bound is not None and PERCENT[0] <= bound <= PERCENT[1]):
        return column
    if is_action and bound != np.inf:
        raise PisrlError(
            f"{signal.name} is in %, but the action reaches {bound:g}, so it is unclear what 100% "
            "means. Export it in the system's unit."
        )
    report.say(
        f"{signal.name} is in %, and 50% was read as 50. If the system gives 0.5, export it so."
    )
    return column
