"""The search of named gains, on a loop that is simulated here without an engine."""

import numpy as np
import pytest

from pisrl_torch.control.model import Record
from pisrl_torch.control.tuning import Attributes
from pisrl_torch.retune.known_space import KnownSpace
from pisrl_torch.retune.search import Search
from pisrl_torch.retune.window_scores import window_scores
from tests.retune.kit import STEPS, Heater, Pi, heater, play

TEACHER = Attributes(("p", "i"), (0.4, 0.01))


def episode(gains, seed):
    """The loads of two seeds differ in size by up to a factor of ten."""
    controller = Pi()
    controller.gains = gains.gains()
    controller.reset()
    seen, actions, _ = play(controller.act, Heater(load=10 ** (seed * 0.618 % 1)), seed)
    return Record(seen.astype(float), actions, actions[0], -abs(seen[1:, 0] - 60.0))


def searched(repeats, rng):
    """The search after 12 episodes, and the seed of each episode of the run."""
    seeds, known = rng.integers(10**6, size=2).tolist(), KnownSpace(heater().spec)
    records = [episode(TEACHER, seed) for seed in seeds]
    for record in records:
        known.add(record, False)
    search = Search(TEACHER, 3.0, STEPS, records, [False, False], 2)
    for _ in range(12):
        tuning, again = search.plan(known)
        seeds.append(seeds[-again] if again and repeats else int(rng.integers(10**6)))
        known.add(record := episode(tuning.controller, seeds[-1]), False)
        search.learn(record, False, 1.0, known, rng)
    return search, seeds


@pytest.mark.parametrize("repeats", [True, False])
def test_a_dozen_episodes_give_better_gains_whether_or_not_seeds_repeat(repeats):
    search, seeds = searched(repeats, np.random.default_rng(0))
    own, teacher = (
        sum(episode(it, seed).rewards.sum() for seed in range(5))
        for it in (search.controller, TEACHER)
    )
    assert own > 0.85 * teacher and search.repeats == repeats
    assert len(set(seeds)) == (3 if repeats else 14)  # the teacher's two come first


def test_window_scores_follow_the_gains_where_returns_follow_the_loads():
    logs = np.random.default_rng(0).uniform(-1, 1, (16, 1))
    records = [episode(TEACHER.scaled(np.exp([it, it])), n) for n, (it,) in enumerate(logs)]
    returns = [it.rewards.sum() for it in records]
    by_return, by_windows = np.corrcoef([logs[:, 0], returns, window_scores(records, logs)])[0, 1:]
    assert by_windows > max(by_return + 0.2, 0.6)


@pytest.mark.parametrize(("centre", "sides"), [(0.0, [1, -1]), (5.0, [1])])
def test_a_failure_sets_a_limit_and_mirrors_it_if_the_range_is_symmetric(centre, sides):
    def record(values):
        seen = np.column_stack([centre + np.array(values), np.ones((len(values), 2))])
        return Record(seen, np.zeros((len(values) - 1, 1)), np.zeros(1))

    known = KnownSpace(heater().spec)
    known.add(record([0.0, 1.0, -1.0]), failed=False)
    known.add(record([0.0, 1.1, 1.5]), failed=True)
    assert [it.side for it in known.limits] == sides
    assert all(centre + 1.1 < it.limit < centre + 1.5 for it in known.limits)
