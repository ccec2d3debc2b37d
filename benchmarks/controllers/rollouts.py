"""Plays any function of the observation on a batch of episodes, keeping gradients."""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from pisrl_torch.plants.base import Domain, Transition

# Observations [batch, observation] to actions [batch, action].
Controller = Callable[[Tensor], Tensor]


def transitions(
    domain: Domain, controller: Controller, seeds: Sequence[int]
) -> Iterator[tuple[Transition, Tensor]]:
    """Each step, with the mask [batch] of the episodes that took it."""
    env = domain.make_env(torch.device("cpu"))
    observation = env.reset(range(len(seeds)), seeds)
    low, high = torch.tensor(domain.spec.action_low), torch.tensor(domain.spec.action_high)
    alive = torch.ones(len(seeds), dtype=torch.bool)
    for _ in range(domain.spec.horizon):
        transition = env.step(controller(observation).clamp(low, high), alive)
        yield transition, alive
        observation = transition.observation
        alive = alive & ~transition.failed & ~transition.finished
        if not alive.any():
            return


@torch.no_grad()
def score(domain: Domain, controller: Controller, seeds: Sequence[int]) -> tuple[Tensor, Tensor]:
    """Each episode's return and whether it failed: two of [batch]."""
    returns = torch.zeros(len(seeds), dtype=torch.float64)
    failed = torch.zeros(len(seeds), dtype=torch.bool)
    for transition, alive in transitions(domain, controller, seeds):
        returns += torch.where(alive, transition.reward, 0.0)
        failed |= alive & transition.failed
    return returns, failed
