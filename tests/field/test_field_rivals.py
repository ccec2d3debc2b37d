import gymnasium
import numpy as np
import pytest

from benchmarks.field import scoring
from benchmarks.field.records import Learning, Played
from benchmarks.field.residual import ResidualEnv, Shaping, Tally, seeds
from benchmarks.field.rivals import run_rival
from pisrl_torch import GymDomain, PisrlError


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
    env.watch_teacher(reach)
    return env, shaping, tally


def test_no_residual_scores_exactly_as_the_teacher(tmp_path):
    domain = tank()
    teacher = scoring.teacher_score(domain, tmp_path / "teacher.json")
    env, _, _ = watched(domain)
    abstaining = scoring.score(lambda seed: env.play(lambda _: np.zeros(1), seed), 50)
    assert abstaining == teacher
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


@pytest.mark.parametrize("rival", ["sac", "ppo"])
def test_a_rival_learns_and_all_its_steps_and_failures_count(rival, tmp_path):
    domain = tank(brim=0.14)
    Tank.steps = Tank.spills = 0
    learning, _ = run_rival(domain, rival, 1800, seed=0, episodes=0)
    assert 1750 < learning.steps == Tank.steps <= 1800
    assert learning.failures == Tank.spills > learning.teacher_failures > 0

    domain = tank()
    teacher = scoring.teacher_score(domain, tmp_path / "teacher.json")
    _, score = run_rival(domain, rival, 1800, seed=0, episodes=5)
    assert (np.array(score.returns) > teacher.returns[:5]).all()


def test_a_budget_that_the_teacher_uses_up_is_refused():
    with pytest.raises(PisrlError, match="more --steps"):
        run_rival(tank(), "ppo", 1000, seed=0, episodes=2)


def test_a_curve_has_gaps_where_no_episode_ended():
    episodes = [Played(1.0, 4, False), Played(3.0, 1, True), Played(7.0, 95, False)]
    learning = Learning.of(episodes, [4, 5, 100], episodes[:1], budget=100)
    assert learning == Learning(100, 3, 1, 1, 0, [2.0, *[None] * 18, 7.0])
