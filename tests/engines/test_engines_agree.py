"""Both engines, under every search, play the same episodes."""

import pytest
import torch
from scipy.stats import ks_2samp

from pisrl_torch.config.algorithms import LiteralOptions
from pisrl_torch.config.training import Config
from pisrl_torch.jobs.training.trainer import Trainer
from pisrl_torch.paper.domains import BUILT_IN
from pisrl_torch.policy.plan import Request
from tests.engines.engine_kit import assert_same, engine, every_plan, short

SEARCHES = ("tree", "flat", "ivf", "torch")


@pytest.mark.parametrize("search", SEARCHES)
@pytest.mark.parametrize("name", BUILT_IN)
def test_engines_agree_step_by_step(name, search):
    domain = short(name)
    requests = every_plan(domain)
    assert_same(engine(domain, search).play(requests), engine(domain, "fused").play(requests))


@pytest.mark.parametrize("name", BUILT_IN)
def test_the_plans_under_test_reach_every_branch(name):
    requests = every_plan(short(name))
    episodes = engine(short(name), "fused").play(requests)
    assert any((e.cases < 0).any() and (e.cases >= 0).any() for e in episodes[1:3])
    assert (episodes[5].cases >= 0).any(), "a case grown within the episode was used"
    assert ((episodes[7].trust > 0) & (episodes[7].trust < 1)).any()
    assert (episodes[-1].actions.abs() == 1).any()
    assert {episode.failed for episode in episodes} == {True, False}
    assert len({len(episode) for episode in episodes}) > 1


@pytest.mark.parametrize("name", BUILT_IN)
def test_engines_agree_in_distribution_on_different_seeds(name):
    plan = every_plan(short(name, 60))[2].plan

    def returns(search, first_seed, noise=1.0):
        requests = [Request(run, first_seed + run, plan) for run in range(200)]
        return [e.total_reward for e in engine(short(name, 60, noise), search).play(requests)]

    stepped = returns("flat", 1000)
    assert ks_2samp(stepped, returns("fused", 2000)).pvalue > 0.01
    louder = 3000.0 if name == "pole_balancing" else 3.0  # the pole's own noise is tiny
    assert ks_2samp(stepped, returns("fused", 2000, louder)).pvalue < 0.001


@pytest.mark.parametrize(
    "search",
    [
        pytest.param(it, marks=pytest.mark.slow) if it in ("ivf", "torch") else it
        for it in ("fused", *SEARCHES)
    ],
)
def test_a_run_is_the_same_alone_and_among_runs_that_end_at_other_steps(search):
    domain = short("car_parking")
    requests, shared = every_plan(domain), engine(domain, search)
    together = shared.play(requests)
    assert len({len(episode) for episode in together}) > 2
    assert_same([engine(domain, search).play([request])[0] for request in requests], together)
    assert_same(shared.play(requests[::-2]), together[::-2])


def trained(runs, **settings):
    config = Config(
        algorithm=LiteralOptions(gate=1.0),
        runs=runs,
        eta=120,
        episodes=4,
        teacher_episodes=2,
        clone_episodes=4,
        value_episodes=2,
        evaluation_episodes=1,
        **settings,
    )
    with Trainer(short("car_parking"), config) as trainer:
        rows = [row for row in trainer.finish() if row.run == 1]
    assert any(row.updates for row in rows if row.phase == "improve")
    return [row._replace(total_reward=round(row.total_reward, 9)) for row in rows], trainer.runs[1]


@pytest.mark.parametrize(
    "settings",
    [
        {"runs": 5, "engine": "fused", "threads": 1},
        {"runs": 5, "engine": "fused", "threads": 2},
        {"runs": 3, "engine": "torch", "search": "tree"},
        {"runs": 3, "engine": "torch", "search": "flat", "threads": 2},
        {"runs": 3, "engine": "torch", "search": "torch"},
    ],
    ids=str,
)
def test_training_depends_on_neither_engine_nor_threads_nor_other_runs(settings):
    expected_rows, expected = trained(2, engine="fused", threads=1)
    rows, run = trained(**settings)
    assert rows == expected_rows
    assert torch.equal(run.policy().cases.states, expected.policy().cases.states)
    assert torch.equal(run.policy().cases.actions, expected.policy().cases.actions)
