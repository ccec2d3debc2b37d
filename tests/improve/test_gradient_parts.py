"""The known space, the exploration and the validation of the gradient update."""

import pytest
import torch

from pisrl_torch import PlusOptions
from pisrl_torch.core.seeding import generator, normals
from pisrl_torch.guard.known_space import KnownSpace
from pisrl_torch.improve.gradient.exploration import Exploration
from pisrl_torch.improve.gradient.validation import Validation, Validator
from pisrl_torch.improve.settings import GradientSettings
from pisrl_torch.learning.base import Demonstrations
from tests.learning.learner_kit import column, episode, setup_on_a_line

GRADIENT = GradientSettings()
TEACHER = [episode([-1, 1, 0], [-0.1, 0.1]), episode([1, -1, 0], [0.1, -0.1])]  # spreads 1 and 0.1


def known_space(**settings):
    setup = setup_on_a_line(PlusOptions(), TEACHER, theta=0.5, **settings)
    return KnownSpace(setup, setup.demos, 100)


def states_of(known):
    return sorted(known.cases.states[:, 0].tolist())


def test_the_known_space_starts_from_the_teacher_and_a_log():
    demos = Demonstrations(column([4, 4.25]), column([0, 0]))
    assert states_of(known_space()) == [-1, 1]
    assert states_of(known_space(demos=demos)) == [-1, 1, 4]


@pytest.mark.parametrize(("calm", "states"), [(True, [-1, 1, 3]), (False, [-1, 1])])
def test_only_calm_episodes_make_states_known(calm, states):
    known = known_space()
    known.learn(episode([1, 3, 3.25, 0], cases=[1, -1, -1]), calm)
    assert states_of(known) == states


def test_a_full_base_forgets_the_case_met_longest_ago_however_often_it_was_met():
    known = known_space(eta=2)
    known.learn(episode([-1] * 10, cases=[0] * 9), True)
    known.learn(episode([1, 3, 0], cases=[1, -1]), True)
    assert states_of(known) == [1, 3]


def test_danger_marks_rise_towards_the_failure_fade_with_safe_visits_and_outlast_a_rollback():
    known = known_space()
    before = known.cases.copy()
    known.learn(episode([8, 0]), True)
    known.mark_failure(episode([2, 3, 4], failed=True))
    assert known.cases.dangers.tolist() == pytest.approx([0, 0, 0, 0.9, 1])
    known.learn(episode([2, 0], cases=[3]), True)
    known.restore(before, 0.5)
    assert states_of(known) == [-1, 1, 2, 3]
    assert known.cases.dangers.tolist() == pytest.approx([0, 0, 0.9 * 0.97, 1])


def exploration(**settings):
    tuner = Exploration(setup_on_a_line(PlusOptions(), TEACHER, **settings), GRADIENT)
    for total in (10, 11, 9, 10, 10.5):
        assert tuner.after_safe_episode(episode([0, 0], rewards=[total], cases=[0]))
    return tuner


@pytest.mark.parametrize(
    "near_miss",
    [episode([0, 0], rewards=[2], cases=[0]), episode([0, 0], rewards=[10], cases=[-1])],
    ids=["return", "teacher"],
)
def test_a_near_miss_narrows_the_noise_and_calm_widens_it_again(near_miss):
    tuner = exploration()
    assert tuner.sigma.item() == pytest.approx(0.13)
    assert not tuner.after_safe_episode(near_miss)
    assert tuner.sigma.item() == pytest.approx(0.13 * 0.8)
    tuner.after_safe_episode(episode([0, 0], rewards=[10], cases=[0]))
    assert tuner.sigma.item() == pytest.approx(0.13 * 0.8 * 1.02)


def test_a_failure_halves_the_noise_and_a_quick_second_one_blames_the_current_policy():
    tuner = exploration()
    assert [tuner.after_failure(), tuner.after_failure()] == [False, True]
    assert tuner.sigma.item() == pytest.approx(0.13 / 4)


