import json

import gymnasium
import numpy as np
import pytest
import torch

from examples import batched_domain
from pisrl_torch import GymDomain
from pisrl_torch.jobs.commands.evaluate import main
from pisrl_torch.paper.domains import make_domain
from pisrl_torch.plants.base import Spec
from pisrl_torch.policy.definition import TEACHER, Kind, Policy
from pisrl_torch.policy.network import Network
from pisrl_torch.storage.stress_file import Alarm, fingerprint, read_stress
from pisrl_torch.verdict.evaluation import compare
from pisrl_torch.verdict.stress.conditions import STRESSES, Faults, Scenario
from pisrl_torch.verdict.stress.study import stress
from tests.policy.sample_policies import saved

CONDITIONS = {it.key: it for it in STRESSES}
STEPS = 20


def linear(*gains):
    size = len(gains)
    zero, one, readout = torch.zeros(1, size), torch.ones(1, size), torch.tensor([0.0, *gains])
    network = Network(zero, one, torch.zeros(size, 0), torch.zeros(1, 0), readout[:, None])
    return Policy(Kind.NETWORK, network=network)


class Slide(gymnasium.Env):
    """An integrator with two sensors for its place. It fails 4 away from its target."""

    observation_space = gymnasium.spaces.Box(-9, 9, (3,), np.float64)
    action_space = gymnasium.spaces.Box(-4, 4, (1,), np.float64)

    def __init__(self, ends_at=None, breaks_at=np.inf):
        self.ends_at, self.breaks_at = ends_at, breaks_at

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place, self.target, self.time = -1.0, self.np_random.uniform(0.4, 0.6), 0
        return np.array([self.place, self.place, self.target]), {}

    def step(self, action):
        self.place += action[0] + self.np_random.normal(0, 0.02)
        self.time += 1
        error = abs(self.place - self.target)
        if error > self.breaks_at:
            raise ArithmeticError("the solver gave up")
        seen = np.array([self.place, self.place, self.target])
        return seen, -error, self.time == self.ends_at, False, {"far": error > 4}


def gentle(seen):
    return 0.2 * (seen[2] - seen[0])


def slide(teacher=gentle, make=None, **kwargs):
    return GymDomain(
        teacher=teacher,
        entry_point=make or (lambda: gymnasium.wrappers.TimeLimit(Slide(**kwargs), STEPS)),
        failure_info="far",
        observation_names=["place", "spare", "place_setpoint"],
    )


def stressed(policy, domain, *keys, episodes=4):
    rows, notes = stress(policy, domain, episodes, conditions=[CONDITIONS[key] for key in keys])
    return {row.title: row for row in rows}, " ".join(notes)


def test_a_sharp_policy_wins_until_there_is_delay():
    rows, _ = stressed(linear(-1, 0, 1), slide(), "gain_down", "delay_1", "delay_2", "hand_over")
    unchanged, weaker, late, later, handed_over = rows.values()
    assert unchanged.low > 0 and weaker.low > 0 and not (unchanged.worse or weaker.worse)
    assert late.worse == ["return", "travel"]
    assert (later.teacher.failures, later.policy.failures) == (0, 4) and "failures" in later.worse
    assert later.high <= 0
    assert (unchanged.teacher_share, handed_over.teacher_share) == (0, 1)
    assert handed_over.policy.mean_return > np.mean(handed_over.policy.returns)  # from the onset


def test_the_teacher_meets_the_same_stress_as_a_policy_that_acts_like_it():
    keys = "gain_down", "gain_up", "delay_2", "noise", "stuck"
    rows, notes = stressed(linear(-0.2, 0, 0.2), slide(), *keys, episodes=2)
    usual = rows.pop("unchanged").teacher.returns
    assert "Taken as sensors: place, spare." in notes
    assert rows.pop("stuck: spare").teacher.returns == pytest.approx(usual, rel=1e-5)
    for row in rows.values():
        assert row.policy.returns == pytest.approx(row.teacher.returns, rel=1e-4)
        assert row.teacher.returns != pytest.approx(usual, rel=1e-3)


def test_a_sensor_that_only_the_policy_needs_gets_a_row_of_its_own():
    rows, _ = stressed(linear(0, -0.3, 0.3), slide(), "dropout", "stuck")
    assert rows["stuck: spare"].gain < 0 < rows["stuck: place"].gain
    lost = rows["dropout: spare"]
    assert lost.policy.failures == 0 and lost.teacher_share > 0.2
    assert lost.alarms == [Alarm("lost_reading", 4)] and not rows["unchanged"].alarms


def test_the_teacher_gets_no_nan_and_is_not_told_of_the_actuators_fault():
    calls = []

    def teacher(seen, applied_action=None):
        calls.append([*seen, 0.125 if applied_action is None else applied_action[0]])
        return 0.125

    stressed(TEACHER, slide(teacher), "gain_up", "dropout", episodes=2)
    assert np.isfinite(calls).all() and {call[-1] for call in calls} == {0.125}


