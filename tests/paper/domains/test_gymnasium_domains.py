"""The registered environments, and their agreement with the torch form."""

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env

from pisrl_torch.errors import PisrlError
from pisrl_torch.paper.domains import BUILT_IN
from pisrl_torch.paper.domains.registration import ENVIRONMENTS, register

CAR, POLE, SIMBA = (f"pisrl_torch/{name}-v0" for name in ("CarParking", "PoleBalancing", "Simba"))
each_environment = pytest.mark.parametrize("env_id", ENVIRONMENTS)


def last_step(env, act):
    observation, _ = env.reset(seed=0)
    for count in range(1, 20_000):
        observation, _, terminated, truncated, info = env.step(act(observation))
        if terminated or truncated:
            return count, terminated, truncated, info["failed"]
    raise AssertionError("the episode never ended")


@pytest.mark.filterwarnings("error")
def test_every_domain_is_registered_and_registering_again_is_silent():
    register()
    assert {gymnasium.spec(env_id).kwargs["name"] for env_id in ENVIRONMENTS} == set(BUILT_IN)


@each_environment
@pytest.mark.filterwarnings("ignore:.*Box observation space m..imum value is -?infinity")
@pytest.mark.filterwarnings("error")
def test_passes_check_env(env_id):
    env = gymnasium.make(env_id)
    check_env(env.unwrapped)
    assert env.spec.max_episode_steps == env.unwrapped.domain.spec.horizon


@each_environment
def test_numba_form_equals_torch_form(env_id):
    single = gymnasium.make(env_id).unwrapped
    batch = single.domain.make_env(torch.device("cpu"))
    rng = np.random.default_rng(0)
    for seed, spread in enumerate([0.05, 1.0]):  # a safe episode, and a failing one
        observation, _ = single.reset(seed=seed)
        np.testing.assert_allclose(batch.reset([0], [seed])[0], observation, atol=1e-12)
        for _ in range(70):
            advice = single.teacher(observation)
            batch_advice = batch.teach(torch.from_numpy(observation)[None])[0].clamp(-1, 1)
            np.testing.assert_allclose(batch_advice, advice, atol=1e-12)
            action = (advice + spread * rng.uniform(0, 1, advice.shape) ** 0.5).clip(-1, 1)
            step = batch.step(torch.from_numpy(action)[None], torch.tensor([True]))
            observation, reward, terminated, _, info = single.step(action)
            np.testing.assert_allclose(step.observation[0], observation, atol=1e-9)
            assert step.reward.item() == pytest.approx(reward, abs=1e-9)
            assert step.failed.item() == info["failed"]
            assert (step.failed | step.finished).item() == terminated
            if terminated:
                break
    assert info["failed"]


def test_the_three_ways_to_end():
    pole, car = gymnasium.make(POLE).unwrapped, gymnasium.make(CAR, noise=0).unwrapped
    assert last_step(pole, pole.teacher) == (10_000, False, True, False)
    assert last_step(pole, lambda _: [1.0])[1:] == (True, False, True)
    assert last_step(car, car.teacher)[1:] == (True, False, False)
    simba = gymnasium.make(SIMBA).unwrapped
    assert last_step(simba, simba.teacher) == (52, True, False, False)


def test_stepping_outside_an_episode_asks_for_a_reset():
    env = gymnasium.make(CAR).unwrapped
    with pytest.raises(ResetNeeded, match="reset"):
        env.step([0.0])
    last_step(env, env.teacher)
    with pytest.raises(ResetNeeded, match="reset"):
        env.step([0.0])


def test_actions_are_clipped_but_not_rounded():
    env = gymnasium.make(SIMBA).unwrapped

    def reward_of(value):
        env.reset(seed=0)
        return env.step(np.full(10, value))[1]

    assert reward_of(7.0) == reward_of(1.0)
    assert reward_of(0.5 + 1e-10) != reward_of(0.5)


def test_unseeded_resets_differ_but_follow_the_last_seed():
    env = gymnasium.make(POLE)
    first, again = ([env.reset(seed=seed)[0][0] for seed in (3, None, None)] for _ in range(2))
    assert first == again
    assert len(set(first)) == 3


@pytest.mark.parametrize("action", [[], [0.1, 0.2], [float("nan")], "left"])
def test_a_malformed_action_is_refused(action):
    env = gymnasium.make(CAR).unwrapped
    env.reset(seed=0)
    with pytest.raises(PisrlError, match=r"shape \(1,\)"):
        env.step(action)


@each_environment
def test_a_frame_shows_the_episode_so_far(env_id):
    env = gymnasium.make(env_id, render_mode="rgb_array")
    observation, _ = env.reset(seed=0)
    first = env.render()
    env.step(env.unwrapped.teacher(observation))
    assert (first.shape, first.dtype) == ((400, 640, 3), np.uint8)
    assert (env.render() != first).any()


def test_stable_baselines_opens_an_environment_by_id():
    sb3 = pytest.importorskip("stable_baselines3")
    model = sb3.PPO("MlpPolicy", CAR, device="cpu")
    assert model.env.reset().shape == (1, 3)
