"""Steady-state neuro-evolution from networks that clone the teacher (section 4)."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from pisrl_torch.config.algorithms import EvolutionaryOptions
from pisrl_torch.core.episode import Episode
from pisrl_torch.core.seeding import normals
from pisrl_torch.core.state import saved_as
from pisrl_torch.errors import PisrlError
from pisrl_torch.learning import parameters
from pisrl_torch.learning.base import Demonstrations, Learner, Setup
from pisrl_torch.learning.step_cost import UNFILTERED, StepCost
from pisrl_torch.paper.rivals.imitation import imitate
from pisrl_torch.plants.logs.demonstrations import vet_log
from pisrl_torch.policy.definition import Kind, Policy
from pisrl_torch.policy.network import Network
from pisrl_torch.policy.plan import Plan

# Every so many episodes the best member plays again, so that one lucky return cannot keep it best.
RETEST_EVERY = 5
# Step sizes are spread log-normally between children, as no one size suits a whole run.
STEP_SPREAD = 0.5
HIDDEN_STEP = 0.2  # of the weights into a hidden unit, whose inputs are standardised
UNIT_STEP = 3.0  # of those out of it, against a linear weight's: a unit's output is bounded
# Mutations start at a share of their full size, and grow with each child that does not fail.
FIRST_STEP_SCALE = 0.3
MIN_STEP_SCALE = 0.01
GROWTH = 1.003


@saved_as(
    "evolutionary",
    "options founder=initial steps genomes returns trials boldness=step_scale played",
    added={"step_cost": UNFILTERED},
)
class Evolutionary(Learner):
    """One episode tests one network. A genome is all of a network's weights in one vector.

    setup: what the learner starts from. Its `config.algorithm` is an `EvolutionaryOptions`.
    """

    def __init__(self, setup: Setup) -> None:
        self.options = cast(EvolutionaryOptions, setup.config.algorithm)
        self.step_cost = StepCost(setup.teacher_episodes, setup.config.denoise)
        demos, self.log_note = vet_log(setup.demos, setup.spec, setup.teacher_episodes)
        self.initial = _initial_network(setup, demos, self.options.units)
        self.steps = self.options.mutation * _gene_steps(setup, self.initial)  # [genes]
        self.genomes = _genome(self.initial)[None]  # [members, genes]; grows to the population
        self.returns = torch.zeros(1, dtype=torch.float64)  # [members]: means
        self.trials = torch.zeros(1, dtype=torch.int64)  # [members]
        self.step_scale = FIRST_STEP_SCALE
        self.played = 0

    def policy(self) -> Policy:
        """The best member, of those tested more than once if there are any."""
        retested = self.trials > 1
        returns = self.returns.where(retested, -torch.inf) if retested.any() else self.returns
        return self._policy_of(self.genomes[returns.argmax()])

    def plan(self, rng: np.random.Generator) -> Plan:
        if self._retesting:
            return Plan(self._policy_of(self.genomes[self.returns.argmax()]))
        child = self._parent(rng)
        if rng.random() < self.options.crossover:
            child = torch.lerp(child, self._parent(rng), rng.random())
        mutated = rng.random(len(child)) < self.options.mutated_share
        mutated[rng.integers(len(child))] = True
        size = self.step_scale * rng.lognormal(sigma=STEP_SPREAD)
        steps = size * self.steps * torch.from_numpy(mutated)
        return Plan(self._policy_of(child + steps * normals(rng, len(child))))

    def learn(self, plan: Plan, episode: Episode, rng: np.random.Generator) -> int:
        retesting, total = self._retesting, float(self.step_cost.rewards(episode).sum())
        self.step_cost.watch(episode)
        self.played += 1
        if retesting:
            best = self.returns.argmax()
            self.trials[best] += 1
            self.returns[best] += (total - self.returns[best]) / self.trials[best]
            return 0
        change = self.options.retreat if episode.failed else GROWTH
        self.step_scale = min(change * self.step_scale, 1.0)
        if self.step_scale < MIN_STEP_SCALE:
            # Even near copies fail, so the parents are at fault, and only long steps lead away.
            self.step_scale = FIRST_STEP_SCALE
        child = _genome(cast(Network, plan.policy.network))
        if len(self.genomes) < self.options.population:
            self.genomes = torch.cat([self.genomes, child[None]])
            self.returns = torch.cat([self.returns, self.returns.new_tensor([total])])
            self.trials = torch.cat([self.trials, self.trials.new_ones(1)])
            return 1
        worst = self.returns.argmin()
        if total <= self.returns[worst]:
            return 0
        self.genomes[worst], self.returns[worst], self.trials[worst] = child, total, 1
        return 1

    def details(self) -> dict[str, Any]:
        return {"genes": self.genomes.shape[1], "members": len(self.genomes)} | super().details()

    @property
    def _retesting(self) -> bool:
        return self.played % RETEST_EVERY == 0

    def _parent(self, rng: np.random.Generator) -> Tensor:
        entrants = rng.integers(len(self.genomes), size=self.options.tournament)
        return self.genomes[entrants[self.returns.numpy()[entrants].argmax()]]

    def _policy_of(self, genome: Tensor) -> Policy:
        like = self.initial
        sizes = [like.hidden.numel(), like.bias.numel(), like.readout.numel()]
        hidden, bias, readout = genome.clone().split(sizes)
        network = replace(
            like,
            hidden=hidden.view(like.hidden.shape),
            bias=bias.view(like.bias.shape),
            readout=readout.view(like.readout.shape),
        )
        return Policy(Kind.NETWORK, network=network)


def _genome(network: Network) -> Tensor:
    return torch.cat([network.hidden.flatten(), network.bias.flatten(), network.readout.flatten()])


def _initial_network(setup: Setup, demos: Demonstrations | None, units: int) -> Network:
    if setup.start is not None:
        if setup.start.kind != Kind.NETWORK or setup.start.network is None:
            raise PisrlError(
                "algorithm=evolutionary can start only from a network that it evolved. "
                "Go on with the algorithm that made this policy."
            )
        if setup.demos is not None:
            raise PisrlError(
                "algorithm=evolutionary starts from either start_from or a network fitted to "
                "demos. Leave one of the two out."
            )
        return setup.start.network
    states, actions = parameters.teacher_states(setup), parameters.teacher_actions(setup)
    if demos is not None:
        states = torch.cat([states, demos.observations])
        actions = torch.cat([actions, demos.actions])
    return imitate(states, actions, units, setup.rng)


def _gene_steps(setup: Setup, network: Network) -> Tensor:
    """[genes]. Inputs are standardised, so a readout weight moves its action by about its step."""
    readout = parameters.auto_sigma(setup).expand_as(network.readout).clone()
    readout[1 + setup.spec.observation_size :] *= UNIT_STEP
    inner = torch.full((network.hidden.numel() + network.bias.numel(),), HIDDEN_STEP)
    return torch.cat([inner, readout.flatten()])
