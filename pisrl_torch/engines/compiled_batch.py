"""Steps of several episodes at once, for a loop that Python drives."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba.typed import List

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.compiling import compile_cached
from pisrl_torch.engines.compiled_action import NONE, SOURCES, Record, Rule, decide, grow
from pisrl_torch.search.tree import Tree

RunArrays = tuple[Rule, Tree, Record]


# Passing a run's arrays to compiled code costs more than its step, so they go into a typed list.
# The list's own methods would be compiled at every start, while these two are cached.
def _new_list(run: RunArrays) -> Any:
    runs = List()
    runs.append(run)
    return runs


def _append(runs: Any, run: RunArrays) -> None:
    runs.append(run)


def _act(
    runs: Any,
    step: int,
    seen: Array,
    teacher_action: Array,
    alive: Array,
    hand_over: int,
    actions: Array,
) -> int:
    reason = NONE
    for row in range(len(alive)):
        if alive[row]:
            rule, tree, record = runs[row]
            for i in range(record.observations.shape[1]):
                record.observations[step, i] = seen[row, i]
            for j in range(record.actions.shape[1]):
                record.teacher_actions[step, j] = teacher_action[row, j]
            reason = decide(rule, tree, record, step, hand_over)
            for j in range(record.actions.shape[1]):
                actions[row, j] = record.actions[step, j]
    return reason


def _grow(runs: Any, step: int, alive: Array) -> None:
    for row in range(len(alive)):
        if alive[row]:
            rule, tree, record = runs[row]
            grow(rule, tree, record, step)


_compiled_new_list = compile_cached(_new_list, *SOURCES)
_compiled_append = compile_cached(_append, *SOURCES)
_compiled_act = compile_cached(_act, *SOURCES)
_compiled_grow = compile_cached(_grow, *SOURCES)


class CompiledBatch:
    def __init__(self, runs: Sequence[RunArrays]) -> None:
        self._runs = _compiled_new_list(runs[0])
        for run in runs[1:]:
            _compiled_append(self._runs, run)
        self._grows = any(rule.grow for rule, _, _ in runs)
        self.actions = np.zeros((len(runs), runs[0][2].actions.shape[1]), np.float32)

    def act(
        self, step: int, seen: Array, teacher_action: Array, alive: Array, hand_over: int = NONE
    ) -> int:
        """Fill the `alive` [batch] rows of `actions`, and their records. Nothing is checked.

        `hand_over` and the result, which is the last row's, are those of `decide`.
        """
        reason = _compiled_act(
            self._runs, step, seen, teacher_action, alive, hand_over, self.actions
        )
        if self._grows:
            _compiled_grow(self._runs, step, alive)
        return reason
