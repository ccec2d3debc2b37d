"""IB1 (section 4.1): store every case of the teacher's, and always act as the nearest one did."""

from typing import Any

import numpy as np

from pisrl_torch.core.episode import Episode
from pisrl_torch.core.state import saved_as
from pisrl_torch.learning import parameters
from pisrl_torch.learning.base import Learner, Setup
from pisrl_torch.paper.case_learner import cases_to_start_from
from pisrl_torch.plants.logs.demonstrations import vet_log
from pisrl_torch.policy.cases import CaseBase
from pisrl_torch.policy.definition import Kind, Policy
from pisrl_torch.policy.plan import Plan


@saved_as("ib1", "cases")
class Ib1(Learner):
    """It learns from the teacher's episodes alone, so its improvement episodes only measure it.

    setup: what the learner starts from.
    """

    def __init__(self, setup: Setup) -> None:
        self.cases = CaseBase(parameters.choose_scale(setup), setup.spec.action_size)
        if setup.start is not None:
            old = cases_to_start_from(setup, setup.start)
            self.cases.add(old.states, old.actions)
        demos, self.log_note = vet_log(setup.demos, setup.spec, setup.teacher_episodes)
        if demos is not None:
            self.cases.add(demos.observations, demos.actions)
        self.cases.add(parameters.teacher_states(setup), parameters.teacher_actions(setup))

    def policy(self) -> Policy:
        return Policy(Kind.CASES, self.cases)  # theta is infinite: no state is unknown

    def plan(self, rng: np.random.Generator) -> Plan:
        return Plan(self.policy())

    def learn(self, plan: Plan, episode: Episode, rng: np.random.Generator) -> int:
        return 0

    def details(self) -> dict[str, Any]:
        return {"stored_cases": len(self.cases)} | super().details()
