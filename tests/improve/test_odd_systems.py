"""Systems at the edge of what the learners' statistics can take."""

import math

import pytest
import torch

from pisrl_torch import PisrlOptions, PlusOptions
from pisrl_torch.core.seeding import generator, normals
from pisrl_torch.plants.base import BatchedEnv, Domain, Spec, Transition
from tests.learning.learner_kit import Outcome, plus_with


class Odd(Domain, BatchedEnv):
    name = "odd"

    def __init__(self, axes=2, horizon=12, size=1.0, pay=1.0, fail_above=math.inf, still=False):
        self.spec = Spec(axes, (0.0,), (3.0,), horizon)
        self.size, self.pay, self.fail_above, self.still = size, pay, fail_above, still

    def make_env(self, device):
        return self

    def reset(self, runs, seeds):
        self.x = torch.stack([normals(generator(s), self.spec.observation_size) for s in seeds])
        self.x[:, 1:] *= not self.still
        return self.size * self.x

    def teach(self, observation):
        return torch.zeros(len(observation), 1)  # on its lower bound

    def step(self, action, alive):
        self.x = 0.9 * self.x
        failed = self.x[:, 0] > self.fail_above
        return Transition(self.size * self.x, self.pay * action[:, 0], failed, failed & False)


@pytest.mark.parametrize(
    "options",
    [
        PisrlOptions(),
        pytest.param(PlusOptions(update="gradient"), marks=pytest.mark.slow),
        PlusOptions(update="replay"),
        PlusOptions(quick=True),
    ],
    ids=["pisrl", "gradient", "replay", "rehearsal"],
)
@pytest.mark.parametrize(
    "oddity",
    [
        {"horizon": 1},
        {"axes": 40},
        {"size": 1e9, "pay": 1e12},
        {"size": 1e-9, "pay": 1e-12},
        {"pay": 0.0},
        {"still": True},
        {"fail_above": 1.0},
        {"fail_above": -math.inf},
    ],
    ids=str,
)
def test_actions_stay_finite_and_no_worse_than_the_teachers(options, oddity):
    episodes = 500 if oddity.get("horizon") else 80
    if options.name == "pisrl_plus" and options.update == "auto":  # it learns sooner, and dearer
        episodes = 20 if oddity.get("axes") else episodes // 2
    brief = {"teacher_episodes": 8, "clone_episodes": 5, "value_episodes": 2}
    if options.name == "pisrl_plus":
        brief["learner"] = plus_with(noise={"window_steps": 300}, replay={"warmup_updates": 100})
    job = Outcome(Odd(**oddity), options, episodes=episodes, evaluation_episodes=3, **brief)
    assert all(0 <= row.total_reward < math.inf for row in job.rows)
    learned = job.learner.explorer()
    assert learned.cases.actions.isfinite().all()
    network = learned.network or learned.deep
    assert all(
        it.isfinite().all() for it in (vars(network).values() if network else [learned.slope])
    )
