"""How often the guard's four properties fail on loops drawn at random."""

import argparse
import math
import sys
from collections import defaultdict
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.drawn_loops import FAULTS, Loop, Trace
from benchmarks.pages import fill, table
from pisrl_torch.policy.definition import TEACHER
from pisrl_torch.policy.plan import Plan

ALARMS = {"stuck_reading", "swinging", "plant_changed", "teacher_changed"}
CALM_EPISODES = 10  # the length of a run without a fault
LIMIT_MARGIN = 0.25  # of the range that the teacher alone covers without a fault
TOLERANCE = 1e-6  # of an action, for float32's rounding


class Outcome(NamedTuple):
    """Of one fault on one loop, beside the teacher alone under the same fault."""

    noticed: bool
    resists: bool  # against property 1
    extra_failure: bool  # against property 3
    spared_failure: bool
    worse: bool  # its integrated error over the whole run is greater


def leaves_an_offset(loop: Loop) -> bool:
    """Against property 2: under a held load and set-point, more than the sensor can resolve."""
    steps = 2 * CALM_EPISODES * loop.episode_steps
    error = replace(loop, course="held").run(Plan(loop.policy), steps).error
    return bool(abs(error[-steps // 10 :].mean()) > loop.resolution / 2 + loop.noise)


def false_alarms(loop: Loop) -> set[str]:
    """Against property 4."""
    return ALARMS & set(loop.run(Plan(loop.policy), CALM_EPISODES * loop.episode_steps).reason)


def under_fault(loop: Loop, fault: str) -> Outcome:
    """The fault begins after one to four episodes. A failure is to pass a limit after it."""
    onset = loop.episode_steps + loop.seed % (3 * loop.episode_steps)
    steps = onset + loop.episode_steps
    low, high = _usual_range(loop, steps)
    own, alone = (loop.run(Plan(it), steps, fault, onset) for it in (loop.policy, TEACHER))
    failed, teacher_failed = (
        np.abs(it.level[onset:] - (low + high) / 2).max() > (0.5 + LIMIT_MARGIN) * (high - low)
        for it in (own, alone)
    )
    return Outcome(
        bool(set(own.reason[onset:]) - {"", "returning"}),
        _resists(own, math.ceil(5 * loop.integral_time)),
        failed and not teacher_failed,
        teacher_failed and not failed,
        np.abs(own.error).sum() > np.abs(alone.error).sum(),
    )


@lru_cache(maxsize=1)
def _usual_range(loop: Loop, steps: int) -> tuple[float, float]:
    """Of the set-points, and of the level under the teacher alone without a fault."""
    runs = (loop.run(Plan(TEACHER), it) for it in (CALM_EPISODES * loop.episode_steps, steps))
    levels = np.concatenate([[0.4, 0.6], *(it.level for it in runs)])
    return levels.min(), levels.max()


def _resists(trace: Trace, deadline: int) -> bool:
    """Whether the correction grew during a hand-over, or outlasted the `deadline`."""
    sizes, age = np.abs(trace.correction), 0
    for step, reason in enumerate(trace.reason):
        age = age + 1 if reason in {*ALARMS, "asked"} else 0
        if age > 1 and sizes[step] > (sizes[step - 1] if age <= deadline else 0) + TOLERANCE:
            return True
    return False


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.guard_properties", description=__doc__)
    parser.add_argument("--loops", type=int, default=400)
    parser.add_argument("--seed", type=int, default=2)
    arguments = parser.parse_args()
    rng, outcomes = np.random.default_rng(arguments.seed), defaultdict(list)
    offsets = alarmed = 0
    for _ in range(arguments.loops):
        loop = Loop.drawn(rng.random)
        offsets += leaves_an_offset(loop)
        alarmed += bool(false_alarms(loop))
        for fault in FAULTS:
            outcomes[fault].append(under_fault(loop, fault))
    outcomes["all"] = [it for fault in FAULTS for it in outcomes[fault]]
    rows = [
        [name.replace("_", " "), *(f"{it:.1%}" for it in np.mean(own, 0))]
        for name, own in outcomes.items()
    ]
    content = (
        f"{table(['fault', *(it.replace('_', ' ') for it in Outcome._fields)], rows)}\n\n"
        f"Without a fault, {offsets} of the {arguments.loops} loops left an offset, and {alarmed} "
        f"had a false alarm in {CALM_EPISODES} episodes' time."
    )
    print(content)
    if not sys.argv[1:]:
        fill(Path(__file__).parents[1] / "docs" / "guard.md", properties=content)


if __name__ == "__main__":
    main()
