"""What a teacher is told beyond the plant's own observation."""

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete

from pisrl_torch.plants.gym.domain import GymDomain
from tests.plants.toy_systems import Scripted, follow, play

CPU = torch.device("cpu")


def answers(domain, actions):
    """The teacher's actions [step, run, action] while `actions` are applied to two runs."""
    env, asked = domain.make_env(CPU), []
    for _ in range(2):  # the second episode must not hear of the first
        seen, asked = env.reset([0, 1], [1, 2]), []
        for action in actions:
            asked.append(env.teach(seen).tolist())
            seen = env.step(torch.tensor(action), torch.ones(2, dtype=torch.bool)).observation
    return asked


def echo(observation, applied_action):
    return -1.0 if applied_action is None else applied_action


def echo_of_tensors(observation: torch.Tensor, *, applied_action=None):
    return -observation.new_ones(1, 1) if applied_action is None else applied_action[:, :1]


class Echo:
    def act(self, observation, applied=None):
        return echo(observation, applied)


@pytest.mark.parametrize(
    "teacher", [echo, Echo, echo_of_tensors, lambda seen, applied_action=-1.0: applied_action]
)
def test_a_teacher_that_asks_is_told_the_last_action_of_its_run(teacher):
    domain = GymDomain(entry_point=Scripted, teacher=teacher, max_steps=4)
    applied = [[[1.0], [2.0]], [[3.0], [4.0]], [[5.0], [6.0]]]
    assert answers(domain, applied) == [[[-1.0], [-1.0]], *applied[:2]]


def test_the_applied_action_is_clipped_and_has_the_actions_own_shape():
    told = []

    def teacher(observation, applied_action):
        told.append(applied_action)
        return np.full((2, 2), 5.0)

    kwargs = {"actions": Box(-1.0, 1.0, (2, 2))}
    play(GymDomain(entry_point=Scripted, kwargs=kwargs, teacher=teacher, max_steps=2))
    assert told[-1].tolist() == [[1, 1], [1, 1]]


def test_a_switch_named_applied_keeps_its_default():
    domain = GymDomain(entry_point=Scripted, teacher=lambda x, applied=7.0: applied, max_steps=3)
    assert play(domain)[0].actions.tolist() == [[7.0]] * 3


def test_the_teacher_sees_a_spoilt_reading_in_the_environments_own_form():
    shown = []

    def teacher(observation):
        shown.append(observation)
        return 0.0

    kwargs = {
        "observations": Dict({"x": Box(-9.0, 9.0, (2,)), "gear": Discrete(5)}),
        "show": lambda step, start: {"x": np.float32([step, 1]), "gear": 2},
    }
    env = GymDomain(entry_point=Scripted, kwargs=kwargs, teacher=teacher, max_steps=3).make_env(CPU)
    env.teach_from(env.reset([0], [0]) + torch.tensor([0.9, 0.5, 0.25]), None)
    assert shown[-1]["gear"] == 3
    assert shown[-1]["x"].tolist() == [0.5, 1.25]


def test_the_teacher_is_told_what_was_commanded_where_the_plant_got_something_else():
    env = GymDomain(entry_point=Scripted, teacher=echo, max_steps=3).make_env(CPU)
    env.teach_from(env.reset([0], [0]), None)
    seen = env.step(torch.tensor([[4.0]]), torch.tensor([True])).observation
    assert env.teach_from(seen, torch.tensor([[2.0]])).item() == 2


class Counting(Scripted):
    max_steps = 4

    def step(self, action):
        observation, reward, _, _, info = super().step(action)
        return observation, reward, self.count == self.max_steps, False, info


@pytest.mark.parametrize(
    "make",
    [
        Counting,
        lambda: gymnasium.wrappers.TimeLimit(Scripted(), 4),
        lambda: Scripted({4: {"truncated": True}}),
    ],
)
def test_a_lengthened_domain_plays_past_every_kind_of_time_limit(make):
    domain = GymDomain(entry_point=make, teacher=follow, max_steps=4)
    (long,), (usual,) = play(domain.with_horizon(40)), play(domain)
    assert (len(long), long.failed, len(usual)) == (40, False, 4)
