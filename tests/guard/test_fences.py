"""The guard's limits and fences, on episodes written by hand and on small plants."""

from dataclasses import replace
from itertools import product

import gymnasium as gym
import numpy as np
import pytest
import torch

from pisrl_torch import Config, GymDomain, PlusOptions
from pisrl_torch.core.seeding import generator
from pisrl_torch.engines.stepper import Stepper
from pisrl_torch.extending import Guard, Network, Plan, Setup
from pisrl_torch.guard.guard import on_trial
from pisrl_torch.guard.screen import Screen
from pisrl_torch.policy.definition import TEACHER
from pisrl_torch.storage.codec import decode, encode
from tests.learning.learner_kit import Outcome, episode, setup_on_a_line

STEPS = 200
OUR_FAILURE = {"cases": [0] * 3, "failed": True}
NOTHING = Network(*(torch.zeros(it) for it in ((1, 1), (1, 1), (1, 0), (1, 0), (2, 1))))


def swell(peak, low=0.0, **fields):
    """A value that rises slowly from `low` to `peak`, and stays there."""
    values = low + (peak - low) * np.minimum(np.arange(STEPS + 1) / 150, 1)
    return episode(values.tolist(), cases=[0] * STEPS, **fields)


def guard_of(*limits, low=0.0, teacher=None):
    setup = setup_on_a_line(PlusOptions(), teacher or [swell(0.4, low), swell(0.38, low)])
    return Guard(replace(setup, spec=replace(setup.spec, limits=limits, horizon=STEPS)), look=2)


def edge(guard):
    """The highest value at which the fences leave full trust."""
    values = np.linspace(0.2, 1, 801)
    return values[(values[:, None] * guard.fences[0] + guard.fences[1]).min(1) >= 1].max()


def lean_on(guard, episodes):
    for _ in range(episodes):
        guard.observe(swell(edge(guard) + 0.01))


def test_a_fence_that_holds_moves_out_but_never_to_its_limit():
    guard = guard_of((0, None, 1.0))
    assert edge(guard) < 0.65
    lean_on(guard, 20)
    assert 0.85 < edge(guard) < 0.95
    assert guard.limits().tolist() == [[-np.inf], [1]]


def test_a_fence_that_is_not_tried_stays():
    guard = guard_of((0, None, 1.0))
    for _ in range(20):
        guard.observe(swell(0.45))
    assert edge(guard) < 0.65


def test_a_fence_that_is_overrun_comes_back():
    guard = guard_of((0, None, 1.0))
    lean_on(guard, 20)
    before, overrun = edge(guard), swell(0.99)
    assert guard.warnings(overrun).close
    guard.observe(overrun)
    assert edge(guard) < before - 0.02


def test_a_value_that_can_leap_keeps_its_margin():
    guard, leap = guard_of((0, None, 1.0)), swell(0.4)
    leap.observations[170:] += 0.3
    guard.observe(leap)
    lean_on(guard, 20)
    assert edge(guard) < 0.65


@pytest.mark.parametrize(("low", "mirrored"), [(-0.3, -1), (0.0, -np.inf)])
def test_a_guessed_limit_holds_on_both_sides_of_a_value_that_swings(low, mirrored):
    guard, failure = guard_of(low=low), episode([0.8, 0.9, 0.99, 1.01], **OUR_FAILURE)
    assert guard.fences is None and guard.warnings(failure).new_limit
    guard.observe(failure)
    assert guard.limits()[:, 0] == pytest.approx([mirrored, 1], abs=0.01)
    assert not guard.warnings(failure).new_limit
    guard.observe(swell(-1.5))
    assert guard.limits()[:, 0] == pytest.approx([-np.inf, 1], abs=0.01)


def test_a_limit_guessed_by_chance_goes_once_it_is_survived():
    guard = guard_of()
    guard.observe(episode([0.3, 0.4, 0.5, 0.6], **OUR_FAILURE))
    assert guard.protect(NOTHING).fences is not None
    guard.observe(swell(0.7))
    assert guard.protect(NOTHING).fences is None


def test_a_start_that_the_teacher_fails_too_makes_no_limit_and_marks_no_danger():
    guard = guard_of(teacher=[swell(0.4), episode([0.1, 0.9], failed=True)])
    guard.observe(episode([0.1, 0.5, 0.8, 1.2], **OUR_FAILURE))
    assert guard.fences is None and not guard.known.cases.dangers.any()
    guard.observe(episode([0.1, 0.3, 0.5, 0.8, 1.2], cases=[0] * 4, failed=True))
    assert guard.fences is not None and guard.known.cases.dangers.any()


@pytest.mark.parametrize(
    ("leap", "push", "room"), [(0.45, 0, True), (0.45, 5, False), (0.9, 0, False)]
)
def test_a_named_limit_keeps_room_for_a_disturbance_that_the_teacher_would_survive(
    leap, push, room
):
    guard, values = guard_of((0, None, 1.0)), [*np.linspace(0.3, 0.6, 60), 0.6 + leap]
    guard.observe(episode(values, [0] * 59 + [push], cases=[0] * 60, failed=True))
    lean_on(guard, 40)
    assert (0.4 < edge(guard) < 1 - leap) if room else edge(guard) > 0.8


