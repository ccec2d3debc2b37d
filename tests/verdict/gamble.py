"""A system and a learner with no physics and no learning, for tests of the budget and verdict."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch

from pisrl_torch import BatchedEnv, Config, Domain, Spec, Transition, train
from pisrl_torch.config.options import Options
from pisrl_torch.core.state import saved_as
from pisrl_torch.learning.base import Learner
from pisrl_torch.policy.definition import TEACHER, Kind, Policy
from pisrl_torch.policy.network import Network
from pisrl_torch.policy.plan import Plan


@dataclass
class Gamble(Domain, BatchedEnv):
    """The teacher's action is 0. Each unit of action earns `gain` a step, beside the noise."""

    gain: float = 1.0
    noise: float = 0.1
    drift: float = 0.0  # a step
    edge: float = 9.0  # a greater action fails
    end: float = 0.0  # the chance in a step that an episode finishes
    name = "gamble"
    spec = Spec(1, (-1.0,), (1.0,), horizon=10)

    def make_env(self, device):
        self.clock, self.seeds = 0, []
        return self

    def reset(self, runs, seeds):
        self.seeds.append(seeds[0])
        self.rngs = [np.random.default_rng(seed) for seed in seeds]
        return self.draw()[:, None] * self.noise

    def draw(self):
        return torch.tensor([rng.random() for rng in self.rngs])

    def teach(self, observation):
        return torch.zeros_like(observation)

    def step(self, action, alive):
        self.clock += 1
        push, luck = action[:, 0], self.noise * (self.draw() - 0.5)
        reward = self.gain * push + luck * (1 + push) + self.drift * self.clock - 1
        return Transition(luck[:, None], reward, push > self.edge, self.draw() < self.end)


@saved_as("pusher", "size")
class Pusher(Learner):
    """Lets the teacher play while it learns, and then offers a steady push of 0.5."""

    def __init__(self, setup):
        self.phase, self.size = "improve", setup.spec.observation_size

    def plan(self, rng):
        return Plan(TEACHER)

    def learn(self, plan, episode, rng):
        return 0

    def policy(self):
        zero, readout = torch.zeros(1, self.size), torch.zeros(self.size + 2, 1)
        readout[0] = 0.5
        network = Network(zero, zero + 1, zero.T.clone(), torch.zeros(1, 1), readout)
        return Policy(Kind.NETWORK, network=network)

    def findings(self):
        return ["It only pushes."]

    def details(self):
        return {}


@dataclass(frozen=True, kw_only=True)
class PusherOptions(Options):
    name: ClassVar[str] = "pusher"
    learner: ClassVar[str] = f"{__name__}:Pusher"


def play(domain, folder, resume=False, **settings):
    quiet = {"algorithm": PusherOptions(), "runs": 1, "pictures": False, "progress": False}
    return train(domain, Config(**quiet | settings), folder, resume=resume)