@pytest.mark.parametrize(
    ("cost", "sigma", "settles_at"), [(0, None, 0.3), (0.5, None, 0.13 / 3), (0, 0.02, 0.02)]
)
def test_free_noise_widens_up_to_its_limit_and_costly_noise_narrows(cost, sigma, settles_at):
    tuner, noise = exploration(sigma=sigma), normals(generator(0), 2000, 1)
    for _ in range(50):
        tuner.tune(noise, -cost * (noise[:, 0].square() - 1), 1)
    assert tuner.sigma.item() == pytest.approx(settles_at)


def test_noise_that_is_still_free_at_its_limit_is_held_and_scored_once_a_draw():
    tuner, noise = exploration(), normals(generator(0), 2000, 1)
    tuner.allow(torch.tensor([100.0]))
    assert len(tuner.draw(40, generator(1)).unique()) == 40
    for _ in range(200):
        tuner.tune(noise, torch.zeros(2000), 1)
    assert tuner.sigma.item() == pytest.approx(tuner.limit.item())
    held = tuner.draw(40, generator(1))
    draws, lengths = held.unique_consecutive(return_counts=True)
    assert set(lengths[1:-1].tolist()) == {4}
    scored = tuner.first_steps(held)
    assert scored[scored != 0].tolist() == draws.tolist()
    assert tuner.first_steps(held[:1]).equal(held[:1])  # an episode may be shorter than a hold


def test_a_given_sigma_is_never_held():
    tuner, noise = exploration(sigma=0.02), normals(generator(0), 2000, 1)
    tuner.allow(torch.tensor([100.0]))
    for _ in range(200):
        tuner.tune(noise, torch.zeros(2000), 1)
    assert len(tuner.draw(40, generator(1)).unique()) == 40


def test_failures_as_frequent_as_the_teachers_do_not_blame_the_current_policy():
    tuner = exploration()
    tuner.after_teacher_episode(episode([0, 0], failed=True))
    assert [tuner.after_failure(), tuner.after_failure()] == [False, False]


def trial(mean, starts=(0, 0, 0, 0)):
    starts = column(starts)
    return Validation(starts, torch.tensor([-1.0, 1, 1, -1]).double() + mean + 10 * starts[:, 0])


def ease(starts):
    return starts[:, 0]


def test_the_current_policy_is_replaced_unless_the_trial_is_clearly_worse():
    validator = Validator(trial(0), "first", GRADIENT)
    assert not validator.judge("worse", trial(-5), ease)
    assert validator.judge("alike", trial(0.5), ease) and not validator.beats_teacher
    assert validator.judge("better", trial(10), ease) and validator.beats_teacher
    assert validator.judge("nearly", trial(8.5), ease)
    assert not validator.judge("slipping", trial(7), ease)  # the bar stayed at 10
    assert validator.current == "nearly"


def test_reverting_goes_back_as_far_as_the_teacher():
    validator = Validator(trial(0), "first", GRADIENT)
    validator.judge("second", trial(10), ease)
    validator.judge("third", trial(20), ease)
    seen = []
    for _ in range(3):
        validator.revert(ease)
        seen.append((validator.current, validator.beats_teacher))
    assert seen == [("second", True), ("first", False), ("first", False)]


@pytest.mark.parametrize(
    ("gain", "starts", "proven"), [(0, (4, 5, 6, 7), False), (3, (-3, -2, -1, 0), True)]
)
def test_easy_starts_prove_nothing_and_hard_ones_hide_nothing(gain, starts, proven):
    validator = Validator(trial(0, (0, 1, 2, 3)), "first", GRADIENT)
    assert validator.judge("candidate", trial(gain, starts), ease)
    assert validator.beats_teacher == proven


def test_a_gain_too_small_for_a_few_episodes_is_proven_by_more_of_the_teachers():
    validator = Validator(trial(0), "first", GRADIENT)
    for _ in range(8):
        validator.judge("slightly better", trial(1), ease)
    assert validator.wants_evidence and not validator.beats_teacher
    for _ in range(10):
        validator.watch_teacher(trial(0))
    validator.judge("slightly better", trial(1), ease)
    assert validator.beats_teacher and not validator.wants_evidence
