"""Real processes, ended in the ways that jobs really end."""

import resource
import shlex
import signal
from pathlib import Path

import pytest

from pisrl_torch import LiteralOptions
from pisrl_torch.jobs.commands.train import run
from pisrl_torch.storage.run_folder import RunFolder
from tests.small_jobs import curve, results, train_car, words

EPISODES = 1000  # long enough to be caught at work
GIVEN = [*words(algorithm="pisrl_literal", episodes=EPISODES), "hydra.run.dir=job"]
JOB = Path("job")


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    return train_car(folder, algorithm=LiteralOptions(), episodes=EPISODES).folder


def logged():
    return (JOB / "episodes.csv").read_text().count("\n") - 1


def test_ctrl_c_and_sigterm_save_and_print_the_way_on(start, unbroken):
    given, before = GIVEN, 0
    for number in (signal.SIGINT, signal.SIGTERM):
        job = start(*given)
        job.wait_until(lambda before=before: logged() > before)
        job.send_signal(number)
        output = job.output()
        assert job.returncode == 128 + number
        assert f"saved after {logged():,} episodes" in output
        assert RunFolder(JOB).summary.status == "interrupted"
        _, script, *given = shlex.split(output.partition("To go on:")[2])
        assert script.endswith("train.py")
        before = logged()
    assert run(given) == 0
    assert results(JOB) == results(unbroken)


def test_kill_9_at_any_moment_changes_nothing(start, unbroken, capsys):
    given = [*GIVEN, "checkpoint_seconds=0.1"]
    for moment in (
        lambda: (JOB / "job.json").exists(),  # before torch has loaded
        lambda: logged() > 800,
    ):
        job, given = start(*given), ["resume=job"]
        job.wait_until(moment)
        job.send_signal(signal.SIGSTOP)
        assert run(["resume=job"]) == 1
        assert "Another job is running" in capsys.readouterr().err
        job.kill()
        assert job.wait() == -signal.SIGKILL
    assert run(given) == 0
    assert "final policy" in capsys.readouterr().out
    assert results(JOB) == results(unbroken)
    for board in ("run_1", "mean"):
        assert curve(JOB, board, "episode/return") == curve(unbroken, board, "episode/return")


@pytest.mark.slow
def test_a_full_disk_is_reported_and_the_checkpoint_survives(start, unbroken):
    def fill_the_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))

    job = start(*GIVEN, "checkpoint_seconds=0", preexec_fn=fill_the_disk)
    output = job.output()
    assert job.returncode == 1
    assert "Free some space" in output
    assert "Traceback" not in output
    assert RunFolder(JOB).checkpoints()
    assert not list(JOB.rglob("*.partial"))
    assert run(["resume=job", "checkpoint_seconds=30"]) == 0
    assert results(JOB) == results(unbroken)
