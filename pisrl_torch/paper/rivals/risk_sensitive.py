"""Geibel and Wysotzki's weighted criterion (Equation 7), on a case base started from the clone."""

from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from pisrl_torch.config.algorithms import RiskSensitiveOptions
from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as
from pisrl_torch.learning import equations
from pisrl_torch.learning.base import Setup
from pisrl_torch.learning.parameters import action_bounds
from pisrl_torch.learning.step_cost import UNFILTERED, StepCost
from pisrl_torch.paper.case_learner import CaseLearner
from pisrl_torch.policy.plan import Plan
from pisrl_torch.search.tree_index import cover

USE_DECAY = 0.99  # per episode; counts that never decay would evict every new case first
SPREAD_STEP = 0.05


@saved_as("risk_sensitive", "options value_unit spread", added={"step_cost": UNFILTERED})
class RiskSensitive(CaseLearner):
    """An actor-critic: each case holds an action, its value V and its chance of failure rho.

    As in the clone that it starts from, the teacher acts in unknown states.

    setup: what the learner starts from. Its `config.algorithm` is a `RiskSensitiveOptions`.
    """

    def __init__(self, setup: Setup) -> None:
        self.options = cast(RiskSensitiveOptions, setup.config.algorithm)
        super().__init__(setup, self.options.gamma)
        self.cases.add_column("risks", torch.zeros(len(self.cases)))
        values = [equations.discounted_sums(e.rewards, self.gamma) for e in setup.teacher_episodes]
        self.value_unit = float(torch.cat(values).abs().mean()) or 1.0
        self.step_cost = StepCost(setup.teacher_episodes, setup.config.denoise)
        self.spread = 0.0  # the typical size of an advantage

    def improve(self, plan: Plan, episode: Episode, rng: np.random.Generator) -> int:
        cases, options = self.cases, self.options
        acted = episode.cases >= 0
        rows = episode.cases[acted]
        crashes = torch.zeros_like(episode.rewards)
        crashes[-1] = float(episode.failed)
        rewards = self.step_cost.rewards(episode)
        self.step_cost.watch(episode)
        values, value_errors = self._td_lambda("values", episode, rewards, self.gamma)
        risks, risk_errors = self._td_lambda("risks", episode, crashes, 1.0)
        advantages = weighted_criterion(value_errors / self.value_unit, risk_errors, options.xi)

        noise = 0 if plan.noise is None else equations.applied_noise(plan.noise, episode.trust)
        action_changes = self._normalise(advantages)[:, None] * noise  # [steps, action]
        visited, slots, visits = rows.unique(return_inverse=True, return_counts=True)
        for column, step, changes, divisor in (
            ("values", options.alpha, value_errors, visits),
            ("risks", options.alpha, risk_errors, visits),
            ("actions", options.action_step, action_changes, visits.sqrt()[:, None]),
        ):
            sums = changes.new_zeros(len(visited), *changes.shape[1:])
            sums.index_add_(0, slots, changes[acted])
            cases[column][visited] += (step * sums / divisor).float()
        cases.actions[visited] = cases.actions[visited].clamp(*action_bounds(self.spec))
        cases["risks"][visited] = cases["risks"][visited].clamp(0, 1)

        cases.uses.mul_(USE_DECAY)
        equations.count_uses(cases, episode.cases)
        added = self._add_cases(episode, values + value_errors, risks + risk_errors)
        equations.evict_least_used(cases, self.eta)
        return len(visited) + added

    def details(self) -> dict[str, Any]:
        return {**super().details(), "value_unit": self.value_unit}

    def _td_lambda(
        self, column: str, episode: Episode, rewards: Tensor, discount: float
    ) -> tuple[Tensor, Tensor]:
        """The estimates [steps] of the discounted sum of `rewards`, and their TD(lambda) errors."""
        acted = episode.cases >= 0
        estimates = equations.discounted_sums(rewards, discount)  # where the teacher acted
        estimates[acted] = self.cases[column][episode.cases[acted]].double()
        # Value goes on past a time limit, but the episode can no longer fail.
        goes_on = column == "values" and not episode.terminal
        extended = torch.cat([estimates, estimates[-1:] * goes_on])
        deltas = equations.td_errors(rewards, extended, discount)
        return estimates, equations.discounted_sums(deltas, discount * self.options.trace)

    def _normalise(self, advantages: Tensor) -> Tensor:
        """Scale into [-1, 1] by a running RMS, in which one crash's huge cost is capped."""
        size = float(advantages.square().mean().sqrt())
        if size == 0:
            return advantages
        self.spread = self.spread or size
        self.spread += SPREAD_STEP * (min(size, 10 * self.spread) - self.spread)
        return (advantages / self.spread).clamp(-1, 1)

    def _add_cases(self, episode: Episode, values: Tensor, risks: Tensor) -> int:
        """States at least theta from every case become cases, with the action taken there."""
        far = (episode.distances >= self.theta).nonzero()[:, 0]
        if len(far):
            far = far[cover(episode.states[far] * self.cases.scale, self.theta)]
            self.cases.add(
                episode.states[far],
                episode.actions[far],
                values=values[far],
                risks=risks[far].clamp(0, 1),
                uses=torch.ones(len(far)),
            )
        return len(far)


def weighted_criterion(values: Tensor, risks: Tensor, xi: float) -> Tensor:
    """Equation 7. It is linear, so it weighs the errors of values and risks alike."""
    return xi * values - risks
