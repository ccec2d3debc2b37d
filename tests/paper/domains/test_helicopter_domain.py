"""The helicopter against steps recorded from the competition's simulator."""

import json
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch

from pisrl_torch.paper.domains import helicopter, make_domain

FLIGHTS = json.loads((Path(__file__).parents[2] / "data" / "helicopter_steps.json").read_text())
each_flight = pytest.mark.parametrize("flight", FLIGHTS, ids=range(len(FLIGHTS)))


def assert_matches(recorded, observation, reward, failed):
    np.testing.assert_allclose(observation, recorded["observation"], rtol=0, atol=1e-6)
    assert reward == pytest.approx(recorded["reward"], rel=1e-9, abs=1e-6)
    assert failed == recorded["crashed"]


@each_flight
def test_torch_form_matches_the_recording(flight):
    env = make_domain("helicopter", wind=flight["wind"], noise=0).make_env(torch.device("cpu"))
    env.reset([0], [0])
    for recorded in flight["steps"]:
        action = torch.tensor([recorded["action"]], dtype=torch.float64).clamp(-1, 1)
        step = env.step(action, torch.tensor([True]))
        assert_matches(recorded, step.observation[0], step.reward.item(), step.failed.item())


@each_flight
def test_gymnasium_form_matches_the_recording(flight):
    env = gymnasium.make("pisrl_torch/Helicopter-v0", wind=flight["wind"], noise=0)
    env.reset(seed=0)
    for recorded in flight["steps"]:
        observation, reward, terminated, _, info = env.step(np.array(recorded["action"]))
        assert_matches(recorded, observation, reward, info["failed"])
        assert terminated == recorded["crashed"]


@pytest.mark.parametrize(("depth", "crashes"), [(19.9, False), (20.1, True), (-20.1, True)])
def test_height_alone_can_crash_it(depth, crashes):
    state = torch.stack(helicopter.start(torch.zeros(1, dtype=torch.float64)))
    state[2] = depth
    hover = torch.tensor([0, 0, 0, 9.81 / 42.15], dtype=torch.float64)
    first_row = torch.from_numpy(make_domain("helicopter", wind="calm").schedule[0])
    _, reward, failed, _ = helicopter.step(state, hover, torch.zeros(6), first_row)
    assert failed.item() == crashes
    assert reward.item() == pytest.approx(
        -1748.7800553 * 5999 if crashes else -(depth**2), abs=0.01
    )
