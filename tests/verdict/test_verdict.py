import math
from dataclasses import asdict

import numpy as np
import pytest
from scipy import integrate, stats

from pisrl_torch.policy.definition import TEACHER, Kind
from pisrl_torch.policy.file import read_policy
from pisrl_torch.storage.run_folder import RunFolder
from pisrl_torch.verdict import evidence
from pisrl_torch.verdict.teacher_stats import TeacherStats
from pisrl_torch.verdict.trial import PairedTrial, TrialScore, difference
from tests.verdict.gamble import Gamble, Pusher, play


def verdict_of(result):
    return result.summary.runs[0].verdict


def test_a_gain_is_proven_and_stands_in_every_file(tmp_path):
    result = play(domain := Gamble(), tmp_path, steps=200, episodes=1)
    verdict = verdict_of(result)
    assert (verdict.outcome, verdict.pairs, result.deploy) == ("better", 4, 0)
    assert verdict.low < 5 < verdict.high
    assert (verdict.correction_rms, verdict.acted_share) == ([0.5], 1)
    assert RunFolder(tmp_path).policy(0).origin["verdict"] == asdict(verdict)
    assert "Deploy run 0" in str(result) and "action 0 by 0.5 (0.5)" in str(result)
    earlier, trial = domain.seeds[:-8], domain.seeds[-8:]
    assert trial[::2] == trial[1::2] and len(set(trial) - set(earlier)) == 4
    openers = RunFolder(tmp_path).episodes.phase[-8::2]
    assert openers[0] != openers[1] and openers[2] != openers[3]


def test_a_system_without_chance_needs_three_pairs(tmp_path):
    verdict = verdict_of(play(Gamble(noise=0.0), tmp_path, episodes=1))
    assert (verdict.outcome, verdict.pairs, verdict.low, verdict.high) == ("better", 3, 5, 5)


def test_a_loss_is_called_worse(tmp_path):
    result = play(Gamble(gain=-1.0), tmp_path, steps=400)
    assert (verdict_of(result).outcome, result.deploy) == ("worse", None)
    assert RunFolder(tmp_path).policy(0).policy.kind == Kind.NETWORK
    assert "earned less" in str(result) and "It only pushes." in str(result)


def test_useless_actions_are_rarely_called_better_despite_a_drift(tmp_path):
    result = play(Gamble(gain=0.0, drift=0.01), tmp_path, runs=100, steps=200)
    assert sum(run.verdict.outcome == "better" for run in result.summary.runs) <= 5
    assert "Of all 100 runs" in str(result)


def test_a_run_that_is_handed_back_shows_no_rise(tmp_path, monkeypatch):
    monkeypatch.setattr(Pusher, "hands_back", True)
    result, folder = play(Gamble(gain=0.0, drift=0.01), tmp_path, steps=400), RunFolder(tmp_path)
    assert verdict_of(result).handed_back and result.final == result.teacher
    assert folder.policy(0).policy.kind == Kind.TEACHER
    assert read_policy(folder.candidate_path(0)).policy.kind == Kind.NETWORK
    assert folder.replay("final").actions.unique().tolist() == [0.5]
    assert play(Gamble(), tmp_path, resume=True, steps=800).deploy == 0
    assert not folder.candidate_path(0).exists()


def test_a_teacher_that_is_given_back_is_not_tried(tmp_path, monkeypatch):
    monkeypatch.setattr(Pusher, "policy", lambda _: TEACHER)
    result = play(Gamble(), tmp_path, steps=400)
    assert RunFolder(tmp_path).episodes.phase[-1] == "improve"
    assert (verdict_of(result).pairs, result.final) == (0, result.teacher)
    assert RunFolder(tmp_path).replay("final").teacher_steps == 10


@pytest.mark.parametrize(("steps", "outcome"), [(400, "no proven gain"), (4000, "worse")])
def test_a_failure_that_pays_ends_the_trial(steps, outcome, tmp_path):
    """Only a teacher that has been watched for long makes one failure a proof."""
    verdict = verdict_of(play(Gamble(edge=0.2), tmp_path, steps=steps, episodes=1))
    assert (verdict.outcome, verdict.episodes, verdict.failures) == (outcome, 1, 1)
    assert "which the teacher never did" in verdict.reasons[0]
    assert verdict.gain <= 0  # though it saved nine steps' costs


def test_failing_sooner_never_counts_as_a_gain():
    soon, late = TrialScore(-1.0, 1, True), TrialScore(-5.0, 5, True)
    lived = TrialScore(-20.0, 10, False)
    for ceiling in (None, -10.0):
        for worse, better in ((soon, late), (late, lived)):
            assert difference(worse, better, ceiling) == -difference(better, worse, ceiling) <= 0
    assert difference(TrialScore(-8.0, 10, False), soon, -10.0) == 2


@pytest.mark.parametrize(("own", "outcome"), [(3, "better"), (6, "no proven gain"), (15, "worse")])
def test_beside_a_teacher_that_fails_chance_is_allowed_for(own, outcome):
    trial = PairedTrial(TeacherStats(10, 100, 1, 0.0), 30, 1)
    trial.own = [TrialScore(9.0, 10, pair < own) for pair in range(30)]
    trial.teacher = [TrialScore(0.0, 10, pair < 2) for pair in range(30)]
    trial.differences = [difference(*it, 0.0) for it in zip(trial.own, trial.teacher, strict=True)]
    trial.acted_steps, trial.ended = 1, "as planned"
    assert trial.outcome == outcome


@pytest.mark.parametrize("pairs", [5, 12, 40])
def test_the_early_boundary_is_where_the_mixed_likelihood_ratio_reaches_its_level(pairs):
    t, freedom = evidence.standard_errors(pairs, last=False), pairs - 1
    effects = np.linspace(-2, 4, 601) * t / math.sqrt(pairs)
    prior = stats.norm.pdf(effects, scale=evidence.MIXTURE_PRECISION**-0.5)
    likelihood = stats.nct.pdf(t, freedom, effects * math.sqrt(pairs))
    ratio = integrate.simpson(likelihood * prior, x=effects) / stats.t.pdf(t, freedom)
    assert ratio == pytest.approx(1 / evidence.EARLY_MISS, rel=0.01)


def test_on_a_running_plant_an_inherited_error_does_not_hide_a_gain():
    def outcome(running):
        trial, after_policy = PairedTrial(TeacherStats(0, 0, 0), 6, 1), running
        trial.acted_steps = 1
        for by_teacher, load in zip([0, 1, 1, 0] * 3, [1, 3, 1, 2, 2, 1] * 2, strict=True):
            late = -load * (1.0 if by_teacher else 0.25)
            total = 30 * late - 50 * (trial.pairs % 2 and not by_teacher)  # after the teacher
            trial.add_score(TrialScore(total, 30, False, 0.0, after_policy, 0.0, late), by_teacher)
            after_policy = running and not by_teacher
        return trial.outcome

    assert (outcome(running=True), outcome(running=False)) == ("better", "no proven gain")


def test_the_failure_statistics_are_the_usual_ones():
    assert evidence.failure_bound(0, 10) == pytest.approx(1 - 0.05**0.1)
    assert stats.binom.cdf(3, 40, evidence.failure_bound(3, 40)) == pytest.approx(0.05)
    fisher = stats.fisher_exact([[3, 4], [1, 19]], alternative="greater").pvalue
    assert evidence.chance_of_failures(3, 7, 1, 20) == pytest.approx(fisher)
