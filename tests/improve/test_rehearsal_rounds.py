"""Single rounds of the rehearsal: what they foretell, what they keep, and what they refuse."""

import copy

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_leaves, tree_map_only

from pisrl_torch.improve.rehearsal import ascent, models, settings
from pisrl_torch.improve.rehearsal.rollout import Rehearsal
from pisrl_torch.improve.rehearsal.tracking import find_errors, named_pairs
from pisrl_torch.improve.rehearsal.update import Twin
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
    (_, scene, actor, recorded), chosen = bench.calls[models.choose]
    chosen = type(chosen)(*(it._replace(line=wrong_by * it.line) for it in chosen))
    rehearsal = Rehearsal(stacked([scene._replace(models=chosen)]))
    outcome = rehearsal.play(stacked([actor.scaled(0)]), stacked([recorded]))
    record = bench.update.record
    numbers = (recorded.starts - (scene.rows.size - record.rows.size)) // STEPS
    real = np.array([bench.played[it].total_reward / STEPS for it in numbers])
    assert len(set(real)) > 5 and outcome.departure.max() < 1e-3
    for member in outcome.reward[0]:
        np.testing.assert_allclose(member * record.units.reward, real, atol=1e-3)


def test_a_round_gains_about_what_it_foretold(bench):
    gain = (bench.trial()[0] - Bench().trial()[0]) / STEPS
    foretold = bench.update.foretold * bench.update.record.units.reward
    assert gain > 0 and foretold / 2.5 < gain < foretold * 2.5


def test_a_confirmed_forecast_keeps_the_change_and_lengthens_the_move(bench):
    update = bench.update
    changed, move = update.actor, update.move
    bench.play(8)
    bench.round()
    assert (update.earlier or update.actor) is changed
    assert update.move > move and update.confirmed > 0 and update.fidelity > 0.5


def upside_down(call, answer):
    """What models would answer that take every loss for a gain."""
    if call.function is ascent.improve:
        return answer[0].scaled(-1), *answer[1:]
    return answer._replace(reward=-answer.reward) if call.function is ascent.score else answer


@pytest.mark.parametrize("witness", ["new steps", "twin"])
def test_a_refuted_forecast_takes_the_change_back_and_shortens_the_move(bench, witness):
    if witness == "new steps":
        bench = Bench().round(edit=upside_down)
    update = bench.update
    before, move = update.earlier, update.move
    assert update.foretold > 0
    bench.play(8)
    if witness == "twin":
        update.twin = Twin(np.zeros((STEPS, 1)), -update.foretold * update.record.units.reward)
    bench.round()
    assert (update.earlier or update.actor) is before
    assert update.move < move and update.confirmed == 0 and update.checks[0][1] < 0


def test_a_retreat_takes_an_unchecked_change_back(bench):
    assert bench.update.network() is not None
    bench.update.retreat(1.0)
    assert bench.update.network() is None and bench.update.checks[0][1] < 0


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
def test_a_change_that_is_expected_to_cross_a_fence_is_not_played(fence_at, played, monkeypatch):
    monkeypatch.setattr(settings, "FENCE_PRICE", 0.0)  # so that the change would pay

    def push_up(call, answer):
        if call.function is not ascent.improve:
            return answer
        actors = answer[0].scaled(0)
        return actors._replace(last_bias=actors.last_bias + 4, last=actors.last + 1e-6), *answer[1:]

    bench = Bench(Ledge(), teacher=lambda seen: -seen[:1])
    assert max(it.observations.max() for it in bench.played) < 0.15
    bench.round(np.array([[-1], [0], [fence_at]]) / 0.02, push_up)
    assert (bench.update.network() is not None) == played


def test_a_price_on_travel_lowers_it():
    free, priced = (Bench(price=price).round().trial() for price in (0.0, 30.0))
    assert priced[1] < 0.8 * free[1] and free[0] > priced[0]


def test_a_log_without_rewards_teaches_the_models_what_the_episodes_cannot():
    def foretold_effect(log):
        """Of an action on the level, after episodes in which the teacher alone never acted."""
        bench = Bench()
        record, still = bench.update.record, lambda seen: np.zeros(1)
        record.rows = None
        for seed in range(6):
            played = play(Tank(), seed, teacher=still)
            record.add(played, played.rewards.numpy(), False)
        if log:
            played = [play(Tank(), seed, sigma=0.1) for seed in range(20)]
            seen, actions = (
                torch.cat([getattr(it, name) for it in played]) for name in ("states", "actions")
            )
            last = torch.arange(len(seen)) % STEPS == STEPS - 1
            record.add_log(Demonstrations(seen, actions, None, last))
        line = bench.round().update.ensembles.bare_plant.plain
        return line[:, -2, 0].numpy() * record.units.spread[0] / record.units.unit[0]

    assert foretold_effect(log=True) == pytest.approx(0.3, abs=0.04)
    assert foretold_effect(log=False) == pytest.approx(0, abs=0.04)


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


def test_the_record_lies_on_the_device():
    with Traffic():
        record = Bench(device="meta").update.record
    assert all(column.is_meta for column in record.all_rows())


def test_a_round_computes_on_the_device_and_waits_no_more_for_longer_work(monkeypatch):
    def traffic(length):
        for name in ("FIT_UPDATES", "ACTOR_UPDATES"):
            monkeypatch.setattr(settings, name, length - 1)
        bench = Bench()
        bench.update.record.length = length
        calls = [(it, stacked([given])) for it, (given, _) in bench.round().calls.items()]
        calls = [(it, tree_map_only(torch.Tensor, lambda x: x.to(META), on)) for it, on in calls]
        with Traffic() as watch, torch.no_grad():
            answers = [function(*given) for function, given in calls]
        assert len(answers) >= 4 and all(it.is_meta for it in tree_leaves(answers))
        return watch.counts

    monkeypatch.setattr(settings, "PASSES", 1)
    counts = traffic(2)
    assert counts == traffic(3) and not counts["to cpu"]
