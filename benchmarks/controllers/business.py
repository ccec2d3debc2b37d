"""A feedback rule for the business game, found by gradient ascent through its equations."""

import math

import torch
from torch import Tensor, nn

from benchmarks.controllers.rollouts import Controller, transitions
from pisrl_torch.paper.domains import simba
from pisrl_torch.plants.base import Domain

ITERATIONS = 400
BATCH = 64
FIRST_SEED = 10_000  # beyond those of any evaluation
LOSSES = simba.OBSERVATIONS.index("losses")
SAFE_LOSSES = 0.6  # bankruptcy has no gradient, so losses beyond this are charged instead


class Manager(nn.Module):
    """The teacher's decisions plus a network's corrections. It sees only the observation."""

    def __init__(self) -> None:
        super().__init__()
        inputs = len(simba.OBSERVATIONS) + 5
        self.hidden = nn.Sequential(nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh())
        self.output = nn.Linear(inputs + 64, 10)
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)
        self.double()

    def forward(self, observation: Tensor) -> Tensor:
        time_left = observation[:, :1]
        season = 2 * math.pi * time_left
        closing = torch.exp((1 - simba.HORIZON * time_left) / torch.tensor([1.0, 4.0, 12.0]))
        features = torch.cat([observation - 1, season.sin(), season.cos(), closing], dim=1)
        correction = self.output(torch.cat([features, self.hidden(features)], dim=1))
        # Price, production and orders are the touchy decisions.
        scale = torch.tensor([0.2, 1.0, 1.0, 0.5, 0.5, 0.3, 0.3, 1.0, 0.5, 1.0])
        return torch.stack(simba.teacher(observation.unbind(1)), dim=1) + scale * correction


def _objective(domain: Domain, manager: Manager, seeds: range) -> Tensor:
    proposals = []

    def propose(observation: Tensor) -> Tensor:
        proposals.append(manager(observation))
        return proposals[-1]

    total = torch.zeros(len(seeds), dtype=torch.float64)
    for step, alive in transitions(domain, propose, seeds):
        danger = (step.observation[:, LOSSES] - SAFE_LOSSES).relu()
        total = total + torch.where(alive, step.reward - 3 * danger**2, 0.0)
    # A clipped action has no gradient either, so keep proposals near their bounds.
    overshoot = (torch.stack(proposals).abs() - 1).relu().square().sum((0, 2))
    return (total - 0.003 * overshoot).mean()


def optimise(domain: Domain) -> Controller:
    torch.manual_seed(0)
    manager = Manager()
    optimiser = torch.optim.Adam(manager.parameters(), betas=(0.8, 0.95))
    rates = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, 1e-2, total_steps=ITERATIONS, pct_start=0.1, cycle_momentum=False
    )
    for first in range(FIRST_SEED, FIRST_SEED + ITERATIONS * BATCH, BATCH):
        optimiser.zero_grad()
        (-_objective(domain, manager, range(first, first + BATCH))).backward()
        nn.utils.clip_grad_norm_(manager.parameters(), 10.0)
        optimiser.step()
        rates.step()
    return manager
