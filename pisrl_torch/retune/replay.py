"""Plays other blocks against the recorded disturbances:

    reading = recorded reading + model(new action - recorded action)

So it needs no seed, and no model of the disturbances.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pisrl_torch.control import blocks as kernels
from pisrl_torch.control.blocks import (
    ASKED,
    HIGH,
    LOW,
    MEASURED,
    Blocks,
    Tables,
    advance_feedforward,
    advance_filter,
    advance_loops,
    start_from,
)
from pisrl_torch.control.model import Model, Record, as_table
from pisrl_torch.core.arrays import Array
from pisrl_torch.core.compiling import compile_cached, inlined_kernel

UNBOUNDED = np.zeros((2, 0))


class Played(NamedTuple):
    """All records, one after another."""

    observations: Array  # [steps, observation], after each step
    errors: Array  # [steps, loop]
    actions: Array  # [steps, action]
    moves: Array  # [steps, action]

    @property
    def travel(self) -> Array:
        """[action]: the mean size of a move."""
        return abs(self.moves).mean(axis=0)


@inlined_kernel
def _clipped(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


def _play(
    own: Tables,
    teacher: Tables,
    bounds: Array,
    running: bool,
    paths: Array,
    loads: Array,
    recorded: Array,
    seen: Array,
    actions: Array,
) -> None:
    """One record. `seen` [steps + 1, observation] comes as recorded, and `actions` is filled."""
    steps, size = recorded.shape
    memory, shadow = np.zeros((size, 6)), np.zeros((size, 6))
    forward, response = np.zeros((len(own.feedforward), 2)), np.zeros((len(paths), 2))
    applied, correction, excess = np.zeros(size), np.zeros(size), np.zeros((steps, size))
    for j in range(size):
        memory[j, MEASURED] = shadow[j, MEASURED] = applied[j] = math.nan
    for now in range(steps):
        advance_feedforward(own.feedforward, loads, now, forward, memory)
        advance_loops(own.loops, own.mixing, seen[now], applied, memory)
        if bounds.shape[1]:
            advance_loops(teacher.loops, teacher.mixing, seen[now], applied, shadow)
        if running and not now:
            start_from(own.loops, own.unmixing, recorded[0], memory)
            start_from(teacher.loops, teacher.unmixing, recorded[0], shadow)
        for j in range(size):
            low, high = own.loops[j, LOW], own.loops[j, HIGH]
            action = _clipped(memory[j, ASKED], low, high)
            if bounds.shape[1]:
                taught = _clipped(shadow[j, ASKED], low, high)
                last, rate = correction[j], bounds[1, j]
                wanted = _clipped(action - taught, last - rate, last + rate)
                action = _clipped(taught + _clipped(wanted, -bounds[0, j], bounds[0, j]), low, high)
                correction[j] = action - taught
            actions[now, j] = applied[j] = action
            excess[now, j] = action - recorded[now, j]
        for row in range(len(paths)):
            seen[now + 1, int(paths[row, 1])] += advance_filter(paths, row, excess, now, response)


_compiled_play = compile_cached(_play, kernels)


class Replay:
    def __init__(
        self,
        records: Sequence[Record],
        model: Model,
        teacher: Blocks,
        bounds: Array = UNBOUNDED,
        running: bool = False,
    ) -> None:
        """bounds [(size, rate), action]: on the difference from the teacher's action.
        running: each record begins on a running plant, which the blocks take over without a bump.
        """
        self.records, self.model, self.teacher = records, model, teacher
        self._paths = as_table([it.filter() for it in model if it.source < len(teacher.loops)])
        self._loads = [it.observations - it.observations[0] for it in records]
        self._fixed = teacher.tables(), bounds, running, self._paths

    def __call__(self, tables: Tables) -> Played:
        parts = []
        for record, loads in zip(self.records, self._loads, strict=True):
            seen, actions = record.observations.copy(), np.empty(record.actions.shape)
            _compiled_play(tables, *self._fixed, loads, record.actions, seen, actions)
            moves = np.zeros(actions.shape)
            np.subtract(actions[1:], actions[:-1], out=moves[1:])
            parts.append((seen[1:], self.teacher.errors(seen), actions, moves))
        return Played(*map(np.concatenate, zip(*parts, strict=True)))
