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


class Replayed(NamedTuple):
    """The steps of all records, concatenated."""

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
    readings: Array,
    actions: Array,
) -> None:
    """One record. `readings` [steps + 1, observation] come as recorded. `actions` is filled."""
    steps, size = recorded.shape
    memory, teacher_memory = np.zeros((size, 6)), np.zeros((size, 6))
    forward, response = np.zeros((len(own.feedforward), 2)), np.zeros((len(paths), 2))
    applied, correction, extra = np.zeros(size), np.zeros(size), np.zeros((steps, size))
    for j in range(size):
        memory[j, MEASURED] = teacher_memory[j, MEASURED] = applied[j] = math.nan
    for now in range(steps):
        advance_feedforward(own.feedforward, loads, now, forward, memory)
        advance_loops(own.loops, own.mixing, readings[now], applied, memory)
        if bounds.shape[1]:
            advance_loops(teacher.loops, teacher.mixing, readings[now], applied, teacher_memory)
        if running and not now:
            start_from(own.loops, own.unmixing, recorded[0], memory)
            start_from(teacher.loops, teacher.unmixing, recorded[0], teacher_memory)
        for j in range(size):
            low, high = own.loops[j, LOW], own.loops[j, HIGH]
            action = _clipped(memory[j, ASKED], low, high)
            if bounds.shape[1]:
                base = _clipped(teacher_memory[j, ASKED], low, high)
                last, rate = correction[j], bounds[1, j]
                wanted = _clipped(action - base, last - rate, last + rate)
                action = _clipped(base + _clipped(wanted, -bounds[0, j], bounds[0, j]), low, high)
                correction[j] = action - base
            actions[now, j] = applied[j] = action
            extra[now, j] = action - recorded[now, j]
        for row in range(len(paths)):
            readings[now + 1, int(paths[row, 1])] += advance_filter(
                paths, row, extra, now, response
            )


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

    def __call__(self, tables: Tables) -> Replayed:
        parts = []
        for record, loads in zip(self.records, self._loads, strict=True):
            observations, actions = record.observations.copy(), np.empty(record.actions.shape)
            _compiled_play(tables, *self._fixed, loads, record.actions, observations, actions)
            moves = np.zeros(actions.shape)
            np.subtract(actions[1:], actions[:-1], out=moves[1:])
            parts.append((observations[1:], self.teacher.errors(observations), actions, moves))
        return Replayed(*map(np.concatenate, zip(*parts, strict=True)))
