"""More steps go to a trial that lacks only pairs, and otherwise to learning."""

from dataclasses import dataclass

import pytest

from benchmarks.verdict import Lottery, share_better, verdicts
from pisrl_torch import PlusOptions
from tests.verdict.gamble import Gamble, play


@dataclass
class Wavering(Gamble):
    """A push's gain changes from one pair to the next."""

    waver: float = 1.3

    def reset(self, runs, seeds):
        self.pairs = getattr(self, "pairs", {})
        self.sign = (-1) ** self.pairs.setdefault(seeds[0], len(self.pairs))
        return super().reset(runs, seeds)

    def step(self, action, alive):
        result = super().step(action, alive)
        return result._replace(reward=result.reward + self.waver * self.sign * action[:, 0])


def first_and_extended(domain, folder, steps):
    return [play(domain, folder, it > 200, steps=it).summary.runs[0] for it in (200, steps)]


@pytest.mark.parametrize(("steps", "pairs"), [(220, 5), (600, 24)])
def test_a_promising_trial_goes_on(steps, pairs, tmp_path):
    first, extended = first_and_extended(Wavering(), tmp_path, steps)
    assert (first.verdict.outcome, first.verdict.pairs) == ("no proven gain", 4)
    assert "the trial then goes on" in first.verdict.reasons[0]
    assert extended.played["improve"] == first.played["improve"]
    assert (extended.verdict.pairs, extended.verdict.outcome == "better") == (pairs, pairs > 20)


@pytest.mark.parametrize("domain", [Wavering(gain=0.0), Wavering(waver=0.0), Wavering(edge=0.1)])
def test_other_jobs_learn_on(domain, tmp_path):
    first, extended = first_and_extended(domain, tmp_path, 600)
    assert extended.played["improve"] > first.played["improve"]


def test_a_resume_with_the_same_steps_adds_no_look(tmp_path):
    runs = [play(Wavering(), tmp_path, it, steps=200, episodes=1).summary.runs[0] for it in (0, 1)]
    assert runs[0].verdict.outcome == "no proven gain" and runs[0] == runs[1]


@pytest.mark.slow
def test_further_looks_add_power_and_hardly_any_false_claims():
    def better(gain, runs):
        return [share_better(verdicts(Lottery(gain=gain), 4, runs, it)) for it in (0, 3)]

    (false_once, false_extended), (once, extended) = better(0.0, 1500), better(2.0, 100)
    assert false_extended < false_once + 0.008 and extended > once + 0.3


@pytest.mark.parametrize("episodes", [9, 10])
def test_nine_or_ten_episodes_give_pisrl_plus_a_trial(episodes, tmp_path):
    result = play(
        Gamble(), tmp_path, steps=10 * episodes, algorithm=PlusOptions(quick=True), sigma=0.3
    )
    assert result.summary.runs[0].verdict.pairs == 3
