"""Seeded runs that fail if a learner stops learning, or stops being careful."""

import pytest

from pisrl_torch import LiteralOptions, PisrlError, PisrlOptions, PlusOptions, make_domain
from pisrl_torch.policy.definition import TEACHER
from tests.learning.learner_kit import Drift, Outcome

GRADIENT = PlusOptions(update="gradient")  # the other updates are tested in tests/improve
each_learner = pytest.mark.parametrize(
    "options", [PisrlOptions(), GRADIENT], ids=lambda options: options.name
)


def test_the_helicopters_clone_is_the_papers():
    job = Outcome(make_domain("helicopter"), LiteralOptions(), episodes=0)
    assert job.mean("teacher") == pytest.approx(-78_036, rel=0.01)
    assert job.mean("value") == pytest.approx(-85_130, rel=0.05)
    assert job.teacher_share("value") < 0.05
    assert job.failures == 0


def test_the_poles_clone_is_as_good_as_its_teacher():
    job = Outcome(make_domain("pole_balancing"), LiteralOptions(), episodes=0)
    assert job.mean("teacher") == pytest.approx(9292, rel=0.01)
    assert job.mean("value") == pytest.approx(job.mean("teacher"), rel=0.02)
    assert job.failures == 0


@pytest.mark.parametrize(
    "options",
    [PisrlOptions(), pytest.param(GRADIENT, marks=pytest.mark.slow)],
    ids=lambda it: it.name,
)
@pytest.mark.parametrize(
    ("domain", "episodes", "least", "failures"),
    [
        ("helicopter", 100, -3000, 0),  # the teacher's -78,060
        ("pole_balancing", 80, 9750, 0),  # 9297
        ("car_parking", 400, 4.92, 4),  # 4.71
        ("simba", 400, 6.0, 1),  # 5.08
    ],
)
def test_it_ends_far_above_the_teacher(options, domain, episodes, least, failures):
    job = Outcome(make_domain(domain), options, episodes=episodes)
    assert job.mean("evaluate") > least
    assert job.failures <= failures


@pytest.mark.parametrize(("options", "cost_left"), [(PisrlOptions(), 0.95), (GRADIENT, 0.7)])
@pytest.mark.slow
def test_it_learns_on_a_new_system_with_nothing_set(options, cost_left):
    job = Outcome(Drift(), options, episodes=500, teacher_episodes=20, evaluation_episodes=10)
    assert job.mean("evaluate") > cost_left * job.mean("teacher")  # both are negative


@pytest.fixture(scope="module")
def learned():
    return Outcome(Drift(), GRADIENT, episodes=200, teacher_episodes=20, evaluation_episodes=10)


def test_plus_gives_back_a_teacher_that_it_cannot_beat_and_says_so(learned):
    job = Outcome(Drift(trim=0.5), GRADIENT, episodes=150, evaluation_episodes=2)
    assert job.policy is TEACHER
    assert "clearly better than the teacher" in job.learner.findings()[0]
    assert not learned.learner.findings()


@pytest.mark.slow
def test_while_in_doubt_plus_lets_the_teacher_play_and_logs_those_episodes():
    job = Outcome(Drift(trim=0.5), GRADIENT, episodes=400, evaluation_episodes=2)
    teachers = [row for row in job.of("improve") if row.teacher_steps == row.steps]
    assert 10 <= len(teachers) <= 40
    assert len(job.learner.validator.teacher.returns) == len(job.of("teacher")) + len(teachers)
    assert all(row.cases > 0 for row in teachers)


def test_plus_starts_from_its_own_policy_and_leaves_that_unchanged(learned):
    readout, cases = learned.policy.network.readout.clone(), len(learned.policy.cases)
    job = Outcome(Drift(), GRADIENT, start=learned.policy, episodes=20, teacher_episodes=20)
    assert job.mean("evaluate") == pytest.approx(learned.mean("evaluate"), rel=0.1)
    assert learned.policy.network.readout.equal(readout) and len(learned.policy.cases) == cases


def test_plus_drops_a_starting_policy_that_does_harm_here(learned):
    job = Outcome(Drift(trim=0.5), GRADIENT, start=learned.policy, episodes=10)
    assert job.policy is TEACHER


def test_a_policy_of_the_other_kind_is_refused(learned):
    with pytest.raises(PisrlError, match="algorithm that made this policy"):
        Outcome(Drift(), PisrlOptions(), start=learned.policy, teacher_episodes=2)
    cases = Outcome(Drift(), PisrlOptions(), episodes=0, teacher_episodes=2, evaluation_episodes=1)
    with pytest.raises(PisrlError, match="algorithm that made this policy"):
        Outcome(Drift(), GRADIENT, start=cases.policy, teacher_episodes=2)


@pytest.mark.slow
def test_plus_backs_away_from_a_limit_that_the_reward_hides():
    job = Outcome(Drift(wall=0.36), GRADIENT, episodes=500, teacher_episodes=20)
    assert 0 < job.failures <= 8
    assert not any(row.failed for row in job.of("evaluate"))
    assert job.mean("evaluate") > job.mean("teacher")


class Breaking(Drift):
    """It fails in every 30th episode, whatever is done."""

    episodes = 0

    def reset(self, runs, seeds):
        self.episodes += 1
        self.wall = -9.0 if self.episodes % 30 else 9.0
        return super().reset(runs, seeds)


@each_learner
def test_max_failures_ends_exploration_at_that_failure(options):
    settings = {"teacher_episodes": 10, "clone_episodes": 5, "value_episodes": 2}
    job = Outcome(Breaking(), options, episodes=100, max_failures=2, **settings)
    explored = job.of("improve")
    assert sum(row.failed for row in explored) == 2 and explored[-1].failed
    assert job.rows[-1] == explored[-1]
