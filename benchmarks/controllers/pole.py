"""The best of a family of linear-quadratic regulators for the cart-pole."""

import itertools
from functools import partial

import numpy as np
import torch
from scipy.linalg import solve_discrete_are
from torch import Tensor

from benchmarks.controllers.rollouts import Controller, transitions
from pisrl_torch.paper.domains import pole_balancing
from pisrl_torch.plants.base import Domain

TUNING_SEEDS = range(10_000, 10_064)
TUNING_STEPS = 400  # the start has died away by then


def _next_state(state: Tensor, action: Tensor) -> Tensor:
    still = torch.zeros(2, dtype=torch.float64)
    return torch.stack(pole_balancing.step(state, action, still, still)[0])


def _candidate_gains() -> Tensor:
    """[candidate, 4], over a grid of weights on angle, position and force."""
    rest = torch.zeros(4, dtype=torch.float64), torch.zeros(1, dtype=torch.float64)
    a, b = (each.numpy() for each in torch.autograd.functional.jacobian(_next_state, rest))
    gains = []
    for angle, force in itertools.product(np.logspace(-1, 2.5, 8), np.logspace(-4, 0, 9)):
        cost = solve_discrete_are(a, b, np.diag([angle, 0.0, 1.0, 0.0]), force)
        gains.append(-(b.T @ cost @ a)[0] / (force + b.T @ cost @ b).item())
    return torch.from_numpy(np.array(gains))


def _force(gains: Tensor, observation: Tensor) -> Tensor:
    return (gains * observation).sum(1, keepdim=True)


def regulator(domain: Domain) -> Controller:
    """The reward is not quadratic, so the weights are chosen by the real return."""
    gains = _candidate_gains()
    row_gains = gains.repeat_interleave(len(TUNING_SEEDS), dim=0)
    # One candidate at a time would be slow, and all at once would hold too much noise in memory.
    returns = []
    for chunk in row_gains.split(12 * len(TUNING_SEEDS)):
        seeds = list(TUNING_SEEDS) * (len(chunk) // len(TUNING_SEEDS))
        steps = transitions(domain, partial(_force, chunk), seeds)
        rewards = [step.reward * alive for step, alive in itertools.islice(steps, TUNING_STEPS)]
        returns.append(torch.stack(rewards).sum(0))
    best = gains[torch.cat(returns).view(len(gains), -1).mean(1).argmax()]
    return partial(_force, best)
