"""A hand-over is no worse than the teacher alone, whatever memory the teacher has."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from pisrl_torch.engines.stepper import Stepper
from pisrl_torch.policy.definition import TEACHER
from pisrl_torch.policy.plan import Plan
from tests.guard.loops import (
    Pi,
    Vessels,
    calibrate,
    correction,
    frozen,
    guarded,
    lost,
    proportional,
    run,
    spec_of,
)

UNCLAMPED, NARROW = partial(Pi, clamps=False), partial(Pi, limits=(0.1, 0.85))


class Scripted:
    """A teacher of one vessel, whose law may keep values in `self`."""

    def __init__(self, law):
        self.law, self.integral, self.kept, self.step = law, 0.45, 0.0, 0

    def __call__(self, seen, applied):
        self.step += 1
        return np.clip([self.law(self, seen[0], seen[1] - seen[0])], 0, 1)

    def pi(self, error, kp=0.6, ki=0.04):
        self.integral += ki * error
        return self.integral + kp * error

    def lagged(self, value, rate):
        self.kept += (value - self.kept) * (rate if self.step > 1 else 1)
        return self.kept

    def every_third(self, error):
        self.kept = self.pi(error, ki=0.12) if self.step % 3 == 1 else self.kept
        return self.kept


INTEGRATING = {
    "filtered PID": lambda it, y, e: it.pi(e) - 0.6 * (y - it.lagged(y, 0.3)),
    "gain-scheduled": lambda it, y, e: it.pi(e * (0.4 + y)) + 0.3 * y**0.5 - 0.2,
    "eight bits out": lambda it, y, e: round(255 * it.pi(e)) / 255,
    "dead band": lambda it, y, e: it.pi(e * (abs(e) > 0.02)),
    "slower sample": lambda it, y, e: it.every_third(e),
}
FORGETFUL = {
    "curved": lambda it, y, e: 0.45 + 0.3 * np.tanh(8 * e),
    "on and off": lambda it, y, e: 0.7 if e > 0 else 0.3,
    "filtered": lambda it, y, e: it.lagged(0.5 + 1.5 * e, 0.1),
    "clocked": lambda it, y, e: 0.5 + 0.15 * np.sin(it.step / 4) + 0.3 * e,
}


@pytest.mark.parametrize("name", INTEGRATING | FORGETFUL)
def test_an_integrator_is_told_from_other_teachers(name):
    integral_rate = guarded(
        partial(Scripted, (INTEGRATING | FORGETFUL)[name])
    ).watch.integral_rate.item()
    assert 0.03 < integral_rate < 0.13 if name in INTEGRATING else integral_rate == 0


def test_each_pi_gets_its_own_integral_rate_and_one_that_tracks_gets_none():
    teacher = partial(Pi, ki=np.array([0.04, 0.15, 0.04]), tracking=np.array([0, 0, 0.2]))
    integral_rate = guarded(teacher, count=3).watch.integral_rate
    np.testing.assert_allclose(integral_rate, [0.04 / 0.64, 0.15 / 0.75, 0], rtol=0.02)


class Metered(Vessels):
    """In place of the constant it reads the flow, which follows exactly from the valve."""

    def reset(self, seed):
        super().reset(seed)
        self.flow = 0.4

    def observe(self):
        return np.r_[super().observe()[:-1], self.flow]

    def step(self, action):
        self.flow += 0.5 * (self.gain * action[0] - self.flow)
        super().step(self.flow / self.gain)


def test_a_reading_of_the_actuator_is_not_taken_for_part_of_a_teacher_that_tracks():
    teacher, policy = partial(Pi, tracking=0.06), correction(1, 1.0)
    policy = calibrate(Metered(), teacher, policy).attach(policy, exploring=False)
    assert policy.watch.integral_rate == 0
    trace = run(Metered(gain=0.6), teacher(), policy, 60)
    assert set(trace.reasons) == {"", "plant_changed"}


def overflows(make_teacher, policy, start, spoil, **options):
    traces = (
        run(Vessels(**options), make_teacher(), policy, start + 30, seed, spoil(start, 10**9))
        for seed in range(4)
    )
    return sum(trace.levels.max() > 1 for trace in traces)


@pytest.mark.parametrize("spoil", [lost, frozen])
@pytest.mark.parametrize(
    ("teacher", "options"),
    [(Pi, {}), (UNCLAMPED, {"count": 2}), (NARROW, {}), (Pi, {"quantum": 0.005})],
)
def test_a_failed_sensor_overflows_no_more_than_under_the_teacher(teacher, options, spoil):
    policy = guarded(teacher, bias=-1.0, **options)  # holds the level low, and the PI fights that
    for start in 25, 60, 300:
        alone = overflows(teacher, TEACHER, start, spoil, **options)
        assert overflows(teacher, policy, start, spoil, **options) <= alone
    if spoil is lost:
        assert overflows(teacher, replace(policy, watch=None), 60, spoil, **options) > 2


def test_a_teacher_that_shuts_its_valve_for_a_lost_reading_is_obeyed_at_once():
    pi = Pi()

    def teacher(seen, applied):
        return pi(seen, applied) if np.isfinite(seen).all() else np.zeros(1)

    trace = run(Vessels(), teacher, guarded(Pi, bias=0.8), 70, sensor=lost(50, 70))
    assert trace.actions[49] - trace.teacher_action[49] > 0.2 and not trace.actions[50:].any()


@pytest.mark.parametrize("bias", [-1.0, 0.8])
@pytest.mark.parametrize("teacher", [Pi, UNCLAMPED, NARROW])
def test_after_a_long_run_the_teacher_follows_a_new_set_point_as_it_would_alone(teacher, bias):
    def error(policy):
        plant = Vessels()

        def event(step):
            plant.target[:] = 0.6 if step < 1500 else 0.75

        trace = run(plant, teacher(), policy, 1600, event=event, hand_over=range(1500, 1600))
        return trace.errors[1500:].sum()

    policy, alone = guarded(teacher, bias=bias), error(TEACHER)
    # The slow washout is sped up, so that these steps stand for 75,000.
    policy = replace(policy, watch=replace(policy.watch, washout=50 * policy.watch.washout))
    assert error(policy) < 1.2 * alone < error(replace(policy, watch=None)) / 2


class Motor(Vessels):
    """Observes speed, current and set-point. Its action's middle is zero volts."""

    def reset(self, seed):
        super().reset(seed)
        self.current = 0.0
        self.level -= 0.4
        self.target -= 0.5

    def observe(self):
        return np.array([*self.level, self.current, *self.target])

    def step(self, action):
        self.current += 0.3 * (8 * (2 * action[0] - 1 - self.level[0]) - self.current)
        self.level = 0.995 * self.level + 0.02 * self.current + self.rng.normal(0, 0.0002)


