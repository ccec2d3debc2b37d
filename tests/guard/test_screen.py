"""Wild readings and rewards are replaced and named. Real events stay."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from pisrl_torch.guard.constants import MAX_NOTES
from pisrl_torch.guard.screen import Screen
from pisrl_torch.plants.base import Spec
from tests.learning.learner_kit import episode

STEPS = 50
SPEC = Spec(3, (-np.inf,), (np.inf,), STEPS, observation_names=("heat", "goal", "dose"))
HEAT, GOAL, DOSE, REWARD = range(4)


def heating(seed, *events, **fields):
    """Each event is (signal, step, values), and is written over what the plant did."""
    rng = np.random.default_rng(seed)
    goal, table = rng.uniform(50, 60), np.zeros((STEPS + 1, 4))
    table[:, HEAT] = goal - 30 * 0.93 ** np.arange(STEPS + 1) + rng.normal(0, 0.2, STEPS + 1)
    table[:, GOAL], table[:, REWARD] = goal, np.roll(-np.abs(goal - table[:, HEAT]) / 30, -1)
    for signal, step, values in events:
        table[step : step + np.size(values), signal] = values
    actions = (table[:-1, GOAL] - table[:-1, HEAT]).tolist()
    rewards = table[:-1, REWARD].tolist()
    return episode(table[:, :3].tolist(), actions, rewards, **{"terminal": False} | fields)


def screen_after(*first):
    seen = [*first, *map(heating, range(10, 14))]
    screen = Screen(SPEC, seen)
    return screen, [screen.clean(it) for it in seen]


WILD = {
    "a thermometer's reset": (HEAT, 20, 85.0),
    "an open wire": (HEAT, 20, -127.0),
    "a zero": (HEAT, 30, 0.0),
    "a burst": (HEAT, 20, [32767.0] * 4),
    "a mixed burst": (HEAT, 20, [900.0, -127.0, 500.0]),
    "the first reading": (HEAT, 0, -9999.0),
    "the last reading": (HEAT, STEPS, 4000.0),
    "a set-point": (GOAL, 20, 850.0),
    "a code on a resting signal": (DOSE, 20, 65535.0),
    "a reward": (REWARD, 20, -9999.0),
    "a reward that is no code": (REWARD, 20, -1234.5),
    "a high reward": (REWARD, 20, 1e6),
}


@pytest.mark.parametrize("under_the_teacher", [True, False])
@pytest.mark.parametrize("event", WILD.values(), ids=WILD)
def test_a_wild_value_is_replaced_and_named(event, under_the_teacher):
    disturbed, true = heating(0, event), heating(0)
    screen, seen = screen_after(*[disturbed] * under_the_teacher)
    cleaned = seen[0] if under_the_teacher else screen.clean(disturbed)
    for name in ("observations", "teacher_actions", "actions", "rewards"):
        torch.testing.assert_close(getattr(cleaned, name), getattr(true, name), atol=5, rtol=0)
    (note,) = screen.notes
    signal, step, values = event
    assert f"step {step} " in note and f"was {np.ravel(values)[0]:g}" in note
    assert (*SPEC.observation_names, "reward")[signal] in note


def test_a_reward_from_a_wild_reading_goes_with_it():
    screen, _ = screen_after()
    cleaned = screen.clean(heating(0, (HEAT, 20, 300.0), (REWARD, 19, -8.0)))
    assert cleaned.rewards.min() > -1


REAL = {
    "a step": [(GOAL, 20, [500.0] * 31)],
    "a late step": [(GOAL, STEPS - 1, [90.0] * 2)],
    "a first dose": [(DOSE, 20, 7000.0)],
    "a shock that dies away": [(HEAT, 30, 52 + 400 * 0.3 ** np.arange(6))],
    "an impact that another value feels": [(HEAT, 20, 400.0), (GOAL, 20, [70.0] * 31)],
    "a bonus": [(REWARD, 20, 1000.0)],
    "a penalty": [(REWARD, 20, -100.0)],
    "a prize at the time limit": [(REWARD, STEPS - 1, 1e5)],
}


@pytest.mark.parametrize("events", REAL.values(), ids=REAL)
def test_a_real_event_stays(events):
    played = heating(0, *events)
    later, (first, seen) = screen_after()[0], screen_after(played)
    assert later.clean(played) is played and seen[0] is played
    assert not later.notes and not first.notes


@pytest.mark.parametrize(("level", "width", "move"), [(1, 1e-5, 6e-4), (0, 1e-14, 3e-8)])
def test_a_slight_move_of_a_steady_value_is_not_wild(level, width, move):
    def steady(seed, *events):
        return heating(seed, (DOSE, 0, level + np.linspace(0, width, STEPS + 1)), *events)

    played = steady(2, (DOSE, 20, level + move))
    assert Screen(SPEC, [steady(0), steady(1)]).clean(played) is played


def test_a_failure_keeps_its_last_state_and_reward():
    failure = heating(0, (HEAT, STEPS, 9999.0), (REWARD, STEPS - 1, -9999.0))
    failure = replace(failure, failed=True, terminal=True)
    assert screen_after()[0].clean(failure) is failure


def test_spikes_that_recur_are_real():
    spikes = [heating(seed, (HEAT, 10 + seed, 300.0 + 20 * seed)) for seed in range(4)]
    screen, seen = screen_after(*spikes)
    assert all(a is b for a, b in zip(spikes, seen, strict=False)) and not screen.notes


def test_a_sensor_that_keeps_giving_one_wrong_value_is_never_believed():
    screen, _ = screen_after()
    cleaned = [screen.clean(heating(seed, (HEAT, 25, -127.0))) for seed in range(20)]
    assert min(it.observations.min() for it in cleaned) >= 0
    assert len(screen.notes) == MAX_NOTES + 1


@pytest.mark.parametrize("steps", [1, 2, 3, 200])
def test_noise_with_heavy_tails_or_coarse_levels_is_left_alone(steps):
    rng = np.random.default_rng(0)

    def noisy():
        noise = rng.standard_t(5, (steps + 1, 3))
        states = np.c_[noise[:, 0], np.round(20 + 0.2 * noise[:, 1]), noise[:, 2].cumsum()]
        return episode(states.tolist(), rewards=(-(noise[1:, 0] ** 2)).tolist())

    screen = Screen(SPEC, [noisy() for _ in range(10)])
    assert all(screen.clean(it) is it for it in (noisy() for _ in range(100)))
