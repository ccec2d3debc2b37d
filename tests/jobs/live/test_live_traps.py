"""What a rig meets from one day to the next."""

import errno
import math
import os
import warnings
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest

from pisrl_torch import LiveJob, PisrlError, Spec, train
from pisrl_torch.jobs.live import job as live_job
from pisrl_torch.jobs.live.job import Pauses
from pisrl_torch.jobs.live.journal import read_entries
from pisrl_torch.policy.definition import TEACHER
from pisrl_torch.storage.run_folder import RunFolder
from tests.jobs.live.rig import settings
from tests.small_jobs import results
from tests.verdict.gamble import Gamble, Pusher, PusherOptions

SHORT = settings(
    algorithm=PusherOptions(), episodes=2, teacher_episodes=2, evaluation_episodes=3, steps=400
)
NAMED = Spec(2, (-1.0,), (1.0,), 10, observation_names=("level", "setpoint"))


def steps(job, seen=0, measured=lambda step: True):
    for step in range(10):
        reward = job.act(seen, 0).item() - 1 + step / 100
        job.record(reward if measured(step) else math.nan)


def finish(job, seen=0, **more):
    while not job.finished:
        steps(job, seen, **more)
        job.end_episode(seen)


def test_a_full_disk_at_any_write_is_met_by_calling_again(tmp_path):
    config = replace(SHORT, checkpoint_seconds=0)
    with LiveJob(tmp_path / "calm", Gamble.spec, config) as job:
        finish(job)
    calm = {name: it for name, it in results(tmp_path / "calm").items() if "journal" not in name}
    refused = set()

    def sync(descriptor):
        if not os.path.isdir(descriptor) and next(left, None) is None:
            raise OSError(errno.ENOSPC, "No space left")

    for room in range(8):  # writes that succeed in each end_episode
        with LiveJob(tmp_path / str(room), Gamble.spec, config) as job:
            while not job.finished:
                steps(job)
                left = iter(range(room))
                try:
                    with patch.object(os, "fsync", sync):
                        job.end_episode(0)
                except PisrlError as error:
                    refused.add(os.path.basename(str(error).split(":")[0]).split(".")[0])
                    with pytest.raises(PisrlError, match="end_episode again"):
                        job.act(0, 0)
                    with patch.object(os, "fsync", sync), pytest.raises(PisrlError, match="space"):
                        job.end_episode(0)
                    job.end_episode(0)
        found = results(tmp_path / str(room))
        assert {name: it for name, it in found.items() if "journal" not in name} == calm
    assert {"episode_000000", "teacher", "episodes", "checkpoint", "summary", "policy_0"} <= refused


@pytest.mark.parametrize(
    "measured",
    [
        lambda step: step % 5 == 4,
        lambda step: step == 9,
        lambda step, rng=np.random.default_rng(1): step == 3 or rng.random() < 0.3,  # noqa: B008
    ],
)
def test_rewards_that_come_now_and_then_are_used(measured, tmp_path):
    with LiveJob(tmp_path, Gamble.spec, SHORT) as job:
        finish(job, measured=measured)
    assert job.result.summary.runs[0].verdict.outcome == "better"
    assert sum(entry.lacks_rewards for entry in read_entries(tmp_path, 0)) <= 1


def test_a_meter_that_fails_is_not_taken_for_sparse_rewards_also_after_a_restart(tmp_path):
    for measured in (lambda step: step < 5), (lambda step: True), (lambda step: step % 5 == 4):
        with LiveJob(tmp_path, Gamble.spec, SHORT) as job:
            steps(job, measured=measured)
            job.end_episode(0)
    assert [entry.lacks_rewards for entry in read_entries(tmp_path, 0)] == [True, False, True]


def test_a_job_that_sets_every_episode_aside_warns_after_three(tmp_path):
    with LiveJob(tmp_path, Gamble.spec, SHORT) as job, warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        counts = []
        for _ in range(5):
            steps(job, measured=lambda step: False)
            job.end_episode(0)
            counts.append(len(said))
    assert counts == [0, 0, 1, 1, 1] and said[0].filename == __file__
    assert "all set aside (rewards missing)" in str(said[0].message)


