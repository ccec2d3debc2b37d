"""Small plants whose true models are known, and short jobs on them."""

import gymnasium
import numpy as np

from benchmarks.field.systems.process_loops import DelayedLag
from pisrl_torch import Config, GymDomain, RetuneOptions, train
from pisrl_torch.control.blocks import Blocks
from pisrl_torch.control.pid import Loop

STEPS = 80
PID = {"kp": 0.4, "ki": 0.01, "measure": "temp", "bias": 50}
NAMES = ["temp", "temp_setpoint", "inlet"]
QUIET = {"runs": 1, "progress": False, "pictures": False}


class Heater(gymnasium.Env):
    """0.5 exp(-6 s) / (1 + 16 s) from the valve, and exp(-14 s) / (1 + 20 s) from the inlet."""

    dt = 2.0
    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (3,))
    action_space = gymnasium.spaces.Box(0.0, 100.0, (1,))

    def __init__(self, gain=0.5, delay=3.0, load=1.0):
        self.gain, self.delay, self.load = gain, delay, load

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.valve, self.feed = DelayedLag(self.gain, 8, self.delay), DelayedLag(1.0, 10, 7)
        self.now, self.inlet = 0, 0.0
        return self.observe(0.0), {}

    def step(self, action):
        error = self.valve(float(action[0]) - 50) + self.feed(self.inlet)
        self.now += 1
        if self.now % 40 == 5:
            self.inlet = self.load * self.np_random.choice([-1, 1]) * self.np_random.uniform(2, 4)
        return self.observe(error), -abs(error), False, False, {}

    def observe(self, error):
        return np.float32(
            [60 + error, 60, 20 + self.inlet] + [0.02, 0, 0.02] * self.np_random.normal(size=3)
        )


class Pi:
    """`PID`, written as code. Its gains are in a part that all instances share."""

    gains = {"p": 0.4, "i": 0.01}  # noqa: RUF012

    def reset(self):
        self.integral = 50.0

    def act(self, observation):
        error = float(observation[1] - observation[0])
        self.integral += 2 * self.gains["i"] * error
        return self.gains["p"] * error + self.integral


def heater(teacher=PID, **keys):
    keys = {"entry_point": Heater, "max_steps": STEPS, "observation_names": NAMES} | keys
    return GymDomain(teacher=teacher, action_names=["valve"], **keys)


def retuned(domain, folder, episodes=15, options=None, **settings):
    steps = episodes * domain.spec.horizon
    config = Config(algorithm=RetuneOptions(**options or {}), steps=steps, **QUIET | settings)
    return train(domain, config, folder, resume=True)


def play(act, env=None, seed=0, steps=STEPS):
    """The observations and actions of one episode, and its return."""
    env = env or Heater()
    seen, actions, total = [env.reset(seed=seed)[0]], [], 0.0
    for _ in range(steps):
        actions.append(np.ravel(act(seen[-1])))
        observation, reward, *_ = env.step(actions[-1])
        seen.append(observation)
        total += reward
    return np.array(seen), np.array(actions), total


def pid_blocks(*gains, dt=1.0):
    """A loop for each (kp, ki, kd). Loop i measures value i, and its set-point is 0."""
    loops = (
        Loop(0, 0, 0, 0.0, at, 0.0, -np.inf, np.inf).with_gains(*it, dt)
        for at, it in enumerate(gains)
    )
    return Blocks(tuple(loops), dt)
