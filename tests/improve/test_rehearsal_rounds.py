"""Single rounds of the rehearsal: what they predict, what they keep, and what they refuse."""

import copy

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_leaves, tree_map_only

from pisrl_torch.improve.rehearsal import models, policy_search
from pisrl_torch.improve.rehearsal.rollout import Simulator
from pisrl_torch.improve.rehearsal.tracking import find_errors, named_pairs
from pisrl_torch.learning.base import Demonstrations
from pisrl_torch.learning.batching import stacked
from pisrl_torch.plants.base import Spec
from tests.improve.rehearsal_kit import STEPS, Bench, Tank, play
from tests.meta_device import META, Traffic


@pytest.fixture(scope="module")
def first_round():
    return Bench().round()


@pytest.fixture
def bench(first_round):
    """With a change that awaits its check."""
    return copy.deepcopy(first_round)


@pytest.mark.parametrize("wrong_by", [1.0, -0.5])
def test_the_recorded_actions_give_the_recorded_episodes_back_whatever_the_models(bench, wrong_by):
    call, chosen = bench.calls[models.select]
    _, problem, actor, recorded = call.arguments
    chosen = type(chosen)(*(it._replace(linear=wrong_by * it.linear) for it in chosen))
    simulator = Simulator(stacked([problem._replace(models=chosen)]), bench.update.settings)
    outcome = simulator.roll_out(stacked([actor.scaled(0)]), stacked([recorded]))
    dataset = bench.update.dataset
    numbers = (recorded.starts - (problem.rows.size - dataset.rows.size)) // STEPS
    real = np.array([bench.played[it].total_reward / STEPS for it in numbers])
    assert len(set(real)) > 5 and outcome.deviation.max() < 1e-3
    for member in outcome.reward[0]:
        np.testing.assert_allclose(member * dataset.scales.reward, real, atol=1e-3)


def test_a_round_gains_about_what_it_predicted(bench):
    gain = (bench.trial()[0] - Bench().trial()[0]) / STEPS
    predicted = bench.update.predicted_gain * bench.update.dataset.scales.reward
    assert gain > 0 and predicted / 2.5 < gain < predicted * 2.5


def test_a_confirmed_prediction_keeps_the_change_and_grows_the_trust_radius(bench):
    update = bench.update
    changed, radius = update.actor, update.trust_radius
    bench.play(8)
    bench.round()
    assert (update.previous or update.actor) is changed
    assert update.trust_radius > radius and update.confirmed_gain > 0 and update.fidelity > 0.5


def upside_down(function, answer):
    """What models would answer that take every loss for a gain."""
    if function is policy_search.improve:
        return answer[0].scaled(-1), *answer[1:]
    return answer._replace(reward=-answer.reward) if function is policy_search.evaluate else answer


def test_a_refuted_prediction_takes_the_change_back_and_shrinks_the_trust_radius():
    bench = Bench().round(edit=upside_down)
    update = bench.update
    before, radius = update.previous, update.trust_radius
    assert update.predicted_gain > 0
    bench.play(8)
    bench.round()
    assert (update.previous or update.actor) is before
    assert update.trust_radius < radius and update.confirmed_gain == 0 and update.checks[0][1] < 0


def test_a_retreat_takes_an_unchecked_change_back(bench):
    assert bench.update.exploring() is not None
    bench.update.retreat(1.0)
    assert bench.update.exploring() is None and bench.update.checks[0][1] < 0


class Ledge(Tank):
    """The higher the better, and an action takes full effect at once."""

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level, self.wanted = -1 - self.np_random.uniform(), 0.0
        return self.seen(), {}

    def step(self, action):
        return super().step(action / 0.3)

    def reward(self):
        return self.level


@pytest.mark.parametrize(("fence_at", "played"), [(0.15, False), (5.0, True)])
def test_a_change_that_is_expected_to_cross_a_fence_is_not_played(fence_at, played):
    def push_up(function, answer):
        if function is not policy_search.improve:
            return answer
        actors = answer[0].scaled(0)
        return actors._replace(last_bias=actors.last_bias + 4, last=actors.last + 1e-6), *answer[1:]

    bench = Bench(Ledge(), teacher=lambda seen: -seen[:1], fence_penalty=0.0)  # so it would pay
    assert max(it.observations.max() for it in bench.played) < 0.15
    bench.round(np.array([[-1], [0], [fence_at]]) / 0.02, push_up)
    assert (bench.update.exploring() is not None) == played


def test_a_price_on_travel_lowers_it():
    free, priced = (Bench(price=price).round().trial() for price in (0.0, 30.0))
    assert priced[1] < 0.8 * free[1] and free[0] > priced[0]


def test_a_log_without_rewards_teaches_the_models_what_the_episodes_cannot():
    def predicted_effect(log):
        """Of an action on the level, after episodes in which the teacher alone never acted."""
        bench = Bench()
        dataset, still = bench.update.dataset, lambda seen: np.zeros(1)
        dataset.rows = None
        for seed in range(6):
            played = play(Tank(), seed, teacher=still)
            dataset.add(played, played.rewards.numpy(), False)
        if log:
            played = [play(Tank(), seed, sigma=0.1) for seed in range(20)]
            seen, actions = (
                torch.cat([getattr(it, name) for it in played]) for name in ("states", "actions")
            )
            last = torch.arange(len(seen)) % STEPS == STEPS - 1
            dataset.add_log(Demonstrations(seen, actions, None, last))
        line = bench.round().update.ensembles.markov_plant.linear_only
        return line[:, -2, 0].numpy() * dataset.scales.std[0] / dataset.scales.unit[0]

    assert predicted_effect(log=True) == pytest.approx(0.3, abs=0.04)
    assert predicted_effect(log=False) == pytest.approx(0, abs=0.04)


def test_the_gap_that_explains_the_reward_is_found_among_other_values():
    states = torch.from_numpy(np.random.default_rng(0).normal(size=(500, 5)))
    errors = find_errors(states, -(states[:, 3] - states[:, 1]).abs(), [])
    assert errors[:, 0].sign().abs().tolist() == [0, 1, 0, 1, 0] and errors[:, 0].sum() == 0


def test_a_set_point_is_told_from_the_value_that_follows_it(bench):
    assert bench.update.tracks == [[0, 1]]


def test_set_points_are_known_by_their_names_or_by_track():
    names = ("level_setpoint", "level", "heat", "goal")
    spec = Spec(4, (-1.0,), (1.0,), 9, observation_names=names)
    assert named_pairs(spec, None) == [(1, 0)]
    assert named_pairs(spec, {"heat": "obs_3"}) == [(1, 0), (2, 3)]


def test_the_dataset_lies_on_the_device():
    with Traffic():
        dataset = Bench(device="meta").update.dataset
    assert all(column.is_meta for column in dataset.all_rows())


def test_a_round_computes_on_the_device_and_waits_no_more_for_longer_work():
    def traffic(length):
        bench = Bench(model_updates=length - 1, actor_updates=length - 1, iterations=1)
        bench.update.dataset.length = length
        calls = [(it.function, stacked([it.arguments])) for it, _ in bench.round().calls.values()]
        calls = [(it, tree_map_only(torch.Tensor, lambda x: x.to(META), on)) for it, on in calls]
        with Traffic() as watch, torch.no_grad():
            answers = [function(*given) for function, given in calls]
        assert len(answers) >= 4 and all(it.is_meta for it in tree_leaves(answers))
        return watch.counts

    counts = traffic(2)
    assert counts == traffic(3) and not counts["to cpu"]
