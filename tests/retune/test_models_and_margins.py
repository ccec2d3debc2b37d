from dataclasses import replace

import control
import numpy as np
import pytest

from pisrl_torch.control.blocks import RunningBlocks
from pisrl_torch.control.model import INTEGRATOR, Path, Record
from pisrl_torch.retune.identification import Regression
from pisrl_torch.retune.margins import FrequencyResponse
from pisrl_torch.retune.objective import Objective
from pisrl_torch.retune.replay import Replay
from pisrl_torch.retune.tuner import simc
from tests.retune.kit import pid_blocks

s = control.tf("s")


def recorded(plant, delay, seed, kp=0.0, steps=200, noise=0.02):
    """A square wave into a python-control `plant`, under proportional feedback and a drift."""
    rng, system = np.random.default_rng(seed), control.c2d(control.ss(plant), 1)
    wave = (-1.0) ** np.cumsum(rng.random(steps) < 0.06)
    state, seen, actions = np.zeros(system.nstates), [0.0], np.zeros(steps)
    drift = np.cumsum(rng.normal(0, noise / 3, steps)) + rng.normal(0, noise, steps)
    for now in range(steps):
        actions[now] = wave[now] - kp * seen[-1]
        state = system.A @ state + system.B[:, 0] * (actions[now - delay] if now >= delay else 0)
        seen.append((system.C @ state)[0] + drift[now])
    return Record(np.array(seen)[:, None], actions[:, None], np.zeros(1))


@pytest.mark.parametrize(
    ("plant", "delay", "gain", "lags", "lead"),
    [
        (-2 / (12 * s + 1), 5, -2, [12], 0),
        (3 / (20 * s + 1) / (6 * s + 1), 2, 3, [20, 6], 0),
        (0.1 / s / (4 * s + 1), 3, 0.1 * INTEGRATOR, [INTEGRATOR, 4], 0),
        (2 * (1 - 8 * s) / (15 * s + 1) / (4 * s + 1), 1, 2, [15, 4], -8),
        (1 / (36 * s**2 + 2.4 * s + 1), 1, 1, [6, 6], 0),
    ],
    ids=["reverse", "two lags", "integrating", "inverse", "oscillating"],
)
def test_a_path_is_found_under_feedback_and_holds_on_fresh_data(plant, delay, gain, lags, lead):
    *fitted, fresh = (recorded(plant, delay, seed, 0.2 * np.sign(gain)) for seed in range(3))
    fit = Regression(fitted, 0).fit(0)
    (path,) = fit.paths
    assert path.gain == pytest.approx(gain, rel=0.1)
    assert sorted(path.lags, reverse=True) == pytest.approx(lags, rel=0.25)
    assert (path.delay, path.lead) == pytest.approx((delay, lead), abs=1.0)
    assert Regression([fresh], 0).check(fit).passed


def test_the_check_fails_for_another_plant_and_too_little_signal():
    def check(fitted_on, checked_on, noise=0.02):
        fit = Regression([recorded(fitted_on, 2, 0, noise=noise)], 0).fit(0)
        return Regression([recorded(checked_on, 2, 1, noise=noise)], 0).check(fit)

    lag = 1 / (10 * s + 1)
    assert check(lag, 2 * lag).mismatch == pytest.approx(1, abs=0.15)
    assert not check(lag, 1 / (9 * s**2 + s + 1)).passed
    assert check(lag, lag, noise=3.0).is_too_weak


def test_a_value_that_the_action_moves_is_no_load():
    record = recorded(1 / (5 * s + 1), 0, 0)
    load = np.cumsum(np.random.default_rng(0).normal(size=len(record.observations)))
    record = record._replace(observations=np.column_stack([record.observations, load]))
    assert [Regression([record], at).is_moved_by_actions() for at in (0, 1)] == [True, False]


@pytest.mark.parametrize("gains", [(1.5, 0.1, 0), (2.0, 0.15, 3.0), (0.5, 0, 0)])
def test_margins_are_those_of_python_control(gains):
    blocks, z = pid_blocks(gains), control.tf([1, 0], [1], 1)
    (kp, ki, kd), keeps = gains, blocks.loops[0].smoothing
    law = kp + kd * (1 - keeps) * (z - 1) / (z - keeps) + (ki / (z - 1) if ki else 0)
    loop = law * control.c2d(1.2 / (14 * s + 1) / (3 * s + 1), 1) / z**4
    response = control.frequency_response(loop, np.linspace(1e-3, 3.1, 3000))
    gain, phase, nearest, _, crossover, _ = control.stability_margins(response)
    model = (Path(0, 0, 1.2, (14.0, 3.0), 4.0),)
    (found,) = FrequencyResponse(model, blocks).margins(blocks)
    delay = np.radians(phase) / crossover if ki else np.inf
    assert found == pytest.approx((1 / nearest, gain, delay), rel=0.01)


