"""A tank whose level should follow a set-point, and rounds of rehearsal that are led by hand."""

from dataclasses import replace
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import torch

from pisrl_torch import Config, GymDomain, PlusOptions, train
from pisrl_torch.core.seeding import generator
from pisrl_torch.improve.caution import Caution
from pisrl_torch.improve.rehearsal.update import RehearsalUpdate
from pisrl_torch.improve.settings import QUICK
from pisrl_torch.improve.timing import Timing
from tests.learning.learner_kit import episode

STEPS, SIGMA = 16, np.array([0.03])
QUICK_OPTIONS = PlusOptions(quick=True)


class Tank(gym.Env):
    """It observes its level and the level that is wanted."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = gym.spaces.Box(-2, 2, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level, self.wanted = self.np_random.uniform(-1, 1, 2)
        return self.seen(), {}

    def step(self, action):
        self.level += 0.3 * action[0] + self.np_random.normal(0, 0.01)
        return self.seen(), self.reward(), False, False, {}

    def seen(self):
        return np.array([self.level, self.wanted])

    def reward(self):
        return -((self.level - self.wanted) ** 2)


def timid(observation):
    return 0.3 * (observation[1:] - observation[:1])


def tank(make=Tank):
    return GymDomain(entry_point=make, teacher=timid, max_steps=STEPS)


def learn(folder, inputs=None, **settings):
    settings = {"algorithm": QUICK_OPTIONS, "runs": 1, "steps": 1500} | settings
    return train(tank(), Config(progress=False, pictures=False, **settings), folder, **inputs or {})


def play(plant, seed, network=None, sigma=0.0, teacher=timid):
    rng, seen, taught, actions, rewards = generator(seed), [plant.reset(seed=seed)[0]], [], [], []
    for _ in range(STEPS):
        taught.append(teacher(seen[-1]))
        actions.append(taught[-1] + sigma * rng.standard_normal(1))
        if network is not None:
            inputs = (torch.tensor(it[-1][None]).float() for it in (seen, taught))
            actions[-1] += network(*inputs)[0].numpy()
        observation, reward, *_ = plant.step(actions[-1])
        seen.append(observation)
        rewards.append(float(reward))
    taught = torch.tensor(np.array(taught)).float()
    return episode(np.array(seen), np.array(actions), rewards, teacher_actions=taught)


class Bench:
    """One run's update, which has seen a few episodes of the teacher's, with and without noise."""

    def __init__(self, plant=None, teacher=timid, price=None, device="cpu", **settings):
        self.plant, self.teacher, self.rng = plant or Tank(), teacher, generator(0)
        plain = [play(self.plant, seed, teacher=teacher) for seed in range(100, 106)]
        noise = SimpleNamespace(
            action_scale=np.array([0.05 / 0.3]), sigma=SIGMA, fixed=True, timing=Timing(10, 1, 1)
        )
        shared = np.array([[-2], [2], [np.inf]]), noise, Caution(plain, QUICK.caution), price, None
        settings = replace(QUICK.rehearsal, **settings)
        self.update = RehearsalUpdate(plain, *shared, [], settings, device)
        self.played, self.calls = [], {}
        self.play(12)

    def play(self, episodes):
        network = self.update.exploring()
        for _ in range(episodes):
            played = play(self.plant, len(self.played), network, SIGMA, self.teacher)
            self.update.dataset.add(played, played.rewards.numpy(), False)
            self.played.append(played)

    def round(self, fences=None, edit=lambda function, answer: answer):
        """Keeps the last call of each function, with its answer, in `calls`."""
        work, answer = self.update.round(fences, 1.0, self.rng), None
        while True:
            try:
                call = work.send(answer)
            except StopIteration:
                return self
            answer = edit(call.function.func, call.run())
            self.calls[call.function.func] = call, answer

    def trial(self):
        """The mean return and travel of its correction, on seeds that it has not seen."""
        network = self.update.exploring()
        played = [play(self.plant, seed, network, teacher=self.teacher) for seed in range(200, 208)]
        travel = [float(it.actions.diff(dim=0).abs().sum()) for it in played]
        return np.mean([it.total_reward for it in played]), np.mean(travel)
