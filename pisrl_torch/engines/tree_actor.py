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
from pisrl_torch.engines.view import View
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
        self._seen, self._taught, self._alive = View(), View(), View()

    def begin(self, requests: Sequence[Request]) -> None:
        self._playing: list[Player] = []
        self._seats: list[Seat] = []
        readers: dict[int, int] = {}  # runs that only read a case base share the first one's tree
        for request in requests:
            plan, run = request.plan, request.run
            if plan.policy.cases is not None and not plan.grow:
                run = readers.setdefault(id(plan.policy.cases), run)
            if run not in self._players:
                self._players[run] = Player(self._spec)
            self._playing.append(self._players[run])
            self._seats.append(self._players[run].begin(plan))
        self._compiled_seats = _compiled_first_seat(self._seats[0])
        for seat in self._seats[1:]:
            _compiled_add_seat(self._compiled_seats, seat)
        self._actions = np.zeros((len(requests), self._spec.action_size), np.float32)
        self._action_tensor = torch.from_numpy(self._actions)

    def act(self, step: int, observation: Tensor, taught: Tensor, alive: Tensor) -> Tensor:
        teachings = np.ascontiguousarray(self._taught.of(taught))
        seen, living = self._seen.of(observation), self._alive.of(alive)
        _compiled_act(self._compiled_seats, step, seen, teachings, living, self._actions)
        return self._action_tensor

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