@pytest.mark.parametrize(
    ("paths", "gains"),
    [
        ([(0, 0, 1.0)], [(30.0, 0.1, 0)]),
        ([(0, 0, -1.0)], [(0.1, 0.001, 0)]),
        ([(0, 0, 1.0), (1, 0, 2.0), (0, 1, 2.0), (1, 1, 1.0)], [(0.1, 0.001, 0)] * 2),
    ],
    ids=["high gain", "wrong sign", "wrong pairing"],
)
def test_an_unstable_loop_has_no_margin_however_far_it_keeps_from_minus_one(paths, gains):
    model, blocks = tuple(Path(*it, (10.0,), 3.0) for it in paths), pid_blocks(*gains)
    assert FrequencyResponse(model, blocks).margins(blocks)[0] == (np.inf, 0, 0)


def test_simc_gives_the_textbook_gains():
    (loop,) = simc((Path(0, 0, 2.0, (50.0,), 4.5),), pid_blocks((1, 0, 0), dt=3.0)).loops
    assert (loop.kp, loop.kp / loop.ki) == pytest.approx((50 / 2 / 10, 3 * 40))


def test_blocks_without_extras_are_a_textbook_pid_also_at_a_bound_and_without_a_reading():
    blocks = pid_blocks((2.0, 0.3, 1.5), dt=0.5)
    blocks = replace(blocks, loops=(replace(blocks.loops[0], bias=0.2, low=-1.0, high=1.0),))
    seen = np.random.default_rng(0).normal(size=(60, 1))
    seen[20:23] = np.nan
    (loop,), running, applied = blocks.loops, RunningBlocks(blocks, 1), np.array([np.nan])
    integral, asked, slope, last = 0.2, 0.2, 0.0, np.nan
    for row in seen:
        if np.isfinite(error := loop.setpoint - row[0]):
            integral += loop.tracking * (np.clip(asked, -1, 1) - asked)
            if np.isfinite(last):
                slope += (1 - loop.smoothing) * ((row[0] - last) / 0.5 - slope)
            asked = loop.kp * error + integral - loop.kd * slope
            integral += loop.ki * error * 0.5
        applied, last = running.act(row, applied), row[0]
        assert applied == pytest.approx([np.clip(asked, -1, 1)])


def test_a_replay_predicts_what_other_gains_do_under_the_same_disturbances():
    path, load = (
        Path(0, 0, 1.5, (8.0,), 2.3),
        np.repeat(np.random.default_rng(0).normal(size=4), 25),
    )

    def played(blocks):
        running, seen, actions = RunningBlocks(blocks, 1), [0.0], np.zeros(100)
        for now in range(100):
            actions[now] = running.act(np.array(seen[-1:]), np.array([np.nan]))[0]
            seen.append(path.filter()(actions)[now] + load[now])
        return Record(np.array(seen)[:, None], actions[:, None], np.zeros(1))

    old, new = pid_blocks((0.2, 0.01, 0)), pid_blocks((1.0, 0.15, 0.5))
    replayed = Replay([played(old)], (path,), old)(new.tables())
    assert replayed.actions == pytest.approx(played(new).actions)


def test_the_objective_follows_a_reward_that_it_can_explain_and_else_the_error():
    rng, blocks = np.random.default_rng(0), pid_blocks((1, 0, 0))
    seen, actions = rng.normal(size=(2001, 1)), rng.normal(size=(2000, 1))
    moves = np.diff(actions[:, 0], prepend=actions[0])
    paid = Record(seen, actions, np.zeros(1), -(seen[1:, 0] ** 2) - 0.5 * abs(moves))
    objective, one = Objective([paid], blocks), np.ones((1, 1))
    rest = objective(0 * one, 0 * one, 0 * one)
    assert objective(1.5 * one, 0 * one, 0 * one) - rest == pytest.approx(2.25, rel=0.2)
    assert objective(0 * one, 0 * one, 2 * one) - rest == pytest.approx(1.0, rel=0.2)
    assert not Objective([paid._replace(rewards=rng.normal(size=2000))], blocks).follows_reward
