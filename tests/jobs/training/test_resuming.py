import json
import shutil
from contextlib import suppress
from dataclasses import replace

import pytest

from pisrl_torch import Config, PisrlError, make_domain, train
from pisrl_torch.config.training import ALGORITHMS
from pisrl_torch.storage import checkpoint
from pisrl_torch.storage.claim import locked
from pisrl_torch.storage.run_folder import RunFolder
from tests.small_jobs import SMALL, curve, in_round, press_ctrl_c, results, train_car


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return train_car(tmp_path_factory.mktemp("unbroken")).folder


@pytest.fixture
def stopped(tmp_path):
    """Two checkpoints: after the teacher's episodes, and within improvement."""
    with in_round(14, press_ctrl_c), pytest.raises(KeyboardInterrupt, match="resume=True"):
        train_car(tmp_path)
    return tmp_path


def train_in_pieces(output, **settings):
    for piece in range(1000):
        # Often enough to stop within each of the short first phases, and then more seldom.
        with in_round(3 if piece < 6 else 11, press_ctrl_c), suppress(KeyboardInterrupt):
            train_car(output, resume=True, **settings)
            return piece
    raise AssertionError("The job makes no headway.")


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_stopping_in_every_phase_changes_nothing(algorithm, tmp_path):
    settings = {"algorithm": ALGORITHMS[algorithm](), "episodes": 90}
    train_car(tmp_path / "whole", **settings)
    assert train_in_pieces(tmp_path / "pieces", **settings) >= 12
    assert results(tmp_path / "pieces") == results(tmp_path / "whole")


def test_the_torch_engine_resumes_too(tmp_path):
    settings = {"engine": "torch", "search": "ivf", "episodes": 4, "evaluation_episodes": 1}
    train_car(tmp_path / "whole", **settings)
    train_in_pieces(tmp_path / "pieces", **settings)
    assert results(tmp_path / "pieces") == results(tmp_path / "whole")


@pytest.mark.parametrize("crash_round", [2, 7, 22, 26])
def test_what_followed_the_checkpoint_is_not_logged_twice(crash_round, unbroken, tmp_path):
    with in_round(crash_round, lambda: 1 / 0), pytest.raises(ZeroDivisionError):
        train_car(tmp_path)
    assert len(RunFolder(tmp_path).episodes) == 2 * (crash_round - 1)
    train_car(tmp_path, resume=True)
    assert results(tmp_path) == results(unbroken)
    assert curve(tmp_path, "mean", "episode/return") == curve(unbroken, "mean", "episode/return")


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_an_extended_job_ends_like_a_longer_one(algorithm, tmp_path):
    options = ALGORITHMS[algorithm]()
    long = train_car(tmp_path / "long", algorithm=options, episodes=40)
    train_car(tmp_path / "job", algorithm=options)
    before = (tmp_path / "job" / "episodes.csv").read_text()
    extended = train_car(tmp_path / "job", resume=True, algorithm=options, episodes=40)
    assert extended.summary.phases["improve"] == long.summary.phases["improve"]
    assert extended.summary.runs[1].verdict == long.summary.runs[1].verdict
    assert extended.policy_files[1].read_bytes() == long.policy_files[1].read_bytes()
    assert (tmp_path / "job" / "episodes.csv").read_text().startswith(before)
    last, only = (RunFolder(it.folder).episodes.of_phase("evaluate") for it in (extended, long))
    assert last.total_reward.tolist() == only.total_reward.tolist()


def test_a_changed_config_is_refused(stopped, unbroken):
    with pytest.raises(PisrlError, match=r"sigma was None and is now 0\.5"):
        train_car(stopped, resume=True, sigma=0.5)
    with pytest.raises(PisrlError, match=r"domain\.noise was 1\.0 and is now 0"):
        train(make_domain("car_parking", noise=0), Config(**SMALL), stopped, resume=True)
    with pytest.raises(PisrlError, match="fewer than the 3"):
        train_car(stopped, resume=True, episodes=2)
    shorter = make_domain("car_parking")
    shorter.spec = replace(shorter.spec, horizon=99)
    with pytest.raises(PisrlError, match="system has changed"):
        train(shorter, Config(**SMALL), stopped, resume=True)
    train_car(stopped, resume=True, threads=2)
    assert results(stopped) == results(unbroken)


def test_an_edited_job_file_is_a_changed_config(stopped):
    job = json.loads((stopped / "job.json").read_text())
    job["config"]["seed"] = 5
    (stopped / "job.json").write_text(json.dumps(job))
    with pytest.raises(PisrlError, match="seed was 0 and is now 5"):
        train_car(stopped, resume=True, seed=5)


@pytest.mark.parametrize("harm", [lambda it: it[:-99], lambda it: it[:-9] + b"?" + it[-8:]])
def test_a_damaged_checkpoint_is_reported_and_the_one_before_serves(harm, stopped, unbroken):
    path = stopped / "checkpoint.safetensors"
    path.write_bytes(harm(path.read_bytes()))
    with pytest.raises(PisrlError, match=r"(?s)is damaged.*checkpoint\.previous"):
        train_car(stopped, resume=True)
    path.unlink()
    train_car(stopped, resume=True)
    assert results(stopped) == results(unbroken)


def test_a_newer_checkpoint_is_reported(stopped, monkeypatch):
    monkeypatch.setattr(checkpoint, "VERSION", 0)
    with pytest.raises(PisrlError, match="Upgrade pisrl_torch"):
        train_car(stopped, resume=True)


def test_a_changed_table_is_refused_but_lost_curves_are_not(stopped, unbroken):
    table = stopped / "episodes.csv"
    content = table.read_bytes()
    table.write_bytes(content.replace(b"\n", b"\r\n"))
    with pytest.raises(PisrlError, match="was changed"):
        train_car(stopped, resume=True)
    table.write_bytes(content)
    shutil.rmtree(stopped / "tensorboard")
    train_car(stopped, resume=True)
    assert results(stopped) == results(unbroken)
    assert curve(stopped, "run_0", "episode/return")[0][0] == 14


def test_results_are_never_written_over(unbroken, tmp_path):
    job = shutil.copytree(unbroken, tmp_path / "job")
    with pytest.raises(PisrlError, match="already holds a job"):
        train_car(job, seed=1)
    with locked(job), pytest.raises(PisrlError, match="Another job is running"):
        train_car(job, resume=True)
    (job / "checkpoint.safetensors").unlink()
    assert train_car(job, resume=True).summary == RunFolder(unbroken).summary
    with pytest.raises(PisrlError, match="has no checkpoint"):
        train_car(job, resume=True, episodes=50)
    (job / "job.json").unlink()
    with pytest.raises(PisrlError, match="holds results"):
        train_car(job)
    assert results(job) == results(unbroken)
