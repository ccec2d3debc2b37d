import errno
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from unittest.mock import patch

import pytest

from pisrl_torch import Config, LiveJob, PisrlError, Spec
from pisrl_torch.jobs.commands.train import run
from pisrl_torch.jobs.live.journal import entry_path, read_entry
from pisrl_torch.jobs.live.trainer import LiveRun
from pisrl_torch.storage.run_folder import RunFolder
from tests.jobs.live.rig import SPEC, play, settings
from tests.small_jobs import results as all_files

ROOT = Path(__file__).parents[3]
KILLED = """
import os, signal, sys
from pisrl_torch import LiveJob
from tests.jobs.live.rig import SPEC, play, settings
def kill(episode, step):
    if (episode, step) == (40, 7):
        os.kill(os.getpid(), signal.SIGKILL)
with LiveJob(sys.argv[1], SPEC, settings(checkpoint_seconds=1000)) as job:
    play(job, after_step=kill)
"""


def results(folder):
    """The journal also holds how long each episode took."""
    return {name: it for name, it in all_files(folder).items() if "journal" not in name}


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    with LiveJob(tmp_path_factory.mktemp("whole"), SPEC, settings()) as job:
        play(job)
    return job.result.folder


@pytest.fixture
def sample(tmp_path):
    return shutil.copytree(ROOT / "tests/data/formats/live", tmp_path / "job")


def test_a_killed_job_ends_as_one_that_was_not(whole, tmp_path, capsys):
    died = subprocess.run([sys.executable, "-c", KILLED, tmp_path], cwd=ROOT, check=False)
    assert died.returncode == -signal.SIGKILL
    before = RunFolder(tmp_path).episodes
    assert (len(before), before.failed.sum()) == (40, 1) and before.updates.any()
    with LiveJob(tmp_path, SPEC) as job:
        assert "It has all 40 episodes" in capsys.readouterr().err
        play(job, first=40)
    assert results(tmp_path) == results(whole)


def test_an_episode_outlives_an_error_in_learning_and_a_full_disk(whole, tmp_path):
    with LiveJob(tmp_path, SPEC, settings()) as job:
        play(job, 9)
        full = patch.object(os, "fsync", side_effect=OSError(errno.ENOSPC, "No space"))
        with full, pytest.raises(PisrlError, match="No space"):
            play(job, 1, first=9)
        with pytest.raises(PisrlError, match="end_episode again"):
            job.act(0, 0)
        job.end_episode(0)
        broken = patch.object(LiveRun, "record", side_effect=KeyboardInterrupt)
        with broken, pytest.raises(KeyboardInterrupt):
            play(job, 1, first=10)
        with pytest.raises(PisrlError, match="open it again"):
            job.act(0, 0)
    with LiveJob(tmp_path, SPEC) as job:
        play(job, first=11)
    assert results(tmp_path) == results(whole)


def test_an_exception_in_the_loop_aborts_the_episode(tmp_path):
    with pytest.raises(ZeroDivisionError), LiveJob(tmp_path, SPEC, settings()) as job:
        play(job, after_step=lambda episode, step: episode and 1 / (step - 4))
    folder = RunFolder(tmp_path)
    assert (folder.episodes.steps.tolist(), folder.summary.status) == ([20, 5], "interrupted")
    with pytest.raises(PisrlError, match="closed"):
        job.act(0, 0)


def test_a_finished_job_stays_so_until_it_gets_more_steps(whole, tmp_path):
    path = shutil.copytree(whole, tmp_path / "job")
    with LiveJob(path, SPEC) as job:
        assert job.finished and job.result.summary == RunFolder(whole).summary
    with LiveJob(path, SPEC, Config(steps=1600, pictures=False)) as job:
        play(job, first=60)
    summary = job.result.summary
    assert summary.algorithm == "pisrl_plus" and 1200 < summary.steps <= 1600
    assert (path / "episodes.csv").read_text().startswith((whole / "episodes.csv").read_text())


def test_the_journal_is_learned_under_the_budget_that_it_was_played_with(whole, tmp_path):
    path = shutil.copytree(whole, tmp_path / "job")
    (path / "checkpoint.safetensors").unlink()
    with LiveJob(path, SPEC, settings(steps=5000)) as job:
        assert job.phase == "improve"
    assert (path / "episodes.csv").read_text() == (whole / "episodes.csv").read_text()


@pytest.mark.parametrize("name", ["live", "checkpoint_3/live", "checkpoint_4/live"])
def test_a_stored_sample_goes_on(name, tmp_path):
    sample = shutil.copytree(ROOT / "tests/data/formats" / name, tmp_path / "job")
    with LiveJob(sample, SPEC) as job:
        play(job, 1)
    folder = RunFolder(sample)
    assert folder.episodes.steps.tolist() == [20, 20, 20, 20, 1, 20, 20]
    assert any("clone 1 (aborted)" in note for note in folder.summary.notes)


def test_a_stored_job_keeps_its_algorithm_under_a_config_that_names_none(sample):
    LiveJob(sample, SPEC, Config(pictures=False)).close()
    assert RunFolder(sample).summary.algorithm == "pisrl"


def test_a_stored_episode_says_whether_its_rewards_suffice(sample):
    sparse = read_entry(ROOT / "tests/data/formats/live_episode_version_2.safetensors")
    assert (len(sparse.episode), sparse.lost_rewards, sparse.lacks_rewards) == (10, 8, False)
    # Version 1 goes by the share that was lost. The aborted episode lost its only reward.
    assert [read_entry(entry_path(sample, it)).lacks_rewards for it in (3, 4)] == [False, True]


def test_a_damaged_or_missing_episode_is_named(sample):
    path = entry_path(sample, 4)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(PisrlError, match=r"000004\.safetensors is damaged"):
        LiveJob(sample, SPEC)
    path.unlink()
    with pytest.raises(PisrlError, match=r"000004\.safetensors is missing"):
        LiveJob(sample, SPEC)


def test_what_may_not_go_on_with_it(sample, capsys):
    for spec, config, message in (
        (Spec(2, (-1,), (1,), 20), None, "system has changed"),
        (SPEC, Config(seed=3), "seed was 0"),
        (SPEC, Config(steps=500), "new total"),
    ):
        with pytest.raises(PisrlError, match=message):
            LiveJob(sample, spec, config)
    with LiveJob(sample, SPEC), pytest.raises(PisrlError, match="Another job"):
        LiveJob(sample, SPEC)
    assert run([f"resume={sample}"]) == 1
    assert "LiveJob(" in capsys.readouterr().err
