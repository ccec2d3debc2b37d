"""The stress test's margins and offsets, on a linear loop whose true ones are known."""

from functools import partial
from itertools import count

import gymnasium
import numpy as np
import pytest

from pisrl_torch import GymDomain
from pisrl_torch.control.blocks import Blocks
from pisrl_torch.control.model import Path
from pisrl_torch.control.monitor import Monitor
from pisrl_torch.control.pid import Loop
from pisrl_torch.control.tuning import Tuning
from pisrl_torch.jobs.commands.scoring import stress_policy
from pisrl_torch.jobs.commands.scoring import stress_text as table
from pisrl_torch.plants.base import Spec
from pisrl_torch.policy.definition import TEACHER, Kind, Policy
from pisrl_torch.policy.file import read_policy
from pisrl_torch.storage.stress_file import read_stress, write_stress
from pisrl_torch.verdict.stress.conditions import STRESSES, Faults, Scenario
from pisrl_torch.verdict.stress.margins import NotMeasured, find_margins
from tests.policy.sample_policies import saved
from tests.verdict.test_stress import linear

POLE, DEAD_TIME = 0.8, 1
FRESH_SEEDS = count()


class Duct(gymnasium.Env):
    """A lag and a dead time, about an action of 50. Its load and set-point never rest for long."""

    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (2,))
    action_space = gymnasium.spaces.Box(0, 100, (1,))
    dt = 2.5

    def __init__(self, seeded=True, ends_at=None):
        self.seeded, self.ends_at = seeded, ends_at

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed if self.seeded else next(FRESH_SEEDS))
        self.level = self.target = 50.0
        self.load, self.time, self.queue = 0.0, 0, [50.0] * DEAD_TIME
        return np.float32([self.level, self.target]), {}

    def step(self, action):
        self.queue.append(float(action[0]))
        self.level += (1 - POLE) * (self.queue.pop(0) + self.load - self.level)
        self.time += 1
        if self.time % 15 == 0:
            self.load, self.target = self.np_random.uniform([-3, 47], [3, 53])
        seen = np.float32([self.level + self.np_random.normal(0, 0.005), self.target])
        return seen, -abs(self.level - self.target), self.time == self.ends_at, False, {}


class Pi:
    def reset(self):
        self.integral = 50.0

    def act(self, seen):
        self.integral += 0.2 * (seen[1] - seen[0])
        return self.integral + 0.8 * (seen[1] - seen[0])


def duct(**options):
    names = ["level", "level_setpoint"]
    return GymDomain(
        entry_point=partial(Duct, **options), teacher=Pi, max_steps=40, observation_names=names
    )


def is_stable(kp, ki, gain=1.0, delay=0):
    lagged = np.r_[np.polymul([1, -1], [1, -POLE]), np.zeros(DEAD_TIME + delay)]
    poles = np.roots(np.polyadd(lagged, gain * (1 - POLE) * np.array([kp + ki, -kp])))
    return np.abs(poles).max() < 1 + 1e-9


def assert_as_in_theory(found, kp, ki):
    gain = next(it for it in np.arange(1, 16, 0.01) if not is_stable(kp, ki, gain=it))
    delay = next(it for it in range(20) if not is_stable(kp, ki, delay=it))
    assert found.gain == pytest.approx(gain, rel=0.07) and delay - 1 <= found.delay <= delay


def test_the_margins_are_those_of_the_linear_loop_and_a_lost_integrator_shows(tmp_path):
    domain = duct()
    path = saved(tmp_path, linear(-4.0, 5.0), domain.spec)
    result = stress_policy(path, read_policy(path), domain, [], 2, 0)
    margins = result.margins
    for found, gains in (margins.teacher, (0.8, 0.2)), (margins.policy, (4.0, 0.0)):
        assert_as_in_theory(found, *gains)
    load, stronger, set_point = margins.held
    assert abs(load.teacher.offset) < 0.01 and abs(set_point.teacher.offset) < 0.01
    assert load.worse == ["offset"] and "ripple" in stronger.worse
    assert stronger.policy.travel > 100 * load.policy.travel
    assert "2.5 time units (1 step)" in table(result) and "gain margin is x1." in table(result)
    write_stress(tmp_path / "stress.json", result)
    assert read_stress(tmp_path / "stress.json") == result


def test_a_retuned_pid_shows_its_own_margins_and_not_those_of_the_gains_it_falls_back_to():
    loop = Loop(0, 0, 0, bias=50, measure=0, setpoint=1, low=0, high=100)
    new, old = (Blocks((loop.with_gains(kp, 0.2, 0, 1.0),), 1.0) for kp in (2.5, 1.0))
    model = (Path(0, 0, gain=1.0, lags=(-1 / np.log(POLE),), delay=DEAD_TIME),)
    monitor = Monitor(model, measures=(0,), windows=(6.0,), floors=(0.01,))
    policy = Policy(Kind.RETUNED, tuning=Tuning(new, old, monitor))
    # A `Loop` adds the present error to its integral a step later than `Pi` does.
    assert_as_in_theory(find_margins(policy, duct(), 2, 0, int).policy, 2.5 - 0.2, 0.2)


@pytest.mark.parametrize(
    ("options", "why"), [({"seeded": False}, "same seed"), ({"ends_at": 30}, "do not go on")]
)
def test_a_plant_that_cannot_be_held_gets_no_figures(options, why):
    with pytest.raises(NotMeasured, match=why):
        find_margins(TEACHER, duct(**options), 2, 0, int)


def test_a_gain_leaves_the_operating_point_where_it_is():
    stronger = next(it for it in STRESSES if it.key == "gain_up")
    scenarios = [Scenario(0, operating_point=(50.0,))] * 2
    faults = Faults(stronger, Spec(1, (0.0,), (100.0,), 9), scenarios, np.zeros(1))
    assert faults.actuate(np.array([[50.0], [60.0]])).tolist() == [[50], [64]]
