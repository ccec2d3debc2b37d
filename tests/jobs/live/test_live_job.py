import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from examples.live import control_loop
from pisrl_torch import Config, LiveJob, PisrlError, PisrlOptions, PlusOptions, load_policy, train
from pisrl_torch.jobs.commands.evaluate import main as evaluate
from pisrl_torch.jobs.live.journal import read_entries
from pisrl_torch.jobs.live.trainer import LiveRun
from pisrl_torch.report.command import main as report
from pisrl_torch.storage.run_folder import RunFolder
from tests.jobs.live.rig import SPEC, play, settings
from tests.small_jobs import curve
from tests.verdict.gamble import Gamble, Pusher, PusherOptions


def episodes(folder):
    return [entry.episode for entry in read_entries(folder, 0)]


@pytest.mark.parametrize("algorithm", [PisrlOptions(), PlusOptions(quick=True)])
def test_it_gives_what_train_gives_and_both_keep_the_bounds(algorithm, tmp_path):
    bounds = {"max_correction": 0.02, "max_correction_rate": 0.005}
    config = settings(algorithm=algorithm, steps=900, runs=1, sigma=0.3, **bounds)
    domain, sent, step = Gamble(), [], Gamble.step
    domain.step = lambda action, alive: sent.append(action.item()) or step(domain, action, alive)
    trained = train(domain, config, tmp_path / "train")
    moves = np.diff(np.reshape(sent, (-1, 10)), prepend=0)
    assert np.abs(sent).max() == pytest.approx(0.02) and np.abs(moves).max() == pytest.approx(0.005)

    plant, applied = Gamble().make_env(None), []
    with LiveJob(tmp_path / "live", plant.spec, config) as job:
        for seed in domain.seeds:
            observation = plant.reset([0], [seed])
            for _ in range(10):
                applied.append(job.act(observation, 0).item())
                observation, reward, *_ = plant.step(torch.tensor([applied[-1:]]), None)
                job.record(reward)
            job.end_episode(observation)
    assert applied == sent and job.result.summary.runs == trained.summary.runs
    tables = [(it.folder / "episodes.csv").read_text() for it in (job.result, trained)]
    curves = [curve(it.folder, "run_0", "episode/return") for it in (job.result, trained)]
    assert tables[0] == tables[1] and curves[0] == curves[1] != []


@pytest.mark.filterwarnings("ignore:The teacher has taken over")  # the last loop holds it still
def test_the_tank_in_another_process_gains_and_its_folder_serves_every_tool(tmp_path, monkeypatch):
    quick = {"pictures": False, "algorithm": PlusOptions(quick=True)}
    monkeypatch.setattr(control_loop, "Config", lambda **keys: Config(**keys | quick))
    result = control_loop.main(tmp_path, steps=3000)
    assert (result.deploy, result.summary.failures) == (0, 0)
    corrections = torch.cat([it.actions - it.teacher_actions for it in episodes(tmp_path)])
    assert corrections.abs().max() <= 0.4 + 1e-6
    valve = torch.cat([it.actions for it in episodes(tmp_path)])[1:]
    moves = corrections.diff(dim=0)[(valve > 0) & (valve < 1)]  # across the cuts too
    assert moves.abs().max() == pytest.approx(0.1, abs=1e-6)

    policy = load_policy(tmp_path)
    with LiveJob(tmp_path, control_loop.SPEC) as job:
        for level in np.linspace(0.3, 0.6, 250):  # past the horizon
            assert job.act([level, 0.5], 0.4) == policy([level, 0.5], [0.4])
    assert RunFolder(tmp_path).summary == result.summary
    evaluate([str(tmp_path), "--run", "0", "--c", str(tmp_path / "policy.h")])
    assert "valve" in (tmp_path / "policy.h").read_text()
    report([str(tmp_path), "--output", str(tmp_path / "report")])
    assert "better" in (tmp_path / "report" / "report.html").read_text()


def test_defaults(tmp_path):
    for name, config, expected in (
        ("none", None, ("pisrl_plus", 1, 50_000)),
        ("steps", Config(steps=500), ("pisrl_plus", 1, 500)),
        ("bound", Config(max_correction=0.4), ("pisrl_plus", 1, 50_000)),
        ("named", Config(algorithm=PisrlOptions()), ("pisrl", 1, None)),
    ):
        LiveJob(tmp_path / name, replace(SPEC, action_low=np.array([-1])), config).close()
        summary = RunFolder(tmp_path / name).summary
        assert (summary.algorithm, len(summary.runs), summary.config["steps"]) == expected


@pytest.mark.parametrize(
    ("spec", "config", "message"),
    [
        ((1, 1), None, "must be a Spec"),
        (replace(SPEC, action_high=(math.inf,)), None, "finite"),
        (replace(SPEC, action_high=(1, 1)), None, "for each action"),
        (replace(SPEC, limits=((1, 0, None),)), None, "from 0 to 0"),
        (replace(SPEC, action_names=("a", "b")), None, "2 names"),
        (SPEC, {"steps": 5}, "must be a Config"),
        (SPEC, Config(runs=2), "one run"),
        (SPEC, Config(steps=20), "too few"),
    ],
)
def test_a_refused_job_leaves_nothing(spec, config, message, tmp_path):
    with pytest.raises(PisrlError, match=message):
        LiveJob(tmp_path / "job", spec, config)
    assert not list(tmp_path.iterdir())


