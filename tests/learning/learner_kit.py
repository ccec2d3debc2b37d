"""Episodes written out by hand, and short jobs that touch no file."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from pisrl_torch.config.training import Config
from pisrl_torch.core.episode import Episode
from pisrl_torch.core.seeding import generator
from pisrl_torch.improve.choice import make_plus
from pisrl_torch.improve.settings import QUICK
from pisrl_torch.jobs.training.trainer import Trainer
from pisrl_torch.learning.base import Setup
from pisrl_torch.plants.base import BatchedEnv, Defaults, Domain, Spec, Transition
from pisrl_torch.policy.plan import Plan


def column(values):
    return torch.tensor(values, dtype=torch.float32).reshape(len(values), -1)


def episode(observations, actions=None, rewards=None, cases=None, failed=False, **others):
    """One observation more than steps. The teacher acted wherever `cases` is -1."""
    steps = len(observations) - 1
    rows = torch.tensor([-1] * steps if cases is None else cases)
    actions = column([0.0] * steps if actions is None else actions)
    fields = {
        "teacher_actions": actions,
        "distances": torch.where(rows >= 0, 0.0, math.inf),
        "trust": (rows >= 0).float(),
        "terminal": True,
    }
    return Episode(
        observations=column(observations),
        actions=actions,
        rewards=torch.tensor([0.0] * steps if rewards is None else rewards, dtype=torch.float64),
        cases=rows,
        failed=failed,
        **fields | others,
    )


def setup_on_a_line(options, teacher=None, demos=None, start=None, **settings):
    """One axis and one action, with theta 0.5 in the axis's own units."""
    teacher = teacher or [episode([0, 1, 2, 3]), episode([0, 1, 2, 3])]
    spec, defaults = Spec(1, (-9.0,), (9.0,), 10), Defaults(sigma=0.1, theta=0.5, eta=10)
    config = Config(algorithm=options, **settings)
    return Setup(spec, config, defaults, teacher, generator(0), demos, start)


def show(learner, played, noise=None):
    plan = learner.plan(generator(0))
    plan = plan if noise is None else Plan(plan.policy, column(noise))
    return learner.learn(plan, played, generator(0))


class Drift(Domain, BatchedEnv):
    """Hold x at 0 against a steady push, which the teacher allows for by `trim`.

    Beyond `wall` on the far side lies a failure, of which the reward gives no warning.
    """

    name = "drift"
    spec = Spec(1, (-1.0,), (1.0,), 40)

    def __init__(self, trim=0.0, wall=-9.0):
        self.trim, self.wall = trim, wall

    def make_env(self, device):
        return self

    def reset(self, runs, seeds):
        gusts = np.stack([generator(seed).standard_normal(41) for seed in seeds], axis=1)
        self.gusts = list(0.02 * torch.from_numpy(gusts).float())
        self.x = 0.5 + self.gusts.pop()
        return self.x[:, None]

    def teach(self, observation):
        return -observation - self.trim

    def step(self, action, alive):
        self.x = self.x + action[:, 0] + 0.5 + self.gusts.pop()
        return Transition(self.x[:, None], -self.x.square(), self.x < self.wall, self.x > 99)


def plus_with(**groups):
    """Makes `pisrl_plus` with its quick settings and changes, as in `replay={"batch": 8}`."""
    changed = {name: replace(getattr(QUICK, name), **values) for name, values in groups.items()}
    return partial(make_plus, settings=replace(QUICK, **changed))


def use_learner(trainer, make):
    object.__setattr__(trainer.task, "learner_class", lambda: make)


class Outcome:
    def __init__(self, domain, options, demos=None, start=None, learner=None, **settings):
        config = Config(algorithm=options, **{"runs": 1, **settings})
        with Trainer(domain, config, demos, start) as trainer:
            if learner:
                use_learner(trainer, learner)
            self.rows = trainer.finish()
        self.learner, self.policy = trainer.runs[0].learner, trainer.runs[0].policy()
        self.failures = sum(row.failed for row in self.rows)

    def of(self, phase):
        return [row for row in self.rows if row.phase == phase]

    def mean(self, phase):
        return np.mean([row.total_reward for row in self.of(phase)])

    def teacher_share(self, phase):
        return sum(r.teacher_steps for r in self.of(phase)) / sum(r.steps for r in self.of(phase))
