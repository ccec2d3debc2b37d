"""Environments as they are: odd results, seeds that are ignored, and state in hiding."""

import random
from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.wrappers import NormalizeObservation, NormalizeReward, TimeLimit

from pisrl_torch.errors import PisrlError
from pisrl_torch.plants.gym.domain import GymDomain
from pisrl_torch.plants.teachers.checks import inspect_episodes
from tests.plants.toy_systems import Scripted, follow, play


def made_by(make=Scripted, max_steps=5, **options):
    return GymDomain(entry_point=make, teacher=follow, max_steps=max_steps, **options)


def ending(episode):
    return len(episode), episode.failed, episode.terminal


@pytest.mark.parametrize(
    "form", [np.array, lambda it: np.array([it]), torch.tensor, lambda it: [it]]
)
def test_flags_and_rewards_may_be_arrays_or_tensors(form):
    script = {
        step: {"reward": form(0.5), "terminated": form(step == 2), "truncated": form(False)}
        for step in (1, 2)
    }
    [episode] = play(made_by(kwargs={"script": script}))
    assert (ending(episode), episode.total_reward) == ((2, True, True), 1)


def test_several_flags_are_refused():
    with pytest.raises(PisrlError, match="one value as the reward and as each flag"):
        play(made_by(kwargs={"script": {1: {"terminated": np.zeros(2, bool)}}}))


class Costly(Scripted):
    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, reward, float(self.count == 3), *rest


class CostLast(Scripted):
    def step(self, action):
        return *super().step(action), np.array([self.count == 3])


@pytest.mark.parametrize("make", [Costly, CostLast])
def test_a_sixth_value_is_the_cost(make, monkeypatch):
    spec = gymnasium.envs.registration.EnvSpec("Costly-v0", make, max_episode_steps=5)
    monkeypatch.setitem(gymnasium.registry, spec.id, spec)
    for domain in (
        made_by(make, failure_info="cost"),
        GymDomain(spec.id, follow, failure_info="cost"),
    ):
        assert ending(*play(domain)) == (3, True, True)
    uncounted = made_by(make)
    assert ending(*play(uncounted)) == (5, False, False)
    assert "domain.failure_info=cost" in uncounted.notes[0]


class Counting(Scripted):
    max_episode_steps = 4


@pytest.mark.parametrize(
    ("make", "max_steps", "info"),
    [
        (Scripted, 4, {}),
        (lambda script: TimeLimit(Scripted(script), 4), None, {}),
        (lambda script: TimeLimit(Scripted(script), 4), 9, {}),
        (Counting, 9, {}),
        (Scripted, 9, {"TimeLimit.truncated": True}),
    ],
)
def test_a_time_limit_reported_as_termination_is_no_end(make, max_steps, info):
    script = {4: {"terminated": True, "info": info}}
    domain = made_by(make, max_steps, kwargs={"script": script})
    assert ending(*play(domain, repeats=2)) == (4, False, False)


def test_a_real_failure_counts_on_the_last_step_or_with_both_flags():
    script = {}
    domain = made_by(lambda: Scripted(script or None), max_steps=4)
    play(domain)
    script[4] = {"terminated": True}
    assert ending(*play(domain)) == (4, True, True)
    both = made_by(kwargs={"script": {2: {"terminated": True, "truncated": True}}})
    assert ending(*play(both)) == (2, True, True)


@pytest.mark.parametrize("flag", ["terminated", "truncated"])
def test_a_shorter_limit_of_its_own_is_pointed_out(flag):
    domain = made_by(max_steps=9, kwargs={"script": {4: {flag: True}}})
    play(domain, repeats=3)
    assert "domain.max_steps=4" in domain.notes[-1]
    assert "domain.max_steps=4" in made_by(lambda: TimeLimit(Scripted(), 4), 9).notes[0]


class Deaf(Scripted):
    """Ignores its seed, and draws its start and its noise with the given functions."""

    def __init__(self, start, noise):
        super().__init__(show=lambda step, _: np.array([step and noise(self), self.start]))
        self.draw, self.rng = start, np.random.default_rng()
        self.sensor = SimpleNamespace(rng=np.random.RandomState())

    def reset(self, *, seed=None, options=None):
        self.count, self.start = 0, self.draw(self)
        return self.show(0, 0), {}


def still(env):
    return 0.0


