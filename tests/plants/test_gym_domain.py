import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete, Text

from pisrl_torch.config.training import ALGORITHMS, Config
from pisrl_torch.errors import PisrlError
from pisrl_torch.jobs.domain_keys import domain_from_keys
from pisrl_torch.jobs.training.trainer import Trainer
from pisrl_torch.plants.gym.domain import GymDomain
from tests.plants.toy_systems import Scripted, follow, play

TERMINATES = {2: {"terminated": True}}


def scripted(teacher=follow, max_steps=5, options=None, **kwargs):
    return GymDomain(
        entry_point=Scripted, teacher=teacher, kwargs=kwargs, max_steps=max_steps, **options or {}
    )


@pytest.mark.parametrize(
    ("options", "script", "steps", "failed", "terminal"),
    [
        ({}, {}, 5, False, False),
        ({}, TERMINATES, 2, True, True),
        ({}, {2: {"truncated": True}}, 2, False, False),
        ({"failure": "never"}, TERMINATES, 2, False, True),
        ({"failure_reward": -3}, {}, 3, True, True),
        ({"failure_reward": -3}, TERMINATES, 2, False, True),
        ({"failure_reward": -3, "failure": "terminated"}, TERMINATES, 2, True, True),
        ({"failure_info": "cost"}, {4: {"info": {"cost": 0.5}}}, 4, True, True),
        ({"failure_info": "cost"}, {4: {"truncated": True}}, 4, False, False),
        ({"failure": lambda observation, *_: observation[0] == 3}, {}, 3, True, True),
    ],
)
def test_failure_is_the_users_to_define(options, script, steps, failed, terminal):
    [episode] = play(scripted(script=script, options=options))
    assert (len(episode), episode.failed, episode.terminal) == (steps, failed, terminal)
    assert episode.rewards.tolist() == [-step for step in range(1, steps + 1)]


def test_the_failure_in_use_is_stated():
    assert "fails when the episode terminates (the default" in scripted().describe()
    assert "info['cost']" in scripted(options={"failure_info": "cost"}).describe()


def test_a_run_is_the_same_beside_one_that_ends_sooner():
    domain = scripted(options={"failure": lambda o, *_: o[0] > 5 * o[1]})
    together = play(domain, seeds=(0, 2, 4))
    assert len({len(episode) for episode in together}) == 3
    for seed, episode in zip((0, 2, 4), together, strict=True):
        [alone] = play(domain, seeds=(seed,))
        assert torch.equal(alone.observations, episode.observations)
        assert torch.equal(alone.actions, episode.actions)


def test_dicts_are_flattened_by_sorted_key_and_reach_the_teacher_whole():
    domain = scripted(
        teacher=lambda observation: observation["z"]["grid"][1, 0],
        observations=Dict([("z", Dict(grid=Box(0, 9, (2, 2)))), ("a", Box(0, 9, ()))]),
        show=lambda step, _: {"z": {"grid": np.array([[1, 2], [3, 4]])}, "a": np.array(step)},
    )
    [episode] = play(domain)
    assert episode.observations[1].tolist() == [1, 1, 2, 3, 4]
    assert episode.actions[0].tolist() == [3]


def test_actions_arrive_in_their_own_shape_type_and_lopsided_bounds():
    low, high = np.array([[0.1, -5.0], [2.0, -1.0]]), np.array([[0.3, -4.0], [9.0, 0.1]])
    space, log = Box(low, high, dtype=np.float64), []
    play(scripted(teacher=lambda o: np.array([[7, -7], [3, 7]]), actions=space, log=log))
    assert all(space.contains(action) for action in log)
    np.testing.assert_allclose(log[0], [[0.3, -5], [3, 0.1]])


@pytest.mark.parametrize(
    ("kwargs", "message"),
    [
        ({"actions": Discrete(3)}, "discrete actions"),
        ({"actions": MultiDiscrete([2, 2])}, "discrete actions"),
        ({"actions": Box(np.float32([0, 1]), np.float32([1, 1]))}, "no room"),
        ({"actions": Dict(a=Box(0, 1))}, "one Box"),
        ({"observations": Box(0, 255, (8, 8, 3), np.uint8)}, "images"),
        ({"observations": Dict(camera=Box(0, 1, (64, 64)))}, "images"),
        ({"observations": Dict(word=Text(4))}, "fixed count of numbers"),
        ({"max_steps": None}, "no time limit"),
        ({"max_steps": 0}, "max_steps=0"),
        ({"colour": 1}, "unexpected keyword argument 'colour'"),
        ({"options": {"failure": "crash"}}, "failure=crash is not known"),
        ({"options": {"failure": "never", "failure_reward": 1}}, "contradicts"),
        ({"options": {"failure_info": "costs"}}, r"no such key, only \['cost'\]"),
        ({"script": {3: {"reward": np.nan}}}, "at step 2 of run 0 gave the reward nan"),
        ({"script": {3: {"observation": [0, np.inf]}}}, "inf as observation 1"),
        ({"script": {3: {"observation": np.zeros(3)}}}, "does not fit Box"),
        ({"script": {3: KeyError("valve")}}, "(?s)KeyError at step 2 .*toy_systems.py, line"),
    ],
)
def test_an_unfit_environment_gets_a_clear_message(kwargs, message):
    with pytest.raises(PisrlError, match=message):
        play(scripted(**kwargs))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"id": "Pendulun-v1"}, "Did you mean: `Pendulum`"),
        ({"id": "CartPole-v1"}, "discrete actions"),
        ({}, "Name the environment"),
        ({"id": "Pendulum-v1", "max_step": 3}, "Did you mean max_steps"),
    ],
)
def test_wrong_keys_get_a_clear_message(keys, message):
    with pytest.raises(PisrlError, match=message):
        domain_from_keys("gym", {"teacher": follow, **keys})


def test_keywords_reach_a_registered_environment():
    weightless = GymDomain("Pendulum-v1", lambda o: 0.0, kwargs={"g": 0.0}, max_steps=6)
    [episode] = play(weightless)
    assert len(episode) == 6
    assert len(episode.observations[:, 2].unique()) == 1


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_every_learner_trains_with_nothing_tuned_and_within_bounds(algorithm):
    space, log = Box(np.float32([1.0]), np.float32([3.0])), []
    config = Config(
        algorithm=ALGORITHMS[algorithm](),
        runs=2,
        teacher_episodes=4,
        clone_episodes=3,
        value_episodes=2,
        episodes=12,
        evaluation_episodes=2,
    )
    with Trainer(scripted(actions=space, log=log), config) as trainer:
        rows = trainer.finish()
    assert sum(row.phase == "improve" for row in rows) == 24
    assert len(log) == sum(row.steps for row in rows)  # no step goes unlogged
    assert all(space.contains(action) for action in log)