def test_faults_do_what_their_names_say():
    def faults(key):
        spec = Spec(2, (-1.0, 300.0), (1.0, 310.0), 9)
        return Faults(CONDITIONS[key], spec, [Scenario(0, onset=2, back=4, sensor=1)], np.ones(2))

    def readings(key):
        spoilt = faults(key)
        return np.array([spoilt.read(step, np.full((1, 2), step)) for step in range(5)])[:, :, 0].T

    sound, failing = readings("dropout")
    assert sound.tolist() == [[0, 1, 2, 3, 4]] * 2
    np.testing.assert_equal(failing, [[0, 1, 1, 1, 4], [0, 1, np.nan, np.nan, 4]])
    assert readings("stuck")[1].tolist() == [[0, 1, 1, 1, 1]] * 2
    assert faults("gain_up").actuate(np.array([[-0.9, 305]])).tolist() == [[-1, 307]]
    late = faults("delay_2")
    assert [late.actuate(np.full((1, 2), step))[0, 0] for step in range(1, 6)] == [1, 1, 1, 2, 3]


@pytest.mark.parametrize(
    ("ends_at", "steps", "tested"), [(None, 200, True), (50, 50, True), (STEPS, STEPS, False)]
)
def test_the_long_run_passes_the_time_limit_or_says_where_it_ended(ends_at, steps, tested):
    rows, notes = stressed(TEACHER, slide(ends_at=ends_at), "long", episodes=2)
    row = rows["run 10 times as long"]
    assert (row.policy.steps, row.policy.failures, row.tested) == ([steps] * 2, 0, tested)
    assert (f"by itself, after at most {steps} steps" in notes) == bool(ends_at)


def test_an_end_at_a_hidden_time_limit_is_no_failure():
    domain = GymDomain(teacher=gentle, entry_point=lambda: Slide(ends_at=50), max_steps=STEPS)
    rows, notes = stressed(TEACHER, domain, "long", episodes=2)
    assert rows["run 10 times as long"].policy.failures == 0 and "at most 50 steps" in notes


def test_a_simulators_error_is_a_failure_of_the_side_that_caused_it():
    rows, notes = stressed(linear(-1, 0, 1), slide(breaks_at=3), "delay_2", "gain_down")
    assert [(it.teacher.failures, it.policy.failures) for it in rows.values()] == [
        (0, 0),
        (0, 4),
        (0, 0),
    ]
    assert "stopped 4 of the episodes" in notes and "the solver gave up" in notes


def test_a_single_system_gives_the_same_rows():
    rig = gymnasium.wrappers.TimeLimit(Slide(), STEPS)
    one, many = (
        stressed(linear(-1, 0, 1), domain, "noise", "long", episodes=2)
        for domain in (slide(make=lambda: rig), slide())
    )
    assert one == many


def test_a_built_in_domain_runs_longer_with_its_wind_unbroken():
    helicopter = make_domain("helicopter")
    longer = helicopter.with_horizon(12_000)
    assert np.array_equal(longer.schedule[:6000, :-1], helicopter.schedule[:, :-1])
    assert longer.schedule[[0, -1], -1].tolist() == [11_999, 0]  # the steps that a crash forfeits
    pole = make_domain("pole_balancing").with_horizon(5)
    rows, _ = stressed(TEACHER, pole, "long", episodes=2)
    assert rows["run 10 times as long"].teacher.steps == [50, 50]
    scored, _ = compare([], pole, 2)
    assert rows["unchanged"].teacher.returns == pytest.approx(scored.returns, rel=1e-5)


def test_the_command_stresses_the_run_to_deploy_of_a_batched_domain(tmp_path, capsys):
    spec = batched_domain.Rail.spec
    saved(tmp_path, TEACHER, spec)
    path = saved(tmp_path, linear(-30, -9), spec, 1, verdict={"outcome": "better", "low": 1})
    words = "--stress", "--domain", f"{batched_domain.__file__}:Rail", "episodes=2"
    main([str(tmp_path), *words, "--json", str(tmp_path / "copy.json")])
    said = " ".join(capsys.readouterr().out.split())
    assert "stuck: observation 1" in said and "cannot go past step 100" in said
    result = read_stress(tmp_path / "policy_1.stress.json")
    assert result == read_stress(tmp_path / "copy.json")
    assert result.policy_sha256 == fingerprint(path)
    assert {row.condition for row in result.rows} == {"unchanged", *CONDITIONS}
    assert not result.rows[-1].tested and result.rows[-1].policy.failures == 0
    assert json.loads((tmp_path / "copy.json").read_text())["version"] == 2
