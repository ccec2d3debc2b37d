import math

import pytest
import torch

from pisrl_torch.engines.stepper import Stepper
from pisrl_torch.plants.base import Spec
from pisrl_torch.policy.cases import CaseBase
from pisrl_torch.policy.definition import Bounds, Kind, Policy
from pisrl_torch.policy.plan import Plan
from tests.engines.engine_kit import assert_same, engine, every_plan, short


def test_it_repeats_the_fused_engine_even_after_a_dropped_episode():
    domain = short("car_parking")
    requests, stepper = every_plan(domain), Stepper(domain.spec)
    expected, found = engine(domain, "fused").play(requests), []
    for request, episode in zip(requests, expected, strict=True):
        for steps in (len(episode) // 2, len(episode)):
            stepper.begin(request.plan)
            for step in range(steps):
                seen, taught = episode.states[step].numpy(), episode.teacher_actions[step].numpy()
                assert stepper.act(seen, taught).tolist() == episode.actions[step].tolist()
                stepper.reward(episode.rewards[step].item())
        found.append(
            stepper.end(episode.observations[-1].numpy(), episode.failed, episode.terminal)
        )
    assert_same(found, expected)


def begun(bounds=None):
    """A policy that always wants the action 8."""
    cases = CaseBase(torch.ones(2), 1)
    cases.add(torch.zeros(1, 2), torch.tensor([[8.0]]))
    stepper = Stepper(Spec(2, (-9.0,), (9.0,), 4))
    stepper.begin(Plan(Policy(Kind.CASES, cases, math.inf, bounds=bounds)))
    return stepper


def test_a_lost_sensor_hands_over_and_leaves_a_finite_episode():
    stepper = begun()
    actions = [stepper.act(seen, [1]) for seen in ([1, 2], [math.nan, 3], [4, 1e99], [5, 6])]
    assert [action.item() for action in actions] == [8, 1, 1, 8]
    with pytest.raises(RuntimeError, match="horizon"):
        stepper.act([0, 0], [1])
    episode = stepper.end([7, math.nan], False, False)
    assert episode.observations.tolist() == [[1, 2], [1, 3], [4, 3], [5, 6], [7, 6]]
    assert episode.trust.tolist() == [1, 0, 0, 1]


def test_the_rate_goes_on_from_what_was_applied_and_yields_to_the_actions_bounds():
    stepper = begun(Bounds((5.0,), (1.0,)))
    assert stepper.act([0, 0], [0]) == 1
    stepper.replace_action([3])
    assert stepper.act([0, 0], [0]) == 4
    assert stepper.act([0, 0], [8.5]) == 9
    assert stepper.act([0, 0], [0]) == 1.5
    assert stepper.end([0, 0], False, False).actions[:, 0].tolist() == [3, 4, 9, 1.5]
