"""How things are timed, and how a figure is held against its target."""

import os
import time
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, TypeVar

from benchmarks.pages import table

Key = TypeVar("Key")

CORES = min(2, os.cpu_count() or 1)


class Finding(NamedTuple):
    what: str
    figure: str
    target: str = ""
    met: bool | None = None


def at_least(what: str, value: float, target: float, unit: str = "x") -> Finding:
    return Finding(what, number(value) + unit, f"at least {target:g}{unit}", value >= target)


def at_most(what: str, value: float, target: float, unit: str = "x") -> Finding:
    return Finding(what, number(value) + unit, f"at most {target:g}{unit}", value <= target)


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def microseconds(what: str, seconds: float) -> Finding:
    return Finding(what, f"{number(seconds * 1e6)} µs ({number(1 / seconds)} a second)")


def findings_table(findings: Iterable[Finding]) -> str:
    verdicts = {None: "", True: "met", False: "**missed**"}
    rows = [(f.what, f.figure, f.target, verdicts[f.met]) for f in findings]
    return table(("measure", "figure", "target", "verdict"), rows)


def side_by_side(
    contenders: Mapping[Key, Callable[[], int]],
    rounds: int,
    clock: Callable[[], float] | None = None,
) -> dict[Key, float]:
    """Seconds for each unit of work, where a call does some units and returns how many.

    They take turns, so a slow spell of the machine hits all alike. The first turn only warms up.
    It is a mean, so that rare work such as a rebuild counts.
    """
    clock = clock or time.perf_counter
    seconds, units = dict.fromkeys(contenders, 0.0), dict.fromkeys(contenders, 0)
    for turn in range(rounds + 1):
        for key, work in contenders.items():
            began = clock()
            done = work()
            if turn:
                seconds[key] += clock() - began
                units[key] += done
    return {key: seconds[key] / units[key] for key in contenders}
