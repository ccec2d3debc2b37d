"""The four properties of docs/guard.md, on drawn loops. benchmarks.guard_properties draws more."""

from dataclasses import replace
from functools import cache
from random import Random

import numpy as np
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from benchmarks.drawn_loops import FAULTS, Loop
from benchmarks.guard_properties import ALARMS, false_alarms, leaves_an_offset, under_fault
from pisrl_torch.guard.integrator import reward_peaks_at_zero
from pisrl_torch.policy.plan import Plan

# Shrinking would calibrate hundreds of guards.
quick = settings(max_examples=6, derandomize=True, deadline=None, phases=[Phase.generate])
calibrated_once = cache(lambda loop: loop)
loops = st.randoms(use_true_random=True).map(lambda rng: calibrated_once(Loop.drawn(rng.random)))


@quick
@given(loops, st.sampled_from(FAULTS))
def test_the_teacher_gets_the_plant_back_and_a_hand_over_causes_no_failure(loop, fault):
    asked = under_fault(loop, "hand_over")
    assert asked.noticed and not (asked.resists or asked.extra_failure)
    assert not under_fault(loop, fault).resists


@quick
@given(loops)
def test_integral_action_survives_and_ordinary_service_raises_no_alarm(loop):
    assert not leaves_an_offset(loop) and not false_alarms(loop)


@settings(quick, max_examples=4)
@given(loops, st.sampled_from(["retuned", "stuck"]))
def test_a_wobbling_set_point_changes_no_alarm(loop, fault):
    def alarms(course):
        steps = loop.episode_steps
        trace = replace(loop, course=course).run(Plan(loop.policy), 4 * steps, fault, steps)
        return ALARMS & set(trace.reason)

    assert alarms("wobble") == alarms("steps") != set()


def test_a_reading_that_rests_through_the_dead_time_is_not_stuck():
    loop = Loop.drawn(Random(14401).random)
    assert loop.policy.watch.dead_time[0] == loop.dead_time == 4 and not false_alarms(loop)
    watch = replace(loop.policy.watch, dead_time=0 * loop.policy.watch.dead_time)
    vars(loop)["policy"] = replace(loop.policy, watch=watch)
    assert false_alarms(loop) == {"stuck_reading"}


def test_a_long_tail_of_errors_does_not_hide_that_the_reward_is_for_a_set_point():
    errors = np.random.default_rng(0).normal(1, 0.5, (2000, 1))
    errors[:120, 0] = -np.geomspace(0.05, 8, 120)
    assert reward_peaks_at_zero(errors, -np.abs(errors[:, 0])).all()
    assert not reward_peaks_at_zero(errors, -np.abs(errors[:, 0] - 1)).any()


def test_the_checks_fail_for_a_guard_without_its_trim_or_with_a_slow_release():
    loop = Loop(12, 2, 1, False, True, 3, 0.001, 0, 0.05, "steps", 0)
    untracked = replace(loop, tracking=False)
    for it, name, factor in (loop, "trim_rate", 0), (untracked, "integral_rate", 0.2):
        watch = replace(it.policy.watch, **{name: factor * getattr(it.policy.watch, name)})
        vars(it)["policy"] = replace(it.policy, watch=watch)
    assert leaves_an_offset(loop) and under_fault(untracked, "hand_over").resists