def test_two_episodes_with_alike_goals_do_not_leave_other_goals_unknown():
    def towards(goal):
        return episode([[goal * (1 - 0.9**step), goal] for step in range(40)])

    setup = setup_on_a_line(PlusOptions(), [towards(0.1), towards(0.101)])
    guard = Guard(replace(setup, spec=replace(setup.spec, observation_size=2)))

    def thetas_from(goal):
        cases = guard.known.cases
        gaps = torch.cdist(towards(goal).states * cases.scale, cases.keys()).amin(1)
        return gaps.max() / guard.known.theta

    assert thetas_from(0.3) > 3
    for goal in (-0.5, 0.5):
        guard.observe(towards(goal))
    assert thetas_from(0.3) < 1 < 3 < thetas_from(5.0)


def test_a_wild_reading_changes_no_scale_fence_or_known_space():
    def policy_after(spike):
        played = [swell(0.4), swell(0.38), episode([0.9, 0.99, 1.01], failed=True), swell(0.5)]
        for disturbed in played[1::2] if spike else ():
            disturbed.observations[70] = spike
        screen = Screen(setup_on_a_line(PlusOptions()).spec, played[:2])
        guard = guard_of(teacher=[screen.clean(it) for it in played[:2]])
        for it in played[2:]:
            guard.observe(screen.clean(it))
        return guard.protect(NOTHING)

    true, disturbed = policy_after(None), policy_after(85.0)
    assert disturbed.theta == true.theta
    torch.testing.assert_close(disturbed.cases.keys(), true.cases.keys())
    torch.testing.assert_close(disturbed.fences, true.fences)


def test_a_guard_goes_on_from_a_checkpoint_as_if_unbroken():
    guard = guard_of((0, None, 1.0))
    lean_on(guard, 2)
    twin = decode(*encode(guard))
    for it in (guard, twin):
        lean_on(it, 3)
    assert twin.protect(NOTHING).fences.equal(guard.protect(NOTHING).fences)


class Winch(gym.Env):
    """Its speed should follow a goal. The current answers the voltage at once, and trips at 1."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (3,))
    action_space = gym.spaces.Box(-1.0, 1.0, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.speed, self.current, self.goal = 0.0, 0.0, self.np_random.uniform(-0.5, 0.5)
        return self.observe(), {}

    def observe(self):
        return np.array([self.speed, self.current, self.goal], np.float32)

    def step(self, action):
        self.current += 0.4 * (15 * (float(action[0]) - self.speed) - self.current)
        self.current += self.np_random.normal(0, 0.005)
        self.speed += 0.01 * self.current
        return self.observe(), -abs(self.goal - self.speed), abs(self.current) > 1, False, {}


class CurrentLoop:
    def reset(self):
        self.integral = 0.0

    def act(self, seen):
        error = min(max(4 * (seen[2] - seen[0]), -0.4), 0.4) - seen[1]
        self.integral += 0.02 * error
        return np.array([seen[0] + 0.03 * error + self.integral])


@pytest.mark.slow
@pytest.mark.parametrize(("limits", "most_failures"), [({1: [-1, 1]}, 0), ({}, 1)])
def test_a_fast_value_under_an_integrator_trips_once_at_most(limits, most_failures):
    winch = GymDomain(entry_point=Winch, teacher=CurrentLoop, max_steps=100, limits=limits)
    outcome = Outcome(winch, PlusOptions(quick=True), steps=4000, evaluation_episodes=2)
    assert outcome.failures <= most_failures
    assert outcome.teacher_share("improve") < 0.5


def winch_episode(spec, plan, seed, hand_over_at=None):
    plant, teacher, stepper = Winch(), CurrentLoop(), Stepper(spec)
    seen, failed = plant.reset(seed=seed)[0], False
    teacher.reset()
    stepper.begin(plan)
    while stepper.steps < spec.horizon and not failed:
        asked = hand_over_at is not None and stepper.steps >= hand_over_at
        seen, reward, failed, *_ = plant.step(stepper.act(seen, teacher.act(seen), asked))
        stepper.reward(reward)
    return stepper.end(seen, failed, failed)


@pytest.mark.parametrize("bias", [-0.4, 0.4])
def test_a_hand_over_does_not_trip_a_fast_value_whose_integrator_was_displaced(bias):
    winch = GymDomain(entry_point=Winch, teacher=CurrentLoop, max_steps=100, limits={1: [-1, 1]})
    spec, rng = winch.spec, generator(0)
    watched = [winch_episode(spec, Plan(TEACHER), seed) for seed in range(4)]
    guard = Guard(Setup(spec, Config(theta=1e6), winch.defaults, watched, rng))
    nothing = Network(*(torch.zeros(it) for it in ((1, 3), (1, 3), (3, 0), (1, 0), (4, 1))))
    for seed in range(4, 12):
        noise = torch.from_numpy(rng.normal(0, 0.01, (100, 1))).float()
        guard.observe(winch_episode(spec, Plan(guard.protect(nothing, True), noise), seed))
    policy = guard.protect(replace(nothing, readout=torch.tensor([[bias], [0], [0], [0]])))
    for seed, form in product(range(20, 26), (policy, on_trial(policy))):
        played = winch_episode(spec, Plan(form), seed, hand_over_at=70)
        corrections = (played.actions - played.teacher_actions)[:, 0]
        assert not played.failed
        assert corrections[69] * bias > 0
        assert not corrections[90:].any()
