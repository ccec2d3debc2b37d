"""A built-in domain row by row in compiled code, which for a few dozen rows beats tensors."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from pisrl_torch.paper.domains.gym_env import compile_equations
from pisrl_torch.plants.base import BatchedEnv, Transition
from pisrl_torch.plants.equations import EquationDomain


class CompiledRows(BatchedEnv):
    def __init__(self, domain: EquationDomain) -> None:
        self._domain, self._compiled = domain, compile_equations(domain.equations)

    def reset(self, runs: Sequence[int], seeds: Sequence[int]) -> Tensor:
        starts, noises = zip(*map(self._domain.draw, seeds), strict=True)
        self._noise = np.stack(noises, axis=1)  # [horizon, batch, noise]
        states, observations = zip(*map(self._compiled.begin, starts), strict=True)
        self._states, self._seen, self._step = list(states), np.array(observations), 0
        return torch.from_numpy(self._seen)

    def teach(self, observation: Tensor) -> Tensor:
        rows = observation.numpy().astype(np.float64)
        return torch.from_numpy(np.array(list(map(self._compiled.teach, rows))))

    def step(self, action: Tensor, alive: Tensor) -> Transition:
        actions, given = action.numpy().astype(np.float64), self._domain.schedule[self._step]
        noise = self._noise[self._step] * np.array(self._domain.noise_std)
        rewards, (failed, finished) = np.zeros(len(actions)), np.zeros((2, len(actions)), np.bool_)
        for row in np.flatnonzero(alive.numpy()).tolist():
            outcome = self._compiled.advance(self._states[row], actions[row], noise[row], given)
            self._states[row], self._seen[row], rewards[row], failed[row], finished[row] = outcome
        self._step += 1
        return Transition(*map(torch.from_numpy, (self._seen, rewards, failed, finished)))
