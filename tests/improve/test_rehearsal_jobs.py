"""Whole jobs of `pisrl_plus` with its default update."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

from pisrl_torch import Config, load_policy
from pisrl_torch.jobs.commands.train import run
from pisrl_torch.jobs.training.trainer import Trainer
from pisrl_torch.learning import batching
from pisrl_torch.storage.run_folder import RunFolder
from tests.improve.rehearsal_kit import QUICK_OPTIONS, STEPS, Tank, learn, play, tank, timid
from tests.learning.learner_kit import Outcome, plus_with, use_learner
from tests.small_jobs import in_round, press_ctrl_c, results

STATES = np.c_[np.linspace(-0.5, 0.5, 9), np.zeros(9)]


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    return learn(tmp_path_factory.mktemp("tank") / "job")


def test_a_gain_is_proven_from_a_few_rounds_whose_predictions_came_true(job):
    (found,) = job.summary.runs
    assert (found.verdict.outcome, job.summary.failures) == ("better", 0)
    assert found.verdict.gain > 0.2 * abs(found.verdict.teacher_return)
    assert found.details["update"] == "rehearsal" and found.details["fidelity"] > 0.5
    assert 0.9 * 1500 < found.steps <= 1500


def test_a_job_that_is_stopped_while_a_change_awaits_its_check_ends_the_same(job, tmp_path):
    first_round = np.flatnonzero(RunFolder(job.folder).episodes.updates)[0] + 1
    with in_round(first_round + 1, press_ctrl_c), suppress(KeyboardInterrupt):
        learn(tmp_path)
    assert len(RunFolder(tmp_path).episodes) == first_round + 1
    learn(tmp_path, {"resume": True})
    assert results(tmp_path) == results(job.folder)


def test_runs_rehearse_in_one_batch_and_each_as_it_does_alone(tmp_path, monkeypatch):
    sizes, run_stacked = [], batching._run_stacked
    monkeypatch.setattr(
        batching, "_run_stacked", lambda calls: sizes.append(len(calls)) or run_stacked(calls)
    )
    brief = {"steps": None, "episodes": 20, "teacher_episodes": 6, "evaluation_episodes": 4}
    among, alone = (
        RunFolder(learn(tmp_path / str(runs), runs=runs, **brief).folder).episodes
        for runs in (3, 1)
    )
    assert max(sizes) == 3 and alone.updates.sum() >= 1
    # A stack of runs may round differently.
    np.testing.assert_allclose(among.total_reward[among.run == 0], alone.total_reward, rtol=0.02)


def test_a_policy_is_taken_up_where_it_was_left_and_rehearsed_further(job, tmp_path):
    start = {"start_from": job.policy_files[0]}
    idle = learn(tmp_path / "idle", start, steps=None, episodes=1, evaluation_episodes=12)
    before, after = (load_policy(it.folder, timid)(STATES) for it in (job, idle))
    assert np.abs(before - timid(STATES.T).T).max() > 0.1
    np.testing.assert_allclose(after, before, atol=1e-4)
    further = learn(tmp_path / "further", start, steps=None, episodes=16, evaluation_episodes=12)
    assert further.summary.runs[0].details["rounds"] >= 1
    assert further.summary.runs[0].verdict.gain >= 0.9 * idle.summary.runs[0].verdict.gain


def test_a_log_without_rewards_reaches_the_models(tmp_path):
    played = [play(Tank(), seed) for seed in range(20)]
    seen, actions = (
        np.concatenate([getattr(it, name) for it in played]) for name in ("states", "actions")
    )
    log = seen, actions, None, np.arange(len(seen)) // STEPS
    gains = [
        learn(tmp_path / name, inputs, steps=None, episodes=14, evaluation_episodes=12)
        .summary.runs[0]
        .verdict.gain
        for name, inputs in (("plain", None), ("logged", {"demos": log}))
    ]
    assert 0 < gains[0] < gains[1]


@pytest.mark.parametrize(
    ("track", "said"),
    [
        ("algorithm.track={level:wanted}", None),
        ("algorithm.track.level=wanted", None),
        ("algorithm.track={level:goal}", "names 'goal', but the observed values are level, wanted"),
        ("algorithm.track=level", "which value follows which set-point"),
    ],
)
def test_the_command_line_names_which_value_follows_which_set_point(track, said, tmp_path, capsys):
    kit = "tests.improve.rehearsal_kit"
    words = [
        *("domain=gym", f"domain.entry_point={kit}:Tank", f"domain.teacher={kit}:timid"),
        *("domain.max_steps=8", "domain.observation_names=[level,wanted]", "algorithm=pisrl_plus"),
        "algorithm.quick=true",
        *("runs=1", "episodes=1", "teacher_episodes=3", "evaluation_episodes=1", "pictures=false"),
    ]
    assert run([*words, track, f"hydra.run.dir={tmp_path}"]) == bool(said)
    if said:
        assert said in capsys.readouterr().err
    else:
        assert RunFolder(tmp_path).summary.runs[0].details["tracks"] == [[0, 1]]


def blind(setup):
    """Its models see no rewards, so their predictions fail. The critics still see them."""
    learner = plus_with(rehearsal={"judged_rounds": 1, "min_replay_steps": 1000})(setup)
    add = learner.rehearsal.dataset.add
    learner.rehearsal.dataset.add = lambda played, rewards, end: add(played, 0 * rewards, end)
    return learner


def test_the_critics_take_over_and_gain_where_predictions_fail():
    job = Outcome(tank(), QUICK_OPTIONS, learner=blind, steps=3500)
    assert job.learner.details()["update"] == "replay"
    assert job.mean("evaluate") > 0.8 * job.mean("teacher")


def test_a_failed_rehearsal_is_not_drawn_out_by_thinner_rounds():
    job = Outcome(tank(), QUICK_OPTIONS, steps=1000)
    rehearsal, steps = job.learner.rehearsal, 2000
    rehearsal.checks, rehearsal.since_round = [(0.0, 0.0)] * 6, (0, 0)
    # Its rounds have stalled. They thin out only if too few steps are left for the critics.
    assert rehearsal.is_due(steps, seen=10_000, planned=40_000, last_chance=False)
    assert not rehearsal.is_due(steps, seen=10_000, planned=12_000, last_chance=False)


def test_the_critics_take_over_in_a_job_that_was_extended():
    config = Config(algorithm=QUICK_OPTIONS, runs=1, steps=1000)
    with Trainer(tank(), config) as short:
        use_learner(short, blind)
        short.finish()
    learner = short.runs[0].learner
    assert learner.update.name == "rehearsal" and learner.rehearsal.rounds > 1
    assert learner.rehearsal.gives_way(steps_left=2000)
    with Trainer(tank(), replace(config, steps=3000)) as extended:
        extended.runs = short.runs
        extended.finish()
    assert learner.update.name == "replay"


def test_a_start_that_the_models_cannot_improve_is_kept(job):
    start = RunFolder(job.folder).policy(0).policy
    further = Outcome(tank(), QUICK_OPTIONS, start=start, learner=blind, steps=2000)
    assert further.learner.update.name == "replay"
    gain = further.mean("evaluate") - further.mean("teacher")
    assert gain > 0.7 * job.summary.runs[0].verdict.gain


@pytest.mark.parametrize("episodes", [45, 90], ids=["by exploring returns", "by a comparison"])
def test_a_gain_that_is_lost_late_still_goes_to_the_trial(episodes):
    def forgetful(setup):
        learner = plus_with(selection={"clear_loss": 1.0 if episodes == 45 else np.inf})(setup)
        train = learner.rehearsal.train

        def then_forget(*arguments):
            if learner.episodes_left > episodes // 3:
                yield from train(*arguments)
            else:
                learner.rehearsal.retreat(0.0)

        learner.rehearsal.train = then_forget
        return learner

    brief = {"episodes": episodes, "teacher_episodes": 6, "evaluation_episodes": 12}
    job = Outcome(tank(), QUICK_OPTIONS, learner=forgetful, **brief)
    assert job.learner.update.candidate() is None
    assert bool(job.learner.selection.compared) == (episodes == 90)
    assert job.mean("evaluate") > 0.8 * job.mean("teacher")