class Cascade:
    outer = inner = 0.0

    def __call__(self, seen, applied):
        speed, current, target = seen
        self.outer += 0.02 * (target - speed)
        error = np.clip(3 * (target - speed) + self.outer, -0.4, 0.4) - current
        self.inner += 0.015 * error
        return np.array([(1 + speed + 0.05 * error + self.inner) / 2])


def test_a_cascade_takes_over_without_a_surge_of_current():
    policy = correction(1, 0.0, bias=0.1)
    policy = calibrate(Motor(), Cascade, policy, noise=0.01).attach(policy, exploring=False)

    def surge(played):
        trace = run(Motor(), Cascade(), played, 230, hand_over=range(200, 230))
        return np.abs(trace.seen[200:, 1]).max()

    assert surge(policy) < 0.15 and surge(replace(policy, watch=None)) > 0.5


def test_a_teacher_without_memory_acts_alone_at_once_and_trust_comes_back_slowly():
    trace = run(Vessels(), proportional(), guarded(proportional), 80, hand_over=range(30, 60))
    corrections = (trace.actions - trace.teacher_action.astype("f4"))[:, 0]
    assert corrections[0] > 0.2, "an episode starts at full trust"
    assert not corrections[30:60].any()
    assert 0 < corrections[60] < 0.11 * 4 * (trace.seen[60, 1] - trace.seen[60, 0])
    assert list(trace.reasons[59:70]) == ["asked", *["returning"] * 9, ""]


@pytest.mark.parametrize("sensor", [None, frozen(50)])
@pytest.mark.parametrize("trimmed", [True, False])
def test_the_offset_only_shrinks_and_is_gone_in_five_integral_times(trimmed, sensor):
    policy = guarded(Pi, bias=0.8)
    policy = replace(
        policy, watch=replace(policy.watch, trim_rate=policy.watch.trim_rate * trimmed)
    )
    trace = run(Vessels(), Pi(), policy, 160, sensor=sensor, hand_over=range(50, 160))
    offsets = (trace.actions - trace.teacher_action.astype("f4"))[50:, 0]
    assert offsets[0] > 0.2 and (np.diff(offsets) < 1e-6).all() and not offsets[5 * 15 :].any()


def test_the_offset_gives_way_as_the_teacher_winds_up_on_a_stuck_reading():
    plant = Vessels()

    def event(step):
        plant.target[:] = 0.6 if step < 60 else 0.75

    trace = run(plant, Pi(), guarded(Pi, bias=0.8), 75, sensor=frozen(50), event=event)
    assert trace.teacher_action[-1] - trace.teacher_action[59] > 0.1
    assert trace.actions[-1] == pytest.approx(trace.actions[59], abs=0.005)


REWARDS = {
    "error": (True, lambda level, target, action: -abs(level - target)),
    "square and effort": (
        True,
        lambda level, target, action: -((level - target) ** 2) - 1e-4 * action,
    ),
    "level": (False, lambda level, target, action: level),
    "below the set-point": (False, lambda level, target, action: -abs(level - target + 0.08)),
}


@pytest.mark.parametrize("name", REWARDS)
def test_a_steady_correction_stays_only_if_the_reward_pays_for_it(name):
    (holds, reward), teacher = REWARDS[name], partial(Pi, tracking=0.06)
    policy = correction(1, 2.0, bias=-0.2)
    policy = calibrate(Vessels(), teacher, policy, reward=reward).attach(policy, exploring=False)
    offset = run(Vessels(), teacher(), policy, 600).errors[-100:].mean()
    assert offset < 0.005 if holds else offset > 0.06


def test_the_teachers_turn_on_a_plant_that_runs_on_is_a_hand_over():
    plant, teacher, errors = Vessels(), Pi(), []
    stepper = Stepper(spec_of(plant))
    plant.reset(1)
    for policy in (*[guarded(Pi, bias=-1.0)] * 3, TEACHER, TEACHER):
        stepper.begin(Plan(policy), seamless=True)
        for _ in range(60):
            plant.step(stepper.act(seen := plant.observe(), teacher(seen, None)))
            errors.append(abs(plant.target - plant.level))
        episode = stepper.end(plant.observe(), False, False)
        assert episode.policy_acted == (policy is not TEACHER)
    assert np.max(errors[180:]) < 0.03
