"""The phases that case-based learners share: cloning, then values, then improvement."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as
from pisrl_torch.errors import PisrlError
from pisrl_torch.learning import equations, parameters
from pisrl_torch.learning.base import Learner, Setup
from pisrl_torch.paper import figure_6_cloning, figure_7_values, risk
from pisrl_torch.plants.logs.demonstrations import vet_log
from pisrl_torch.policy.cases import CaseBase
from pisrl_torch.policy.definition import Kind, Policy
from pisrl_torch.policy.plan import Plan


@saved_as(
    "case_learner",
    "spec gamma sigma cases theta slope eta clone_episodes_left value_episodes_left recent_clones",
    added={"risk_name": "binary", "failures": 0, "fade": 1.0, "risk": None},
)
class CaseLearner(Learner):
    """Clones the teacher and values the cases, then leaves `improve` to a subclass.

    setup: what the learner starts from.
    gamma: the discount of the cases' values.
    """

    def __init__(self, setup: Setup, gamma: float) -> None:
        self.spec = setup.spec
        self.gamma = gamma
        self.sigma = parameters.choose_sigma(setup)
        if setup.start is None:
            self.cases = CaseBase(parameters.choose_scale(setup), setup.spec.action_size)
            self.theta = parameters.choose_theta(setup, self.cases.scale)
        else:
            self.cases, self.theta = _copy_cases(setup, setup.start)
        self.slope = setup.start.slope if setup.start else None
        self.eta = parameters.choose_eta(setup, self.cases.scale, self.theta)
        if setup.start and setup.config.eta is None:
            self.eta = max(self.eta, len(self.cases))
        demos, self.log_note = vet_log(setup.demos, setup.spec, setup.teacher_episodes)
        if demos is not None:
            figure_6_cloning.store_log(self.cases, demos.observations, demos.actions, self.theta)
        self.clone_episodes_left = 0 if setup.start else setup.config.clone_episodes
        self.value_episodes_left = setup.config.value_episodes
        self.recent_clones: list[list[int]] = []  # [teacher's steps, all steps] of each
        self.cases.add_column("visits", torch.zeros(len(self.cases)))
        self.risk_name: str = getattr(setup.config.algorithm, "risk", "binary")
        self.failures = 0  # while improving
        self.fade, self.risk = risk.tabulate(self.risk_name, self.failures)
        self.phase = "clone" if self.clone_episodes_left else "value"

    def policy(self) -> Policy:
        if self.phase != "improve":  # Figures 6 and 7 know only the binary function
            return Policy(Kind.CASES, self.cases, self.theta, slope=self.slope)
        return Policy(Kind.CASES, self.cases, self.theta, self.fade, self.slope, risk=self.risk)

    def plan(self, rng: np.random.Generator) -> Plan:
        if self.phase == "improve":
            return Plan(self.policy(), equations.gaussian_noise(self.sigma, self.spec.horizon, rng))
        return Plan(self.policy(), grow=self.phase == "clone")

    def learn(self, plan: Plan, episode: Episode, rng: np.random.Generator) -> int:
        if self.phase == "clone":
            return self.clone(episode)
        if self.phase == "value":
            return self.estimate_values(episode)
        return self.improve(plan, self._observe(episode), rng)

    @abstractmethod
    def improve(self, plan: Plan, episode: Episode, rng: np.random.Generator) -> int:
        """Learn from an episode of improvement, and return the number of updates.

        plan: the policy and the noise that the episode was played with.
        episode: its `cases` are -1 at states that are theta or more from every case.
        rng: the source of any randomness.
        """

    def _observe(self, episode: Episode) -> Episode:
        """Tell the risk function of a failure, and mark the states beyond theta as unknown."""
        known = episode.cases
        if self.fade > 1:
            known = torch.from_numpy(
                np.where(episode.distances.numpy() < self.theta, known.numpy(), -1)
            )
        if episode.failed:
            self.failures += 1
            self.fade, self.risk = risk.tabulate(self.risk_name, self.failures)
        return episode if known is episode.cases else replace(episode, cases=known)

    def clone(self, episode: Episode) -> int:
        """Figure 6 for one `episode`. Returns the number of the teacher's steps."""
        figure_6_cloning.store_unknown(self.cases, episode, self.eta)
        latest = [episode.teacher_steps, len(episode)]
        self.recent_clones = [*self.recent_clones, latest][-figure_6_cloning.WINDOW :]
        self.clone_episodes_left -= 1
        if not self.clone_episodes_left or figure_6_cloning.rarely_asks(self.recent_clones):
            self.phase = "value"
        return episode.teacher_steps

    def estimate_values(self, episode: Episode) -> int:
        """Figure 7 for one `episode`. Returns the number of cases that it updated."""
        updates = figure_7_values.average_returns(self.cases, episode, self.gamma)
        self.value_episodes_left -= 1
        if not self.value_episodes_left:
            figure_7_values.fill_unvisited(self.cases)
            self.phase = "improve"
        return updates

    def details(self) -> dict[str, Any]:
        used = {"sigma": self.sigma.tolist(), "theta": self.theta, "eta": self.eta}
        return used | {"risk": self.risk_name} | super().details()


def cases_to_start_from(setup: Setup, start: Policy) -> CaseBase:
    if start.kind != Kind.CASES or start.cases is None:
        raise PisrlError(
            f"algorithm={setup.config.algorithm.name} can start only from a policy whose cases "
            "hold its actions. Go on with the algorithm that made this policy."
        )
    return start.cases


def _copy_cases(setup: Setup, start: Policy) -> tuple[CaseBase, float]:
    old = cases_to_start_from(setup, start)
    cases = CaseBase(old.scale, setup.spec.action_size)
    cases.add(old.states, old.actions, uses=old.uses)
    keep_theta = setup.config.theta is None and np.isfinite(start.theta)
    return cases, start.theta if keep_theta else parameters.choose_theta(setup, cases.scale)
