"""What keeps a policy that gains from being deployed."""

import re
from dataclasses import replace

import numpy as np
import pytest
import torch

from benchmarks import verdict as lotteries
from pisrl_torch import Config, LiveJob, PisrlError
from pisrl_torch.core.episode import Episode
from pisrl_torch.policy.cases import CaseBase
from pisrl_torch.policy.definition import Kind, Policy
from pisrl_torch.policy.plan import Plan
from pisrl_torch.storage.run_folder import RunFolder
from pisrl_torch.verdict import evidence
from pisrl_torch.verdict.deployment import choose_run
from pisrl_torch.verdict.learning_record import LearningRecord
from pisrl_torch.verdict.teacher_stats import TeacherStats
from pisrl_torch.verdict.trial import PairedTrial
from tests.small_jobs import in_round, press_ctrl_c, results
from tests.verdict.gamble import Gamble, Pusher, PusherOptions, play


def verdict_of(result):
    return result.summary.runs[0].verdict


def drawn(case, pairs, runs):
    return lotteries.verdicts(lotteries.CASES[case], pairs, runs)


def rig(folder, plant, continuous=False, steps=600):
    """`plant(job, push, step)` gives a step's reward, or None for a failure."""
    config = Config(algorithm=PusherOptions(), steps=steps, progress=False, pictures=False)
    rng = np.random.default_rng(0)
    with LiveJob(folder, Gamble.spec, config, continuous=continuous) as job:
        while not job.finished:
            for step in range(10):
                reward = plant(job, job.act(rng.normal(), 0).item(), step)
                job.record(0.0 if reward is None else reward + rng.normal(0, 0.03))
                if reward is None:
                    break
            job.end_episode(0, failed=reward is None)
    return job.result


@pytest.mark.parametrize("rates", ["5%, the teacher never", "30%, the teacher in 10%"])
def test_a_clear_gain_does_not_hide_failures(rates):
    assert lotteries.share_better(drawn(f"gain of 4, fails in {rates}", 90, 40)) <= 0.05


def test_a_gain_that_scales_with_the_episode_is_proven_in_four_pairs():
    found = drawn("half the cost, episodes of many sizes", 4, 100)
    assert lotteries.share_better(found) > 0.9
    assert all(0 < it.low <= it.gain for it in found if it.outcome == "better")
    assert lotteries.share_better(drawn("no gain, episodes of many sizes", 4, 400)) < 0.045


@pytest.mark.parametrize("last", [False, True])
def test_the_chance_of_a_gain_agrees_with_the_interval(last):
    chance = evidence.chance_of_gain(evidence.standard_errors(12, last), 12, last)
    assert chance == pytest.approx(evidence.FALSE_CLAIMS)


def test_a_lucky_run_among_many_is_not_deployed():
    (win,) = drawn("gain of 4", 9, 1)
    narrow, loss = replace(win, chance=0.02), replace(win, outcome="no proven gain", chance=0.5)
    assert choose_run([narrow], None).run == choose_run([narrow] * 4, None).run == 0
    assert "1 of 4 runs" in choose_run([loss, narrow, loss, loss], None).doubt
    assert choose_run([loss, replace(narrow, low=99.0), win, loss], None).run == 2
    failing = replace(loss, failures=1, episodes=3)
    assert "escape that by luck" in choose_run([win, *[failing] * 5], None).doubt
    assert choose_run([replace(win, episodes=90), *[failing] * 20], None).run == 0
    just_shown = replace(win, episodes=29)
    assert choose_run([just_shown], 0.1).run == 0
    assert choose_run([just_shown, loss], 0.1).run is None


def test_deploy_says_what_rate_is_left_open(tmp_path):
    told = str(play(Gamble(), tmp_path, steps=200))
    assert "none of 4 episodes, so a failure rate of up to 52.7% cannot be ruled out" in told


def test_max_failure_rate_gets_its_episodes_or_a_notice_of_what_would_do(tmp_path, capsys):
    said = []
    with in_round(1, lambda: said.append(capsys.readouterr().err)):
        short = play(Gamble(), tmp_path / "short", steps=300, max_failure_rate=0.1)
    assert "cannot show max_failure_rate=0.1" in said[0] and "takes 29 episodes" in said[0]
    assert (short.deploy, verdict_of(short).outcome) == (None, "no proven gain")
    assert "max_failure_rate is 0.1" in verdict_of(short).reasons[0]
    assert RunFolder(short.folder).policy(0).policy.kind == Kind.TEACHER

    settings = {"steps": int(re.search(r"Give steps=(\d+)", said[0])[1]), "max_failure_rate": 0.1}
    enough = play(domain := Gamble(), tmp_path / "enough", **settings)
    verdict = verdict_of(enough)
    assert (enough.deploy, verdict.episodes, verdict.pairs) == (0, 29, 6)
    assert verdict.failure_bound < 0.1 and not capsys.readouterr().err
    assert len(set(domain.seeds[-35:])) == 29
    with in_round(len(domain.seeds) - 5, press_ctrl_c), pytest.raises(KeyboardInterrupt):
        play(Gamble(), tmp_path / "pieces", **settings)
    play(Gamble(), tmp_path / "pieces", resume=True, **settings)
    assert results(tmp_path / "pieces") == results(tmp_path / "enough")


@pytest.mark.parametrize("rate", [0, 5, "1%", float("nan")])
def test_max_failure_rate_is_a_share(rate):
    with pytest.raises(PisrlError, match="above 0 and at most 1"):
        Config(max_failure_rate=rate)


