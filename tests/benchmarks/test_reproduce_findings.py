"""The tests behind the verdicts can say no."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.reproduce import findings
from benchmarks.reproduce.findings import Finding
from benchmarks.reproduce.outcomes import Outcome
from pisrl_torch.storage.run_folder import RunFolder


def runs(*values):
    return np.array(values, float)


def point(label, failures, total, episodes=10):
    return SimpleNamespace(
        label=label, failures=runs(failures), total=runs(total), episodes=episodes
    )


def test_the_interval_is_students():
    mean, margin = findings.estimate(runs(1, 2, 3))
    assert (mean, margin) == pytest.approx((2, 4.3027 / 3**0.5), rel=1e-4)
    assert str(findings.estimate(runs(1, 2, 3))) == "2 ± 2.5"
    assert str(findings.estimate(runs(7))) == "7"


@pytest.mark.parametrize(
    ("first", "second", "holds"),
    [
        (runs(11, 21.1, 31), runs(10, 20, 30), True),  # only pairing can see this
        (runs(11, 19, 33), runs(10, 20, 30), False),  # a higher mean is not enough
        (runs(0, 0), runs(0, 0), False),
        (runs(9, 9.1, 9), runs(1, 1.1), True),
        (runs(5), runs(1), None),
    ],
)
def test_exceeds_needs_an_interval_above_zero(first, second, holds):
    assert findings.exceeds(first, second).holds is holds
    assert findings.no_higher(first, second).holds is (None if holds is None else not holds)


def test_the_teachers_half_of_the_trial_is_no_part_of_learning():
    folder = RunFolder(Path(__file__).parents[1] / "data" / "formats" / "verdict" / "finished")
    before_trial = Outcome(folder, "").before_trial
    assert before_trial.tolist() == [True] * (len(before_trial) - 8) + [False] * 8  # four pairs


def test_thresholds():
    assert findings.near(runs(-104), -100, 0.05).holds
    assert not findings.near(runs(-106), -100, 0.05).holds
    assert findings.within_factor(runs(51), 100).holds
    assert not findings.within_factor(runs(201), 100).holds
    assert findings.at_least(runs(-200, -250), -232).holds
    assert not findings.at_least(runs(-200, -270), -232).holds
    assert findings.at_most(runs(0, 0), 0).holds
    assert not findings.at_most(runs(0, 1), 0).holds


def test_orderings():
    assert findings.rising([runs(0), runs(0), runs(3)]).holds
    assert not findings.rising([runs(0), runs(0)]).holds
    assert not findings.rising([runs(1), runs(0), runs(3)]).holds
    assert findings.largest(runs(3), [runs(1), runs(2)]).holds
    assert not findings.largest(runs(2), [runs(1), runs(2)]).holds


def test_dominance():
    safe, bold, bad = point("safe", 0, 5), point("bold", 3, 9), point("bad", 3, 5)
    assert findings.dominates(safe, [bad]).holds
    assert not findings.dominates(safe, [bad, bold]).holds
    assert not findings.dominates(safe, [safe]).holds
    assert findings.undominated([safe, bold], [safe, bold, bad]).holds
    assert not findings.undominated([bad], [safe, bold, bad]).holds


def test_a_failure_outweighs_doubt_and_a_short_run_decides_no_total():
    yes, no, open_ = (Finding("", "", holds) for holds in (True, False, None))
    assert findings.all_of(a=yes, b=yes).holds is True
    assert findings.all_of(a=yes, b=open_).holds is None
    assert findings.all_of(a=open_, b=no).holds is False
    assert findings.over(10, point("", 0, 0), yes).holds is True
    assert findings.over(5000, point("", 0, 0), yes).holds is None


def test_a_short_flight_can_miss_a_total_but_not_meet_it():
    assert findings.flight_total(point("", 0, -9), -5).holds is False
    assert findings.flight_total(point("", 0, -1), -5).holds is None
    assert findings.flight_total(point("", 0, -1, episodes=5000), -5).holds is True
