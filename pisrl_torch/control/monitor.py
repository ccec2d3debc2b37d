"""Checks whether the plant still responds as the model predicts.

By the small-gain theorem, a loop with the default margins can turn unstable only if the model is
wrong by about half of the response that it predicts. So that is the alarm's threshold, on top of
what disturbances and noise left unexplained while the model was made.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pisrl_torch.control import blocks as kernels
from pisrl_torch.control.blocks import Blocks, advance_filter
from pisrl_torch.control.model import Model, Record, as_table, path_between
from pisrl_torch.core.arrays import Array
from pisrl_torch.core.compiling import compile_cached
from pisrl_torch.core.state import saved_as

TOLERATED_ERROR = 0.25  # of the predicted response's power
FLOOR_FACTOR = 6.0  # times the largest unexplained power that was recorded
DEAD_TIMES = 3.0  # the time over which changes are summed, which selects the loop's frequencies
WINDOWS = 2.0  # the time over which power is averaged, in those times
FIRST_HOLD = 10  # such times without an alarm, before the new gains return; each alarm doubles it
LONGEST_HOLD = 10**9  # samples
# The columns of a loop's memory. The first two are exponentially weighted sums of changes.
MISSED, PREDICTED, MISSED_POWER, PREDICTED_POWER, NEXT, NEXT_BY_ACTIONS = range(6)


@saved_as("retune_monitor", "paths measures windows floors")
@dataclass(frozen=True)
class Monitor:
    paths: Model  # to the measurements
    measures: tuple[int, ...]  # positions in the observation
    windows: tuple[float, ...]  # for each, in samples
    floors: tuple[float, ...]  # for each: the unexplained power that raises no alarm

    @classmethod
    def calibrated(cls, model: Model, blocks: Blocks, records: Sequence[Record]) -> Self:
        measures = tuple(it.measure for it in blocks.loops)
        own = [path_between(model, action, at) for action, at in enumerate(measures)]
        windows = tuple(DEAD_TIMES * max(it.first_order()[1], 2.0) for it in own if it)
        paths = tuple(it for it in model if it.target in measures)
        monitor = cls(paths, measures, windows, (math.inf,) * len(measures))
        floors = np.zeros(len(measures))
        for record in records:
            running = RunningMonitor(monitor, record.before, record.observations.shape[1])
            for observation, applied in zip(
                record.observations, [record.before, *record.actions], strict=True
            ):
                running.falls_back(observation, applied)
                floors = np.maximum(floors, FLOOR_FACTOR * running.memory[:, MISSED_POWER])
        return replace(monitor, floors=tuple(floors.tolist()))

    def tables(self) -> tuple[Array, Array]:
        """The filters [paths, 8], whose targets are loops, and [loop, (measure, decay, floor)]."""
        filters = [
            path.filter()._replace(target=loop)
            for loop, measure in enumerate(self.measures)
            for path in self.paths
            if path.target == measure
        ]
        loops = np.column_stack([self.measures, 1 / np.array(self.windows), self.floors])
        return as_table(filters), loops

    @property
    def first_hold(self) -> int:
        return round(FIRST_HOLD * max(self.windows))


def _advance(
    filters: Array,
    loops: Array,
    observation: Array,
    applied: Array,
    last: Array,
    history: Array,
    now: int,
    outputs: Array,
    memory: Array,
) -> bool:
    """`last` [signals] has the latest readings. Slot t of `history` has the changes at step t."""
    actions, alarm = len(applied), False
    for i in range(len(last)):
        value = applied[i] if i < actions else observation[i - actions]
        change = value - last[i]
        history[(now - (i < actions)) % len(history), i] = change if np.isfinite(change) else 0.0
        if np.isfinite(value):
            last[i] = value
    if not now:
        return alarm
    for j in range(len(loops)):
        memory[j, NEXT] = memory[j, NEXT_BY_ACTIONS] = 0.0
    for row in range(len(filters)):
        change = advance_filter(filters, row, history, now - 1, outputs)
        memory[int(filters[row, 1]), NEXT] += change
        memory[int(filters[row, 1]), NEXT_BY_ACTIONS] += change * (filters[row, 0] < actions)
    for j in range(len(loops)):
        change, decay = history[now % len(history), actions + int(loops[j, 0])], loops[j, 1]
        memory[j, MISSED] += change - memory[j, NEXT] - decay * memory[j, MISSED]
        memory[j, PREDICTED] += memory[j, NEXT_BY_ACTIONS] - decay * memory[j, PREDICTED]
        for sum_, power in ((MISSED, MISSED_POWER), (PREDICTED, PREDICTED_POWER)):
            memory[j, power] += decay / WINDOWS * (memory[j, sum_] ** 2 - memory[j, power])
        alarm |= (
            memory[j, MISSED_POWER] > loops[j, 2] + TOLERATED_ERROR * memory[j, PREDICTED_POWER]
        )
    return alarm


_compiled_advance = compile_cached(_advance, kernels, allocates=False)


class RunningMonitor:
    def __init__(self, monitor: Monitor, before: Array, observation_size: int) -> None:
        """`before` [action] is what was applied before the first step."""
        self._tables = filters, loops = monitor.tables()
        self._last = np.append(before, np.full(observation_size, math.nan))
        self._history = np.zeros((int(filters[:, 2].max()) + 4, len(self._last)))
        self._outputs, self.memory = np.zeros((len(filters), 2)), np.zeros((len(loops), 6))
        self._now, self._wait, self._hold = 0, 0, monitor.first_hold // 2

    def falls_back(self, observation: Array, applied: Array) -> bool:
        """Whether the old gains are to act. `applied` [action] is the last step's, or NaN."""
        state = self._last, self._history, self._now, self._outputs, self.memory
        self._now += 1
        if _compiled_advance(*self._tables, observation, applied, *state):
            self._hold *= 2 if not self._wait and self._hold < LONGEST_HOLD else 1
            self._wait = self._hold
        elif self._wait:
            self._wait -= 1
        return self._wait > 0