@pytest.mark.parametrize(("noise", "near"), [(0.05, 1), (-1.2, 0)])
def test_a_failure_in_learning_counts_if_the_policy_acts_alike(noise, near, tmp_path, monkeypatch):
    monkeypatch.setattr(Pusher, "plan", lambda it, _: Plan(it.policy(), torch.full((10, 1), noise)))
    calls = iter(range(10**6))
    result = rig(tmp_path, lambda job, push, step: None if next(calls) == 205 else push - 1)
    verdict = verdict_of(result)
    assert (verdict.failures, verdict.learning_failures, verdict.near_failures) == (0, 1, near)
    assert result.deploy == (None if near else 0)
    assert ("nearly the same" if near else "Failures while it was learned: 1") in str(result)


@pytest.mark.parametrize(("last", "near"), [(1.0, 0), (1.5, 1)])
def test_a_new_fence_clears_a_failure_unless_the_state_jumped(last, near):
    levels, steps = torch.tensor([*np.arange(10) / 10, last]).float()[:, None], torch.ones(10)
    pushes = torch.full((10, 1), 0.5)
    record = LearningRecord()
    record.add(Episode(levels, pushes, 0 * pushes, *[steps] * 4, True, True), False, False)
    known = CaseBase(torch.ones(1), 1)
    known.add(levels[:9], pushes[:9])  # the state before the failure is known no more
    policy = Policy(Kind.CASES, known, theta=0.05)
    assert record.precedent(policy, Gamble.spec, 4).failures == near


@pytest.mark.parametrize(("push", "near"), [(0.2, 1), (0.1, 0), (-0.5, 0)])
def test_a_jump_counts_if_the_policy_drifts_the_same_way_despite_noise(push, near):
    levels, steps = torch.tensor([*np.arange(10) / 10, 1.5]).float()[:, None], torch.ones(10)
    noisy = torch.tensor([0.0, 1.0] * 5)[:, None]
    record = LearningRecord()
    record.add(Episode(levels, noisy, 0 * noisy, *[steps] * 4, True, True), False, False)
    known = CaseBase(torch.ones(1), 1)
    known.add(levels[:10], torch.full((10, 1), push))
    assert record.precedent(Policy(Kind.CASES, known, theta=0.05), Gamble.spec, 4).failures == near


def test_a_failure_long_ago_is_outweighed(tmp_path, monkeypatch):
    monkeypatch.setattr(Pusher, "plan", lambda it, _: Plan(it.policy()))
    monkeypatch.setattr("pisrl_torch.verdict.learning_record.RECENT", 20)
    calls = iter(range(10**6))
    assert rig(tmp_path, lambda job, push, step: None if next(calls) == 205 else push).deploy == 0


@pytest.mark.parametrize(
    ("pace", "wear", "deploy"), [(0.01, 1.2, None), (0.1, 1.2, None), (0.8, 0.3, 0), (0.01, 0.2, 0)]
)
def test_carry_over_is_not_credited(pace, wear, deploy, tmp_path, monkeypatch):
    """Left running, the push of 0.5 gains 5 (1 - wear) an episode."""
    monkeypatch.setattr(Pusher, "plan", lambda it, _: Plan(it.policy()))
    worn = [0.0]

    def plant(job, push, step):
        worn[0] += pace * (wear * push - worn[0])
        return push - worn[0]

    result = rig(tmp_path, plant, continuous=True)
    assert result.deploy == deploy
    assert verdict_of(result).gain < 5 * (1 - wear) + 0.5
    assert deploy == 0 or "carry-over" in verdict_of(result).reasons[0]


@pytest.mark.parametrize("continuous", [True, False])
def test_a_failure_after_the_hand_over_is_the_policys(continuous, tmp_path):
    last = [0.0]

    def plant(job, push, step):
        dropped, last[0] = last[0] - push, push
        return None if dropped > 0.1 else push

    verdict = verdict_of(rig(tmp_path, plant, continuous))
    assert (verdict.failures > 0, verdict.teacher_failures > 0) == (continuous, not continuous)
    assert not continuous or "handed it to the teacher" in verdict.reasons[0]


@pytest.mark.parametrize(
    ("phase", "times", "deploy"), [("teacher", 1, 0), ("evaluate", 1, 0), ("evaluate", 3, None)]
)
def test_one_wild_reward_in_the_trial_is_named_and_decides_nothing(phase, times, deploy, tmp_path):
    learned, left = [], [times]

    def plant(job, push, step):
        learned.extend([True] * (job.phase == "improve"))
        wild = bool(learned and job.phase == phase and step == 5 and left[0])
        left[0] -= wild
        return -2e9 if wild else push + step / 10

    result = rig(tmp_path, plant)
    assert result.deploy == deploy and "the reward was -2e+09" in result.summary.notes[0]
    assert deploy is None or verdict_of(result).gain == pytest.approx(5, abs=0.3)


def test_travel_is_a_multiple_of_the_teachers():
    def episode(*actions):
        acted, steps = torch.tensor(actions), torch.zeros(len(actions))
        return Episode(acted, acted, 0 * acted, steps, steps, steps, steps, False, False)

    trial = PairedTrial(TeacherStats(2, 6, 0), 1, 2)
    trial.add(episode([0.0, 0.0], [3.0, 1.0], [0.0, 1.0]), by_teacher=False)
    trial.add(episode([0.0, 2.0], [1.0, 2.0], [2.0, 2.0]), by_teacher=True)
    verdict = lotteries.judge(trial, None, False)
    assert verdict.travel == [3, None]
    assert (verdict.movement, verdict.teacher_movement) == ([3, 0.5], [1, 0])
