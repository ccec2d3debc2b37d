"""The cart-pole, on steps worked out by hand."""

import math

import pytest
import torch

from pisrl_torch.paper.domains import pole_balancing


def step(state, action, noise=(0.0, 0.0)):
    inputs = (torch.tensor(each, dtype=torch.float64) for each in (state, [action], noise, [0]))
    state, reward, failed, finished = pole_balancing.step(*inputs)
    assert not finished
    return [each.item() for each in state], reward.item(), failed.item()


def test_full_push_from_rest():
    # With 10 N the pole accelerates at -600/41 rad/s^2 and the cart at 400/41 m/s^2.
    state, reward, failed = step((0, 0, 0, 0), 1.0)
    assert state == pytest.approx([0, -12 / 41, 0, 8 / 41])
    assert (reward, failed) == (1.0, False)


def test_a_leaning_pole_falls_and_pushes_the_cart_back():
    # 9.8 sin 0.1 / (0.5 (4/3 - cos^2 0.1 / 11)) = 1.573785, and the cart gets -cos 0.1 / 22 of it.
    state, _, _ = step((0.1, 0, 0, 0), 0.0)
    assert state == pytest.approx([0.1, 0.0314757, 0, -0.00142357], rel=1e-5)


def test_reward_weighs_angle_and_position_equally():
    assert step((math.radians(-6), 0, 0.6, 0), 0.0)[1] == pytest.approx(1 - (0.5 + 0.25) / 2)


def test_noise_enters_the_force_and_the_reward():
    state, reward, _ = step((0, 0, 0, 0), 0.25, noise=(0.25, 0.125))
    assert state[3] == pytest.approx(4 / 41)
    assert reward == 1.125


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize(
    ("degrees", "position", "fails"), [(11.9, 2.39, False), (12.1, 0, True), (0, 2.41, True)]
)
def test_limits(side, degrees, position, fails):
    assert step((side * math.radians(degrees), 0, side * position, 0), 0.0)[2] == fails
