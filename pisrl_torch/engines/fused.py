"""The fused engine: search, action and physics of a whole episode in one compiled loop."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.compiling import compile_cached
from pisrl_torch.core.episode import Episode
from pisrl_torch.engines.base import Engine
from pisrl_torch.engines.compiled_action import NONE, SOURCES, Record, Rule, decide, grow
from pisrl_torch.engines.player import Player
from pisrl_torch.plants import scalar
from pisrl_torch.plants.equations import EquationDomain, Equations
from pisrl_torch.policy.plan import Request
from pisrl_torch.search.tree import Tree


@cache
def _compile(equations: Equations) -> Callable[..., tuple[int, bool, bool]]:
    start, observe, teacher = equations.start, equations.observe, equations.teacher
    advance = equations.step

    def play(
        rule: Rule,
        tree: Tree,
        record: Record,
        uniform: Array,
        unit_noise: Array,
        noise_std: Array,
        schedule: Array,
        scratch: Array,
    ) -> tuple[int, bool, bool]:
        seen, action, noise = scratch[0], scratch[1], scratch[2]  # float64, as equations expect
        state = start(uniform)
        step, failed, finished = 0, False, False
        while True:
            for i, value in enumerate(observe(state)):
                record.observations[step, i] = value
                seen[i] = record.observations[step, i]
            if failed or finished or step == len(schedule):
                return step, failed, failed or finished
            for i, value in enumerate(teacher(seen)):
                record.teacher_actions[step, i] = value
            decide(rule, tree, record, step, NONE)
            grow(rule, tree, record, step)
            for i in range(record.actions.shape[1]):
                action[i] = record.actions[step, i]
            for i in range(len(noise_std)):
                noise[i] = unit_noise[step, i] * noise_std[i]
            state, reward, failed, finished = advance(state, action, noise, schedule[step])  # type: ignore[assignment]
            record.rewards[step] = reward
            step += 1

    play.__name__ += f"_{teacher.__name__}"  # one module may have several
    return compile_cached(play, advance, scalar, *SOURCES, allocates=False)


class FusedEngine(Engine):
    name = "fused"
    batched = False

    def __init__(self, domain: EquationDomain) -> None:
        self._domain = domain
        self._play = _compile(domain.equations)
        self._noise_std = np.array(domain.noise_std, np.float64)
        self._players: dict[int, Player] = {}

    def describe(self) -> str:
        return "fused engine on cpu, search=tree (exact)"

    def play(self, requests: Sequence[Request]) -> list[Episode]:
        return [self._play_one(request) for request in requests]

    def _play_one(self, request: Request) -> Episode:
        domain, spec = self._domain, self._domain.spec
        if request.run not in self._players:
            self._players[request.run] = Player(spec)
        player = self._players[request.run]
        rule, tree, record = player.begin(request.plan)
        scratch = np.zeros((3, max(spec.observation_size, spec.action_size, len(self._noise_std))))
        outcome = self._play(
            rule,
            tree,
            record,
            *domain.draw(request.seed),
            self._noise_std,
            domain.schedule,
            scratch,
        )
        return player.end(rule, record, *outcome)
