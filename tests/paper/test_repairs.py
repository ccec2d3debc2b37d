"""Each of pisrl's repairs, and the parts that it shares with pisrl_plus."""

from dataclasses import replace

import pytest
import torch

from pisrl_torch import PisrlOptions
from pisrl_torch.core.seeding import generator, normals
from pisrl_torch.learning import parameters
from pisrl_torch.learning.base import Demonstrations
from pisrl_torch.learning.batching import run_alone
from pisrl_torch.learning.critic import Critic
from pisrl_torch.learning.natural_gradient import NaturalGradient, zero_network
from pisrl_torch.learning.step_cost import StepCost
from pisrl_torch.paper.pisrl import Pisrl
from pisrl_torch.paper.slopes import local_slope
from tests.learning.learner_kit import column, episode, setup_on_a_line, show


def improving(**options):
    """Cases at 0, 1 and 2, with actions 1, 2 and 3 and values 1, 4 and 2."""
    options = PisrlOptions(**{"critic": False, "gamma": 0.5, "trace": 1.0, "step": 0.25} | options)
    demos = Demonstrations(column([0, 1, 2]), column([1, 2, 3]))
    learner = Pisrl(setup_on_a_line(options, demos=demos, clone_episodes=0, value_episodes=1))
    show(learner, episode([0, 9], cases=[0]))
    learner.cases.values[:] = torch.tensor([1.0, 4.0, 2.0])
    learner.cases.uses[:] = torch.tensor([100.0, 200.0, 300.0])
    return learner


@pytest.mark.parametrize(
    ("options", "actions"),
    [
        ({"traces": False}, [1.1, 2, 3]),
        ({"traces": False, "partial_steps": False}, [1.4, 2, 3]),
        ({}, [1, 2, 3]),  # 1 + 0.5 * -4 is no advantage
    ],
)
def test_a_case_keeps_noise_that_helped(options, actions):
    learner = improving(**options)
    show(learner, episode([0, 1, 9], rewards=[0, 0], cases=[0, 1]), [0.4, 0.4])  # errors 1 and -4
    assert learner.cases.actions[:, 0].tolist() == pytest.approx(actions)
    assert learner.cases.values.tolist() == pytest.approx([0.9, 3.6, 2])  # they may fall too


def shift_all_actions(learner, by):
    learner.shared.fisher = torch.eye(len(learner.shared.network.readout), dtype=torch.float64)
    change = torch.zeros_like(learner.shared.network.readout)
    change[0] = by
    learner.shared.add(change)
    learner._apply_to_cases(change)


@pytest.mark.parametrize(("inheritance", "action"), [(True, 5.5), (False, 5)])
def test_a_new_case_inherits_the_gain(inheritance, action):
    learner = improving(inheritance=inheritance)
    shift_all_actions(learner, 0.5)
    show(learner, episode([7, 7.1, 9], [5, 6]))
    assert learner.cases.actions[:, 0].tolist() == [1.5, 2.5, 3.5, action]


@pytest.mark.parametrize(("retreat", "first"), [(True, 1.4), (False, 1.5)])
def test_a_failure_takes_back_a_fifth_of_the_gain(retreat, first):
    learner = improving(retreat=retreat)
    shift_all_actions(learner, 0.5)
    assert show(learner, episode([0, 9], cases=[0], failed=True)) == 0
    assert learner.cases.actions[0, 0] == pytest.approx(first)


@pytest.mark.parametrize(
    ("fading", "uses"), [(True, [99, 198, 297, 198]), (False, [100, 200, 300, 0])]
)
def test_uses_fade_and_a_new_case_starts_at_their_mean(fading, uses):
    learner = improving(fading_uses=fading)
    show(learner, episode([7, 9]))
    assert learner.cases.uses.tolist() == pytest.approx(uses)


@pytest.mark.parametrize("steady", [True, False])
def test_one_lucky_return_closes_only_the_papers_gate(steady):
    learner = improving(steady_gate=steady)
    for total in (10, 11, 9, 50, 10):
        show(learner, episode([0, 9], rewards=[total], cases=[0]))
    assert bool(show(learner, episode([1, 9], rewards=[10], cases=[1]))) == steady
    assert not show(learner, episode([2, 9], rewards=[3], cases=[2]))


