"""The action rule of both actors, on numbers small enough to check by hand."""

import math
from dataclasses import replace

import pytest
import torch

from pisrl_torch.engines.actor import Trace
from pisrl_torch.engines.batch_actor import BatchActor
from pisrl_torch.engines.choice import make_search
from pisrl_torch.engines.tree_actor import TreeActor
from pisrl_torch.plants.base import Spec
from pisrl_torch.policy.cases import CaseBase
from pisrl_torch.policy.definition import Bounds, Kind, Policy
from pisrl_torch.policy.network import Network
from pisrl_torch.policy.plan import Plan, Request

CPU = torch.device("cpu")


@pytest.fixture(params=["tree", "flat", "ivf", "torch"])
def play(request):
    """Acts on the given one-value states, where the teacher always says 0.5."""

    def play(plan, states):
        spec = Spec(1, (-1.0,), (2.0,), len(states))
        if request.param == "tree":
            actor = TreeActor(spec)
        else:
            actor = BatchActor(spec, CPU, make_search(request.param, CPU))
        seen = torch.tensor([*states, 0.0])[:, None]
        actor.begin([Request(0, 0, plan)])
        for step in range(len(states)):
            actor.act(step, seen[step, None], torch.tensor([[0.5]]), torch.tensor([True]))
        return actor.end([Trace(seen, torch.zeros(len(states)).double(), False, False)])[0]

    return play


def base(states, actions, dangers=0.0, scale=1.0):
    cases = CaseBase(torch.tensor([scale]), 1)
    columns = (torch.tensor(states)[:, None], torch.tensor(actions)[:, None])
    cases.add(*columns, dangers=torch.tensor(dangers))
    return cases


def test_a_case_acts_below_theta_and_the_first_of_equals_wins(play):
    cases = base([1.0, 0.0, *[1.0] * 9], [0.25, -0.25, *[1.0] * 9], scale=2.0)
    episode = play(Plan(Policy(Kind.CASES, cases, theta=1.5)), [0.25, 0.5, 1.0, 1.75])
    assert episode.cases.tolist() == [1, 0, 0, -1]
    assert episode.distances.tolist() == [0.5, 1.0, 0.0, math.inf]
    assert episode.actions[:, 0].tolist() == [-0.25, 0.25, 0.25, 0.5]


def test_slope_and_noise_are_added_and_clipped_but_spare_the_teacher(play):
    policy = Policy(Kind.CASES, base([1.0], [0.25]), theta=1.0, slope=torch.tensor([[2.0]]))
    noise = torch.tensor([[0.125], [9.0], [-9.0], [9.0]])
    assert play(Plan(policy, noise), [1.5, 1, 1, 5]).actions[:, 0].tolist() == [1.375, 2, -1, 0.5]


def test_a_correction_fades_with_distance_and_danger(play):
    zero, one = torch.zeros(1, 1), torch.ones(1, 1)
    # The one unit gives squash(0.75) = 0.6, so the output is 0.4 + 0.6 everywhere.
    network = Network(zero, one, zero, 0.75 * one, torch.tensor([[0.4], [0.0], [1.0]]))
    cases = base([0.0, 10.0], [9.0, 9.0], dangers=[0.0, 0.5])
    policy = Policy(Kind.CORRECTION, cases, theta=1.0, fade=3.0, network=network)
    episode = play(Plan(policy), [0.5, 2.0, 3.0, 10.0, 12.0])
    assert episode.trust.tolist() == [1, 0.5, 0, 0.5, 0.25]
    assert episode.actions[:, 0].tolist() == pytest.approx([1.5, 1.0, 0.5, 1.0, 0.75])


def test_fences_scale_a_corrections_trust(play):
    zero, one = torch.zeros(1, 1), torch.ones(1, 1)
    network = Network(zero, one, zero, zero, torch.tensor([[1.0], [0.0], [0.0]]))
    fences = torch.tensor([[-0.5, 1.0], [2.0, 1.0]])  # no room above 4 or below -1
    policy = Policy(Kind.CORRECTION, base([0.0], [9.0]), 9.0, 2.0, network=network, fences=fences)
    episode = play(Plan(policy), [1.0, 3.0, 5.0, -0.75])
    assert episode.trust.tolist() == [1, 0.5, 0, 0.25]
    assert episode.actions[:, 0].tolist() == [1.5, 1, 0.5, 0.75]


def test_bounds_hold_noise_and_hand_overs_too(play):
    policy = Policy(Kind.CASES, base([0.0], [0.5]), 1.0, bounds=Bounds((0.625,), (0.25,)))
    noise, states = torch.full((8, 1), 9.0), [0, 0, 0, 0, 5, 5, 5, 5]
    corrections = play(Plan(policy, noise), states).actions[:, 0] - 0.5
    assert corrections.tolist() == [0.25, 0.5, 0.625, 0.625, 0.375, 0.125, 0, 0]
    sized = replace(policy, bounds=Bounds((0.625,), (math.inf,)))
    assert play(Plan(sized, -noise), states).actions[:, 0].tolist() == [-0.125] * 4 + [0.5] * 4


def test_a_grown_case_serves_for_the_rest_of_its_episode(play):
    cases = base([0.0], [0.25])
    episode = play(Plan(Policy(Kind.CASES, cases, theta=1.0), grow=True), [0, 1.5, 0.875, 2.25, 3])
    assert episode.cases.tolist() == [0, -1, 2, 2, -1]
    assert episode.actions[:, 0].tolist() == [0.25, 0.5, 0.5, 0.5, 0.5]
    assert len(cases) == 1