def test_wrong_calls_lose_nothing(tmp_path):
    def refused(message, call, *arguments):
        with pytest.raises(PisrlError, match=message):
            call(*arguments)

    with LiveJob(tmp_path, SPEC, settings()) as job:
        refused("no result yet", lambda: job.result)
        refused("no episode is under way", job.end_episode, 0)
        refused("no episode is under way", job.abort_episode)
        for step in range(20):
            refused("Call act", job.record, 1)
            refused("observation has 2 values", job.act, [0, 0], 0)
            refused("must be finite", job.act, 0, math.nan)
            job.act(step, 0)
            refused("twice", job.act, 0, 0)
            refused("no reward", job.end_episode, 0)
            refused("must be numbers", job.record, "much")
            refused("must be finite", job.record, 1, math.inf)
            job.record(1)
        refused("horizon=20", job.act, 0, 0)
        refused("observation has 0 values", job.end_episode, [])
        job.end_episode(20, finished=True)
    (episode,) = episodes(tmp_path)
    assert episode.observations.ravel().tolist() == list(range(21))
    assert (episode.total_reward, episode.terminal, episode.failed) == (20, True, False)


def test_lost_values_and_overrides_reach_the_learner_as_they_should(tmp_path, monkeypatch):
    with LiveJob(tmp_path, SPEC, settings(algorithm=PisrlOptions(), theta=100, sigma=0.1)) as job:
        while job.phase != "improve":
            play(job, 1)
        taken, record = [], LiveRun.record
        monkeypatch.setattr(LiveRun, "record", lambda *it: taken.append(it[2:]) or record(*it))
        for step in range(20):
            action = job.act(math.nan if step in (0, 5) else 0.01 * step, 0.25)
            assert (action == 0.25) == (step in (0, 5))
            job.record(math.nan if step == 5 else step, applied=0.75 if step == 7 else action)
        job.end_episode(math.inf)
    ((request, episode),) = taken
    assert episode.rewards.tolist() == list(range(20))
    assert episode.observations[[0, 5, 20], 0].tolist() == pytest.approx([0.01, 0.04, 0.19])
    assert (episode.actions[7], episode.trust[7], request.plan.noise[7]) == (0.75, 0, 0)
    assert "Steps on which another action was applied: 1." in RunFolder(tmp_path).summary.notes


def trial(folder, gain, disturb):
    """`disturb` gets the job and a count for each episode of the trial, and may play it itself."""
    rng, count = np.random.default_rng(0), 0
    config = settings(algorithm=PusherOptions(), episodes=1, evaluation_episodes=5, steps=2000)
    with LiveJob(folder, Gamble.spec, replace(config, teacher_episodes=2)) as job:
        while not job.finished:
            count += 1
            if count <= 3 or not disturb(job, count):
                for _ in range(10):
                    job.record(gain * job.act(0, 0).item() - 1 + rng.normal(0, 0.01))
                job.end_episode(0)
    return job, job.result.summary.runs[0].verdict


def abort(job, failed=False):
    job.act(0, 0)
    job.record(-1)
    job.abort_episode(failed=failed)
    return True


def override(job, failed=False):
    """The operator helps the policy and harms the teacher."""
    for _ in range(10):
        job.act(0, 0)
        job.record(5 if job.phase == "evaluate" else -5, applied=-1)
    job.end_episode(0, failed)
    return True


def lose_rewards(job):
    for step in range(10):
        job.act(0, 0)
        job.record(math.nan if step else 50)
    job.end_episode(0)
    return True


@pytest.mark.parametrize("disturb", [abort, override, lose_rewards])
def test_disturbed_episodes_are_logged_and_leave_the_pairs_as_they_were(disturb, tmp_path):
    _, calm = trial(tmp_path / "calm", 1, lambda *_: False)
    job, verdict = trial(tmp_path / "job", 1, lambda job, count: count % 2 == 0 and disturb(job))
    assert verdict == calm and verdict.outcome == "better"
    table = RunFolder(tmp_path / "job").episodes
    assert len(table) == 23 and table.steps.sum() == job.result.summary.runs[0].steps


def test_stopping_only_the_policy_forfeits_its_gain(tmp_path, monkeypatch):
    monkeypatch.setattr(Pusher, "hands_back", True)
    _, verdict = trial(tmp_path, 1, lambda job, n: job.phase == "evaluate" and n % 2 and abort(job))
    assert verdict.low > 0 and (verdict.outcome, verdict.handed_back) == ("no proven gain", True)
    assert "set aside" in verdict.reasons[0]


def test_a_failure_counts_against_the_policy_but_not_against_an_overridden_teacher(tmp_path):
    def disturb(job, count):
        if count > 7 and job.phase == "evaluate":
            return abort(job, failed=True)
        return count < 7 and count % 2 == 0 and job.phase == "teacher" and override(job, True)

    job, verdict = trial(tmp_path, 1, disturb)
    assert verdict.failures and not verdict.teacher_failures and verdict.outcome != "better"
    assert job.result.summary.failures == verdict.failures + 1


def test_a_policy_judged_worse_is_not_applied(tmp_path):
    rng = np.random.default_rng(0)
    with LiveJob(tmp_path, Gamble.spec, settings(algorithm=PusherOptions(), steps=200)) as job:
        while not job.finished:
            for _ in range(10):
                job.record(rng.normal(0, 0.01) - job.act(0, 0))
            job.end_episode(0)
        assert job.result.summary.runs[0].verdict.outcome == "worse" and job.act(0, 0) == 0


def test_aborts_alone_spend_the_budget(tmp_path):
    warned = pytest.warns(UserWarning, match="all set aside")
    with warned, LiveJob(tmp_path, Gamble.spec, settings(steps=50)) as job:
        while not job.finished:
            abort(job)
    assert job.result.summary.steps == 41 and job.result.deploy is None
