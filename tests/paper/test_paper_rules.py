"""The paper's equations and figures, on cases small enough to work out on paper."""

import pytest
import torch

from pisrl_torch import LiteralOptions
from pisrl_torch.core.seeding import generator
from pisrl_torch.learning import equations
from pisrl_torch.learning.base import Demonstrations
from pisrl_torch.paper.figure_8_improvement import PisrlLiteral
from pisrl_torch.policy.cases import CaseBase
from tests.learning.learner_kit import column, episode, setup_on_a_line, show

HALVES = LiteralOptions(gamma=0.5, alpha=0.5)


def test_equation_4_takes_sigma_as_a_standard_deviation():
    noise = equations.gaussian_noise(torch.tensor([0.1, 2.0]), 20_000, generator(0))
    assert noise.std(0).tolist() == pytest.approx([0.1, 2.0], rel=0.02)
    assert noise.mean(0).abs().max() < 0.04


def test_equation_5_pools_the_steps_of_all_trajectories():
    first, second = column([[0, 0], [3, 4], [3, 5]]), column([[9, 9], [9, 12]])
    assert equations.mean_step_distance([first, second]) == pytest.approx((5 + 1 + 3) / 3)


def test_equation_6_adds_the_largest_deviation_of_each_step():
    first, others = column([0, 1, 2]), [column([0, 1.6, 2.1]), column([0, -0.1, 2.9, 7])]
    assert equations.case_limit([first, *others], 0.5) == 3 + 0 + 2 + 1


def test_auto_takes_theta_and_eta_from_the_teacher():
    teacher = [episode([0, 2, 4, 6]), episode([5, 7, 9, 11])]
    learner = PisrlLiteral(setup_on_a_line(HALVES, teacher, theta="auto", eta="auto"))
    assert (learner.theta, learner.eta) == (2, 3 + 3 * 2)


def test_returns_and_td_errors():
    rewards = torch.tensor([1.0, 2.0, 4.0])
    assert equations.discounted_sums(rewards, 0.5).tolist() == [3, 4, 4]
    assert equations.td_errors(rewards, torch.tensor([1.0, 2, 8, 0]), 0.5).tolist() == [1, 4, -4]


@pytest.mark.parametrize(
    ("total", "best", "passes"),
    [(96, 100, True), (94, 100, False), (-104, -100, True), (-106, -100, False)],
)
def test_the_gate_is_a_share_of_the_best_return_of_either_sign(total, best, passes):
    assert equations.passes_gate(total, best, 0.05) == passes


def test_eviction_takes_the_least_used_and_of_those_the_oldest():
    cases = CaseBase(torch.ones(1), 1)
    cases.add(column([0, 1, 2, 3, 4]), torch.zeros(5, 1), uses=torch.tensor([2.0, 1, 5, 1, 0]))
    equations.evict_least_used(cases, 3)
    assert sorted(cases.states[:, 0].tolist()) == [0, 2, 3]


def test_figure_6_stores_unknown_states_and_counts_uses_of_new_cases():
    learner = PisrlLiteral(setup_on_a_line(HALVES, eta=2))
    # Steps 0, 2 and 3 are unknown. Step 1 meets the case of step 0, and step 4 that of step 3.
    show(learner, episode([0, 0.1, 1, 2, 2.1, 3], [5, 5, 6, 7, 7], cases=[-1, 0, -1, -1, 3]))
    assert learner.cases.states[:, 0].tolist() == [0, 2]
    assert learner.cases.actions[:, 0].tolist() == [5, 7]
    assert learner.cases.uses.tolist() == [1, 1]


def test_cloning_ends_once_the_teacher_is_rarely_asked():
    learner = PisrlLiteral(setup_on_a_line(HALVES))
    show(learner, episode([0, 1]))
    for _ in range(10):
        assert learner.phase == "clone"  # the first episode is still among the last ten
        show(learner, episode([0, 1], cases=[0]))
    assert learner.phase == "value"


def seeded(**settings):
    demos = Demonstrations(column([0, 0.2, 1, 2]), column([1, 9, 2, 3]))
    return PisrlLiteral(setup_on_a_line(HALVES, demos=demos, clone_episodes=0, **settings))


def test_a_log_gives_a_case_for_each_row_that_is_not_yet_known():
    assert seeded().cases.actions[:, 0].tolist() == [1, 2, 3]


def test_figure_7_averages_first_visit_returns():
    learner = seeded(value_episodes=2)
    show(learner, episode([0, 1, 0, 9], rewards=[1, 2, 4], cases=[0, 1, 0]))  # returns 3, 4, 4
    show(learner, episode([0, 9], rewards=[7], cases=[0]))
    assert learner.cases.values.tolist() == [5, 4, 4.5]  # the unvisited case gets the mean
    assert learner.phase == "improve"


@pytest.fixture
def improving():
    learner = seeded(value_episodes=1)
    show(learner, episode([0, 9], cases=[0]))
    learner.cases.values[:] = torch.tensor([1.0, 4.0, 2.0])
    return learner


def test_figure_8_replaces_by_the_sign_of_the_td_error_and_adds_unknown_states(improving):
    # The values met are 1, 4 and 2 (the unknown state's return), so the errors are 2 and -2.
    played = episode([0, 1, 5, 9], [1.5, 2.5, 8], [1, 1, 2], cases=[0, 1, -1])
    assert show(improving, played) == 2
    assert improving.cases.states[:, 0].tolist() == [0, 1, 2, 5]
    assert improving.cases.actions[:, 0].tolist() == [1.5, 2, 3, 8]
    assert improving.cases.values.tolist() == [2, 4, 2, 2]


def test_figure_8_learns_nothing_from_an_episode_outside_the_gate(improving):
    show(improving, episode([0, 9], [1.5], [100], cases=[0]))
    assert show(improving, episode([1, 5, 9], [7, 7], [90, 0], cases=[1, -1])) == 0
    assert improving.cases.actions[:, 0].tolist() == [1.5, 2, 3]
