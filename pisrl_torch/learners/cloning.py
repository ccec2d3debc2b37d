"""The steps that case-based learners share: cloning (Figure 6) and values (Figure 7)."""

from abc import abstractmethod
from typing import Any

import numpy as np
import torch

from pisrl_torch.cases import CaseBase
from pisrl_torch.episode import Episode, Plan
from pisrl_torch.errors import PisrlError
from pisrl_torch.learners import parameters, rules
from pisrl_torch.learners.base import Learner, Setup
from pisrl_torch.logs.agreement import vet_demos
from pisrl_torch.policy import Kind, Policy
from pisrl_torch.search.tree_index import cover

# Cloning ends when the teacher took less than this share of the steps of the last episodes.
RARELY = 0.02
WINDOW = 10


class CaseLearner(Learner):
    """Clones the teacher and values the cases, then leaves improvement to a subclass."""

    log_note: str | None = None  # how the log compared with the teacher

    def __init__(self, setup: Setup, gamma: float) -> None:
        self.spec = setup.spec
        self.gamma = gamma
        self.sigma = parameters.choose_sigma(setup)
        if setup.start is None:
            self.cases = CaseBase(parameters.choose_scale(setup), setup.spec.action_size)
            self.theta = parameters.choose_theta(setup, self.cases.scale)
        else:
            self.cases, self.theta = _adopt(setup, setup.start)
        self.slope = setup.start.slope if setup.start else None
        self.eta = parameters.choose_eta(setup, self.cases.scale, self.theta)
        if setup.start and setup.config.eta is None:
            self.eta = max(self.eta, len(self.cases))
        demos, self.log_note = vet_demos(setup)
        if demos is not None:
            self._seed(demos.observations, demos.actions)
        self.clone_episodes_left = 0 if setup.start else setup.config.clone_episodes
        self.value_episodes_left = setup.config.value_episodes
        self.recent_clones: list[list[int]] = []  # [teacher's steps, all steps] of each
        self.cases.add_column("visits", torch.zeros(len(self.cases)))
        self.phase = "clone" if self.clone_episodes_left else "value"

    def policy(self) -> Policy:
        return Policy(Kind.CASES, self.cases, self.theta, slope=self.slope)

    def plan(self, rng: np.random.Generator) -> Plan:
        if self.phase == "improve":
            return Plan(self.policy(), rules.gaussian_noise(self.sigma, self.spec.horizon, rng))
        return Plan(self.policy(), grow=self.phase == "clone")

    def learn(self, plan: Plan, episode: Episode, rng: np.random.Generator) -> int:
        if self.phase == "clone":
            return self.clone(episode)
        if self.phase == "value":
            return self.estimate_values(episode)
        return self.improve(plan, episode, rng)

    @abstractmethod
    def improve(self, plan: Plan, episode: Episode, rng: np.random.Generator) -> int: ...

    def clone(self, episode: Episode) -> int:
        """Figure 6. The engine has already let each new case serve within its episode."""
        unknown, before = episode.cases < 0, len(self.cases)
        self.cases.add(episode.states[unknown], episode.actions[unknown])
        row_of_step = before + unknown.cumsum(0) - 1
        grown_at = (episode.cases - before).clamp(min=0)
        rules.count_uses(
            self.cases, torch.where(episode.cases >= before, row_of_step[grown_at], episode.cases)
        )
        rules.evict_least_used(self.cases, self.eta)

        self.recent_clones = [*self.recent_clones, [episode.teacher_steps, len(episode)]][-WINDOW:]
        asked, steps = np.sum(self.recent_clones, axis=0)
        self.clone_episodes_left -= 1
        if not self.clone_episodes_left or (
            len(self.recent_clones) == WINDOW and asked < RARELY * steps
        ):
            self.phase = "value"
        return episode.teacher_steps

    def estimate_values(self, episode: Episode) -> int:
        """Figure 7: each value is the running mean of its case's first-visit returns."""
        rows, steps = rules.first_visits(episode.cases)
        returns = rules.discounted_sums(episode.rewards, self.gamma)[steps].float()
        values, visits = self.cases.values, self.cases["visits"]
        visits[rows] += 1
        values[rows] += (returns - values[rows]) / visits[rows]
        rules.count_uses(self.cases, episode.cases)
        self.value_episodes_left -= 1
        if not self.value_episodes_left:
            # Line 02 lets V start anywhere. Zero would make unvisited cases look the best or worst.
            if visits.any():
                values[visits == 0] = values[visits > 0].mean()
            self.phase = "improve"
        return len(rows)

    def details(self) -> dict[str, Any]:
        details = {"sigma": self.sigma.tolist(), "theta": self.theta, "eta": self.eta}
        return details | ({"note": self.log_note} if self.log_note else {})

    def _seed(self, states: torch.Tensor, actions: torch.Tensor) -> None:
        """Figure 6 on a log: a row becomes a case if no case makes it known."""
        before = len(self.cases)
        rows = cover(torch.cat([self.cases.keys(), states * self.cases.scale]), self.theta) - before
        self.cases.add(states[rows[rows >= 0]], actions[rows[rows >= 0]])


def _adopt(setup: Setup, start: Policy) -> tuple[CaseBase, float]:
    if start.kind != Kind.CASES or start.cases is None:
        raise PisrlError(
            f"algorithm={setup.config.algorithm.name} can start only from a policy whose cases "
            "hold its actions. Go on with the algorithm that made this policy."
        )
    cases = CaseBase(start.cases.scale, setup.spec.action_size)
    cases.add(start.cases.states, start.cases.actions, uses=start.cases.uses)
    keep_theta = setup.config.theta is None and np.isfinite(start.theta)
    return cases, start.theta if keep_theta else parameters.choose_theta(setup, cases.scale)
