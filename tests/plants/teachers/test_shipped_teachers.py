"""Teachers in the forms that their authors ship."""

import threading

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Tuple

from pisrl_torch.errors import PisrlError
from pisrl_torch.jobs.commands.scoring import recorded_domain
from pisrl_torch.plants.gym.domain import GymDomain
from pisrl_torch.plants.teachers.calling import Teacher
from tests.plants.toy_systems import Scripted, follow, follow_batch, play


def with_teacher(teacher, make=Scripted, **options):
    return GymDomain(entry_point=make, teacher=teacher, max_steps=3, **options)


def actions(domain, **how):
    return [episode.actions[:, 0].tolist() for episode in play(domain, **how)]


class Gait:
    """Has state and no reset()."""

    def __init__(self, stride=1):
        self.stride, self.phase = stride, 0

    def walk(self, observation):
        self.phase += self.stride
        return self.phase


class TwoGaits(Gait):
    def limp(self, observation):
        return -1


class Script(TwoGaits):
    def get_action(self, observation):
        observation[:] = 7  # some scripts use it as scratch space
        return 5


class Dosing:
    def policy(self, observation, reward, done, **kwargs):
        assert done is False
        return reward + kwargs.get("meal", 0)


class Reader:
    def __init__(self, env):
        self.plant = env

    def reset(self):
        pass

    def act(self, observation):
        return self.plant.count


class LateReader(Reader):
    def __init__(self):
        pass

    def reset(self, env):
        self.plant = env


@pytest.mark.parametrize(
    ("teacher", "options", "expected"),
    [
        (Gait, {}, [1, 2, 3]),
        (Gait(), {}, [1, 2, 3]),
        (Gait, {"teacher_kwargs": {"stride": 2}}, [2, 4, 6]),
        (TwoGaits, {"teacher_method": "limp"}, [-1, -1, -1]),
        (Script(), {}, [5, 5, 5]),
        (lambda o, gain: gain * o[0], {"teacher_kwargs": {"gain": 3}}, [0, 3, 6]),
        (lambda env, s: env.count + s[0], {}, [0, 2, 4]),
        (lambda o, env=4: env, {}, [4, 4, 4]),
        (Reader, {}, [0, 1, 2]),
        (LateReader(), {}, [0, 1, 2]),
        (lambda o, *, info: info.get("meal", 0), {}, [0, 0, 8]),
        (lambda o, **info: info.get("meal", 0), {}, [0, 0, 8]),
        (Dosing, {}, [0, -1, 6]),
    ],
)
def test_each_run_and_episode_gets_the_same_teacher_actions(teacher, options, expected):
    domain = with_teacher(teacher, kwargs={"script": {2: {"info": {"meal": 8}}}}, **options)
    assert actions(domain, seeds=(1, 2), repeats=2) == [expected, expected]
    assert not any("teacher" in note for note in domain.notes)


def test_each_run_reads_its_own_environment():
    for episode in play(with_teacher(lambda env: env.start), seeds=(1, 2)):
        assert episode.actions[0, 0] == episode.states[0, 1]


def test_a_tuple_is_shared_out_among_the_parameters():
    kwargs = {
        "observations": Tuple([Box(0, 9, (1,)), Box(0, 9, (2,))]),
        "show": lambda step, _: (np.array([step]), np.array([5, 6])),
    }
    domain = with_teacher(lambda state, reference: reference[1] - state, kwargs=kwargs)
    assert actions(domain) == [[6, 5, 4]]


@pytest.mark.parametrize("teacher", [follow, follow_batch])
def test_the_teacher_does_not_see_observed_info(teacher):
    script = {step: {"info": {"cost": 4}} for step in (1, 2, 3)}
    [episode] = play(with_teacher(teacher, kwargs={"script": script}, observe_info=["cost"]))
    assert episode.states[:, 2].tolist() == [0, 4, 4]
    torch.testing.assert_close(episode.actions[:, 0], episode.states[:, :2].sum(1))


@pytest.mark.parametrize(
    ("teacher", "options", "message"),
    [
        (TwoGaits, {}, "several methods .*limp, walk.*teacher_method=limp"),
        (Gait(), {"teacher_method": "run"}, "no such method. Choose from walk"),
        (Gait, {"teacher_kwargs": {"pace": 1}}, "unexpected keyword argument 'pace'"),
        (Gait, {"teacher_kwargs": [1]}, "must be keywords"),
        (type("Pid", (Gait,), {"__init__": lambda self, kp: None}), {}, "teacher_kwargs.kp="),
        (lambda o, goal: 0, {}, "needs o, goal"),
    ],
)
def test_a_teacher_in_doubt_is_refused_with_the_cure(teacher, options, message):
    with pytest.raises(PisrlError, match=message):
        with_teacher(teacher, **options)


def test_a_teacher_that_holds_the_plant_reads_the_live_one():
    rig = Scripted()
    assert actions(with_teacher(Reader(rig), lambda: rig), repeats=2) == [[0, 1, 2]]


def test_a_teacher_that_holds_a_part_of_the_plant_reads_the_live_one():
    sensors = np.zeros(3)

    class Shell(Scripted):
        def step(self, action):
            sensors[0] += 1
            return super().step(action)

    class Wired(Reader):
        def act(self, observation):
            return self.plant[0]

    assert actions(with_teacher(Wired(sensors[:1]), Shell)) == [[0, 1, 2]]


def test_a_teacher_that_holds_another_plant_is_pointed_out():
    other = Scripted()
    other.reset()
    for teacher in (Reader(other), lambda observation: other.count):
        assert "not the one being played" in with_teacher(teacher).notes[0]


def test_a_teacher_that_cannot_be_copied_serves_one_run():
    teacher = LateReader()
    teacher.port = threading.Lock()
    assert actions(with_teacher(teacher)) == [[0, 1, 2]]
    with pytest.raises(PisrlError, match=r"cannot be copied.*runs=1"):
        play(with_teacher(teacher), seeds=(1, 2))


@pytest.mark.parametrize("source", [Reader, Dosing])
def test_away_from_training_a_teacher_says_what_it_lacks(source):
    teacher, seen = Teacher(with_teacher(source).teacher, (1,)), np.zeros((1, 2), np.float32)
    teacher.reset([0])
    with pytest.raises(PisrlError, match=r"asks for (env|info).*teacher_action"):
        teacher.act([0], seen, seen, np.zeros((1, 1), np.float32), str)


@pytest.mark.parametrize(
    "recorded", [{"teacher_method": "limp"}, {"teacher_kwargs": {"file": "x"}}]
)
def test_a_recorded_method_or_text_needs_trust(recorded):
    own = {"entry_point": Scripted, "teacher": TwoGaits}
    with pytest.raises(PisrlError, match=r"(?s)domain.teacher_.*--trust-code"):
        recorded_domain({"name": "gym", "max_steps": 3, **recorded}, own, trust_code=False)