def test_the_slope_within_cells_is_the_teachers_gain():
    states = normals(generator(0), 301, 2)
    gains = column([2.0, -1.0])
    seen = episode(states.tolist(), (states[:-1] @ gains + 7).tolist())
    torch.testing.assert_close(local_slope([seen], torch.ones(2), 0.5), gains, atol=0.02, rtol=0)


@pytest.mark.parametrize("damping", [1, 4])
def test_a_shared_step_follows_the_scores_and_damps_only_its_slope(damping):
    states = torch.linspace(-1, 1, 201)[:, None] * 3**0.5  # mean 0, variance 1
    change = NaturalGradient(zero_network(states, torch.ones(1), 1, 0, generator(0)), damping)
    step = run_alone(change.step(states, 0.2 + 0.1 * states, states[:1], torch.tensor([2.0]), 0.5))
    assert step[:, 0].tolist() == pytest.approx([0.2, 0.1 / damping], rel=0.04)
    assert change.slope_of(step).item() == pytest.approx(step[1].item())


def test_a_shared_step_is_at_most_one_sigma_long():
    states = normals(generator(0), 200, 3)
    change = NaturalGradient(zero_network(states, torch.ones(3), 1, 6, generator(0)), 1)
    run_alone(change.step(states, torch.full((200, 1), 50.0), states, torch.tensor([0.1]), 1.0))
    assert change.network(states).square().mean().sqrt() == pytest.approx(0.1, rel=0.01)


def halving(start):
    states = [start / 2**step for step in range(21)]
    return episode(states, rewards=[-(x**2) for x in states[:-1]], terminal=False)


def test_the_critic_finds_a_known_value_function_and_what_beat_it():
    starts = torch.linspace(-2, 2, 100)[torch.randperm(100, generator=torch.manual_seed(0))]
    critic = Critic(0.8, [halving(start) for start in starts.tolist()], generator(0))
    # V(x) = -x^2 / (1 - 0.8 / 4)
    assert critic.values(column([0, 1, -1.5])).tolist() == pytest.approx(
        [0, -1.25, -2.8125], abs=0.05
    )
    shortcut = episode([1, 0, 0], rewards=[-1, 0], terminal=False)
    assert run_alone(critic.advantages(shortcut, 0.0)).tolist() == pytest.approx(
        [0.25, 0], abs=0.05
    )
    assert run_alone(critic.advantages(replace(shortcut, failed=True, terminal=True), 0.0))[1] < -5


def timed(rng, effort=0.0):
    states, actions = normals(rng, 51), normals(rng, 50)
    rewards = -0.1 + 0.1 * normals(rng, 50) - effort * actions.square()
    rewards[20], rewards[-1] = 3, 10
    return episode(states.tolist(), actions.tolist(), rewards.tolist())


def test_pure_noise_on_a_step_cost_is_removed_and_events_stay():
    rng = generator(0)
    rewards = StepCost([timed(rng) for _ in range(40)]).rewards(timed(rng))
    assert rewards[[0, 19, 20, 48, 49]].tolist() == pytest.approx(
        [-0.1, -0.1, 3, -0.1, 10], abs=0.01
    )


def test_rewards_are_left_alone_once_an_action_explains_them():
    rng = generator(0)
    step_cost = StepCost([timed(rng) for _ in range(40)])
    for _ in range(90):
        step_cost.watch(last := timed(rng, effort=0.02))
    assert torch.equal(step_cost.rewards(last), last.rewards)


def test_only_an_undisturbed_axis_is_scaled_by_its_size():
    rng = generator(0)
    drift = torch.linspace(-0.01, 0.01, 51)
    columns = [[normals(rng, 51), 1 + drift, 300 + normals(rng, 51)] for _ in range(20)]
    scale = parameters.padded_scale([episode(torch.stack(c, 1).tolist()) for c in columns])
    assert (1 / scale).tolist() == pytest.approx([1, 0.1, 4], rel=0.06)


