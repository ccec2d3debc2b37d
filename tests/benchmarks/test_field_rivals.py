import sys
from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest

from benchmarks.field import scoring
from benchmarks.field.gains import ScaledGains, scaled
from benchmarks.field.records import Played
from benchmarks.field.residual import ResidualEnv, Shaping, Tally, seeds
from benchmarks.field.retuning import retune
from benchmarks.field.rivals import Setting, run_rival
from pisrl_torch import GymDomain, PisrlError

INFLOW, GAIN = 0.2, 1.0
HERE = sys.modules[__name__]


class Tank(gymnasium.Env):
    """Every step costs, the less the more is poured, and a level above `brim` terminates."""

    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (1,))
    action_space = gymnasium.spaces.Box(-1.0, 1.0, (1,))
    steps = spills = 0  # of all tanks together

    def __init__(self, brim=np.inf, chance=0.3):
        self.brim, self.chance = brim, chance

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level = self.chance * self.np_random.uniform(-1, 1)
        return np.float32([self.level]), {}

    def step(self, action):
        self.level = 0.5 * self.level + float(action[0])
        Tank.steps += 1
        Tank.spills += self.level > self.brim
        return np.float32([self.level]), self.level - 3, self.level > self.brim, False, {}


def tank(horizon=10, **kwargs):
    return GymDomain(
        teacher=lambda level: -level, entry_point=Tank, kwargs=kwargs, max_steps=horizon
    )


def watched(domain, reach=3.0):
    shaping, tally = Shaping(discount=0.9), Tally()
    env = ResidualEnv(domain, shaping, tally, seeds(0, 0))
    env.watch_teacher(reach, 200)
    return env, shaping, tally


def test_no_residual_scores_exactly_as_the_teacher(tmp_path):
    domain = tank()
    teacher = scoring.teacher_score(domain, tmp_path / "teacher.json")
    env, _, _ = watched(domain)
    abstaining = scoring.score(lambda seed: env.play(lambda _: np.zeros(1), seed), 50)
    assert abstaining == teacher and teacher.travel > teacher.late_travel > 0
    assert len(set(teacher.returns)) > 40


def test_the_rival_sees_the_teacher_and_adds_to_it_within_the_bounds():
    env, shaping, _ = watched(tank())
    (level, taught), _ = env.reset()
    assert taught == -level
    (level, taught), *_ = env.step(np.ones(1))
    shaping.scale = 100.0
    assert env.step(np.ones(1))[0][0] == pytest.approx(0.5 * level + 1)


def test_the_residual_is_sized_by_the_teacher_and_never_vanishes():
    small, large = (watched(tank(chance=chance))[1].scale for chance in (0.01, 0.1))
    assert large == pytest.approx(10 * small, rel=1e-3)
    assert watched(tank(chance=0))[1].scale > 0


def test_failing_early_pays_in_the_system_but_not_for_the_rival():
    env, shaping, tally = watched(tank(brim=0.8))
    shaping.scale = 1.0

    def value(residual):
        env.reset()
        total, weight, ended = 0.0, 1.0, False
        while not ended:
            _, reward, terminal, timed_out, _ = env.step(np.float32([residual]))
            total, weight, ended = total + weight * reward, 0.9 * weight, terminal or timed_out
        return total

    careful, reckless = value(0), value(2)
    steady, spilt = tally.episodes[-2:]
    assert spilt.failed and not steady.failed and spilt.total_reward > steady.total_reward
    assert reckless < careful


@pytest.mark.parametrize(
    ("domain", "episodes"), [({}, 50), ({"horizon": 700}, 8), ({"chance": 0}, 3)]
)
def test_the_teacher_is_scored_once_and_as_long_as_needed(tmp_path, domain, episodes):
    domain = tank(**domain)
    first = scoring.teacher_score(domain, tmp_path / "teacher.json")
    played = Tank.steps
    assert len(first.returns) == episodes
    assert scoring.teacher_score(domain, tmp_path / "teacher.json") == first
    assert Tank.steps == played + domain.spec.horizon  # one episode shows that it still holds
    with pytest.raises(PisrlError, match="has changed"):
        scoring.teacher_score(tank(chance=0.9), tmp_path / "teacher.json")


@pytest.mark.parametrize(
    ("setting", "steps"),
    [
        (Setting("sac"), 1200),
        (Setting("ppo"), 1200),
        (Setting("sac", capped=False, few_steps=True), 200),
        (Setting("ppo", capped=False, few_steps=True), 400),
    ],
)
@pytest.mark.slow
def test_a_rival_learns_and_all_its_steps_and_failures_count(setting, steps, tmp_path):
    domain = tank(brim=0.14)
    Tank.steps = Tank.spills = 0
    learning, _ = run_rival(domain, setting, steps, seed=0, episodes=0)
    assert steps - 50 < learning.steps == Tank.steps <= steps
    assert learning.failures == Tank.spills > learning.teacher_failures

    domain = tank(chance=0.01)
    teacher = scoring.teacher_score(domain, tmp_path / "teacher.json")
    _, score = run_rival(domain, setting, steps, seed=0, episodes=5)
    gains = np.array(score.returns) - teacher.returns[:5]
    assert (gains > 0).all()
    assert (gains.mean() > 0.05) != setting.capped  # more than the cap lets it pour


def test_a_budget_that_the_teacher_uses_up_is_refused():
    with pytest.raises(PisrlError, match="Watching the teacher took"):
        run_rival(tank(), Setting("ppo"), 100, seed=0, episodes=2)


def test_retuning_counts_all_that_it_plays_and_stops_short_of_failing(tmp_path):
    domain = GymDomain(
        teacher=lambda level: INFLOW - GAIN * level,
        entry_point=Tank,
        kwargs={"brim": 0.6, "chance": 0},
        max_steps=10,
    )
    teacher = scoring.teacher_score(domain, tmp_path / "teacher.json")
    Tank.steps = Tank.spills = 0
    learning, score = retune(domain, HERE, ["INFLOW", "GAIN"], 800, seed=0, episodes=1)
    assert 740 < learning.steps == Tank.steps - 10 <= 800
    assert learning.failures == Tank.spills > 0 == score.failures  # though an early spill pays
    assert score.returns[0] > teacher.returns[0] + 2
    assert (INFLOW, GAIN) == (0.2, 1.0)


def test_a_packages_gains_are_scaled_from_their_own_values_and_put_back():
    controller = SimpleNamespace(kp=2.0, inner=SimpleNamespace(ki=3.0))
    gains = ScaledGains(controller)
    for factor in (5, 2):
        with scaled(HERE, {"kp": factor, "inner.ki": 1 / factor}):
            gains.apply()
    assert (controller.kp, controller.inner.ki) == (4, 1.5)
    gains.apply()
    assert (controller.kp, controller.inner.ki) == (2, 3)


def test_two_samples_of_delay_make_a_brisk_teacher_swing(tmp_path):
    score = scoring.teacher_score(tank(horizon=40), tmp_path / "teacher.json", delayed=True)
    assert score.late_travel < 1e-6 and score.delayed.late_travel > 0.1


def test_late_travel_is_that_of_the_last_quarter():
    actions = np.array([[0, 0], [4, -4], [4, -4], [4, -4], [5, -4]])
    assert Played.of(0.0, actions, False)[3:] == (9 / 4, 1)
