"""Figure 8 as printed."""

from typing import cast

import numpy as np
import torch

from pisrl_torch.config.algorithms import LiteralOptions
from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as
from pisrl_torch.learning import equations
from pisrl_torch.learning.base import Setup
from pisrl_torch.paper.case_learner import CaseLearner
from pisrl_torch.policy.plan import Plan


@saved_as("pisrl_literal", "options best")
class PisrlLiteral(CaseLearner):
    """The printed algorithm. `setup.config.algorithm` is a `LiteralOptions`."""

    def __init__(self, setup: Setup) -> None:
        self.options = cast(LiteralOptions, setup.config.algorithm)
        super().__init__(setup, self.options.gamma)
        # Line 03 says 0, which would reject every episode wherever returns are negative.
        self.best: float | None = None

    def improve(self, plan: Plan, episode: Episode, rng: np.random.Generator) -> int:
        cases, total = self.cases, episode.total_reward
        equations.count_uses(cases, episode.cases)
        if self.best is not None and not equations.passes_gate(total, self.best, self.options.gate):
            return 0
        self.best = total if self.best is None else max(self.best, total)

        known = episode.cases >= 0
        values = equations.discounted_sums(episode.rewards, self.gamma)  # lines 24 and 25
        values[known] = cases.values[episode.cases[known]].double()  # line 13
        deltas = equations.td_errors(
            episode.rewards, torch.cat([values, values.new_zeros(1)]), self.gamma
        )
        # Lines 33 to 35 overwrite a case at each good visit, so its last one stands.
        rows, steps = equations.last_visits(torch.where(deltas > 0, episode.cases, -1))
        cases.actions[rows] = episode.actions[steps]
        cases.values[rows] = (values + self.options.alpha * deltas)[steps].float()
        cases.add(episode.states[~known], episode.actions[~known], values=values[~known])
        equations.evict_least_used(cases, self.eta)
        return len(rows) + episode.teacher_steps
