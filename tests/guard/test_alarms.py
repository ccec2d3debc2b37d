"""The guard notices a loop that behaves otherwise than in its trial, and only that."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from pisrl_torch.core.state import layout_of
from pisrl_torch.guard.calibration import Calibration
from pisrl_torch.guard.guard import on_trial
from pisrl_torch.policy.definition import TEACHER
from pisrl_torch.policy.plan import Plan
from pisrl_torch.policy.watch import Watch, from_version_3, unarmed
from pisrl_torch.storage.codec import decode, encode
from tests.guard.loops import (
    Pi,
    Vessels,
    calibrate,
    correction,
    episode_of,
    frozen,
    guarded,
    proportional,
    run,
    spec_of,
    travel,
)

SIGNALS = {
    "noisy": {},
    "two vessels": {"count": 2},
    "quantised": {"quantum": 0.005},
    "settling": {"noise": 0.0},
    "settling, quantised": {"noise": 0.0, "quantum": 0.01},
    "restless set-point": {"quantum": 0.003, "new_target_every": 25},
}
every_loop = pytest.mark.parametrize(
    ("teacher", "options"),
    [pytest.param(it, SIGNALS[name], id=name) for it in (proportional, Pi) for name in SIGNALS],
)


def first(trace, reason):
    return list(trace.reasons).index(reason)


@every_loop
@pytest.mark.slow
def test_false_alarms_cost_under_two_percent_of_the_gain(teacher, options):
    policy, plant = guarded(teacher, **options), Vessels(**{"new_target_every": 200} | options)
    silent = replace(policy, watch=unarmed(policy.watch, "max_repeats", "max_missed_move"))
    watched, bare, alone = (
        run(plant, teacher(), it, 800).errors.sum() for it in (policy, silent, TEACHER)
    )
    assert watched - bare < 0.02 * (alone - bare)


def test_the_rare_steps_of_a_coarse_sensor_are_no_swings():
    policy = guarded(proportional, 1.0, noise=0.004, quantum=0.1)
    plant = Vessels(noise=0.004, quantum=0.1, new_target_every=200)
    assert "swinging" not in run(plant, proportional(), policy, 3000).reasons


@every_loop
def test_a_frozen_reading_is_the_teachers_until_it_moves(teacher, options):
    trace = run(Vessels(**options), teacher(), guarded(teacher, **options), 30, sensor=frozen(1, 9))
    assert set(trace.reasons[4:9]) == {"stuck_reading"}
    assert trace.reasons[9] == "returning" and trace.reasons[-1] == ""


def test_a_reading_that_had_settled_is_stuck_once_it_ought_to_move():
    plant, policy = Vessels(noise=0.0), guarded(proportional, noise=0.0)

    def event(step):
        plant.target[:] = 0.6 if step < 200 else 0.7

    trace = run(plant, proportional(), policy, 220, sensor=frozen(190), event=event)
    assert 200 <= first(trace, "stuck_reading") < 206


@pytest.mark.parametrize("options", [{}, {"count": 2}, {"quantum": 0.005}])
@pytest.mark.parametrize("teacher", [proportional, Pi])
def test_more_delay_hands_over_and_ends_the_swings(teacher, options):
    policy = guarded(teacher, 5.0, **options)
    watched, bare, alone = (
        travel(run(Vessels(delay=2, **options), teacher(), it, 300).actions[-100:])
        for it in (policy, replace(policy, watch=None), TEACHER)
    )
    assert watched < 3 * alone < bare / 5


def test_a_swing_that_returns_is_waited_out_for_longer():
    policy = guarded(proportional, 5.0)
    blind = replace(policy.watch, plant_weights=0 * policy.watch.plant_weights)
    trace = run(Vessels(delay=3), proportional(), replace(policy, watch=blind), 4000)
    begins, ends, again = np.flatnonzero(np.diff(trace.reasons == "swinging"))
    assert begins < 60 and 900 < ends - begins < 1100 and again - ends < 100


@pytest.mark.parametrize("teacher", [proportional, Pi])
def test_a_changed_plant_is_the_teachers_until_it_is_as_before(teacher):
    plant = Vessels()

    def event(step):
        plant.gain = 0.6 if 50 <= step < 500 else 1.0

    trace = run(plant, teacher(), guarded(teacher), 650, event=event)
    assert 50 < first(trace, "plant_changed") < 65
    assert set(trace.reasons[65:540]) == {"plant_changed"} and trace.reasons[-1] == ""


@pytest.mark.parametrize(
    ("teacher", "noise"), [(proportional, 0), (proportional, 2e-3), (Pi, 2e-3)]
)
def test_a_retuned_teacher_is_noticed(teacher, noise):
    trace = run(Vessels(noise=noise), teacher(kp=1.3), guarded(teacher, noise=noise), 60)
    assert first(trace, "teacher_changed") < 25 and trace.reasons[-1] == "teacher_changed"


@pytest.mark.parametrize("change", ["plant_changed", "teacher_changed"])
@pytest.mark.parametrize("course", [lambda step: 1e-5 * (-1) ** step, lambda step: -1e-4])
def test_a_set_point_that_moves_at_every_sample_hides_no_change(change, course):
    def reasons(gain, kp):
        def event(step):
            plant.target += course(step)

        plant = Vessels(gain=gain)
        return set(run(plant, Pi(kp), guarded(Pi), 200, event=event).reasons)

    assert reasons(1.0, 0.6) == {""}
    assert change in (reasons(0.6, 0.6) if change == "plant_changed" else reasons(1.0, 1.3))


class OneTarget(Vessels):
    def reset(self, seed):
        super().reset(seed)
        self.target[:] = 0.6


@pytest.mark.parametrize("stored_version", [3, 4])
@pytest.mark.parametrize("teacher", [proportional, Pi])
def test_a_set_point_that_never_changed_may_change(teacher, stored_version):
    policy, plant = correction(1, 4.0), OneTarget()
    policy = calibrate(plant, teacher, policy).attach(policy, exploring=False)
    if stored_version == 3:
        new = "trim_rate", "washout", "set_point_model", "longest_swing", "dead_time"
        layout = layout_of(Watch)
        parts = {
            name: it for name, it in layout.entries_of(policy.watch).items() if name not in new
        }
        states = episode_of(plant, teacher(), Plan(TEACHER), 0).states
        policy = replace(
            policy, watch=Watch(**layout.attributes_from(from_version_3(parts, states)))
        )

    def event(step):
        plant.target[:] = 0.6 + 0.1 * (step > 10) + 1e-5 * (-1) ** step

    assert set(run(plant, teacher(), policy, 300, event=event).reasons) == {""}
    assert "teacher_changed" in run(plant, teacher(kp=1.5), policy, 300, event=event).reasons


@pytest.mark.parametrize("quantum", [0.0002, 0.005])
def test_a_quantised_sensor_may_come_to_rest_for_good(quantum):
    policy = guarded(Pi, noise=0.004, quantum=quantum)
    assert (
        "stuck_reading" not in run(Vessels(noise=0.0, quantum=quantum), Pi(), policy, 900).reasons
    )


def test_a_limit_cycle_is_a_swing_even_if_it_is_small_and_slow():
    policy = guarded(proportional, 1.0)
    watch = replace(policy.watch, max_swings=torch.tensor([12.0]), plant_weights=torch.zeros(3))

    def reasons(watch):
        def event(step):
            plant.level += 0.004 * np.sin(step / 6)

        plant = Vessels()
        return set(
            run(plant, proportional(), replace(policy, watch=watch), 900, event=event).reasons
        )

    assert "swinging" in reasons(watch) - reasons(replace(watch, longest_swing=torch.zeros(1)))


@pytest.mark.parametrize("value", [0.2, -9999.0])
def test_one_wild_reading_raises_no_alarm(value):
    def sensor(step, seen):
        return np.r_[value, seen[1:]] if step == 30 else seen

    trace = run(Vessels(), proportional(), guarded(proportional), 60, sensor=sensor)
    assert set(trace.reasons) <= {"", "unknown_state", "returning"} and trace.reasons[-1] == ""


@pytest.mark.parametrize("episode", [1, 7, 13])
def test_a_wild_or_frozen_reading_in_an_episode_does_not_widen_the_limits(episode):
    def sensor(seed, step, seen):
        if seed == 5 and step > 30:
            seen[0] = 0.6
        return np.r_[32767.0, seen[1:]] if (seed, step) == (episode, 20) else seen

    policy, clean = correction(1, 4.0), guarded(proportional).watch
    watch = calibrate(Vessels(), proportional, policy, sensor).attach(policy, False).watch
    assert watch.integral_rate == 0 and watch.max_repeats[0] == 2
    for name in "jump", "plant_weights", "teacher_weights", "dead_band", "max_plant_error":
        torch.testing.assert_close(getattr(watch, name), getattr(clean, name), rtol=0.4, atol=0)


def test_the_trial_sets_the_limits_and_leaves_the_candidate_as_it_was():
    plant, policy = Vessels(), correction(1, 4.0, -0.5)
    calibration = calibrate(plant, Pi, policy)
    explorer = calibration.attach(policy, exploring=True)
    for seed in range(20, 30):
        played = on_trial(calibration.attach(policy, exploring=False))
        episode = episode_of(plant, Pi(), Plan(played), seed)
        calibration = decode(*encode(calibration))
        calibration.observe(episode, exploring=False)
        for other in explorer, calibration.attach(policy, exploring=False):
            assert torch.equal(episode_of(plant, Pi(), Plan(other), seed).actions, episode.actions)


def test_exploration_noise_is_no_swing():
    policy = correction(1, 4.0)
    explorer = calibrate(Vessels(), Pi, policy).attach(policy, exploring=True)
    noise = 0.4 * torch.sin(torch.arange(60.0))[:, None]
    assert episode_of(Vessels(), Pi(), Plan(explorer, noise), 0).trust.min() == 1


@pytest.mark.parametrize("steps", [1, 2, 5])
def test_episodes_of_a_few_steps_give_a_usable_guard(steps):
    whole, policy = episode_of(Vessels(), Pi(), Plan(correction(1, 4.0)), 0), correction(1, 4.0)
    columns = {name: it[:steps] for name, it in vars(whole).items() if torch.is_tensor(it)}
    short = replace(whole, **columns | {"observations": whole.observations[: steps + 1]})
    calibration = Calibration(spec_of(Vessels()), [short])
    for exploring in True, False:
        calibration.observe(short, exploring)
    trace = run(Vessels(), Pi(), calibration.attach(policy, False), steps, seed=0)
    np.testing.assert_array_equal(trace.actions, short.actions)
