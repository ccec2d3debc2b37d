"""Acts through the compiled rule and tree: the least overhead per step for CPU environments."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from pisrl_torch.core.episode import Episode
from pisrl_torch.core.view import View
from pisrl_torch.engines.actor import Actor, Trace
from pisrl_torch.engines.compiled_batch import CompiledBatch, RunArrays
from pisrl_torch.engines.player import Player
from pisrl_torch.plants.base import Spec
from pisrl_torch.policy.plan import Request


class TreeActor(Actor):
    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        self._players: dict[int, Player] = {}
        self._seen, self._teacher_action, self._alive = View(), View(), View()

    def begin(self, requests: Sequence[Request]) -> None:
        self._playing: list[Player] = []
        self._arrays: list[RunArrays] = []
        readers: dict[int, int] = {}  # runs that only read a case base share the first one's tree
        for request in requests:
            plan, run = request.plan, request.run
            if plan.policy.cases is not None and not plan.grow:
                run = readers.setdefault(id(plan.policy.cases), run)
            if run not in self._players:
                self._players[run] = Player(self._spec)
            self._playing.append(self._players[run])
            self._arrays.append(self._players[run].begin(plan))
        self._compiled = CompiledBatch(self._arrays)
        self._action_tensor = torch.from_numpy(self._compiled.actions)

    def act(self, step: int, observation: Tensor, teacher_action: Tensor, alive: Tensor) -> Tensor:
        teacher = np.ascontiguousarray(self._teacher_action.of(teacher_action))
        seen, living = self._seen.of(observation), self._alive.of(alive)
        self._compiled.act(step, seen, teacher, living)
        return self._action_tensor

    def end(self, traces: Sequence[Trace]) -> list[Episode]:
        episodes = []
        for player, (rule, _, record), trace in zip(
            self._playing, self._arrays, traces, strict=True
        ):
            steps = trace.rewards.shape[0]
            record.observations[steps] = trace.observations.numpy()[steps]
            record.rewards[:steps] = trace.rewards.numpy()
            episodes.append(player.end(rule, record, steps, trace.failed, trace.terminal))
        return episodes
