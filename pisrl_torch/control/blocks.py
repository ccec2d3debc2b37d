"""The blocks of a DCS: a PID for each action, a decoupler, and feedforward from measured loads.

action = bias + (identity + decoupler) @ PID outputs + feedforward
"""

import math
import sys
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from pisrl_torch.control.model import Filter, as_table
from pisrl_torch.control.pid import Loop
from pisrl_torch.core.arrays import Array
from pisrl_torch.core.compiling import compile_cached, inlined_kernel
from pisrl_torch.core.state import saved_as

# The columns of `Tables.loops`, and those of a loop's memory.
KP, KI, KD, BIAS, MEASURE, SETPOINT, FIXED, LOW, HIGH, TRACKING, SMOOTHING = range(11)
INTEGRAL, SLOPE, MEASURED, ASKED, OUTPUT, FORWARD = range(6)


@saved_as("retune_feedforward", "load action gain lead lag delay")
@dataclass(frozen=True)
class Feedforward:
    """gain (1 + lead s) exp(-delay s) / (1 + lag s) on a load's change since the start.

    Times are in samples. The delay is interpolated, and s is the backward difference.
    """

    load: int  # a position in the observation
    action: int
    gain: float
    lead: float
    lag: float
    delay: float

    def filter(self) -> Filter:
        whole, part = divmod(self.delay, 1.0)
        now, before = (self.gain * it / (1 + self.lag) for it in (1 + self.lead, -self.lead))
        numerator = (1 - part) * now, part * now + (1 - part) * before, part * before
        return Filter(self.load, self.action, int(whole), *numerator, -self.lag / (1 + self.lag), 0)


class Tables(NamedTuple):
    """Blocks for compiled code, with time in samples."""

    loops: Array  # [action, 11]
    mixing: Array  # [action, loop]: identity + decoupler
    unmixing: Array  # its inverse
    feedforward: Array  # [filters, 8]


@saved_as("retune_blocks", "loops dt feedforward decoupler time_unit")
@dataclass(frozen=True)
class Blocks:
    loops: tuple[Loop, ...]
    dt: float  # the sample time, in the unit of the gains
    feedforward: tuple[Feedforward, ...] = ()
    decoupler: tuple[tuple[int, int, float], ...] = ()  # each as (action, loop, gain)
    time_unit: str = "s"

    def tables(self) -> Tables:
        rows = [
            (
                *(it.kp, it.ki * self.dt, it.kd / self.dt, it.bias, it.measure),
                *((it.setpoint, 0) if isinstance(it.setpoint, int) else (-1, it.setpoint)),
                *(it.low, it.high, it.tracking, it.smoothing),
            )
            for it in self.loops
        ]
        mixing = np.eye(len(rows))
        for action, loop, gain in self.decoupler:
            mixing[action, loop] = gain
        filters = as_table([it.filter() for it in self.feedforward])
        unmixing = np.linalg.inv(mixing + 1e-12 * np.eye(len(rows))) if self.decoupler else mixing
        return Tables(np.array(rows, np.float64), mixing, unmixing, filters)

    @property
    def gain_count(self) -> int:
        return sum(bool(gain) for it in self.loops for gain in (it.kp, it.ki, it.kd))

    def gains(self) -> list[dict[str, float]]:
        return [{"kp": it.kp, "ki": it.ki, "kd": it.kd} for it in self.loops]

    def scaled(self, factors: Array) -> Self:
        """With a factor on each gain that is not zero."""
        rest = iter(factors.tolist())

        def scale(gain: float) -> float:
            return gain and gain * next(rest)

        loops = (
            it.with_gains(scale(it.kp), scale(it.ki), scale(it.kd), self.dt) for it in self.loops
        )
        return replace(self, loops=tuple(loops))

    @property
    def biases(self) -> Array:
        return np.array([it.bias for it in self.loops])

    def errors(self, observations: Array) -> Array:
        """[steps, loop]: each step's set-points minus the readings after that step."""
        columns = [
            (observations[:-1, it.setpoint] if isinstance(it.setpoint, int) else it.setpoint)
            - observations[1:, it.measure]
            for it in self.loops
        ]
        return np.column_stack(columns)


@inlined_kernel
def advance_filter(filters: Array, row: int, history: Array, now: int, outputs: Array) -> float:
    """One step of a `Filter`.

    history [slots, signals]: a ring that starts as zeros, and has step t in slot t modulo slots.
    outputs [filters, 2]: each filter's last two.
    """
    source, newest = int(filters[row, 0]), now - int(filters[row, 2])
    value = -filters[row, 6] * outputs[row, 0] - filters[row, 7] * outputs[row, 1]
    for age in range(min(3, newest + 1)):
        slot = newest - age
        if slot >= len(history):  # a replay's history never wraps, and dividing is slow
            slot %= len(history)
        value += filters[row, 3 + age] * history[slot, source]
    outputs[row, 1], outputs[row, 0] = outputs[row, 0], value
    return value


