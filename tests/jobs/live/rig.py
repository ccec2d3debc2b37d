"""A plant whose noise depends on the episode's number alone, and a loop around it."""

import numpy as np

from pisrl_torch import Config, PlusOptions, Spec

SPEC = Spec(1, (-1.0,), (1.0,), horizon=20)


def settings(**changes):
    usual = {"algorithm": PlusOptions(quick=True), "steps": 1200, "sigma": 0.1}
    return Config(progress=False, pictures=False, **usual | changes)


def play(job, episodes=10_000, first=0, after_step=lambda episode, step: None):
    for episode in range(first, first + episodes):
        if job.finished:
            return
        rng = np.random.default_rng(episode)
        state = rng.normal()
        for step in range(SPEC.horizon):
            state += 0.3 * job.act(state, -0.2 * state).item() + rng.normal(0, 0.05)
            job.record(-state * state)
            after_step(episode, step)
        job.end_episode(state, failed=episode == 9)
