"""Domains given as portable equations, which both engines can play."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pisrl_torch.core.seeding import generator
from pisrl_torch.plants.base import BatchedEnv, Defaults, Domain, Spec, Transition

# Float64 values by component: `x[i]` is a [batch] tensor under torch and a scalar under Numba.
Components = Any
# The next state, the reward, `failed` and `finished`.
Outcome = tuple[Components, Tensor, Tensor, Tensor]


@dataclass(frozen=True)
class Equations:
    """Four `@portable` functions of one module. States, observations and actions are tuples."""

    start: Callable[[Components], Components]  # (uniform values in [-1, 1]) -> state
    observe: Callable[[Components], Components]  # (state) -> observation
    # (state, action within its bounds, noise, this step's row of the schedule)
    step: Callable[[Components, Components, Components, Components], Outcome]
    teacher: Callable[[Components], Components]  # (observation) -> action
    start_size: int = 1  # how many uniform values `start` takes


@dataclass(eq=False)
class EquationDomain(Domain):
    name: str
    spec: Spec
    equations: Equations
    noise_std: tuple[float, ...]  # of the Gaussian values that each step is given
    schedule: NDArray[np.float64]  # [horizon, any]: inputs that depend on the step number alone
    defaults: Defaults
    # The schedule for another number of steps. Without it, the usual one repeats.
    schedule_for: Callable[[int], NDArray[np.float64]] | None = None

    def with_horizon(self, steps: int) -> "EquationDomain":
        repeated = np.resize(self.schedule, (steps, self.schedule.shape[1]))
        schedule = self.schedule_for(steps) if self.schedule_for else repeated
        return replace(self, spec=replace(self.spec, horizon=steps), schedule=schedule)

    def draw(self, seed: int) -> tuple[NDArray[np.float64], NDArray[np.float32]]:
        """An episode's randomness: start values [start_size] and unit noise [horizon, noise]."""
        rng = generator(seed)
        start = rng.uniform(-1.0, 1.0, self.equations.start_size)
        return start, rng.standard_normal((self.spec.horizon, len(self.noise_std)), np.float32)

    def can_be_remade(self, asked: bool) -> bool:
        return bool(self.options)  # only `make_domain` sets them

    def make_env(self, device: torch.device) -> "EquationEnv":
        return EquationEnv(self, device)


class EquationEnv(BatchedEnv):
    """Runs the equations on [batch] float64 tensors."""

    def __init__(self, domain: EquationDomain, device: torch.device) -> None:
        self._domain = domain
        self._equations = domain.equations
        self._device = device
        self._schedule = torch.from_numpy(domain.schedule).to(device)
        self._noise_std = torch.tensor(domain.noise_std, dtype=torch.float64, device=device)

    def reset(self, runs: Sequence[int], seeds: Sequence[int]) -> Tensor:
        starts, noises = zip(*map(self._domain.draw, seeds), strict=True)
        # [horizon, noise, batch]
        self._noise = torch.from_numpy(np.stack(noises, axis=-1)).to(self._device)
        start = torch.from_numpy(np.stack(starts, axis=-1)).to(self._device)
        self._state = self._equations.start(start.unbind())
        self._step = 0
        return torch.stack(self._equations.observe(self._state), dim=1)

    def teach(self, observation: Tensor) -> Tensor:
        return torch.stack(self._equations.teacher(observation.double().unbind(1)), dim=1)

    def step(self, action: Tensor, alive: Tensor) -> Transition:
        noise = self._noise[self._step] * self._noise_std[:, None]
        self._state, reward, failed, finished = self._equations.step(
            self._state,
            action.double().unbind(1),
            noise.unbind(),
            self._schedule[self._step].unbind(),
        )
        self._step += 1
        observation = torch.stack(self._equations.observe(self._state), dim=1)
        return Transition(observation, reward, failed, finished)