def test_names_may_change_but_not_move(tmp_path, monkeypatch):
    monkeypatch.setattr(Pusher, "policy", lambda _: TEACHER)
    swapped = replace(NAMED, observation_names=("setpoint", "level"))
    LiveJob(tmp_path / "job", NAMED, SHORT).close()
    with pytest.raises(PisrlError, match="'setpoint' in another place"):
        LiveJob(tmp_path / "job", swapped)
    with LiveJob(tmp_path / "job", replace(NAMED, observation_names=("level", "target"))) as job:
        finish(job, [0, 0])
    with pytest.raises(PisrlError, match="'level' in another place"):
        LiveJob(tmp_path / "job", swapped)
    with pytest.raises(PisrlError, match=r"start_from=.*'level' in another place"):
        LiveJob(tmp_path / "new", swapped, start_from=tmp_path / "job/policy_0.safetensors")


def test_train_refuses_names_that_have_moved(tmp_path):
    domain, config = Gamble(), replace(SHORT, runs=1)
    # Its one value has two names, as only their order is compared.
    domain.spec = replace(domain.spec, observation_names=("a", "b"))
    with patch("pisrl_torch.jobs.training.run.inspect_episodes", return_value=[]):
        train(domain, config, tmp_path)
    domain.spec = replace(domain.spec, observation_names=("b", "a"))
    with pytest.raises(PisrlError, match="another place"):
        train(domain, replace(config, episodes=3), tmp_path, resume=True)


def test_units_are_kept_and_checked(tmp_path):
    spec = replace(NAMED, observation_units=["m", ""], action_units="%")
    with LiveJob(tmp_path / "job", spec, SHORT) as job:
        assert job._spec.observation_units == ("m", "") and job._spec.action_units == ("%",)
    with pytest.raises(PisrlError, match="1 units"):
        LiveJob(tmp_path / "other", replace(NAMED, observation_units=("m",)))


def test_a_log_reaches_the_learner_also_after_a_restart(tmp_path, monkeypatch):
    given, make = [], Pusher.__init__
    monkeypatch.setattr(
        Pusher, "__init__", lambda it, setup: given.append(setup) or make(it, setup)
    )
    (tmp_path / "log.csv").write_text("valve,level\n0.5,1\n0.25,2\n")
    columns = {"demo_observations": ["level"], "demo_actions": ["valve"]}
    LiveJob(tmp_path / "file", Gamble.spec, SHORT, demos=tmp_path / "log.csv", **columns).close()
    with LiveJob(tmp_path / "file", Gamble.spec) as job:
        finish(job)
    arrays = [[1], [2]], [[0.5], [0.25]]
    LiveJob(tmp_path / "arrays", Gamble.spec, SHORT, demos=arrays).close()
    with pytest.raises(PisrlError, match="Give them again"):
        LiveJob(tmp_path / "arrays", Gamble.spec)
    with LiveJob(tmp_path / "arrays", Gamble.spec, demos=arrays) as job:
        finish(job)
    assert [it.demos.actions.tolist() for it in given] == [arrays[1]] * 2
    with pytest.raises(PisrlError, match="Add demos"):
        LiveJob(tmp_path / "none", Gamble.spec, **columns)
    assert RunFolder(tmp_path / "file").summary.config["demo_actions"] == ["valve"]


def test_the_pause_is_predicted_at_the_speed_of_this_machine(tmp_path, monkeypatch, capsys):
    class Clock:
        now = 0.0

        def perf_counter(self):
            self.now += 1e-6
            return self.now

    def learn(*_):
        clock.now += 6.0
        return 0

    monkeypatch.setattr(live_job, "time", clock := Clock())
    monkeypatch.setattr(Pusher, "work_ahead", lambda _, steps: steps / 5)
    monkeypatch.setattr(Pusher, "learn", learn)
    predicted = []
    with LiveJob(tmp_path, Gamble.spec, replace(SHORT, progress=True)) as job:
        while not job.finished:
            steps(job)
            predicted.append(round(job.expected_pause, 3))
            job.end_episode(0)
    assert predicted[:5] == [0, 0, 2, 6, 0] and job.expected_pause == 0
    assert "next pause about 6.00 s" in capsys.readouterr().err


def test_a_learner_that_predicts_nothing_gets_its_usual_pause():
    pauses = Pauses()
    for seconds in 30.0, 0.2, 0.3:  # the first one compiled
        pauses.add("improve", 0.0, seconds)
    assert pauses.expected("improve", 0.0) == 0.3
