import math
from dataclasses import replace
from pathlib import Path

import pytest
import torch

from pisrl_torch.deploy.loaded import load_policy
from pisrl_torch.errors import PisrlError
from pisrl_torch.policy.definition import Bounds
from pisrl_torch.policy.file import read_policy
from tests.guard.loops import Pi, Vessels
from tests.policy.sample_policies import SPEC, policies, saved

FULL_SPEC = replace(
    SPEC,
    action_low=(-math.inf, 0.1),
    action_high=(2.0, math.inf),
    limits=((0, None, 3.0), (2, -1.0, 1.0)),
    observation_names=("level", "flow", "°C"),
    action_names=("valve", "heater"),
)


@pytest.mark.parametrize("name", policies())
def test_a_policy_and_its_spec_come_back_whole(name, tmp_path):
    policy = policies()[name]
    path = saved(tmp_path, policy, FULL_SPEC)
    found, spec, _ = read_policy(path)
    assert vars(spec) == vars(FULL_SPEC)
    assert b"Infinity" not in path.read_bytes(), "other languages' JSON readers refuse it"
    for part, value in vars(policy).items():
        if part in ("network", "deep", "watch") and value is not None:
            torch.testing.assert_close(vars(getattr(found, part)), vars(value), rtol=0, atol=0)
        elif part == "cases" and value is not None:
            assert torch.equal(found.cases.states, value.states)
        elif isinstance(value, torch.Tensor):
            assert torch.equal(getattr(found, part), value)
        else:
            assert getattr(found, part) == value


def test_the_sample_of_version_2_acts_as_when_it_was_written():
    path = Path(__file__).parents[1] / "data" / "formats" / "policy_version_2.safetensors"
    policy, state = load_policy(path), read_policy(path).policy.cases.states[0]
    assert vars(policy.spec) == vars(FULL_SPEC)
    assert policy.verdict["outcome"] == "better"
    for expected in ([0.35, 0.3], [0.3385856, 0.2], [0.3385856, 0.2]):
        assert policy(state, [0.4, 0.4]).tolist() == pytest.approx(expected)


@pytest.mark.parametrize(
    "change",
    [
        {"deep": None},
        {"deep": replace(policies()["deep"].deep, second=torch.zeros(20, 16))},
        {"fences": torch.zeros(3, 1)},
        {"watch": replace(policies()["watched"].watch, plant_model=torch.zeros(3, 3))},
        {"watch": replace(policies()["watched"].watch, window=torch.tensor([math.nan]))},
        {"bounds": Bounds((1.0,), (1.0,))},
        {"bounds": Bounds((1.0, 1.0), (1.0, -1.0))},
        {"bounds": Bounds((1.0, math.nan), (1.0, 1.0))},
    ],
)
def test_parts_that_do_not_fit_are_refused(change, tmp_path):
    with pytest.raises(PisrlError, match="do not fit"):
        read_policy(saved(tmp_path, replace(policies()["deep"], **change)))


def test_the_sample_of_version_4_washes_out_a_correction_that_fights_the_integrator():
    """It adds -0.2 + 2 * error to a PI that tracks, which alone would leave an error of 0.08."""
    policy = load_policy(Path(__file__).parents[1] / "data/formats/policy_version_4.safetensors")
    plant, teacher, action = Vessels(), Pi(tracking=0.06), None
    plant.reset(0)
    for _ in range(400):
        decision = policy.act(plant.observe(), teacher(plant.observe(), action))
        plant.step(action := decision.action)
        assert decision.reason == ""
    assert plant.level == pytest.approx(plant.target, abs=0.01)


def test_the_sample_of_version_3_hands_over_as_when_it_was_written():
    policy = load_policy(Path(__file__).parents[1] / "data/formats/policy_version_3.safetensors")
    steps = [policy.act([level, 0.7, 3], 0.6) for level in (0.5, 0.55, 0.6, 0.6, 0.6)]
    assert [step.reason for step in steps] == ["", "", "", "", "stuck_reading"]
    expected = [0.8, 0.6, 0.4, 0.4, 0.586081]
    assert [step.action.item() for step in steps] == pytest.approx(expected, abs=1e-6)
