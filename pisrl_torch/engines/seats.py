"""Steps of several episodes at once, for a loop that Python drives."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba.typed import List

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.compiling import compile_cached
from pisrl_torch.engines.compiled_action import NONE, SOURCES, Record, Rule, decide, grow
from pisrl_torch.search.tree import Tree

Seat = tuple[Rule, Tree, Record]


# Unpacking a run's arrays costs more than its step, so it is done once, into a compiled list.
# The list's own methods would compile anew at every start; these two are cached.
def _first_seat(seat: Seat) -> Any:
    seats = List()
    seats.append(seat)
    return seats


def _add_seat(seats: Any, seat: Seat) -> None:
    seats.append(seat)


def _act(
    seats: Any, step: int, seen: Array, taught: Array, alive: Array, hand_over: int, actions: Array
) -> int:
    reason = NONE
    for row in range(len(alive)):
        if alive[row]:
            rule, tree, record = seats[row]
            for i in range(record.observations.shape[1]):
                record.observations[step, i] = seen[row, i]
            for j in range(record.actions.shape[1]):
                record.teacher_actions[step, j] = taught[row, j]
            reason = decide(rule, tree, record, step, hand_over)
            for j in range(record.actions.shape[1]):
                actions[row, j] = record.actions[step, j]
    return reason


def _grow(seats: Any, step: int, alive: Array) -> None:
    for row in range(len(alive)):
        if alive[row]:
            rule, tree, record = seats[row]
            grow(rule, tree, record, step)


_compiled_first_seat = compile_cached(_first_seat, *SOURCES)
_compiled_add_seat = compile_cached(_add_seat, *SOURCES)
_compiled_act = compile_cached(_act, *SOURCES)
_compiled_grow = compile_cached(_grow, *SOURCES)


class Seats:
    def __init__(self, seats: Sequence[Seat]) -> None:
        self._seats = _compiled_first_seat(seats[0])
        for seat in seats[1:]:
            _compiled_add_seat(self._seats, seat)
        self._grows = any(rule.grow for rule, _, _ in seats)
        self.actions = np.zeros((len(seats), seats[0][2].actions.shape[1]), np.float32)

    def act(
        self, step: int, seen: Array, taught: Array, alive: Array, hand_over: int = NONE
    ) -> int:
        """Fill the `alive` [batch] rows of `actions`, and their records. Nothing is checked.

        `hand_over` and the result, which is the last row's, are those of `decide`.
        """
        reason = _compiled_act(self._seats, step, seen, taught, alive, hand_over, self.actions)
        if self._grows:
            _compiled_grow(self._seats, step, alive)
        return reason