@pytest.mark.parametrize(
    ("start", "noise"),
    [
        (lambda env: np.random.normal(), lambda env: np.random.normal()),
        (still, lambda env: np.random.normal()),
        (lambda env: env.np_random.normal(), still),
        (still, lambda env: env.np_random.normal()),
        (lambda env: env.rng.normal(), lambda env: env.sensor.rng.normal()),
        (lambda env: random.random() + float(torch.rand(())), still),
    ],
)
def test_an_ignored_seed_is_made_to_count(start, noise):
    domain = made_by(lambda: Deaf(start, noise))
    before = np.random.get_state()[1].copy(), random.getstate(), torch.get_rng_state()
    first, second = play(domain, seeds=(1, 2))
    [alone] = play(domain, seeds=(2,), repeats=2)
    assert torch.equal(alone.observations, second.observations)
    assert not torch.equal(first.observations, second.observations)
    assert not any("seed" in note for note in domain.notes)
    assert (before[0] == np.random.get_state()[1]).all() and before[1] == random.getstate()
    assert torch.equal(before[2], torch.get_rng_state())


def test_a_seed_that_cannot_be_made_to_count_is_pointed_out():
    domain = made_by(
        lambda: Deaf(lambda env: np.random.default_rng().normal(), still),
        observation_names=["noise", "start"],
    )
    assert "ignores its seed: two resets with the same one differ in start" in domain.notes[0]


def test_randomness_that_is_drawn_once_for_each_copy_is_pointed_out():
    def make():
        start = np.random.default_rng().normal()
        return Deaf(lambda env: start, still)

    domain = made_by(make)
    play(domain)
    assert "when it is made" in domain.notes[0]


def test_one_rig_serves_one_run():
    rig = Scripted()
    domain = made_by(lambda: TimeLimit(rig, 5))
    with pytest.raises(PisrlError, match=r"same Scripted every time.*runs=1"):
        play(domain, seeds=(1, 2))
    assert not rig.log
    assert len(play(domain)[0]) == 5


def test_a_shared_part_that_changes_is_pointed_out():
    class Shell(Scripted):
        def __init__(self, tank, table):
            super().__init__()
            self.tank, self.table, self.last = tank, table, None

        def step(self, action):
            self.tank.level += 1
            self.last = action
            return super().step(action)

    domain = made_by(Shell, kwargs={"tank": SimpleNamespace(level=0), "table": np.ones(3)})
    play(domain, seeds=(1, 2))
    [note] = [note for note in domain.notes if "share" in note]
    assert "environment's tank" in note


@pytest.mark.parametrize("wrapper", [NormalizeObservation, NormalizeReward])
def test_a_wrapper_that_learns_is_refused(wrapper):
    with pytest.raises(PisrlError, match=f"{wrapper.__name__} learns statistics"):
        made_by(lambda: wrapper(Scripted()))


@pytest.mark.skipif(gymnasium.__version__ < "1", reason="its wrappers cannot be frozen")
def test_frozen_statistics_are_accepted():
    def frozen():
        env = NormalizeObservation(Scripted())
        env.update_running_mean = False
        return env

    domain = made_by(frozen)
    assert len(play(domain)[0]) == 5
    assert not any("statistics" in note for note in domain.notes)


def test_a_home_made_wrapper_that_learns_is_pointed_out():
    class Centred(gymnasium.RewardWrapper):
        def __init__(self):
            super().__init__(Scripted())
            self._reward_mean = 0.0

        def reward(self, reward):
            self._reward_mean += 0.1 * (reward - self._reward_mean)
            return reward - self._reward_mean

    domain = made_by(Centred)
    play(domain)
    assert "Centred seems to learn statistics" in domain.notes[-1]


@pytest.mark.parametrize(
    ("value", "episodes", "message"),
    [
        (lambda now, step, start: 0.1 * now, 2, "like a clock"),
        (lambda now, step, start: 1.79e9 + 60 * now, 2, "like a clock"),
        (lambda now, step, start: -(now**1.5), 8, "like a clock"),
        (lambda now, step, start: now - step, 3, "like a clock"),
        (lambda now, step, start: 1.79e9 + now, 2, "float32"),
        (lambda now, step, start: 1e9 + start, 2, "float32"),
        (lambda now, step, start: step, 8, None),
        (lambda now, step, start: 101325, 8, None),
        (lambda now, step, start: 1e7 * start, 8, None),
    ],
)
def test_a_clock_or_a_wiped_out_value_is_named(value, episodes, message):
    ticks = iter(range(1000))
    domain = made_by(
        kwargs={"show": lambda step, start: np.array([0, value(next(ticks), step, start)])},
        observation_names=["level", "stamp"],
    )
    notes = inspect_episodes([play(domain, seeds=(n,))[0] for n in range(episodes)], domain.spec)
    assert len(notes) == (message is not None)
    assert all("value 1 (stamp)" in note and message in note for note in notes)
