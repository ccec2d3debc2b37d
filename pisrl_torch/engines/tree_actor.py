"""Acts through the compiled rule and tree: the least overhead a step for CPU environments."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numba.typed import List
from torch import Tensor

from pisrl_torch.compiling import compile_cached
from pisrl_torch.domains.base import Spec
from pisrl_torch.engines.actor import Actor, Trace
from pisrl_torch.engines.player import Player
from pisrl_torch.engines.rule import Record, Rule, decide
from pisrl_torch.episode import Episode, Request
from pisrl_torch.search.tree import Array, Tree
from pisrl_torch.search.tree_index import SOURCES

Seat = tuple[Rule, Tree, Record]


# Unpacking a run's arrays costs more than its step, so it is done once, into a compiled list.
# The list's own methods would compile anew at every start; these two are cached.
def _first_seat(seat: Seat) -> Any:
    seats = List()
    seats.append(seat)
    return seats


def _add_seat(seats: Any, seat: Seat) -> None:
    seats.append(seat)


def _act(seats: Any, step: int, seen: Array, taught: Array, alive: Array, actions: Array) -> None:
    for row in range(len(alive)):
        if alive[row]:
            rule, tree, record = seats[row]
            for i in range(record.observations.shape[1]):
                record.observations[step, i] = seen[row, i]
            for j in range(record.actions.shape[1]):
                record.teacher_actions[step, j] = taught[row, j]
            decide(rule, tree, record, step)
            for j in range(record.actions.shape[1]):
                actions[row, j] = record.actions[step, j]


_compiled_first_seat = compile_cached(_first_seat, decide, *SOURCES)
_compiled_add_seat = compile_cached(_add_seat, decide, *SOURCES)
_compiled_act = compile_cached(_act, decide, *SOURCES)


class TreeActor(Actor):
    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        self._players: dict[int, Player] = {}

    def begin(self, requests: Sequence[Request]) -> None:
        for request in requests:
            if request.run not in self._players:
                self._players[request.run] = Player(self._spec)
        self._playing = [self._players[request.run] for request in requests]
        self._seats = [self._players[request.run].begin(request.plan) for request in requests]
        self._compiled_seats = _compiled_first_seat(self._seats[0])
        for seat in self._seats[1:]:
            _compiled_add_seat(self._compiled_seats, seat)

    def act(self, step: int, observation: Tensor, taught: Tensor, alive: Tensor) -> Tensor:
        teachings = np.ascontiguousarray(taught.numpy())
        actions = np.zeros(teachings.shape, np.float32)
        seats = self._compiled_seats
        _compiled_act(seats, step, observation.numpy(), teachings, alive.numpy(), actions)
        return torch.from_numpy(actions)

    def end(self, traces: Sequence[Trace]) -> list[Episode]:
        episodes = []
        for player, (rule, _, record), trace in zip(
            self._playing, self._seats, traces, strict=True
        ):
            steps = trace.rewards.shape[0]
            record.observations[steps] = trace.observations.numpy()[steps]
            record.rewards[:steps] = trace.rewards.numpy()
            episodes.append(player.end(rule, record, steps, trace.failed, trace.terminal))
        return episodes
