"""Environments and teachers whose every step can be worked out by hand."""

import gymnasium
import numpy as np
import torch
from gymnasium.spaces import Box

from pisrl_torch.config.training import Config
from pisrl_torch.engines.choice import make_engine
from pisrl_torch.policy.definition import TEACHER
from pisrl_torch.policy.plan import Plan, Request


class Scripted(gymnasium.Env):
    """Observes [step, start], rewards -step, and lets `script[step]` replace parts of a result."""

    def __init__(self, script=None, actions=None, observations=None, show=None, log=None):
        self.action_space = Box(-10.0, 10.0, (1,)) if actions is None else actions
        self.observation_space = Box(-99.0, 99.0, (2,)) if observations is None else observations
        self.script, self.log = script or {}, [] if log is None else log
        self.show = show or (lambda step, start: np.float32([step, start]))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.count, self.start = 0, self.np_random.uniform()
        return self.show(0, self.start), {}

    def step(self, action):
        self.log.append(action)
        self.count += 1
        result = {
            "observation": self.show(self.count, self.start),
            "reward": -self.count,
            "terminated": False,
            "truncated": False,
            "info": {"cost": 0},
        }
        change = self.script.get(self.count, {})
        if isinstance(change, Exception):
            raise change
        return tuple((result | change).values())


def follow(observation):
    return observation[:1] + observation[1:]


def follow_batch(observations: torch.Tensor):
    return observations.sum(dim=1, keepdim=True)


class Integrator:
    def reset(self):
        self.total = 0.0

    def act(self, observation):
        self.total += observation[1]
        return self.total


def play(domain, seeds=(0,), plan=None, repeats=1):
    """The last of `repeats` batches of episodes, a run for each seed."""
    engine = make_engine(domain, Config())
    for _ in range(repeats):
        episodes = engine.play([Request(*pair, plan or Plan(TEACHER)) for pair in enumerate(seeds)])
    engine.close()
    return episodes
