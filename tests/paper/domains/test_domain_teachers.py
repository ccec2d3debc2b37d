"""Each teacher is safe, and scores what the paper's or the competition's does."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import torch

from pisrl_torch.engines.fused import FusedEngine
from pisrl_torch.paper.domains import car_parking, make_domain
from pisrl_torch.paper.domains.winds import WINDS
from pisrl_torch.policy.definition import TEACHER
from pisrl_torch.policy.plan import Plan, Request

TESTS = Path(__file__).parents[2]
WIND_ROWS = list(csv.DictReader((TESTS / "data" / "helicopter_winds.csv").read_text().splitlines()))
REFERENCES = json.loads((TESTS.parent / "benchmarks" / "references.json").read_text())


def teacher_episodes(domain, count):
    engine = FusedEngine(domain)
    for seed in range(count):
        yield engine.play([Request(0, seed, Plan(TEACHER))])[0]


def returns_and_failures(domain, count):
    results = np.array(
        [(each.total_reward, each.failed) for each in teacher_episodes(domain, count)]
    )
    return results[:, 0], results[:, 1].sum()


@pytest.mark.parametrize(
    ("name", "target", "tolerance"),
    [
        ("car_parking", 4.75, 0.05),
        ("pole_balancing", 9292, 0.01),
        ("helicopter", -78_036, 0.01),
        ("simba", 5.24, 0.05),
    ],
)
def test_teacher_scores_as_in_the_paper_and_never_fails(name, target, tolerance):
    returns, failures = returns_and_failures(make_domain(name), 1000)
    assert failures == 0
    assert returns.mean() == pytest.approx(target, rel=tolerance)
    # A change of the domain moves this, and the reference returns must then be measured again.
    assert returns.mean() == pytest.approx(REFERENCES[name]["teacher"], rel=1e-4, abs=2e-3)


@pytest.mark.parametrize("row", WIND_ROWS, ids=lambda row: row["name"])
def test_helicopter_teacher_scores_as_in_the_original_on_every_wind(row):
    name, *numbers, original = row.values()
    assert WINDS[name] == tuple(map(float, numbers))
    returns, failures = returns_and_failures(make_domain("helicopter", wind=name), 20)
    assert failures == 0
    standard_error = returns.std(ddof=1) * (1 / 20 + 1 / 60) ** 0.5  # theirs is a mean of 60
    assert returns.mean() == pytest.approx(float(original), abs=4 * standard_error)


def test_car_teacher_parks_by_the_upper_route():
    obstacle = car_parking.OBSTACLE
    for episode in teacher_episodes(make_domain("car_parking"), 50):
        x, y, _ = episode.observations.T
        assert y[(x > obstacle.left) & (x < obstacle.right)].min() > obstacle.top
        assert episode.terminal
        assert episode.rewards[-1] > 9


def test_car_teacher_collides_with_the_noisier_steering():
    _, failures = returns_and_failures(make_domain("car_parking", action_noise=0.3), 1000)
    assert 0 < failures < 50


def test_pole_teacher_drifts_and_keeps_swinging():
    (episode,) = teacher_episodes(make_domain("pole_balancing"), 1)
    late_positions = episode.observations[5000:, 2]
    assert late_positions.mean() > 0.1
    assert late_positions.std() > 0.1


def test_no_constant_push_mends_the_pole_teacher():
    domain = make_domain("pole_balancing")
    pushes = torch.linspace(-0.03, 0.03, 25, dtype=torch.float64)[:, None]
    env = domain.make_env(torch.device("cpu"))
    observation = env.reset(range(len(pushes)), [0] * len(pushes))
    rewards = []
    for _ in range(2000):
        step = env.step(env.teach(observation) + pushes, torch.ones(len(pushes), dtype=torch.bool))
        observation = step.observation
        rewards.append(step.reward)
    assert torch.stack(rewards[1000:]).mean(0).max() < 0.95
