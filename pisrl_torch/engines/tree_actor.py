"""Acts through the compiled rule and tree: the least overhead a step for CPU environments."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from pisrl_torch.compiling import compile_cached
from pisrl_torch.domains.base import Spec
from pisrl_torch.engines.actor import Actor, Trace
from pisrl_torch.engines.player import Player
from pisrl_torch.engines.rule import Record, Rule, decide
from pisrl_torch.episode import Episode, Request
from pisrl_torch.search.tree import Array, Tree
from pisrl_torch.search.tree_index import SOURCES


def _act(
    rule: Rule,
    tree: Tree,
    record: Record,
    step: int,
    row: int,
    observations: Array,
    taught: Array,
    actions: Array,
) -> None:
    for i in range(observations.shape[1]):
        record.observations[step, i] = observations[row, i]
    for j in range(taught.shape[1]):
        record.teacher_actions[step, j] = taught[row, j]
    decide(rule, tree, record, step)
    for j in range(taught.shape[1]):
        actions[row, j] = record.actions[step, j]


_compiled_act = compile_cached(_act, decide, *SOURCES, allocates=False)


class TreeActor(Actor):
    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        self._players: dict[int, Player] = {}

    def begin(self, requests: Sequence[Request]) -> None:
        for request in requests:
            if request.run not in self._players:
                self._players[request.run] = Player(self._spec)
        self._playing = [self._players[request.run] for request in requests]
        self._arguments = [self._players[request.run].begin(request.plan) for request in requests]

    def act(self, step: int, observation: Tensor, taught: Tensor, alive: Tensor) -> Tensor:
        observations, teachings = observation.contiguous().numpy(), taught.contiguous().numpy()
        actions = np.zeros_like(teachings)
        for row, playing in enumerate(alive.tolist()):
            if playing:
                _compiled_act(*self._arguments[row], step, row, observations, teachings, actions)
        return torch.from_numpy(actions)

    def end(self, traces: Sequence[Trace]) -> list[Episode]:
        episodes = []
        for player, (rule, _, record), trace in zip(
            self._playing, self._arguments, traces, strict=True
        ):
            steps = len(trace.rewards)
            record.observations[steps] = trace.observations[steps].numpy()
            record.rewards[:steps] = trace.rewards.numpy()
            episodes.append(player.end(rule, record, steps, trace.failed, trace.terminal))
        return episodes
