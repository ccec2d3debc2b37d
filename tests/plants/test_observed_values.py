"""What learners see, with its names and limits, in training and in a loaded policy."""

import json
import pickle
from dataclasses import asdict
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, Tuple

from pisrl_torch import Config, PisrlOptions, load_policy, train
from pisrl_torch.deploy.layout import Layout
from pisrl_torch.errors import PisrlError
from pisrl_torch.jobs.domain_keys import domain_from_keys
from pisrl_torch.learning import parameters
from pisrl_torch.paper.domains import BUILT_IN, make_domain
from pisrl_torch.plants.gym.domain import GymDomain
from tests.plants.toy_systems import Scripted, follow, play

NEARING = {step: {"info": {"gap": 3 - step, "wind": [1, 2]}} for step in range(1, 6)}
GEARED = {
    "observations": Dict(gear=Discrete(3), pair=Tuple([Box(0, 9, (2,)), MultiBinary(1)])),
    "show": lambda step, _: {"pair": (torch.tensor([step, 5.0]), np.int8([1])), "gear": 2},
}


def scripted(teacher=follow, script=NEARING, kwargs=None, **options):
    kwargs = {"script": script, **(kwargs or {})}
    return GymDomain(entry_point=Scripted, teacher=teacher, kwargs=kwargs, max_steps=5, **options)


def test_tuples_and_discrete_members_are_flattened_named_and_rebuilt():
    domain = scripted(lambda o: [0, 1, 7][o["gear"]], kwargs=GEARED, observe_info="gap")
    [episode] = play(domain)
    assert episode.observations[1].tolist() == [2, 1, 5, 1, 2]
    assert episode.actions[0].tolist() == [7]
    assert domain.spec.observation_names == ("gear", "pair.0_0", "pair.0_1", "pair.1", "gap")

    layout = pickle.loads(pickle.dumps(Layout(domain.spec, json.loads(json.dumps(domain.layout)))))
    for batch in (layout.read(GEARED["show"](1, 0), {"gap": 2}), layout.read([2.0, 1, 5, 1, 2])):
        assert batch.rows.tolist() == [[2, 1, 5, 1, 2]]
        own = layout.own_form(batch, 0)
        assert ([0, 1, 7][own["gear"]], type(own["pair"])) == (7, tuple)
        assert own["pair"][0].tolist() == [1, 5]


def test_a_loaded_policy_reads_info_as_training_did():
    domain = scripted(observe_info=["gap"])
    assert "episodes begin with gap=0" in domain.notes[0]
    layout = Layout(domain.spec, domain.layout)
    assert layout.read(np.ones((2, 2)), [{}, {"gap": 4}]).rows.tolist() == [[1, 1, 0], [1, 1, 4]]
    for info, message in ((None, "Pass the info"), ([{}], "each of its 2 rows")):
        with pytest.raises(PisrlError, match=message):
            layout.read(np.ones((2, 2)), info)


@pytest.mark.parametrize(
    ("options", "limits", "steps"),
    [
        ({"limits": {"gap": [0, None]}}, ((2, 0, None),), 4),
        ({"limits": {0: [-np.inf, 2]}}, ((0, None, 2),), 3),
        ({"limits": {"age": (-1, 1)}, "observation_names": ["age", "start"]}, ((0, -1, 1),), 2),
    ],
)
def test_crossing_a_limit_is_a_failure(options, limits, steps):
    domain = scripted(**options)
    [episode] = play(domain)
    assert (domain.spec.limits, len(episode), episode.failed) == (limits, steps, True)
    assert " is above " in domain.describe() or "gap is below 0" in domain.describe()
    recorded = json.loads(json.dumps(domain.options, allow_nan=False))
    assert domain_from_keys("gym", recorded).spec == domain.spec


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"limits": {"gab": [0, None]}}, r"no 'gab' in info, only \['gap', 'wind'\]"),
        ({"limits": {5: [0, None]}}, "position 5"),
        ({"limits": {0: [1, 0]}}, "low below high"),
        ({"limits": {0: [None, None]}}, "low below high"),
        ({"limits": {0: 3}}, "low below high"),
        ({"limits": [0, 1]}, "by name"),
        ({"observe_info": ["wind"]}, "return them from reset"),
        ({"observation_names": ["a"]}, "1 names for 2 values"),
        ({"observation_names": ["a", "a"]}, "twice"),
        ({"action_names": ["a", "b"]}, "2 names for 1 values"),
    ],
)
def test_wrong_names_and_limits_get_a_clear_message(options, message):
    with pytest.raises(PisrlError, match=message):
        play(scripted(**options))


def setup_of(domain):
    return SimpleNamespace(spec=domain.spec, teacher_episodes=play(domain, seeds=(0, 1)))


@pytest.mark.parametrize("teacher", [follow, lambda o: 0.0, lambda o: 300 + o[0]])
def test_nothing_is_sized_from_wide_bounds(teacher):
    sigmas = set()
    for bound in (1e6, np.finfo(np.float32).max, np.inf):
        setup = setup_of(scripted(teacher, kwargs={"actions": Box(-bound, bound, (1,))}))
        json.dumps(asdict(setup.spec), allow_nan=False)
        sigmas.add(parameters.auto_sigma(setup).item())
    assert len(sigmas) == 1
    assert 0 < sigmas.pop() < 1


@pytest.mark.parametrize("name", BUILT_IN)
def test_the_built_in_domains_work_within_their_whole_bounds(name):
    setup = setup_of(make_domain(name))
    assert all(
        map(torch.equal, parameters.working_range(setup), parameters.action_bounds(setup.spec))
    )


class Proportional:
    def __init__(self, gain):
        self.gain = gain

    def push(self, observation):
        return self.gain * observation[0]

    def pull(self, observation):
        return -self.push(observation)


def test_a_policy_is_trained_without_bounds_and_loaded_with_its_teacher(tmp_path):
    log = []
    domain = scripted(
        Proportional,
        kwargs={"actions": Box(-np.inf, np.inf, (1,)), "log": log},
        teacher_method="pull",
        teacher_kwargs={"gain": 0.1},
    )
    config = Config(algorithm=PisrlOptions(), runs=1, episodes=3, progress=False, pictures=False)
    result = train(domain, config, tmp_path / "job")
    assert np.abs(log).max() < 2
    assert load_policy(result.folder, teacher=domain)(np.array([90.0, 0])).tolist() == [-9]
