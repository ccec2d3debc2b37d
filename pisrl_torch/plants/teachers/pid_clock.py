"""Runs controllers from the simple-pid package on the plant's time, in place of the wall clock."""

import sys
import time
from collections.abc import Callable
from typing import Any

from pisrl_torch.plants.teachers.copying import held_by

WALL_CLOCKS = (time.monotonic, time.time, time.perf_counter)
DEFAULT_SAMPLE_TIME = 0.01  # the package's default, which says nothing about the plant
EARLY = 0.01  # of a step: a sample that rounding brings this early is not skipped


def pid_class() -> Any:
    """None if the package is not in use."""
    return getattr(sys.modules.get("simple_pid"), "PID", None)


def is_library_pid(teacher: Any) -> bool:
    """Whether it is a PID class or object with the package's own __init__ and reset."""
    kind, library = teacher if isinstance(teacher, type) else type(teacher), pid_class()
    return (
        library is not None
        and issubclass(kind, library)
        and all(getattr(kind, it) is getattr(library, it) for it in ("__init__", "reset"))
    )


def has_library_call(teacher: Any) -> bool:
    kind = teacher if isinstance(teacher, type) else type(teacher)
    return is_library_pid(teacher) and kind.__call__ is pid_class().__call__


def pids_on_the_wall_clock(teacher: Any) -> list[Any]:
    if (kind := pid_class()) is None:
        return []
    pids = (it for it in held_by(teacher) if isinstance(it, kind))
    return [it for it in pids if getattr(it, "time_fn", None) in WALL_CLOCKS]


def own_sample_time(pids: list[Any]) -> float | None:
    given = [it.sample_time for it in pids if it.sample_time not in (None, 0, DEFAULT_SAMPLE_TIME)]
    return min(given, default=None)


class _Time(float):
    """A time that records on its clock whether a PID has used it."""

    clock: "OnPlantTime"

    def __sub__(self, other: float) -> float:
        self.clock.was_read = True
        return float(self) - float(other)


class OnPlantTime:
    """Wraps `method` for one episode. During each call, `pids` run on the plant's time."""

    def __init__(self, method: Callable[..., Any], pids: list[Any], dt: float) -> None:
        self._method, self._pids, self._dt = method, pids, dt
        self._steps = 0
        self.was_read = False  # a PID that is called with dt has no use for it
        self._updated = [0.0] * len(pids)  # when each one last computed its output

    def __call__(self, *values: Any, **keywords: Any) -> Any:
        self._steps += 1
        own = [(it.time_fn, it._last_time, it.sample_time) for it in self._pids]
        for pid, updated in zip(self._pids, self._updated, strict=True):
            pid.time_fn, pid._last_time = self._now, updated
            if pid.sample_time == DEFAULT_SAMPLE_TIME:
                pid.sample_time = None
            elif pid.sample_time:
                pid.sample_time -= EARLY * self._dt
        try:
            return self._method(*values, **keywords)
        finally:
            self._updated = [float(pid._last_time) for pid in self._pids]
            for pid, kept in zip(self._pids, own, strict=True):
                pid.time_fn, pid._last_time, pid.sample_time = kept

    def _now(self) -> float:
        now = _Time(self._steps * self._dt)
        now.clock = self
        return now