@inlined_kernel
def advance_loops(
    loops: Array, mixing: Array, values: Array, applied: Array, memory: Array
) -> None:
    """One step of the PIDs and the decoupler.

    The integrals follow the applied action by back-calculation, so they do not wind up, whether it
    was clipped or a policy changed it. The derivative is of the measurement, so that a new
    set-point gives no kick.

    applied [action]: the last step's action, or NaN.
    memory [action, 6]: FORWARD holds the feedforward, and ASKED gets the action before clipping.
    """
    for j in range(len(loops)):
        measured, at = values[int(loops[j, MEASURE])], int(loops[j, SETPOINT])
        error = (values[at] if at >= 0 else loops[j, FIXED]) - measured
        if np.isfinite(error):
            if np.isfinite(applied[j]):
                memory[j, INTEGRAL] += loops[j, TRACKING] * (applied[j] - memory[j, ASKED])
            slope = measured - memory[j, MEASURED]
            if np.isfinite(slope):
                memory[j, SLOPE] += (1 - loops[j, SMOOTHING]) * (slope - memory[j, SLOPE])
            output = loops[j, KP] * error + memory[j, INTEGRAL] - loops[j, KD] * memory[j, SLOPE]
            memory[j, OUTPUT] = output
            memory[j, INTEGRAL] += loops[j, KI] * error
        memory[j, MEASURED] = measured
    for j in range(len(loops)):
        asked = loops[j, BIAS] + memory[j, FORWARD]
        for other in range(len(loops)):
            asked += mixing[j, other] * memory[other, OUTPUT]
        memory[j, ASKED] = asked


@inlined_kernel
def advance_feedforward(
    filters: Array, history: Array, now: int, outputs: Array, memory: Array
) -> None:
    for j in range(len(memory)):
        memory[j, FORWARD] = 0.0
    for row in range(len(filters)):
        memory[int(filters[row, 1]), FORWARD] += advance_filter(filters, row, history, now, outputs)


@inlined_kernel
def start_from(loops: Array, unmixing: Array, applied: Array, memory: Array) -> None:
    """After `advance_loops`: moves the integrals so that this step asks for `applied` again."""
    for j in range(len(loops)):
        if loops[j, KI] != 0:  # without an integral the offset would stay for ever
            gap = applied[j] - memory[j, ASKED]
            for other in range(len(loops)):
                memory[other, INTEGRAL] += unmixing[other, j] * gap
                memory[other, OUTPUT] += unmixing[other, j] * gap
            memory[j, ASKED] = applied[j]


def _advance(
    tables: Tables,
    values: Array,
    applied: Array,
    history: Array,
    now: int,
    outputs: Array,
    memory: Array,
    bumpless: bool,
) -> None:
    advance_feedforward(tables.feedforward, history, now, outputs, memory)
    advance_loops(tables.loops, tables.mixing, values, applied, memory)
    if bumpless:
        start_from(tables.loops, tables.unmixing, applied, memory)


_compiled_advance = compile_cached(_advance, sys.modules[__name__], allocates=False)


class RunningBlocks:
    """Blocks with their state. A lost reading holds its loop, and a lost load its last value."""

    def __init__(self, blocks: Blocks, observation_size: int) -> None:
        self._tables, self._memory = blocks.tables(), np.zeros((len(blocks.loops), FORWARD + 1))
        self._memory[:, MEASURED] = math.nan
        filters = self._tables.feedforward
        self._history = np.zeros((int(filters[:, 2].max(initial=0)) + 3, observation_size))
        self._outputs, self._now = np.zeros((len(filters), 2)), 0
        self._origin = np.full(observation_size, math.nan)  # each value's first reading

    def act(self, values: Array, applied: Array, bumpless: bool = False) -> Array:
        """The action [action] for the observed `values`, both float64.

        applied: the last step's action, or NaN.
        bumpless: set the integrals so that this step gives that action again.
        """
        tables, memory, history, now = self._tables, self._memory, self._history, self._now
        if len(tables.feedforward):
            np.copyto(self._origin, values, where=~np.isfinite(self._origin))
            change = values - self._origin
            last = history[(now - 1) % len(history)]
            history[now % len(history)] = np.where(np.isfinite(change), change, last)
        bumpless = bumpless and bool(np.isfinite(applied).all())
        _compiled_advance(tables, values, applied, history, now, self._outputs, memory, bumpless)
        self._now += 1
        return memory[:, ASKED].clip(tables.loops[:, LOW], tables.loops[:, HIGH])