def test_shrinking_at_far_states_hardly_changes_the_usual_ones():
    states = normals(generator(0), 200, 1)
    change = NaturalGradient(zero_network(states, torch.ones(1), 1, 0, generator(0)), 1)
    run_alone(change.step(states, torch.zeros(200, 1), states, torch.ones(1), 1.0))
    change.add(column([1.0, 0.1]))
    change.shrink_at(column([50.0]), states)
    at_home, far_out = change.network(column([0.0, 50.0]))[:, 0].tolist()
    assert at_home == pytest.approx(1, abs=0.05)
    assert abs(far_out) < 0.3  # from 6


@pytest.mark.parametrize(("focus", "ratio"), [(False, 2), (True, 8)])
def test_focus_gives_a_step_of_the_same_length_to_the_clearest_action(focus, ratio):
    states = normals(generator(0), 50, 1)
    smooth = NaturalGradient(
        zero_network(states, torch.ones(1), 2, 0, generator(0)), 1, focus=focus
    )
    scores = torch.tensor([[0.2, 0.1]]).repeat(50, 1)
    constants = run_alone(smooth.step(states, scores, states, torch.ones(2), 1.0))[0]
    assert constants[0] / constants[1] == pytest.approx(ratio, rel=1e-4)
    assert constants.norm() == pytest.approx(0.05**0.5, rel=0.01)


@pytest.mark.parametrize(
    ("actions", "terminal", "option", "linear"),
    [
        ([1, 3, 5, 7], False, True, True),
        ([1, 3, 5, 7], False, False, False),
        ([1, 3, 5, 7], True, True, False),
        ([1, 3, 3, 1], False, True, False),
    ],
)
def test_shared_steps_are_linear_where_a_linear_teacher_holds_a_state(
    actions, terminal, option, linear
):
    teacher = [episode([0, 1, 2, 3, 4], actions, terminal=terminal)] * 2
    learner = Pisrl(setup_on_a_line(PisrlOptions(linear_steps=option), teacher))
    assert (learner.shared.network.hidden.shape[1] == 0) == linear


def test_a_linear_step_shifts_the_action_without_a_slope_though_the_state_has_drifted():
    states = normals(generator(0), 500, 1)
    states -= states.mean()

    def slope_after_drift(linear):
        network = zero_network(states, torch.ones(1), 1, 0, generator(0))
        smooth, push = NaturalGradient(network, 1, linear), torch.full((500, 1), 0.1)
        run_alone(smooth.step(states, push, states, torch.ones(1), 1.0))
        constant, slope = run_alone(smooth.step(states + 1, push, states, torch.ones(1), 1.0))
        return abs(slope / (constant + slope))

    assert slope_after_drift(linear=True) < 0.01 < 0.2 < slope_after_drift(linear=False)


def test_the_critic_of_a_saved_policy_is_fitted_to_that_policys_states():
    start = improving().policy()
    learner = Pisrl(setup_on_a_line(PisrlOptions(), start=start, value_episodes=2))
    teachers = learner.critic.values.learned.centre.clone()
    show(learner, episode([40, 41, 42, 43], rewards=[1, 2, 3]))
    assert torch.equal(learner.critic.values.learned.centre, teachers)
    show(learner, episode([90, 91, 92, 93], rewards=[1, 2, 3], failed=True))
    assert learner.critic.values.learned.centre.tolist() == [41]
    assert learner.start_episodes is None


def test_a_new_case_inherits_what_a_saved_policy_had_learned():
    learner = Pisrl(setup_on_a_line(PisrlOptions(), start=improving().policy(), value_episodes=1))
    states, teacher = [0.0, 1, 2, 3], column([0.0] * 3)
    show(learner, episode(states, [0.7] * 3, cases=[0, 1, 2], teacher_actions=teacher))
    show(learner, episode([0.5, 1.5, 2.5, 3.5], [0.0] * 3), noise=[0.0] * 10)
    assert learner.cases.actions[3:, 0].tolist() == pytest.approx([0.7] * 3, abs=0.05)
